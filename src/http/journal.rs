//! Where a verdict goes besides the caller: the metrics, the log and the inspector's latest refusals.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use serde_json::{Value, json};

use crate::base::budget::{Budget, lock};
use crate::base::metrics::METRICS;
use crate::base::{clock, text};
use crate::json;
use crate::jws::Unverified;
use crate::profile::jitsi::decode_once;
use crate::profile::{Request, Room, User};
use crate::realm::Realm;
use crate::refusal::{Code, Refusal};

const LATEST_KEPT: usize = 50;

pub(super) struct Journal {
    latest: Mutex<VecDeque<Noted>>,
    /// For each code, so that a flood of one kind hides no other; with the lines left out since the last one.
    log_budgets: Vec<(Budget, AtomicU64)>,
}

/// What a call asked for, by which an operator finds its refusal.
#[derive(Clone, Copy, Default)]
pub(super) struct Asked<'a> {
    pub(super) token: Option<&'a str>,
    pub(super) tenant: Option<&'a str>,
    pub(super) room: Option<&'a str>,
}

struct Noted {
    time: i64,
    realm: String,
    room: Option<String>,
    user: Option<String>,
    refusal: Refusal,
}

impl<'a> Asked<'a> {
    pub(super) fn new(token: Option<&'a str>, request: Option<&'a Request>) -> Self {
        match request {
            Some(Request::Room(room)) => Self { token, tenant: room.tenant(), room: Some(room.name()) },
            _ => Self { token, ..Self::default() },
        }
    }

    /// The room as in its link, else as the token names it, and the user. A forged token says what its maker likes.
    fn room_and_user(&self, realm: &Realm) -> (Option<String>, Vec<String>) {
        let token = self.token.and_then(|token| Unverified::parse(token).ok());
        let claims = token.as_ref().map(|token| &token.untrusted().claims);
        let asked = self.room.map(|name| {
            let room = Room::from_parts(self.tenant, name);
            room.tenant().into_iter().chain([room.name()]).map(decode_once).collect::<Vec<_>>().join("/")
        });
        let room = asked.or_else(|| Some(json::identifier(claims?.get("room")?)?.into()));
        let User { id, name, email } = claims.map(|claims| realm.config.profile.user(claims)).unwrap_or_default();
        (room, [name, email, id].into_iter().flatten().map(String::from).collect())
    }
}

impl Journal {
    pub(super) fn new() -> Self {
        Self {
            latest: Mutex::default(),
            log_budgets: Code::ALL.iter().map(|_| (Budget::new(50, 1.0), 0.into())).collect(),
        }
    }

    /// Awaits a verdict and records it. Its future is made here, since handing one over would copy kilobytes twice.
    pub(super) async fn judge<T, F: Future<Output = Result<T, Refusal>>>(
        &self,
        realm: &Realm,
        asked: Asked<'_>,
        verdict: impl FnOnce() -> F,
    ) -> Result<T, Refusal> {
        let started = Instant::now();
        let verdict = verdict().await;
        METRICS.latency.observe(started.elapsed().as_secs_f64());
        match &verdict {
            Ok(_) => {
                realm.allowed.inc();
                tracing::debug!(realm = realm.name(), "allowed");
            }
            Err(refusal) => self.note_refusal_of(realm, asked, refusal),
        }
        verdict
    }

    pub(super) fn note_refusal_of(&self, realm: &Realm, asked: Asked<'_>, refusal: &Refusal) {
        METRICS.verdict_counter(realm.name(), refusal.code().as_str()).inc();
        let (room, user) = asked.room_and_user(realm);
        self.keep_refusal(realm.name(), room.as_deref(), &user, refusal);
    }

    /// `realm` is empty for a call that reached none.
    pub(super) fn note_refusal(&self, realm: &str, refusal: &Refusal) {
        METRICS.verdict_counter(realm, refusal.code().as_str()).inc();
        self.keep_refusal(realm, None, &[], refusal);
    }

    /// For the log and the inspector, without counting it as a verdict.
    pub(super) fn keep_refusal(&self, realm: &str, room: Option<&str>, user: &[String], refusal: &Refusal) {
        let names: Vec<String> = user.iter().map(|name| text::clip(name)).collect();
        let (room, user) = (room.map(text::clip), (!names.is_empty()).then(|| names.join(", ")));
        let (code, reason, hint) = (refusal.code().as_str(), refusal.reason(), refusal.hint());
        let mut latest = lock(&self.latest);
        latest.truncate(LATEST_KEPT - 1);
        latest.push_front(Noted { time: clock::now(), realm: realm.into(), room, user, refusal: refusal.clone() });
        drop(latest);

        let (budget, left_out) = &self.log_budgets[refusal.code() as usize];
        if !budget.take() {
            left_out.fetch_add(1, Ordering::Relaxed);
            return;
        }
        let left_out = Some(left_out.swap(0, Ordering::Relaxed)).filter(|count| *count > 0);
        if refusal.code().status() >= 500 {
            tracing::warn!(realm, code, reason, hint, left_out, "refused");
        } else {
            tracing::info!(realm, code, reason, hint, left_out, "refused");
        }
    }

    /// Newest first.
    pub(super) fn latest(&self) -> Vec<Value> {
        let describe = |Noted { time, realm, room, user, refusal }: &Noted| {
            json!({
                "time": clock::date(*time as f64), "realm": realm, "room": room, "user": user,
                "code": refusal.code(), "reason": refusal.reason(), "hint": refusal.hint(),
            })
        };
        lock(&self.latest).iter().map(describe).collect()
    }
}
