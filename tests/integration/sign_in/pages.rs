//! The pages, in Chromium at a phone's size. With ROOMKEY_SCREENSHOTS set to a folder, each is saved there.

use base64::Engine;
use serde_json::{Value, json};

use super::bed::{Bed, USUAL_RULES, Visitor, links, sign_in_table, state};
use super::played::Played;
use super::proxies::nginx_snippet;
use crate::support::browser::{Browser, Tab};
use crate::support::daemon::{Daemon, secret_realm};
use crate::support::process::{Process, free_port};
use crate::support::services::nginx;
use crate::support::{assert_has, within};

struct Site {
    url: String,
    /// The same pages at another origin.
    stranger: String,
    browser: Browser,
    bed: Bed,
    _nginx: Process,
}

impl Site {
    fn start() -> Self {
        let (provider, port, other) = (Played::start(), free_port(), free_port());
        provider.part().discovery = json!({"end_session_endpoint": format!("{}/end", provider.url)});
        let [url, stranger] = [port, other].map(|port| format!("http://127.0.0.1:{port}"));
        let daemon = Daemon::run(
            &(secret_realm("") + &sign_in_table(&provider.url, &format!("site_url = '{url}'"), USUAL_RULES)),
        );
        let page = "<script>heard = []; onmessage = event => heard.push(event.data)</script><p>Meeting";
        let server = format!(
            "server {{ listen 127.0.0.1:{port}; listen 127.0.0.1:{other}; {} location / {{ default_type text/html; return 200 '{page}'; }} }}",
            nginx_snippet(&daemon)
        );
        let nginx = nginx(daemon.folder.path(), port, &server, "");
        Self { url, stranger, browser: Browser::start(), bed: Bed { daemon, provider }, _nginx: nginx }
    }

    /// Opens a route, and checks that its page fits a phone and keeps to its own policy.
    fn look_at(&self, name: &str, route: &str, text: &str) -> Tab {
        let tab = self.browser.open("about:blank");
        let phone = json!({"width": 360, "height": 640, "deviceScaleFactor": 1, "mobile": true});
        tab.post("goog/cdp/execute", json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": phone}));
        tab.post("url", json!({"url": format!("{}/_sign-in/{route}", self.url)}));
        tab.wait_for(text);
        let fit = "[document.documentElement.scrollWidth, document.querySelector('a').offsetHeight >= 44]";
        assert_eq!(tab.evaluate(fit), json!([360, true]), "{name}");
        assert!(!tab.post("se/log", json!({"type": "browser"})).to_string().contains("Content Security Policy"));
        if let Ok(folder) = std::env::var("ROOMKEY_SCREENSHOTS") {
            let image = base64::engine::general_purpose::STANDARD.decode(tab.get("screenshot").as_str().unwrap());
            std::fs::write(format!("{folder}/{name}.png"), image.unwrap()).unwrap();
        }
        tab
    }
}

fn next_message(tab: &Tab) -> Value {
    within(30.0, "a message", || tab.evaluate("heard.length") != 0);
    // WebDriver would take a value with `error` in it for a failure.
    tab.evaluate("[heard.shift()]")[0].take()
}

#[test]
fn every_page_fits_a_phone() {
    let site = Site::start();
    site.look_at("400-link", "start?room=*", "not a meeting address");
    site.look_at("400-attempt", "callback?state=gone&code=x", "has run out");
    site.look_at("android", &format!("start?{}", state(&json!({"room": "alpha", "android": true}))), "Open the app");
    let lost = site.look_at("popup", "start?room=alpha&nonce=1", "You are signed in");
    lost.act("a", "click", "");
    lost.wait_for("Meeting");
    site.bed.provider.part().claims = json!({"nonce": "another"});
    site.look_at("401", "start?room=alpha", "could not be confirmed");
    site.bed.provider.part().claims = json!({"groups": [], "email": "eve@evil.test"});
    site.look_at("403", "start?room=alpha", "not allowed into this meeting");
    site.bed.provider.part().answers = [("/token", (502, String::new()))].into();
    let tab = site.look_at("503", "start?room=alpha", "cannot be reached");

    site.bed.provider.part().answers.clear();
    site.bed.provider.part().claims = json!({});
    tab.act("a", "click", "");
    tab.wait_for("Meeting");
    assert_has(tab.get("url").to_string(), &["/alpha#jwt=%22ey"]);
}

#[test]
fn the_popup_and_the_logout_frame_tell_the_site_and_nobody_else() {
    let site = Site::start();
    let (own, stranger) = (site.browser.open(&site.url), site.browser.open(&site.stranger));
    let popup = format!("void open('{}/_sign-in/start?room=alpha&nonce=1')", site.url);
    let frame = format!(
        "void document.body.append(Object.assign(document.createElement('iframe'), {{src: '{}/_sign-in/logout'}}))",
        site.url
    );
    stranger.evaluate(&popup);
    stranger.evaluate(&frame);
    within(30.0, "the stranger's popup is done", || site.bed.daemon.metric(&["signed_in"]) == 1.0);

    own.evaluate(&popup);
    let message = next_message(&own);
    assert_eq!(message["type"], "oauth-success");
    assert!(site.bed.opens(message["accessToken"].as_str().unwrap(), "", "alpha"));
    site.bed.provider.part().claims = json!({"groups": [], "email": "eve@evil.test"});
    own.evaluate(&popup);
    assert_eq!(
        next_message(&own),
        json!({"type": "oauth-error", "error": "Your account is not allowed into this meeting."})
    );
    own.evaluate(&frame);
    assert_eq!(next_message(&own), json!({"type": "logout-success"}));
    within(30.0, "the provider hears of the logout", || site.bed.provider.asked("/end") == 1);
    assert_eq!(stranger.evaluate("heard"), json!([]));
}

#[test]
fn each_app_gets_its_link_unless_the_operator_has_ruled_it_out() {
    let bed = Bed::with(Played::start(), "site_url = 'https://meet.test:8443/meet'", USUAL_RULES);
    let wish =
        |app: &str| state(&json!({"room": "a<b>", "tenant": "meet/acme", app: true, "config.subject": "1/2;\"<"}));
    let intent = "#Intent;scheme=org.jitsi.meet;package=org.jitsi.meet;end";
    for (app, scheme, end) in
        [("ios", "org.jitsi.meet", ""), ("android", "intent", intent), ("electron", "jitsi-meet", "")]
    {
        let page = bed.sign_in(&wish(app));
        let link = links(&page).remove(0);
        let token = link.split(['=', '#']).nth(1).unwrap();
        let fragment = "config.subject=%221%2F2%3B%5C%22%3C%22";
        assert_eq!(link, format!("{scheme}://meet.test:8443/meet/acme/a%3Cb%3E?jwt={token}#{fragment}{end}"));
        assert!(bed.opens(token, "acme", "a<b>"));
        assert_eq!((page.status, page.text.contains("data-link")), (200, app != "android"));
        assert_eq!([page.header("cache-control"), page.header("referrer-policy")], ["no-store", "no-referrer"]);
        assert!(page.header("content-security-policy").ends_with("; frame-ancestors https://meet.test:8443"));
    }
    let bed = Bed::with(Played::start(), "apps = ['ios']\nsite_url = 'https://meet.test/meet'", USUAL_RULES);
    assert!(bed.sign_in(&wish("electron")).header("location").starts_with("https://meet.test/meet/acme/"));

    let refusal = bed.sign_in_as(json!({"groups": [], "email": "eve@evil.test"}));
    assert!(!refusal.text.contains("eve@") && !refusal.text.contains("hosts"), "the hint is the operator's");
    let again = Visitor::new().start(&bed.daemon, links(&refusal)[0].split_once('?').unwrap().1);
    assert!(again.header("location").ends_with("&prompt=login"));
}
