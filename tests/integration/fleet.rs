//! Two daemons that share their store through a real Redis, over TLS and with a password.

use rustix::process::Signal;
use serde_json::json;

use crate::support::daemon::{Daemon, secret_realm};
use crate::support::prosody::each_version;
use crate::support::services::Redis;
use crate::support::site::Site;
use crate::support::tokens::token;
use crate::support::{assert_has, at_once, within};

fn config(redis: &Redis) -> String {
    format!("log_level = 'trace'\n{}{}", redis.settings(), secret_realm("single_use = true"))
}

fn with_jti(jti: &str) -> String {
    token(json!({"jti": jti}))
}

#[test]
fn a_revocation_on_one_node_closes_a_session_on_another() {
    each_version(|programs| {
        let redis = Redis::start();
        let (site, other) = (Site::start(programs, &config(&redis), ""), Daemon::run(&config(&redis)));
        let leaked = with_jti("leaked");
        let mut client = site.attend(&leaked);
        assert_eq!(other.login(&leaked, "elsewhere"), "401 already_used");
        other.cli("revoke --jti leaked").ok();
        within(1.0, "both nodes refuse", || {
            [&site.daemon, &other].iter().all(|node| node.verdict(&leaked) == "401 revoked")
        });
        within(4.0, "the session closes", || client.ping().is_err());
        assert_has(site.daemon.cli("revoke --list").ok(), &["jti leaked"]);
        site.daemon.cli("revoke --undo --jti leaked").ok();
        within(1.0, "the undo spreads", || other.verdict(&leaked) == "200");
        assert!(!other.log().contains("p%40ss") && !other.log().contains("p@ss"));
    });
}

#[test]
fn of_a_hundred_logins_across_the_fleet_one_gets_in() {
    let redis = Redis::start();
    let (nodes, once) = ([Daemon::run(&config(&redis)), Daemon::run(&config(&redis))], with_jti("once"));
    let verdicts = at_once(100, |index| nodes[index % 2].login(&once, &format!("session {index}")));
    assert_eq!(
        ["200", "401 already_used"].map(|verdict| verdicts.iter().filter(|seen| *seen == verdict).count()),
        [1, 99]
    );
    assert!(
        redis.cli("--scan --pattern 'roomkey:spent:*'").lines().all(|key| redis
            .cli(&format!("ttl {key}"))
            .parse::<i64>()
            .unwrap()
            > 3000)
    );
}

#[test]
fn revocations_that_race_cover_what_both_do() {
    let redis = Redis::start();
    let (fleet, alone) = ([Daemon::run(&config(&redis)), Daemon::run(&config(&redis))], Daemon::run(&secret_realm("")));
    for nodes in [[&fleet[0], &fleet[1]], [&alone, &alone]] {
        for jti in 0..20 {
            let expiry = [None, Some(crate::support::tokens::now() + 99)];
            assert_eq!(
                at_once(2, |node| nodes[node].revoke(json!({"jti": jti, "expires_at": expiry[node]})).status),
                [200; 2]
            );
        }
        assert!(nodes.iter().all(|node| node.cli("revoke --list").ok().matches("until undone").count() == 20));
    }
    assert_eq!(redis.cli("zcard roomkey:to_drop"), "0");
}

#[test]
fn with_redis_down_known_revocations_hold_and_all_catch_up_when_it_returns_empty() {
    let mut redis = Redis::start();
    let (first, mut second) = (Daemon::run(&config(&redis)), Daemon::run(&config(&redis)));
    let (leaked, pardoned, good) = (with_jti("leaked"), with_jti("pardoned"), with_jti("good"));
    first.revoke(json!({"jti": ["leaked", "pardoned"]}));
    within(1.0, "it spreads", || second.verdict(&leaked) == "401 revoked");
    second.stop(Signal::KILL);
    first.cli("revoke --undo --jti pardoned").ok();

    redis.process.signal(Signal::STOP);
    assert_eq!([first.verdict(&leaked), first.verdict(&good)], ["401 revoked", "200"]);
    assert_eq!(first.metric(&["duration_seconds_bucket", "le=\"1.0\""]), 2.0, "a check costs no round trip");
    assert_eq!(first.login(&good, "s"), "503 store_unavailable");
    redis.process.end(Signal::KILL);
    second.start();
    for node in [&first, &second] {
        assert_eq!([node.verdict(&leaked), node.verdict(&good)], ["401 revoked", "200"]);
        assert_eq!(
            [node.login(&good, "s"), node.revoke(json!({"jti": "good"})).verdict()],
            ["503 store_unavailable"; 2]
        );
        assert_has(node.cli("revoke --jti good").failed(1), &["Redis is out of reach"]);
        within(3.0, "the gauge falls", || node.metric(&["roomkey_store_up"]) == 0.0);
    }
    assert_eq!([first.get("/readyz").status, second.get("/readyz").status], [200, 503]);

    redis.revive();
    let newcomer = Daemon::run(&config(&redis));
    assert_eq!(first.revoke(json!({"jti": "later"})).status, 200);
    for node in [&first, &second, &newcomer] {
        let verdicts = || [&leaked, &with_jti("later"), &pardoned].map(|token| node.verdict(token));
        within(5.0, "it catches up", || {
            verdicts() == ["401 revoked", "401 revoked", "200"] && node.get("/readyz").status == 200
        });
    }
    assert_eq!(second.login(&good, "s"), "200");
    redis.cli("flushall");
    within(3.0, "the nodes fill it again", || redis.cli("hlen roomkey:records") == "3");
}

#[test]
fn revocations_from_before_redis_are_brought_along() {
    let (redis, mut node) = (Redis::start(), Daemon::run(&secret_realm("")));
    node.revoke(json!({"jti": (0..2500).map(|index| index.to_string()).collect::<Vec<_>>()}));
    node.configure(&config(&redis));
    node.restart();
    let other = Daemon::run(&config(&redis));
    within(20.0, "they spread", || other.metric(&["roomkey_revocations"]) == 2500.0);
}

#[test]
fn data_in_redis_that_is_damaged_or_too_new_stops_the_start() {
    let redis = Redis::start();
    let node = Daemon::prepare(&config(&redis));
    for (damage, cause) in [
        ("hset roomkey:meta version 2", "format version 2"),
        ("set roomkey:log junk", "damaged"),
        ("hset roomkey:records 00000000000000000000000000000000 junk", "damaged"),
    ] {
        redis.cli("flushall");
        redis.cli(damage);
        assert_has(node.cli("serve").failed(2), &[cause]);
    }
}
