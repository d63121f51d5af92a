//! Limits the fetches that unknown kids cause, without shutting a real new key out.
//!
//! A flood of random kids uses up the first lane. But a made-up kid comes once, while the holder of a real token
//! tries again, so a kid that was turned away before gets a second lane of its own.

use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Instant;

use crate::base::budget::Budget;
use crate::keys::KidHash;

/// At 50,000 random kids a second, a real one is still remembered after a second four times in five.
const REMEMBERED: usize = 1 << 18;
/// Marks a kid that has had its turn in the second lane, so that a cycle of a few thousand cannot hold that lane.
const SERVED: u32 = 1;

pub(super) struct Throttle {
    first_lane: Budget,
    second_lane: Budget,
    /// Fingerprints by slot. A newer kid overwrites an older one, which bounds the memory.
    turned_away: OnceLock<Box<[AtomicU32]>>,
    hasher: RandomState,
    since: Instant,
}

impl Throttle {
    pub(super) fn new() -> Self {
        Self {
            first_lane: Budget::new(40, 5.0),
            second_lane: Budget::new(10, 5.0),
            turned_away: OnceLock::new(),
            hasher: RandomState::new(),
            since: Instant::now(),
        }
    }

    pub(super) fn admits(&self, kid: KidHash) -> bool {
        if self.first_lane.take() {
            return true;
        }
        let slots = self.turned_away.get_or_init(|| (0..REMEMBERED).map(|_| AtomicU32::new(0)).collect());
        let hash = self.hasher.hash_one(kid);
        let slot = &slots[hash as usize % REMEMBERED];
        let waiting = (hash >> 32) as u32 & !SERVED;
        // The mark lapses with the minute, since a kid may be asked for before its key is published.
        let served = self.hasher.hash_one((kid, self.since.elapsed().as_secs() / 60)) as u32 | SERVED;
        match slot.load(Ordering::Relaxed) {
            held if held == served => false,
            held if held == waiting && self.second_lane.take() => {
                slot.store(served, Ordering::Relaxed);
                true
            }
            _ => {
                slot.store(waiting, Ordering::Relaxed);
                false
            }
        }
    }

    /// A key that verified a token was worth its fetch, so a site with many real keys is never held up.
    pub(super) fn refund(&self) {
        self.first_lane.refund();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kid_that_comes_again_passes_a_flood() {
        let throttle = Throttle::new();
        let flood =
            |range: std::ops::Range<u32>| range.filter(|kid| throttle.admits(KidHash::of(&kid.to_string()))).count();
        assert!((40..100).contains(&flood(0..2000)));
        let real = KidHash::of("real");
        let tries = (1..4).find(|round| {
            flood(round * 2000..round * 2000 + 20);
            throttle.admits(real)
        });
        assert!(tries.is_some());
    }
}
