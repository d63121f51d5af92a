//! The HTTP API's own manners: bad calls, guards, metrics, reloading and stopping.

use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, key_realm, secret_realm, send};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::process::{run, shell};
use crate::support::tokens::{EC, Pair, RSA, SECRET, claims, now, signature, signed_with, token};
use crate::support::{assert_has, repository, utf16_with_crlf, within};

#[test]
fn a_call_that_could_be_misread_is_refused() {
    let daemon = Daemon::run(&secret_realm(""));
    let good = token(json!({}));
    assert_eq!(daemon.verify(&good).body, json!({"allowed": true, "claims": crate::support::tokens::part(&good, 1)}));
    for (body, verdict, hint) in [
        (json!({"token": good}), "200", ""),
        (json!({"token": good, "room": "alpha", "tenant": ""}), "200", ""),
        (json!({"token": good, "room": "[acme]alpha"}), "403 domain_mismatch", "\"acme\""),
        (json!({"token": good, "rooom": "beta"}), "400 bad_request", "\"rooom\" is not a field"),
        (json!({"token": good, "room": ""}), "400 bad_request", "empty"),
        (json!({"token": good, "room": 7}), "400 bad_request", "\"room\" must be a string"),
        (json!({"token": good, "tenant": "acme"}), "400 bad_request", "needs a `room`"),
        (json!({"token": good, "request": {"room": "beta"}}), "400 bad_request", "takes `room`"),
        (json!({"token": good, "realm": "other"}), "404 realm_unknown", "\"meet.test\""),
        (json!({"token": token(json!({"exp": now() - 1})), "session": "s"}), "400 bad_request", "not a field"),
        (json!(good), "400 bad_request", "not a JSON object"),
        (json!([null, good, null, null, null]), "400 bad_request", "not a JSON object"),
    ] {
        let answer = daemon.post("/v1/verify", body);
        assert_eq!(answer.verdict(), verdict);
        assert_has(answer.hint(), &[hint]);
        assert!(!answer.text.contains(signature(&good)));
    }
    assert_eq!(daemon.get("/v1/verify").header("allow"), "POST");
    assert_eq!(daemon.get("/nothing").verdict(), "404 not_found");
}

#[test]
fn every_algorithm_verifies_in_its_own_realm_alone() {
    let (p384, p521, ed) = (
        Pair::new("EC -pkeyopt ec_paramgen_curve:P-384"),
        Pair::new("EC -pkeyopt ec_paramgen_curve:P-521"),
        Pair::new("ED25519"),
    );
    let mut algorithms = vec![
        ("ES256".to_owned(), Some(&*EC)),
        ("ES384".into(), Some(&p384)),
        ("ES512".into(), Some(&p521)),
        ("EdDSA".into(), Some(&ed)),
    ];
    for (family, pair) in [("HS", None), ("RS", Some(&*RSA)), ("PS", Some(&*RSA))] {
        algorithms.extend([256, 384, 512].map(|bits| (format!("{family}{bits}"), pair)));
    }
    let realm = |(name, pair): &(String, Option<&Pair>)| {
        format!(
            "[realm.{name}]\napp_id = 'app'\nsignature_algorithm = '{name}'\napp_secret = '''{}'''\n",
            pair.map_or(SECRET, |pair| &pair.public)
        )
    };
    let daemon = Daemon::run(&algorithms.iter().map(realm).collect::<String>());
    for (name, pair) in &algorithms {
        let key = pair.map_or("", |pair| {
            daemon.write("signing.key", &pair.private);
            " --key signing.key"
        });
        let minted = daemon.cli(&format!("mint --realm {name} --room alpha{key}")).ok();
        for (other, _) in &algorithms {
            let verdict = daemon.post("/v1/verify", json!({"realm": other, "token": minted})).verdict();
            assert_eq!(verdict, if other == name { "200" } else { "401 alg_invalid" }, "{name} in {other}");
        }
    }
    assert_eq!(daemon.post("/v1/verify", json!({"token": "t"})).verdict(), "400 bad_request");
}

#[test]
fn a_key_never_checks_a_token_of_another_family() {
    let (keys, weak) = (KeyServer::start(), Pair::new("RSA -pkeyopt rsa_keygen_bits:1024"));
    for (kid, pair) in [("rsa", &*RSA), ("ec", &EC), ("weak", &weak)] {
        keys.set_key(kid, Reply::Body(pair.public.clone()));
    }
    let daemon = Daemon::run(&secret_realm(&format!(
        "asap_key_server = {:?}\nsignature_algorithm = ['HS256', 'RS256']\naccepted_types = ['at+jwt']",
        keys.url
    )));
    let hmac = |header: Value, secret: &str| {
        crate::support::tokens::sign(
            &header,
            &claims(json!({})),
            &jsonwebtoken::EncodingKey::from_secret(secret.as_bytes()).unwrap(),
        )
    };
    assert_eq!(daemon.verdict(&RSA.token("rsa", json!({}))), "200");
    assert_eq!(daemon.verdict(&hmac(json!({"alg": "HS256", "kid": "rsa", "typ": "AT+JWT"}), SECRET)), "200");
    assert_eq!(daemon.verdict(&hmac(json!({"alg": "HS256", "kid": "rsa"}), &RSA.public)), "401 signature_invalid");
    assert_eq!(
        daemon.verdict(&hmac(json!({"alg": "HS256", "jwk": {"kty": "oct", "k": "YQ"}, "jku": keys.url}), "a")),
        "401 signature_invalid"
    );
    assert_eq!(daemon.verdict(&RSA.token("ec", json!({}))), "401 key_mismatch");
    let answer = daemon.verify(&RSA.token("weak", json!({})));
    assert_eq!(answer.verdict(), "401 key_too_weak");
    assert_has(answer.hint(), &["RSA 1024", "2048"]);
    assert_eq!(keys.asked(""), 3);
}

/// Every operation in the description is real, guarded as it says, and answers with a status that it lists.
#[test]
fn the_openapi_document_holds_for_the_running_daemon() {
    let keys_port = crate::support::process::free_port();
    let daemon = Daemon::run(&format!(
        "api_token = 'api-1'\nadmin_token = 'admin-1'\nkeys_listen = '127.0.0.1:{keys_port}'\n{}",
        secret_realm("")
    ));
    let document = daemon.get("/openapi.json").body;
    for (template, item) in document["paths"].as_object().unwrap() {
        let path = template.replace("{realm}", "meet.test").replace(['{', '}'], "");
        for (method, operation) in item.as_object().unwrap() {
            let ask = |url: String, bearer| {
                send(daemon.http.request(method.to_uppercase().parse().unwrap(), url).bearer_auth(bearer).body("{}"))
            };
            let answers = ["", "api-1", "admin-1"].map(|bearer| ask(daemon.url(&path), bearer));
            let scheme = operation["security"][0].as_object().map(|schemes| schemes.keys().next().unwrap().as_str());
            let kept_out = answers.each_ref().map(|answer| answer.verdict().ends_with("_token_required"));
            assert_eq!(kept_out, [scheme.is_some(), scheme == Some("adminToken"), false], "{method} {path}");
            for answer in &answers {
                assert!(
                    operation["responses"].get(answer.status.to_string()).is_some(),
                    "{method} {path}: {}",
                    answer.text
                );
                assert!(!answer.hint().contains("no such route") && !answer.text.contains(SECRET), "{method} {path}");
            }
            let is_public = path.starts_with("/asap/") || path.starts_with("/sign-in/") || path.ends_with('z');
            assert_eq!(
                ask(format!("http://127.0.0.1:{keys_port}{path}"), "admin-1").hint().contains("no such route"),
                !is_public,
                "{path}"
            );
        }
    }
}

#[test]
fn metrics_count_verdicts_with_bounded_labels_and_feed_the_alert_rules() {
    let keys = KeyServer::start();
    keys.set_key("k", Reply::Body(RSA.public.clone()));
    let daemon = Daemon::run(&key_realm(&format!("asap_key_server = {:?}", keys.url)));
    let flood = |range: std::ops::Range<u32>| {
        for index in range {
            daemon.verify(&RSA.token("k", json!({})));
            daemon.verify(&RSA.token(&format!("kid{index}"), json!({})));
            daemon.post("/v1/verify", json!({"realm": format!("realm{index}")}));
        }
        daemon.get("/metrics").text
    };
    assert_eq!(flood(0..2).lines().count(), flood(2..10).lines().count());
    for (labels, count) in [
        (&["verdicts_total", "realm=\"meet.test\"", "code=\"allowed\""][..], 10.0),
        (&["verdicts_total", "realm=\"meet.test\"", "code=\"key_unknown\""], 10.0),
        (&["verdicts_total", "realm=\"\"", "code=\"realm_unknown\""], 10.0),
        (&["verdict_duration_seconds_count"], 20.0),
        (&["key_fetches_total", "outcome=\"ok\""], 1.0),
        (&["key_fetches_total", "outcome=\"missing\""], 10.0),
    ] {
        assert_eq!(daemon.metric(labels), count, "{labels:?}");
    }
    let rules = repository("deploy/prometheus/alerts.yml");
    run(Command::new("promtool").args(["check", "rules"]).arg(&rules)).ok();
    let (metrics, rules) = (flood(0..0), std::fs::read_to_string(rules).unwrap());
    let used: Vec<&str> = rules
        .split(|letter: char| !letter.is_ascii_lowercase() && letter != '_')
        // Only a realm with sign-in has that one, whose tests look for it.
        .filter(|word| word.starts_with("roomkey_") && *word != "roomkey_sign_ins_total")
        .collect();
    assert!(used.len() > 4 && used.iter().all(|name| metrics.contains(&format!("\n{name}"))), "{used:?}");
}

#[test]
fn a_reload_rotates_a_secret_and_drops_no_request() {
    let daemon = Daemon::run(&secret_realm(""));
    let (old, new, done) = (token(json!({})), signed_with("new secret", &claims(json!({}))), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let steady = scope.spawn(|| {
            std::iter::from_fn(|| (!done.load(Ordering::SeqCst)).then(|| assert_eq!(daemon.verdict(&old), "200")))
                .take(100_000)
                .count()
        });
        for round in 0..20 {
            daemon.configure(&key_realm(&format!("app_secret = [{SECRET:?}, 'new secret', 'round {round}']")));
            assert!(daemon.reload());
            assert_eq!(daemon.verdict(&new), "200");
        }
        daemon.configure(&key_realm("app_secert = 'hunter2'"));
        assert!(!daemon.reload());
        daemon.configure(&format!("state_dir = 'elsewhere'\n{}", key_realm("app_secret = 'hunter2'")));
        assert!(!daemon.reload());
        assert_eq!(daemon.metric(&["roomkey_config_ok"]), 0.0);
        done.store(true, Ordering::SeqCst);
        assert!(steady.join().unwrap() > 0);
    });
    assert_has(daemon.log(), &["line 4", "the nearest is `app_secret`", "`state_dir` has changed"]);
    assert!(!daemon.log().contains("hunter2"));
    daemon.configure(&key_realm("app_secret = 'new secret'"));
    assert!(daemon.reload());
    assert_eq!([daemon.verdict(&old), daemon.verdict(&new)], ["401 signature_invalid", "200"]);
}

#[test]
fn files_saved_on_windows_work_and_paths_start_from_the_file() {
    let mut daemon = Daemon::prepare("");
    let config =
        format!("# Jitsi\n\nlisten = '127.0.0.1:{}'\n{}", daemon.port, key_realm("app_secret_file = 'secret.txt'"));
    daemon.write("etc/windows.toml", utf16_with_crlf(&config));
    daemon.write("etc/secret.txt", utf16_with_crlf(&format!("\n{SECRET}\n\n")));
    daemon.variables.push(("ROOMKEY_CONFIG".into(), "etc/windows.toml".into()));
    daemon.start();
    assert_eq!(daemon.verdict(&token(json!({}))), "200");
    assert_eq!(shell(daemon.folder.path(), "stat -c %a etc/state etc/state/admin_token"), "700\n600");
    daemon.write("etc/windows.toml", b"listen = 1\n# caf\xe9\n");
    assert_has(daemon.cli("serve").failed(2), &["line 2", "UTF-8"]);
}

#[test]
fn it_tells_systemd_logs_json_and_finishes_requests_before_it_stops() {
    let keys = KeyServer::start();
    keys.set_key("k", Reply::Slow(RSA.public.clone(), 1.0));
    let mut daemon =
        Daemon::prepare(&format!("log_format = 'json'\n{}", key_realm(&format!("asap_key_server = {:?}", keys.url))));
    let systemd = UnixDatagram::bind(daemon.path("notify")).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
    daemon.variables.push(("NOTIFY_SOCKET".into(), daemon.path("notify").display().to_string()));
    daemon.start();
    let mut message = [0; 64];
    systemd.recv(&mut message).unwrap();
    assert!(message.starts_with(b"READY=1"));
    assert_eq!([daemon.get("/healthz").status, daemon.get("/readyz").status], [200, 200]);
    daemon.verify("junk");
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| daemon.verdict(&RSA.token("k", json!({}))));
        within(10.0, "the request is under way", || keys.asked("") == 1);
        daemon.process().signal(Signal::TERM);
        assert_eq!(slow.join().unwrap(), "200");
    });
    assert!(daemon.stop(Signal::TERM).success());
    let lines: Vec<Value> = daemon.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["code"] == "token_malformed" && line["realm"] == "meet.test"));
}
