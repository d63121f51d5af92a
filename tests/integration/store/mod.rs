//! The promise of `docs/revocation.md` under faults: of the file, the disk, the clock, Redis and the network.

mod certificates;
pub mod clock;
mod disk;
mod history;
mod long;
mod lossy_redis;
mod release;
mod restore;
mod sentinel;
mod servers;
mod switch;

use serde_json::json;

use crate::support::daemon::{Daemon, secret_realm};
use crate::support::tokens::token;
use crate::support::within;

const AT_ONCE: f64 = 1.0;
const FAIL_OVER: f64 = 15.0;

fn alone() -> String {
    secret_realm("single_use = true")
}

fn in_fleet(redis_port: u16) -> String {
    format!("redis_url = 'redis://127.0.0.1:{redis_port}'\n{}", alone())
}

fn with_jti(jti: &str) -> String {
    token(json!({"jti": jti}))
}

#[track_caller]
fn revoke(node: &Daemon, jtis: &[&str]) {
    assert_eq!(node.revoke(json!({"jti": jtis})).verdict(), "200");
}

fn refuses(node: &Daemon, jti: &str) -> bool {
    match node.verdict(&with_jti(jti)).as_str() {
        "401 revoked" => true,
        "200" => false,
        other => panic!("{jti}: {other}"),
    }
}

#[track_caller]
fn all_refuse<'a>(seconds: f64, nodes: impl IntoIterator<Item = &'a Daemon> + Copy, jtis: &[&str]) {
    let hold = || nodes.into_iter().all(|node| jtis.iter().all(|jti| refuses(node, jti)));
    within(seconds, &format!("every node refuses {jtis:?}"), hold);
}

/// Waits for `/readyz` to name the problem, and checks that the metrics, the log and `doctor` agree.
#[track_caller]
fn tells(node: &Daemon, problem: &str, is_current: bool, words: &str) {
    within(8.0, &format!("/readyz names {problem}"), || {
        let ready = node.get("/readyz").body;
        ready["problems"].as_array().unwrap().contains(&json!(problem)) && ready["current"] == is_current
    });
    assert_eq!(node.get("/readyz?strict").status, 503);
    assert_eq!(node.metric(&["roomkey_store_up"]), 0.0);
    crate::support::assert_has(node.log(), &[words]);
    crate::support::assert_has(node.cli("doctor --no-prosody").failed(1), &[words]);
}

#[track_caller]
fn recovers(node: &Daemon) {
    within(FAIL_OVER, "the node is well", || {
        node.get("/readyz?strict").body == json!({"status": "ready", "current": true, "problems": []})
            && node.metric(&["roomkey_store_current"]) + node.metric(&["roomkey_store_up"]) == 2.0
    });
}

/// A backup of a node's file, taken with SQLite's lock held.
fn back_up(node: &Daemon) -> Vec<u8> {
    let mut file = rusqlite::Connection::open(node.path("state/roomkey.db")).unwrap();
    let _lock = file.transaction_with_behavior(rusqlite::TransactionBehavior::Exclusive).unwrap();
    // By another process: closing a second descriptor in this one would drop the lock.
    std::process::Command::new("cat").arg(node.path("state/roomkey.db")).output().unwrap().stdout
}

/// The values that a node's file has as revoked.
fn in_file(node: &Daemon) -> Vec<String> {
    let flags = rusqlite::OpenFlags::SQLITE_OPEN_READ_WRITE;
    let read = rusqlite::Connection::open_with_flags(node.path("state/roomkey.db"), flags).and_then(|file| {
        let mut select = file.prepare("SELECT value FROM revocations WHERE NOT undone ORDER BY value")?;
        select.query_map([], |row| row.get(0))?.collect()
    });
    read.unwrap_or_default()
}
