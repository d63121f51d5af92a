//! Finds a token's key and checks its signature.

use super::{Examined, GivenKey, Realm};
use crate::json::{self, Json};
use crate::jws::{Algorithm, Content, PublicKey, Unverified, Verified, VerifyingKey};
use crate::keys::{Found, KidHash, Miss, Wanted};
use crate::refusal::{Checks, Code, Refusal};

pub(super) const KID_SETTINGS: &str = "local_keys, oidc_issuer, cache_keys_url, asap_key_server";
pub(super) const NO_KID: &str = "'kid' claim is missing";
const GIVEN: &str = "session.public_key in Prosody";
const NO_KEY: &str = "could not obtain public key";
const FIXED_SETTINGS: &str = "public_key_file, app_secret";
const GRAPH_AUDIENCES: [&str; 2] = ["00000003-0000-0000-c000-000000000000", "https://graph.microsoft.com"];

impl Realm {
    pub(super) async fn check_signature<'t>(
        &self,
        token: Unverified<'t>,
        algorithm: Algorithm,
        given_key: Option<&GivenKey>,
        checks: &mut Checks,
    ) -> Examined<'t> {
        let keys = &self.config.keys;
        match given_key {
            Some(GivenKey::Public(key)) => return verify_with(token, algorithm, key, GIVEN, checks),
            Some(GivenKey::Placeholder(secret)) => {
                let outcome = token.verify(algorithm, [secret as &dyn VerifyingKey].into_iter());
                return conclude(outcome, algorithm, GIVEN, "the secret that a module set", checks);
            }
            None => {}
        }
        if algorithm.is_hmac() {
            let outcome = token.verify(algorithm, keys.secrets.iter().map(|secret| secret as &dyn VerifyingKey));
            return conclude(outcome, algorithm, "app_secret", "the realm's secret", checks);
        }
        let looks_up = match token.header().get("kid") {
            Some(kid) => keys.finds_by_kid() && kid.as_str().is_some(),
            None => keys.has_key_set(),
        };
        if let ([only], false) = (&keys.fixed[..], looks_up) {
            return verify_with(token, algorithm, only, FIXED_SETTINGS, checks);
        }
        match token.verify(algorithm, keys.fixed.iter().map(|key| key.as_ref() as &dyn VerifyingKey)) {
            Err(token) if looks_up => self.verify_with_found(*token, algorithm, checks).await,
            outcome => conclude(outcome, algorithm, FIXED_SETTINGS, "one of the realm's keys", checks),
        }
    }

    /// What is at hand comes first, so that a key in a later source never waits for a fetch from an earlier one.
    pub(super) async fn find_key(&self, wanted: &Wanted<'_>) -> Result<Found, Refusal> {
        let local = self.config.keys.local.as_ref().zip(self.folder.as_ref());
        let local = local.and_then(|(set, folder)| Some((set, folder, KidHash::of(wanted.kid?))));
        if let Some(hosted) = local.and_then(|(set, folder, hash)| folder.get(set.as_str(), hash)) {
            return Ok(Found::local(hosted.key.clone()));
        }
        for source in &self.sources {
            if let Some(found) = source.cached(wanted).await {
                return Ok(found);
            }
        }
        let mut refusal = match wanted.kid {
            Some(_) => Refusal::new(Code::KeyUnknown, NO_KEY),
            None => Refusal::new(Code::KidMissing, NO_KID),
        };
        let mut causes: Vec<String> = local
            .iter()
            .map(|(set, folder, hash)| format!("{} does not exist", folder.path_of(set, *hash).display()))
            .collect();
        for source in &self.sources {
            match Box::pin(source.fetch(wanted)).await {
                Ok(found) => return Ok(found),
                Err(Miss::Unknown(why)) => causes.push(why),
                Err(Miss::Unavailable(why)) => {
                    refusal = Refusal::new(Code::KeyUnavailable, NO_KEY);
                    causes.push(why);
                }
            }
        }
        Err(refusal.with_hint(causes.join("; ")))
    }

    async fn verify_with_found<'t>(
        &self,
        token: Unverified<'t>,
        algorithm: Algorithm,
        checks: &mut Checks,
    ) -> Examined<'t> {
        let found = match self.find_key(&Wanted::by(token.header(), algorithm)).await {
            Ok(found) => found,
            Err(refusal) if refusal.code() == Code::KidMissing && !self.config.keys.fixed.is_empty() => {
                return conclude(Err(token.into()), algorithm, FIXED_SETTINGS, "one of the realm's keys", checks);
            }
            Err(refusal) => {
                let refusal = match for_graph(token.untrusted()) {
                    Some(advice) => refusal.with_hint(advice),
                    None => refusal,
                };
                checks.record("kid", KID_SETTINGS, Err(refusal), || {
                    (json::show(token.header().get("kid")), "the kid of a key that can be had".into())
                });
                return Examined::Unsigned(token.into());
            }
        };
        if !check_key(found.first(), algorithm, KID_SETTINGS, checks) {
            return Examined::Unsigned(token.into());
        }
        let signer = if found.count() == 1 { "that key" } else { "one of the keys under that kid" };
        conclude(found.verify(token, algorithm).await, algorithm, KID_SETTINGS, signer, checks)
    }
}

fn verify_with<'t>(
    token: Unverified<'t>,
    algorithm: Algorithm,
    key: &PublicKey,
    setting: &'static str,
    checks: &mut Checks,
) -> Examined<'t> {
    if !check_key(key, algorithm, setting, checks) {
        return Examined::Unsigned(token.into());
    }
    conclude(token.verify(algorithm, [key as &dyn VerifyingKey].into_iter()), algorithm, setting, "that key", checks)
}

fn check_key(key: &PublicKey, algorithm: Algorithm, setting: &'static str, checks: &mut Checks) -> bool {
    let fitness = Refusal::unless(key.fits(algorithm), Code::KeyMismatch, "The key does not fit the token's algorithm")
        .and(Refusal::unless(!key.is_weak(), Code::KeyTooWeak, "The RSA key is under 2048 bits"));
    let fit = fitness.is_ok();
    checks.record("key", setting, fitness, || {
        let expected = if key.is_weak() { "RSA of 2048 bits or more".into() } else { format!("a key for {algorithm}") };
        (key.to_string(), expected)
    });
    fit
}

fn conclude<'t>(
    outcome: Result<Verified, Box<Unverified<'t>>>,
    algorithm: Algorithm,
    setting: &'static str,
    signer: &str,
    checks: &mut Checks,
) -> Examined<'t> {
    let signed = outcome.as_ref().map(drop).map_err(|token| {
        Refusal::new(Code::SignatureInvalid, "Invalid signature").with_hint(
            for_graph(token.untrusted()).unwrap_or("The issuer signs with another key, or the token was changed."),
        )
    });
    let quality = if signed.is_ok() { "a good" } else { "a wrong" };
    checks.record("signature", setting, signed, || {
        (format!("{quality} {algorithm} signature"), format!("one made with {signer}"))
    });
    outcome.map_or_else(Examined::Unsigned, Examined::Signed)
}

/// Entra ID signs these over a header with another `nonce` than the one that it sends.
pub(super) fn for_graph(token: &Content) -> Option<&'static str> {
    let claims = &token.claims;
    let audience = claims.get("aud").and_then(Json::as_str).unwrap_or_default().trim_end_matches('/');
    let is_for_microsoft = GRAPH_AUDIENCES.contains(&audience) || (token.header.has("nonce") && claims.has("tid"));
    is_for_microsoft.then_some(
        "This is an Entra ID access token for Microsoft Graph or another of Microsoft's APIs, which nobody else can \
         verify. Send the ID token, or ask for a scope of your own app (api://...).",
    )
}
