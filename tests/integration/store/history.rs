//! Seeded random histories over three nodes and two Redis servers, checked against the promise.
//!
//! Each round is a few writes with one fault among them. `ROOMKEY_TEST_SEED` repeats one history.

use std::collections::BTreeMap;

use rustix::process::Signal;
use serde_json::json;

use super::restore::WAYS;
use super::servers::{KEYS, Server};
use super::switch::Switch;
use super::{AT_ONCE, FAIL_OVER, back_up, in_file, in_fleet, recovers, refuses};
use crate::support::daemon::{Daemon, send};
use crate::support::within;

const NODES: usize = 3;
const JTIS: usize = 8;
const FAULTS: [fn(&mut Fleet) -> f64; 6] =
    [Fleet::restart, Fleet::fail_over, Fleet::evict, Fleet::restore, Fleet::partition, Fleet::rewind];

struct Fleet {
    /// SplitMix64, so that a seed means the same history for good.
    random: u64,
    nodes: [Daemon; NODES],
    switches: [Switch; NODES],
    backups: [Vec<u8>; NODES],
    master: Server,
    /// What the master held at some earlier time.
    standby: Server,
    cut_off: Option<usize>,
    /// Whether each jti is revoked. It is absent while the last write to it has had no clear answer.
    promised: BTreeMap<String, bool>,
    story: Vec<String>,
}

#[test]
fn random_histories_keep_the_promise() {
    seeds(1..4).into_iter().for_each(|seed| run(seed, 18));
}

pub fn seeds(usual: std::ops::Range<u64>) -> Vec<u64> {
    std::env::var("ROOMKEY_TEST_SEED").map_or_else(|_| usual.collect(), |seed| vec![seed.parse().unwrap()])
}

pub fn run(seed: u64, rounds: usize) {
    let mut fleet = Fleet::start(seed);
    let mut faults = Vec::new();
    for _ in 0..rounds {
        // Drawn without putting back, so that even a short history has every kind.
        if faults.is_empty() {
            faults = FAULTS.to_vec();
        }
        let fault = faults.swap_remove(fleet.below(faults.len()));
        (0..fleet.below(4)).for_each(|_| fleet.write());
        let seconds = fault(&mut fleet);
        (0..=fleet.below(3)).for_each(|_| fleet.write());
        fleet.check(seconds);
    }
    fleet.check_every_copy();
}

impl Fleet {
    fn start(seed: u64) -> Self {
        let (master, standby) = (Server::start(), Server::start());
        let switches = [(); NODES].map(|()| Switch::to(master.port));
        let nodes = switches.each_ref().map(|switch| Daemon::run(&in_fleet(switch.port)));
        master.tell("save");
        Self {
            random: seed,
            backups: nodes.each_ref().map(back_up),
            nodes,
            switches,
            master,
            standby,
            cut_off: None,
            promised: (0..JTIS).map(|jti| (format!("j{jti}"), false)).collect(),
            story: vec![format!("ROOMKEY_TEST_SEED={seed}")],
        }
    }

    fn below(&mut self, bound: usize) -> usize {
        self.random = self.random.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.random ^ (self.random >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }

    fn write(&mut self) {
        let (at, jti) = (self.below(NODES), format!("j{}", self.below(JTIS)));
        let (revokes, by_command) = (self.below(5) < 3, self.below(2) == 0);
        let node = &self.nodes[at];
        let answer = if by_command {
            let output = node.cli(&format!("revoke --jti {jti}{}", if revokes { "" } else { " --undo" }));
            if output.code == 0 { Ok(()) } else { Err(output.stderr) }
        } else {
            let route = if revokes { "/v1/revocations" } else { "/v1/revocations/undo" };
            let answer = send(node.admin("POST", route).json(&json!({"jti": jti})));
            if answer.status == 200 { Ok(()) } else { Err(answer.text) }
        };
        self.story.push(format!(
            "{} {jti} on {at}, by command: {by_command}: {answer:?}",
            if revokes { "revoke" } else { "undo" }
        ));
        match answer {
            Ok(()) => {
                assert_ne!(self.cut_off, Some(at), "a node that is cut off acknowledges nothing");
                self.promised.insert(jti, revokes);
            }
            Err(why) if why.contains("nothing of that is revoked") || self.cut_off == Some(at) => {}
            Err(why) => {
                // Only a file that is being copied over, or a connection that is being cut, may fail a write.
                assert!(why.contains("roomkey.db") || why.contains("Redis"), "{why}");
                self.promised.remove(&jti);
            }
        }
    }

    fn restart(&mut self) -> f64 {
        let (at, signal) = (self.below(NODES), [Signal::KILL, Signal::TERM][self.below(2)]);
        self.story.push(format!("restart {at} by {signal:?}"));
        self.nodes[at].stop(signal);
        self.nodes[at].start();
        AT_ONCE
    }

    fn fail_over(&mut self) -> f64 {
        let way = ["dies", "becomes a replica", "runs on"][self.below(3)];
        self.story.push(format!("fail over to the standby; the old master {way}"));
        std::mem::swap(&mut self.master, &mut self.standby);
        for (_, switch) in self.switches.iter().enumerate().filter(|(at, _)| self.cut_off != Some(*at)) {
            if way == "dies" { switch.cut_over(Some(self.master.port)) } else { switch.point(Some(self.master.port)) }
        }
        self.master.tell("save");
        if way == "becomes a replica" {
            self.standby.follow(&self.master);
        }
        FAIL_OVER
    }

    /// Redis loads an old snapshot, and no connection notices.
    fn rewind(&mut self) -> f64 {
        self.story.push("rewind to the last snapshot".into());
        self.master.tell("debug reload nosave");
        AT_ONCE
    }

    fn evict(&mut self) -> f64 {
        let mut ids: Vec<String> = self.master.ask("hkeys roomkey:records");
        ids.sort();
        let (key, id) = (KEYS[self.below(KEYS.len())], ids.get(self.below(JTIS)).map_or("none", String::as_str));
        let loss = match self.below(8) {
            0 => "flushall".into(),
            1 => format!("hdel roomkey:records {id}"),
            2 => format!("zrem roomkey:log {id}"),
            _ => format!("del {key}"),
        };
        self.master.tell(&loss);
        self.story.push(loss);
        AT_ONCE
    }

    fn restore(&mut self) -> f64 {
        let (at, way) = (self.below(NODES), self.below(WAYS.len()));
        self.story.push(format!("restore the file of {at} in way {way}"));
        // As `sqlite3 .restore` does. To copy over a file in the middle of a write would damage it.
        let mut file = rusqlite::Connection::open(self.nodes[at].path("state/roomkey.db")).unwrap();
        let _lock = file.transaction_with_behavior(rusqlite::TransactionBehavior::Exclusive).unwrap();
        WAYS[way](&self.nodes[at], &self.backups[at]);
        AT_ONCE
    }

    fn partition(&mut self) -> f64 {
        self.heal();
        let at = self.below(NODES + 1);
        if let Some(switch) = self.switches.get(at) {
            self.story.push(format!("cut {at} off"));
            switch.cut_over(None);
            self.cut_off = Some(at);
        }
        AT_ONCE
    }

    fn heal(&mut self) {
        if let Some(at) = self.cut_off.take() {
            self.story.push(format!("let {at} back"));
            self.switches[at].point(Some(self.master.port));
        }
    }

    fn keeps_promise(&self, node: &Daemon) -> bool {
        self.promised.iter().all(|(jti, is_revoked)| refuses(node, jti) == *is_revoked)
    }

    fn check(&mut self, seconds: f64) {
        let in_reach = || self.nodes.iter().enumerate().filter(|(at, _)| self.cut_off != Some(*at));
        within(seconds, "every node in reach keeps the promise", || {
            in_reach().all(|(_, node)| self.keeps_promise(node))
        });
        if let Some(at) = self.cut_off {
            within(3.0, "the node that is cut off says so", || self.nodes[at].get("/readyz").body["current"] == false);
        }
        if seconds == FAIL_OVER {
            within(FAIL_OVER, "every node has left the old master", || {
                !self.standby.ask::<String>("client list").contains("cmd=evalsha")
            });
            self.standby.tell("replicaof no one");
        }
        // What a later fault goes back to.
        let at = self.below(NODES);
        match self.below(6) {
            0 => self.standby.copy(&self.master),
            1 => self.master.tell("save"),
            2 if !in_file(&self.nodes[at]).is_empty() => self.backups[at] = back_up(&self.nodes[at]),
            _ => {}
        }
        within(FAIL_OVER, "every file is there", || {
            self.nodes.iter().all(|node| node.path("state/roomkey.db").exists())
        });
    }

    /// In the end Redis alone has it all, and so has each file alone.
    fn check_every_copy(&mut self) {
        self.heal();
        self.check(AT_ONCE);
        self.nodes.iter().for_each(recovers);
        for node in &self.nodes {
            within(10.0, "the file has it all", || {
                let saved = in_file(node);
                self.promised.iter().all(|(jti, is_revoked)| saved.contains(jti) == *is_revoked)
            });
        }
        let newcomer = Daemon::run(&in_fleet(self.master.port));
        within(AT_ONCE, "a new node has it all", || self.keeps_promise(&newcomer));
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}\npromised: {:?}", self.story.join("\n"), self.promised);
        }
    }
}
