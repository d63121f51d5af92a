//! Revocations and single use.
//!
//! Every node keeps all revocations in its embedded store and in memory. With Redis, a write goes there first,
//! and each node copies what the others wrote. Whichever of the three loses something is filled from the others.

mod embedded;
mod exchange;
mod follow;
mod health;
mod index;
mod local;
mod record;
mod shared;
mod single_use;
mod steady_clock;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fmt;
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};

use crate::base::budget::lock;
use crate::base::clock;
use crate::refusal::{Code, Refusal};
use embedded::Embedded;
use health::Health;
use local::Local;
use record::Record;
use shared::Shared;
use single_use::Uses;

pub(crate) use health::{Problem, Status, Trouble};
pub(crate) use index::Hit;
pub(crate) use record::{Id, Kind, Marks, Revocation};
pub(crate) use shared::{RedisConfig, Survey};

/// Records moved in one step, so that no step holds a lock or Redis for long.
const PAGE: usize = 1000;

#[derive(Debug)]
pub(crate) struct StoreError(String);

impl fmt::Display for StoreError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        Self::new(Code::StoreUnavailable, "The token store is unavailable").with_hint(error.0)
    }
}

pub(crate) struct Store {
    local: Arc<Local>,
    shared: Option<Shared>,
    /// Tells this run's count of changes from another's.
    run: String,
    /// The largest `exp_leeway` of any realm: nothing is deleted that one of them could still need.
    leeway: AtomicI64,
    uses: Uses,
    health: Health,
    clock_doubt: Mutex<Option<String>>,
}

impl Store {
    /// Opens the store for writing and listing. To check tokens against it, [`load`](Self::load) it too.
    pub(crate) fn open(state_dir: &Path, redis: Option<&RedisConfig>) -> Result<Self, StoreError> {
        Embedded::prepare(state_dir)?;
        Ok(Self {
            // The file is opened again and again, and a program that uses the library may change its folder.
            local: Local::new(std::path::absolute(state_dir).unwrap_or_else(|_| state_dir.into())).into(),
            shared: redis.map(Shared::new),
            run: uuid::Uuid::new_v4().simple().to_string()[..12].into(),
            leeway: 0.into(),
            uses: Uses::default(),
            health: Health::default(),
            clock_doubt: Mutex::default(),
        })
    }

    pub(crate) fn exists(state_dir: &Path) -> std::io::Result<bool> {
        state_dir.join(embedded::FILE_NAME).try_exists()
    }

    /// Checks the embedded store for damage, and reads its revocations into memory.
    pub(crate) async fn load(&self) -> Result<(), StoreError> {
        self.locally(Local::load).await
    }

    /// Takes the certificates of a configuration that was read again.
    pub(crate) fn renew_certificates(&self, redis: Option<&RedisConfig>) {
        if let Some((shared, redis)) = self.shared.as_ref().zip(redis) {
            shared.link.configure(redis.clone());
        }
    }

    pub(crate) fn set_leeway(&self, seconds: i64) {
        self.leeway.store(seconds, Ordering::Relaxed);
    }

    pub(crate) fn len(&self) -> usize {
        self.local.index.len()
    }

    /// False if no revocation is of this kind, so that a check need not work out that mark of a token.
    pub(crate) fn may_hold(&self, kind: Kind) -> bool {
        self.local.index.may_hold(kind)
    }

    /// Changes whenever the revocations do.
    pub(crate) fn generation(&self) -> String {
        format!("{}-{}", self.run, self.local.index.changes())
    }

    pub(crate) fn status(&self) -> Status {
        let (current, problems) = self.health.problems();
        Status { current, problems, clock: lock(&self.clock_doubt).clone() }
    }

    /// `None` without Redis.
    pub(crate) async fn survey(&self) -> Option<Survey> {
        self.shared.as_ref()?.survey().await.ok()
    }

    /// How far this machine's clock is behind the one that a fleet has in common.
    pub(crate) async fn seconds_behind(&self) -> Result<i64, StoreError> {
        let Some(shared) = &self.shared else { return Ok(0) };
        Ok(shared.seconds_ahead().await?.max(0))
    }

    /// False until Redis has been read once: till then this node may lack revocations of any age.
    pub(crate) fn is_caught_up(&self) -> bool {
        self.health.was_ever_confirmed()
    }

    pub(crate) fn find(&self, marks: &Marks) -> Option<Hit> {
        self.local.index.find(marks)
    }

    /// Returns once the revocations are durable.
    pub(crate) async fn revoke(&self, revocations: Vec<Revocation>) -> Result<Vec<Revocation>, StoreError> {
        let (now, earlier) = self.get(revocations.iter().map(Revocation::id).collect()).await?;
        let records =
            revocations.into_iter().zip(earlier).map(|(new, earlier)| Record::revoking(new, earlier.as_ref(), now));
        self.put(records.collect()).await
    }

    /// Returns the revocations that there were to undo.
    pub(crate) async fn undo(&self, realm: &str, ids: Vec<Id>) -> Result<Vec<Revocation>, StoreError> {
        let (now, earlier) = self.get(ids).await?;
        let own = earlier.into_iter().flatten().filter(|record| record.revocation.realm == realm);
        self.put(own.filter_map(|record| record.undoing(now)).collect()).await
    }

    /// One page of a realm's revocations, and where the next one starts.
    pub(crate) async fn list(
        &self,
        realm: &str,
        lapsed_by: i64,
        after: i64,
    ) -> Result<(Vec<Revocation>, Option<i64>), StoreError> {
        let realm = realm.to_owned();
        self.locally(move |local| local.list(&realm, lapsed_by, after)).await
    }

    fn leeway(&self) -> i64 {
        self.leeway.load(Ordering::Relaxed)
    }

    /// The time in milliseconds, and the newest record of each id, here or in Redis. A fleet stamps its writes by
    /// Redis's clock, so that a node whose own is wrong cannot put them out of order.
    async fn get(&self, ids: Vec<Id>) -> Result<(i64, Vec<Option<Record>>), StoreError> {
        let (now, remote) = match &self.shared {
            Some(shared) => shared.get(&ids).await?,
            None => (clock::now_millis(), Vec::new()),
        };
        // A record that is damaged in Redis is replaced by the write.
        let remote: HashMap<Id, Record> =
            remote.into_iter().flatten().map(|record| (record.revocation.id(), record)).collect();
        let is_alone = self.shared.is_none();
        let newest = move |local: &Local| {
            let saved = local.read(|file| ids.iter().map(|id| file.get(*id)).collect::<Result<Vec<_>, _>>());
            // In a fleet, a file that cannot be read must not keep the write from Redis.
            let saved = if is_alone { saved? } else { saved.unwrap_or_default() };
            let mut saved = saved.unwrap_or_default().into_iter();
            let newest = |id: &Id| {
                let copies = [saved.next().flatten(), local.index.get(*id), remote.get(id).cloned()];
                copies.into_iter().flatten().max_by_key(|record| record.stamp)
            };
            Ok(ids.iter().map(newest).collect())
        };
        Ok((now, self.locally(newest).await?))
    }

    async fn put(&self, records: Vec<Record>) -> Result<Vec<Revocation>, StoreError> {
        if let Some(shared) = &self.shared {
            for page in records.chunks(PAGE) {
                shared.merge(page).await?;
            }
        }
        let is_shared = self.shared.is_some();
        self.locally(move |local| {
            let saved = local.write(|file| file.merge(&records));
            if saved.is_ok() || is_shared {
                local.hold(&records);
            }
            match saved {
                Ok(()) => Ok(records.into_iter().map(|record| record.revocation).collect()),
                Err(error) if is_shared => {
                    Err(StoreError(format!("it is in force through Redis, but not on disk: {error}")))
                }
                Err(error) => Err(error),
            }
        })
        .await
    }

    async fn locally<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Local) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.local.blocking(work).await
    }
}
