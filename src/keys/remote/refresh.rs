//! Fetches again what is in memory: when it is due, and a key set also when it lacks a key.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::entry::Entry;
use super::misses::RETRY_AFTER;
use super::{Found, Miss, RemoteSource, WHOLE};
use crate::keys::{KidHash, Wanted};

const TICK: Duration = Duration::from_millis(250);

impl RemoteSource {
    pub(super) fn start_refreshing(self: &Arc<Self>) {
        self.started.call_once(|| drop(tokio::spawn(refresh_while_used(Arc::downgrade(self)))));
    }

    /// Gets the set again for a key that `seen` lacks. Those who ask meanwhile share the answer.
    pub(super) async fn refetch_set(
        self: &Arc<Self>,
        seen: Arc<Entry>,
        wanted: &Wanted<'_>,
    ) -> Result<Arc<Entry>, Miss> {
        let _turn = self.set_refetch.lock().await;
        self.misses.recall(wanted.id()).await?;
        // A fetch that was under way may have started before the key was published, so only a find settles it.
        let seen = self.usable(WHOLE).await.unwrap_or(seen);
        if Found::among(self, WHOLE, &seen, wanted).is_none() && seen.failure().is_none() {
            if !self.set_refetches.take() {
                // The set is at most two seconds old. The miss is not remembered, so the next try can fetch.
                self.count("throttled");
                return Err(self.lack(&seen, wanted));
            }
            self.refresh(WHOLE, &seen).await;
        }
        let entry = self.usable(WHOLE).await.unwrap_or(seen);
        entry.failure().map_or(Ok(entry), |why| Err(Miss::Unavailable(why)))
    }

    pub(super) fn keep_stale(&self, entry: &Entry, why: String) {
        let setting = self.config.refresh_seconds.map(|seconds| Duration::from_secs(seconds.unsigned_abs()));
        entry.fail(why, setting.map_or(RETRY_AFTER, |setting| setting.min(RETRY_AFTER)));
    }

    async fn refresh(&self, id: KidHash, old: &Entry) {
        match self.download(id, old.proven.load(Ordering::Relaxed)).await {
            Ok(entry) => self.known.insert(id, entry).await,
            Err(Miss::Unavailable(why)) => self.keep_stale(old, why),
            Err(miss @ Miss::Unknown(_)) => {
                tracing::info!(source = self.name, file = id.file_name(), "a key was withdrawn");
                self.misses.remember(id, miss).await;
                self.known.invalidate(&id).await;
            }
        }
    }
}

/// On a timer and not on use, so that the first login after a quiet night cannot get in on a withdrawn key.
async fn refresh_while_used(source: Weak<RemoteSource>) {
    while let Some(source) = source.upgrade() {
        for (id, entry) in source.known.iter().filter(|(_, entry)| entry.take_if_due()) {
            let source = source.clone();
            tokio::spawn(async move {
                let _permit = source.refreshes.acquire().await;
                // One fetch of a set at a time, or a slow answer could undo a newer one.
                let _turn = if *id == WHOLE { Some(source.set_refetch.lock().await) } else { None };
                source.refresh(*id, &entry).await;
            });
        }
        drop(source);
        tokio::time::sleep(TICK).await;
    }
}
