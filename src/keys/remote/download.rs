//! Gets a document that is not in memory: from the disk or from its source.

use std::sync::Arc;

use super::disk_copy::{Copy, DiskCopies};
use super::entry::{Content, Entry};
use super::{Miss, RemoteSource, WHOLE};
use crate::base::metrics::METRICS;
use crate::base::{limits, text};
use crate::keys::{FetchError, KidHash};

impl RemoteSource {
    /// Brings back what an earlier run saved, so that the first logins wait for no fetch.
    pub(crate) async fn restore(self: &Arc<Self>) {
        for source in self.discovery.iter().chain([self]) {
            let saved = source.disk.iter().flat_map(DiskCopies::list);
            let entries = saved.filter_map(|id| Some((id, source.read_saved(id)?)));
            for (id, entry) in entries.take(source.config.capacity as usize) {
                source.known.insert(id, entry).await;
                source.start_refreshing();
            }
        }
    }

    /// The address of the key set or of the key server's folder. Only a provider's can be out of reach.
    pub(crate) async fn address(&self) -> Result<url::Url, Miss> {
        if self.discovery.is_none() {
            return Ok(self.config.url.clone());
        }
        let jwks_uri = self.discovery().await?.endpoint("jwks_uri").ok().flatten();
        jwks_uri.ok_or_else(|| Miss::Unavailable(format!("{} names no jwks_uri", self.name)))
    }

    pub(super) async fn load(&self, id: KidHash) -> Result<Arc<Entry>, Miss> {
        self.misses.recall(id).await?;
        let saved = self.read_saved(id);
        match &saved {
            Some(entry) if !entry.is_due() => return Ok(entry.clone()),
            None if id != WHOLE && !self.throttle.admits(id) => {
                self.count("throttled");
                let why = format!("{} was not asked: too many unknown kids came at once", self.name);
                return Err(Miss::Unavailable(why));
            }
            _ => {}
        }
        match (self.download(id, saved.is_some()).await, saved) {
            (Ok(entry), _) => Ok(entry),
            (Err(Miss::Unavailable(why)), Some(saved)) => {
                self.keep_stale(&saved, why);
                Ok(saved)
            }
            (Err(miss), _) => Err(self.misses.remember(id, miss).await),
        }
    }

    pub(super) async fn download(&self, id: KidHash, proven: bool) -> Result<Arc<Entry>, Miss> {
        let address = self.boxed_address().await?;
        let name = text::public_url(&address);
        let answer = match id {
            WHOLE => self.endpoint.get(address, limits::KEY_SET_BYTES).await,
            _ => self.endpoint.get(id.file_below(&address), limits::KEY_FILE_BYTES).await,
        };
        let why = match answer.map(|fetched| (Content::read(&self.config.kind, &fetched.body), fetched)) {
            Ok((Ok(content), fetched)) => {
                self.count("ok");
                let entry = Entry::fetched(&self.config, content, fetched.fresh_seconds, proven || id == WHOLE);
                match &entry.content {
                    Content::One(key) if proven => self.save(id, &entry, key.to_pem()).await,
                    Content::One(_) => {}
                    _ => self.save(id, &entry, text::decode_lossy(&fetched.body).0.into()).await,
                }
                return Ok(entry);
            }
            Err(FetchError::Absent(status)) if id != WHOLE => {
                self.count("missing");
                self.disk.iter().for_each(|disk| disk.remove(id));
                return Err(Miss::Unknown(format!("{name} answered {status} for {}", id.file_name())));
            }
            Ok((Err(why), _)) => format!("its answer is unusable: {why}"),
            Err(error) => error.to_string(),
        };
        self.count("error");
        if self.warnings.take() {
            tracing::warn!(source = name, why, "a key fetch failed");
        }
        Err(Miss::Unavailable(format!("{name}: {why}")))
    }

    pub(super) async fn save(&self, id: KidHash, entry: &Entry, body: String) {
        if let Some(disk) = &self.disk {
            disk.write(id, Copy::new(entry.fetched_at_ms, entry.fresh_seconds, body)).await;
        }
    }

    pub(super) fn count(&self, outcome: &str) {
        METRICS.key_fetches.get_or_create(&[("source", self.name.as_str().into()), ("outcome", outcome.into())]).inc();
    }

    /// A download may need the discovery document downloaded first, and a future cannot hold its own kind.
    fn boxed_address(&self) -> std::pin::Pin<Box<dyn Future<Output = Result<url::Url, Miss>> + Send + '_>> {
        Box::pin(self.address())
    }

    /// A copy that looks too old stays on the disk, since it may be the clock that is wrong.
    fn read_saved(&self, id: KidHash) -> Option<Arc<Entry>> {
        let copy = self.disk.as_ref()?.read(id)?;
        let content = Content::read(&self.config.kind, copy.body.as_bytes()).ok()?;
        Some(Entry::saved(&self.config, content, copy.fetched_at_ms, copy.max_age)).filter(|entry| entry.is_usable())
    }
}
