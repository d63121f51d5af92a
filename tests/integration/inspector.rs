//! The inspector, in headless Chromium. With ROOMKEY_SCREENSHOT set to a path, the page is saved there.

use base64::Engine;
use serde_json::json;

use crate::support::assert_has;
use crate::support::browser::Browser;
use crate::support::daemon::{Daemon, secret_realm, send};
use crate::support::tokens::{SECRET, now, signature, token};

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

    let browser = Browser::start().open(&daemon.url("/"));
    assert!(!browser.wait_for("API token").contains("meet.test"));
    browser.submit("#unlock", "#api-token", "api-1");
    assert_has(browser.wait_for("Latest refusals"), &["meet.test", "HS256", "portal/2026", "expired", "alpha"]);
    let link = daemon.cli("mint --room standup --name Ada --claim sub=video.example --link https://video.example").ok();
    browser.submit("#check", "#token", &link);
    assert_has(browser.wait_for("Refused in meet.test / standup"), &["FAIL", "domain_aliases = [\"video.example\"]"]);
    if let Ok(path) = std::env::var("ROOMKEY_SCREENSHOT") {
        let picture = browser.get("screenshot");
        std::fs::write(path, base64::engine::general_purpose::STANDARD.decode(picture.as_str().unwrap()).unwrap())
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
