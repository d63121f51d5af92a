//! The first release's own binary: what it stored opens whole, and its nodes work beside today's.

use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use super::servers::{KEYS, Server};
use super::{AT_ONCE, all_refuse, alone, in_fleet, recovers, refuses, revoke, with_jti};
use crate::support::daemon::Daemon;
use crate::support::process::{Output, run};
use crate::support::tokens::{now, token};
use crate::support::{at_once, provided, within};

fn run_old(config: &str) -> Daemon {
    let mut node = Daemon::prepare(config);
    start_as(&mut node, true);
    node
}

fn start_as(node: &mut Daemon, old: bool) {
    node.prelude = if old { format!("exec {:?} serve", provided("ROOMKEY_TEST_FIRST_RELEASE")) } else { ":".into() };
    node.start();
}

fn old_cli(node: &Daemon, line: &str) -> Output {
    run(Command::new(provided("ROOMKEY_TEST_FIRST_RELEASE")).args(line.split(' ')).current_dir(node.path("")))
}

fn listed(output: Output) -> Vec<String> {
    let mut lines: Vec<String> = output.ok().lines().map(String::from).collect();
    lines.sort();
    lines
}

#[test]
#[ignore = "needs ROOMKEY_TEST_FIRST_RELEASE"]
fn what_it_stored_opens_whole_and_it_opens_that_again() {
    let redis = Server::start();
    for config in [alone(), in_fleet(redis.port)] {
        let mut node = run_old(&config);
        let odd = "a/b \"\\ \u{7f}\u{e9}\u{1f600}";
        node.revoke(json!({"jti": (0..2500).map(|index| index.to_string()).collect::<Vec<_>>(), "kid": "stolen"}));
        node.revoke(json!({"user": "ada", "jti": odd, "token": token(json!({})), "expires_at": now() + 999}));
        old_cli(&node, "revoke --undo --jti 7").ok();
        assert_eq!(node.login(&with_jti("once"), "first"), "200");
        let stored = listed(old_cli(&node, "revoke --list"));
        assert_eq!(stored.len(), 2503);
        node.stop(Signal::TERM);
        if config.contains("redis") {
            // From Redis alone: while it takes no writes and so gets no digest, and then when it does.
            for memory in [1, 0] {
                redis.tell(&format!("config set maxmemory {memory}"));
                assert_eq!(Daemon::run(&config).metric(&["roomkey_revocations"]), 2503.0);
            }
        }
        for old in [false, true] {
            start_as(&mut node, old);
            all_refuse(0.0, [&node], &["0", "2499", odd]);
            assert!(!refuses(&node, "7"));
            assert_eq!(node.login(&with_jti("once"), "second"), "401 already_used");
            assert_eq!(listed(if old { old_cli(&node, "revoke --list") } else { node.cli("revoke --list") }), stored);
            node.stop(Signal::TERM);
        }
    }
}

#[test]
#[ignore = "needs ROOMKEY_TEST_FIRST_RELEASE"]
fn its_nodes_work_in_one_fleet_with_new_ones() {
    let redis = Server::start();
    let config = in_fleet(redis.port);
    let nodes = [run_old(&config), Daemon::run(&config)];
    for (writer, undoer) in [(0, 1), (1, 0)] {
        let jti = format!("by-{writer}");
        revoke(&nodes[writer], &[&jti]);
        all_refuse(AT_ONCE, &nodes, &[&jti]);
        // Each with the other's command, as between the upgrade of a package and the restart.
        let line = format!("revoke --undo --jti {jti}");
        if undoer == 1 { old_cli(&nodes[1], &line) } else { nodes[0].cli(&line) }.ok();
        within(AT_ONCE, "the undo spreads", || !nodes.iter().any(|node| refuses(node, &jti)));
    }
    let verdicts = at_once(20, |index| nodes[index % 2].login(&with_jti("once"), &index.to_string()));
    assert_eq!(verdicts.iter().filter(|verdict| *verdict == "200").count(), 1);

    // A new node mends Redis so that the old one, which cannot, follows again too.
    for (round, key) in KEYS.iter().enumerate() {
        redis.tell(&format!("del {key}"));
        let jtis = [format!("new-{round}"), format!("old-{round}")];
        revoke(&nodes[1], &[&jtis[0]]);
        revoke(&nodes[0], &[&jtis[1]]);
        all_refuse(3.0, &nodes, &[&jtis[0], &jtis[1]]);
    }
    recovers(&nodes[1]);
    nodes[1].cli("doctor --no-prosody").ok();
    assert_eq!(listed(old_cli(&Daemon::prepare(&config), "revoke --list")).len(), 2 * KEYS.len());
}

#[test]
#[ignore = "needs ROOMKEY_TEST_FIRST_RELEASE"]
fn what_one_of_its_nodes_purges_too_early_is_put_back() {
    let redis = Server::start();
    let node = Daemon::run(&in_fleet(redis.port));
    node.revoke(json!({"jti": "leaked", "expires_at": now() + 999}));
    let mut hasty = Daemon::prepare(&in_fleet(redis.port));
    super::clock::set_clock(&mut hasty, super::clock::FAR);
    start_as(&mut hasty, true);
    within(10.0, "it is purged and put back", || {
        node.metric(&["roomkey_store_repairs_total", "redis"]) > 0.0 && redis.records() == 1
    });
}
