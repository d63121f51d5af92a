//! Kumoi's tokens: permissions, and the constraints of `ext`.

mod constraints;
mod request;
mod subject;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use hyper::header::SEC_WEBSOCKET_PROTOCOL;
use serde_json::json;

use super::mint::new_jti;
use super::misplaced::refuse_misplaced;
use super::{Dialect, Forwarded, Marks, Mint, Profile, Request, Times, User, check_equal, read_request, record_grant};
use crate::base::text::quote;
use crate::json::{self, BadField, Field, Fields, Json, Object};
use crate::jws::{Algorithm, Content};
use crate::refusal::{Checks, Code, Refusal};
use constraints::Constraints;
use request::Ask;

const PERMISSIONS: &[&str] = &["broadcast", "create_channel", "create_vote", "playback", "replay", "manage"];
const DEFAULT_AUDIENCE: &str = "GUNDAM";
const DEFAULT_LIFETIME: i64 = 3600;
const ID_CHARS: usize = 32;
const OBJECT_BYTES: usize = 4096;

pub(super) const DIALECT: Dialect = Dialect {
    name: "kumoi",
    settings: &["app_id", "audience", "strict_checks"],
    variables: &[],
    algorithms: &[Algorithm::Es256],
    strict_form: true,
    marks: |claims| {
        // Identity providers use `ext` too, so only Kumoi's own keys in it count.
        let constrained =
            claims.get("ext").is_some_and(|ext| constraints::KEYS.iter().any(|key| ext.get(key).is_some()));
        let own_claim = ["pri", "gne", "nam", "mta", "cmu"].iter().any(|name| claims.has(name));
        Marks::of(false, constrained || own_claim || claims.get("aud").is_some_and(|aud| aud == DEFAULT_AUDIENCE))
    },
    build: |_, settings| {
        let app_id = settings.required_string("app_id")?;
        if app_id.chars().count() > ID_CHARS {
            return Err(settings.error("app_id", format!("must have at most {ID_CHARS} characters")));
        }
        Ok(Box::new(Kumoi {
            app_id: app_id.into(),
            audience: settings.string("audience")?.unwrap_or(DEFAULT_AUDIENCE).into(),
            strict: settings.boolean("strict_checks", false)?,
            times: Times::strict(settings)?,
        }))
    },
};

struct Kumoi {
    app_id: String,
    audience: String,
    /// Whether a parameter that `ext` checks must also be present.
    strict: bool,
    times: Times,
}

impl Profile for Kumoi {
    fn times(&self) -> &Times {
        &self.times
    }

    fn check_claims(&self, token: &Content, checks: &mut Checks) {
        let claims = &token.claims;
        checks.shape("kid", short_string(&Field::of(&token.header, "kid"), ID_CHARS));
        check_equal("iss", claims.get("iss"), ("app_id", &self.app_id), Code::AppMismatch, checks);
        check_equal("aud", claims.get("aud"), ("audience", &self.audience), Code::AudInvalid, checks);
        checks.shape("claims", check_optional_claims(claims));
        checks.shape("ext", Constraints::read(claims));
    }

    fn authorize(&self, claims: &Fields, request: &Request, checks: &mut Checks) {
        let request = request.to_json();
        let Some(ask) = read_request(&request, Ask::read, checks) else { return };
        if let Some(permission) = ask.permission {
            let held = claims.get("pri").and_then(Json::as_array);
            let granted = held.is_some_and(|held| held.iter().any(|name| name == permission || name == "manage"));
            let grant = if granted { Ok(()) } else { Err(json::show(claims.get("pri"))) };
            record_grant("pri", grant, || format!("{} or \"manage\"", quote(permission)), checks);
        }
        let grant = match Constraints::read(claims) {
            Ok(constraints) => constraints.admit(&ask, self.strict),
            Err(_) => Err("malformed constraints".into()),
        };
        record_grant("ext", grant, || "constraints that the request meets".into(), checks);
    }

    fn mint(&self, order: &Mint, now: i64) -> Result<Object, String> {
        order.restrict(&["user", "name"], &["iss", "aud", "iat", "exp"])?;
        let claims = order.claims_over(json!({
            "iss": self.app_id,
            "aud": self.audience,
            "iat": now,
            "exp": now + order.lifetime.unwrap_or(self.times.default_lifetime(DEFAULT_LIFETIME)),
            "jti": new_jti(),
            "sub": order.user,
            "nam": order.name,
        }));
        refuse_misplaced(&claims, "ext", &constraints::KEYS, &["mta", "cmu"])?;
        check_for_minting(&Fields::from(&claims)).map_err(|field| field.to_string())?;
        Ok(claims)
    }

    fn read_forwarded<'a>(&self, call: &Forwarded<'a>) -> Result<(Option<Cow<'a, str>>, Request), Refusal> {
        let protocols = call.headers.get_all(SEC_WEBSOCKET_PROTOCOL).iter().filter_map(|value| value.to_str().ok());
        let mut protocols = protocols.flat_map(|list| list.split(',')).map(str::trim);
        let token =
            call.bearer().or_else(|| protocols.find(|name| *name == "gundam").and(protocols.next()).map(Cow::from));
        Ok((token, request::from_forwarded(call).into()))
    }

    fn user<'a>(&self, claims: &'a Fields) -> User<'a> {
        let claim = |name| claims.get(name).and_then(json::identifier);
        User { id: claim("sub"), name: claim("nam"), email: None }
    }
}

fn check_for_minting(claims: &Fields) -> Result<(), BadField> {
    Field::of(claims, "pri").optional(|list| list.each(|name| name.one_of(PERMISSIONS)))?;
    constraints::check_spelling(claims)
}

fn check_optional_claims(claims: &Fields) -> Result<(), BadField> {
    for (name, most) in [("jti", 36), ("sub", 64), ("nam", 64), ("gne", ID_CHARS)] {
        Field::of(claims, name).optional(|claim| short_string(claim, most))?;
    }
    for name in ["mta", "cmu"] {
        let fits =
            |value: &Json| (value.as_object().is_some() && value.to_string().len() <= OBJECT_BYTES).then_some(());
        Field::of(claims, name)
            .optional(|claim| claim.read(&format!("an object of at most {OBJECT_BYTES} bytes"), fits))?;
    }
    Field::of(claims, "iat").optional(Field::number)?;
    Field::of(claims, "pri").optional(|list| list.each(Field::string)).map(drop)
}

fn short_string<'a>(field: &Field<'a>, most: usize) -> Result<&'a str, BadField> {
    field.read(&format!("a string of at most {most} characters"), |value| {
        value.as_str().filter(|text| text.chars().count() <= most)
    })
}
