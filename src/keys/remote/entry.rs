//! One fetched document in memory, and when it is due and when it lapses.
//!
//! Both go by the steady clock, so that setting the time neither holds a refresh back nor drops a key.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::{SourceConfig, SourceKind};
use crate::base::budget::lock;
use crate::base::clock;
use crate::jws::PublicKey;
use crate::keys::{Discovery, Key, KeySet, freshness, set};

pub(super) enum Content {
    One(Arc<PublicKey>),
    Set(KeySet),
    Discovery(Arc<Discovery>),
}

pub(super) struct Entry {
    pub(super) content: Content,
    pub(super) fetched_at_ms: i64,
    pub(super) fresh_seconds: Option<i64>,
    /// Some servers answer every name with a key. Only one that has verified a token is saved to disk.
    pub(super) proven: AtomicBool,
    usable_until: Instant,
    refresh: Mutex<Refresh>,
}

struct Refresh {
    /// `None` while one is under way.
    due: Option<Instant>,
    /// The steady clock stands still while a machine is suspended, so the first try is also due by the wall clock.
    due_at_ms: i64,
    failure: Option<String>,
}

impl Content {
    pub(super) fn read(kind: &SourceKind, body: &[u8]) -> Result<Self, String> {
        match kind {
            SourceKind::KeySet | SourceKind::Provider(_) => KeySet::read(body).map(Self::Set),
            SourceKind::Discovery(issuer) => Discovery::read(body, issuer).map(|read| Self::Discovery(read.into())),
            SourceKind::KeyServer => match Key::read(body)? {
                Key::Public(key) => Ok(Self::One(key.into())),
                _ => Err(set::PRIVATE.into()),
            },
        }
    }
}

impl Entry {
    pub(super) fn fetched(config: &SourceConfig, content: Content, fresh_seconds: i64, proven: bool) -> Arc<Self> {
        let fresh_ms = 1000 * freshness::refresh_seconds(config.refresh_seconds, Some(fresh_seconds));
        let entry = Self::new(config, content, fresh_ms);
        Arc::new(Self { fresh_seconds: Some(fresh_seconds), proven: proven.into(), ..entry })
    }

    /// A copy from the disk, whose age only the wall clock can tell. One that is dated ahead of it is due at once.
    pub(super) fn saved(config: &SourceConfig, content: Content, at_ms: i64, fresh_seconds: Option<i64>) -> Arc<Self> {
        let fresh_ms = 1000 * freshness::refresh_seconds(config.refresh_seconds, fresh_seconds);
        let age_ms = clock::now_millis().saturating_sub(at_ms);
        let entry = Self::new(config, content, if age_ms < 0 { 0 } else { fresh_ms - age_ms });
        Arc::new(Self { fetched_at_ms: at_ms, fresh_seconds, ..entry })
    }

    pub(super) fn is_usable(&self) -> bool {
        Instant::now() < self.usable_until
    }

    pub(super) fn is_due(&self) -> bool {
        lock(&self.refresh).is_due()
    }

    /// Whether the caller is the one to refresh it now.
    pub(super) fn take_if_due(&self) -> bool {
        let mut refresh = lock(&self.refresh);
        refresh.is_due() && refresh.due.take().is_some()
    }

    /// Why the last refresh failed.
    pub(super) fn failure(&self) -> Option<String> {
        lock(&self.refresh).failure.clone()
    }

    pub(super) fn fail(&self, why: String, retry_after: Duration) {
        *lock(&self.refresh) =
            Refresh { due: Some(Instant::now() + retry_after), due_at_ms: i64::MAX, failure: Some(why) };
    }

    fn new(config: &SourceConfig, content: Content, fresh_ms: i64) -> Self {
        let (now, now_ms) = (Instant::now(), clock::now_millis());
        let after = |ms: i64| now + Duration::from_millis(ms.max(0).unsigned_abs());
        Self {
            content,
            fetched_at_ms: now_ms,
            fresh_seconds: None,
            proven: true.into(),
            usable_until: after(fresh_ms + 1000 * config.stale_seconds),
            refresh: Mutex::new(Refresh { due: Some(after(fresh_ms)), due_at_ms: now_ms + fresh_ms, failure: None }),
        }
    }
}

impl Refresh {
    fn is_due(&self) -> bool {
        self.due.is_some_and(|due| due <= Instant::now() || self.due_at_ms <= clock::now_millis())
    }
}
