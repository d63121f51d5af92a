//! `roomkey reload`, and `doctor`'s look through the eyes of the daemon's user.

use rustix::process::Signal;
use serde_json::json;

use crate::support::assert_has;
use crate::support::daemon::{BINARY, Daemon, key_realm, secret_realm};
use crate::support::process::{Process, free_port, is_root, run, shell};
use crate::support::tokens::{RSA, SECRET, kid_file, token};

#[test]
fn reload_waits_for_the_daemon_and_gives_its_reason() {
    let mut daemon = Daemon::run(&secret_realm(""));
    let portal = token(json!({"iss": "portal"}));
    let good = secret_realm("asap_accepted_issuers = ['portal']");
    daemon.configure(&format!("admin_token = 'another-one-than-before'\n{good}"));
    run(daemon.command(&["reload", "--config"]).arg(daemon.path("roomkey.toml")).current_dir("/")).ok();
    assert_eq!(daemon.verdict(&portal), "200");

    for (faulty, reason) in [
        (format!("listen = '127.0.0.1:{}'", free_port()), "`listen` has changed, which takes a restart"),
        (secret_realm("app_secert = 'x'"), "line 4: `app_secert`"),
        ("[realm".into(), "line 1"),
    ] {
        daemon.write("roomkey.toml", faulty);
        assert_has(daemon.cli("reload").failed(1), &["keeps its old configuration", reason]);
        assert_eq!((daemon.verdict(&portal).as_str(), daemon.metric(&["config_ok"])), ("200", 0.0));
    }
    daemon.configure(&good);
    daemon.cli("reload").ok();
    daemon.stop(Signal::KILL);
    assert_has(daemon.cli("reload").failed(1), &["no daemon is running with roomkey.toml"]);
}

#[test]
fn reload_reaches_each_daemon_that_shares_the_file() {
    let daemon = Daemon::run(&secret_realm(""));
    let port = free_port();
    let mut second = daemon.command(&["serve", "--listen", &format!("127.0.0.1:{port}")]);
    let second = Process::serve(&mut second, daemon.path("second.log"), port);
    daemon.cli("reload").ok();
    assert_has(daemon.log(), &["configuration reloaded"]);
    assert_has(second.log(), &["configuration reloaded"]);
}

#[test]
fn doctor_advises_a_restart_only_where_the_daemon_would_come_back() {
    let daemon = Daemon::run(&secret_realm(""));
    daemon.configure(&format!("max_connections = 99\n{}", secret_realm("")));
    daemon.cli("reload").failed(1);
    assert_has(daemon.cli("doctor --no-prosody").failed(1), &["`max_connections` has changed", "Restart it"]);

    daemon.configure(&key_realm("app_secret_file = 'late.txt'"));
    daemon.cli("reload").failed(1);
    daemon.write("late.txt", SECRET);
    let advice = daemon.cli("doctor --no-prosody").failed(1);
    assert!(advice.contains("roomkey reload") && !advice.contains("Restart it"), "{advice}");
}

#[test]
fn root_s_doctor_finds_what_the_daemon_s_user_cannot_read() {
    assert!(is_root(), "only root can start the daemon as another user; tests/run leaves this test out");
    let mut daemon = Daemon::prepare(&key_realm("app_secret_file = 'secret.txt'"));
    let key = format!("keys/{}", kid_file("k"));
    daemon.write("secret.txt", SECRET);
    daemon.write(&key, &RSA.public);
    let folder = daemon.folder.path().to_owned();
    shell(&folder, &format!("cp {BINARY} copy; chmod -R a+rX .; install -d -o nobody state"));
    daemon.prelude = "exec setpriv --reuid nobody --regid nogroup --clear-groups ./copy serve".into();
    daemon.start();
    daemon.cli("doctor --no-prosody").ok();

    for is_running in [true, false] {
        for (file, named) in [
            ("roomkey.toml", "roomkey.toml"),
            ("secret.txt", "app_secret_file"),
            (&key, &key),
            ("state/roomkey.db", "roomkey.db"),
        ] {
            shell(&folder, &format!("chown root {file}; chmod 600 {file}"));
            let findings = daemon.cli("doctor --no-prosody").failed(1);
            assert_has(&findings, &["as user nobody", named, "Permission denied"]);
            assert!(!findings.contains("Restart it"), "{findings}");
            shell(&folder, &format!("chown nobody {file}"));
        }
        if is_running {
            let stranger = "setpriv --reuid daemon --regid daemon --clear-groups ./copy reload 2>&1 || true";
            assert_has(shell(&folder, stranger), &["use sudo"]);
            daemon.stop(Signal::TERM);
        }
    }
}
