//! The open connections of one listener: their number is capped, and stalled ones are dropped.
//!
//! One sweep watches them all, so a request costs two stores and no timer.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::task::AbortHandle;

use crate::base::budget::lock;
use crate::base::metrics::METRICS;

pub(super) const SWEEP_EVERY: Duration = Duration::from_millis(250);
/// From one answer to the head of the next request. It also bounds a client that does not read its answer.
const PATIENCE_MS: u64 = 10_000;
/// What a body gets at the least, however late its head came.
const BODY_PATIENCE_MS: u64 = 4_000;
const BUSY: u64 = u64::MAX;

pub(super) struct Connections {
    open: Mutex<HashMap<u64, (Arc<Activity>, AbortHandle)>>,
    most: usize,
    started: Instant,
    now_ms: Arc<AtomicU64>,
}

/// By when a connection must have made its next move.
pub(super) struct Activity {
    deadline_ms: AtomicU64,
    now_ms: Arc<AtomicU64>,
}

impl Activity {
    pub(super) fn head_arrived(&self) {
        self.deadline_ms.fetch_max(self.now_ms.load(Ordering::Relaxed) + BODY_PATIENCE_MS, Ordering::Relaxed);
    }

    /// The request is whole, and any wait is now ours.
    pub(super) fn working(&self) {
        self.deadline_ms.store(BUSY, Ordering::Relaxed);
    }

    pub(super) fn answered(&self) {
        self.deadline_ms.store(self.now_ms.load(Ordering::Relaxed) + PATIENCE_MS, Ordering::Relaxed);
    }
}

impl Connections {
    pub(super) fn new(most: usize) -> Arc<Self> {
        Arc::new(Self { open: Mutex::default(), most, started: Instant::now(), now_ms: Arc::default() })
    }

    /// Runs a connection. At the cap it takes the place of the one that has waited longest, so that stalled
    /// connections cannot keep good ones out.
    pub(super) fn spawn<F>(self: &Arc<Self>, id: u64, serve: impl FnOnce(Arc<Activity>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        if lock(&self.open).len() >= self.most && !self.drop_stalest() {
            return;
        }
        let activity = Arc::new(Activity { deadline_ms: 0.into(), now_ms: self.now_ms.clone() });
        activity.answered();
        let (serving, connections) = (serve(activity.clone()), self.clone());
        let mut open = lock(&self.open);
        let task = tokio::spawn(async move {
            serving.await;
            connections.close(id);
        });
        open.insert(id, (activity, task.abort_handle()));
        METRICS.connections.inc();
    }

    /// False if every connection has a request in the works.
    pub(super) fn drop_stalest(&self) -> bool {
        let waiting = |(id, (activity, _)): (&u64, &(Arc<Activity>, AbortHandle))| {
            (activity.deadline_ms.load(Ordering::Relaxed), *id)
        };
        let stalest = lock(&self.open).iter().map(waiting).min().filter(|(deadline, _)| *deadline != BUSY);
        stalest.inspect(|(_, id)| self.close(*id)).is_some()
    }

    pub(super) fn sweep(&self) {
        let now = self.started.elapsed().as_millis() as u64;
        self.now_ms.store(now, Ordering::Relaxed);
        let is_over = |activity: &Activity, task: &AbortHandle| {
            activity.deadline_ms.load(Ordering::Relaxed) < now || task.is_finished()
        };
        let over: Vec<u64> = lock(&self.open)
            .iter()
            .filter(|(_, (activity, task))| is_over(activity, task))
            .map(|(id, _)| *id)
            .collect();
        over.into_iter().for_each(|id| self.close(id));
    }

    fn close(&self, id: u64) {
        if let Some((_, task)) = lock(&self.open).remove(&id) {
            task.abort();
            METRICS.connections.dec();
        }
    }
}
