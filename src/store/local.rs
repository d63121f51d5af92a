//! A node's own two copies, in memory and in its file, and how each is kept up with the other.
//!
//! The file can be restored, replaced or deleted at any time, so a place in it proves nothing. It is read on from the
//! newest row that is still as it was read, and what it has lost is written again from memory.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::embedded::{Embedded, Stored};
use super::index::Index;
use super::record::{BUCKETS, Id, Record, Revocation};
use super::{PAGE, StoreError};
use crate::base::budget::lock;

/// A file that has lost more rows than this is compared whole.
const ANCHORS: usize = 256;
/// Rows compared in each step when nothing is known to be wrong.
const SAMPLE: usize = 20;
const WAIT_FOR_DISK: Duration = Duration::from_millis(300);

pub(super) struct Local {
    pub(super) state_dir: PathBuf,
    pub(super) index: Index,
    /// Records that could be deleted by this time are not worth copying anywhere.
    pub(super) cutoff: AtomicI64,
    /// Held while the file is in use, as a fairer queue than SQLite's. `None` for a command that keeps no index.
    reading: Mutex<Option<Reading>>,
    /// The records of which memory may have a newer state than the file.
    unsaved: Mutex<BTreeSet<Id>>,
}

#[derive(Default)]
struct Reading {
    /// The last rows read, as `seq`, id and stamp.
    anchors: VecDeque<(i64, Id, i64)>,
    /// The file is compared with memory round and round, in the order of ids. This is the last one compared.
    compared: Option<Id>,
    /// Until this round is over, the file may hold anything.
    is_suspect: bool,
}

impl Local {
    pub(super) fn new(state_dir: PathBuf) -> Self {
        let (reading, unsaved) = Default::default();
        Self { state_dir, index: Index::new(), cutoff: i64::MIN.into(), reading, unsaved }
    }

    /// Checks the file for damage and reads it into memory, unless that has been done.
    pub(super) fn load(&self) -> Result<(), StoreError> {
        let mut reading = lock(&self.reading);
        if reading.is_none() {
            let mut loaded = Reading::default();
            Embedded::read_once(&self.state_dir, |file| {
                file.check_integrity().and_then(|()| self.read_on(file, &mut loaded))
            })?;
            *reading = Some(loaded);
        }
        Ok(())
    }

    /// Takes in what was written since the last time, and compares some more. False while there may be more to take.
    pub(super) fn follow(&self) -> Result<bool, StoreError> {
        let Some(reading) = &mut *lock(&self.reading) else { return Ok(true) };
        let outcome = Embedded::open(&self.state_dir).and_then(|file| match file {
            Some(file) => self.read_on(&file, reading).and_then(|()| self.compare(&file, reading)).map(|()| true),
            None => Ok(false),
        });
        if !matches!(outcome, Ok(true)) {
            reading.suspect();
        }
        outcome.map(|exists| !exists || !reading.is_suspect)
    }

    /// `None` if there is no file.
    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&Embedded) -> Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        let _turn = lock(&self.reading);
        Embedded::open(&self.state_dir)?.as_ref().map(work).transpose()
    }

    /// Makes the file if there is none.
    pub(super) fn write<T>(&self, work: impl FnOnce(&Embedded) -> Result<T, StoreError>) -> Result<T, StoreError> {
        let mut reading = lock(&self.reading);
        let file = Embedded::open_or_create(&self.state_dir)?;
        let outcome = work(&file)?;
        // At once, or a restore could take away rows that are no anchors yet. A failure shows in the next `follow`.
        if let Some(reading) = &mut *reading
            && self.read_on(&file, reading).is_err()
        {
            reading.suspect();
        }
        Ok(outcome)
    }

    /// Runs work that may wait for the disk.
    pub(super) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let local = self.clone();
        tokio::task::spawn_blocking(move || work(&local)).await.map_err(|error| StoreError(error.to_string()))?
    }

    /// Puts records from Redis in force, and returns how many were news. They go to the file first, so that what a
    /// node has refused it refuses after a crash; but a disk that is full or slow does not keep them out of memory.
    pub(super) async fn take(self: &Arc<Self>, mut records: Vec<Record>) -> usize {
        records.retain(|record| self.index.get(record.revocation.id()).is_none_or(|held| !held.covers(record)));
        if !records.is_empty() && !self.has_unsaved() {
            let copies = records.clone();
            let saving = self.blocking(move |local| local.write(|file| file.merge(&copies)));
            // What this leaves undone is noted below, and `save` tells why.
            let _ = tokio::time::timeout(WAIT_FOR_DISK, saving).await;
        }
        self.hold(&records);
        records.len()
    }

    /// Puts records in force, and notes those that have not come by way of the file.
    pub(super) fn hold(&self, records: &[Record]) {
        let news = |record: &Record| Some(record.revocation.id()).filter(|id| self.index.apply(*id, record));
        let news: Vec<Id> = records.iter().filter_map(news).collect();
        lock(&self.unsaved).extend(news);
    }

    pub(super) fn has_unsaved(&self) -> bool {
        !lock(&self.unsaved).is_empty()
    }

    /// Writes one page of what the file lacks.
    pub(super) fn save(&self) -> Result<(), StoreError> {
        let ids: Vec<Id> = {
            let mut unsaved = lock(&self.unsaved);
            std::iter::from_fn(|| unsaved.pop_first()).take(PAGE).collect()
        };
        let records: Vec<Record> = ids.iter().filter_map(|id| self.worth_copying(*id)).collect();
        if records.is_empty() {
            return Ok(());
        }
        self.write(|file| file.merge(&records)).inspect_err(|_| lock(&self.unsaved).extend(ids))
    }

    /// One page of a realm's revocations, and where the next starts. The last has those that are not in the file.
    pub(super) fn list(
        &self,
        realm: &str,
        lapsed_by: i64,
        after: i64,
    ) -> Result<(Vec<Revocation>, Option<i64>), StoreError> {
        let page = self.read(|file| file.in_force(realm, lapsed_by, after, PAGE))?.unwrap_or_default();
        let next = page.last().filter(|_| page.len() == PAGE).map(|last| last.seq);
        let unsaved = lock(&self.unsaved).clone();
        let saved = page.into_iter().filter(|stored| !unsaved.contains(&stored.id)).map(|stored| stored.record);
        let rest = unsaved.iter().filter(|_| next.is_none()).filter_map(|id| self.index.get(*id));
        let is_in_force = |Record { revocation, undone, .. }: &Record| {
            !undone && revocation.realm == realm && revocation.expires_at.is_none_or(|at| at > lapsed_by)
        };
        Ok((saved.chain(rest.filter(is_in_force)).map(|record| record.revocation).collect(), next))
    }

    /// In a fleet a record leaves memory only once Redis has dropped it, or their digests would differ until then.
    pub(super) fn purge(&self, cutoff: i64, from_memory: bool) -> Result<(), StoreError> {
        self.cutoff.store(cutoff, Ordering::Relaxed);
        if from_memory {
            (0..BUCKETS).for_each(|bucket| self.index.purge(bucket, cutoff, |_| false));
        }
        self.read(|file| file.purge(cutoff)).map(drop)
    }

    pub(super) fn worth_copying(&self, id: Id) -> Option<Record> {
        self.index.get(id).filter(|record| !self.has_lapsed(record))
    }

    fn has_lapsed(&self, record: &Record) -> bool {
        record.drop_at().is_some_and(|at| at <= self.cutoff.load(Ordering::Relaxed))
    }

    fn read_on(&self, file: &Embedded, reading: &mut Reading) -> Result<(), StoreError> {
        let mut gone = Vec::new();
        while let Some(&(seq, id, stamp)) = reading.anchors.back()
            && !file.has_row(seq, id, stamp)?
        {
            gone.push(id);
            reading.anchors.pop_back();
        }
        let mut seq = reading.anchors.back().map_or(0, |anchor| anchor.0);
        if seq == 0 && (!gone.is_empty() || reading.is_suspect) {
            // The newest rows come first, and the comparison finds the rest.
            reading.suspect();
            seq = (file.last_seq()? - PAGE as i64).max(0);
        }
        loop {
            let page = file.since(seq, PAGE)?;
            for stored in &page {
                self.index.apply(stored.id, &stored.record);
                seq = stored.seq;
                if reading.anchors.len() == ANCHORS {
                    reading.anchors.pop_front();
                }
                reading.anchors.push_back((seq, stored.id, stored.record.stamp));
            }
            if page.len() < PAGE {
                break;
            }
        }
        // A row also goes when its record is written again, or purged.
        let rows = gone.into_iter().map(|id| Ok((id, file.get(id)?)));
        self.note_losses(rows.collect::<Result<_, StoreError>>()?);
        Ok(())
    }

    fn compare(&self, file: &Embedded, reading: &mut Reading) -> Result<(), StoreError> {
        let most = if reading.is_suspect { PAGE } else { SAMPLE };
        let page = file.by_id(reading.compared, most)?;
        let last = page.last().filter(|_| page.len() == most).map(|stored| stored.id);
        let mut rows = HashMap::new();
        for Stored { id, record, .. } in page.into_iter().filter(|stored| !self.has_lapsed(&stored.record)) {
            self.index.apply(id, &record);
            rows.insert(id, record);
        }
        self.note_losses(self.index.ids(reading.compared, last).into_iter().map(|id| (id, rows.remove(&id))).collect());
        reading.compared = last;
        reading.is_suspect &= last.is_some();
        Ok(())
    }

    /// Takes each id with the file's record of it.
    fn note_losses(&self, mut rows: Vec<(Id, Option<Record>)>) {
        rows.retain(|(id, saved)| {
            let is_saved = |held: &Record| saved.as_ref().is_some_and(|saved| saved.covers(held));
            self.worth_copying(*id).is_some_and(|held| !is_saved(&held))
        });
        let mut unsaved = lock(&self.unsaved);
        let count = rows.into_iter().filter(|(id, _)| unsaved.insert(*id)).count();
        super::health::note_repair("file", count);
    }
}

impl Reading {
    fn suspect(&mut self) {
        *self = Self { is_suspect: true, ..Self::default() };
    }
}
