//! The rules on the claims of what a provider signs: an ID token (OIDC Core 3.1.3.7) and a logout token (Back-Channel
//! Logout 2.6). Their signatures are checked before. An `Err` is the hint.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::attempt::Attempt;
use super::issuer::Issuer;
use crate::base::clock;
use crate::base::text::{self, Secret, quote};
use crate::json::Object;

/// How far the provider's clock may be ahead.
pub(super) const SKEW_SECONDS: i64 = 60;
/// An ID token is made after its attempt began, by a clock that may be behind. Entra also dates it five minutes back.
const EARLIEST_BEFORE_START: i64 = 600;
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

pub(super) struct Expected<'a> {
    pub(super) issuer: &'a Issuer,
    pub(super) client_id: &'a str,
    pub(super) now: i64,
}

/// What an ID token that has passed says of the sign-in.
#[derive(Debug)]
pub(super) struct Identity {
    pub(super) issuer: String,
    pub(super) subject: String,
    pub(super) issued_at: i64,
    /// Those under which a logout can come.
    pub(super) logout_names: Vec<String>,
}

#[derive(Debug)]
pub(super) struct Logout {
    pub(super) name: String,
    pub(super) issued_at: i64,
    /// For the log.
    pub(super) whom: String,
}

impl Identity {
    pub(super) fn check_is_subject(&self, userinfo: &Object) -> Result<(), String> {
        match filled(userinfo, "sub") == Some(&self.subject) {
            true => Ok(()),
            false => Err(fault(userinfo, "sub", &format!("the ID token's, {}", quote(&self.subject)))),
        }
    }
}

impl Expected<'_> {
    pub(super) fn id_token(&self, claims: &Object, attempt: &Attempt) -> Result<Identity, String> {
        let issuer = self.parties(claims)?;
        let names_others =
            claims.get("aud").and_then(Value::as_array).is_some_and(|all| all.iter().any(|one| one != self.client_id));
        if names_others && !claims.contains_key("azp") {
            return Err(fault(claims, "azp", "the client's id, as aud lists others too"));
        }
        let issued_at = self.times(claims, true)?;
        if issued_at < attempt.started_at_ms / 1000 - EARLIEST_BEFORE_START {
            return Err(fault(
                claims,
                "iat",
                "a time after the sign-in began; compare the provider's clock with this one",
            ));
        }
        if !filled(claims, "nonce").is_some_and(|nonce| Secret::new(nonce).is(&attempt.nonce)) {
            return Err("nonce is missing, or not that of this attempt".into());
        }
        if claims.get("events").is_some_and(|events| events.get(LOGOUT_EVENT).is_some()) {
            return Err("events is that of a logout token".into());
        }
        let subject = filled(claims, "sub").ok_or_else(|| fault(claims, "sub", "the person's id, as text"))?;
        let names =
            ["sub", "sid"].into_iter().filter_map(|claim| Some(logout_name(&issuer, claim, filled(claims, claim)?)));
        Ok(Identity { logout_names: names.collect(), issuer, subject: subject.into(), issued_at })
    }

    pub(super) fn logout_token(&self, claims: &Object) -> Result<Logout, String> {
        let issuer = self.parties(claims)?;
        // `exp` was optional until the errata of 2023.
        let issued_at = self.times(claims, false)?;
        if !claims.get("events").and_then(|events| events.get(LOGOUT_EVENT)).is_some_and(Value::is_object) {
            return Err(fault(claims, "events", &format!("an object under {LOGOUT_EVENT}")));
        }
        if claims.contains_key("nonce") {
            return Err("nonce is there, as in an ID token; expected none".into());
        }
        filled(claims, "jti").ok_or_else(|| fault(claims, "jti", "an id for the token"))?;
        let claim = if claims.get("sid").is_some_and(|sid| !sid.is_null() && sid != "") { "sid" } else { "sub" };
        let value = filled(claims, claim).ok_or_else(|| fault(claims, claim, "text in sid or in sub"))?;
        let person = filled(claims, "sub").map_or("somebody".into(), quote);
        let whom = format!("{} of {person}", if claim == "sid" { "one session" } else { "every session" });
        Ok(Logout { name: logout_name(&issuer, claim, value), issued_at, whom })
    }

    /// Checks who signed it for whom, and gives the issuer's whole name.
    pub(super) fn parties(&self, claims: &Object) -> Result<String, String> {
        let issuer = filled(claims, "iss").and_then(|iss| self.issuer.of_token(iss, filled(claims, "tid")));
        let issuer = issuer.ok_or_else(|| match self.issuer.is_template() {
            true => fault(claims, "iss", &format!("{} with the token's tid, {}", self.issuer, held(claims, "tid"))),
            false => fault(claims, "iss", &format!("{} (setting: issuer)", self.issuer)),
        })?;
        let client = || format!("{} (setting: client_id)", quote(self.client_id));
        let audiences = claims.get("aud").map(|aud| aud.as_array().map_or(std::slice::from_ref(aud), Vec::as_slice));
        if !audiences.unwrap_or_default().iter().any(|audience| audience == self.client_id) {
            return Err(fault(claims, "aud", &client()));
        }
        if claims.get("azp").is_some_and(|party| party != self.client_id) {
            return Err(fault(claims, "azp", &client()));
        }
        Ok(issuer)
    }

    /// Gives `iat`.
    fn times(&self, claims: &Object, must_expire: bool) -> Result<i64, String> {
        let time = |name| claims.get(name).and_then(Value::as_f64);
        let (now, latest) = (self.now as f64, (self.now + SKEW_SECONDS) as f64);
        if (must_expire || claims.contains_key("exp")) && !time("exp").is_some_and(|exp| exp > now) {
            return Err(fault(claims, "exp", &format!("a time after {} ({})", self.now, clock::date(now))));
        }
        let past = |name| {
            let expected = || format!("a time up to {} ({})", self.now, clock::date(now));
            time(name).filter(|time| (0.0..=latest).contains(time)).ok_or_else(|| fault(claims, name, &expected()))
        };
        if claims.contains_key("nbf") {
            past("nbf")?;
        }
        Ok(past("iat")? as i64)
    }
}

/// Tokens carry it and the store keeps it, so the way it is made never changes. It shows nothing of the provider's ids.
fn logout_name(issuer: &str, claim: &str, value: &str) -> String {
    let hash = Sha256::digest(json!([issuer, claim, value]).to_string());
    format!("sign-in:{claim}:{}", URL_SAFE_NO_PAD.encode(&hash[..18]))
}

fn filled<'a>(claims: &'a Object, name: &str) -> Option<&'a str> {
    claims.get(name)?.as_str().filter(|text| !text.is_empty())
}

fn held(claims: &Object, name: &str) -> String {
    claims.get(name).map_or("nothing".into(), |value| text::clip(&value.to_string()))
}

fn fault(claims: &Object, name: &str, expected: &str) -> String {
    format!("{name} holds {}; expected {expected}", held(claims, name))
}
