//! Tsurugi's tokens. They carry a user's name alone; the rights are PostgreSQL's, which the realm fetches.

use std::collections::BTreeMap;

use serde_json::json;

use super::{Dialect, Marks, Mint, Profile, Request, Times, User, check_equal, read_request, record_grant};
use crate::json::{self, BadField, Field, Fields, Json, Object};
use crate::jws::{Algorithm, Content};
use crate::refusal::{Checks, Code, Refusal};
use crate::text::quote;

const LETTERS: &[&str] = &["a", "r", "w", "d", "D", "x", "t"];

pub(crate) const DIALECT: Dialect = Dialect {
    name: "tsurugi",
    settings: &[
        "issuer",
        "audience",
        "subject",
        "token_lifetime",
        "connection_string",
        "connection_string_file",
        "connection_string_auth",
        "connection_string_auth_file",
    ],
    variables: &[
        ("app_secret", "TSURUGI_JWT_SECRET_KEY"),
        ("issuer", "TSURUGI_JWT_CLAIM_ISS"),
        ("audience", "TSURUGI_JWT_CLAIM_AUD"),
        ("subject", "TSURUGI_JWT_CLAIM_SUB"),
        ("token_lifetime", "TSURUGI_JWT_CLAIM_EXP"),
        ("connection_string", "TSURUGI_CONNECTION_STRING"),
        ("connection_string_auth", "TSURUGI_CONNECTION_STRING_AUTH"),
    ],
    algorithm: Some(Algorithm::Hs256),
    strict_form: true,
    // An identity provider's token may have a `userName` too, but it has an `iat`.
    marks: |claims| {
        let own_purpose = claims.get("sub").is_some_and(|sub| sub == DEFAULT_SUBJECT);
        Marks::of(false, claims.has("userName") && (own_purpose || !claims.has("iat")))
    },
    build: |_, settings| {
        let text = |key, default: &str| settings.string(key).map(|value| value.unwrap_or(default).to_owned());
        Ok(Box::new(Tsurugi {
            issuer: text("issuer", "authentication-manager")?,
            audience: text("audience", "metadata-manager")?,
            subject: text("subject", DEFAULT_SUBJECT)?,
            lifetime: settings.seconds("token_lifetime", 1)?.unwrap_or(300),
            times: Times::strict(settings)?,
        }))
    },
};

const DEFAULT_SUBJECT: &str = "AuthenticationToken";

/// Each table's name with a user's privilege letters.
pub(crate) type Rights = BTreeMap<String, String>;

struct Tsurugi {
    issuer: String,
    audience: String,
    subject: String,
    lifetime: i64,
    times: Times,
}

impl Profile for Tsurugi {
    fn times(&self) -> &Times {
        &self.times
    }

    fn check_claims(&self, token: &Content, checks: &mut Checks) {
        let claims = &token.claims;
        check_equal("iss", claims.get("iss"), ("issuer", &self.issuer), Code::IssInvalid, checks);
        check_equal("aud", claims.get("aud"), ("audience", &self.audience), Code::AudInvalid, checks);
        check_equal("sub", claims.get("sub"), ("subject", &self.subject), Code::SubInvalid, checks);
        checks.shape("nbf", Field::of(claims, "nbf").number());
        checks.shape("userName", Field::of(claims, "userName").filled_string());
    }

    /// The token itself grants nothing. A realm calls [`authorize_with`] once it has the user's rights.
    fn authorize(&self, _: &Fields, request: &Request, checks: &mut Checks) {
        authorize_with(&Rights::new(), request, checks);
    }

    fn mint(&self, order: &Mint, now: i64) -> Result<Object, String> {
        order.restrict(&["user"], &["iss", "aud", "sub", "nbf", "exp"])?;
        Ok(order.claims_over(json!({
            "iss": self.issuer,
            "aud": self.audience,
            "sub": self.subject,
            "nbf": now,
            "exp": now + order.lifetime.unwrap_or(self.times.default_lifetime(self.lifetime)),
            "userName": order.user,
        })))
    }

    fn user<'a>(&self, claims: &'a Fields) -> User<'a> {
        User { id: claims.get("userName").and_then(json::identifier), ..User::default() }
    }

    fn issued_at(&self, claims: &Fields) -> Option<f64> {
        claims.get("nbf").and_then(Json::as_f64)
    }
}

/// The table that a well-formed request is about.
pub(crate) fn table_of(request: &Request) -> Result<String, Refusal> {
    let mut checks = Checks::default();
    let table = read_request(&request.to_json(), read_access, &mut checks).map(|(table, _)| table.to_owned());
    checks.verdict().map(|()| table.unwrap_or_default())
}

pub(crate) fn authorize_with(rights: &Rights, request: &Request, checks: &mut Checks) {
    let request = request.to_json();
    let Some((table, letter)) = read_request(&request, read_access, checks) else { return };
    let grant = match rights.get(table) {
        Some(letters) if letters.contains(letter) => Ok(()),
        Some(letters) => Err(format!("{} on that table", quote(letters))),
        None => Err("nothing on that table".into()),
    };
    record_grant("the user's role", grant, || format!("{} on {}", quote(letter), quote(table)), checks);
}

fn read_access<'a>(request: &Field<'a>) -> Result<(&'a str, &'a str), BadField> {
    let request = request.object_of(&["table", "privilege"])?;
    Ok((request.get("table").string()?, request.get("privilege").one_of(LETTERS)?))
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::URL_SAFE_NO_PAD;

    use super::*;
    use crate::jws::Unverified;
    use crate::profile::testing::{Rules, with};

    const PAYLOAD: &str = concat!(
        r#"{"iss":"authentication-manager","aud":"metadata-manager","sub":"AuthenticationToken","#,
        r#""nbf":1649050631,"exp":1649050931,"userName":"tsurugi_user"}"#
    );

    #[test]
    fn the_test_vector_holds_to_the_second() {
        let [header, payload] = [r#"{"alg":"HS256","typ":"JWT"}"#, PAYLOAD].map(|part| URL_SAFE_NO_PAD.encode(part));
        let token = format!("{header}.{payload}.ryWxKQT54gG0Iso4AC2xJonLOfeoak_Me2FG9ydgb2g");
        assert!(
            Unverified::parse(&token)
                .unwrap()
                .is_signed_by(Algorithm::Hs256, &b"tsurugi-256-bit-secret-sample-key".to_vec())
        );
        let (rules, claims) = (Rules::new(&DIALECT, json!({})), json::parse(PAYLOAD).unwrap());
        let valid = [1_649_050_630, 1_649_050_631, 1_649_050_930, 1_649_050_931]
            .map(|now| rules.judge_at(&claims, None, now).is_ok());
        assert_eq!(valid, [false, true, true, false]);
        assert_eq!(
            serde_json::Value::from(rules.0.mint(&Mint::new().user("tsurugi_user"), 1_649_050_631).unwrap()),
            claims
        );
    }

    #[test]
    fn all_six_claims_are_needed() {
        let (rules, claims) = (Rules::new(&DIALECT, json!({})), json::parse(PAYLOAD).unwrap());
        for name in claims.as_object().unwrap().keys() {
            for wrong in ["<absent>", ""] {
                assert!(
                    rules.judge_at(&with(&claims, json!({name: wrong})), None, 1_649_050_631).is_err(),
                    "{name} {wrong}"
                );
            }
        }
    }
}
