//! The records in memory, so that a check costs neither a query nor a round trip.
//!
//! They are whole, undone ones too, since a file or a Redis that loses some is filled again from here.

use std::collections::HashMap;
use std::ops::{Bound, RangeBounds};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::record::{self, BUCKETS, FINGERPRINT_SPAN, Id, Kind, Marks, Record, Revocation, narrow};
use crate::base::budget::lock;

pub(super) struct Index {
    buckets: Vec<RwLock<Bucket>>,
    /// The names by their number, which is what an entry has, and the other way round.
    realms: Mutex<(Vec<String>, HashMap<String, u32>)>,
    /// Of the revocations that are not undone.
    len: AtomicUsize,
    /// The sum of all fingerprints.
    total: AtomicU64,
    /// In the order of [`Kind::ALL`].
    kinds_seen: [AtomicBool; 4],
    changes: AtomicU64,
}

#[derive(Default)]
struct Bucket {
    /// By id. With a million records there are some 250.
    entries: Vec<Entry>,
    sum: u64,
}

struct Entry {
    id: Id,
    value: Box<str>,
    stamp: i64,
    revoked_at: u32,
    expires_at: u32,
    realm: u32,
    kind: Kind,
    undone: bool,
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
            buckets: std::iter::repeat_with(RwLock::default).take(BUCKETS).collect(),
            realms: Mutex::default(),
            len: 0.into(),
            total: 0.into(),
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

    pub(super) fn find(&self, marks: &Marks) -> Option<Hit> {
        let own = Kind::ALL.into_iter().zip(marks.ids).map(|(kind, id)| (kind, id, false));
        let logouts = marks.logouts.iter().map(|id| (Kind::User, *id, true));
        own.chain(logouts).filter(|(kind, ..)| self.may_hold(*kind)).find_map(|(kind, id, is_logout)| {
            let bucket = self.read(id.bucket());
            let entry = bucket.get(id).filter(|entry| !entry.undone)?;
            let revoked_at = i64::from(entry.revoked_at);
            // A logout counts for as long as it is kept: `token_lifetime` may have been longer for an earlier token.
            let is_in_force = is_logout || i64::from(entry.expires_at) > marks.lapsed_by;
            let covers = is_in_force && (kind != Kind::User || marks.issued_at <= revoked_at);
            covers.then_some(Hit { kind, is_logout, revoked_at })
        })
    }

    pub(super) fn get(&self, id: Id) -> Option<Record> {
        self.read(id.bucket()).get(id).map(|entry| self.record_of(entry))
    }

    /// Joins the record with the one held, and says whether that changed it.
    pub(super) fn apply(&self, id: Id, record: &Record) -> bool {
        let mut bucket = self.write(id.bucket());
        let Bucket { entries, sum } = &mut *bucket;
        match entries.binary_search_by_key(&id, |entry| entry.id) {
            Ok(at) => {
                let joined = self.entry_of(id, &record.clone().joined(Some(&self.record_of(&entries[at]))));
                if joined.fingerprint() == entries[at].fingerprint() {
                    return false;
                }
                self.count_in(&joined, sum);
                self.count_out(&std::mem::replace(&mut entries[at], joined), sum);
            }
            Err(at) => {
                if entries.len() == entries.capacity() {
                    // Doubling would leave a quarter of the memory unused.
                    entries.reserve_exact(entries.len() / 8 + 1);
                }
                entries.insert(at, self.entry_of(id, record));
                self.count_in(&entries[at], sum);
            }
        }
        true
    }

    pub(super) fn total(&self) -> u64 {
        self.total.load(Ordering::Acquire) % FINGERPRINT_SPAN
    }

    pub(super) fn sum(&self, bucket: usize) -> u64 {
        self.read(bucket).sum % FINGERPRINT_SPAN
    }

    pub(super) fn size(&self, bucket: usize) -> usize {
        self.read(bucket).entries.len()
    }

    pub(super) fn fingerprints(&self, bucket: usize) -> Vec<(Id, u64)> {
        self.read(bucket).entries.iter().map(|entry| (entry.id, entry.fingerprint())).collect()
    }

    /// The ids above `after` and up to `last`; `None` leaves that end open.
    pub(super) fn ids(&self, after: Option<Id>, last: Option<Id>) -> Vec<Id> {
        let range = (after.map_or(Bound::Unbounded, Bound::Excluded), last.map_or(Bound::Unbounded, Bound::Included));
        let mut ids = Vec::new();
        for bucket in after.map_or(0, Id::bucket)..=last.map_or(BUCKETS - 1, Id::bucket) {
            ids.extend(self.read(bucket).entries.iter().map(|entry| entry.id).filter(|id| range.contains(id)));
        }
        ids
    }

    /// Deletes the records of a bucket that may go by `cutoff` and are not `kept`.
    pub(super) fn purge(&self, bucket: usize, cutoff: i64, kept: impl Fn(Id) -> bool) {
        let mut bucket = self.write(bucket);
        let Bucket { entries, sum } = &mut *bucket;
        let goes = |entry: &mut Entry| entry.drop_at().is_some_and(|at| at <= cutoff) && !kept(entry.id);
        if entries.extract_if(.., goes).map(|entry| self.count_out(&entry, sum)).count() > 0 {
            entries.shrink_to_fit();
        }
    }

    fn count_in(&self, entry: &Entry, sum: &mut u64) {
        let fingerprint = entry.fingerprint();
        *sum = sum.wrapping_add(fingerprint);
        self.total.fetch_add(fingerprint, Ordering::Release);
        self.kinds_seen[entry.kind as usize].store(true, Ordering::Release);
        self.len.fetch_add(usize::from(!entry.undone), Ordering::Release);
        self.changes.fetch_add(1, Ordering::Release);
    }

    fn count_out(&self, entry: &Entry, sum: &mut u64) {
        let fingerprint = entry.fingerprint();
        *sum = sum.wrapping_sub(fingerprint);
        self.total.fetch_sub(fingerprint, Ordering::Release);
        self.len.fetch_sub(usize::from(!entry.undone), Ordering::Release);
        self.changes.fetch_add(1, Ordering::Release);
    }

    fn entry_of(&self, id: Id, Record { revocation, undone, stamp }: &Record) -> Entry {
        let (names, numbers) = &mut *lock(&self.realms);
        let realm = *numbers.entry(revocation.realm.clone()).or_insert_with(|| {
            names.push(revocation.realm.clone());
            names.len() as u32 - 1
        });
        Entry {
            id,
            value: revocation.value.as_str().into(),
            stamp: *stamp,
            revoked_at: narrow(Some(revocation.revoked_at)),
            expires_at: narrow(revocation.expires_at),
            realm,
            kind: revocation.kind,
            undone: *undone,
        }
    }

    fn record_of(&self, entry: &Entry) -> Record {
        let revocation = Revocation {
            realm: lock(&self.realms).0[entry.realm as usize].clone(),
            kind: entry.kind,
            value: entry.value.to_string(),
            revoked_at: entry.revoked_at.into(),
            expires_at: entry.expiry(),
        };
        Record { revocation, undone: entry.undone, stamp: entry.stamp }
    }

    fn read(&self, bucket: usize) -> RwLockReadGuard<'_, Bucket> {
        self.buckets[bucket].read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self, bucket: usize) -> RwLockWriteGuard<'_, Bucket> {
        self.buckets[bucket].write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Bucket {
    fn get(&self, id: Id) -> Option<&Entry> {
        self.entries.binary_search_by_key(&id, |entry| entry.id).ok().map(|at| &self.entries[at])
    }
}

impl Entry {
    fn expiry(&self) -> Option<i64> {
        (self.expires_at != u32::MAX).then_some(self.expires_at.into())
    }

    fn fingerprint(&self) -> u64 {
        record::fingerprint(self.id, self.stamp, (!self.undone).then_some([self.revoked_at, self.expires_at]))
    }

    fn drop_at(&self) -> Option<i64> {
        record::drop_at(self.undone.then_some(self.stamp), self.revoked_at.into(), self.expiry())
    }
}
