//! The revocations in memory, so that a check costs neither a query nor a round trip.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{PoisonError, RwLock, RwLockWriteGuard};

use super::record::{Id, KEPT_AFTER_EXPIRY, Kind, Marks, Record};

/// Purging one tree of a million entries would stop every check for a while.
const SHARDS: usize = 64;

pub(super) struct Index {
    /// Trees grow and shrink a node at a time, where a hash table would double and never give memory back.
    shards: [RwLock<BTreeMap<Id, Entry>>; SHARDS],
    len: AtomicUsize,
    /// In the order of [`Kind::ALL`].
    kinds_seen: [AtomicBool; 4],
    changes: AtomicU64,
}

/// Times in 32 bits halve the size of an entry. They saturate in 2106, which reads as "never".
#[derive(Clone, Copy)]
struct Entry {
    revoked_at: u32,
    expires_at: u32,
}

/// The revocation that covers a token.
#[derive(Debug, PartialEq)]
pub(crate) struct Hit {
    pub(crate) kind: Kind,
    pub(crate) is_logout: bool,
    pub(crate) revoked_at: i64,
}

impl Index {
    pub(super) fn new() -> Self {
        Self {
            shards: std::array::from_fn(|_| RwLock::default()),
            len: 0.into(),
            kinds_seen: Default::default(),
            changes: 0.into(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len.load(Ordering::Acquire)
    }

    pub(super) fn may_hold(&self, kind: Kind) -> bool {
        self.kinds_seen[kind as usize].load(Ordering::Acquire)
    }

    pub(super) fn changes(&self) -> u64 {
        self.changes.load(Ordering::Acquire)
    }

    pub(super) fn apply(&self, id: Id, record: &Record) {
        let narrow = |time: i64| time.clamp(0, u32::MAX.into()) as u32;
        let mut shard = write(&self.shards[shard_of(id)]);
        if record.undone {
            self.len.fetch_sub(usize::from(shard.remove(&id).is_some()), Ordering::Release);
        } else {
            let revocation = &record.revocation;
            self.kinds_seen[revocation.kind as usize].store(true, Ordering::Release);
            let entry = Entry {
                revoked_at: narrow(revocation.revoked_at),
                expires_at: revocation.expires_at.map_or(u32::MAX, narrow),
            };
            self.len.fetch_add(usize::from(shard.insert(id, entry).is_none()), Ordering::Release);
        }
        self.changes.fetch_add(1, Ordering::Release);
    }

    pub(super) fn find(&self, marks: &Marks) -> Option<Hit> {
        let own = Kind::ALL.into_iter().zip(marks.ids).map(|(kind, id)| (kind, id, false));
        let logouts = marks.logouts.iter().map(|id| (Kind::User, *id, true));
        own.chain(logouts).filter(|(kind, ..)| self.may_hold(*kind)).find_map(|(kind, id, is_logout)| {
            let entry = *self.shards[shard_of(id)].read().unwrap_or_else(PoisonError::into_inner).get(&id)?;
            let revoked_at = i64::from(entry.revoked_at);
            // A logout counts for as long as it is kept: `token_lifetime` may have been longer for an earlier token.
            let is_in_force = is_logout || i64::from(entry.expires_at) > marks.lapsed_by;
            let covers = is_in_force && (kind != Kind::User || marks.issued_at <= revoked_at);
            covers.then_some(Hit { kind, is_logout, revoked_at })
        })
    }

    pub(super) fn purge(&self, cutoff: i64) {
        for shard in &self.shards {
            let mut shard = write(shard);
            let before = shard.len();
            shard.retain(|_, entry| i64::from(entry.expires_at.max(entry.revoked_at)) + KEPT_AFTER_EXPIRY > cutoff);
            self.len.fetch_sub(before - shard.len(), Ordering::Release);
        }
    }
}

fn shard_of(id: Id) -> usize {
    usize::from(id.0[0]) % SHARDS
}

fn write<T>(shard: &RwLock<T>) -> RwLockWriteGuard<'_, T> {
    shard.write().unwrap_or_else(PoisonError::into_inner)
}
