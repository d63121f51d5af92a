//! The settings of a fleet's Redis.

use std::path::Path;

use super::{read_authority, secrets};
use crate::base::settings::{ConfigError, Settings};
use crate::base::text::Secret;
use crate::base::tls::{Authority, Identity};
use crate::store::RedisConfig;

const NEED_URL: [&str; 4] = ["redis_sentinels", "redis_sentinels_file", "redis_cert_file", "redis_key_file"];

pub(super) fn read(top: &Settings, base: &Path) -> Result<Option<RedisConfig>, ConfigError> {
    let authority = read_authority(top, "redis_ca_file", base)?;
    let Some(url) = secrets::read_one(top, "redis_url", base)? else {
        return match NEED_URL.iter().find(|key| top.has(key)) {
            Some(key) => Err(top.error(key, "needs `redis_url` too")),
            None => Ok(None),
        };
    };
    let redis = RedisConfig { url, sentinels: sentinels(top, base)?, authority, identity: identity(top, base)? };
    let error = |key, problem| Err(top.error(&secrets::key_in_use(top, key), problem));
    if redis.client().is_err() {
        let form = "must have the form redis://[user:password@]host[:port][/db], with rediss:// for TLS, \
                    `redis_ca_file` and `redis_cert_file`";
        return error("redis_url", form);
    }
    if redis.sentinel_clients().is_none() {
        return error(
            "redis_sentinels",
            "must list URLs of the form redis://[user:password@]host[:port], or rediss://",
        );
    }
    if !redis.sentinels.is_empty() && redis.master_name().is_none() {
        let form = "must have the master's name in place of host and port, as in redis://:password@mymaster/0, since \
                    `redis_sentinels` is set";
        return error("redis_url", form);
    }
    Ok(Some(redis))
}

/// A variable or a file has them on one line, between commas or spaces.
fn sentinels(top: &Settings, base: &Path) -> Result<Vec<Secret>, ConfigError> {
    let lines = secrets::read_all(top, "redis_sentinels", base)?;
    let words = lines.iter().flat_map(|line| line.expose().split([',', ' '])).filter(|word| !word.is_empty());
    let urls: Vec<Secret> = words.map(Secret::new).collect();
    let key = secrets::key_in_use(top, "redis_sentinels");
    if urls.is_empty() && top.has(&key) {
        return Err(top.error(&key, "names no Sentinel"));
    }
    if urls.iter().enumerate().any(|(at, url)| urls[..at].contains(url)) {
        return Err(top.error(&key, "names a Sentinel twice, which would give it two votes"));
    }
    Ok(urls)
}

fn identity(top: &Settings, base: &Path) -> Result<Option<Identity>, ConfigError> {
    let key_setting = if top.has("redis_key_file") { "redis_key_file" } else { "redis_cert_file" };
    match (top.string("redis_cert_file")?, top.string(key_setting)?) {
        (Some(certificate), Some(key)) => {
            let unusable = |setting| move |why| top.error(setting, format!("cannot be used: {why}"));
            let chain = Authority::read(&base.join(certificate)).map_err(unusable("redis_cert_file"))?;
            Identity::read(chain, &base.join(key)).map(Some).map_err(unusable(key_setting))
        }
        (None, Some(_)) => Err(top.error("redis_key_file", "needs `redis_cert_file` too")),
        (_, None) => Ok(None),
    }
}
