//! SkyWay Auth Tokens, with scopes of versions 1, 2 and 3.

pub(super) mod admin;
mod request;
mod rooms;
mod selector;
#[cfg(test)]
mod tests;
mod tree;

use serde_json::{Value, json};

use super::mint::{new_jti, parse_uuid};
use super::{Dialect, Marks, Mint, Profile, Request, Times, check_equal, read_request, record_grant};
use crate::json::{self, BadField, Field, Fields, Json, Object};
use crate::jws::{Algorithm, Content};
use crate::refusal::{Checks, Code, Refusal};
use request::Ask;

const THIRTY_DAYS: i64 = 2_592_000;
const THREE_DAYS: i64 = 259_200;
const IAT_TOLERANCE: i64 = 120;
const DEFAULT_LIFETIME: i64 = 600;

pub(super) const DIALECT: Dialect = Dialect {
    name: "skyway",
    settings: &["app_id", "limit_to_three_days"],
    variables: &[],
    algorithms: &[Algorithm::Hs256],
    strict_form: true,
    marks: |claims| {
        let scope = |name| claims.get("scope").is_some_and(|scope| scope.get(name).is_some());
        Marks::of(false, scope("app") || scope("appId"))
    },
    build: |_, settings| {
        Ok(Box::new(SkyWay {
            app_id: settings.required_string("app_id")?.into(),
            limit_to_three_days: settings.boolean("limit_to_three_days", false)?,
            times: Times::strict(settings)?,
        }))
    },
};

struct SkyWay {
    app_id: String,
    limit_to_three_days: bool,
    times: Times,
}

enum Scope<'a> {
    Tree(tree::App<'a>),
    Rooms(rooms::App<'a>),
}

/// Verifying ignores an action or a field that it does not know. Minting one is a mistake, and a misspelt `name` or
/// `enabled` would grant more than was meant.
#[derive(Clone, Copy)]
enum Unknown {
    Ignore,
    Refuse,
}

impl Unknown {
    fn object<'a>(self, node: &Field<'a>, known: &[&str]) -> Result<Field<'a>, BadField> {
        match self {
            Self::Ignore => node.object(),
            Self::Refuse => node.object_of(known),
        }
    }

    fn actions<'a>(self, list: &Field<'a>, known: &[&str]) -> Result<Vec<&'a str>, BadField> {
        let mut actions = list.each(|action| match self {
            Self::Ignore => action.string(),
            Self::Refuse => action.one_of(known),
        })?;
        actions.retain(|action| known.contains(action));
        Ok(actions)
    }
}

impl<'a> Scope<'a> {
    fn read(claims: &'a Fields, unknown: Unknown) -> Result<Self, BadField> {
        let scope = Field::of(claims, "scope").object()?;
        match version(claims)? {
            3 => rooms::App::read(&scope, unknown).map(Self::Rooms),
            version => tree::App::read(&scope, version == 2, unknown).map(Self::Tree),
        }
    }
}

fn version(claims: &Fields) -> Result<u8, BadField> {
    let known = |version: &Json| (1..=3).find(|known| version.as_f64() == Some(f64::from(*known)));
    Ok(Field::of(claims, "version").optional(|version| version.read("1, 2 or 3", known))?.unwrap_or(1))
}

impl SkyWay {
    fn check_form(&self, claims: &Fields, unknown: Unknown, checks: &mut Checks) {
        checks.shape("jti", Field::of(claims, "jti").read("a UUID", |jti| parse_uuid(jti.as_str()?)));
        let iat = Field::of(claims, "iat");
        match version(claims) {
            Ok(2 | 3) => checks.shape("iat", iat.number().map(Some)),
            _ => checks.shape("iat", iat.optional(Field::number)),
        };
        if let Some(scope) = checks.shape("scope", Scope::read(claims, unknown)) {
            let (path, id) = match scope {
                Scope::Tree(app) => ("scope.app.id", app.id),
                Scope::Rooms(app) => ("scope.appId", app.id),
            };
            check_equal(path, Some(&id.into()), ("app_id", &self.app_id), Code::AppMismatch, checks);
        }
    }

    /// Fills in what a scope file may leave out, and writes the forms that the vendor's package demands.
    fn complete(&self, claims: &mut Object) {
        let has_rooms =
            claims.get("scope").is_some_and(|scope| scope.get("rooms").is_some() && scope.get("app").is_none());
        if has_rooms {
            claims.entry("version").or_insert(3.into());
        }
        match claims.get_mut("scope") {
            Some(Value::Object(scope)) if has_rooms => {
                scope.entry("appId").or_insert(self.app_id.as_str().into());
            }
            Some(scope) => tree::complete(scope, &self.app_id),
            None => {}
        }
    }
}

impl Profile for SkyWay {
    fn times(&self) -> &Times {
        &self.times
    }

    fn check_times(&self, claims: &Fields, now: i64, checks: &mut Checks) {
        self.times.check(claims, now, checks);
        check_iat(claims, now, checks);
        let Some(left) = claims.get("exp").and_then(Json::as_f64).map(|exp| exp - now as f64) else { return };
        checks.record("exp", "", short_enough(left < THIRTY_DAYS as f64), || {
            (format!("a time {left:.0} s ahead"), format!("under {THIRTY_DAYS} s (30 days) ahead"))
        });
        if self.limit_to_three_days {
            check_three_days(claims, now, "limit_to_three_days", checks);
        }
    }

    fn check_claims(&self, token: &Content, checks: &mut Checks) {
        self.check_form(&token.claims, Unknown::Ignore, checks);
    }

    fn authorize(&self, claims: &Fields, request: &Request, checks: &mut Checks) {
        let request = request.to_json();
        let Some(ask) = read_request(&request, Ask::read, checks) else { return };
        let grant = match Scope::read(claims, Unknown::Ignore) {
            Ok(Scope::Tree(app)) => app.grant(&ask),
            Ok(Scope::Rooms(app)) => app.grant(&ask),
            Err(_) => Err("a malformed scope".into()),
        };
        record_grant("scope", grant, || ask.to_string(), checks);
    }

    fn mint(&self, order: &Mint, now: i64) -> Result<Object, String> {
        // With an `appId` beside its scope, a client's token would have every claim of an admin's.
        order.restrict(&[], &["iat", "exp", "appId"])?;
        let exp = now + order.lifetime.unwrap_or(self.times.default_lifetime(DEFAULT_LIFETIME));
        let mut claims = order.claims_over(json!({"jti": new_jti(), "iat": now, "exp": exp}));
        self.complete(&mut claims);
        let mut checks = Checks::default();
        let fields = Fields::from(&claims);
        self.check_times(&fields, now, &mut checks);
        self.check_form(&fields, Unknown::Refuse, &mut checks);
        checks.verdict().map(|()| claims).map_err(|refusal| refusal.hint().into())
    }
}

fn check_iat(claims: &Fields, now: i64, checks: &mut Checks) {
    let issued = claims.get("iat").and_then(Json::as_f64).is_none_or(|iat| iat <= (now + IAT_TOLERANCE) as f64);
    checks.record("iat", "", Refusal::unless(issued, Code::NotYetValid, "Not acceptable by iat"), || {
        (json::show(claims.get("iat")), format!("at most {IAT_TOLERANCE} s after now, which is {now}"))
    });
}

fn check_three_days(claims: &Fields, now: i64, setting: &'static str, checks: &mut Checks) {
    let time = |name| claims.get(name).and_then(Json::as_f64);
    let Some(lifetime) = time("exp").map(|exp| exp - time("iat").unwrap_or(now as f64)) else { return };
    checks.record("exp", setting, short_enough(lifetime <= THREE_DAYS as f64), || {
        (format!("a time {lifetime:.0} s after iat"), format!("at most {THREE_DAYS} s (3 days) after"))
    });
}

fn short_enough(fits: bool) -> Result<(), Refusal> {
    Refusal::unless(fits, Code::LifetimeInvalid, "Token lives too long")
}
