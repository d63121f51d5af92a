//! Runs a profile's rules on plain claims, at a fixed time.

use serde_json::{Value, json};

use super::{Dialect, Profile, Request};
use crate::base::settings::{Origin, Settings};
use crate::base::text::Secret;
use crate::jws::{self, Algorithm, SigningKey, Unverified};
use crate::refusal::{Checks, Code, Refusal};

pub(crate) const NOW: i64 = 1_700_000_000;

pub(crate) struct Rules(pub(crate) Box<dyn Profile>);

impl Rules {
    pub(crate) fn new(dialect: &Dialect, options: Value) -> Self {
        let mut settings = Settings::new("test");
        for (key, value) in options.as_object().unwrap() {
            settings.set(key, value.clone(), Origin::File("test".into()));
        }
        Self((dialect.build)("meet.test", &settings).unwrap())
    }

    pub(crate) fn judge_at(&self, claims: &Value, request: Option<Request>, now: i64) -> Result<(), Refusal> {
        let claims = claims.as_object().unwrap();
        let token = jws::sign(Algorithm::Hs256, SigningKey::Secret(&Secret::new("s")), Some("kid"), claims).unwrap();
        let (token, mut checks) = (Unverified::parse(&token).unwrap(), Checks::default());
        let claims = &token.untrusted().claims;
        self.0.check_times(claims, now, &mut checks);
        self.0.check_claims(token.untrusted(), &mut checks);
        if let Some(request) = request {
            self.0.authorize(claims, &request, &mut checks);
        }
        checks.verdict()
    }

    /// The code with which the token alone is refused.
    pub(crate) fn refuses(&self, claims: &Value) -> Option<Code> {
        self.judge_at(claims, None, NOW).err().map(|refusal| refusal.code())
    }

    pub(crate) fn judge(&self, claims: &Value, request: impl Into<Request>) -> Result<(), Refusal> {
        self.judge_at(claims, Some(request.into()), NOW)
    }

    /// Whether a good token grants a well-formed request.
    pub(crate) fn grants(&self, claims: &Value, request: impl Into<Request>) -> bool {
        let verdict = self.judge(claims, request);
        assert!(verdict.as_ref().err().is_none_or(|refusal| refusal.code().status() == 403), "{verdict:?}");
        verdict.is_ok()
    }
}

/// `base` with the fields of `changes`; the text `"<absent>"` removes one.
pub(crate) fn with(base: &Value, changes: Value) -> Value {
    let mut merged = base.as_object().unwrap().clone();
    merged.extend(changes.as_object().unwrap().clone());
    merged.retain(|_, value| *value != json!("<absent>"));
    merged.into()
}
