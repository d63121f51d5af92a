//! A master, two replicas and three Sentinels.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use serde_json::json;

use super::servers::Server;
use super::{AT_ONCE, FAIL_OVER, all_refuse, alone, recovers, revoke, tells, with_jti};
use crate::support::daemon::Daemon;
use crate::support::{assert_has, at_once, pause, within};

struct Watched {
    /// The first is the master at the start.
    servers: [Server; 3],
    sentinels: [Server; 3],
}

impl Watched {
    fn start() -> Self {
        let servers = [(); 3].map(|()| Server::with_password("data"));
        servers[1..].iter().for_each(|replica| replica.follow(&servers[0]));
        let sentinels = [(); 3].map(|()| Server::sentinel(&servers[0]));
        within(30.0, "the Sentinels know everyone", || {
            sentinels.iter().all(|sentinel| {
                let state: HashMap<String, String> = sentinel.ask("sentinel master Fleet");
                state["num-slaves"] == "2" && state["num-other-sentinels"] == "2"
            })
        });
        Self { servers, sentinels }
    }

    fn config(&self) -> String {
        let urls = self.sentinels.each_ref().map(|sentinel| format!("redis://:watch@127.0.0.1:{}", sentinel.port));
        format!("redis_url = 'redis://:data@Fleet/2'\nredis_sentinels = {urls:?}\n{}", alone())
    }

    /// Waits for the Sentinels' own work, which is not ours to promise.
    fn await_promotion(&self) {
        within(60.0, "a replica is promoted", || {
            let named = self.sentinels[1].ask::<(String, u16)>("sentinel get-master-addr-by-name Fleet");
            named.1 != self.servers[0].port
        });
    }
}

#[test]
fn the_master_stops_during_revocations_and_logins_and_nothing_acknowledged_is_lost() {
    for signal in [Signal::KILL, Signal::STOP] {
        let redis = Watched::start();
        let nodes = [(); 2].map(|()| Daemon::run(&redis.config()));
        let (revoked, admitted, turned_away) = (Mutex::new(Vec::new()), Mutex::new(Vec::new()), Mutex::new(Vec::new()));
        let done = AtomicBool::new(false);
        let counts = || [&revoked, &admitted].map(|list| list.lock().unwrap().len());
        let grow = |seconds, what| {
            let before = counts();
            within(seconds, what, || counts().iter().zip(before).all(|(count, before)| *count >= before + 6));
        };
        at_once(5, |thread| {
            if thread == 4 {
                grow(20.0, "writes are under way");
                redis.servers[0].process.signal(signal);
                redis.await_promotion();
                grow(FAIL_OVER, "writes work again");
                return done.store(true, Ordering::SeqCst);
            }
            for jti in (0..1000).take_while(|_| !done.load(Ordering::SeqCst)).map(|index| format!("{thread}-{index}")) {
                let node = &nodes[thread % 2];
                let verdict = if thread < 2 {
                    node.revoke(json!({"jti": jti})).verdict()
                } else {
                    node.login(&with_jti(&jti), "first")
                };
                match (thread < 2, verdict.as_str()) {
                    (true, "200") => revoked.lock().unwrap().push(jti),
                    (false, "200") => admitted.lock().unwrap().push(jti),
                    (false, "503 store_unavailable") => turned_away.lock().unwrap().push(jti),
                    _ => assert_eq!(verdict, "503 store_unavailable"),
                }
                pause(0.05);
            }
        });
        nodes.iter().for_each(recovers);
        let newcomer = Daemon::run(&redis.config());
        let revoked = revoked.into_inner().unwrap();
        all_refuse(AT_ONCE, [&nodes[0], &nodes[1], &newcomer], &revoked.iter().map(String::as_str).collect::<Vec<_>>());
        for jti in admitted.into_inner().unwrap() {
            assert_eq!(newcomer.login(&with_jti(&jti), "second"), "401 already_used", "{jti}");
        }
        let turned_away = turned_away.into_inner().unwrap();
        assert!(!turned_away.is_empty());
        for jti in turned_away {
            assert_eq!(newcomer.login(&with_jti(&jti), "retry"), "200", "{jti}");
        }
        assert!(!nodes[0].log().contains("data@") && !nodes[0].log().contains("watch@"));
    }
}

#[test]
fn nodes_leave_an_old_master_that_runs_on_and_say_when_too_few_sentinels_answer() {
    let mut redis = Watched::start();
    let nodes = [(); 2].map(|()| Daemon::run(&redis.config()));
    redis.sentinels[0].process.signal(Signal::STOP);
    revoke(&nodes[0], &["early"]);
    assert_has(nodes[0].cli("doctor --no-prosody").stdout, &["WARN  Sentinel", &redis.sentinels[0].port.to_string()]);

    redis.sentinels[1].tell("sentinel failover Fleet");
    redis.await_promotion();
    revoke(&nodes[0], &["during"]);
    Daemon::prepare(&redis.config()).cli("revoke --jti elsewhere").ok();
    all_refuse(FAIL_OVER, &nodes, &["early", "during", "elsewhere"]);
    for node in &nodes {
        within(FAIL_OVER, "it moves", || node.log().contains("the Sentinels name another master"));
        recovers(node);
    }

    redis.sentinels[2].process.end(Signal::KILL);
    tells(&nodes[0], "master_unconfirmed", false, "1 of 3 Sentinels");
    within(FAIL_OVER, "a write that a replica confirms is taken", || {
        nodes[0].revoke(json!({"jti": "j"})).status == 200
    });
    all_refuse(AT_ONCE, &nodes, &["j"]);
    let master = redis.sentinels[1].ask::<(String, u16)>("sentinel get-master-addr-by-name Fleet").1;
    redis.servers.iter().filter(|server| server.port != master).for_each(|server| server.process.signal(Signal::STOP));
    assert_has(nodes[0].revoke(json!({"jti": "unconfirmed"})).hint(), &["still the master"]);
    redis.sentinels[0].process.signal(Signal::CONT);
    recovers(&nodes[0]);
    revoke(&nodes[0], &["with no replica"]);
}

#[test]
fn the_doctor_warns_of_sentinels_that_are_not_listed() {
    let redis = Watched::start();
    let warning = "lists 1 of the 3 Sentinels";
    let doctor = |config: &str| Daemon::prepare(config).cli("doctor --no-prosody").stdout;
    assert!(!doctor(&redis.config()).contains("WARN  Sentinel"));
    let only = format!("redis_sentinels = ['redis://:watch@127.0.0.1:{}']", redis.sentinels[0].port);
    assert_has(doctor(&format!("redis_url = 'redis://:data@Fleet'\n{only}\n{}", alone())), &[warning]);
}
