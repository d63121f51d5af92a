//! `roomkey.db` is restored, replaced or deleted under a running daemon.

use rustix::process::Signal;
use serde_json::json;

use super::{AT_ONCE, all_refuse, alone, back_up, in_file, recovers, refuses, revoke, tells, with_jti};
use crate::support::daemon::Daemon;
use crate::support::{assert_has, within};

pub const WAYS: [fn(&Daemon, &[u8]); 3] = [
    |node, backup| node.write("state/roomkey.db", backup),
    |node, backup| {
        node.write("state/backup", backup);
        std::fs::rename(node.path("state/backup"), node.path("state/roomkey.db")).unwrap();
    },
    |node, _| {
        // It may be gone already.
        let _ = std::fs::remove_file(node.path("state/roomkey.db"));
    },
];

#[test]
fn a_restore_loses_nothing_and_hides_no_later_revocation() {
    // The second loses more rows than the daemon remembers the places of.
    for (restore, lost) in WAYS.into_iter().flat_map(|way| [(way, 2), (way, 1500)]) {
        let mut daemon = Daemon::run(&alone());
        revoke(&daemon, &["early", "pardoned"]);
        let backup = back_up(&daemon);
        daemon.revoke(json!({"jti": (0..lost).map(|index| format!("lost-{index}")).collect::<Vec<_>>()}));
        daemon.cli("revoke --undo --jti pardoned").ok();
        assert_eq!(daemon.login(&with_jti("once"), "first"), "200");
        within(AT_ONCE, "the undo is read", || !refuses(&daemon, "pardoned"));
        let generation = || daemon.post("/v1/session/watch", json!({})).body["generation"].take();
        let before = generation();

        // By the time that the daemon looks, the file's counter can be where it was.
        daemon.process().signal(Signal::STOP);
        restore(&daemon, &backup);
        let frozen_write = daemon.cli("revoke --jti a --jti b --jti c");
        daemon.process().signal(Signal::CONT);
        if frozen_write.code != 0 {
            assert_has(frozen_write.stderr, &["locked"]);
            daemon.cli("revoke --jti a --jti b --jti c").ok();
        }
        all_refuse(AT_ONCE, [&daemon], &["a", "b", "c", "early", "lost-0"]);
        assert_ne!(generation(), before);
        revoke(&daemon, &["later"]);
        within(20.0, "the file is whole again", || in_file(&daemon).len() == lost + 5);
        within(5.0, "the use is back", || daemon.cli(&format!("explain {}", with_jti("once"))).code == 1);
        assert_has(daemon.log(), &["lost or missed", "file"]);
        daemon.restart();
        all_refuse(0.0, [&daemon], &["a", "early", "lost-0", "later"]);
        assert!(!refuses(&daemon, "pardoned"));
        assert_eq!(daemon.login(&with_jti("once"), "second"), "401 already_used");
    }
}

#[test]
fn another_node_s_file_and_rows_deleted_by_hand_are_made_up_for() {
    let (daemon, other) = (Daemon::run(&alone()), Daemon::run(&alone()));
    revoke(&daemon, &["own-1", "own-2"]);
    revoke(&other, &["other-1", "other-2"]);
    WAYS[1](&daemon, &back_up(&other));
    let all = ["other-1", "other-2", "own-1", "own-2"];
    all_refuse(AT_ONCE, [&daemon], &all);
    within(5.0, "the file has both", || in_file(&daemon) == all);
    let file = rusqlite::Connection::open(daemon.path("state/roomkey.db")).unwrap();
    assert_eq!(file.execute("DELETE FROM revocations WHERE value = 'other-1'", []), Ok(1));
    within(5.0, "the row is back", || in_file(&daemon) == all);
}

#[test]
fn a_file_that_cannot_be_read_is_told_of_and_known_revocations_hold() {
    let daemon = Daemon::run(&alone());
    revoke(&daemon, &["leaked"]);
    daemon.write("state/roomkey.db", b"junk".repeat(2000));
    tells(&daemon, "file_unreadable", false, "damaged");
    assert!(refuses(&daemon, "leaked") && !refuses(&daemon, "good"));
    assert_eq!(daemon.revoke(json!({"jti": "more"})).verdict(), "503 store_unavailable");
    WAYS[2](&daemon, &[]);
    within(10.0, "a new file is made from memory", || in_file(&daemon) == ["leaked"]);
    recovers(&daemon);
}
