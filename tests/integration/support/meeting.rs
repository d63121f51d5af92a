//! A site's web side: nginx serves `tests/meeting`, which joins with lib-jitsi-meet, and passes XMPP on to Prosody.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::browser::{Browser, Tab};
use super::jicofo::Jicofo;
use super::line::Line;
use super::process::{Process, free_port};
use super::prosody::Prosody;
use super::services::nginx;
use super::xmpp::Transport;
use super::{provided, repository, with, within};

pub const CONNECTED: &str = "CONNECTION_ESTABLISHED";
pub const JOINED: &str = "CONFERENCE_JOINED";
pub const BAD_TOKEN: &str = "CONNECTION_FAILED connection.passwordRequired";
pub const NOT_ALLOWED: &str = "CONFERENCE_FAILED conference.connectionError.notAllowed";

pub struct Web {
    pub port: u16,
    _nginx: Process,
    _folder: TempDir,
}

/// Somebody with a meeting's page open, on a line of their own.
pub struct Person {
    pub tab: Tab,
    pub line: Line,
    transport: Transport,
}

impl Web {
    /// For `meet.test`, with `guest.meet.test` for those without a token.
    pub fn start(prosody: &Prosody, jicofo: &Jicofo) -> Self {
        Self::start_on(free_port(), prosody, jicofo, json!({}), "")
    }

    /// `config` changes the page's `config.js`, where `anonymousdomain` stands at the top level; `locations` are for nginx.
    pub fn start_on(port: u16, prosody: &Prosody, jicofo: &Jicofo, config: Value, locations: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut config = with(&json!({"anonymousdomain": "guest.meet.test", "p2p": {"enabled": false}}), config);
        config["hosts"] =
            json!({"domain": "meet.test", "anonymousdomain": config["anonymousdomain"], "focus": jicofo.address});
        fs::write(folder.path().join("config.js"), format!("var config = {config};")).unwrap();
        let (tools, page, xmpp) = (provided("ROOMKEY_TEST_TOOLS"), repository("tests/meeting"), prosody.port);
        let server = format!(
            r#"server {{
                listen 127.0.0.1:{port};
                types {{ text/html html; text/javascript js; }}
                charset utf-8; charset_types text/javascript;
                location = /config.js {{ root .; }}
                location = /libs/jquery.js {{ alias "{tools}/jquery/dist/jquery.min.js"; }}
                location = /libs/lib-jitsi-meet.js {{ alias "{tools}/lib-jitsi-meet/lib-jitsi-meet.min.js"; }}
                location = /libs/app.js {{ alias {app:?}; }}
                {locations}
                location ~ ^(?:/(?<tenant>[^/]+))?/(?<endpoint>http-bind|xmpp-websocket)$ {{
                    proxy_pass http://127.0.0.1:{xmpp}/$endpoint?prefix=$tenant&$args;
                    proxy_http_version 1.1;
                    proxy_read_timeout 120;
                    proxy_set_header Upgrade $http_upgrade;
                    proxy_set_header Connection $http_connection;
                }}
                location / {{ root {page:?}; try_files /index.html =404; }}
            }}"#,
            app = page.join("app.js"),
        );
        Self { port, _nginx: nginx(folder.path(), port, &server, ""), _folder: folder }
    }

    /// Follows a link such as `/tenant/room?jwt=...`.
    pub fn visit(&self, browser: &Browser, transport: Transport, link: &str) -> Person {
        let line = Line::to(self.port);
        let fragment = if transport == Transport::Bosh { "#config.bosh=true" } else { "" };
        Person { tab: browser.open(&format!("http://127.0.0.1:{}{link}{fragment}", line.port)), line, transport }
    }

    /// Somebody who has joined.
    #[track_caller]
    pub fn attend(&self, browser: &Browser, transport: Transport, link: &str) -> Person {
        let person = self.visit(browser, transport, link);
        person.tab.gets(&[CONNECTED, JOINED]);
        person
    }
}

impl Person {
    /// Over BOSH the library passes on only that there was a stream error, and not which.
    #[track_caller]
    pub fn is_told_of_a_server_fault(&self) {
        self.tab.gets(&[match self.transport {
            Transport::WebSocket => "CONNECTION_FAILED connection.droppedError internal-server-error",
            Transport::Bosh => "CONNECTION_FAILED connection.otherError remote-stream-error",
        }]);
    }

    /// The network blinks, and the meeting goes on: by a resume over WebSocket, and by a repeated request over BOSH.
    #[track_caller]
    pub fn survives_a_cut(&self) {
        self.line.cut();
        if self.transport == Transport::WebSocket {
            self.tab.gets(&[CONNECTED]);
        }
        self.tab.is_heard();
    }
}

/// For a tab that shows the meeting's page, or is on its way there.
impl Tab {
    /// The app's next events must be these, in this order. Each may leave out the end of its text.
    #[track_caller]
    pub fn gets(&self, events: &[&str]) {
        for expected in events {
            let mut event = Value::Null;
            within(60.0, expected, || {
                event = self.try_evaluate("window.app?.events.shift()").unwrap_or_default();
                !event.is_null()
            });
            assert!(event.as_str().unwrap().starts_with(expected), "the app got {event}, and not {expected:?}");
        }
    }

    /// Shows that the person is in the room, and that nothing else has happened: a chat message comes back.
    #[track_caller]
    pub fn is_heard(&self) {
        self.evaluate("app.conference.sendTextMessage('still here')");
        self.gets(&["MESSAGE_RECEIVED still here"]);
    }
}
