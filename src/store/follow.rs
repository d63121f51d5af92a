//! Keeps a node's revocations current with what the commands and the other nodes write.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::shared::{Shared, SharedError};
use super::{Local, PAGE, Store, StoreError};
use crate::budget::lock;
use crate::clock;

const POLL_EVERY: Duration = Duration::from_millis(200);
const PURGE_EVERY: Duration = Duration::from_secs(60);

/// How far this node and Redis have caught up with each other.
#[derive(Default)]
struct Progress {
    lifetime: (String, u64),
    pulled: i64,
    /// `None` once Redis has been offered everything that this node knows.
    pushed: Option<i64>,
}

enum Failure {
    Shared(SharedError),
    Local(StoreError),
}

impl Store {
    /// Copies what Redis holds, for a command that reads the store once.
    pub(crate) async fn pull(&self) -> Result<(), StoreError> {
        match &self.shared {
            Some(shared) => Ok(self.pull_from(shared, &mut Progress::default()).await?),
            None => Ok(()),
        }
    }

    /// Catches up once, then goes on in the background. A Redis that is merely down does not stop the start.
    pub(crate) async fn follow(self: &Arc<Self>) -> Result<(), StoreError> {
        if let Some(shared) = &self.shared {
            let mut progress = Progress::default();
            match self.pull_from(shared, &mut progress).await {
                Err(Failure::Shared(SharedError::Unreachable(why))) => self.report(Some(why)),
                outcome => outcome?,
            }
            tokio::spawn(follow_redis(Arc::downgrade(self), progress));
        }
        tokio::spawn(follow_file(Arc::downgrade(self)));
        Ok(())
    }

    pub(super) async fn purge_file(&self, now: i64) -> Result<(), StoreError> {
        let cutoff = now - self.leeway.load(Ordering::Relaxed);
        self.locally(move |local| lock(&local.file).0.purge(cutoff).map(|()| local.index.purge(cutoff))).await
    }

    async fn pull_from(&self, shared: &Shared, progress: &mut Progress) -> Result<(), Failure> {
        loop {
            let page = shared.since(progress.pulled, PAGE).await.map_err(Failure::Shared)?;
            if page.lifetime != progress.lifetime {
                // Redis may have come back empty or from an old snapshot, so both sides tell all again.
                *progress = Progress { lifetime: page.lifetime, pulled: 0, pushed: Some(0) };
                continue;
            }
            if page.records.is_empty() {
                self.caught_up.store(true, Ordering::Relaxed);
                return Ok(());
            }
            self.locally(move |local| local.merge(&page.records)).await.map_err(Failure::Local)?;
            progress.pulled = page.last_seq;
        }
    }

    /// One page at a time, so that new revocations keep arriving meanwhile.
    async fn push_page(&self, shared: &Shared, progress: &mut Progress) -> Result<(), Failure> {
        let Some(seq) = progress.pushed else { return Ok(()) };
        let page = self.locally(move |local| lock(&local.file).0.since(seq, PAGE)).await.map_err(Failure::Local)?;
        let next = page.last().filter(|_| page.len() == PAGE).map(|last| last.seq);
        shared
            .merge(&page.into_iter().map(|stored| stored.record).collect::<Vec<_>>())
            .await
            .map_err(Failure::Shared)?;
        progress.pushed = next;
        Ok(())
    }

    fn report(&self, trouble: Option<String>) {
        let mut current = lock(&self.trouble);
        match (&*current, &trouble) {
            (None, Some(why)) => {
                tracing::error!(why, "the store is unavailable; known revocations hold, and writes are refused")
            }
            (Some(_), None) => tracing::info!("the store is available again"),
            _ => {}
        }
        *current = trouble;
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Shared(error) => error.into(),
            Failure::Local(error) => error,
        }
    }
}

async fn follow_file(store: Weak<Store>) {
    let mut next_purge = Instant::now();
    while let Some(store) = store.upgrade() {
        let mut outcome = store.locally(Local::update_index).await;
        if is_due(&mut next_purge) {
            outcome = outcome.and(store.purge_file(clock::now()).await);
        }
        // With Redis, that side decides when all is well again.
        if outcome.is_err() || store.shared.is_none() {
            store.report(outcome.err().map(|error| error.0));
        }
        drop(store);
        tokio::time::sleep(POLL_EVERY).await;
    }
}

async fn follow_redis(store: Weak<Store>, mut progress: Progress) {
    let mut next_purge = Instant::now();
    while let Some(store) = store.upgrade() {
        let Some(shared) = &store.shared else { return };
        let exchange = async {
            store.pull_from(shared, &mut progress).await?;
            store.push_page(shared, &mut progress).await?;
            if is_due(&mut next_purge) {
                shared.purge(clock::now() - store.leeway.load(Ordering::Relaxed)).await?;
            }
            Ok::<(), StoreError>(())
        };
        let failure = exchange.await.err().map(|error| error.0);
        let hurry = failure.is_none() && progress.pushed.is_some();
        store.report(failure);
        drop(store);
        if !hurry {
            tokio::time::sleep(POLL_EVERY).await;
        }
    }
}

fn is_due(next: &mut Instant) -> bool {
    let due = Instant::now() >= *next;
    if due {
        *next = Instant::now() + PURGE_EVERY;
    }
    due
}
