//! What keeps a node from its promise. The log, `/readyz`, the metrics and `doctor` all tell from this.

use std::collections::BTreeMap;
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::StoreError;
use crate::base::budget::{Budget, lock};
use crate::base::metrics::METRICS;

/// A node that has not compared itself with the store for this long no longer knows that it is current.
const BELIEVED_FOR: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Problem {
    RedisUnreachable,
    RedisReadOnly,
    RedisRefusesWrites,
    /// What Redis holds is damaged or too new.
    RedisUnusable,
    MasterUnconfirmed,
    FileUnreadable,
    FileUnwritable,
    Behind,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Trouble {
    pub(crate) problem: Problem,
    pub(crate) why: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Status {
    /// Whether the node knows that it holds every revocation.
    pub(crate) current: bool,
    pub(crate) problems: Vec<Trouble>,
    /// Why the clock is not believed. That delays purging and no more, so it is no problem.
    pub(crate) clock: Option<String>,
}

/// Each is watched by itself, so that one that works cannot clear the trouble of another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Redis,
    Route,
    Reading,
    Writing,
    Pace,
}

#[derive(Default)]
pub(super) struct Health {
    troubles: Mutex<BTreeMap<Part, Trouble>>,
    confirmed: Mutex<Option<Instant>>,
}

impl Problem {
    pub(super) fn because(self, why: impl Into<String>) -> Trouble {
        Trouble { problem: self, why: why.into() }
    }

    /// Whether a revocation may have been made that this node has not seen.
    fn casts_doubt(self) -> bool {
        !matches!(self, Self::RedisRefusesWrites | Self::FileUnwritable)
    }
}

impl From<Trouble> for StoreError {
    fn from(trouble: Trouble) -> Self {
        Self(trouble.why)
    }
}

impl Health {
    pub(super) fn report(&self, part: Part, trouble: Option<Trouble>) {
        let mut troubles = lock(&self.troubles);
        let earlier = troubles.remove(&part).map(|trouble| trouble.problem);
        match &trouble {
            Some(Trouble { problem, .. }) if earlier == Some(*problem) => {}
            Some(Trouble { problem, why }) if problem.casts_doubt() => {
                tracing::error!(
                    why,
                    "the store is unavailable or behind: known revocations hold, but new ones may be missed"
                );
            }
            Some(Trouble { why, .. }) => tracing::error!(why, "the store takes no writes; known revocations hold"),
            None if earlier.is_some() && troubles.is_empty() => tracing::info!("the store is available again"),
            None => {}
        }
        troubles.extend(trouble.map(|trouble| (part, trouble)));
    }

    /// The node has just been seen to hold all that the store does.
    pub(super) fn confirm(&self) {
        *lock(&self.confirmed) = Some(Instant::now());
    }

    pub(super) fn was_ever_confirmed(&self) -> bool {
        lock(&self.confirmed).is_some()
    }

    /// Judges by the last confirmation too, so that a cause which nobody reported still shows.
    pub(super) fn problems(&self) -> (bool, Vec<Trouble>) {
        let is_fresh = lock(&self.confirmed).is_some_and(|at| at.elapsed() < BELIEVED_FOR);
        let has_cause =
            lock(&self.troubles).iter().any(|(part, trouble)| *part != Part::Pace && trouble.problem.casts_doubt());
        let behind = || Problem::Behind.because("this node has not finished comparing its revocations with the store");
        self.report(Part::Pace, (!is_fresh && !has_cause).then(behind));
        (is_fresh && !has_cause, lock(&self.troubles).values().cloned().collect())
    }
}

/// Counts entries that `place` had lost or missed, and says so in the log.
pub(super) fn note_repair(place: &'static str, count: usize) {
    static WARNINGS: LazyLock<Budget> = LazyLock::new(|| Budget::new(10, 0.1));
    METRICS.store_repairs.get_or_create(&[("place", place.into())]).inc_by(count as u64);
    if count > 0 && WARNINGS.take() {
        tracing::warn!(place, count, "a copy of the store had lost or missed entries; they are being put back");
    }
}
