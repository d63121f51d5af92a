//! A key server or a key set, behind a cache that refreshes in the background and outlives an outage.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, Mutex, Once, Weak};
use std::time::Duration;

use moka::future::Cache;
use moka::policy::EvictionPolicy;
use tokio::sync::Semaphore;
use url::Url;

use super::disk_copy::{Copy, DiskCopies};
use super::fetch::{Endpoint, FetchError};
use super::jwk::KeySet;
use super::throttle::Throttle;
use super::{Key, KidHash};
use crate::budget::{Budget, lock};
use crate::jws::{Algorithm, PublicKey};
use crate::metrics::METRICS;
use crate::tls::Authority;
use crate::{clock, limits, text};

const DEFAULT_REFRESH_SECONDS: i64 = 300;
const REFRESH_SECONDS: (i64, i64) = (30, 86_400);
const UNKNOWN_FOR_MS: i64 = 10_000;
/// With the time-out of a fetch and the tick, a repaired server is noticed within 10 s.
const RETRY_AFTER_MS: i64 = 5_000;
const TICK: Duration = Duration::from_millis(250);
const MOST_MISSES: u64 = 4096;
const MOST_REFRESHES_AT_ONCE: usize = 128;
/// A key set is one document, cached under this name.
const WHOLE_SET: KidHash = KidHash([0; 32]);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum SourceKind {
    /// A file for each key, named by the hash of its `kid`.
    KeyServer,
    /// A JWKS or a map of certificates.
    KeySet,
}

/// Realms whose sources are configured alike share one, across reloads too.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct SourceConfig {
    pub(crate) kind: SourceKind,
    pub(crate) url: Url,
    pub(crate) authority: Option<Authority>,
    pub(crate) refresh_seconds: Option<i64>,
    pub(crate) stale_seconds: i64,
    pub(crate) capacity: u64,
}

#[derive(Debug, Clone)]
pub(crate) enum Miss {
    /// The source lacks the key.
    Unknown(String),
    /// Nobody can say whether it has the key.
    Unavailable(String),
}

pub(crate) struct Found {
    pub(crate) key: Arc<PublicKey>,
    unproven: Option<(Arc<RemoteSource>, KidHash, Arc<Entry>)>,
}

pub(crate) struct RemoteSource {
    config: SourceConfig,
    name: String,
    endpoint: Endpoint,
    disk: Option<DiskCopies>,
    known: Cache<KidHash, Arc<Entry>>,
    /// Apart from `known`, so that unknown kids evict no real key. Each has the time until which it stands.
    misses: Cache<KidHash, (Miss, i64)>,
    throttle: Throttle,
    set_refetches: Budget,
    set_refetch: tokio::sync::Mutex<()>,
    refreshes: Semaphore,
    warnings: Budget,
    started: Once,
}

enum Content {
    One(Arc<PublicKey>),
    Set(KeySet),
}

struct Entry {
    content: Content,
    fetched_at_ms: i64,
    max_age: Option<i64>,
    usable_until_ms: i64,
    /// `i64::MAX` while a refresh is under way.
    refresh_at_ms: AtomicI64,
    failure: Mutex<Option<String>>,
    /// Some servers answer every name with a key. Only one that has verified a token is saved to disk.
    proven: AtomicBool,
}

impl Found {
    pub(crate) fn local(key: Arc<PublicKey>) -> Self {
        Self { key, unproven: None }
    }

    /// To be called once the key has verified a token.
    pub(crate) async fn prove(self) {
        let Some((source, id, entry)) = self.unproven else { return };
        if !entry.proven.swap(true, Ordering::Relaxed) {
            source.throttle.refund();
            Box::pin(source.save(id, &entry, self.key.to_pem())).await;
        }
    }
}

impl RemoteSource {
    pub(crate) fn new(config: SourceConfig, state_dir: Option<&Path>) -> Arc<Self> {
        Arc::new(Self {
            name: text::public_url(&config.url),
            endpoint: Endpoint::new(config.url.clone(), config.authority.clone()),
            disk: state_dir.map(|state_dir| DiskCopies::new(state_dir, &config.url)),
            known: Cache::builder().max_capacity(config.capacity).eviction_policy(EvictionPolicy::lru()).build(),
            misses: Cache::builder().max_capacity(MOST_MISSES).eviction_policy(EvictionPolicy::lru()).build(),
            throttle: Throttle::new(),
            set_refetches: Budget::new(3, 0.5),
            set_refetch: tokio::sync::Mutex::new(()),
            refreshes: Semaphore::new(MOST_REFRESHES_AT_ONCE),
            warnings: Budget::new(10, 0.1),
            started: Once::new(),
            config,
        })
    }

    pub(crate) fn config(&self) -> &SourceConfig {
        &self.config
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// Brings back the keys that an earlier run saved, so that the first logins wait for no fetch.
    pub(crate) async fn restore(self: &Arc<Self>) {
        let saved = self.disk.iter().flat_map(DiskCopies::list).filter_map(|id| Some((id, self.read_saved(id)?)));
        for (count, (id, entry)) in saved.enumerate() {
            if (count as u64) < self.config.capacity {
                self.known.insert(id, entry).await;
                self.start();
            }
        }
    }

    /// The key if it is at hand. This never waits for the network.
    pub(crate) async fn cached(self: &Arc<Self>, kid: &str, hash: KidHash, algorithm: Algorithm) -> Option<Found> {
        let id = self.document_for(hash);
        self.pick(id, self.usable(id).await?, kid, algorithm)
    }

    pub(crate) async fn fetch(self: &Arc<Self>, kid: &str, hash: KidHash, algorithm: Algorithm) -> Result<Found, Miss> {
        self.start();
        self.recall_miss(hash).await?;
        let id = self.document_for(hash);
        let entry = match self.usable(id).await {
            Some(entry) if id == WHOLE_SET => {
                self.refetch_set(entry, hash, |entry| self.pick(id, entry.clone(), kid, algorithm).is_some()).await?
            }
            _ => self.known.try_get_with(id, self.load(id)).await.map_err(|miss| (*miss).clone())?,
        };
        match self.pick(id, entry, kid, algorithm) {
            Some(found) => Ok(found),
            None => Err(self.remember(hash, self.not_in_set()).await),
        }
    }

    /// The keys in memory, each with its `kid` or file name, and whether its last refresh failed.
    pub(crate) fn keys(&self) -> Vec<(String, Arc<PublicKey>, bool)> {
        let mut keys = Vec::new();
        for (id, entry) in &self.known {
            let stale = lock(&entry.failure).is_some();
            match &entry.content {
                Content::One(key) => keys.push((id.file_name(), key.clone(), stale)),
                Content::Set(set) => keys.extend(set.keys().map(|(kid, key)| (kid.into(), key.clone(), stale))),
            }
        }
        keys
    }

    fn document_for(&self, hash: KidHash) -> KidHash {
        if self.config.kind == SourceKind::KeySet { WHOLE_SET } else { hash }
    }

    fn pick(self: &Arc<Self>, id: KidHash, entry: Arc<Entry>, kid: &str, algorithm: Algorithm) -> Option<Found> {
        let key = match &entry.content {
            Content::One(key) => key.clone(),
            Content::Set(set) => set.find(kid, algorithm)?,
        };
        Some(Found { key, unproven: (!entry.proven.load(Ordering::Relaxed)).then(|| (self.clone(), id, entry)) })
    }

    async fn usable(&self, id: KidHash) -> Option<Arc<Entry>> {
        let entry = self.known.get(&id).await?;
        if clock::now_millis() < entry.usable_until_ms {
            return Some(entry);
        }
        self.known.invalidate(&id).await;
        None
    }

    /// Gets a document that is not in memory.
    async fn load(&self, id: KidHash) -> Result<Arc<Entry>, Miss> {
        self.recall_miss(id).await?;
        let saved = self.read_saved(id);
        match &saved {
            Some(entry) if clock::now_millis() < entry.refresh_at_ms.load(Ordering::Relaxed) => {
                return Ok(entry.clone());
            }
            None if id != WHOLE_SET && !self.throttle.admits(id, clock::now()) => {
                self.count("throttled");
                return Err(Miss::Unavailable(format!(
                    "{} was not asked: too many unknown kids came at once",
                    self.name
                )));
            }
            _ => {}
        }
        match (self.download(id, saved.is_some()).await, saved) {
            (Ok(entry), _) => Ok(entry),
            (Err(Miss::Unavailable(why)), Some(saved)) => {
                self.keep_stale(&saved, why);
                Ok(saved)
            }
            (Err(miss), _) => Err(self.remember(id, miss).await),
        }
    }

    /// Gets the set again for a `kid` that `seen` lacks. Those who ask meanwhile share the answer.
    async fn refetch_set(
        &self,
        seen: Arc<Entry>,
        hash: KidHash,
        has_key: impl Fn(&Arc<Entry>) -> bool,
    ) -> Result<Arc<Entry>, Miss> {
        let _turn = self.set_refetch.lock().await;
        self.recall_miss(hash).await?;
        // A fetch that was under way may have started before the key was published, so only a find settles it.
        let seen = self.usable(WHOLE_SET).await.unwrap_or(seen);
        if !has_key(&seen) && lock(&seen.failure).is_none() {
            if !self.set_refetches.take() {
                // The set is at most two seconds old. The miss is not remembered, so the next try can fetch.
                self.count("throttled");
                return Err(self.not_in_set());
            }
            self.refresh(WHOLE_SET, &seen).await;
        }
        let entry = self.usable(WHOLE_SET).await.unwrap_or(seen);
        let failure = lock(&entry.failure).clone();
        failure.map_or(Ok(entry), |why| Err(Miss::Unavailable(why)))
    }

    async fn refresh(&self, id: KidHash, old: &Entry) {
        match self.download(id, old.proven.load(Ordering::Relaxed)).await {
            Ok(entry) => self.known.insert(id, entry).await,
            Err(Miss::Unavailable(why)) => self.keep_stale(old, why),
            Err(miss @ Miss::Unknown(_)) => {
                tracing::info!(source = self.name, file = id.file_name(), "a key was withdrawn");
                self.remember(id, miss).await;
                self.known.invalidate(&id).await;
            }
        }
    }

    async fn download(&self, id: KidHash, proven: bool) -> Result<Arc<Entry>, Miss> {
        let file = (id != WHOLE_SET).then(|| id.file_name());
        let limit = if file.is_some() { limits::KEY_FILE_BYTES } else { limits::KEY_SET_BYTES };
        let parsed = self.endpoint.get(file.as_deref(), limit).await.and_then(|fetched| {
            let content = self
                .parse(&fetched.body)
                .map_err(|why| FetchError::Failed(format!("its answer is unusable: {why}")))?;
            Ok((content, fetched))
        });
        let why = match (parsed, file) {
            (Ok((content, fetched)), _) => {
                self.count("ok");
                let entry = self.entry(content, clock::now_millis(), fetched.max_age, proven || id == WHOLE_SET);
                match &entry.content {
                    Content::One(key) if proven => self.save(id, &entry, key.to_pem()).await,
                    Content::One(_) => {}
                    Content::Set(_) => self.save(id, &entry, text::decode_lossy(&fetched.body).0.into()).await,
                }
                return Ok(entry);
            }
            (Err(FetchError::Absent(status)), Some(file)) => {
                self.count("missing");
                self.disk.iter().for_each(|disk| disk.remove(id));
                return Err(Miss::Unknown(format!("{} answered {status} for {file}", self.name)));
            }
            (Err(FetchError::Absent(status)), None) => format!("it answered {status}"),
            (Err(FetchError::Failed(why)), _) => why,
        };
        self.count("error");
        if self.warnings.take() {
            tracing::warn!(source = self.name, why, "a key fetch failed");
        }
        Err(Miss::Unavailable(format!("{}: {why}", self.name)))
    }

    fn parse(&self, body: &[u8]) -> Result<Content, String> {
        match self.config.kind {
            SourceKind::KeySet => KeySet::read(body).map(Content::Set),
            SourceKind::KeyServer => match Key::read(body)? {
                Key::Public(key) => Ok(Content::One(key.into())),
                _ => Err("it is a private key, with which anyone who fetched it can sign".into()),
            },
        }
    }

    fn entry(&self, content: Content, fetched_at_ms: i64, max_age: Option<i64>, proven: bool) -> Arc<Entry> {
        let refresh_at_ms = fetched_at_ms + 1000 * refresh_seconds(self.config.refresh_seconds, max_age);
        Arc::new(Entry {
            content,
            fetched_at_ms,
            max_age,
            usable_until_ms: refresh_at_ms + 1000 * self.config.stale_seconds,
            refresh_at_ms: refresh_at_ms.into(),
            failure: Mutex::new(None),
            proven: proven.into(),
        })
    }

    fn keep_stale(&self, entry: &Entry, why: String) {
        let wait = self.config.refresh_seconds.map_or(RETRY_AFTER_MS, |seconds| RETRY_AFTER_MS.min(1000 * seconds));
        *lock(&entry.failure) = Some(why);
        entry.refresh_at_ms.store(clock::now_millis() + wait, Ordering::Relaxed);
    }

    fn read_saved(&self, id: KidHash) -> Option<Arc<Entry>> {
        let disk = self.disk.as_ref()?;
        let copy = disk.read(id)?;
        let now = clock::now_millis();
        let entry = self.entry(self.parse(copy.body.as_bytes()).ok()?, copy.fetched_at_ms.min(now), copy.max_age, true);
        if now >= entry.usable_until_ms {
            disk.remove(id);
            return None;
        }
        Some(entry)
    }

    async fn save(&self, id: KidHash, entry: &Entry, body: String) {
        if let Some(disk) = &self.disk {
            disk.write(id, Copy::new(entry.fetched_at_ms, entry.max_age, body)).await;
        }
    }

    async fn recall_miss(&self, id: KidHash) -> Result<(), Miss> {
        let standing = self.misses.get(&id).await.filter(|(_, until)| clock::now_millis() < *until);
        standing.map_or(Ok(()), |(miss, _)| Err(miss))
    }

    async fn remember(&self, id: KidHash, miss: Miss) -> Miss {
        let stands = if matches!(miss, Miss::Unknown(_)) { UNKNOWN_FOR_MS } else { RETRY_AFTER_MS };
        self.misses.insert(id, (miss.clone(), clock::now_millis() + stands)).await;
        miss
    }

    fn not_in_set(&self) -> Miss {
        Miss::Unknown(format!("{} lists no signing key with this kid for the token's algorithm", self.name))
    }

    fn count(&self, outcome: &str) {
        METRICS.key_fetches.get_or_create(&[("source", self.name.as_str().into()), ("outcome", outcome.into())]).inc();
    }

    fn start(self: &Arc<Self>) {
        self.started.call_once(|| drop(tokio::spawn(refresh_while_used(Arc::downgrade(self)))));
    }
}

pub(super) fn refresh_seconds(setting: Option<i64>, max_age: Option<i64>) -> i64 {
    setting.or(max_age.map(|age| age.clamp(REFRESH_SECONDS.0, REFRESH_SECONDS.1))).unwrap_or(DEFAULT_REFRESH_SECONDS)
}

/// On a timer and not on use, so that the first login after a quiet night cannot get in on a withdrawn key.
async fn refresh_while_used(source: Weak<RemoteSource>) {
    while let Some(source) = source.upgrade() {
        let now = clock::now_millis();
        for (id, entry) in source.known.iter().filter(|(_, entry)| entry.refresh_at_ms.load(Ordering::Relaxed) <= now) {
            entry.refresh_at_ms.store(i64::MAX, Ordering::Relaxed);
            let source = source.clone();
            tokio::spawn(async move {
                let _permit = source.refreshes.acquire().await;
                // One fetch of a set at a time, or a slow answer could undo a newer one.
                let _turn = if *id == WHOLE_SET { Some(source.set_refetch.lock().await) } else { None };
                source.refresh(*id, &entry).await;
            });
        }
        drop(source);
        tokio::time::sleep(TICK).await;
    }
}
