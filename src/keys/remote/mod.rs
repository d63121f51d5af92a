//! Looks a key up at a key server, in a key set or at a provider, behind a cache that outlives an outage.

mod config;
mod disk_copy;
mod download;
mod entry;
mod found;
mod misses;
mod refresh;
mod throttle;

use std::path::Path;
use std::sync::{Arc, Once};

use moka::future::Cache;
use moka::policy::EvictionPolicy;
use tokio::sync::Semaphore;

use super::fetch::{Endpoint, Redirects};
use super::{Discovery, KidHash, Wanted};
use crate::base::budget::Budget;
use crate::base::text;
use crate::jws::PublicKey;
use disk_copy::DiskCopies;
use entry::{Content, Entry};
use misses::Misses;
use throttle::Throttle;

pub(crate) use config::{SourceConfig, SourceKind};
pub(crate) use found::Found;
pub(crate) use misses::Miss;

const MOST_REFRESHES_AT_ONCE: usize = 128;
/// A source that is one document caches it under this name.
const WHOLE: KidHash = KidHash([0; 32]);

pub(crate) struct RemoteSource {
    config: SourceConfig,
    name: String,
    endpoint: Endpoint,
    discovery: Option<Arc<Self>>,
    disk: Option<DiskCopies>,
    known: Cache<KidHash, Arc<Entry>>,
    misses: Misses,
    throttle: Throttle,
    set_refetches: Budget,
    set_refetch: tokio::sync::Mutex<()>,
    refreshes: Semaphore,
    warnings: Budget,
    started: Once,
}

impl RemoteSource {
    pub(crate) fn new(config: SourceConfig, state_dir: Option<&Path>) -> Arc<Self> {
        let redirects = match config.kind {
            SourceKind::KeyServer | SourceKind::KeySet => Redirects::Any,
            SourceKind::Discovery(_) => Redirects::Secure,
            SourceKind::Provider(_) => Redirects::Never,
        };
        Arc::new(Self {
            name: text::public_url(&config.url),
            endpoint: Endpoint::new(config.authority.clone(), redirects),
            discovery: config.discovery().map(|config| Self::new(config, state_dir)),
            disk: state_dir.map(|state_dir| DiskCopies::new(state_dir, &config.url)),
            known: Cache::builder().max_capacity(config.capacity).eviction_policy(EvictionPolicy::lru()).build(),
            misses: Misses::new(),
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

    /// The keys if they are at hand. This never waits for the network.
    pub(crate) async fn cached(self: &Arc<Self>, wanted: &Wanted<'_>) -> Option<Found> {
        let id = self.document_for(wanted)?;
        Found::among(self, id, &self.usable(id).await?, wanted)
    }

    pub(crate) async fn fetch(self: &Arc<Self>, wanted: &Wanted<'_>) -> Result<Found, Miss> {
        if let Some(found) = self.cached(wanted).await {
            return Ok(found);
        }
        let id = self.document_for(wanted).ok_or_else(|| Miss::Unknown(format!("{} needs a kid", self.name)))?;
        self.misses.recall(if id == WHOLE { wanted.id() } else { id }).await?;
        let entry = match self.usable(id).await {
            Some(entry) if id == WHOLE => self.refetch_set(entry, wanted).await?,
            _ => self.document(id).await?,
        };
        match Found::among(self, id, &entry, wanted) {
            Some(found) => Ok(found),
            None => Err(self.misses.remember(wanted.id(), self.lack(&entry, wanted)).await),
        }
    }

    /// A provider's discovery document, which is fetched, refreshed and saved as its keys are.
    pub(crate) async fn discovery(&self) -> Result<Arc<Discovery>, Miss> {
        if let Some(source) = &self.discovery
            && let Content::Discovery(discovery) = &source.document(WHOLE).await?.content
        {
            return Ok(discovery.clone());
        }
        Err(Miss::Unknown(format!("{} is no identity provider", self.name)))
    }

    /// The keys in memory, each with its `kid` or file name, and whether its last refresh failed.
    pub(crate) fn keys(&self) -> Vec<(String, Arc<PublicKey>, bool)> {
        let mut keys = Vec::new();
        for (id, entry) in &self.known {
            let stale = entry.failure().is_some();
            match &entry.content {
                Content::One(key) => keys.push((id.file_name(), key.clone(), stale)),
                Content::Set(set) => keys.extend(
                    set.keys().map(|(member, key)| (member.kid.clone().unwrap_or_default(), key.clone(), stale)),
                ),
                Content::Discovery(_) => {}
            }
        }
        keys
    }

    fn document_for(&self, wanted: &Wanted<'_>) -> Option<KidHash> {
        if self.config.is_set() { Some(WHOLE) } else { wanted.kid.map(KidHash::of) }
    }

    /// Those who need one document at the same time share one load.
    async fn document(self: &Arc<Self>, id: KidHash) -> Result<Arc<Entry>, Miss> {
        self.start_refreshing();
        match self.usable(id).await {
            Some(entry) => Ok(entry),
            None => self.known.try_get_with(id, self.load(id)).await.map_err(|miss| (*miss).clone()),
        }
    }

    async fn usable(&self, id: KidHash) -> Option<Arc<Entry>> {
        let entry = self.known.get(&id).await?;
        if entry.is_usable() {
            return Some(entry);
        }
        self.known.invalidate(&id).await;
        None
    }

    fn lack(&self, entry: &Entry, wanted: &Wanted<'_>) -> Miss {
        let lack = if let Content::Set(set) = &entry.content { set.lack(wanted) } else { "has no such key".into() };
        let of = if self.discovery.is_some() { "the jwks_uri of " } else { "" };
        Miss::Unknown(format!("{of}{} {lack}", self.name))
    }
}
