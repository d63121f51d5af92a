//! Longer histories, and what a large store costs a fleet. `tests/run --long` runs these.

use std::time::Instant;

use serde_json::json;

use super::servers::Server;
use super::{AT_ONCE, FAIL_OVER, all_refuse, history, in_fleet, revoke};
use crate::support::daemon::Daemon;
use crate::support::tokens::now;
use crate::support::{pause, within};

#[test]
#[ignore = "long: tests/run --long"]
fn histories_from_new_seeds() {
    let (first, started) = (now() as u64 * 1000, Instant::now());
    for seed in history::seeds(first..first + 1000).into_iter().take_while(|_| started.elapsed().as_secs() < 180) {
        history::run(seed, 60);
        println!("seed {seed}: 60 rounds kept the promise");
    }
}

/// Returns how many commands Redis runs for an idle node in a second, and for the repair after a fail-over.
fn costs(size: usize) -> [f64; 2] {
    let redis = Server::start();
    let node = Daemon::run(&in_fleet(redis.port));
    for jtis in (0..size).map(|index| format!("leaked-{index}")).collect::<Vec<_>>().chunks(5000) {
        assert_eq!(node.revoke(json!({"jti": jtis})).verdict(), "200");
    }
    let is_whole = |size| {
        node.get("/readyz?strict").status == 200
            && ["hlen roomkey:records", "zcard roomkey:digest"].map(|count| redis.ask::<usize>(count)) == [size; 2]
    };
    let is_folded = || redis.ask::<Option<u64>>("hget roomkey:sums seq") == redis.ask("hget roomkey:meta seq");
    within(600.0, "it settles", || is_whole(size) && is_folded());
    let commands = || redis.info("total_commands_processed").parse::<f64>().unwrap();
    let (before, started) = (commands(), Instant::now());
    pause(10.0);
    let idle = (commands() - before) / started.elapsed().as_secs_f64();

    redis.tell("save");
    revoke(&node, &["a", "b", "c"]);
    pause(1.0);
    redis.tell("debug reload nosave");
    let (before, started) = (commands(), Instant::now());
    within(FAIL_OVER, "three lost writes are back", || redis.records() == size + 3);
    let (repair, repaired_in) = (commands() - before, started.elapsed().as_secs_f64());

    // A new revocation does not wait for a large repair.
    let elsewhere = Daemon::prepare(&in_fleet(redis.port));
    let started = Instant::now();
    redis.tell("unlink roomkey:records");
    pause(1.0);
    elsewhere.cli("revoke --jti urgent").ok();
    all_refuse(AT_ONCE, [&node], &["urgent"]);
    within(900.0, "Redis is filled again", || is_whole(size + 4));
    println!(
        "{size} revocations: {idle:.0} commands a second when idle; three lost writes back in {repaired_in:.1} s and \
         {repair} commands; all back in {:.1} s; Redis uses {}, the node {:.0} MiB",
        started.elapsed().as_secs_f64(),
        redis.info("used_memory_human"),
        node.process().memory("VmHWM")
    );
    [idle, repair]
}

#[test]
#[ignore = "long: tests/run --long"]
fn the_cost_of_comparing_stays_flat() {
    let ([small_idle, small_repair], [idle, repair]) = (costs(10_000), costs(1_000_000));
    assert!(idle < 1.5 * small_idle);
    assert!(repair < small_repair + 5.0 * small_idle);
}
