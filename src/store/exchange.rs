//! Brings a node and Redis to hold the same records.
//!
//! The log carries new writes, but it can be rewound or replaced. So every poll also compares one sum over all that
//! each side holds. Where they differ, the sums of the buckets show where, and only those buckets are read.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::PAGE;
use super::health::{Trouble, note_repair};
use super::local::Local;
use super::record::{BUCKETS, Id, Record};
use super::shared::{Place, Poll, Shared};
use crate::base::clock;

/// Nodes purge at different moments. What another has purged this much earlier is not given back to Redis.
const PURGE_LEAD: i64 = 3600;

#[derive(Default)]
pub(super) struct Exchange {
    /// A command only reads: its state folder may be too old to be believed.
    gives: bool,
    place: Place,
    wants_sums: bool,
    /// The buckets that differed, and are still to be compared.
    differing: VecDeque<usize>,
    /// A record that could not be read. The others still count.
    damage: Option<Trouble>,
    has_matched: bool,
}

pub(super) struct Step {
    /// The node holds all that Redis does.
    pub(super) is_current: bool,
    /// The next step should follow at once.
    pub(super) has_work: bool,
    pub(super) trouble: Option<Trouble>,
}

impl Exchange {
    pub(super) fn start_giving(&mut self) {
        self.gives = true;
    }

    /// Does a page of work at most. New writes come first, so that they are in force however much there is to repair.
    pub(super) async fn step(&mut self, shared: &Shared, local: &Arc<Local>) -> Result<Step, Trouble> {
        let mut poll = shared.poll(&mut self.place, std::mem::take(&mut self.wants_sums)).await?;
        self.take(local, std::mem::take(&mut poll.records)).await;
        let is_current = !poll.has_more && self.compare(shared, local, &poll).await?;
        self.has_matched |= is_current;
        let trouble = self.damage.clone().or(poll.refusal);
        Ok(Step { is_current, has_work: !is_current || poll.is_mending, trouble })
    }

    async fn compare(&mut self, shared: &Shared, local: &Arc<Local>, poll: &Poll) -> Result<bool, Trouble> {
        // A Redis that takes no writes makes no digest, so there the whole log has been read.
        let Some(total) = poll.total else { return Ok(poll.refusal.is_some()) };
        if total == local.index.total() {
            self.differing.clear();
            self.damage = None;
            return Ok(true);
        }
        let gives = self.gives && poll.refusal.is_none();
        if let Some(sums) = &poll.sums {
            let differs = |bucket: &usize| match sums.get(bucket) {
                Some(sum) => *sum != local.index.sum(*bucket),
                None => gives && local.index.size(*bucket) > 0,
            };
            self.differing = (0..BUCKETS).filter(differs).collect();
        } else if self.differing.is_empty() {
            self.wants_sums = true;
            return Ok(false);
        }
        let (mut buckets, mut records) = (Vec::new(), 0);
        while records < PAGE
            && let Some(bucket) = self.differing.get(buckets.len())
        {
            records += local.index.size(*bucket).max(poll.size / BUCKETS) + 1;
            buckets.push(*bucket);
        }
        self.repair(shared, local, &buckets, gives).await?;
        self.differing.drain(..buckets.len());
        Ok(self.differing.is_empty())
    }

    async fn repair(
        &mut self,
        shared: &Shared,
        local: &Arc<Local>,
        buckets: &[usize],
        gives: bool,
    ) -> Result<(), Trouble> {
        let held = || buckets.iter().flat_map(|bucket| local.index.fingerprints(*bucket)).collect::<HashMap<_, _>>();
        // Ours first: what this node writes in between is then not taken for something that Redis has lost.
        let (mut ours, theirs) = (held(), shared.fingerprints(buckets).await?);
        let wanted = unmatched(&theirs, &ours);
        if !wanted.is_empty() {
            let taken = self.take(local, shared.get(&wanted).await?.1).await;
            note_repair("node", if self.has_matched { taken } else { 0 });
            let joined = held();
            ours.iter_mut().for_each(|(id, fingerprint)| *fingerprint = joined.get(id).copied().unwrap_or(0));
        }
        let cutoff = local.cutoff.load(Ordering::Relaxed).saturating_add(PURGE_LEAD);
        buckets.iter().for_each(|bucket| local.index.purge(*bucket, cutoff, |id| theirs.contains_key(&id)));
        let lost: Vec<Record> = unmatched(&ours, &theirs).into_iter().filter_map(|id| local.index.get(id)).collect();
        if gives && !lost.is_empty() {
            shared.refill(&lost).await?;
            // A node that doubts its clock also gives back what others were right to purge. That is no loss.
            let now = clock::now();
            note_repair("redis", lost.iter().filter(|record| record.drop_at().is_none_or(|at| at > now)).count());
        }
        Ok(())
    }

    async fn take(&mut self, local: &Arc<Local>, records: Vec<Result<Record, Trouble>>) -> usize {
        let sound = records.into_iter().filter_map(|record| record.map_err(|damage| self.damage = Some(damage)).ok());
        local.take(sound.collect()).await
    }
}

/// The ids of which `other` has no fingerprint, or another.
fn unmatched(these: &HashMap<Id, u64>, other: &HashMap<Id, u64>) -> Vec<Id> {
    these.iter().filter(|(id, fingerprint)| other.get(id) != Some(fingerprint)).map(|(id, _)| *id).collect()
}
