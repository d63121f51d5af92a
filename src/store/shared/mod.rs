//! Redis, through which a fleet shares revocations and single use. `store.lua` has the keys and what is done to them.

mod config;
mod link;
mod sentinel;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use redis::{FromRedisValue, RedisError, Script, ScriptInvocation};
use serde::Serialize;
use serde_json::{Value, json};

use super::health::{Problem, Trouble};
use super::record::{Id, KEPT_AFTER_EXPIRY, Record};
use super::single_use::Spend;
use crate::base::{clock, text};
use link::{Connection, Link};

pub(crate) use config::RedisConfig;

const FORMAT_VERSION: i64 = 1;
const KEYS: [&str; 6] =
    ["roomkey:meta", "roomkey:records", "roomkey:log", "roomkey:to_drop", "roomkey:digest", "roomkey:sums"];
/// Shorter than the wait for an answer, so that Redis never spends a `jti` after its login was refused.
const SPEND_WITHIN_MS: i64 = 1000;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("store.lua")));

pub(super) struct Shared {
    pub(super) link: Link,
}

/// Where a node's last poll ended. It only saves work: the digest finds whatever a wrong place skips.
#[derive(Serialize)]
pub(super) struct Place {
    lifetime: String,
    after: i64,
    cursors: Vec<String>,
}

pub(super) struct Poll {
    /// What was written since the last poll.
    pub(super) records: Vec<Result<Record, Trouble>>,
    pub(super) has_more: bool,
    /// The sum of all fingerprints. `None` while the digest is being made.
    pub(super) total: Option<u64>,
    /// The sum in each bucket, if that was asked for.
    pub(super) sums: Option<HashMap<usize, u64>>,
    pub(super) size: usize,
    /// Redis's keys disagree with each other, and each poll mends a page of that.
    pub(super) is_mending: bool,
    /// Why Redis takes no writes.
    pub(super) refusal: Option<Trouble>,
}

/// What Redis says of itself, where its access rules let it.
pub(crate) struct Survey {
    pub(crate) seconds_ahead: i64,
    /// Set only if Redis may evict.
    pub(crate) eviction_policy: Option<String>,
    /// Why each of the Sentinels that name no master does not, and whether some are not listed.
    pub(crate) failing_sentinels: Vec<String>,
}

impl Default for Place {
    fn default() -> Self {
        Self { lifetime: String::new(), after: 0, cursors: vec!["0".into(); 3] }
    }
}

impl Shared {
    pub(super) fn new(config: &RedisConfig) -> Self {
        Self { link: Link::new(config.clone()) }
    }

    pub(super) async fn poll(&self, place: &mut Place, with_sums: bool) -> Result<Poll, Trouble> {
        let mut request = json!(place);
        request["with_sums"] = with_sums.into();
        let ((lifetime, after, cursors), records, has_more, total, sums, size, is_mending, refusal): (
            _,
            Vec<Vec<u8>>,
            _,
            _,
            _,
            _,
            _,
            Option<String>,
        ) = self.ask("poll", &[], request).await?;
        *place = Place { lifetime, after, cursors };
        let records = records.iter().map(|json| parse(json)).collect();
        Ok(Poll { records, has_more, total, sums, size, is_mending, refusal: refusal.as_deref().map(refused) })
    }

    /// The fingerprint of each record in these buckets.
    pub(super) async fn fingerprints(&self, buckets: &[usize]) -> Result<HashMap<Id, u64>, Trouble> {
        let listed: HashMap<String, u64> = self.ask("buckets", &[], json!({"buckets": buckets})).await?;
        Ok(listed.into_iter().filter_map(|(id, fingerprint)| Some((Id::from_hex(&id)?, fingerprint))).collect())
    }

    /// Redis's time in milliseconds, and those of the records that it has.
    pub(super) async fn get(&self, ids: &[Id]) -> Result<(i64, Vec<Result<Record, Trouble>>), Trouble> {
        let request = json!({"ids": ids.iter().map(|id| id.to_hex()).collect::<Vec<_>>()});
        let (now_ms, found): (i64, Vec<Option<Vec<u8>>>) = self.ask("get", &[], request).await?;
        let checked = |(id, json): (&Id, Option<Vec<u8>>)| match parse(&json?) {
            Ok(record) if record.revocation.id() != *id => Some(Err(damaged(&"a record does not match its id"))),
            outcome => Some(outcome),
        };
        Ok((now_ms, ids.iter().zip(found).filter_map(checked).collect()))
    }

    /// Joins each record with the one held, and waits for a replica.
    pub(super) async fn merge(&self, records: &[Record]) -> Result<(), Trouble> {
        let ((), connection) = self.link.run(&merging(records)).await?;
        self.link.replicate(&connection).await
    }

    /// Like [`merge`](Self::merge), for records that were acknowledged long ago.
    pub(super) async fn refill(&self, records: &[Record]) -> Result<(), Trouble> {
        self.link.run(&merging(records)).await.map(|((), _)| ())
    }

    /// Deletes one page of lapsed records, and says whether there were any.
    pub(super) async fn purge(&self, now: i64, leeway: i64) -> Result<bool, Trouble> {
        self.ask::<usize>("purge", &[], json!({"now": now, "leeway": leeway})).await.map(|count| count > 0)
    }

    /// Redis's time in milliseconds, and the session that has the `jti`.
    pub(super) async fn holder_of(&self, spend: &Spend) -> Result<(i64, Option<String>), Trouble> {
        self.ask("holder", &login_keys(spend.id), json!({"session": spend.session})).await
    }

    /// Gives the `jti` to the session if it is free and Redis's time is still about `now_ms`. Returns who has it.
    pub(super) async fn spend(
        &self,
        spend: &Spend,
        attempt: &str,
        leeway: i64,
        now_ms: i64,
    ) -> Result<String, Trouble> {
        let request =
            json!({"attempt": attempt, "deadline": now_ms + SPEND_WITHIN_MS, "spends": [terms(spend, leeway)]});
        let call = call("spend", &login_keys(spend.id), request);
        let (mut holders, connection): (Vec<Option<String>>, Arc<Connection>) = self.link.run(&call).await?;
        match holders.pop().flatten() {
            Some(holder) => Ok(holder),
            None => self.link.replicate(&connection).await.map(|()| spend.session.clone()),
        }
    }

    /// Makes sure that Redis knows of these uses, and returns how many it had lost.
    pub(super) async fn respend(&self, spends: &[Spend], leeway: i64) -> Result<usize, Trouble> {
        let (keys, spends): (Vec<_>, Vec<_>) =
            spends.iter().map(|spend| (spent_key(spend.id), terms(spend, leeway))).unzip();
        let holders: Vec<Option<String>> = self.ask("spend", &keys, json!({"spends": spends})).await?;
        Ok(holders.iter().filter(|holder| holder.is_none()).count())
    }

    /// Frees the `jti`, if that attempt spent it and the session has not asked again.
    pub(super) async fn release(&self, spend: &Spend, attempt: &str) -> Result<(), Trouble> {
        self.ask("release", &login_keys(spend.id), json!({"session": spend.session, "attempt": attempt})).await
    }

    /// Of this machine's clock.
    pub(super) async fn seconds_ahead(&self) -> Result<i64, Trouble> {
        let now_ms = self.get(&[]).await?.0;
        Ok(now_ms / 1000 - clock::now())
    }

    pub(super) async fn survey(&self) -> Result<Survey, Trouble> {
        let seconds_ahead = self.seconds_ahead().await?;
        let memory = self.link.info("memory").await;
        let is_bounded = memory.as_ref().and_then(|memory| memory.get::<u64>("maxmemory")).is_some_and(|most| most > 0);
        let policy = memory.and_then(|memory| memory.get::<String>("maxmemory_policy"));
        let eviction_policy = policy.filter(|policy| is_bounded && policy != "noeviction");
        Ok(Survey { seconds_ahead, eviction_policy, failing_sentinels: self.link.failing_sentinels().await })
    }

    async fn ask<T: FromRedisValue>(&self, operation: &str, keys: &[String], request: Value) -> Result<T, Trouble> {
        self.link.run(&call(operation, keys, request)).await.map(|(answer, _)| answer)
    }
}

fn call(operation: &str, keys: &[String], mut request: Value) -> ScriptInvocation<'static> {
    request["fresh_name"] = uuid::Uuid::new_v4().to_string().into();
    let mut call = SCRIPT.prepare_invoke();
    call.key(&KEYS).key(keys).arg(operation).arg(request.to_string());
    call
}

fn merging(records: &[Record]) -> ScriptInvocation<'static> {
    let records: Vec<_> = records.iter().map(|record| (record.revocation.id().to_hex(), record)).collect();
    call("merge", &[], json!({"records": records}))
}

fn spent_key(id: Id) -> String {
    format!("roomkey:spent:{}", id.to_hex())
}

fn login_keys(id: Id) -> [String; 2] {
    [spent_key(id), format!("roomkey:attempt:{}", id.to_hex())]
}

/// A key lives for a span and not until a time, so that a Redis whose clock is ahead does not drop it at once.
fn terms(spend: &Spend, leeway: i64) -> Value {
    let seconds = spend.drop_at.map(|at| (at - clock::now()).max(KEPT_AFTER_EXPIRY) + leeway);
    json!({"session": spend.session, "seconds": seconds})
}

fn parse(json: &[u8]) -> Result<Record, Trouble> {
    serde_json::from_slice(json).map_err(|error| damaged(&error))
}

fn describe(error: RedisError) -> Trouble {
    let detail = error.detail().unwrap_or_default();
    match error.code() {
        Some("FORMAT") => Problem::RedisUnusable.because(format!(
            "the store in Redis has format version {}, and this roomkey knows up to {FORMAT_VERSION}: install a newer roomkey",
            text::clip(detail)
        )),
        Some("REFUSED") => refused(detail),
        Some("READONLY" | "OOM" | "NOREPLICAS" | "MISCONF") => refused(&error.to_string()),
        _ if error.to_string().contains("WRONGTYPE") => damaged(&error),
        _ => unreachable(&error),
    }
}

fn unreachable(why: &dyn std::fmt::Display) -> Trouble {
    let why = text::one_line(&why.to_string());
    Problem::RedisUnreachable.because(format!("Redis is out of reach (setting: redis_url): {why}"))
}

fn refused(answer: &str) -> Trouble {
    let answer = text::one_line(answer);
    if answer.starts_with("REPLICA") || answer.contains("read only") {
        Problem::RedisReadOnly
            .because("Redis is a read-only replica, or one that keeps writes to itself, and not the master")
    } else if answer.contains("maxmemory") {
        Problem::RedisRefusesWrites.because(format!("Redis is out of memory: {answer}"))
    } else {
        Problem::RedisRefusesWrites.because(format!("Redis refuses writes: {answer}"))
    }
}

fn damaged(how: &dyn std::fmt::Display) -> Trouble {
    Problem::RedisUnusable.because(format!(
        "the store in Redis is damaged ({}): delete the keys {}, and running nodes fill them again",
        text::clip(&how.to_string()),
        KEYS.join(", ")
    ))
}
