//! A daemon whose wall clock is wrong.

use std::process::Command;

use serde_json::json;

use super::servers::Server;
use super::{AT_ONCE, all_refuse, alone, in_fleet, refuses, with_jti};
use crate::support::daemon::Daemon;
use crate::support::process::run;
use crate::support::tokens::{now, token};
use crate::support::{assert_has, pause, repository, within};

pub const FAR: i64 = 400 * 86_400;

/// Moves the wall clock of a node's commands, and of its daemon if that starts after the first call.
pub fn set_clock(node: &mut Daemon, seconds: i64) {
    let library = node.path("shift.so");
    if !library.exists() {
        let mut rustc = Command::new("rustc");
        rustc.args(["--edition", "2024", "--crate-type", "cdylib", "--deny", "warnings", "-o"]).arg(&library);
        run(rustc.arg(repository("tests/clock/shift.rs"))).ok();
        let variables = [("LD_PRELOAD", library), ("CLOCK_SHIFT_FILE", node.path("shift"))];
        node.variables.extend(variables.map(|(name, path)| (name.into(), path.display().to_string())));
    }
    node.write("shift.new", seconds.to_string());
    std::fs::rename(node.path("shift.new"), node.path("shift")).unwrap();
}

#[test]
fn a_start_with_the_clock_far_ahead_purges_nothing_that_is_live() {
    let redis = Server::start();
    for (config, is_upgrade) in [(alone(), false), (alone(), true), (in_fleet(redis.port), false)] {
        let mut node = Daemon::run(&config);
        node.revoke(json!({"jti": "leaked", "expires_at": now() + 3600}));
        assert_eq!(node.login(&with_jti("once"), "first"), "200");
        if is_upgrade {
            std::fs::remove_file(node.path("state/last_seen")).unwrap();
        }
        set_clock(&mut node, FAR);
        for _ in 0..2 {
            node.restart();
            assert_eq!(node.verdict(&with_jti("good")), "401 expired");
            pause(0.5);
        }
        assert_has(node.log(), &["it has stepped"]);
        assert_eq!(node.metric(&["roomkey_clock_ok"]), 0.0);
        assert_has(node.cli("doctor --no-prosody").stdout, &["WARN  clock"]);
        assert_eq!(redis.records(), usize::from(config.contains("redis")));

        set_clock(&mut node, 0);
        assert!(refuses(&node, "leaked"));
        node.restart();
        assert!(refuses(&node, "leaked"));
        assert_eq!(node.login(&with_jti("once"), "second"), "401 already_used");
        assert_eq!(node.metric(&["roomkey_clock_ok"]), 1.0);
    }
}

#[test]
fn a_new_node_with_the_clock_far_ahead_purges_nothing_in_redis() {
    let redis = Server::start();
    Daemon::prepare(&in_fleet(redis.port)).cli("revoke --jti leaked --expires-in 1h").ok();
    let mut node = Daemon::prepare(&in_fleet(redis.port));
    set_clock(&mut node, FAR);
    node.start();
    within(5.0, "it has tried", || !redis.ask::<String>("info commandstats").contains("cmdstat_time:calls=1,"));
    assert_eq!(redis.records(), 1);
    assert_has(node.cli("doctor --no-prosody").stdout, &["WARN  clock", "behind this machine's"]);
}

#[test]
fn the_last_word_counts_whatever_the_clock_of_its_writer() {
    let redis = Server::start();
    for config in [alone(), in_fleet(redis.port)] {
        let mut node = Daemon::run(&config);
        for (offset, undo) in [(FAR, ""), (-FAR, " --undo"), (-FAR, ""), (FAR, " --undo"), (0, "")] {
            set_clock(&mut node, offset);
            node.cli(&format!("revoke --jti j{undo}")).ok();
            within(AT_ONCE, &format!("{offset}{undo}"), || refuses(&node, "j") == undo.is_empty());
        }
        node.restart();
        all_refuse(0.0, [&node], &["j"]);
    }
}

#[test]
fn a_revocation_from_a_host_whose_clock_is_behind_covers_what_it_should() {
    let redis = Server::start();
    let (node, mut slow) = (Daemon::run(&in_fleet(redis.port)), Daemon::prepare(&in_fleet(redis.port)));
    let of_ada = |iat| token(json!({"jti": "hers", "iat": iat, "context": {"user": {"id": "ada"}}}));
    let earlier = of_ada(now() - 1);
    set_clock(&mut slow, -7200);
    slow.cli("revoke --user ada").ok();
    slow.cli("revoke --jti leaked --expires-in 1h").ok();
    all_refuse(AT_ONCE, [&node], &["leaked"]);
    assert_eq!([earlier, of_ada(now() + 2)].map(|token| node.verdict(&token)), ["401 revoked", "200"]);
}
