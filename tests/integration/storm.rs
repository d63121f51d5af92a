//! Everyone comes back at once.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::daemon::{Daemon, secret_realm};
use crate::support::prosody::{Prosody, each_version, hosts, newest_version};
use crate::support::site::Site;
use crate::support::tokens::token;
use crate::support::xmpp::Client;

const QUIET: &str = "log = { warn = '*console' }; c2s_timeout = 600";

fn assert_all_get_in(count: usize, options: &str) {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), &format!("{QUIET}; {options}"));
        let crowd = Client::crowd(&site.prosody, "meet.test", &vec![token(json!({})); count], Duration::from_secs(120));
        let outcomes = Client::authenticate_together(&site.prosody, crowd);
        assert_eq!(outcomes.into_iter().find_map(Result::err), None);
    });
}

#[test]
fn no_login_is_refused_for_arriving_with_thousands_of_others() {
    assert_all_get_in(4000, "");
}

/// Prosody's timers run meanwhile, and the daemon closes the connections that have sent nothing for 10 s.
#[test]
fn nor_for_waiting_while_prosody_works_through_a_long_backlog() {
    assert_all_get_in(3000, "probe_login_seconds = 0.004; roomkey_timeout = 2");
}

#[test]
fn the_queue_is_bounded_and_neither_its_length_nor_a_busy_prosody_is_an_outage() {
    let daemon = Daemon::run(&secret_realm(""));
    let hosts = hosts("meet.test", "modules_enabled = { 'checks' }", "");
    let config = format!("roomkey_url = {:?}; roomkey_timeout = 2; {QUIET}{hosts}", daemon.url(""));
    let prosody = Prosody::start(&newest_version(), &config);
    let url =
        format!("http://127.0.0.1:{}/meet.test/crowd?count=25200&busy=3&token={}", prosody.port, token(json!({})));
    let outcomes: Value = daemon.http.get(url).timeout(Duration::from_secs(300)).send().unwrap().json().unwrap();
    let unavailable = "not-allowed: The token service (roomkey) is unavailable";
    assert_eq!(outcomes, json!({"ok": 25_128, unavailable: 72}), "128 connections and 25,000 places");
    crate::support::assert_has(prosody.log(), &["25000 requests are waiting"]);
}

mod long {
    use rustix::process::{Resource, getrlimit};

    /// Prosody's own files, and its connections to the daemon.
    const OTHER_FILES: u64 = 300;

    #[test]
    #[ignore = "long: tests/run --long"]
    fn a_storm_of_20_000_connections() {
        let count = 20_000.min(getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX) - OTHER_FILES);
        println!("{count} logins at once; the limit on open files must be {OTHER_FILES} above their number");
        super::assert_all_get_in(count as usize, "");
    }
}
