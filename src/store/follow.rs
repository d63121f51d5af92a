//! The tasks that keep a node current. Each has its own, so that a stuck disk holds up no revocation from Redis.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::embedded;
use super::exchange::Exchange;
use super::health::{Part, Problem, Trouble, note_repair};
use super::local::Local;
use super::shared::Shared;
use super::single_use::Checked;
use super::steady_clock::SteadyClock;
use super::{Store, StoreError};
use crate::base::budget::lock;
use crate::base::clock;

const POLL_EVERY: Duration = Duration::from_millis(200);
const CHECK_EVERY: Duration = Duration::from_secs(1);
const PURGE_EVERY: Duration = Duration::from_secs(60);
/// Between the pages of a long job, so that others get their turn with the file and with Redis.
const BREATHER: Duration = Duration::from_millis(5);
/// A Redis that evicts as fast as it is mended must not hold up a start for good.
const CATCH_UP_WITHIN: Duration = Duration::from_secs(60);
/// Whoever has moved the file away may be about to put another in its place.
const MISSING_FOR: Duration = Duration::from_secs(2);

impl Store {
    /// Copies what Redis holds, for a command that reads the store once.
    pub(crate) async fn pull(&self) -> Result<(), StoreError> {
        let Some(shared) = &self.shared else { return Ok(()) };
        self.load().await?;
        let refusal = self.catch_up(shared, &mut Exchange::default()).await?;
        // The next command then knows them with Redis down. Where that fails, this one has them in memory.
        while self.local.has_unsaved() && self.locally(Local::save).await.is_ok() {}
        self.health.report(Part::Redis, refusal);
        self.health.report(Part::Route, shared.link.doubt());
        Ok(())
    }

    /// Catches up once, then goes on in the background. Neither a Redis that is down nor a full disk stops the start.
    pub(crate) async fn follow(self: &Arc<Self>) -> Result<(), StoreError> {
        // An alert on a counter that rises needs to have seen it at zero.
        ["file", "node", "redis"].into_iter().for_each(|place| note_repair(place, 0));
        let resume = |local: &Local| {
            let last_write = || local.read(embedded::Embedded::last_write).ok().flatten().flatten();
            Ok(SteadyClock::resume(&local.state_dir, last_write))
        };
        let steady = self.purge(self.locally(resume).await?).await?;
        self.health.report(Part::Writing, self.check_disk().await);
        if let Some(shared) = &self.shared {
            let mut exchange = Exchange::default();
            match self.catch_up(shared, &mut exchange).await {
                Ok(refusal) => self.health.report(Part::Redis, refusal),
                Err(trouble) if trouble.problem == Problem::RedisUnusable => return Err(trouble.into()),
                Err(trouble) => self.health.report(Part::Redis, Some(trouble)),
            }
            exchange.start_giving();
            tokio::spawn(follow_redis(Arc::downgrade(self), exchange));
            tokio::spawn(follow_master(Arc::downgrade(self)));
            tokio::spawn(keep_uses_in_redis(Arc::downgrade(self)));
        } else {
            self.health.confirm();
        }
        tokio::spawn(follow_file(Arc::downgrade(self)));
        tokio::spawn(keep_purging(Arc::downgrade(self), steady));
        tokio::spawn(watch(Arc::downgrade(self)));
        Ok(())
    }

    /// Why the file would take no write.
    pub(crate) async fn check_disk(&self) -> Option<Trouble> {
        let probed = self.locally(|local| embedded::probe(&local.state_dir)).await;
        probed.err().map(|error| Problem::FileUnwritable.because(error.0))
    }

    pub(super) async fn purge_file(&self, now: i64) -> Result<(), StoreError> {
        let (cutoff, is_alone) = (now - self.leeway(), self.shared.is_none());
        self.uses.purge(cutoff);
        self.locally(move |local| local.purge(cutoff, is_alone)).await
    }

    /// Returns why Redis takes no writes.
    async fn catch_up(&self, shared: &Shared, exchange: &mut Exchange) -> Result<Option<Trouble>, Trouble> {
        let started = Instant::now();
        while started.elapsed() < CATCH_UP_WITHIN {
            let step = exchange.step(shared, &self.local).await?;
            match step.trouble {
                _ if !step.is_current => {}
                Some(trouble) if trouble.problem == Problem::RedisUnusable => return Err(trouble),
                refusal => {
                    self.health.confirm();
                    return Ok(refusal);
                }
            }
        }
        Err(Problem::Behind.because("Redis has not been read whole within a minute"))
    }

    async fn purge(&self, mut steady: SteadyClock) -> Result<SteadyClock, StoreError> {
        let (now, doubt) = steady.read(clock::now(), Instant::now());
        let earlier = std::mem::replace(&mut *lock(&self.clock_doubt), doubt.clone());
        if let (None, Some(why)) = (earlier, doubt) {
            tracing::warn!(why, "lapsed entries are deleted by the earlier time, until the clock has held for a day");
        }
        // A file that takes no writes is reported as such, and keeps its lapsed entries until it does.
        let _ = self.purge_file(now).await;
        let save = move |_: &Local| {
            steady.save();
            Ok(steady)
        };
        self.locally(save).await
    }
}

async fn follow_file(store: Weak<Store>) {
    let (mut next_check, mut last_seen, mut checked) = (Instant::now(), Instant::now(), Checked::default());
    let mut unwritable = None;
    while let Some(store) = store.upgrade() {
        let followed = store.locally(|local| Ok((local.follow()?, Store::exists(&local.state_dir)))).await;
        if matches!(followed, Ok((true, _))) && store.shared.is_none() {
            store.health.confirm();
        }
        let is_missing = matches!(followed, Ok((_, Ok(false))));
        if !is_missing {
            last_seen = Instant::now();
        }
        let may_write = followed.is_ok() && (!is_missing || last_seen.elapsed() > MISSING_FOR);
        // After a failure, only now and then.
        let is_due = is_due(&mut next_check, CHECK_EVERY);
        if may_write && (is_due || unwritable.is_none()) {
            let write = async {
                if is_due {
                    store.locally(|local| embedded::probe(&local.state_dir)).await?;
                }
                store.locally(Local::save).await?;
                store.restore_uses_in_file(&mut checked).await
            };
            unwritable = write.await.err().map(|error| Problem::FileUnwritable.because(error.0));
            store.health.report(Part::Writing, unwritable.clone());
        }
        let has_work =
            matches!(followed, Ok((false, _))) || (may_write && unwritable.is_none() && store.local.has_unsaved());
        store.health.report(Part::Reading, followed.err().map(|error| Problem::FileUnreadable.because(error.0)));
        drop(store);
        sleep(if has_work { BREATHER } else { POLL_EVERY }).await;
    }
}

async fn follow_redis(store: Weak<Store>, mut exchange: Exchange) {
    while let Some(store) = store.upgrade() {
        let Some(shared) = &store.shared else { return };
        let (has_work, trouble) = match exchange.step(shared, &store.local).await {
            Ok(step) => {
                if step.is_current {
                    store.health.confirm();
                }
                (step.has_work, step.trouble)
            }
            Err(trouble) => (false, Some(trouble)),
        };
        store.health.report(Part::Route, shared.link.doubt().filter(|_| !is_unreachable(trouble.as_ref())));
        store.health.report(Part::Redis, trouble);
        drop(store);
        sleep(if has_work { BREATHER } else { POLL_EVERY }).await;
    }
}

async fn follow_master(store: Weak<Store>) {
    while let Some(store) = store.upgrade() {
        let Some(shared) = &store.shared else { return };
        shared.link.reconsider().await;
        drop(store);
        sleep(CHECK_EVERY / 2).await;
    }
}

async fn keep_uses_in_redis(store: Weak<Store>) {
    let (mut next_sample, mut checked) = (Instant::now(), Checked::default());
    while let Some(store) = store.upgrade() {
        let Some(shared) = &store.shared else { return };
        // What fails here fails for the tasks that report it too, and is tried again.
        if store.restore_uses_in_redis(shared, &mut checked).await.is_ok() && is_due(&mut next_sample, CHECK_EVERY) {
            let _ = store.sample_uses(shared, &mut checked).await;
        }
        drop(store);
        sleep(POLL_EVERY).await;
    }
}

async fn keep_purging(weak: Weak<Store>, mut steady: SteadyClock) {
    while let Some(store) = weak.upgrade() {
        if let Some(shared) = &store.shared {
            let now = steady.read(clock::now(), Instant::now()).0;
            while shared.purge(now, store.leeway()).await.unwrap_or(false) {}
        }
        drop(store);
        sleep(PURGE_EVERY).await;
        let Some(store) = weak.upgrade() else { return };
        let Ok(purged) = store.purge(steady).await else { return };
        steady = purged;
    }
}

/// Has the log say that the node is behind, even where nobody asks.
async fn watch(store: Weak<Store>) {
    while store.upgrade().map(|store| store.status()).is_some() {
        sleep(POLL_EVERY).await;
    }
}

fn is_unreachable(trouble: Option<&Trouble>) -> bool {
    trouble.is_some_and(|trouble| trouble.problem == Problem::RedisUnreachable)
}

fn is_due(next: &mut Instant, every: Duration) -> bool {
    let due = Instant::now() >= *next;
    if due {
        *next = Instant::now() + every;
    }
    due
}
