//! Revocations and single use.
//!
//! Every node keeps all revocations in its embedded store and in memory. With Redis, a write goes there first,
//! and each node copies what the others wrote.

mod embedded;
mod follow;
mod index;
pub(crate) mod postgres;
mod record;
mod shared;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, Mutex};

use crate::budget::lock;
use crate::clock;
use crate::refusal::{Code, Refusal};
use embedded::Embedded;
use index::Index;
use record::{KEPT_AFTER_EXPIRY, Record};
use shared::Shared;

pub(crate) use index::Hit;
pub(crate) use record::{Id, Kind, Marks, Revocation};
pub(crate) use shared::RedisConfig;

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
    trouble: Mutex<Option<String>>,
    caught_up: AtomicBool,
}

struct Local {
    /// With the place in it up to which `index` is current; `None` for a command, which keeps no index.
    file: Mutex<(Embedded, Option<i64>)>,
    index: Index,
}

/// The use of a `jti` by a session.
#[derive(Clone)]
struct Spend {
    id: Id,
    session: String,
    drop_at: Option<i64>,
}

impl Store {
    /// Opens the store for writing and listing. To check tokens against it, [`load`](Self::load) it too.
    pub(crate) fn open(state_dir: &Path, redis: Option<&RedisConfig>) -> Result<Self, StoreError> {
        Ok(Self {
            local: Local { file: Mutex::new((Embedded::open(state_dir)?, None)), index: Index::new() }.into(),
            shared: redis.map(Shared::new).transpose()?,
            run: uuid::Uuid::new_v4().simple().to_string()[..12].into(),
            leeway: 0.into(),
            trouble: Mutex::default(),
            caught_up: redis.is_none().into(),
        })
    }

    pub(crate) fn exists(state_dir: &Path) -> std::io::Result<bool> {
        state_dir.join(embedded::FILE_NAME).try_exists()
    }

    /// Checks the embedded store for damage, and reads its revocations into memory.
    pub(crate) async fn load(&self) -> Result<(), StoreError> {
        let load = |local: &Local| {
            let mut file = lock(&local.file);
            file.0.check_integrity()?;
            file.1 = Some(0);
            drop(file);
            local.update_index()
        };
        self.locally(load).await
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

    /// Why the last exchange with the store failed.
    pub(crate) fn trouble(&self) -> Option<String> {
        lock(&self.trouble).clone()
    }

    /// False until Redis has been read once: till then this node may lack revocations of any age.
    pub(crate) fn is_caught_up(&self) -> bool {
        self.caught_up.load(Ordering::Relaxed)
    }

    pub(crate) fn find(&self, marks: &Marks) -> Option<Hit> {
        self.local.index.find(marks)
    }

    /// Returns once the revocations are durable.
    pub(crate) async fn revoke(&self, revocations: Vec<Revocation>) -> Result<Vec<Revocation>, StoreError> {
        let earlier = self.get(revocations.iter().map(Revocation::id).collect()).await?;
        let now = clock::now_millis();
        let records =
            revocations.into_iter().zip(earlier).map(|(new, earlier)| Record::revoking(new, earlier.as_ref(), now));
        self.put(records.collect()).await
    }

    /// Returns the revocations that there were to undo.
    pub(crate) async fn undo(&self, realm: &str, ids: Vec<Id>) -> Result<Vec<Revocation>, StoreError> {
        let now = clock::now_millis();
        let own = self.get(ids).await?.into_iter().flatten().filter(|record| record.revocation.realm == realm);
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
        let page = self.locally(move |local| lock(&local.file).0.in_force(&realm, lapsed_by, after, PAGE)).await?;
        let next = page.last().filter(|_| page.len() == PAGE).map(|last| last.seq);
        Ok((page.into_iter().map(|stored| stored.record.revocation).collect(), next))
    }

    /// Whether `session` may use the `jti`: it is the first to ask, or it has asked before.
    pub(crate) async fn spend(
        &self,
        realm: &str,
        jti: &str,
        session: &str,
        exp: Option<i64>,
    ) -> Result<bool, StoreError> {
        let drop_at = exp.map(|exp| exp + KEPT_AFTER_EXPIRY);
        let spend = Spend { id: Id::of(realm, Kind::Jti, jti), session: session.into(), drop_at };
        // The embedded store has the last word even with Redis, which may have lost its data or be newly added.
        if let Some(shared) = &self.shared
            && shared.spend(&spend, self.leeway.load(Ordering::Relaxed)).await? != session
        {
            return Ok(false);
        }
        Ok(self.locally(move |local| lock(&local.file).0.spend(&spend)).await? == session)
    }

    /// Whether a session on this node has used the `jti`.
    pub(crate) async fn is_spent(&self, realm: &str, jti: &str) -> Result<bool, StoreError> {
        let id = Id::of(realm, Kind::Jti, jti);
        self.locally(move |local| lock(&local.file).0.holder_of(id)).await.map(|holder| holder.is_some())
    }

    /// The newest record of each id, here or in Redis.
    async fn get(&self, ids: Vec<Id>) -> Result<Vec<Option<Record>>, StoreError> {
        let mut remote = match &self.shared {
            Some(shared) => shared.get(&ids).await?.into_iter(),
            None => Vec::new().into_iter(),
        };
        let newest = move |local: &Local| {
            let file = lock(&local.file);
            let both = |id: &Id| {
                Ok([file.0.get(*id)?, remote.next().flatten()].into_iter().flatten().max_by_key(|record| record.stamp))
            };
            ids.iter().map(both).collect()
        };
        self.locally(newest).await
    }

    async fn put(&self, records: Vec<Record>) -> Result<Vec<Revocation>, StoreError> {
        if let Some(shared) = &self.shared {
            for page in records.chunks(PAGE) {
                shared.merge(page).await?;
            }
        }
        self.locally(move |local| {
            local.merge(&records).map(|()| records.into_iter().map(|record| record.revocation).collect())
        })
        .await
    }

    async fn locally<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Local) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let local = self.local.clone();
        tokio::task::spawn_blocking(move || work(&local)).await.map_err(|error| StoreError(error.to_string()))?
    }
}

impl Local {
    fn merge(&self, records: &[Record]) -> Result<(), StoreError> {
        lock(&self.file).0.merge(records)?;
        self.update_index()
    }

    /// Takes in what this process or another has written since the last time.
    fn update_index(&self) -> Result<(), StoreError> {
        loop {
            let (file, Some(seq)) = &mut *lock(&self.file) else { return Ok(()) };
            let page = file.since(*seq, PAGE)?;
            for stored in &page {
                self.index.apply(stored.id, &stored.record);
                *seq = stored.seq;
            }
            if page.len() < PAGE {
                return Ok(());
            }
        }
    }
}
