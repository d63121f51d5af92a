//! The token dialects. Each is pure rules: claims, a request and the time in, a verdict out.
//!
//! To add one, write a module with a [`Dialect`] and list it in [`DIALECTS`].

mod forwarded;
pub(crate) mod jitsi;
mod kumoi;
mod mint;
mod misplaced;
mod skyway;
mod times;
pub(crate) mod tsurugi;
pub(crate) mod vonage;

use std::any::Any;
use std::borrow::Cow;

use serde_json::Value;

use crate::base::settings::{ConfigError, Settings};
use crate::base::text;
use crate::json::{self, BadField, Fields, Json, Object};
use crate::jws::{Algorithm, Content};
use crate::refusal::{Checks, Code, Refusal};

pub(crate) use forwarded::Forwarded;
pub use jitsi::Room;
pub use mint::Mint;
pub(crate) use times::Times;

pub(crate) const DIALECTS: [&Dialect; 6] =
    [&jitsi::DIALECT, &skyway::DIALECT, &skyway::admin::DIALECT, &kumoi::DIALECT, &vonage::DIALECT, &tsurugi::DIALECT];

/// What the holder of a token wants to do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Request {
    /// Join a Jitsi room.
    Room(Room),
    /// A request of another profile, in the form of `request` in `POST /v1/verify`.
    Json(Value),
}

impl Request {
    fn to_json(&self) -> Option<Json> {
        match self {
            Self::Json(value) => Some(value.into()),
            Self::Room(_) => None,
        }
    }
}

impl From<Room> for Request {
    fn from(room: Room) -> Self {
        Self::Room(room)
    }
}

impl From<Value> for Request {
    fn from(request: Value) -> Self {
        Self::Json(request)
    }
}

type Build = fn(realm: &str, &Settings) -> Result<Box<dyn Profile>, ConfigError>;

/// What the rest of roomkey needs to know about a dialect before it has a realm of it.
pub(crate) struct Dialect {
    pub(crate) name: &'static str,
    /// Its settings, besides those that every realm has.
    pub(crate) settings: &'static [&'static str],
    /// Settings, each with the variable that stands in where the file is silent.
    pub(crate) variables: &'static [(&'static str, &'static str)],
    /// The algorithms that a realm of it may take.
    pub(crate) algorithms: &'static [Algorithm],
    /// Whether `typ` must be exactly `JWT`, and base64 padding and faulty JSON are refused.
    pub(crate) strict_form: bool,
    marks: fn(&Fields) -> Marks,
    pub(crate) build: Build,
}

/// How plainly claims come from a dialect's issuers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Marks {
    None,
    Faint,
    Clear,
}

impl Marks {
    fn of(clear: bool, faint: bool) -> Self {
        match (clear, faint) {
            (true, _) => Self::Clear,
            (false, true) => Self::Faint,
            (false, false) => Self::None,
        }
    }
}

/// A dialect's rules with one realm's settings.
pub(crate) trait Profile: Any + Send + Sync {
    fn times(&self) -> &Times;

    fn check_times(&self, claims: &Fields, now: i64, checks: &mut Checks) {
        self.times().check(claims, now, checks);
    }

    /// Every rule that depends on neither the time nor a request.
    fn check_claims(&self, token: &Content, checks: &mut Checks);

    fn authorize(&self, claims: &Fields, request: &Request, checks: &mut Checks);

    fn mint(&self, order: &Mint, now: i64) -> Result<Object, String>;

    /// The token and the request behind a call from a proxy.
    fn read_forwarded<'a>(&self, _call: &Forwarded<'a>) -> Result<(Option<Cow<'a, str>>, Request), Refusal> {
        Err(Refusal::new(Code::NotPermitted, "Not permitted").with_hint("this realm's profile has no forward auth"))
    }

    fn user<'a>(&self, _claims: &'a Fields) -> User<'a> {
        User::default()
    }

    fn issued_at(&self, claims: &Fields) -> Option<f64> {
        claims.get("iat").and_then(Json::as_f64)
    }

    fn allows_empty_token(&self) -> bool {
        false
    }
}

#[derive(Debug, Default)]
pub(crate) struct User<'a> {
    pub(crate) id: Option<Cow<'a, str>>,
    pub(crate) name: Option<Cow<'a, str>>,
    pub(crate) email: Option<Cow<'a, str>>,
}

impl Dialect {
    /// Refuses a token that is plainly another dialect's. Each dialect ignores claims that it does not know, so
    /// without this rule realms that share a key could take each other's tokens.
    pub(crate) fn check_is_own(&self, claims: &Fields, checks: &mut Checks) {
        let own = (self.marks)(claims);
        let other = DIALECTS.iter().find(|other| own < Marks::Clear && (other.marks)(claims) > own);
        let outcome = Refusal::unless(other.is_none(), Code::WrongDialect, "Token is for another service");
        checks.record("dialect", "profile", outcome, || {
            let held =
                other.map_or("no other dialect's claims".into(), |other| format!("the claims of {}", other.name));
            (held, format!("a {} token", self.name))
        });
    }
}

/// Checks a claim that must be exactly the value of a setting.
fn check_equal(
    claim: &'static str,
    held: Option<&Json>,
    setting: (&'static str, &str),
    code: Code,
    checks: &mut Checks,
) {
    let (setting, expected) = setting;
    let outcome = match held.and_then(Json::as_str) {
        Some(held) if held == expected => Ok(()),
        _ => Err(Refusal::new(code, format!("invalid '{claim}' claim"))),
    };
    checks.record(claim, setting, outcome, || (json::show(held), text::quote(expected)));
}

/// Reads the [`Request::to_json`] of a profile other than Jitsi's, and records a refusal if it is malformed.
fn read_request<'a, T>(
    request: &'a Option<Json>,
    read: impl FnOnce(&json::Field<'a>) -> Result<T, BadField>,
    checks: &mut Checks,
) -> Option<T> {
    let read = match request {
        Some(value) => read(&json::Field::root("request", value)).map_err(Refusal::bad_field),
        None => Err(Refusal::bad_request("this realm's profile takes `request`, not `room` or `tenant`")),
    };
    read.map_err(|refusal| checks.refuse("request", refusal)).ok()
}

/// Records whether the token grants a request. `Err` says what stands in the way.
fn record_grant(name: &'static str, grant: Result<(), String>, wanted: impl FnOnce() -> String, checks: &mut Checks) {
    let outcome = Refusal::unless(grant.is_ok(), Code::NotPermitted, "Not permitted by the token");
    checks.record(name, "", outcome, || (grant.err().unwrap_or_else(|| "a grant".into()), wanted()));
}

#[cfg(test)]
pub(crate) mod testing;
