//! A daemon with sign-in, a played provider, and a visitor who keeps cookies as a browser does.

use std::collections::BTreeMap;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::blocking::Client;
use serde_json::{Value, json};

use super::played::{CLIENT_SECRET, Played};
use crate::support::daemon::{Answer, Daemon, secret_realm, send};

pub const ROUTES: &str = "/sign-in/meet.test";
pub const RULE: &str = "[[realm.\"meet.test\".sign_in.rule]]";
/// Hosts moderate, and anyone at example.com takes part.
pub const USUAL_RULES: &[&str] =
    &["when = { groups = 'hosts' }\nmoderator = true", "when = { email = '*@example.com' }"];

pub struct Bed {
    pub daemon: Daemon,
    pub provider: Played,
}

pub struct Visitor {
    pub cookies: BTreeMap<String, String>,
    /// As a proxy would add them.
    pub headers: Vec<(&'static str, String)>,
    http: Client,
}

/// The `sign_in` table of `meet.test`. It has the client's secret unless `more` speaks of one.
pub fn sign_in_table(issuer: &str, more: &str, rules: &[&str]) -> String {
    let secret =
        if more.contains("client_secret ") { String::new() } else { format!("client_secret = '{CLIENT_SECRET}'") };
    let rules: String = rules.iter().map(|rule| format!("{RULE}\n{rule}\n")).collect();
    format!("[realm.\"meet.test\".sign_in]\nissuer = '{issuer}'\nclient_id = 'jitsi'\n{secret}\n{more}\n{rules}")
}

pub fn state(state: &Value) -> String {
    format!("state={}", utf8_percent_encode(&state.to_string(), NON_ALPHANUMERIC))
}

/// The token in a redirect to the web client.
#[track_caller]
pub fn token_in(answer: &Answer) -> String {
    let fragment = answer.header("location").split_once("#jwt=%22").unwrap_or_else(|| panic!("no token: {answer:?}")).1;
    fragment.split_once("%22").unwrap().0.into()
}

/// The targets of a page's links.
pub fn links(page: &Answer) -> Vec<String> {
    page.text.split("<a href=\"").skip(1).map(|rest| rest.split('"').next().unwrap().replace("&amp;", "&")).collect()
}

impl Bed {
    pub fn start() -> Self {
        Self::with(Played::start(), "", USUAL_RULES)
    }

    /// `more` goes into the `sign_in` table.
    pub fn with(provider: Played, more: &str, rules: &[&str]) -> Self {
        let table = sign_in_table(&provider.part().issuer, more, rules);
        Self { daemon: Daemon::run(&(secret_realm("") + &table)), provider }
    }

    /// The answer to the callback, for a new visitor who starts with this query.
    pub fn sign_in(&self, query: &str) -> Answer {
        let mut visitor = Visitor::new();
        let callback = visitor.begin(&self.daemon, &self.provider, query);
        visitor.finish(&self.daemon, &callback)
    }

    /// For the room `alpha`, with these changes to the ID token.
    pub fn sign_in_as(&self, claims: Value) -> Answer {
        self.provider.part().claims = claims;
        self.sign_in("room=alpha")
    }

    /// "moderator", "participant", or the refusal's status.
    pub fn role_of(&self, claims: Value) -> String {
        let answer = self.sign_in_as(claims);
        if answer.status != 302 {
            assert!(!answer.text.contains("eyJ"), "{}", answer.text);
            return answer.status.to_string();
        }
        let verdict = self.daemon.verify(&token_in(&answer));
        let moderates = verdict.body["claims"]["context"]["user"]["moderator"].as_bool().expect(&verdict.text);
        if moderates { "moderator" } else { "participant" }.into()
    }

    /// Of the latest refusal.
    pub fn hint(&self) -> String {
        self.daemon.get("/v1/inspect").body["refusals"][0]["hint"].as_str().unwrap().into()
    }

    pub fn opens(&self, token: &str, tenant: &str, room: &str) -> bool {
        self.daemon.post("/v1/verify", json!({"token": token, "room": room, "tenant": tenant})).status == 200
    }
}

pub fn log_out(daemon: &Daemon, logout_token: &str) -> Answer {
    let request = daemon.http.post(daemon.url(&format!("{ROUTES}/backchannel-logout")));
    send(
        request
            .header("content-type", "application/x-www-form-urlencoded")
            .body(format!("logout_token={logout_token}")),
    )
}

impl Visitor {
    pub fn new() -> Self {
        let http = Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).tls_certs_only([]);
        Self { cookies: BTreeMap::new(), headers: Vec::new(), http: http.build().unwrap() }
    }

    pub fn cookie_header(&self) -> String {
        self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("; ")
    }

    pub fn get(&mut self, url: &str) -> Answer {
        let request = self.http.get(url).header("cookie", self.cookie_header());
        let answer = send(self.headers.iter().fold(request, |request, (name, value)| request.header(*name, value)));
        for cookie in answer.headers.get_all("set-cookie").iter().map(|cookie| cookie.to_str().unwrap()) {
            let (name, value) = cookie.split(';').next().unwrap().split_once('=').unwrap();
            match cookie.contains("Max-Age=0") {
                true => self.cookies.remove(name),
                false => self.cookies.insert(name.into(), value.into()),
            };
        }
        answer
    }

    pub fn start(&mut self, daemon: &Daemon, query: &str) -> Answer {
        self.get(&daemon.url(&format!("{ROUTES}/start?{query}")))
    }

    /// Goes as far as the provider, and gives the callback's query.
    #[track_caller]
    pub fn begin(&mut self, daemon: &Daemon, provider: &Played, query: &str) -> String {
        let started = self.start(daemon, query);
        assert_eq!(started.status, 302, "{}", daemon.log());
        provider.authorize(started.header("location"))
    }

    pub fn finish(&mut self, daemon: &Daemon, callback: &str) -> Answer {
        self.get(&daemon.url(&format!("{ROUTES}/callback?{callback}")))
    }
}
