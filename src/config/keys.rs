//! A realm's algorithms, and the secrets and key sources that go with them.

use std::path::Path;
use std::sync::Arc;

use url::Url;

use super::{read_authority, secrets};
use crate::base::settings::{ConfigError, Settings};
use crate::base::text::Secret;
use crate::base::{files, limits};
use crate::jws::{Algorithm, HmacSecret, PublicKey};
use crate::keys::{Issuer, Key, SetName, SourceConfig, SourceKind};

pub(super) const SETTINGS: &[&str] = &[
    "app_secret",
    "app_secret_file",
    "signature_algorithm",
    "public_key_file",
    "local_keys",
    "asap_key_server",
    "cache_keys_url",
    "oidc_issuer",
    "key_server_ca_file",
    "key_refresh_seconds",
    "key_stale_seconds",
    "jwt_pubkey_cache_size",
];

/// Holds only what an accepted algorithm can use.
pub(crate) struct KeyConfig {
    pub(crate) algorithms: Vec<Algorithm>,
    pub(crate) secrets: Vec<HmacSecret>,
    /// Keys that need no `kid`.
    pub(crate) fixed: Vec<Arc<PublicKey>>,
    pub(crate) local: Option<SetName>,
    /// In the order in which they are asked.
    pub(crate) sources: Vec<SourceConfig>,
}

impl KeyConfig {
    pub(super) fn read(settings: &Settings, possible: &[Algorithm], base: &Path) -> Result<Self, ConfigError> {
        let sources = read_sources(settings, base)?;
        let set = |name| SetName::new(name).map_err(|why| settings.error("local_keys", format!("is not valid: {why}")));
        let local = settings.string("local_keys")?.map(set).transpose()?;
        let (secrets, mut fixed) = read_app_secrets(settings, base)?;
        if !sources.is_empty() {
            fixed.clear();
        }
        for file in settings.list("public_key_file")?.unwrap_or_default() {
            let unusable = |why| settings.error("public_key_file", format!("cannot be used: {why}"));
            fixed.push(read_public_key(&base.join(file)).map_err(unusable)?.into());
        }
        let by_kid = !sources.is_empty() || local.is_some();
        let usual = match possible {
            [only] => *only,
            // Of Tsurugi's two, a secret decides for its own. In Jitsi's modules a key server does.
            [first, _] if !secrets.is_empty() => *first,
            _ if by_kid || !fixed.is_empty() => Algorithm::Rs256,
            _ => Algorithm::Hs256,
        };
        let algorithms = read_algorithms(settings, "signature_algorithm", possible)?.unwrap_or(vec![usual]);
        let mut config = Self { algorithms, secrets: Vec::new(), fixed: Vec::new(), local: None, sources: Vec::new() };
        if let Some(algorithm) = config.algorithms.iter().find(|algorithm| algorithm.is_hmac()) {
            secrets::require_filled(settings, "app_secret", &secrets)?;
            if secrets.is_empty() {
                let or_keys = if possible.len() > 1 && fixed.is_empty() {
                    ", or else a source of public keys such as `asap_key_server`"
                } else {
                    ""
                };
                return Err(settings.error("app_secret", format!("must hold a shared secret for {algorithm}{or_keys}")));
            }
            config.secrets = secrets.into_iter().map(HmacSecret::new).collect();
        }
        if let Some(algorithm) = config.algorithms.iter().find(|algorithm| !algorithm.is_hmac()) {
            if let Some(key) = fixed.iter().find(|key| !config.algorithms.iter().any(|algorithm| key.fits(*algorithm)))
            {
                let (listed, fitting) = (Algorithm::list(&config.algorithms), key.kind().usual_algorithm());
                return Err(settings.error(
                    "signature_algorithm",
                    format!("is {listed}, but the key is {key}, which takes {fitting}"),
                ));
            }
            if !by_kid && fixed.is_empty() {
                let sources = "`public_key_file`, `local_keys`, `asap_key_server`, `cache_keys_url` or `oidc_issuer`";
                return Err(settings.error("signature_algorithm", format!("is {algorithm}, which needs {sources}")));
            }
            config = Self { fixed, local, sources, ..config };
        }
        Ok(config)
    }

    pub(crate) fn finds_by_kid(&self) -> bool {
        self.local.is_some() || !self.sources.is_empty()
    }

    /// Whether a key may be found for a token without a `kid`.
    pub(crate) fn has_key_set(&self) -> bool {
        self.sources.iter().any(SourceConfig::is_set)
    }
}

pub(super) fn read_algorithms(
    settings: &Settings,
    key: &str,
    possible: &[Algorithm],
) -> Result<Option<Vec<Algorithm>>, ConfigError> {
    let parse = |names: Vec<String>| {
        let known = names.iter().map(|name| Algorithm::named(name).filter(|algorithm| possible.contains(algorithm)));
        let known = known.collect::<Option<Vec<_>>>().filter(|known| !known.is_empty());
        known.ok_or_else(|| settings.error(key, format!("must be {}", Algorithm::list(possible))))
    };
    settings.list(key)?.map(parse).transpose()
}

/// Sorts `app_secret` into secrets and public keys. A public key never becomes a secret: anyone could sign with it.
fn read_app_secrets(settings: &Settings, base: &Path) -> Result<(Vec<Secret>, Vec<Arc<PublicKey>>), ConfigError> {
    let error = |problem: String| settings.error(&secrets::key_in_use(settings, "app_secret"), problem);
    let (mut shared, mut public) = (Vec::new(), Vec::new());
    for secret in secrets::read_all(settings, "app_secret", base)? {
        let text = secret.expose();
        match Key::read(text.as_bytes()) {
            Ok(Key::Public(key)) => public.push(key.into()),
            Err(_) if !text.contains("-----BEGIN ") && !text.contains("\"kty\"") => shared.push(secret),
            Err(why) if !text.contains("PRIVATE KEY") => return Err(error(format!("looks like a key, but {why}"))),
            _ => return Err(error(format!("holds {PRIVATE_KEY}"))),
        }
    }
    Ok((shared, public))
}

const PRIVATE_KEY: &str =
    "a private key, which belongs with the issuer alone: give its public half (`openssl pkey -pubout -in FILE`)";

fn read_public_key(path: &Path) -> Result<PublicKey, String> {
    match Key::read(&files::read(path, limits::KEY_FILE_BYTES).map_err(|error| error.to_string())?)? {
        Key::Public(key) => Ok(key),
        _ => Err(format!("it is {PRIVATE_KEY}")),
    }
}

fn read_sources(settings: &Settings, base: &Path) -> Result<Vec<SourceConfig>, ConfigError> {
    let authority = read_authority(settings, "key_server_ca_file", base)?;
    let refresh_seconds = settings.seconds("key_refresh_seconds", 1)?;
    let stale_seconds = settings.seconds("key_stale_seconds", 0)?;
    let capacity = settings.integer("jwt_pubkey_cache_size", 1..=1_000_000)?;
    let tuned = |usual: SourceConfig| SourceConfig {
        refresh_seconds,
        stale_seconds: stale_seconds.unwrap_or(usual.stale_seconds),
        capacity: capacity.map_or(usual.capacity, i64::unsigned_abs),
        ..usual
    };
    let mut sources = Vec::new();
    if let Some(name) = settings.string("oidc_issuer")? {
        let issuer = Issuer::new(name).map_err(|why| settings.error("oidc_issuer", why))?;
        sources.push(tuned(SourceConfig::of_provider(issuer, authority.clone())));
    }
    for (key, kind) in [("cache_keys_url", SourceKind::KeySet), ("asap_key_server", SourceKind::KeyServer)] {
        let Some(text) = settings.string(key)? else { continue };
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https")).ok_or_else(|| {
            settings.error(
                key,
                "must be an http:// or https:// URL; for keys on this machine use `local_keys` or `public_key_file`",
            )
        })?;
        sources.push(tuned(SourceConfig::new(kind, url, authority.clone())));
    }
    Ok(sources)
}
