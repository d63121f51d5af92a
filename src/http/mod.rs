//! The daemon: routes that read input, call a realm and write the verdict.

mod api;
mod call;
mod journal;
mod reply;
mod server;
mod shim;

use std::collections::BTreeSet;
use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use crate::base::budget::lock;
use crate::base::metrics::METRICS;
use crate::base::settings::ConfigError;
use crate::base::text::{self, Secret};
use crate::base::{clock, files};
use crate::config::{Config, ServerConfig, read_secret_file};
use crate::realm::Realms;
use crate::sign_in::SignIn;
use crate::store::Store;
use api::sign_in;
use journal::Journal;
pub(crate) use server::Server;
#[cfg(any(test, fuzzing))]
pub(crate) use shim::flat::decode as decode_flat;
pub(crate) use shim::reports::ShimReport;
use shim::reports::Shims;

/// What lasts from the start of the daemon to its stop.
pub(crate) struct App {
    server: ServerConfig,
    store: Arc<Store>,
    site: ArcSwap<Site>,
    journal: Journal,
    shims: Shims,
    sign_ins: sign_in::Latest,
    reload_error: Mutex<Option<String>>,
}

/// What a reload replaces. A request keeps the one that it started with.
struct Site {
    realms: Realms,
    /// By the realm's name.
    sign_ins: HashMap<String, SignIn>,
    api_token: Option<Secret>,
    admin_token: Secret,
    loaded_at_ms: i64,
}

impl App {
    pub(crate) async fn start(config: Config) -> Result<Arc<Self>, ConfigError> {
        let store = Realms::start_store(&config).await.map_err(|error| ConfigError(error.to_string()))?;
        METRICS.config_ok.set(1);
        Ok(Arc::new(Self {
            server: config.server.clone(),
            site: ArcSwap::from_pointee(Site::new(config, store.clone(), None).await?),
            store,
            journal: Journal::new(),
            shims: Shims::default(),
            sign_ins: sign_in::Latest::default(),
            reload_error: Mutex::default(),
        }))
    }

    /// The hosts whose shim has reported since then.
    pub(crate) fn shim_hosts(&self, since_ms: i64) -> Vec<String> {
        self.shims
            .recent()
            .into_iter()
            .filter(|report| report.heard_at_ms >= since_ms)
            .map(|report| report.host)
            .collect()
    }

    /// Puts a new configuration in force, or leaves the old one whole. Gives what that has cost the running shims.
    pub(crate) async fn reload(&self, config: Result<Config, ConfigError>) -> Result<BTreeSet<String>, ConfigError> {
        let replace = async {
            let config = config?;
            if let Some(setting) = config.server.change_from(&self.server) {
                return Err(ConfigError(format!("`{setting}` has changed, which takes a restart")));
            }
            let earlier = self.site.load_full();
            let site = Site::new(config, self.store.clone(), Some(&earlier.realms)).await?;
            let losses = self.shims.recent().iter().filter_map(|report| site.loss_to(report, &earlier)).collect();
            self.site.store(site.into());
            Ok(losses)
        };
        let outcome = replace.await;
        METRICS.config_ok.set(outcome.is_ok().into());
        *lock(&self.reload_error) = outcome.as_ref().err().map(ToString::to_string);
        outcome
    }
}

impl Site {
    async fn new(config: Config, store: Arc<Store>, earlier: Option<&Realms>) -> Result<Self, ConfigError> {
        for realm in &config.realms {
            realm.warnings().iter().for_each(|warning| tracing::warn!(realm = realm.name, "{warning}"));
        }
        let api_token = config.api_token.clone();
        let admin_token = config.admin_token.clone().map_or_else(|| own_admin_token(&config.server), Ok)?;
        let realms = Realms::live(config, store, earlier).await?;
        let sign_ins = SignIn::all(&realms).await?;
        Ok(Self { realms, sign_ins, api_token, admin_token, loaded_at_ms: clock::now_millis() })
    }

    fn loss_to(&self, shim: &ShimReport, earlier: &Self) -> Option<String> {
        let is_known = |site: &Self| site.realms.select(Some(&shim.realm)).is_ok();
        let held = earlier.api_token.as_ref().map_or("", Secret::expose);
        if self.api_token.as_ref().is_some_and(|token| !token.is(held)) {
            Some("api_token has changed, so token logins fail until Prosody has it as roomkey_api_token and has reloaded".into())
        } else if is_known(earlier) && !is_known(self) {
            Some(format!(
                "the realm {} is gone, and a running Prosody asks it, so token logins fail there",
                text::quote(&shim.realm)
            ))
        } else {
            None
        }
    }
}

fn own_admin_token(server: &ServerConfig) -> Result<Secret, ConfigError> {
    let path = server.admin_token_path();
    if !path.try_exists().unwrap_or(true) {
        let made = Secret::random();
        match files::create(&path, format!("{}\n", made.expose()).as_bytes(), files::PRIVATE) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                // A token that nobody knows keeps the admin routes shut, and logins go on.
                let why = format!("cannot write {}: {error}", path.display());
                tracing::error!(why, "the admin routes stay closed until a reload can save their token");
                return Ok(made);
            }
            _ => {}
        }
    }
    let filled = read_secret_file(&path)
        .and_then(|token| if token.expose().is_empty() { Err("it is empty; delete it".into()) } else { Ok(token) });
    filled.map_err(|why| ConfigError(format!("cannot use the admin token in {}: {why}", path.display())))
}
