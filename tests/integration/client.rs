//! What people see: the events that an app gets from lib-jitsi-meet in Chromium.

use std::path::Path;

use serde_json::json;

use crate::support::browser::Browser;
use crate::support::daemon::{Daemon, secret_realm};
use crate::support::jicofo::Jicofo;
use crate::support::meeting::{CONNECTED, Person, Web};
use crate::support::prosody::{Prosody, each_version, hosts};
use crate::support::tokens::{now, token};
use crate::support::xmpp::Transport::{self, Bosh, WebSocket};

const NOT_ALLOWED: &str = "CONFERENCE_FAILED conference.connectionError.notAllowed";
const BAD_TOKEN: &str = "CONNECTION_FAILED connection.passwordRequired";
const OPEN_TO_GUESTS: &str = "enable_domain_verification = false";

struct Site {
    web: Web,
    browser: Browser,
    _jicofo: Jicofo,
    _prosody: Prosody,
    _daemon: Daemon,
}

impl Site {
    fn start(browser: &Browser, programs: &Path, config: &str) -> Self {
        let daemon = Daemon::run(config);
        let options = format!("roomkey_url = {:?}\n{}", daemon.url(""), hosts("meet.test", OPEN_TO_GUESTS, ""));
        let prosody = Prosody::start(programs, &options);
        let jicofo = Jicofo::start(&prosody, "auth.test", None);
        let web = Web::start(&prosody, &jicofo);
        Self { web, browser: browser.clone(), _jicofo: jicofo, _prosody: prosody, _daemon: daemon }
    }

    fn visit(&self, transport: Transport, token: &str) -> Person {
        self.web.visit(&self.browser, transport, &format!("/alpha?jwt={token}"))
    }

    #[track_caller]
    fn attend(&self, transport: Transport, token: &str) -> Person {
        self.web.attend(&self.browser, transport, &format!("/alpha?jwt={token}"))
    }
}

#[test]
fn a_token_opens_its_room_and_no_other() {
    let browser = Browser::start();
    each_version(|programs| {
        let site = Site::start(&browser, programs, &secret_realm(OPEN_TO_GUESTS));
        for transport in [WebSocket, Bosh] {
            let holder = site.attend(transport, &token(json!({})));
            holder.line.cut();
            if transport == WebSocket {
                holder.tab.gets(&[CONNECTED]);
            }
            holder.tab.is_heard();
            site.visit(transport, &token(json!({"room": "beta"}))).tab.gets(&[CONNECTED, NOT_ALLOWED]);
            site.visit(transport, &token(json!({"exp": now() - 60}))).tab.gets(&[BAD_TOKEN]);
            site.attend(transport, "").tab.is_heard();
        }
    });
}
