//! What people see: the events that an app gets from lib-jitsi-meet in Chromium.

use std::path::Path;

use rustix::process::Signal;
use serde_json::json;

use crate::support::browser::Browser;
use crate::support::daemon::{Daemon, key_realm, secret_realm};
use crate::support::jicofo::Jicofo;
use crate::support::key_server::{KeyServer, Reply};
use crate::support::meeting::{BAD_TOKEN, CONNECTED, NOT_ALLOWED, Person, Web};
use crate::support::prosody::{Prosody, each_version, hosts};
use crate::support::services::Redis;
use crate::support::tokens::{RSA, now, token};
use crate::support::within;
use crate::support::xmpp::Transport::{self, Bosh, WebSocket};

const OPEN_TO_GUESTS: &str = "enable_domain_verification = false";

struct Site {
    web: Web,
    browser: Browser,
    _jicofo: Jicofo,
    prosody: Prosody,
    daemon: Daemon,
}

impl Site {
    /// `config` must end in the realm's table.
    fn start(browser: &Browser, programs: &Path, config: &str) -> Self {
        let daemon = Daemon::run(&format!("{config}\n{OPEN_TO_GUESTS}"));
        let options = format!("roomkey_url = {:?}; roomkey_timeout = 3", daemon.url(""));
        let prosody = Prosody::start(programs, &(options + &hosts("meet.test", OPEN_TO_GUESTS, "")));
        let jicofo = Jicofo::start(&prosody, "auth.test", None);
        Self { web: Web::start(&prosody, &jicofo), browser: browser.clone(), _jicofo: jicofo, prosody, daemon }
    }

    fn visit(&self, transport: Transport, token: &str) -> Person {
        self.web.visit(&self.browser, transport, &format!("/alpha?jwt={token}"))
    }

    #[track_caller]
    fn attend(&self, transport: Transport, token: &str) -> Person {
        self.web.attend(&self.browser, transport, &format!("/alpha?jwt={token}"))
    }

    /// Those who come during an outage are told of a fault of the server, and those in the meeting notice nothing,
    /// even if their network blinks. `outage` is called with true to begin it, and with false to end it.
    fn goes_through(&mut self, new_token: impl Fn() -> String, mut outage: impl FnMut(&mut Daemon, bool)) {
        let present = [WebSocket, Bosh].map(|transport| self.attend(transport, &new_token()));
        outage(&mut self.daemon, true);
        let late = [WebSocket, Bosh].map(|transport| self.visit(transport, &new_token()));
        present.iter().for_each(Person::survives_a_cut);
        late.iter().for_each(Person::is_told_of_a_server_fault);
        outage(&mut self.daemon, false);
        within(30.0, "the outage is over", || self.daemon.login(&new_token(), "first") == "200");
        self.attend(WebSocket, &new_token());
        present.iter().for_each(|person| person.tab.is_heard());
    }
}

fn with_browser(test: impl Fn(&Browser, &Path)) {
    let browser = Browser::start();
    each_version(|programs| test(&browser, programs));
}

/// The token `name`, which can be revoked by itself.
fn named(name: &str) -> String {
    token(json!({"jti": name}))
}

fn renew(person: &Person, token: &str) {
    person.tab.evaluate(&format!("app.renew({token:?})"));
}

#[test]
fn holders_and_guests_join_and_resume_and_others_are_told_why_not() {
    with_browser(|browser, programs| {
        let site = Site::start(browser, programs, &secret_realm(""));
        for transport in [WebSocket, Bosh] {
            site.attend(transport, &token(json!({}))).survives_a_cut();
            site.attend(transport, "").survives_a_cut();
            site.visit(transport, &token(json!({"room": "beta"}))).tab.gets(&[CONNECTED, NOT_ALLOWED]);
            site.visit(transport, &token(json!({"exp": now() - 60}))).tab.gets(&[BAD_TOKEN]);
        }
    });
}

#[test]
fn a_daemon_that_is_down_is_a_fault_of_the_server() {
    with_browser(|browser, programs| {
        Site::start(browser, programs, &secret_realm("")).goes_through(
            || token(json!({})),
            |daemon, begins| if begins { _ = daemon.stop(Signal::KILL) } else { daemon.start() },
        );
    });
}

#[test]
fn a_daemon_that_hangs_is_a_fault_of_the_server() {
    with_browser(|browser, programs| {
        Site::start(browser, programs, &secret_realm("")).goes_through(
            || token(json!({})),
            |daemon, begins| daemon.process().signal(if begins { Signal::STOP } else { Signal::CONT }),
        );
    });
}

#[test]
fn a_key_server_out_of_reach_is_a_fault_of_the_server() {
    with_browser(|browser, programs| {
        let (keys, token) = (KeyServer::start(), RSA.token("k", json!({})));
        keys.set_key("k", Reply::Body(RSA.public.clone()));
        let realm = format!("asap_key_server = {:?}\nkey_refresh_seconds = 1\nkey_stale_seconds = 0", keys.url);
        Site::start(browser, programs, &key_realm(&realm)).goes_through(
            || token.clone(),
            |daemon, begins| {
                keys.outage(begins.then_some(Reply::Status(502)));
                within(30.0, "the daemon notices", || (daemon.verify(&token).status == 503) == begins);
            },
        );
    });
}

#[test]
fn a_store_out_of_reach_is_a_fault_of_the_server() {
    with_browser(|browser, programs| {
        let mut redis = Redis::start();
        Site::start(browser, programs, &(redis.settings() + &secret_realm("single_use = true"))).goes_through(
            || named(&uuid::Uuid::new_v4().to_string()),
            |_, begins| if begins { _ = redis.process.end(Signal::KILL) } else { redis.revive() },
        );
    });
}

#[test]
fn a_renewal_during_an_outage_is_tried_again_until_it_can_be_judged() {
    with_browser(|browser, programs| {
        let mut site = Site::start(browser, programs, &secret_realm(""));
        let person = site.attend(WebSocket, &named("old"));
        site.daemon.stop(Signal::KILL);
        renew(&person, &token(json!({"context": {"group": "renewed"}})));
        within(30.0, "the first try fails", || {
            person.tab.evaluate("app.events.length > 0 || app.connection.xmpp.connection._resumeTask._resumeRetryN > 1")
                == true
        });
        site.daemon.start();
        person.tab.gets(&[CONNECTED]);
        person.tab.is_heard();
        let jid = person.tab.evaluate("app.connection.getJid()");
        assert_eq!(site.prosody.session(jid.as_str().unwrap())["jitsi_meet_context_group"], "renewed");
    });
}

#[test]
fn a_revocation_is_a_kick_before_anything_else() {
    with_browser(|browser, programs| {
        let site = Site::start(browser, programs, &secret_realm(""));
        let [former_guest, renewed] = ["", &named("leaked")].map(|token| site.attend(WebSocket, token));
        renew(&former_guest, &named("leaked"));
        renew(&renewed, &named("fresh"));
        let holders = [WebSocket, Bosh].map(|transport| site.attend(transport, &named("leaked")));
        former_guest.tab.gets(&[CONNECTED]);
        renewed.tab.gets(&[CONNECTED]);

        site.daemon.cli("revoke --jti leaked").ok();
        for person in holders.iter().chain([&former_guest]) {
            person.tab.gets(&["KICKED"]);
        }
        within(20.0, "only the focus and the one who renewed are left", || {
            site.prosody.probe()["sessions"].as_object().unwrap().len() == 2
        });
        renewed.tab.is_heard();
        for transport in [WebSocket, Bosh] {
            site.visit(transport, &named("leaked")).tab.gets(&[BAD_TOKEN]);
        }
    });
}
