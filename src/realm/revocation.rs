//! A realm's revocations and single use.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{Circumstances, GivenKey, Realm};
use crate::base::clock;
use crate::base::text::quote;
use crate::json::{self, Json};
use crate::jws::{Content, Unverified, Verified};
use crate::profile::jitsi::logout_names;
use crate::refusal::{Checks, Code, Refusal};
use crate::store::{Id, Kind, Marks, Revocation, Store};

/// What to revoke, or to stop revoking.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Targets {
    pub(crate) realm: Option<String>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub(crate) jti: Vec<String>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub(crate) token: Vec<String>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub(crate) user: Vec<String>,
    #[serde(default, deserialize_with = "one_or_many")]
    pub(crate) kid: Vec<String>,
    /// Ids from the list, which only an undo takes.
    #[serde(default, deserialize_with = "one_or_many")]
    pub(crate) id: Vec<String>,
    pub(crate) expires_at: Option<i64>,
}

impl Realm {
    pub(crate) async fn revoke(&self, targets: &Targets) -> Result<Vec<Value>, Refusal> {
        if !targets.id.is_empty() {
            return Err(Refusal::bad_request("an id can only be undone; revoke by jti, token, user or kid"));
        }
        if targets.expires_at.is_some_and(|time| time <= clock::now() || time >= u32::MAX.into()) {
            return Err(Refusal::bad_request(
                "the revocation must expire in the future; give the time in seconds since 1970",
            ));
        }
        let mut revocations = self.revocations_for(targets)?;
        if !targets.user.is_empty() || targets.expires_at.is_some() {
            // Dated by a slow clock, it would miss the user's latest tokens, or have lapsed on the other nodes.
            let behind = self.store()?.seconds_behind().await?;
            for revocation in revocations.iter_mut().filter(|revocation| revocation.kind != Kind::Token) {
                revocation.revoked_at += behind;
                revocation.expires_at = revocation.expires_at.map(|at| at + behind).filter(|at| *at < u32::MAX.into());
            }
        }
        Ok(describe(self.store()?.revoke(revocations).await?))
    }

    pub(crate) async fn undo(&self, targets: &Targets) -> Result<Vec<Value>, Refusal> {
        let parse = |id: &String| {
            Id::from_hex(id).ok_or_else(|| Refusal::bad_request("an id is 32 hex digits, as the list shows"))
        };
        let mut ids = targets.id.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
        ids.extend(self.revocations_for(targets)?.iter().map(Revocation::id));
        match describe(self.store()?.undo(self.name(), ids).await?) {
            undone if undone.is_empty() => Err(Refusal::new(Code::NotFound, "No such revocation")
                .with_hint("nothing of that is revoked in this realm")),
            undone => Ok(undone),
        }
    }

    /// One page of the revocations in force, and where the next one starts.
    pub(crate) async fn revocations(&self, after: i64) -> Result<(Vec<Value>, Option<i64>), Refusal> {
        let (page, next) = self.store()?.list(self.name(), self.lapsed_by(clock::now()), after).await?;
        Ok((describe(page), next))
    }

    /// In a single-use realm, gives the token's `jti` to `session` for good.
    pub(crate) async fn spend(&self, token: &Verified, session: &str) -> Result<(), Refusal> {
        let Some(jti) = token.content().jti().filter(|_| self.config.single_use) else { return Ok(()) };
        match self.store()?.spend(self.name(), &jti, session, expiry(token.content())).await? {
            true => Ok(()),
            false => Err(already_used(&jti)),
        }
    }

    /// What a login with this token would meet, for `explain`.
    pub(super) async fn check_unspent(&self, token: &Content, checks: &mut Checks) {
        if let (Some(store), Some(jti), true) = (&self.store, token.jti(), self.config.single_use)
            && store.is_spent(self.name(), &jti).await.unwrap_or(false)
        {
            checks.refuse("jti", already_used(&jti));
        }
    }

    /// The token's marks of the `wanted` kinds.
    pub(crate) fn marks(&self, token: &Content, now: i64, wanted: impl Fn(Kind) -> bool) -> Marks {
        let profile = &self.config.profile;
        let values = Kind::ALL.map(|kind| match kind {
            _ if !wanted(kind) => None,
            Kind::Jti => token.jti(),
            Kind::Token => Some(token.fingerprint().into()),
            Kind::User => profile.user(&token.claims).id,
            Kind::Kid => token.kid().map(Into::into),
        });
        Marks::new(
            self.name(),
            values.each_ref().map(Option::as_deref),
            profile.issued_at(&token.claims),
            now,
            self.lapsed_by(now),
        )
        .with_logouts(self.name(), logout_names(&token.claims))
    }

    pub(super) fn check_revocations(
        &self,
        token: &Content,
        now: i64,
        circumstances: Circumstances<'_>,
        checks: &mut Checks,
    ) {
        if self.config.single_use && !circumstances.key.is_some_and(GivenKey::is_placeholder) {
            let outcome = Refusal::unless(token.jti().is_some(), Code::JtiMissing, "'jti' claim is missing");
            checks.record("jti", "single_use", outcome, || {
                (json::show(token.claims.get("jti")), "an id for the token".into())
            });
        }
        let Some(store) = &self.store else { return };
        let mut marks = self.marks(token, now, |kind| store.may_hold(kind));
        marks.lapsed_by = circumstances.logged_in.unwrap_or(marks.lapsed_by);
        let hit = store.find(&marks);
        let outcome = Refusal::unless(hit.is_none(), Code::Revoked, "Token has been revoked");
        checks.record(
            "the store",
            "",
            outcome.map_err(|refusal| refusal.with_hint("See `roomkey revoke --list` and `--undo`.")),
            || {
                let held = hit.map_or("no revocation for it".into(), |hit| {
                    let what = match hit.kind {
                        Kind::Jti => format!("the jti {}", json::show(token.claims.get("jti"))),
                        Kind::Token => "this token".into(),
                        Kind::Kid => format!("the kid {}", quote(token.kid().unwrap_or_default())),
                        Kind::User if hit.is_logout => "the sign-in, by a logout at the identity provider,".into(),
                        Kind::User => {
                            let user = self.config.profile.user(&token.claims).id.unwrap_or_default();
                            format!("the user {}, whose tokens need a later iat,", quote(&user))
                        }
                    };
                    format!("a revocation of {what} from {}", clock::date(hit.revoked_at as f64))
                });
                (held, "none".into())
            },
        );
    }

    fn lapsed_by(&self, now: i64) -> i64 {
        now - self.config.profile.times().exp_leeway
    }

    fn revocations_for(&self, targets: &Targets) -> Result<Vec<Revocation>, Refusal> {
        let revoked_at = clock::now();
        let revocation =
            |kind, value, expires_at| Revocation { realm: self.name().into(), kind, value, revoked_at, expires_at };
        let mut revocations = Vec::new();
        for (kind, values) in [(Kind::Jti, &targets.jti), (Kind::User, &targets.user), (Kind::Kid, &targets.kid)] {
            if values.iter().any(String::is_empty) {
                return Err(Refusal::bad_request(format!("the {} is empty", kind.name())));
            }
            revocations.extend(values.iter().map(|value| revocation(kind, value.clone(), targets.expires_at)));
        }
        for token in &targets.token {
            let token = Unverified::parse(token).map_err(|refusal| Refusal::bad_request(refusal.hint()))?;
            revocations.push(revocation(Kind::Token, token.untrusted().fingerprint(), expiry(token.untrusted())));
        }
        if revocations.is_empty() && targets.id.is_empty() {
            return Err(Refusal::bad_request("name a jti, a token, a user or a kid"));
        }
        Ok(revocations)
    }

    pub(super) fn store(&self) -> Result<&Store, Refusal> {
        self.store.as_deref().ok_or_else(|| Refusal::new(Code::StoreUnavailable, "This realm has no store"))
    }
}

fn expiry(token: &Content) -> Option<i64> {
    let exp = token.claims.get("exp").and_then(Json::as_f64);
    exp.filter(|exp| *exp < f64::from(u32::MAX)).map(|exp| exp.ceil().max(0.0) as i64)
}

fn already_used(jti: &str) -> Refusal {
    Refusal::new(Code::AlreadyUsed, "Token has already been used").with_hint(format!(
        "jti holds {}, which has opened a session; expected a new one (setting: single_use)",
        quote(jti)
    ))
}

fn describe(revocations: Vec<Revocation>) -> Vec<Value> {
    let with_id = |revocation: Revocation| {
        let mut described = json!(revocation);
        described["id"] = revocation.id().to_hex().into();
        described
    };
    revocations.into_iter().map(with_id).collect()
}

fn one_or_many<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let values = match Value::deserialize(deserializer)? {
        Value::Array(values) => values,
        value => vec![value],
    };
    let texts: Option<_> = values.iter().map(|value| json::identifier(&value.into()).map(String::from)).collect();
    texts.ok_or_else(|| serde::de::Error::custom("expected a string or a list of strings"))
}
