//! A full or read-only disk: a small tmpfs on `state`, in a mount namespace of the test's own.

use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use super::servers::Server;
use super::{AT_ONCE, all_refuse, alone, in_fleet, recovers, refuses, revoke, with_jti};
use crate::support::daemon::{BINARY, Daemon};
use crate::support::process::{Output, run};
use crate::support::tokens::{SECRET, claims, signed_with};
use crate::support::{assert_has, pause, within};

const FILL: &str = "cat /dev/zero >state/filler || true";
/// Each fault, its cure, and what the system calls it.
const FAULTS: [(&str, &str, &str); 2] = [
    (FILL, "rm state/filler", "No space left"),
    // It is refused for the moment in which the daemon has a file open.
    ("until mount -o remount,bind,ro state; do :; done", "mount -o remount,bind,rw state", "Read-only file system"),
];

struct Disk {
    /// Keeps the namespace alive.
    holder: std::process::Child,
}

impl Disk {
    fn under(node: &mut Daemon) -> Self {
        let script = "mkdir state && mount -t tmpfs -o size=1m disk state && touch mounted && exec sleep 600";
        let mut unshare = Command::new("unshare");
        let disk =
            Self { holder: unshare.args(["-Urm", "sh", "-c", script]).current_dir(node.path("")).spawn().unwrap() };
        within(10.0, "a user namespace has the disk", || node.path("mounted").exists());
        node.variables.push(("LAUNCHER".into(), disk.launcher()));
        disk
    }

    fn launcher(&self) -> String {
        format!("nsenter --target {} --user --mount --preserve-credentials --wd", self.holder.id())
    }

    fn shell(&self, script: &str) -> Output {
        run(Command::new("sh").args(["-c", &format!("{} timeout 60 sh -c \"$0\"", self.launcher()), script]))
    }

    fn cli(&self, line: &str) -> Output {
        self.shell(&format!("{BINARY} {line}"))
    }

    #[track_caller]
    fn is_told_of(&self, node: &Daemon, words: &str) {
        within(5.0, "/readyz names it", || node.get("/readyz").body["problems"] == json!(["file_unwritable"]));
        assert_eq!((node.get("/readyz").status, node.metric(&["roomkey_store_up"])), (200, 0.0));
        assert_has(node.log(), &["takes no writes"]);
        assert_has(self.cli("doctor --no-prosody").failed(1), &[words]);
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // Both fail only for a child that has ended already.
        let _ = (self.holder.kill(), self.holder.wait());
    }
}

#[test]
fn it_stops_neither_a_start_nor_a_reload_nor_known_revocations() {
    for (fault, cure, words) in FAULTS {
        let mut node = Daemon::prepare(&alone());
        let disk = Disk::under(&mut node);
        node.start();
        disk.cli("revoke --jti leaked").ok();
        assert_eq!(node.login(&with_jti("used"), "first"), "200");
        disk.shell(fault).ok();
        node.restart();
        disk.is_told_of(&node, words);
        assert!(refuses(&node, "leaked") && !refuses(&node, "good"));
        assert_has(disk.cli("revoke --jti good").failed(1), &["roomkey.db"]);
        assert_has(disk.cli("revoke --list").ok(), &["jti leaked"]);
        assert_eq!(
            ["first", "second"].map(|session| node.login(&with_jti("used"), session)),
            ["200", "401 already_used"]
        );
        assert_eq!(node.login(&with_jti("once"), "first"), "503 store_unavailable");

        let replacement = SECRET.chars().rev().collect::<String>();
        node.configure(&alone().replace(SECRET, &replacement));
        disk.cli("reload").ok();
        let once = signed_with(&replacement, &claims(json!({"jti": "once"})));
        assert_eq!([node.verdict(&with_jti("good")), node.verdict(&once)], ["401 signature_invalid", "200"]);

        disk.shell(cure).ok();
        recovers(&node);
        assert_eq!(node.login(&once, "second"), "200");
    }
}

#[test]
fn a_first_start_goes_on_without_a_file_and_makes_it_later() {
    for (fault, cure, _) in FAULTS {
        let mut node = Daemon::prepare(&alone());
        let disk = Disk::under(&mut node);
        disk.shell(fault).ok();
        node.start();
        assert!(!refuses(&node, "leaked") && node.reload());
        disk.is_told_of(&node, "cannot make the store");
        assert_has(node.log(), &["the admin routes stay closed"]);
        assert_has(disk.cli("revoke --jti leaked").failed(1), &["cannot make the store"]);
        disk.shell(cure).ok();
        disk.cli("revoke --jti leaked").ok();
        all_refuse(AT_ONCE, [&node], &["leaked"]);
        recovers(&node);
        assert!(node.reload());
        disk.shell("test -s state/admin_token").ok();
    }
}

#[test]
fn a_disk_that_turned_read_only_in_the_middle_of_a_write_stops_no_start() {
    let mut torn = Daemon::run(&alone());
    revoke(&torn, &["leaked"]);
    torn.stop(Signal::TERM);
    let file = rusqlite::Connection::open(torn.path("state/roomkey.db")).unwrap();
    file.execute_batch("BEGIN; DELETE FROM revocations").and_then(|()| file.cache_flush()).unwrap();

    let mut node = Daemon::prepare(&alone());
    let disk = Disk::under(&mut node);
    disk.shell(&format!("cp {}/* state && {}", torn.path("state").display(), FAULTS[1].0)).ok();
    node.start();
    assert!(refuses(&node, "leaked") && !refuses(&node, "good"));
    within(5.0, "it says so", || node.get("/readyz").body["current"] == false);
    disk.shell(FAULTS[1].1).ok();
    recovers(&node);
}

#[test]
fn a_login_that_waits_too_long_for_the_file_does_not_burn_its_token() {
    let node = Daemon::run(&alone());
    let file = rusqlite::Connection::open(node.path("state/roomkey.db")).unwrap();
    file.execute_batch("BEGIN IMMEDIATE").unwrap();
    // They queue, so one of them has its turn only after the shim has given up.
    let verdicts = std::thread::scope(|scope| {
        let logins = ["a", "b"].map(|jti| scope.spawn(|| node.login(&with_jti(jti), "timed out")));
        pause(5.5);
        file.execute_batch("ROLLBACK").unwrap();
        logins.map(|login| login.join().unwrap())
    });
    assert_eq!(verdicts, ["503 store_unavailable"; 2]);
    assert_eq!(["a", "b"].map(|jti| node.login(&with_jti(jti), "retry")), ["200"; 2]);
}

#[test]
fn a_limit_on_file_sizes_is_a_full_disk_and_no_more() {
    let mut node = Daemon::run(&alone());
    revoke(&node, &["leaked"]);
    node.prelude = "ulimit -f 8".into();
    node.restart();
    within(5.0, "it says so", || node.get("/readyz").body["problems"] == json!(["file_unwritable"]));
    assert!(refuses(&node, "leaked") && !refuses(&node, "good"));
}

#[test]
fn a_daemon_whose_log_is_on_the_full_disk_runs_on() {
    let mut node = Daemon::prepare(&alone());
    node.prelude = "exec 2>/dev/full".into();
    node.start();
    revoke(&node, &["leaked"]);
    assert!(refuses(&node, "leaked"));
    node.configure(&alone().replace(SECRET, "another secret of enough length to be taken"));
    node.process().signal(Signal::HUP);
    within(10.0, "the secret is replaced", || node.verdict(&with_jti("good")) == "401 signature_invalid");
}

#[test]
fn a_fleet_node_refuses_what_others_revoke_and_saves_it_when_it_can() {
    for (fault, cure, words) in FAULTS {
        let mut redis = Server::start();
        let (other, mut node) = (Daemon::run(&in_fleet(redis.port)), Daemon::prepare(&in_fleet(redis.port)));
        let disk = Disk::under(&mut node);
        node.start();
        disk.shell(fault).ok();
        revoke(&other, &["leaked"]);
        all_refuse(AT_ONCE, [&node], &["leaked"]);
        node.restart();
        assert!(refuses(&node, "leaked"));
        disk.is_told_of(&node, words);
        assert_has(disk.cli("revoke --list").ok(), &["jti leaked"]);
        assert_has(disk.cli("revoke --jti more").failed(1), &["in force through Redis, but not on disk"]);
        all_refuse(AT_ONCE, [&node, &other], &["more"]);
        assert_eq!(node.login(&with_jti("once"), "first"), "200");
        assert_eq!(other.login(&with_jti("once"), "second"), "401 already_used");

        disk.shell(cure).ok();
        recovers(&node);
        redis.process.end(Signal::KILL);
        node.restart();
        all_refuse(0.0, [&node], &["leaked", "more"]);
        assert_has(disk.cli(&format!("explain {}", with_jti("once"))).failed(1), &["already_used"]);
    }
}
