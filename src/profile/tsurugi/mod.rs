//! Tsurugi's tokens. They carry a user's name alone; the rights are PostgreSQL's, which the realm fetches.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Dialect, Marks, Mint, Profile, Request, Times, User, check_equal, read_request, record_grant};
use crate::base::settings::{ConfigError, Settings};
use crate::base::text::quote;
use crate::json::{self, BadField, Field, Fields, Json, Object};
use crate::jws::{Algorithm, Content};
use crate::refusal::{Checks, Code, Refusal};

const LETTERS: &[&str] = &["a", "r", "w", "d", "D", "x", "t"];
/// Where the released code names the user, and where the first design did.
const NAME: &str = "tsurugi/auth/name";
const DRAFT_NAME: &str = "userName";
/// The moment after which no refresh keeps a token alive, or 0 for none: as the code names it, and as its manual does.
const LAST_USE: [&str; 2] = ["tsurugi/exp/available", "tsurugi/exp/use"];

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
        ("token_lifetime", "TSURUGI_TOKEN_EXPIRATION"),
        ("connection_string", "TSURUGI_CONNECTION_STRING"),
        ("connection_string_auth", "TSURUGI_CONNECTION_STRING_AUTH"),
    ],
    algorithms: &[Algorithm::Hs256, Algorithm::Rs256],
    strict_form: true,
    // An identity provider's token may have a `userName` too, but it has an `iat`.
    marks: |claims| {
        let own_purpose = claims.get("sub").is_some_and(|sub| sub == DEFAULT_SUBJECT);
        Marks::of(false, claims.has(NAME) || (claims.has(DRAFT_NAME) && (own_purpose || !claims.has("iat"))))
    },
    build: |_, settings| {
        let text = |key, default: &str| settings.string(key).map(|value| value.unwrap_or(default).to_owned());
        Ok(Box::new(Tsurugi {
            issuer: text("issuer", "authentication-manager")?,
            audience: text("audience", "metadata-manager")?,
            subject: settings.string("subject")?.map(String::from),
            lifetime: read_lifetime(settings)?.unwrap_or(300),
            times: Times::strict(settings)?,
        }))
    },
};

const DEFAULT_SUBJECT: &str = "AuthenticationToken";
/// The `sub` of an access token, since Tsurugi has refresh tokens too.
const ACCESS: &str = "access";

/// Each table's name with a user's privilege letters.
pub(crate) type Rights = BTreeMap<String, String>;

struct Tsurugi {
    issuer: String,
    audience: String,
    subject: Option<String>,
    lifetime: i64,
    times: Times,
}

impl Profile for Tsurugi {
    fn times(&self) -> &Times {
        &self.times
    }

    fn check_times(&self, claims: &Fields, now: i64, checks: &mut Checks) {
        self.times.check(claims, now, checks);
        self.times.check_start("iat", claims.get("iat").filter(|iat| iat.as_number().is_some()), now, checks);
        for name in LAST_USE {
            let Some(last) = claims.get(name).and_then(Json::as_f64) else { continue };
            let live = last == 0.0 || last + self.times.exp_leeway as f64 > now as f64;
            checks.record(
                name,
                "exp_leeway",
                Refusal::unless(live, Code::Expired, "Token is past its last use"),
                || (json::show(claims.get(name)), format!("0, or a time after now, which is {now}")),
            );
        }
    }

    fn check_claims(&self, token: &Content, checks: &mut Checks) {
        let claims = &token.claims;
        check_equal("iss", claims.get("iss"), ("issuer", &self.issuer), Code::IssInvalid, checks);
        check_equal("aud", claims.get("aud"), ("audience", &self.audience), Code::AudInvalid, checks);
        let released = claims.has(NAME) && claims.get("sub").is_some_and(|sub| sub == ACCESS);
        let subject = self.subject.as_deref().unwrap_or(if released { ACCESS } else { DEFAULT_SUBJECT });
        check_equal("sub", claims.get("sub"), ("subject", subject), Code::SubInvalid, checks);
        checks.shape("times", check_time_claims(claims));
        checks.shape("user", read_user(claims));
    }

    /// The token itself grants nothing. A realm calls [`authorize_with`] once it has the user's rights.
    fn authorize(&self, _: &Fields, request: &Request, checks: &mut Checks) {
        authorize_with(&Rights::new(), request, checks);
    }

    fn mint(&self, order: &Mint, now: i64) -> Result<Object, String> {
        order.restrict(&["user"], &["iss", "aud", "sub", "nbf", "exp"])?;
        let claimed = [NAME, DRAFT_NAME].iter().find_map(|name| order.claims.get(*name).cloned());
        let user = claimed.or_else(|| order.user.clone().map(Value::from));
        Ok(order.claims_over(json!({
            "iss": self.issuer,
            "aud": self.audience,
            "sub": self.subject.as_deref().unwrap_or(DEFAULT_SUBJECT),
            "iat": now,
            "nbf": now,
            "exp": now + order.lifetime.unwrap_or(self.times.default_lifetime(self.lifetime)),
            NAME: user,
            DRAFT_NAME: user,
        })))
    }

    fn user<'a>(&self, claims: &'a Fields) -> User<'a> {
        User { id: read_user(claims).ok().map(Into::into), ..User::default() }
    }

    fn issued_at(&self, claims: &Fields) -> Option<f64> {
        ["iat", "nbf"].iter().filter_map(|name| claims.get(name)?.as_f64()).reduce(f64::min)
    }
}

/// Seconds, or a time with a unit as Tsurugi's own variable has it.
fn read_lifetime(settings: &Settings) -> Result<Option<i64>, ConfigError> {
    let with_unit =
        settings.string("token_lifetime").ok().flatten().and_then(|text| humantime::parse_duration(text).ok());
    match with_unit.and_then(|time| i32::try_from(time.as_secs()).ok()) {
        Some(seconds @ 1..) => Ok(Some(seconds.into())),
        _ => settings.seconds("token_lifetime", 1),
    }
}

fn read_user(claims: &Fields) -> Result<&str, BadField> {
    let (released, draft) = (Field::of(claims, NAME), Field::of(claims, DRAFT_NAME));
    match (released.optional(Field::filled_string)?, draft.optional(Field::filled_string)?) {
        (Some(name), Some(other)) if name != other => Err(draft.bad(format!("{}, as in {NAME}", quote(name)))),
        (name, other) => {
            name.or(other).ok_or_else(|| released.bad(format!("the user's name, here or in {DRAFT_NAME}")))
        }
    }
}

fn check_time_claims(claims: &Fields) -> Result<(), BadField> {
    for name in LAST_USE {
        Field::of(claims, name).optional(Field::number)?;
    }
    let iat = Field::of(claims, "iat");
    let start = iat.optional(Field::number)?.or(Field::of(claims, "nbf").optional(Field::number)?);
    start.map(drop).ok_or_else(|| iat.bad("the time of issue, here or in nbf"))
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
