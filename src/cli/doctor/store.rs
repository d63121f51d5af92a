//! The doctor's look at the store: at the file and Redis themselves, and at what the daemon makes of them.

use super::{Findings, Level};
use crate::config::ServerConfig;
use crate::store::{Problem, Status, Store, Survey, Trouble};

const MOST_SKEW_SECONDS: i64 = 30;

pub(super) async fn check(server: &ServerConfig, findings: &mut Findings) {
    if server.redis.is_none() && !Store::exists(&server.state_dir).unwrap_or(true) {
        return findings.ok("store", format!("none yet; the daemon makes it in {}", server.state_dir.display()));
    }
    let opened = async {
        let store = Store::open(&server.state_dir, server.redis.as_ref())?;
        store.load().await.map(|()| store)
    };
    let store = match opened.await {
        Ok(store) => store,
        Err(error) => {
            let advice = "Do as that says. If it is about access, run doctor as root.";
            return findings.add(Level::Fail, "store", error.to_string(), advice);
        }
    };
    findings.ok("store", format!("sound, with {} revocation(s)", store.len()));
    store.check_disk().await.iter().for_each(|trouble| fail("store", trouble, findings));
    if server.redis.is_some() {
        check_redis(&store, findings).await;
    }
}

pub(super) fn check_daemon(status: &Status, findings: &mut Findings) {
    status.problems.iter().for_each(|trouble| fail("daemon's store", trouble, findings));
    if status.current {
        findings.ok("daemon's store", "it holds every revocation");
    }
    if let Some(doubt) = &status.clock {
        let advice =
            "Check the clock. If it is right, this ends by itself within a day; until then lapsed entries stay longer.";
        findings.add(Level::Warn, "clock", doubt, advice);
    }
}

async fn check_redis(store: &Store, findings: &mut Findings) {
    if let Err(error) = store.pull().await {
        return findings.add(Level::Fail, "store", error.to_string(), advice(Problem::RedisUnreachable));
    }
    // This command follows nothing, so it is behind as soon as it has read.
    let mut problems = store.status().problems;
    problems.retain(|trouble| trouble.problem != Problem::Behind);
    problems.iter().for_each(|trouble| fail("store", trouble, findings));
    if problems.is_empty() {
        findings.ok("store", "Redis answers, and takes writes");
    }
    let Some(Survey { seconds_ahead, eviction_policy, failing_sentinels }) = store.survey().await else { return };
    if seconds_ahead.abs() > MOST_SKEW_SECONDS {
        let way = if seconds_ahead > 0 { "ahead of" } else { "behind" };
        let message = format!("Redis's is {} s {way} this machine's", seconds_ahead.abs());
        findings.add(
            Level::Warn,
            "clock",
            message,
            "Run NTP on both: a revocation by user covers tokens by their time.",
        );
    }
    if let Some(policy) = eviction_policy {
        let message = format!("Redis may evict what roomkey stores: its maxmemory-policy is {policy}");
        findings.add(Level::Warn, "store", message, "Set maxmemory-policy to noeviction.");
    }
    for why in failing_sentinels {
        findings.add(
            Level::Warn,
            "Sentinel",
            why,
            "Start it, or correct redis_sentinels. A fail-over needs most of them.",
        );
    }
}

fn fail(subject: &str, trouble: &Trouble, findings: &mut Findings) {
    findings.add(Level::Fail, subject, &trouble.why, advice(trouble.problem));
}

fn advice(problem: Problem) -> &'static str {
    match problem {
        Problem::RedisUnreachable => "Start Redis, or correct redis_url, redis_sentinels and the certificates.",
        Problem::RedisReadOnly => "Point redis_url at the master, or set redis_sentinels.",
        Problem::RedisRefusesWrites => {
            "Put right what Redis names, such as maxmemory. Until then, revoking and single-use logins fail."
        }
        Problem::MasterUnconfirmed => "Bring most of the Sentinels back in reach, or let Redis take new connections.",
        Problem::RedisUnusable | Problem::FileUnreadable => "Do as that says. Known revocations hold meanwhile.",
        Problem::FileUnwritable => {
            "Make room on that disk, or make state_dir writable. Known revocations hold meanwhile."
        }
        Problem::Behind => "Wait a moment. If it lasts, see whether Redis evicts, or the disk or Redis is overloaded.",
    }
}
