//! The rules on `exp` and `nbf` that every dialect shares.

use crate::base::clock;
use crate::base::settings::{ConfigError, Settings};
use crate::json::{self, Fields, Json};
use crate::refusal::{Checks, Code, Refusal};

/// As seconds this is the year 5138; as milliseconds, 1973.
const SURELY_MILLISECONDS: f64 = 1e11;
/// A miss by less than this looks like two clocks that disagree.
const LIKELY_SKEW: f64 = 300.0;
const IN_MILLISECONDS: &str = "This looks like milliseconds; a token's times are in seconds.";

#[derive(Debug, Clone)]
pub(crate) struct Times {
    pub(crate) nbf_leeway: i64,
    pub(crate) exp_leeway: i64,
    require_exp: bool,
    /// The setting that lets a token go without `exp`; empty if none does.
    missing_exp_setting: &'static str,
    max_lifetime: Option<i64>,
}

impl Times {
    pub(crate) const SETTINGS: &[&str] = &["nbf_leeway", "exp_leeway", "require_exp", "max_lifetime"];

    pub(super) fn new(settings: &Settings, nbf_leeway: i64) -> Result<Self, ConfigError> {
        Ok(Self {
            nbf_leeway: settings.seconds("nbf_leeway", 0)?.unwrap_or(nbf_leeway),
            exp_leeway: settings.seconds("exp_leeway", 0)?.unwrap_or(0),
            require_exp: settings.boolean("require_exp", false)?,
            missing_exp_setting: "require_exp",
            max_lifetime: settings.seconds("max_lifetime", 1)?,
        })
    }

    /// For the dialects in which a token always expires, and clocks get no grace by default.
    pub(super) fn strict(settings: &Settings) -> Result<Self, ConfigError> {
        Ok(Self { require_exp: true, missing_exp_setting: "", ..Self::new(settings, 0)? })
    }

    /// For a strict dialect with a setting of its own that supplies a missing `exp`.
    pub(super) fn with_missing_exp_setting(self, missing_exp_setting: &'static str) -> Self {
        Self { missing_exp_setting, ..self }
    }

    /// `usual`, cut to what the realm accepts.
    pub(crate) fn default_lifetime(&self, usual: i64) -> i64 {
        self.max_lifetime.map_or(usual, |most| most.min(usual))
    }

    pub(super) fn check(&self, claims: &Fields, now: i64, checks: &mut Checks) {
        self.check_exp(claims.get("exp"), now, checks);
        self.check_start("nbf", claims.get("nbf"), now, checks);
    }

    pub(super) fn check_exp(&self, claim: Option<&Json>, now: i64, checks: &mut Checks) {
        let Some(claim) = claim else {
            // A token that never expires has more time left than any `max_lifetime`.
            let optional = !self.require_exp && self.max_lifetime.is_none();
            let setting = if self.require_exp || optional { self.missing_exp_setting } else { "max_lifetime" };
            let outcome = Refusal::unless(optional, Code::ExpMissing, "'exp' claim is missing");
            let expected = if optional { "a time, or nothing" } else { "a time" };
            return checks.record("exp", setting, outcome, || ("nothing".into(), expected.into()));
        };
        let Some(exp) = claim.as_f64() else {
            let refusal = Refusal::new(Code::ExpInvalid, "exp must be number");
            return checks.record("exp", "", Err(refusal), || (json::show(Some(claim)), "a number of seconds".into()));
        };
        let left = exp - now as f64;
        let outcome = if left + self.exp_leeway as f64 > 0.0 { Ok(()) } else { Err(expired(exp, left.abs())) };
        checks.record("exp", "exp_leeway", outcome, || {
            (show_time(claim), format!("a time after {}", clock::date((now - self.exp_leeway) as f64)))
        });
        if exp > SURELY_MILLISECONDS {
            checks.remark(|| format!("{IN_MILLISECONDS} As it stands, the token never expires."));
        }
        if let Some(most) = self.max_lifetime {
            let advice = if exp > SURELY_MILLISECONDS { IN_MILLISECONDS } else { "" };
            let outcome = Refusal::unless(left <= most as f64, Code::LifetimeInvalid, "Token lives too long");
            checks.record("exp", "max_lifetime", outcome.map_err(|refusal| refusal.with_hint(advice)), || {
                (format!("a time {left:.0} s ahead"), format!("at most {most} s ahead"))
            });
        }
    }

    /// Checks a claim, such as `nbf`, that must not lie ahead.
    pub(super) fn check_start(&self, name: &'static str, claim: Option<&Json>, now: i64, checks: &mut Checks) {
        let latest = (now + self.nbf_leeway) as f64;
        let outcome = match claim.map(Json::as_f64) {
            Some(None) => Err(Refusal::new(Code::NbfInvalid, format!("{name} must be number"))),
            Some(Some(start)) if start > latest => Err(too_early(name, start, start - now as f64)),
            _ => Ok(()),
        };
        checks.record(name, "nbf_leeway", outcome, || {
            (claim.map_or_else(|| "nothing".into(), show_time), format!("no time after {}", clock::date(latest)))
        });
    }
}

fn expired(exp: f64, ago: f64) -> Refusal {
    const ONE_YEAR: f64 = 31_536_000.0;
    let advice = if ago < LIKELY_SKEW {
        "If the token is new, this is clock skew: compare the issuer's clock with this machine's."
    } else if (0.0..ONE_YEAR).contains(&exp) {
        "This looks like a lifetime; exp is the moment of expiry, in seconds since 1970."
    } else {
        ""
    };
    Refusal::new(Code::Expired, format!("Not acceptable by exp ({ago:.0} sec since expired)")).with_hint(advice)
}

fn too_early(name: &str, start: f64, ahead: f64) -> Refusal {
    let advice = if start > SURELY_MILLISECONDS {
        IN_MILLISECONDS.into()
    } else {
        format!("That is {ahead:.0} s ahead. If the token should be valid by now, this is clock skew or a time zone.")
    };
    Refusal::new(Code::NotYetValid, format!("Not acceptable by {name}")).with_hint(advice)
}

fn show_time(claim: &Json) -> String {
    match claim.as_f64() {
        Some(seconds) if (0.0..SURELY_MILLISECONDS).contains(&seconds) => format!("{claim} ({})", clock::date(seconds)),
        _ => json::show(Some(claim)),
    }
}
