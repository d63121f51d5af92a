//! Where a verdict goes besides the caller: the metrics, the log and the inspector's latest refusals.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use serde_json::{Value, json};

use super::gather::Gathering;
use crate::budget::{Budget, lock};
use crate::clock;
use crate::metrics::METRICS;
use crate::realm::Realm;
use crate::refusal::{Code, Refusal};

const LATEST_KEPT: usize = 50;

pub(super) struct Journal {
    latest: Mutex<VecDeque<(i64, String, Refusal)>>,
    /// For each code, so that a flood of one kind hides no other; with the lines left out since the last one.
    log_budgets: Vec<(Budget, AtomicU64)>,
    gathering: Arc<Gathering>,
}

impl Journal {
    pub(super) fn new() -> Self {
        Self {
            latest: Mutex::default(),
            log_budgets: Code::ALL.iter().map(|_| (Budget::new(50, 1.0), 0.into())).collect(),
            gathering: Gathering::new(),
        }
    }

    /// Awaits a verdict and records it. Its future is made here, since handing one over would copy kilobytes twice.
    pub(super) async fn judge<T, F: Future<Output = Result<T, Refusal>>>(
        &self,
        realm: &Realm,
        verdict: impl FnOnce() -> F,
    ) -> Result<T, Refusal> {
        let started = Instant::now();
        let verdict = verdict().await;
        let took = started.elapsed();
        METRICS.latency.observe(took.as_secs_f64());
        match &verdict {
            Ok(_) => {
                realm.allowed.inc();
                tracing::debug!(realm = realm.name(), "allowed");
            }
            Err(refusal) => self.note_refusal(realm.name(), refusal),
        }
        self.gathering.hold(started, took).await;
        verdict
    }

    /// `realm` is empty for a call that reached none.
    pub(super) fn note_refusal(&self, realm: &str, refusal: &Refusal) {
        METRICS.verdict_counter(realm, refusal.code().as_str()).inc();
        self.keep_refusal(realm, refusal);
    }

    /// For the log and the inspector, without counting it as a verdict.
    pub(super) fn keep_refusal(&self, realm: &str, refusal: &Refusal) {
        let (code, reason, hint) = (refusal.code().as_str(), refusal.reason(), refusal.hint());
        let mut latest = lock(&self.latest);
        latest.truncate(LATEST_KEPT - 1);
        latest.push_front((clock::now(), realm.into(), refusal.clone()));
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
        let describe = |(time, realm, refusal): &(i64, String, Refusal)| json!({"time": clock::date(*time as f64), "realm": realm, "code": refusal.code(), "reason": refusal.reason(), "hint": refusal.hint()});
        lock(&self.latest).iter().map(describe).collect()
    }
}
