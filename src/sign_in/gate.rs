//! Bounds the requests that callbacks cause at the provider. Anyone can start an attempt, and end it with a made-up code.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::attempt;
use super::provider::unavailable;
use crate::base::budget::Budget;
use crate::refusal::Refusal;

/// Under either burst, so that good sign-ins alone never use a budget up.
const MOST_AT_ONCE: usize = 16;
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const MOST_REMEMBERED: u64 = 4096;

pub(super) struct Gate {
    turns: Semaphore,
    /// For codes that the provider does not take.
    failures: Budget,
    /// Smaller, so that one sender cannot use up `failures`.
    failures_by_sender: Cache<IpAddr, Arc<Budget>>,
    /// The states of the latest attempts that had their turn.
    finished: Cache<String, ()>,
}

/// A turn at the provider.
pub(super) struct Turn<'a> {
    _permit: SemaphorePermit<'a>,
    gate: &'a Gate,
    own_budget: Option<Arc<Budget>>,
}

impl Gate {
    pub(super) fn new() -> Self {
        Self {
            turns: Semaphore::new(MOST_AT_ONCE),
            failures: Budget::new(40, 5.0),
            failures_by_sender: Cache::builder()
                .max_capacity(MOST_REMEMBERED)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
            finished: Cache::builder().max_capacity(MOST_REMEMBERED).eviction_policy(EvictionPolicy::lru()).build(),
        }
    }

    /// `sender` is the proxy's word. Whoever forges it escapes only the smaller budget.
    pub(super) async fn enter(&self, state: &str, sender: Option<IpAddr>) -> Result<Turn<'_>, Refusal> {
        let used = || attempt::invalid("this attempt has been to the callback before");
        if self.finished.contains_key(state) {
            return Err(used());
        }
        let permit = tokio::time::timeout(LONGEST_WAIT, self.turns.acquire()).await.ok().and_then(Result::ok);
        let permit = permit.ok_or_else(|| unavailable("the provider was not asked: too many sign-ins wait for it"))?;
        let own_budget =
            sender.map(|sender| self.failures_by_sender.get_with(network(sender), || Budget::new(20, 0.5).into()));
        if !own_budget.as_ref().is_none_or(|budget| budget.take()) || !self.failures.take() {
            return Err(unavailable(
                "the provider was not asked: too many callbacks came with a code that it did not take",
            ));
        }
        let turn = Turn { _permit: permit, gate: self, own_budget };
        if !self.finished.entry(state.into()).or_insert(()).is_fresh() {
            turn.refund();
            return Err(used());
        }
        Ok(turn)
    }
}

impl Turn<'_> {
    /// To be called once the provider has taken the code.
    pub(super) fn refund(&self) {
        self.gate.failures.refund();
        self.own_budget.iter().for_each(|budget| budget.refund());
    }
}

/// One subscriber has a whole /64.
fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}
