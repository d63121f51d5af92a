//! The inspector, in headless Chromium. With ROOMKEY_SCREENSHOT set to a path, the page is saved there.

use std::process::Command;

use base64::Engine;
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, http_client, secret_realm, send};
use crate::support::process::{Process, free_port, is_root, shell};
use crate::support::tokens::{SECRET, now, signature, token};
use crate::support::{assert_has, within};

struct Browser {
    session: String,
    _driver: Process,
}

impl Browser {
    fn open(daemon: &Daemon) -> Self {
        let port = free_port();
        let driver =
            Process::serve(Command::new("chromedriver").arg(format!("--port={port}")), daemon.path("driver.log"), port);
        let quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update \
                     --disable-sync --disable-dev-shm-usage --window-size=1180,1280";
        let only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";
        let flags: Vec<&str> =
            quiet.split_whitespace().chain([only_loopback]).chain(is_root().then_some("--no-sandbox")).collect();
        let options = json!({"binary": shell(daemon.folder.path(), "command -v chromium"), "args": flags});
        let wishes = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}}}});
        let url = format!("http://127.0.0.1:{port}/session");
        let answer = send(http_client().post(&url).json(&wishes));
        let browser = Self {
            session: format!("{url}/{}", answer.body["value"]["sessionId"].as_str().expect(&answer.text)),
            _driver: driver,
        };
        browser.post("url", json!({"url": daemon.url("/")}));
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let mut answer = send(http_client().post(format!("{}/{path}", self.session)).json(&body));
        assert_eq!(answer.status, 200, "{}", answer.text);
        answer.body["value"].take()
    }

    fn act(&self, selector: &str, action: &str, text: &str) {
        let element = self.post("element", json!({"using": "css selector", "value": selector}));
        self.post(
            &format!("element/{}/{action}", element.as_object().unwrap().values().next().unwrap().as_str().unwrap()),
            json!({"text": text}),
        );
    }

    fn submit(&self, form: &str, field: &str, text: &str) {
        self.act(field, "clear", "");
        self.act(field, "value", text);
        self.act(&format!("{form} button"), "click", "");
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.post("execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    fn wait_for(&self, text: &str) -> String {
        let visible = || self.evaluate("document.body.innerText").as_str().unwrap().to_owned();
        within(20.0, text, || visible().contains(text));
        visible()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Ends Chromium, which would outlive its driver.
        let _ = http_client().delete(&self.session).send();
    }
}

#[test]
fn it_explains_a_link_and_shows_markup_as_text() {
    let markup = "<img src=x onerror=\"window.ran=1\"><script>window.ran=1</script>";
    let mut daemon = Daemon::prepare(&format!("api_token = 'api-1'\n{}", secret_realm("")));
    daemon.cli("keys new --type ec --kid portal/2026").ok();
    daemon.start();
    let refuse = |token: String| {
        send(daemon.http.post(daemon.url("/v1/verify")).bearer_auth("api-1").json(&json!({"token": token})))
    };
    refuse(token(json!({"exp": now() - 7200})));

    let browser = Browser::open(&daemon);
    assert!(!browser.wait_for("API token").contains("meet.test"));
    browser.submit("#unlock", "#api-token", "api-1");
    assert_has(browser.wait_for("Latest refusals"), &["meet.test", "HS256", "portal/2026", "expired"]);
    let link = daemon.cli("mint --room standup --name Ada --claim sub=video.example --link https://video.example").ok();
    browser.submit("#check", "#token", &link);
    assert_has(browser.wait_for("Refused in meet.test / standup"), &["FAIL", "domain_aliases = [\"video.example\"]"]);
    if let Ok(path) = std::env::var("ROOMKEY_SCREENSHOT") {
        let picture = send(http_client().get(format!("{}/screenshot", browser.session))).body;
        std::fs::write(
            path,
            base64::engine::general_purpose::STANDARD.decode(picture["value"].as_str().unwrap()).unwrap(),
        )
        .unwrap();
    }

    let hostile = token(json!({"iss": markup, "context": {"user": {"name": markup}}}));
    refuse(hostile.clone());
    browser.act("#refresh", "click", "");
    browser.submit("#check", "#token", &format!("Bearer {hostile}"));
    browser.wait_for("invalid 'iss' claim");
    let page = browser.wait_for("iss holds \"<img src=x");
    assert!(!page.contains(SECRET) && !page.contains(signature(&hostile)));
    browser.submit("#check", "#token", &token(json!({})));
    browser.wait_for("Allowed in meet.test");
    assert_eq!(
        browser.evaluate("[window.ran, document.images.length, document.scripts.length, location.search]"),
        json!([null, 0, 1, ""])
    );
    assert_eq!(
        browser.evaluate(
            "performance.getEntriesByType('resource').every(entry => entry.name.startsWith(location.origin))"
        ),
        true
    );
    let console = browser.post("se/log", json!({"type": "browser"}));
    assert!(console.as_array().unwrap().iter().all(|entry| entry["source"] == "network"), "{console}");
    assert_has(daemon.get("/").header("content-security-policy"), &["default-src 'none'", "script-src 'self';"]);
}

#[test]
fn without_an_api_token_another_site_s_page_cannot_read_it() {
    let daemon = Daemon::run(&secret_realm(""));
    let status = |host| send(daemon.http.get(daemon.url("/v1/inspect")).header("Host", host)).status;
    assert_eq!(["localhost:8017", "127.0.0.1", "[::1]:9", "rebound.example:8017"].map(status), [200, 200, 200, 401]);
}
