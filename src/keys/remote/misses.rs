//! What a source could not give, remembered so that it is not asked again at once.

use std::fmt;
use std::time::{Duration, Instant};

use moka::future::Cache;
use moka::policy::EvictionPolicy;

use crate::keys::KidHash;

/// With the time-out of a fetch and the tick, a repaired server is noticed within 10 s.
pub(super) const RETRY_AFTER: Duration = Duration::from_secs(5);
const UNKNOWN_FOR: Duration = Duration::from_secs(10);
const MOST: u64 = 4096;

#[derive(Debug, Clone)]
pub(crate) enum Miss {
    /// The source lacks the key.
    Unknown(String),
    /// Nobody can say whether it has the key.
    Unavailable(String),
}

/// Apart from the keys, so that unknown kids evict no real one. Each has the time until which it stands.
pub(super) struct Misses(Cache<KidHash, (Miss, Instant)>);

impl fmt::Display for Miss {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Unknown(why) | Self::Unavailable(why)) = self;
        formatter.write_str(why)
    }
}

impl Misses {
    pub(super) fn new() -> Self {
        Self(Cache::builder().max_capacity(MOST).eviction_policy(EvictionPolicy::lru()).build())
    }

    pub(super) async fn recall(&self, id: KidHash) -> Result<(), Miss> {
        let standing = self.0.get(&id).await.filter(|(_, until)| Instant::now() < *until);
        standing.map_or(Ok(()), |(miss, _)| Err(miss))
    }

    pub(super) async fn remember(&self, id: KidHash, miss: Miss) -> Miss {
        let stands = if matches!(miss, Miss::Unknown(_)) { UNKNOWN_FOR } else { RETRY_AFTER };
        self.0.insert(id, (miss.clone(), Instant::now() + stands)).await;
        miss
    }
}
