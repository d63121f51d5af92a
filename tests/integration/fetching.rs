//! Keys from a key server or a key set, through outages and floods.

use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, key_realm};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::process::free_port;
use crate::support::services::{certificates, nginx};
use crate::support::tokens::{OTHER_RSA, RSA, kid_file, unsigned};
use crate::support::{assert_has, at_once, pause, within};

/// A key server with the key `k`, a daemon that uses it, and a token for it.
fn start(more: &str) -> (KeyServer, Daemon, String) {
    let keys = KeyServer::start();
    keys.set_key("k", Reply::Body(RSA.public.clone()));
    let daemon = Daemon::run(&key_realm(&format!("asap_key_server = {:?}\n{more}", keys.url)));
    (keys, daemon, RSA.token("k", json!({})))
}

fn key_set(keys: &[Value]) -> Reply {
    Reply::Body(json!({"keys": keys}).to_string())
}

#[test]
fn concurrent_requests_make_one_fetch_and_an_unknown_kid_is_remembered_for_ten_seconds() {
    let (keys, daemon, token) = start("");
    keys.set_key("k", Reply::Slow(RSA.public.clone(), 0.5));
    assert!(at_once(100, |_| daemon.verdict(&token)).iter().all(|verdict| verdict == "200"));
    let new = RSA.token("new", json!({}));
    assert!(at_once(100, |_| daemon.verdict(&new)).iter().all(|verdict| verdict == "401 key_unknown"));
    keys.set_key("new", Reply::Body(RSA.public.clone()));
    assert!(daemon.reload());
    pause(2.0);
    assert_has(daemon.verify(&new).hint(), &[&kid_file("new"), "404"]);
    assert_eq!((daemon.verdict(&token).as_str(), keys.asked("")), ("200", 2));
    within(8.5, "the new key is noticed", || daemon.verdict(&new) == "200");
}

#[test]
fn a_withdrawn_key_stops_working_with_no_login_to_prompt_it() {
    let (keys, mut daemon, _) = start("key_refresh_seconds = 1");
    let tokens = [403, 404, 410].map(|status: u16| {
        keys.set_key(&status.to_string(), Reply::Cached(RSA.public.clone(), "max-age=3600"));
        (status, RSA.token(&status.to_string(), json!({})))
    });
    for (status, token) in &tokens {
        assert_eq!(daemon.verdict(token), "200");
        keys.set_key(&status.to_string(), Reply::Status(*status));
    }
    within(5.0, "the refreshes", || daemon.log().matches("withdrawn").count() == 3);
    assert!(tokens.iter().all(|(_, token)| daemon.verdict(token) == "401 key_unknown"));
    keys.outage(Some(Reply::Status(500)));
    daemon.restart();
    assert!(
        tokens.iter().all(|(_, token)| daemon.verdict(token) == "503 key_unavailable"),
        "no saved copy brings it back"
    );
}

#[test]
fn cache_control_cannot_bring_the_refresh_below_thirty_seconds() {
    let (keys, daemon, token) = start("");
    keys.set_key("k", Reply::Cached(RSA.public.clone(), "max-age=1"));
    keys.set_key("plain", Reply::Body(RSA.public.clone()));
    assert_eq!([daemon.verdict(&token), daemon.verdict(&RSA.token("plain", json!({})))], ["200", "200"]);
    keys.set_key("k", Reply::Body(OTHER_RSA.public.clone()));
    pause(25.0);
    assert_eq!(keys.asked(""), 2);
    within(8.0, "the changed key is in use", || daemon.verdict(&token) == "401 signature_invalid");
    assert_eq!(keys.asked(&kid_file("plain")), 1);
}

#[test]
fn the_last_good_key_outlives_every_kind_of_outage_and_a_kill() {
    let html = Reply::Body("<html>Maintenance</html>".into());
    let outages = [
        (Reply::Status(503), "503"),
        (Reply::Status(429), "429"),
        (html, "HTML"),
        (Reply::Body(RSA.private.clone()), "private key"),
        (Reply::Endless, "limit of 64 KiB"),
        (Reply::Hang, "within 3 s"),
    ];
    at_once(outages.len(), |index| {
        let (outage, cause) = &outages[index];
        let (keys, mut daemon, token) = start("key_refresh_seconds = 1");
        assert_eq!(daemon.verdict(&token), "200");
        keys.outage(Some(outage.clone()));
        within(8.0, "the refresh fails", || daemon.metric(&["roomkey_stale_keys"]) == 1.0);
        assert_eq!(daemon.verdict(&token), "200");
        daemon.stop(Signal::KILL);
        daemon.start();
        assert_eq!(daemon.verdict(&token), "200");
        assert_eq!(daemon.metric(&["duration_seconds_bucket", "le=\"1.0\""]), 1.0, "no login waits for a refresh");

        keys.set_key("new", Reply::Body(RSA.public.clone()));
        let new = RSA.token("new", json!({}));
        let answer = daemon.verify(&new);
        assert_eq!(
            (answer.verdict().as_str(), &answer.body["reason"]),
            ("503 key_unavailable", &json!("could not obtain public key"))
        );
        assert_has(answer.hint(), &[cause]);
        keys.outage(None);
        within(10.0, "the repair is noticed", || {
            daemon.verdict(&new) == "200" && daemon.metric(&["roomkey_stale_keys"]) == 0.0
        });
    });
}

#[test]
fn a_stale_key_serves_only_as_long_as_the_setting_says() {
    let (keys, mut daemon, token) = start("key_refresh_seconds = 1\nkey_stale_seconds = 2");
    assert_eq!(daemon.verdict(&token), "200");
    keys.outage(Some(Reply::Status(500)));
    within(5.0, "the key lapses", || daemon.verdict(&token) == "503 key_unavailable");
    daemon.restart();
    assert_eq!(daemon.verdict(&token), "503 key_unavailable");
}

#[test]
fn more_real_keys_than_the_cache_holds_all_work_and_all_outlive_an_outage() {
    let (keys, daemon, _) = start("jwt_pubkey_cache_size = 4");
    let tokens: Vec<String> = (0..150).map(|index| RSA.token(&index.to_string(), json!({}))).collect();
    (0..150).for_each(|index| keys.set_key(&index.to_string(), Reply::Body(RSA.public.clone())));
    assert!(tokens.iter().all(|token| daemon.verdict(token) == "200"));
    keys.outage(Some(Reply::Status(500)));
    assert!(tokens.iter().all(|token| daemon.verdict(token) == "200"));
}

#[test]
fn a_key_set_follows_rotation_and_outlives_an_outage() {
    let (keys, mut daemon, from_server) = start("");
    keys.set("/jwks", key_set(&[RSA.jwk("old")]));
    daemon.configure(&key_realm(&format!("asap_key_server = '{0}'\ncache_keys_url = '{0}/jwks'", keys.url)));
    daemon.restart();
    let (old, new) = (RSA.token("old", json!({})), OTHER_RSA.token("new", json!({})));
    keys.set_key("old", Reply::Body(OTHER_RSA.public.clone()));
    assert!(at_once(20, |_| daemon.verdict(&old)).iter().all(|verdict| verdict == "200"), "the set is asked first");
    assert_eq!((daemon.verdict(&from_server).as_str(), keys.asked("jwks")), ("200", 2));

    keys.set("/jwks", key_set(&[OTHER_RSA.jwk("new")]));
    keys.set_key("old", Reply::Status(404));
    assert!(at_once(20, |_| daemon.verdict(&new)).iter().all(|verdict| verdict == "200"));
    assert_eq!((keys.asked("jwks"), daemon.verdict(&old).as_str()), (3, "401 key_unknown"));

    for outage in [Reply::Status(404), Reply::Body("{\"error\": \"later\"}".into()), Reply::Endless] {
        keys.set("/jwks", outage);
        daemon.restart();
        assert_eq!([daemon.verdict(&unsigned("another")), daemon.verdict(&new)], ["503 key_unavailable", "200"]);
    }
    assert_has(daemon.log(), &["limit of 1 MiB"]);
}

#[test]
fn a_slow_refresh_does_not_undo_a_newer_key_set() {
    let keys = KeyServer::start();
    keys.set("/", Reply::Slow(json!({"keys": [RSA.jwk("old")]}).to_string(), 1.0));
    let daemon = Daemon::run(&key_realm(&format!("cache_keys_url = {:?}\nkey_refresh_seconds = 3", keys.url)));
    let (old, new) = (RSA.token("old", json!({})), RSA.token("new", json!({})));
    assert_eq!(daemon.verdict(&old), "200");
    within(5.0, "a refresh is under way", || keys.asked("") == 2);
    keys.set("/", key_set(&[RSA.jwk("new")]));
    assert_eq!(daemon.verdict(&new), "200");
    pause(1.2);
    assert_eq!(daemon.verdict(&old), "401 key_unknown");
}

#[test]
fn a_flood_of_random_kids_starves_neither_refreshes_nor_a_real_new_key() {
    for setting in ["asap_key_server", "cache_keys_url"] {
        let keys = KeyServer::start();
        keys.set_key("k", Reply::Body(RSA.public.clone()));
        keys.set("/", key_set(&[RSA.jwk("k")]));
        let daemon = Daemon::run(&key_realm(&format!("{setting} = {:?}\nkey_refresh_seconds = 1", keys.url)));
        let (known, new, done) = (RSA.token("k", json!({})), RSA.token("new", json!({})), AtomicBool::new(false));
        assert_eq!(daemon.verdict(&known), "200");
        let started = std::time::Instant::now();
        let is_on = |_: &u32| !done.load(Ordering::SeqCst) && started.elapsed().as_secs() < 60;
        let flood = || {
            (0..)
                .take_while(is_on)
                .filter(|index| daemon.verify(&unsigned(&format!("random{index}"))).status == 200)
                .count()
        };
        std::thread::scope(|scope| {
            let flood = scope.spawn(flood);
            within(40.0, "the flood is held back", || daemon.metric(&["outcome=\"throttled\""]) > 500.0);
            assert_eq!(daemon.verdict(&known), "200");
            keys.set_key("new", Reply::Body(RSA.public.clone()));
            keys.set_key("k", Reply::Status(404));
            keys.set("/", key_set(&[RSA.jwk("new")]));
            within(5.0, "the new key works", || daemon.verdict(&new) == "200");
            within(5.0, "the old key is withdrawn", || daemon.verdict(&known) != "200");
            done.store(true, Ordering::SeqCst);
            assert_eq!(flood.join().unwrap(), 0);
        });
        let seconds = started.elapsed().as_secs() as usize + 1;
        assert!(keys.asked("") < 55 + 12 * seconds, "{} fetches in {seconds} s", keys.asked(""));
        assert!(daemon.log().lines().count() < 120 + 3 * seconds);
    }
}

#[test]
fn https_trusts_the_system_or_a_private_ca_and_never_leads_to_http() {
    let (plain, folder, port) = (KeyServer::start(), certificates(), free_port());
    plain.set_key("k", Reply::Body(RSA.public.clone()));
    std::fs::write(folder.path().join(kid_file("k")), &RSA.public).unwrap();
    let server = format!(
        "server {{ listen 127.0.0.1:{port} ssl; ssl_certificate server.pem; ssl_certificate_key server.key; root .;
           rewrite ^/moved/(.*) /$1 redirect; rewrite ^/down/(.*) {}/$1 redirect; }}",
        plain.url
    );
    let _nginx = nginx(folder.path(), port, &server, "");
    let (ca, token) = (folder.path().join("ca.pem"), RSA.token("k", json!({})));
    let own_ca = format!("key_server_ca_file = {ca:?}");
    for (path, setting, variable, cause) in [
        ("moved", &own_ca[..], "HTTPS_PROXY", ""),
        ("", "", "SSL_CERT_FILE", ""),
        ("", "", "UNUSED", "UnknownIssuer"),
        ("down", &own_ca, "UNUSED", "from HTTPS to HTTP"),
    ] {
        let mut daemon = Daemon::prepare(&key_realm(&format!(
            "asap_key_server = 'https://me:hunter2@127.0.0.1:{port}/{path}'\n{setting}"
        )));
        let value = if variable == "HTTPS_PROXY" { plain.url.clone() } else { ca.display().to_string() };
        daemon.variables.push((variable.into(), value));
        daemon.start();
        let answer = daemon.verify(&token);
        assert_eq!(answer.status, if cause.is_empty() { 200 } else { 503 }, "{}", answer.text);
        assert_has(answer.hint(), &[cause]);
        assert!(!(answer.text + &daemon.log() + &daemon.get("/metrics").text).contains("hunter2"));
    }
    assert_eq!(plain.asked(""), 0);
    assert_has(Daemon::run(&key_realm("asap_key_server = 'http://keys.example'")).log(), &["WARN", "plain HTTP"]);
}
