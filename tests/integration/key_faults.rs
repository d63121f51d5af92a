//! Fetched keys while the clock steps, and while the disk is full or read-only.

use std::fs;

use serde_json::json;

use crate::store::clock::{FAR, set_clock};
use crate::support::daemon::{Daemon, key_realm};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::process::shell;
use crate::support::tokens::RSA;
use crate::support::{assert_has, pause, within};

/// A key server with the key `k`, and a daemon for it that is not yet started.
fn prepare(more: &str) -> (KeyServer, Daemon) {
    let keys = KeyServer::start();
    keys.set_key("k", Reply::Body(RSA.public.clone()));
    let daemon = Daemon::prepare(&key_realm(&format!("asap_key_server = '{}'\n{more}", keys.url)));
    (keys, daemon)
}

fn verdict(daemon: &Daemon, kid: &str) -> String {
    daemon.verdict(&RSA.token(kid, json!({"exp": "<absent>"})))
}

/// The daemon gets a mount namespace of its own, in which `mount` has been done to its folder of fetched keys.
fn start_with_mount(daemon: &mut Daemon, mount: &str) {
    fs::create_dir_all(daemon.path("state/fetched")).unwrap();
    daemon.write("launch", format!("set -e; {mount}; exec \"$@\""));
    daemon.prelude = "LAUNCHER='unshare --map-root-user --mount sh launch'".into();
    daemon.start();
}

#[test]
fn a_step_back_holds_up_no_refresh_and_no_new_key() {
    let (keys, mut daemon) = prepare("key_refresh_seconds = 1");
    set_clock(&mut daemon, 0);
    daemon.start();
    assert_eq!([verdict(&daemon, "k"), verdict(&daemon, "new")], ["200", "401 key_unknown"]);
    set_clock(&mut daemon, -FAR);
    keys.set_key("k", Reply::Status(404));
    keys.set_key("new", Reply::Body(RSA.public.clone()));
    within(5.0, "the key is withdrawn", || verdict(&daemon, "k") == "401 key_unknown");
    within(12.0, "the new key is noticed", || verdict(&daemon, "new") == "200");
}

#[test]
fn a_step_ahead_loses_no_key_in_memory_or_on_the_disk() {
    let (keys, mut daemon) = prepare("");
    set_clock(&mut daemon, 0);
    daemon.start();
    assert_eq!(verdict(&daemon, "k"), "200");
    keys.outage(Some(Reply::Status(500)));
    set_clock(&mut daemon, FAR);
    within(5.0, "the step prompts a refresh", || daemon.metric(&["roomkey_stale_keys"]) == 1.0);
    assert_eq!(verdict(&daemon, "k"), "200");
    daemon.restart();
    assert_eq!(verdict(&daemon, "k"), "503 key_unavailable", "a new process cannot tell how old the copy is");
    set_clock(&mut daemon, 0);
    within(8.0, "the copy is good again", || verdict(&daemon, "k") == "200");
}

#[test]
fn a_copy_from_the_future_is_checked_at_once() {
    let (keys, mut daemon) = prepare("");
    set_clock(&mut daemon, FAR);
    daemon.start();
    assert_eq!(verdict(&daemon, "k"), "200");
    keys.set_key("k", Reply::Status(404));
    set_clock(&mut daemon, 0);
    daemon.restart();
    within(5.0, "the key is withdrawn", || verdict(&daemon, "k") == "401 key_unknown");
}

#[test]
fn a_read_only_disk_stops_no_fetch_and_brings_no_withdrawn_key_back() {
    let (keys, mut daemon) = prepare("key_refresh_seconds = 1");
    daemon.start();
    assert_eq!(verdict(&daemon, "k"), "200");
    daemon.stop(rustix::process::Signal::TERM);
    start_with_mount(&mut daemon, "mount --bind -o ro state/fetched state/fetched");
    keys.set_key("new", Reply::Body(RSA.public.clone()));
    assert!(daemon.reload());
    assert_eq!([verdict(&daemon, "k"), verdict(&daemon, "new")], ["200", "200"]);
    assert_eq!(verdict(&daemon, "never"), "401 key_unknown");
    assert!(!daemon.log().contains("cannot delete"));

    keys.set_key("k", Reply::Status(404));
    within(5.0, "the key is withdrawn", || verdict(&daemon, "k") == "401 key_unknown");
    keys.outage(Some(Reply::Status(500)));
    pause(10.5);
    assert_eq!([verdict(&daemon, "k"), verdict(&daemon, "new")], ["503 key_unavailable", "200"]);
    assert_has(daemon.log(), &["cannot save a fetched key", "Read-only file system", "cannot delete"]);
}

#[test]
fn a_full_disk_stops_no_rotation_and_keeps_no_outdated_set() {
    let keys = KeyServer::start();
    let publish = |kid| keys.set("/", Reply::Body(json!({"keys": [RSA.jwk(kid)]}).to_string()));
    publish("old");
    let mut daemon = Daemon::prepare(&key_realm(&format!("cache_keys_url = '{}'\nkey_refresh_seconds = 1", keys.url)));
    start_with_mount(&mut daemon, "mount -t tmpfs -o size=64k none state/fetched");
    assert_eq!(verdict(&daemon, "old"), "200");
    let disk = format!("/proc/{}/cwd/state/fetched", daemon.process().id());
    let run = |script: &str| shell(daemon.folder.path(), &format!("cd -P {disk}; {script}"));
    within(10.0, "a write fails", || {
        run("cat /dev/zero >> filler || true");
        daemon.log().contains("No space left")
    });
    assert_eq!(run("grep -rl '\"old' . | wc -l"), "1", "a copy that is still right stays");
    publish("new");
    assert_eq!([verdict(&daemon, "new"), verdict(&daemon, "old")], ["200", "401 key_unknown"]);
    assert_eq!(run("grep -rl '\"old' . | wc -l"), "0");
}
