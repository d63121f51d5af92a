//! The realms of one configuration, with the key folder, key sources and store that they share.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use url::Url;

use super::Realm;
use crate::base::settings::ConfigError;
use crate::base::text::{self, quote};
use crate::config::{self, Config, RealmConfig, Source};
use crate::keys::{KeyFolder, RemoteSource, SourceConfig};
use crate::refusal::{Code, Refusal};
use crate::store::{Store, StoreError};

/// Every realm of a configuration file.
pub struct Realms {
    by_name: HashMap<String, Realm>,
    pub(crate) folder: Arc<KeyFolder>,
    pub(crate) sources: HashMap<SourceConfig, Arc<RemoteSource>>,
}

impl Realms {
    /// Opens a configuration file as the daemon does, and follows its key folder and revocations from then on.
    pub async fn open(file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let config = Source { file: Some(file.as_ref().into()), variables: config::variables() }.load()?;
        let store = Self::start_store(&config).await.map_err(|error| ConfigError(error.to_string()))?;
        Self::live(config, store, None).await
    }

    /// The realm of that name.
    pub fn get(&self, name: &str) -> Option<&Realm> {
        self.by_name.get(name)
    }

    pub(crate) async fn start_store(config: &Config) -> Result<Arc<Store>, StoreError> {
        let store = Arc::new(Store::open(&config.server.state_dir, config.server.redis.as_ref())?);
        store.set_leeway(largest_leeway(&config.realms));
        store.load().await?;
        store.follow().await.map(|()| store)
    }

    /// Realms that keep themselves current. What `earlier` has fetched stays fetched.
    pub(crate) async fn live(config: Config, store: Arc<Store>, earlier: Option<&Self>) -> Result<Self, ConfigError> {
        let folder = match earlier.filter(|earlier| earlier.folder.root() == config.keys_dir) {
            Some(earlier) => earlier.folder.clone(),
            None => KeyFolder::open(&config.keys_dir).inspect(KeyFolder::watch).map_err(ConfigError)?,
        };
        let mut sources = HashMap::new();
        for wanted in config.realms.iter().flat_map(RealmConfig::all_sources) {
            if let Some(source) = sources.get(wanted).or_else(|| earlier?.sources.get(wanted)) {
                sources.insert(wanted.clone(), Arc::clone(source));
            } else {
                let source = RemoteSource::new(wanted.clone(), Some(&config.server.state_dir));
                source.restore().await;
                sources.insert(wanted.clone(), source);
            }
        }
        store.set_leeway(largest_leeway(&config.realms));
        store.renew_certificates(config.server.redis.as_ref());
        Ok(Self::assemble(config.realms, folder, sources, Some(store)))
    }

    /// Realms for a command: they fetch keys afresh and save none.
    pub(crate) fn passing(config: Config, store: Option<Arc<Store>>) -> Result<Self, ConfigError> {
        let folder = KeyFolder::open(&config.keys_dir).map_err(ConfigError)?;
        let wanted = config.realms.iter().flat_map(RealmConfig::all_sources);
        let sources = wanted.map(|source| (source.clone(), RemoteSource::new(source.clone(), None))).collect();
        Ok(Self::assemble(config.realms, folder, sources, store))
    }

    /// The named realm, or the only one that may be the default.
    pub(crate) fn select(&self, name: Option<&str>) -> Result<&Realm, Refusal> {
        let Some(name) = name else {
            let mut all = self.by_name.values().filter(|realm| realm.config.may_be_default);
            return match (all.next(), all.next()) {
                (Some(only), None) => Ok(only),
                _ => Err(Refusal::bad_request(format!("`realm` is needed, as {}", self.choices()))),
            };
        };
        self.get(name).ok_or_else(|| {
            Refusal::new(Code::RealmUnknown, "Unknown realm").with_hint(format!(
                "there is no realm {}; {}",
                quote(name),
                self.choices()
            ))
        })
    }

    /// The same, but first the one that is named after the link's host.
    pub(crate) fn select_for(&self, name: Option<&str>, link: Option<&Url>) -> Result<&Realm, Refusal> {
        self.select(name.or(link.and_then(Url::host_str).filter(|host| self.get(host).is_some())))
    }

    pub(crate) fn sorted(&self) -> Vec<&Realm> {
        let mut realms: Vec<&Realm> = self.by_name.values().collect();
        realms.sort_by_key(|realm| realm.name());
        realms
    }

    fn choices(&self) -> String {
        match self.by_name.len() {
            0 => "no realm is configured".into(),
            1..=8 => format!(
                "the realm can be {}",
                text::quote_all(&self.sorted().iter().map(|realm| realm.name()).collect::<Vec<_>>())
            ),
            count => format!("{count} realms are configured"),
        }
    }

    fn assemble(
        realms: Vec<RealmConfig>,
        folder: Arc<KeyFolder>,
        sources: HashMap<SourceConfig, Arc<RemoteSource>>,
        store: Option<Arc<Store>>,
    ) -> Self {
        let realm = |config: RealmConfig| {
            let own = config.keys.sources.iter().filter_map(|source| sources.get(source).cloned()).collect();
            (config.name.clone(), Realm::new(config, Some(folder.clone()), own, store.clone()))
        };
        Self { by_name: realms.into_iter().map(realm).collect(), folder, sources }
    }
}

fn largest_leeway(realms: &[RealmConfig]) -> i64 {
    realms.iter().map(|realm| realm.profile.times().exp_leeway).max().unwrap_or(0)
}

impl std::fmt::Debug for Realms {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_list().entries(self.sorted()).finish()
    }
}
