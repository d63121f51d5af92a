//! Chromium goes from a meeting's link through a real provider into real Prosody, and a logout takes it out again.

use serde_json::json;

use super::bed::sign_in_table;
use super::proxies::nginx_snippet;
use super::real::{Glewlwyd, OidcProvider, Provider, REAL_SECRET};
use crate::support::browser::Browser;
use crate::support::daemon::{Daemon, secret_realm};
use crate::support::jicofo::Jicofo;
use crate::support::meeting::{CONNECTED, JOINED, Web};
use crate::support::process::free_port;
use crate::support::prosody::{Prosody, hosts, newest_version};
use crate::support::tokens::part;
use crate::support::{assert_has, within};

#[test]
fn through_oidc_provider() {
    from_link_to_logout(OidcProvider::start, "", "");
}

#[test]
fn through_glewlwyd() {
    from_link_to_logout(Glewlwyd::start, "scopes = ['openid']", "");
}

/// With Jitsi's own modules, by which a token's `moderator` has its effect.
#[test]
fn the_rule_decides_who_moderates_with_jitsi_s_modules() {
    let (shim, helpers) = (crate::support::repository("lua"), crate::support::repository("tests/prosody"));
    let jitsi = crate::support::provided("JITSI_PLUGINS");
    let paths = format!("plugin_paths = {{ {shim:?}, {helpers:?}, {jitsi:?} }}\nmuc_mapper_domain_base = 'meet.test'");
    from_link_to_logout(OidcProvider::start, "", &paths);
}

fn from_link_to_logout<P: Provider>(start: fn(&str) -> P, settings: &str, jitsi_options: &str) {
    let port = free_port();
    let site = format!("http://127.0.0.1:{port}");
    let provider = start(&site);
    let settings = format!("site_url = '{site}'\nclient_secret = '{REAL_SECRET}'\n{settings}");
    let rules = ["when = { groups = 'hosts' }\nmoderator = true", "rooms = ['alpha']"];
    let daemon = Daemon::run(&(secret_realm("") + &sign_in_table(&provider.issuer(), &settings, &rules)));
    let has_jitsi = !jitsi_options.is_empty();
    let modules = if has_jitsi { "\"token_verification\", \"token_affiliation\"" } else { "\"token_verification\"" };
    let hosts = hosts("meet.test", "", "").replace("\"token_verification\"", modules);
    let prosody =
        Prosody::start(&newest_version(), &format!("roomkey_url = {:?}\n{jitsi_options}\n{hosts}", daemon.url("")));
    let jicofo = Jicofo::start(&prosody, "auth.test", None);
    let config = json!({"anonymousdomain": null, "tokenAuthUrl": format!("{site}/_sign-in/start?state={{state}}")});
    let _web = Web::start_on(port, &prosody, &jicofo, config, &nginx_snippet(&daemon));
    assert_has(daemon.cli("doctor --no-prosody").ok(), &[&format!("{site}/_sign-in/callback")]);

    let [host, member] = [("host", true), ("member", false)].map(|(name, moderates)| {
        let browser = Browser::start();
        let tab = browser.open(&format!("{site}/Alpha#config.subject=%22a%2Fb%22"));
        provider.sign_in(&tab, name);
        tab.gets(&[CONNECTED, JOINED]);
        let user = part(tab.evaluate("app.token").as_str().unwrap(), 1)["context"]["user"].take();
        assert_eq!(
            [&user["name"], &user["moderator"], &tab.evaluate("config.subject")],
            [&json!(name), &json!(moderates), &json!("a/b")]
        );
        if has_jitsi {
            assert_eq!(tab.evaluate("app.conference.isModerator()"), moderates);
        }
        (browser, tab)
    });
    let elsewhere = member.0.open(&format!("{site}/beta"));
    within(60.0, "the provider or the refusal", || !elsewhere.get("url").as_str().unwrap().ends_with("/beta"));
    if elsewhere.get("url").as_str().unwrap().contains("/login.html") {
        provider.sign_in(&elsewhere, "member");
    }
    elsewhere.wait_for("Your account is not allowed into this meeting.");

    let leaving = member.0.open(&format!("{site}/_sign-in/logout"));
    provider.confirm_logout(&leaving);
    member.1.gets(&["KICKED"]);
    host.1.is_heard();
}
