//! The configuration, parsed once into valid types.

mod docker;
mod document;
mod keys;
mod realm;
mod redis;
mod secrets;
pub(crate) mod sign_in;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

use tracing::level_filters::LevelFilter;

use crate::base::settings::{ConfigError, Origin, Settings};
use crate::base::text::{self, Secret};
use crate::base::tls::Authority;
use crate::base::{files, limits};
use crate::store::RedisConfig;
pub(crate) use docker::TOKEN_OPTIONS;
use document::Document;
pub(crate) use keys::KeyConfig;
pub(crate) use realm::RealmConfig;
pub(crate) use secrets::read_secret_file;

const USUAL_PLACES: [&str; 2] = ["roomkey.toml", "/etc/roomkey/roomkey.toml"];
const MOST_FILE_BYTES: usize = 16 * limits::KEY_SET_BYTES;
const SETTINGS: &[&str] = &[
    "listen",
    "keys_listen",
    "keys_dir",
    "state_dir",
    "redis_url",
    "redis_url_file",
    "redis_sentinels",
    "redis_sentinels_file",
    "redis_ca_file",
    "redis_cert_file",
    "redis_key_file",
    "api_token",
    "api_token_file",
    "admin_token",
    "admin_token_file",
    "forward_auth_header",
    "forward_auth_method_header",
    "max_connections",
    "log_level",
    "log_format",
];

pub(crate) type Variables = BTreeMap<String, String>;

/// Where a configuration comes from, so that it can be read again.
#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) file: Option<PathBuf>,
    pub(crate) variables: Variables,
}

pub(crate) struct Config {
    pub(crate) server: ServerConfig,
    pub(crate) keys_dir: PathBuf,
    pub(crate) api_token: Option<Secret>,
    pub(crate) admin_token: Option<Secret>,
    pub(crate) log_level: LevelFilter,
    pub(crate) realms: Vec<RealmConfig>,
}

/// The settings that a reload cannot change.
#[derive(Clone)]
pub(crate) struct ServerConfig {
    pub(crate) listen: SocketAddr,
    pub(crate) keys_listen: Option<SocketAddr>,
    pub(crate) state_dir: PathBuf,
    pub(crate) redis: Option<RedisConfig>,
    pub(crate) max_connections: usize,
    pub(crate) json_logs: bool,
}

impl Source {
    /// The named file; else Docker's variables, if they are set; else a file in one of the usual places.
    pub(crate) fn find(file: Option<PathBuf>) -> Self {
        let variables = variables();
        // A file that is there but closed to us must give an error, not be passed over.
        let is_there = |path: &PathBuf| path.try_exists().unwrap_or(true);
        let usual =
            || USUAL_PLACES.iter().map(PathBuf::from).find(is_there).filter(|_| !docker::is_configured(&variables));
        Self { file: file.or_else(usual), variables }
    }

    /// Whether nothing at all says how to run.
    pub(crate) fn is_blank(&self) -> bool {
        let is_set = |key: &&str| self.variables.contains_key(&variable_name(key));
        self.file.is_none() && !docker::is_configured(&self.variables) && !SETTINGS.iter().any(is_set)
    }

    pub(crate) fn load(&self) -> Result<Config, ConfigError> {
        let Some(path) = &self.file else {
            let mut config = Config::build(docker::read(&self.variables)?, Path::new(""), &self.variables)?;
            let main = docker::main_host(&self.variables);
            config.realms.iter_mut().for_each(|realm| realm.may_be_default = realm.name == main);
            return Ok(config);
        };
        let bytes = files::read(path, MOST_FILE_BYTES)
            .map_err(|error| ConfigError(format!("cannot read {}: {error}", path.display())))?;
        self.load_from(path, &bytes)
    }

    /// The configuration as it would be with `bytes` in the file at `path`.
    pub(crate) fn load_from(&self, path: &Path, bytes: &[u8]) -> Result<Config, ConfigError> {
        let name = path.display().to_string();
        let text = text::decode(bytes).map_err(|line| {
            ConfigError(format!("{name}, line {line}: this is not UTF-8 or UTF-16; save the file as UTF-8"))
        })?;
        Config::build(Document::parse(&name, &text)?, path.parent().unwrap_or(Path::new("")), &self.variables)
    }
}

impl Config {
    fn build(Document { mut top, realms }: Document, base: &Path, variables: &Variables) -> Result<Self, ConfigError> {
        if let Some(key) = top.keys().find(|key| !SETTINGS.contains(key) && realm::is_setting(key)) {
            return Err(
                top.error(key, "is a realm's setting: move it below a line such as [realm.\"meet.example.com\"]")
            );
        }
        top.reject_unknown(&[SETTINGS, &["realm"]].concat())?;
        apply_variables(&mut top, variables);
        let server = ServerConfig::read(&top, base)?;
        let api_token = secrets::read_token(&top, "api_token", base)?;
        if api_token.is_none() && !server.listen.ip().to_canonical().is_loopback() {
            return Err(
                top.error("listen", "is not loopback, so set `api_token` too (`openssl rand -hex 32` makes one)")
            );
        }
        let levels = "must be error, warn, info, debug or trace";
        let log_level =
            top.string("log_level")?.unwrap_or("info").parse().map_err(|_| top.error("log_level", levels))?;
        let realm = |(name, settings): (String, Settings)| RealmConfig::read(name, settings, &top, base, variables);
        Ok(Self {
            server,
            keys_dir: base.join(top.string("keys_dir")?.unwrap_or("keys")),
            api_token,
            admin_token: secrets::read_token(&top, "admin_token", base)?,
            log_level,
            realms: realms.into_iter().map(realm).collect::<Result<_, _>>()?,
        })
    }
}

impl ServerConfig {
    fn read(top: &Settings, base: &Path) -> Result<Self, ConfigError> {
        let address = |key| {
            let parse = |text: &str| text.to_socket_addrs().ok().and_then(Iterator::min);
            let expected = || top.error(key, "must be an address and a port, such as \"127.0.0.1:8017\"");
            top.string(key)?.map(|text| parse(text).ok_or_else(expected)).transpose()
        };
        Ok(Self {
            listen: address("listen")?.unwrap_or(([127, 0, 0, 1], 8017).into()),
            keys_listen: address("keys_listen")?,
            state_dir: base.join(top.string("state_dir")?.unwrap_or("state")),
            redis: redis::read(top, base)?,
            max_connections: top.integer("max_connections", 8..=1_000_000)?.unwrap_or(2048) as usize,
            json_logs: match top.string("log_format")? {
                None | Some("text") => false,
                Some("json") => true,
                Some(_) => return Err(top.error("log_format", "must be text or json")),
            },
        })
    }

    /// The first setting that differs.
    pub(crate) fn change_from(&self, old: &Self) -> Option<&'static str> {
        let changes = [
            ("listen", self.listen != old.listen),
            ("keys_listen", self.keys_listen != old.keys_listen),
            ("state_dir", self.state_dir != old.state_dir),
            ("redis_url", self.redis.as_ref().map(|redis| &redis.url) != old.redis.as_ref().map(|redis| &redis.url)),
            ("redis_sentinels", self.redis != old.redis),
            ("max_connections", self.max_connections != old.max_connections),
            ("log_format", self.json_logs != old.json_logs),
        ];
        changes.into_iter().find(|(_, changed)| *changed).map(|(name, _)| name)
    }

    /// Where a program on this machine reaches the API.
    pub(crate) fn local_address(&self) -> SocketAddr {
        let mut address = self.listen;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
        }
        address
    }

    /// Where the daemon keeps the admin token that it made itself.
    pub(crate) fn admin_token_path(&self) -> PathBuf {
        self.state_dir.join("admin_token")
    }
}

pub(crate) fn variables() -> Variables {
    std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok())).collect()
}

/// A variable beats the file. An empty one counts as unset, since Compose passes unset ones on that way; but an
/// empty token is kept, to be refused, and never silently opens the API.
fn apply_variables(top: &mut Settings, variables: &Variables) {
    for key in SETTINGS {
        let name = variable_name(key);
        let Some(value) = variables.get(&name).filter(|value| !value.is_empty() || key.ends_with("_token")) else {
            continue;
        };
        let twin = key.strip_suffix("_file").map_or_else(|| format!("{key}_file"), String::from);
        if variables.get(&variable_name(&twin)).is_none_or(String::is_empty) {
            top.remove(&twin);
        }
        top.set(key, value.as_str(), Origin::Variable(name));
    }
}

fn variable_name(key: &str) -> String {
    format!("ROOMKEY_{}", key.to_uppercase())
}

fn read_authority(settings: &Settings, key: &str, base: &Path) -> Result<Option<Authority>, ConfigError> {
    let read =
        |file| Authority::read(&base.join(file)).map_err(|why| settings.error(key, format!("cannot be used: {why}")));
    settings.string(key)?.map(read).transpose()
}
