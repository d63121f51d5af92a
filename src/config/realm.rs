//! One realm's settings.

use std::any::Any;
use std::path::Path;
use std::sync::Arc;

use hyper::header::HeaderName;

use super::document::Document;
use super::sign_in::SignInConfig;
use super::{KeyConfig, Variables, keys, secrets};
use crate::base::settings::{ConfigError, Origin, Settings};
use crate::base::text::{self, Secret};
use crate::database::{Database, Target};
use crate::keys::{Endpoint, SourceConfig};
use crate::profile::jitsi::{Jitsi, SitePath};
use crate::profile::{DIALECTS, Dialect, Profile, Times};

const COMMON: &[&str] = &["profile", "forward_auth_header", "forward_auth_method_header"];

pub(crate) struct RealmConfig {
    pub(crate) name: String,
    pub(crate) dialect: &'static Dialect,
    pub(crate) profile: Box<dyn Profile>,
    pub(crate) keys: KeyConfig,
    pub(crate) accepted_types: Vec<String>,
    pub(crate) bind_kid_to_tenant: bool,
    pub(crate) single_use: bool,
    /// Set if its tokens are those of that realm's system key server, which log nobody in.
    pub(crate) system_of: Option<String>,
    /// Whether a call that names no realm can mean this one.
    pub(crate) may_be_default: bool,
    pub(crate) uri_header: HeaderName,
    pub(crate) method_header: HeaderName,
    pub(crate) database: Option<Box<Database>>,
    pub(crate) sign_in: Option<Arc<SignInConfig>>,
}

impl RealmConfig {
    /// Reads the body of a `[realm]` table that stands alone.
    pub(crate) fn from_toml(name: &str, text: &str) -> Result<Self, ConfigError> {
        let Document { top: settings, realms } = Document::parse(name, text)?;
        if !realms.is_empty() {
            return Err(ConfigError(format!("{name}: give the realm's settings alone, without a [realm] line")));
        }
        Self::read(name.into(), settings, &Settings::new(name), Path::new(""), &super::variables())
    }

    pub(super) fn read(
        name: String,
        mut settings: Settings,
        top: &Settings,
        base: &Path,
        variables: &Variables,
    ) -> Result<Self, ConfigError> {
        if name.is_empty() || name.contains(char::is_control) {
            return Err(settings.error("realm", "needs a name, with no control character in it"));
        }
        let dialect = read_dialect(&settings)?;
        reject_unknown(&settings, dialect)?;
        for (key, variable) in dialect.variables {
            if let Some(value) =
                variables.get(*variable).filter(|_| !settings.has(&secrets::key_in_use(&settings, key)))
            {
                settings.set(key, value.as_str(), Origin::Variable((*variable).into()));
            }
        }
        let header = |key, default| {
            let table = if settings.has(key) { &settings } else { top };
            HeaderName::try_from(table.string(key)?.unwrap_or(default))
                .map_err(|_| table.error(key, "is not a header's name"))
        };
        let uri_header = header("forward_auth_header", "X-Original-URI")?;
        // A proxy that sets one header of a family sets the other too, and passes on the visitor's for the rest.
        let usual_method = if uri_header == "x-forwarded-uri" { "X-Forwarded-Method" } else { "X-Original-Method" };
        let profile = (dialect.build)(&name, &settings)?;
        let keys = KeyConfig::read(&settings, dialect.algorithms, base)?;
        let sign_in = match settings.tables("sign_in")? {
            [] => None,
            [table] => {
                let usual_site = format!("https://{name}{}", SitePath::read(&settings)?);
                Some(SignInConfig::read(&usual_site, table, &keys, profile.times(), base)?.into())
            }
            _ => return Err(settings.error("sign_in", "is one table: a realm has one provider")),
        };
        let system_of = settings.string("system_of")?;
        Ok(Self {
            profile,
            keys,
            sign_in,
            accepted_types: settings.list("accepted_types")?.unwrap_or_default(),
            bind_kid_to_tenant: settings.boolean("bind_kid_to_tenant", false)?,
            single_use: settings.boolean("single_use", false)?,
            system_of: system_of.map(String::from),
            may_be_default: system_of.is_none(),
            method_header: header("forward_auth_method_header", usual_method)?,
            uri_header,
            database: dialect
                .settings
                .contains(&"connection_string")
                .then(|| read_database(&settings, base))
                .transpose()?,
            dialect,
            name,
        })
    }

    /// The realm's own, and that of its sign-in's provider, whose keys admit nobody to the realm.
    pub(crate) fn all_sources(&self) -> impl Iterator<Item = &SourceConfig> {
        self.keys.sources.iter().chain(self.sign_in.iter().map(|sign_in| &sign_in.source))
    }

    pub(crate) fn jitsi(&self) -> Option<&Jitsi> {
        (self.profile.as_ref() as &dyn Any).downcast_ref()
    }

    /// Settings that work, but hardly as meant.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let exposed = self.keys.sources.iter().filter(|source| Endpoint::is_exposed(&source.url)).map(|source| {
            let url = text::public_url(&source.url);
            format!("keys come from {url} over plain HTTP, so anyone on the way can swap them: use https://")
        });
        let weak = self.keys.fixed.iter().filter(|key| key.is_weak());
        let weak = weak.map(|key| format!("the key is {key}, so its tokens are refused: use one of 2048 bits or more"));
        let mut warnings: Vec<String> = exposed.chain(weak).collect();
        warnings.extend(self.sign_in.iter().flat_map(|sign_in| sign_in.warnings()));
        if self.bind_kid_to_tenant && self.jitsi().is_some_and(|jitsi| !jitsi.enforces_tenants()) {
            warnings.push(
                "bind_kid_to_tenant keeps no key inside its tenant: turn on enable_domain_verification and asap_require_room_claim".into(),
            );
        }
        if self.bind_kid_to_tenant && !(self.keys.secrets.is_empty() && self.keys.fixed.is_empty()) {
            warnings
                .push("bind_kid_to_tenant cannot bind app_secret or public_key_file, whose holder may write any kid: use local_keys or a key URL alone".into());
        }
        warnings
    }
}

pub(super) fn is_setting(key: &str) -> bool {
    DIALECTS.iter().any(|dialect| settings_of(dialect).contains(&key))
}

fn settings_of(dialect: &Dialect) -> Vec<&'static str> {
    [COMMON, keys::SETTINGS, Times::SETTINGS, dialect.settings].concat()
}

fn read_dialect(settings: &Settings) -> Result<&'static Dialect, ConfigError> {
    let name = settings.string("profile")?.unwrap_or(DIALECTS[0].name);
    let unknown =
        || settings.error("profile", format!("must be one of {}", DIALECTS.map(|dialect| dialect.name).join(", ")));
    DIALECTS.into_iter().find(|dialect| dialect.name == name).ok_or_else(unknown)
}

fn reject_unknown(settings: &Settings, dialect: &Dialect) -> Result<(), ConfigError> {
    let known = settings_of(dialect);
    match settings.keys().find(|key| !known.contains(key)) {
        Some(key) if super::SETTINGS.contains(&key) => {
            Err(settings.error(key, "is a top-level setting: move it above the first [realm] line"))
        }
        Some(key) if is_setting(key) => {
            Err(settings.error(key, format!("is not a setting of the profile {}", dialect.name)))
        }
        Some(key) if key.starts_with("token_verification_") => {
            Err(settings.error(key, "is read by the shim: leave it in Prosody"))
        }
        _ => settings.reject_unknown(&known),
    }
}

fn read_database(settings: &Settings, base: &Path) -> Result<Box<Database>, ConfigError> {
    let target = |key| {
        let text = secrets::read_one(settings, key, base)?.unwrap_or_else(|| Secret::new("dbname=tsurugi"));
        Target::parse(text.expose(), base).map_err(|why| settings.error(&secrets::key_in_use(settings, key), why))
    };
    Ok(Database::new(target("connection_string_auth")?, target("connection_string")?).into())
}
