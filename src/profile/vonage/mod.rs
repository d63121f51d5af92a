//! Vonage's application tokens.

mod acl;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use serde_json::{Value, json};

use super::mint::{new_jti, parse_uuid};
use super::misplaced::refuse_misplaced;
use super::{Dialect, Forwarded, Marks, Mint, Profile, Request, Times, User, check_equal, read_request, record_grant};
use crate::base::text::quote;
use crate::json::{self, BadField, Field, Fields, Json, Object};
use crate::jws::{Algorithm, Content};
use crate::refusal::{Checks, Code, Refusal};
use acl::Acl;

pub(crate) const DEFAULT_TTL: u32 = 900;
const LEAST_TTL: i64 = 30;
const MOST_TTL: i64 = 86_400;
/// The Video SDK reads the clock twice, and rounds `exp` up and `iat` down, so its 24 hours are often a second more.
const TTL_SLACK: i64 = 5;

pub(super) const DIALECT: Dialect = Dialect {
    name: "vonage",
    settings: &["app_id", "allow_missing_exp"],
    variables: &[],
    algorithms: &[Algorithm::Rs256],
    strict_form: true,
    marks: |claims| Marks::of(false, claims.has("application_id") && !claims.has("aud")),
    build: |_, settings| {
        Ok(Box::new(Vonage {
            app_id: settings.required_string("app_id")?.into(),
            allow_missing_exp: settings.boolean("allow_missing_exp", false)?,
            times: Times::strict(settings)?.with_missing_exp_setting("allow_missing_exp"),
        }))
    },
};

struct Vonage {
    app_id: String,
    allow_missing_exp: bool,
    times: Times,
}

impl Profile for Vonage {
    fn times(&self) -> &Times {
        &self.times
    }

    fn check_times(&self, claims: &Fields, now: i64, checks: &mut Checks) {
        let iat = claims.get("iat").filter(|iat| iat.as_number().is_some());
        let issued = iat.and_then(Json::as_f64);
        let implied =
            issued.filter(|_| self.allow_missing_exp).map(|iat| Json::from(&Value::from(iat + f64::from(DEFAULT_TTL))));
        let exp = claims.get("exp").or(implied.as_ref());
        self.times.check_exp(exp, now, checks);
        self.times.check_start("nbf", claims.get("nbf"), now, checks);
        self.times.check_start("iat", iat, now, checks);
        if let Some(ttl) = exp.and_then(Json::as_f64).zip(issued).map(|(exp, iat)| exp - iat) {
            let fits = (LEAST_TTL as f64..=(MOST_TTL + TTL_SLACK) as f64).contains(&ttl);
            checks.record(
                "exp",
                "",
                Refusal::unless(fits, Code::LifetimeInvalid, "Token's lifetime is out of range"),
                || (format!("a time {ttl} s after iat"), format!("{LEAST_TTL} to {MOST_TTL} s after")),
            );
        }
    }

    fn check_claims(&self, token: &Content, checks: &mut Checks) {
        let claims = &token.claims;
        check_equal(
            "application_id",
            claims.get("application_id"),
            ("app_id", &self.app_id),
            Code::AppMismatch,
            checks,
        );
        checks.shape("iat", Field::of(claims, "iat").number());
        checks.shape("jti", Field::of(claims, "jti").filled_string());
        checks.shape("sub", Field::of(claims, "sub").optional(Field::string));
        checks.shape("acl", Acl::read(claims));
    }

    fn authorize(&self, claims: &Fields, request: &Request, checks: &mut Checks) {
        let request = request.to_json();
        let Some((method, path)) = read_request(&request, read_call, checks) else { return };
        let grant = match Acl::read(claims) {
            Ok(Some(acl)) => acl.admit(method, path),
            Ok(None) => Ok(()),
            Err(_) => Err("a malformed ACL".into()),
        };
        let bare_path = path.split('?').next().unwrap_or_default();
        record_grant("acl", grant, || format!("an entry for {} on {}", quote(method), quote(bare_path)), checks);
    }

    fn mint(&self, order: &Mint, now: i64) -> Result<Object, String> {
        let lifetime = order.lifetime.unwrap_or(self.times.default_lifetime(DEFAULT_TTL.into()));
        claims_for(&self.app_id, &Mint { lifetime: Some(lifetime), ..order.clone() }, now)
    }

    fn read_forwarded<'a>(&self, call: &Forwarded<'a>) -> Result<(Option<Cow<'a, str>>, Request), Refusal> {
        Ok((call.bearer(), json!({"method": call.method()?, "path": call.path}).into()))
    }

    fn user<'a>(&self, claims: &'a Fields) -> User<'a> {
        User { id: claims.get("sub").and_then(json::identifier), ..User::default() }
    }
}

/// The claims of a new token, for `mint` and for the library's builder alike.
pub(crate) fn claims_for(application_id: &str, order: &Mint, now: i64) -> Result<Object, String> {
    order.restrict(&["user"], &["application_id", "iat", "exp", "alg", "typ"])?;
    let ttl = order.lifetime.unwrap_or(DEFAULT_TTL.into());
    if !(LEAST_TTL..=MOST_TTL).contains(&ttl) {
        return Err(format!("ttl is {ttl}; expected {LEAST_TTL} to {MOST_TTL} seconds"));
    }
    let claims = order.claims_over(json!({
        "application_id": application_id,
        "iat": now,
        "exp": now + ttl,
        "jti": new_jti(),
        "sub": order.user,
    }));
    refuse_misplaced(&claims, "acl", &["paths"], &[])?;
    check_for_minting(&Fields::from(&claims)).map_err(|field| field.to_string())?;
    Ok(claims)
}

fn check_for_minting(claims: &Fields) -> Result<(), BadField> {
    let random = |jti: &uuid::Uuid| jti.get_version_num() == 4 && jti.get_variant() == uuid::Variant::RFC4122;
    Field::of(claims, "jti").read("a UUID of version 4", |jti| parse_uuid(jti.as_str()?).filter(random))?;
    Field::of(claims, "nbf").optional(|nbf| nbf.read("a whole number", |nbf| nbf.as_number()?.as_i64()))?;
    acl::check_for_minting(claims)
}

fn read_call<'a>(request: &Field<'a>) -> Result<(&'a str, &'a str), BadField> {
    let request = request.object_of(&["method", "path"])?;
    Ok((request.get("method").filled_string()?, request.get("path").string()?))
}
