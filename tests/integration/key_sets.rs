//! Key sets as providers publish them, and providers found by discovery.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, key_realm};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::process::shell;
use crate::support::tokens::{EC, OTHER_RSA, Pair, RSA, claims, kid_file, token};
use crate::support::{assert_has, at_once, with, within};

const DISCOVERY: &str = "/.well-known/openid-configuration";

fn body(document: Value) -> Reply {
    Reply::Body(document.to_string())
}

fn serving(keys: Value, more: &str) -> (KeyServer, Daemon) {
    let server = KeyServer::start();
    server.set("/jwks", body(keys));
    let daemon = Daemon::run(&key_realm(&format!("cache_keys_url = '{}/jwks'\n{more}", server.url)));
    (server, daemon)
}

/// A provider with the key `k`, and the settings of a realm that trusts it.
fn provider() -> (KeyServer, String) {
    let server = KeyServer::start();
    server.set(DISCOVERY, body(json!({"issuer": server.url, "jwks_uri": format!("{}/jwks", server.url)})));
    server.set("/jwks", body(json!({"keys": [RSA.jwk("k")]})));
    let settings = key_realm(&format!("oidc_issuer = '{}'\nasap_accepted_audiences = 'jitsi'", server.url));
    (server, settings)
}

fn without_kid(pair: &Pair, header: Value) -> String {
    pair.sign_with(header, &claims(json!({})))
}

/// A certificate in base64, and its two thumbprints, all by `openssl`.
fn certify(pair: &Pair) -> [String; 3] {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("key"), &pair.private).unwrap();
    let run = |command: &str| STANDARD.decode(shell(folder.path(), &format!("{command} | openssl base64 -A"))).unwrap();
    let der = run("openssl req -x509 -subj /CN=a -key key -outform DER | tee der");
    let print = |hash| URL_SAFE_NO_PAD.encode(run(&format!("openssl {hash} -binary der")));
    [STANDARD.encode(der), print("sha1"), print("sha256")]
}

fn doctor(daemon: &Daemon) -> (i32, String) {
    let output = daemon.cli("doctor --no-prosody");
    (output.code, output.stdout)
}

/// Both take the key `k` if there is no `cause`. Else both fail and name it.
#[track_caller]
fn assert_verdict_and_doctor_agree(daemon: &Daemon, cause: &str) {
    let (answer, (code, report)) = (daemon.verify(&RSA.token("k", json!({}))), doctor(daemon));
    let expected = if cause.is_empty() { (200, 0) } else { (503, 1) };
    assert_eq!((answer.status, code), expected, "{}\n{report}", answer.text);
    assert_has(answer.hint(), &[cause]);
    assert_has(report, &[cause]);
}

#[test]
fn the_first_four_strong_keys_under_one_kid_are_tried() {
    let weak = Pair::new("RSA -pkeyopt rsa_keygen_bits:1024");
    let weak = json!({"kty": "RSA", "kid": "k", "x5c": [certify(&weak)[0]]});
    let mut keys = vec![weak, OTHER_RSA.jwk("k"), RSA.jwk("k")];
    keys.extend([&OTHER_RSA; 4].map(|pair| pair.jwk("many")));
    keys.push(RSA.jwk("many"));
    let (_server, daemon) = serving(json!({"keys": keys}), "");
    let verdicts =
        [(&RSA, "k"), (&OTHER_RSA, "k"), (&RSA, "many")].map(|(pair, kid)| daemon.verdict(&pair.token(kid, json!({}))));
    assert_eq!(verdicts, ["200", "200", "401 signature_invalid"]);
    assert_has(doctor(&daemon).1, &["6 usable", "RSA 1024, under 2048 bits", "only the first 4"]);
}

#[test]
fn a_key_is_found_by_its_certificate_and_is_still_revoked_by_its_kid() {
    let ([rsa, sha1, sha256], [ec, ..]) = (certify(&RSA), certify(&EC));
    let keys = [
        with(&OTHER_RSA.jwk("other"), json!({"x5t": "stated"})),
        json!({"kty": "RSA", "kid": "k", "x5c": [rsa, ec]}),
        json!({"kty": "EC", "kid": "ec", "x5c": [ec]}),
    ];
    let (_server, daemon) = serving(json!({"keys": keys}), "signature_algorithm = ['RS256', 'ES256']");
    let by_thumbprint = without_kid(&RSA, json!({"x5t": sha1}));
    for (token, verdict) in [
        (RSA.token("k", json!({})), "200"),
        (EC.token("ec", json!({})), "200"),
        (by_thumbprint.clone(), "200"),
        (without_kid(&RSA, json!({"x5t": format!("{sha1}=")})), "200"),
        (without_kid(&RSA, json!({"x5t#S256": sha256})), "200"),
        (without_kid(&OTHER_RSA, json!({"x5t": "stated"})), "200"),
        (without_kid(&RSA, json!({"x5t": "stated"})), "401 signature_invalid"),
        (without_kid(&RSA, json!({"x5t": "unknown"})), "401 kid_missing"),
        (without_kid(&RSA, json!({"x5t": sha1, "kid": "another"})), "401 key_unknown"),
    ] {
        assert_eq!(daemon.verdict(&token), verdict, "{token}");
    }
    assert_eq!(daemon.revoke(json!({"kid": "k"})).status, 200);
    assert_eq!(daemon.verdict(&by_thumbprint), "401 revoked");
}

#[test]
fn a_token_without_a_kid_takes_only_a_key_without_one() {
    let unnamed = with(&RSA.jwk(""), json!({"kid": "<absent>"}));
    let (_server, daemon) = serving(json!({"keys": [OTHER_RSA.jwk("named"), unnamed]}), "");
    for (token, verdict) in [
        (without_kid(&RSA, json!({})), "200"),
        (without_kid(&OTHER_RSA, json!({})), "401 signature_invalid"),
        (without_kid(&RSA, json!({"kid": 7})), "401 kid_missing"),
        (RSA.token("k", json!({})), "401 key_unknown"),
    ] {
        assert_eq!(daemon.verdict(&token), verdict, "{token}");
    }
    let (_server, daemon) = serving(json!({"keys": [RSA.jwk("only")]}), "");
    let answer = daemon.verify(&without_kid(&RSA, json!({})));
    assert_eq!([answer.verdict(), daemon.verdict(&RSA.token("k", json!({})))], ["401 kid_missing", "401 key_unknown"]);
    assert_has(answer.hint(), &["no key without a kid, only \"only\""]);
}

#[test]
fn the_hint_and_the_doctor_say_why_a_key_was_skipped() {
    let cases = [
        (json!({"use": "enc"}), "`use` is \"enc\""),
        (json!({"key_ops": ["wrapKey"]}), "`key_ops` is [\"wrapKey\"]"),
        (json!({"d": "hunter2"}), "private key"),
        (json!({"n": "?"}), "`n` is missing or not base64url"),
        (json!({"n": "<absent>", "x5c": ["AAAA"]}), "`x5c` does not start with a certificate"),
        (json!({"n": "<absent>", "x5c": [certify(&EC)[0]]}), "`x5c` holds EC P-256"),
        (json!({"kty": "oct"}), "`kty` is \"oct\""),
        (json!({"kty": "EC", "crv": "secp256k1"}), "`crv` is \"secp256k1\""),
        (json!({"alg": "RSA-OAEP"}), "`alg` \"RSA-OAEP\""),
        (json!({"alg": "PS256"}), "`alg` \"PS256\""),
    ];
    let keys: Vec<Value> =
        cases.iter().enumerate().map(|(kid, (changes, _))| with(&RSA.jwk(&kid.to_string()), changes.clone())).collect();
    let (_server, daemon) = serving(json!({"keys": keys}), "");
    let (code, report) = doctor(&daemon);
    assert_eq!((code, report.matches("signature_algorithm").count()), (1, 1), "{report}");
    for (kid, (_, cause)) in cases.iter().enumerate() {
        let answer = daemon.verify(&RSA.token(&kid.to_string(), json!({})));
        assert_eq!(answer.verdict(), "401 key_unknown");
        assert_has(answer.hint(), &[cause]);
        assert_has(&report, &[cause]);
        assert!(!(answer.text + &report).contains("hunter2"));
    }
}

#[test]
fn what_a_key_url_answers_is_read_or_named_and_the_doctor_agrees() {
    let (jwk, text) = (RSA.jwk("k"), |text: &str| Reply::Body(text.into()));
    let bare_key: String = RSA.public.lines().filter(|line| !line.starts_with('-')).collect();
    for (reply, cause) in [
        (body(jwk.clone()), ""),
        (body(json!([jwk])), ""),
        (body(json!({"k": RSA.public})), ""),
        (text(&format!("\u{feff}{}\r\n", json!({"keys": [jwk]}))), ""),
        (body(json!({"keys": [with(&jwk, json!({"d": null, "use": null}))]})), ""),
        (body(json!({"issuer": "https://a", "jwks_uri": "https://a/jwks"})), "discovery document"),
        (body(json!({"realm": "staff", "public_key": bare_key})), "Keycloak realm"),
        (body(json!({})), "empty JSON object"),
        (body(json!({"error": "later"})), "error message"),
        (body(json!({"k": RSA.private})), "private key"),
        (text(&RSA.public), "public_key_file"),
        (text("<!doctype html><title>Sign in</title>"), "HTML"),
        (text("<EntityDescriptor/>"), "SAML"),
        (text(&RSA.token("k", json!({}))), "a JWT"),
        (text(""), "empty"),
        (Reply::Status(401), "401"),
    ] {
        let (server, daemon) = serving(json!({}), "");
        server.set("/jwks", reply);
        assert_verdict_and_doctor_agree(&daemon, cause);
    }
}

#[test]
fn the_doctor_judges_a_shared_key_set_for_each_realm_and_a_key_server_by_its_answers() {
    let (server, daemon) = serving(json!({"keys": [RSA.jwk("k")]}), "");
    let realm = key_realm(&format!("cache_keys_url = '{}/jwks'", server.url));
    daemon.configure(&format!("{realm}{}signature_algorithm = 'ES256'", realm.replace("meet.test", "other.test")));
    assert_has(daemon.cli("doctor --no-prosody").failed(1), &["1 usable", "RSA 2048, not a key for ES256"]);

    let daemon = Daemon::run(&key_realm(&format!("asap_key_server = '{}'", server.url)));
    server.outage(Some(Reply::Body("<html>Welcome</html>".into())));
    assert_has(daemon.verify(&RSA.token("k", json!({}))).hint(), &["HTML"]);
    assert_has(daemon.cli("doctor --no-prosody").failed(1), &["HTML"]);
}

#[test]
fn the_age_of_an_answer_counts_against_its_lifetime() {
    let (server, token) = (KeyServer::start(), RSA.token("k", json!({})));
    server.set_key("k", Reply::Whole(200, "Cache-Control: max-age=3600\r\nAge: 3599\r\n".into(), RSA.public.clone()));
    let daemon = Daemon::run(&key_realm(&format!("asap_key_server = '{}'", server.url)));
    assert_eq!(daemon.verdict(&token), "200");
    server.set_key("k", Reply::Status(404));
    within(40.0, "the key is withdrawn", || daemon.verdict(&token) == "401 key_unknown");
    assert_eq!(server.asked(&kid_file("k")), 2);
}

#[test]
fn a_provider_s_keys_are_found_by_discovery_follow_it_and_outlive_an_outage() {
    let (server, settings) = provider();
    let mut daemon = Daemon::run(&settings);
    let token = RSA.token("k", json!({"iss": server.url}));
    assert!(at_once(30, |_| daemon.verdict(&token)).iter().all(|verdict| verdict == "200"));
    assert_eq!((server.asked(DISCOVERY), server.asked("jwks")), (1, 1));
    assert_eq!(daemon.verdict(&without_kid(&RSA, json!({}))), "200", "its only key needs no kid");
    assert_eq!(daemon.verdict(&RSA.token("k", json!({"iss": "https://another.test"}))), "401 iss_invalid");
    assert_has(daemon.cli("doctor --no-prosody").ok(), &["/jwks has 1 usable"]);

    server.outage(Some(Reply::Status(500)));
    daemon.configure(&format!("{settings}key_refresh_seconds = 1"));
    daemon.restart();
    within(10.0, "the refresh fails", || daemon.metric(&["roomkey_stale_keys"]) == 1.0);
    assert_eq!(daemon.verdict(&token), "200");

    server.set(DISCOVERY, body(json!({"issuer": server.url, "jwks_uri": format!("{}/moved", server.url)})));
    server.set("/moved", body(json!({"keys": [OTHER_RSA.jwk("new"), RSA.jwk("next")]})));
    server.outage(None);
    within(15.0, "the old key is withdrawn", || daemon.verdict(&token) == "401 key_unknown");
    assert_eq!(daemon.verdict(&OTHER_RSA.token("new", json!({}))), "200");
    assert_eq!(daemon.verdict(&without_kid(&RSA, json!({}))), "401 kid_missing");
}

#[test]
fn a_discovery_document_counts_only_if_it_is_the_issuer_s_own() {
    let (server, _) = provider();
    let (url, redirect) = (&server.url, |to: &str| Reply::Whole(302, format!("Location: {to}\r\n"), String::new()));
    let document = |issuer: &str, keys: &str| body(json!({"issuer": format!("{url}{issuer}"), "jwks_uri": keys}));
    let jwks = format!("{url}/jwks");
    server.set("/elsewhere", document("/moved", &jwks));
    server.set("/bounce", redirect("/jwks"));
    for (issuer, reply, cause) in [
        ("/slash/", document("/slash/", &jwks), ""),
        ("/moved", redirect("/elsewhere"), ""),
        ("/common/v2.0", document("/{tenantid}/v2.0", &jwks), ""),
        ("/one-tenant/v2.0", document("/{tenantid}/v2.0", &jwks), "the same to the letter"),
        ("/no-slash", document("/no-slash/", &jwks), "the same to the letter"),
        ("/file", document("/file", "file:///keys.json"), "not an https:// URL"),
        ("/bouncing", document("/bouncing", &format!("{url}/bounce")), "it redirects"),
        ("/keyless", body(json!({"issuer": format!("{url}/keyless")})), "no `jwks_uri`"),
        ("/page", Reply::Body("<html></html>".into()), "HTML"),
        ("/absent", Reply::Status(404), "404"),
    ] {
        server.set(&format!("{}{DISCOVERY}", issuer.trim_end_matches('/')), reply);
        let daemon = Daemon::run(&key_realm(&format!("oidc_issuer = '{url}{issuer}'\nasap_accepted_audiences = '*'")));
        assert_verdict_and_doctor_agree(&daemon, cause);
    }
}

#[test]
fn an_issuer_that_is_unsafe_as_written_is_a_configuration_error() {
    for (settings, cause) in [
        ("oidc_issuer = 'https://127.0.0.1'", "asap_accepted_audiences"),
        ("oidc_issuer = 'ftp://127.0.0.1'\nasap_accepted_audiences = 'a'", "https://"),
        (&format!("oidc_issuer = 'https://127.0.0.1{DISCOVERY}'\nasap_accepted_audiences = 'a'"), "the issuer alone"),
    ] {
        assert_has(Daemon::prepare(&key_realm(settings)).cli("explain a.b.c").failed(2), &[cause]);
    }
}

#[test]
fn client_id_stands_in_for_a_missing_aud_only_on_request() {
    let keys = json!({"keys": [RSA.jwk("k")]});
    let cognito = |client| RSA.token("k", json!({"aud": "<absent>", "client_id": client, "token_use": "access"}));
    let (_server, daemon) = serving(keys.clone(), "asap_accepted_audiences = 'ours'");
    let answer = daemon.verify(&cognito("ours"));
    assert_eq!(answer.verdict(), "401 aud_missing");
    assert_has(answer.hint(), &["client_id_as_audience"]);

    let (_server, daemon) = serving(keys, "asap_accepted_audiences = 'ours'\nclient_id_as_audience = true");
    let for_another = RSA.token("k", json!({"aud": "theirs", "client_id": "ours"}));
    let neither = RSA.token("k", json!({"aud": "<absent>"}));
    let verdicts = [cognito("ours"), cognito("theirs"), for_another, neither].map(|token| daemon.verdict(&token));
    assert_eq!(verdicts, ["200", "401 aud_invalid", "401 aud_invalid", "401 aud_missing"]);
}

#[test]
fn explain_knows_the_tokens_that_nobody_else_can_verify() {
    let (_server, daemon) = serving(json!({"keys": [RSA.jwk("k")]}), "");
    let header = URL_SAFE_NO_PAD.encode(json!({"alg": "dir", "enc": "A256GCM"}).to_string());
    let graph = |kid| OTHER_RSA.token(kid, json!({"aud": "00000003-0000-0000-c000-000000000000"}));
    let with_nonce = OTHER_RSA.sign_with(json!({"kid": "k", "nonce": "n"}), &claims(json!({"tid": "t"})));
    for (token, name) in [
        (format!("{header}..AAAA.AAAA.AAAA"), "encrypted"),
        (graph("k"), "Microsoft Graph"),
        (graph("unknown"), "Microsoft Graph"),
        (with_nonce, "Microsoft Graph"),
        (token(json!({"aud": "https://graph.microsoft.com/"})), "Microsoft Graph"),
    ] {
        assert_has(daemon.cli(&format!("explain {token}")).failed(1), &[name]);
    }
    assert!(!daemon.cli(&format!("explain {}", OTHER_RSA.token("k", json!({})))).failed(1).contains("Graph"));
}
