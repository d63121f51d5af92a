//! Redis goes back, loses keys, refuses writes or freezes.

use rustix::process::Signal;
use serde_json::json;

use super::servers::{KEYS, Server};
use super::switch::{Switch, Trap};
use super::{AT_ONCE, FAIL_OVER, all_refuse, in_fleet, recovers, refuses, revoke, tells, with_jti};
use crate::support::daemon::Daemon;
use crate::support::tokens::now;
use crate::support::{assert_has, pause, repository, with, within};

fn pair(port: u16) -> [Daemon; 2] {
    [(); 2].map(|()| Daemon::run(&in_fleet(port)))
}

#[test]
fn a_fail_over_to_a_replica_that_lacks_three_writes_loses_none() {
    for old_master_runs_on in [false, true] {
        let (old, new) = (Server::start(), Server::start());
        let switch = Switch::to(old.port);
        let nodes = pair(switch.port);
        revoke(&nodes[0], &["early"]);
        new.copy(&old);
        ["a", "b", "c"].iter().for_each(|jti| revoke(&nodes[0], &[jti]));
        assert_eq!(nodes[0].login(&with_jti("once"), "first"), "200");
        all_refuse(AT_ONCE, &nodes, &["a", "b", "c"]);
        if old_master_runs_on {
            switch.point(Some(new.port))
        } else {
            switch.cut_over(Some(new.port))
        }

        // From a host with no daemon, so that only Redis has it.
        Daemon::prepare(&in_fleet(switch.port)).cli("revoke --jti next").ok();
        all_refuse(FAIL_OVER, &nodes, &["next"]);
        let newcomer = Daemon::run(&in_fleet(switch.port));
        all_refuse(FAIL_OVER, [&newcomer], &["early", "a", "b", "c", "next"]);
        within(FAIL_OVER, "the use is back", || new.ask::<Vec<String>>("keys roomkey:spent:*").len() == 1);
        assert_eq!(newcomer.login(&with_jti("once"), "second"), "401 already_used");
    }
}

#[test]
fn a_log_that_goes_back_and_regains_its_length_unseen_hides_nothing() {
    let redis = Server::start();
    let node = Daemon::run(&in_fleet(redis.port));
    revoke(&node, &["early"]);
    redis.tell("save");
    revoke(&node, &["a", "b", "c"]);
    pause(0.5);
    node.process().signal(Signal::STOP);
    redis.tell("debug reload nosave");
    Daemon::prepare(&in_fleet(redis.port)).cli("revoke --jti x --jti y --jti z").ok();
    assert_eq!(redis.ask::<u32>("hget roomkey:meta seq"), 4);
    node.process().signal(Signal::CONT);
    all_refuse(AT_ONCE, [&node], &["x", "y", "z"]);
    within(5.0, "Redis is whole again", || redis.records() == 7);
    within(5.0, "it is counted", || node.metric(&["roomkey_store_repairs_total"]) == 6.0);
    assert_has(node.log(), &["lost or missed"]);
}

#[test]
fn whichever_key_or_entry_redis_loses_is_put_back() {
    let redis = Server::start();
    let (nodes, elsewhere) = (pair(redis.port), Daemon::prepare(&in_fleet(redis.port)));
    let id = nodes[0].revoke(json!({"jti": "first", "expires_at": now() + 999})).body["revocations"][0]["id"].take();
    let id = id.as_str().unwrap();
    let entries = [
        format!("hdel roomkey:records {id}"),
        format!("hset roomkey:records {id} junk"),
        format!("zrem roomkey:log {id}"),
        format!("zrem roomkey:digest {id}"),
        "zadd roomkey:log 1 stray".into(),
        "hset roomkey:meta seq 1".into(),
        "hset roomkey:sums total 7 99 7".into(),
    ];
    let losses = KEYS.iter().map(|key| format!("del {key}")).chain(entries).chain(["flushall".into()]);
    for (round, loss) in losses.enumerate() {
        redis.tell(&loss);
        elsewhere.cli(&format!("revoke --jti after-{round}")).ok();
        all_refuse(AT_ONCE, &nodes, &["first", &format!("after-{round}")]);
        within(5.0, &format!("Redis is whole after {loss}"), || {
            let sizes = ["hlen roomkey:records", "zcard roomkey:log", "zcard roomkey:digest", "zcard roomkey:to_drop"];
            sizes.map(|size| redis.ask::<usize>(size)) == [round + 2, round + 2, round + 2, 1]
                && redis.ask::<String>(&format!("hget roomkey:records {id}")).contains("first")
        });
        assert_eq!(Daemon::run(&in_fleet(redis.port)).metric(&["roomkey_revocations"]), round as f64 + 2.0, "{loss}");
    }
    nodes.iter().for_each(recovers);

    // Nodes that agree with Redis read no bucket and write nothing.
    pause(1.0);
    let changes = redis.info("rdb_changes_since_last_save");
    redis.tell("config resetstat");
    pause(1.0);
    assert!(!redis.ask::<String>("info commandstats").contains("hgetall"));
    assert_eq!(redis.info("rdb_changes_since_last_save"), changes);
}

#[test]
fn an_evicted_use_is_put_back_by_the_node_that_admitted_it() {
    let redis = Server::start();
    let mut nodes = pair(redis.port);
    assert_eq!(nodes[0].login(&with_jti("once"), "first"), "200");
    nodes[0].restart();
    let key = redis.ask::<Vec<String>>("keys roomkey:spent:*").remove(0);
    redis.tell(&format!("del {key}"));
    within(5.0, "it is back, and expires", || redis.ask::<i64>(&format!("ttl {key}")) > 86_400);
    assert_eq!(nodes[1].login(&with_jti("once"), "second"), "401 already_used");
    redis.tell("config set maxmemory 1gb maxmemory-policy allkeys-lru");
    assert_has(nodes[0].cli("doctor --no-prosody").stdout, &["WARN", "allkeys-lru"]);
}

#[test]
fn what_has_lapsed_leaves_redis_and_the_nodes_and_stays_away() {
    let redis = Server::start();
    let node = Daemon::run(&in_fleet(redis.port));
    revoke(&node, &["kept"]);
    // It is due by the clock of a node that starts now, but was not when the running one last looked.
    let due = now() - 86_400 + 2;
    let mut record = Daemon::run(&super::alone()).revoke(json!({"jti": "lapsed"})).body["revocations"][0].take();
    record = with(&record, json!({"revoked_at": due, "expires_at": due, "undone": false, "stamp": due * 1000}));
    redis.tell(&format!("hset roomkey:records {} {record}", record["id"].as_str().unwrap()));
    within(5.0, "it is held, and due", || node.metric(&["roomkey_revocations"]) == 2.0 && now() > due + 86_400);
    let _purger = Daemon::run(&in_fleet(redis.port));
    within(5.0, "only the live one is left", || redis.records() == 1 && node.metric(&["roomkey_revocations"]) == 1.0);
    assert_eq!(node.metric(&["roomkey_store_repairs_total", "redis"]), 0.0);
}

#[test]
fn the_first_format_opens_whole_with_or_without_its_digest() {
    let redis = Server::start();
    let sums = || redis.ask::<std::collections::BTreeMap<String, String>>("hgetall roomkey:sums");
    let digest = || redis.ask::<Vec<String>>("zrange roomkey:digest 0 -1 withscores");
    include_str!("format-1.redis").lines().filter(|line| !line.starts_with('#')).for_each(|line| redis.tell(line));
    let stored = (sums(), digest());
    for _ in 0..2 {
        let node = Daemon::run(&in_fleet(redis.port));
        assert_eq!(["leaked", "brief", "pardoned"].map(|jti| refuses(&node, jti)), [true, true, false]);
        assert_eq!(node.login(&with_jti("once"), "second"), "401 already_used");
        pause(0.5);
        redis.tell("config resetstat");
        pause(0.5);
        assert!(!redis.ask::<String>("info commandstats").contains("hgetall"), "the node's sum is another");
        assert_eq!((sums(), digest()), stored);
        drop(node);
        redis.tell("del roomkey:digest roomkey:sums");
    }
}

#[test]
fn a_redis_that_takes_no_writes_is_told_of_and_still_read() {
    let (redis, other) = (Server::start(), Server::start());
    let node = Daemon::run(&in_fleet(redis.port));
    revoke(&node, &["leaked"]);
    other.copy(&redis);
    let demote = format!("replicaof 127.0.0.1 {}", other.port);
    for (fault, cure, problem, words) in [
        ("config set maxmemory 1", "config set maxmemory 0", "redis_refuses_writes", "out of memory"),
        (
            "config set min-replicas-to-write 1",
            "config set min-replicas-to-write 0",
            "redis_refuses_writes",
            "replicas",
        ),
        (&demote, "replicaof no one", "redis_read_only", "read-only replica"),
    ] {
        redis.tell(fault);
        tells(&node, problem, problem != "redis_read_only", words);
        assert_eq!(node.get("/readyz").status, 200);
        assert_has(node.cli("revoke --jti more").failed(1), &[words]);
        assert_eq!(node.login(&with_jti(words), "first"), "503 store_unavailable");
        let newcomer = Daemon::run(&in_fleet(redis.port));
        all_refuse(AT_ONCE, [&node, &newcomer], &["leaked"]);
        assert!(!refuses(&node, "more"));
        redis.tell(cure);
        recovers(&node);
        assert_eq!(node.login(&with_jti(words), "second"), "200");
    }
}

#[test]
fn the_access_rules_of_the_manual_are_enough() {
    let manual = std::fs::read_to_string(repository("docs/fleet.md")).unwrap();
    let rules = manual.split('`').find(|part| part.starts_with("+@scripting")).unwrap();
    let (redis, replica) = (Server::start(), Server::start());
    replica.follow(&redis);
    redis.tell(&format!("acl setuser node on >secret ~roomkey:* {rules}"));
    let node = Daemon::run(&in_fleet(redis.port).replace("redis://", "redis://node:secret@"));
    revoke(&node, &["leaked"]);
    assert_eq!(node.login(&with_jti("once"), "first"), "200");
    redis.tell("del roomkey:records");
    within(5.0, "it is mended", || redis.records() == 1);
    node.cli("doctor --no-prosody").ok();
    assert!(redis.ask::<String>("info commandstats").contains("cmdstat_wait"));
    assert_eq!(redis.ask::<Vec<redis::Value>>("acl log"), []);
}

#[test]
fn a_node_that_is_cut_off_says_so_and_catches_up() {
    let redis = Server::start();
    let switch = Switch::to(redis.port);
    let (near, far) = (Daemon::run(&in_fleet(redis.port)), Daemon::run(&in_fleet(switch.port)));
    switch.cut_over(None);
    revoke(&near, &["leaked"]);
    tells(&far, "redis_unreachable", false, "out of reach");
    assert_eq!(far.metric(&["roomkey_store_current"]), 0.0);
    switch.point(Some(redis.port));
    all_refuse(AT_ONCE, [&far], &["leaked"]);
    recovers(&far);
}

#[test]
fn a_login_that_times_out_does_not_burn_its_token() {
    let redis = Server::start();
    let switch = Switch::to(redis.port);
    let (node, other) = (Daemon::run(&in_fleet(switch.port)), Daemon::run(&in_fleet(redis.port)));
    let times_out = |jti| assert_eq!(node.login(&with_jti(jti), "timed out"), "503 store_unavailable");
    let opens_one_session = |node: &Daemon, jti| {
        assert_eq!(["retry", "third"].map(|session| node.login(&with_jti(jti), session)), ["200", "401 already_used"]);
    };
    redis.process.signal(Signal::STOP);
    times_out("frozen");
    redis.process.signal(Signal::CONT);
    opens_one_session(&other, "frozen");

    // Redis gets the request late, and the node that sent it can take nothing back.
    recovers(&node);
    switch.set_trap(Trap::Request);
    times_out("late");
    node.process().signal(Signal::STOP);
    switch.resume();
    pause(0.5);
    opens_one_session(&other, "late");
    node.process().signal(Signal::CONT);

    // Redis has spent it, and its answer is lost.
    for (jti, retry_on) in [("unanswered", &node), ("unanswered too", &other)] {
        recovers(&node);
        switch.set_trap(Trap::Answer);
        times_out(jti);
        switch.resume();
        if retry_on.port == other.port {
            within(5.0, "it is free again", || other.login(&with_jti(jti), "retry") == "200");
        }
        opens_one_session(retry_on, jti);
    }
    pause(2.5);
    assert_eq!(redis.ask::<Vec<String>>("keys roomkey:spent:*").len(), 4);
}

#[test]
fn a_node_frees_only_its_own_attempt_and_not_a_retry_that_another_admitted() {
    for trap in [Trap::Request, Trap::Answer] {
        let redis = Server::start();
        let switch = Switch::to(redis.port);
        let (node, other) = (Daemon::run(&in_fleet(switch.port)), Daemon::run(&in_fleet(redis.port)));
        switch.set_trap(trap);
        assert_eq!(node.login(&with_jti("once"), "first"), "503 store_unavailable");
        node.process().signal(Signal::STOP);
        assert_eq!(other.login(&with_jti("once"), "first"), "200");
        // Or it would put the use back.
        drop(other);
        switch.resume();
        node.process().signal(Signal::CONT);
        recovers(&node);
        assert_eq!(node.login(&with_jti("once"), "second"), "401 already_used");
    }
}

#[test]
fn a_replica_that_takes_writes_is_given_none() {
    let (master, replica) = (Server::start(), Server::start());
    replica.tell("config set replica-read-only no");
    let node = Daemon::run(&in_fleet(replica.port));
    replica.follow(&master);
    assert_eq!(node.revoke(json!({"jti": "lost"})).verdict(), "503 store_unavailable");
    assert_eq!(node.login(&with_jti("once"), "first"), "503 store_unavailable");
    tells(&node, "redis_read_only", false, "not the master");
    Daemon::prepare(&in_fleet(master.port)).cli("revoke --jti leaked").ok();
    all_refuse(AT_ONCE, [&node], &["leaked"]);
    replica.tell("replicaof no one");
    recovers(&node);
}

#[test]
fn a_revocation_that_no_node_has_read_outlives_the_log() {
    let redis = Server::start();
    let (node, elsewhere) = (Daemon::run(&in_fleet(redis.port)), Daemon::prepare(&in_fleet(redis.port)));
    revoke(&node, &["again"]);
    node.cli("revoke --undo --jti again").ok();
    pause(1.0);
    node.process().signal(Signal::STOP);
    elsewhere.cli("revoke --jti again").ok();
    redis.tell("del roomkey:log");
    // So nothing is mended, as in a large store whose audit is far from this entry.
    redis.tell("config set maxmemory 1");
    node.process().signal(Signal::CONT);
    all_refuse(AT_ONCE, [&node], &["again"]);
}
