//! One realm's pipeline: parse, find the key, verify, apply the profile, consult revocations.

mod all;
mod database;
mod explain;
mod given_key;
mod header;
mod logout;
mod mint;
mod misplaced;
mod neighbours;
mod pasted;
mod revocation;
mod signature;
mod slips;

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;

use crate::base::clock;
use crate::base::metrics::METRICS;
use crate::base::settings::ConfigError;
use crate::config::RealmConfig;
use crate::json::Fields;
use crate::jws::{Content, Unverified, Verified};
use crate::keys::{KeyFolder, RemoteSource};
use crate::profile::{Profile, Request};
use crate::refusal::{Checks, Code, Refusal};
use crate::store::Store;

pub use all::Realms;
pub(crate) use explain::Explanation;
pub(crate) use given_key::GivenKey;
pub use mint::MintError;
pub(crate) use pasted::Pasted;
pub(crate) use revocation::Targets;

/// One issuer's tokens: their dialect, their keys and the rules for them.
pub struct Realm {
    pub(crate) config: RealmConfig,
    folder: Option<Arc<KeyFolder>>,
    pub(crate) sources: Vec<Arc<RemoteSource>>,
    store: Option<Arc<Store>>,
    /// Looked up once, since nearly every verdict adds to it.
    pub(crate) allowed: Counter,
}

/// How a question differs from a plain check.
#[derive(Clone, Copy, Default)]
pub(crate) struct Circumstances<'a> {
    /// Set if the holder is logged in already, since a meeting may outlast its token: the `lapsed_by` of that login.
    pub(crate) logged_in: Option<i64>,
    /// A key from one of Prosody's modules, in place of the realm's own.
    pub(crate) key: Option<&'a GivenKey>,
    /// The realm's rules as one of those modules has changed them.
    pub(crate) profile: Option<&'a dyn Profile>,
}

/// A token that parsed, whether or not its signature held.
enum Examined<'a> {
    Signed(Verified),
    Unsigned(Box<Unverified<'a>>),
}

impl Realm {
    /// Makes a realm from the settings of one `[realm]` table. It has no key folder and no revocations;
    /// [`Realms::open`] gives realms that have both.
    pub fn from_toml(name: &str, settings: &str) -> Result<Self, ConfigError> {
        let config = RealmConfig::from_toml(name, settings)?;
        if config.keys.local.is_some() {
            return Err(ConfigError(format!("{name}: `local_keys` needs a key folder; use `Realms::open`")));
        }
        let sources = config.keys.sources.iter().map(|source| RemoteSource::new(source.clone(), None)).collect();
        Ok(Self::new(config, None, sources, None))
    }

    /// The realm's name.
    pub fn name(&self) -> &str {
        &self.config.name
    }

    /// Checks the token alone.
    pub async fn verify(&self, token: &str) -> Result<Verified, Refusal> {
        self.verify_in(token, Circumstances::default()).await
    }

    /// Checks the token, and that it grants a [`Room`](crate::Room) or another profile's request.
    pub async fn authorize(&self, token: &str, request: impl Into<Request>) -> Result<Verified, Refusal> {
        let verified = self.verify(token).await?;
        self.grants(&verified, &request.into()).await.map(|()| verified)
    }

    /// A check for a caller who may have no token, which gives `None` where that is allowed.
    pub(crate) async fn admit(
        &self,
        token: Option<&str>,
        request: Option<&Request>,
    ) -> Result<Option<Verified>, Refusal> {
        let Some(token) = token else {
            return if self.config.profile.allows_empty_token() { Ok(None) } else { Err(self.token_missing()) };
        };
        let verified = self.verify(token).await?;
        if let Some(request) = request {
            self.grants(&verified, request).await?;
        }
        Ok(Some(verified))
    }

    pub(crate) async fn verify_in(&self, token: &str, circumstances: Circumstances<'_>) -> Result<Verified, Refusal> {
        let mut checks = Checks::default();
        let examined = self.examine(token, circumstances, &mut checks).await;
        checks.verdict()?;
        match examined {
            Some(Examined::Signed(verified)) => Ok(verified),
            _ => {
                Err(Refusal::new(Code::InternalError, "Internal error")
                    .with_hint("no rule refused an unverified token"))
            }
        }
    }

    pub(crate) async fn grants(&self, token: &Verified, request: &Request) -> Result<(), Refusal> {
        let mut checks = Checks::default();
        self.check_request(&token.content().claims, request, &mut checks).await;
        checks.verdict()
    }

    fn new(
        config: RealmConfig,
        folder: Option<Arc<KeyFolder>>,
        sources: Vec<Arc<RemoteSource>>,
        store: Option<Arc<Store>>,
    ) -> Self {
        Self { allowed: METRICS.verdict_counter(&config.name, "allowed"), config, folder, sources, store }
    }

    /// Runs every rule on the token itself. Only thorough `checks` go on after a refusal.
    async fn examine<'t>(
        &self,
        token: &'t str,
        circumstances: Circumstances<'_>,
        checks: &mut Checks,
    ) -> Option<Examined<'t>> {
        let token = Unverified::parse(token).map_err(|refusal| checks.refuse("form", refusal)).ok()?;
        let examined = match self.check_header(&token, circumstances, checks) {
            Some(algorithm) if !checks.settled() => {
                self.check_signature(token, algorithm, circumstances.key, checks).await
            }
            _ => Examined::Unsigned(token.into()),
        };
        if !checks.settled() {
            let (content, now) = (examined.content(), clock::now());
            let profile = circumstances.profile.unwrap_or(self.config.profile.as_ref());
            self.config.dialect.check_is_own(&content.claims, checks);
            if circumstances.logged_in.is_none() {
                profile.check_times(&content.claims, now, checks);
            }
            profile.check_claims(content, checks);
            self.check_kid_binding(content, checks);
            self.check_revocations(content, now, circumstances, checks);
        }
        Some(examined)
    }

    async fn check_request(&self, claims: &Fields, request: &Request, checks: &mut Checks) {
        match &self.config.database {
            Some(database) => Box::pin(self.check_table_rights(database, claims, request, checks)).await,
            None => self.config.profile.authorize(claims, request, checks),
        }
    }

    fn token_missing(&self) -> Refusal {
        let setting = if self.config.jitsi().is_some() { " (setting: allow_empty_token)" } else { "" };
        Refusal::new(Code::TokenMissing, "token required")
            .with_hint(format!("the request has no token; expected one{setting}"))
    }
}

impl Examined<'_> {
    fn content(&self) -> &Content {
        match self {
            Self::Signed(token) => token.content(),
            Self::Unsigned(token) => token.untrusted(),
        }
    }
}

impl std::fmt::Debug for Realm {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Realm({:?})", self.name())
    }
}
