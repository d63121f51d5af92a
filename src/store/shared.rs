//! Redis, through which a fleet shares revocations and single use.
//!
//! `roomkey:records` maps each id to its record, `roomkey:log` orders the ids by their latest write, and
//! `roomkey:meta` holds the format version, the write counter and a name for this lifetime of the data.

use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, FromRedisValue, RedisError, Script, TlsCertificates};

use super::record::{Id, Record};
use super::{Spend, StoreError};
use crate::budget::lock;
use crate::text::{self, Secret};
use crate::tls::Authority;

const FORMAT_VERSION: i64 = 1;
const TIMEOUT: Duration = Duration::from_millis(1500);
const KEYS: [&str; 4] = ["roomkey:meta", "roomkey:records", "roomkey:log", "roomkey:to_drop"];

/// Every script starts by making sure that the data is in a format it knows. `ARGV[1]` names a new lifetime.
fn script(body: &str) -> Script {
    Script::new(&format!(
        "local meta, records, log, to_drop = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
         local version = redis.call('HGET', meta, 'version')
         if not version then
           redis.call('HSET', meta, 'version', {FORMAT_VERSION}, 'lifetime', ARGV[1])
         elseif version ~= '{FORMAT_VERSION}' then
           return redis.error_reply('FORMAT ' .. version)
         end
         {body}"
    ))
}

static MERGE: LazyLock<Script> = LazyLock::new(|| {
    script(
        "for i = 2, #ARGV, 3 do
           local id, new, drop_at = ARGV[i], cjson.decode(ARGV[i + 1]), tonumber(ARGV[i + 2])
           local held = redis.call('HGET', records, id)
           held = held and cjson.decode(held)
           local changed = not held or new.stamp > held.stamp or (new.stamp == held.stamp and held.undone and not new.undone)
           if held and not held.undone and not new.undone then
             for _, field in ipairs { 'revoked_at', 'expires_at', 'stamp' } do
               local endless = new[field] == cjson.null or held[field] == cjson.null
               new[field] = endless and cjson.null or math.max(new[field], held[field])
               changed = changed or new[field] ~= held[field]
             end
             local held_drop_at = tonumber(redis.call('ZSCORE', to_drop, id))
             drop_at = drop_at and held_drop_at and math.max(drop_at, held_drop_at)
           end
           if changed then
             redis.call('ZADD', log, redis.call('HINCRBY', meta, 'seq', 1), id)
             redis.call('HSET', records, id, cjson.encode(new))
             if drop_at then redis.call('ZADD', to_drop, drop_at, id) else redis.call('ZREM', to_drop, id) end
           end
         end",
    )
});

static PULL: LazyLock<Script> = LazyLock::new(|| {
    script(
        "local page = redis.call('ZRANGEBYSCORE', log, '(' .. ARGV[2], '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[3])
         local found = {}
         for i = 1, #page, 2 do found[#found + 1] = redis.call('HGET', records, page[i]) or '' end
         return { redis.call('HGET', meta, 'lifetime'), page[#page] or ARGV[2], found }",
    )
});

static GET: LazyLock<Script> = LazyLock::new(|| {
    script(
        "local found = {}
         for i = 2, #ARGV do found[i - 1] = redis.call('HGET', records, ARGV[i]) end
         return found",
    )
});

static PURGE: LazyLock<Script> = LazyLock::new(|| {
    script(
        "local lapsed = redis.call('ZRANGEBYSCORE', to_drop, '-inf', ARGV[2], 'LIMIT', 0, 1000)
         for _, id in ipairs(lapsed) do
           redis.call('ZREM', log, id)
           redis.call('HDEL', records, id)
           redis.call('ZREM', to_drop, id)
         end
         return #lapsed",
    )
});

static SPEND: LazyLock<Script> = LazyLock::new(|| {
    script(
        "if redis.call('SETNX', KEYS[5], ARGV[2]) == 1 and ARGV[3] ~= '' then redis.call('EXPIREAT', KEYS[5], ARGV[3]) end
         return redis.call('GET', KEYS[5])",
    )
});

#[derive(Clone, PartialEq)]
pub(crate) struct RedisConfig {
    pub(crate) url: Secret,
    pub(crate) authority: Option<Authority>,
}

impl RedisConfig {
    pub(crate) fn client(&self) -> Result<Client, RedisError> {
        match &self.authority {
            None => Client::open(self.url.expose()),
            Some(authority) => {
                let certificates = TlsCertificates { client_tls: None, root_cert: Some(authority.to_pem().into()) };
                Client::build_with_tls(self.url.expose(), certificates)
            }
        }
    }
}

pub(super) struct Shared {
    client: Client,
    /// With the number of connections made so far.
    connection: Mutex<(Option<MultiplexedConnection>, u64)>,
}

/// The records written after some point.
pub(super) struct Page {
    /// Changes when Redis may have lost data: it was emptied, or the connection to it broke.
    pub(super) lifetime: (String, u64),
    pub(super) last_seq: i64,
    pub(super) records: Vec<Record>,
}

#[derive(Debug)]
pub(super) enum SharedError {
    Unreachable(String),
    /// What Redis holds is damaged or too new.
    Unusable(String),
}

impl From<SharedError> for StoreError {
    fn from((SharedError::Unreachable(why) | SharedError::Unusable(why)): SharedError) -> Self {
        Self(why)
    }
}

impl Shared {
    pub(super) fn new(config: &RedisConfig) -> Result<Self, SharedError> {
        Ok(Self { client: config.client().map_err(describe)?, connection: Mutex::default() })
    }

    pub(super) async fn merge(&self, records: &[Record]) -> Result<(), SharedError> {
        let fields = |record: &Record| {
            let json = serde_json::to_string(record).expect("a record is plain data");
            [record.revocation.id().to_hex(), json, optional(record.drop_at())]
        };
        self.run(&MERGE, None, records.iter().flat_map(fields).collect()).await
    }

    pub(super) async fn get(&self, ids: &[Id]) -> Result<Vec<Option<Record>>, SharedError> {
        let found: Vec<Option<String>> = self.run(&GET, None, ids.iter().map(|id| id.to_hex()).collect()).await?;
        found.iter().map(|json| json.as_deref().map(parse).transpose()).collect()
    }

    pub(super) async fn since(&self, seq: i64, most: usize) -> Result<Page, SharedError> {
        let (lifetime, last_seq, records): (String, i64, Vec<String>) =
            self.run(&PULL, None, vec![seq.to_string(), most.to_string()]).await?;
        let records = records.iter().map(|json| parse(json)).collect::<Result<_, _>>()?;
        Ok(Page { lifetime: (lifetime, lock(&self.connection).1), last_seq, records })
    }

    /// Gives the `jti` to the session if it is free, and returns the session that has it.
    pub(super) async fn spend(&self, spend: &Spend, leeway: i64) -> Result<String, SharedError> {
        let key = format!("roomkey:spent:{}", spend.id.to_hex());
        self.run(&SPEND, Some(key), vec![spend.session.clone(), optional(spend.drop_at.map(|at| at + leeway))]).await
    }

    pub(super) async fn purge(&self, cutoff: i64) -> Result<(), SharedError> {
        while self.run::<usize>(&PURGE, None, vec![cutoff.to_string()]).await? > 0 {}
        Ok(())
    }

    /// Every script can be repeated safely, so a connection that broke while idle costs no caller.
    async fn run<T: FromRedisValue>(
        &self,
        script: &Script,
        key: Option<String>,
        values: Vec<String>,
    ) -> Result<T, SharedError> {
        let mut call = script.prepare_invoke();
        call.key(&KEYS).key(key).arg(uuid::Uuid::new_v4().to_string()).arg(values);
        let kept = lock(&self.connection).0.clone();
        if let Some(mut connection) = kept {
            match call.invoke_async(&mut connection).await {
                Ok(answer) => return Ok(answer),
                Err(error) => {
                    // Also after a refusal: behind one name, a failover may have made this server a replica.
                    lock(&self.connection).0 = None;
                    if !error.is_connection_dropped() || error.is_timeout() {
                        return Err(describe(error));
                    }
                }
            }
        }
        call.invoke_async(&mut self.connect().await?).await.map_err(describe)
    }

    async fn connect(&self) -> Result<MultiplexedConnection, SharedError> {
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(Some(TIMEOUT)).set_response_timeout(Some(TIMEOUT));
        let connection = self.client.get_multiplexed_async_connection_with_config(&config).await.map_err(describe)?;
        let mut kept = lock(&self.connection);
        if kept.0.is_none() {
            *kept = (Some(connection.clone()), kept.1 + 1);
        }
        Ok(connection)
    }
}

fn optional(time: Option<i64>) -> String {
    time.map(|time| time.to_string()).unwrap_or_default()
}

fn parse(json: &str) -> Result<Record, SharedError> {
    serde_json::from_str(json).map_err(|error| damaged(&error))
}

fn describe(error: RedisError) -> SharedError {
    match error.code() {
        Some("FORMAT") => SharedError::Unusable(format!(
            "the store in Redis has format version {}, and this roomkey knows up to {FORMAT_VERSION}: install a newer roomkey",
            text::clip(error.detail().unwrap_or_default())
        )),
        Some("WRONGTYPE") => damaged(&error),
        _ => SharedError::Unreachable(format!(
            "Redis is out of reach (setting: redis_url): {}",
            text::one_line(&error.to_string())
        )),
    }
}

fn damaged(how: &dyn std::fmt::Display) -> SharedError {
    SharedError::Unusable(format!(
        "the store in Redis is damaged ({}): delete the keys {}, and running nodes fill them again",
        text::clip(&how.to_string()),
        KEYS.join(", ")
    ))
}
