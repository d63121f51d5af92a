//! SkyWay, Kumoi and Vonage through the daemon, the commands and the library. Their rules have unit tests.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use roomkey::vonage::{Options, Path, TokenBuilder, generate};
use roomkey::{Code, Realm};
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, send};
use crate::support::tokens::{EC, RSA, SECRET, claims, kid_file, now, part, sign, signed_with};
use crate::support::{assert_has, utf16_with_crlf, within};

const PROFILES: [&str; 6] = ["jitsi", "skyway", "skyway-admin", "kumoi", "vonage", "tsurugi"];
const VONAGE_APP: &str = "d70425f2-1599-4e4c-81c4-cffc66e49a12";

/// Every profile with the same keys, and a Jitsi realm that is as lax as one can be.
pub fn all_profiles() -> Daemon {
    let config = format!(
        "[realm.jitsi]\napp_id = 'app'\napp_secret = '{SECRET}'\nlocal_keys = '.'\nsignature_algorithm = ['HS256', 'RS256', 'ES256']
         asap_accepted_issuers = ['*']\nasap_require_room_claim = false
         [realm.skyway]\nprofile = 'skyway'\napp_id = 'app'\napp_secret = '{SECRET}'
         [realm.skyway-admin]\nprofile = 'skyway-admin'\napp_id = 'app'\napp_secret = '{SECRET}'
         [realm.kumoi]\nprofile = 'kumoi'\napp_id = 'app'\nlocal_keys = '.'
         [realm.vonage]\nprofile = 'vonage'\napp_id = 'app'\npublic_key_file = 'rsa.pem'
         [realm.tsurugi]\nprofile = 'tsurugi'\napp_secret = '{SECRET}'"
    );
    let mut daemon = Daemon::prepare(&config);
    let scope = json!({"rooms": [{"name": "lesson-*", "methods": ["create"], "member": {"name": "*", "methods": ["subscribe"]}}]});
    daemon.write("scope.json", utf16_with_crlf(&format!("{scope:#}")));
    for (name, pair) in [("rsa", &RSA), ("ec", &EC)] {
        daemon.write(&format!("{name}.key"), &pair.private);
        daemon.write(&format!("{name}.pem"), &pair.public);
        daemon.write(&format!("keys/{}", kid_file(name)), &pair.public);
    }
    daemon.start();
    daemon
}

pub fn verdict(daemon: &Daemon, realm: &str, token: &str, request: Value) -> String {
    daemon.post("/v1/verify", json!({"realm": realm, "token": token, "request": request})).verdict()
}

#[test]
fn a_token_passes_in_its_own_dialect_alone_and_shares_the_pipeline() {
    let daemon = all_profiles();
    let orders = [
        ("jitsi", "--room alpha"),
        ("jitsi", "--room alpha --key ec.key --kid ec --claim aud=GUNDAM"),
        ("jitsi", "--room alpha --key rsa.key --kid rsa --claim application_id=app --ttl 900"),
        (
            "jitsi",
            "--room a --claim iss=authentication-manager --claim aud=metadata-manager --claim sub=AuthenticationToken --claim nbf=1 --claim userName=u",
        ),
        ("jitsi", "--room alpha --claim appId=app"),
        ("skyway", "--scope scope.json"),
        ("skyway-admin", "--ttl 3d"),
        ("kumoi", "--key ec.key --kid ec --user ada"),
        ("vonage", "--key rsa.key --kid rsa --user ada"),
        ("tsurugi", "--user ada"),
    ];
    for (own, flags) in orders {
        let token = daemon.cli(&format!("mint --realm {own} {flags}")).ok();
        for realm in PROFILES {
            assert_eq!(
                &verdict(&daemon, realm, &token, Value::Null)[..3],
                if realm == own { "200" } else { "401" },
                "{flags} in {realm}"
            );
        }
        assert_has(daemon.cli(&format!("explain --realm {own} {token}")).ok(), &["Allowed"]);
        assert_eq!(daemon.post("/v1/explain", json!({"realm": own, "token": token})).body["allowed"], true);
        daemon.cli(&format!("revoke --realm {own} --token {token}")).ok();
        within(1.0, "it is revoked", || verdict(&daemon, own, &token, Value::Null) == "401 revoked");
        assert!(daemon.metric(&[&format!("realm=\"{own}\""), "code=\"revoked\""]) > 0.0);
    }
}

#[test]
fn every_setting_that_a_hint_names_exists_for_that_profile() {
    let daemon = all_profiles();
    let mut tokens = vec!["junk".to_owned(), String::new()];
    for claims in [
        json!({}),
        json!({"iat": now(), "exp": 1, "nbf": now() + 900}),
        claims(json!({"appId": "a", "scope": {"app": {"id": "a"}}})),
    ] {
        tokens.extend([signed_with(SECRET, &claims), signed_with("another", &claims)]);
        tokens.extend([
            RSA.sign("rsa", &claims),
            RSA.sign("ec", &claims),
            EC.sign("ec", &claims),
            EC.sign("lost", &claims),
        ]);
    }
    for profile in PROFILES {
        let mut named = BTreeSet::new();
        for token in &tokens {
            let call = json!({"realm": profile, "token": token, "room": "beta"});
            let checks = daemon.post("/v1/explain", call.clone()).body["checks"].take();
            let refusal = daemon.post("/v1/verify", call).body;
            let text = format!("{checks}{refusal}");
            let in_hints = text.split("(setting: ").skip(1).filter_map(|rest| rest.split(')').next());
            let in_checks = checks.as_array().into_iter().flatten().filter_map(|check| check["setting"].as_str());
            named.extend(
                in_hints
                    .chain(in_checks)
                    .flat_map(|list| list.split_terminator(", "))
                    .map(|name| name.replace("else ", "")),
            );
        }
        assert!(named.len() >= 4, "{profile}: {named:?}");
        // The other profiles accept it and always need `exp`, so it would be false advice.
        assert_eq!(named.contains("require_exp"), profile == "jitsi", "{profile}");
        for setting in named {
            let error =
                Realm::from_toml("r", &format!("profile = '{profile}'\n{setting:?} = 1.5")).unwrap_err().to_string();
            assert!(
                !error.contains("not a known setting") && !error.contains("not a setting of"),
                "{profile}: {error}"
            );
        }
    }
}

#[test]
fn these_dialects_are_strict_about_form() {
    let daemon = all_profiles();
    let token = daemon.cli("mint --realm skyway --scope scope.json").ok();
    let key = jsonwebtoken::EncodingKey::from_secret(SECRET.as_bytes()).unwrap();
    let signed = |header| sign(&header, &part(&token, 1), &key);
    for (token, expected) in [
        (format!("{token}="), "401 token_malformed"),
        (signed(json!({"alg": "HS256"})), "401 typ_invalid"),
        (signed(json!({"alg": "HS256", "typ": "jwt"})), "401 typ_invalid"),
        (signed(json!({"alg": "HS512", "typ": "JWT"})), "401 alg_invalid"),
    ] {
        assert_eq!(verdict(&daemon, "skyway", &token, Value::Null), expected);
    }
    let webhook = sign(&json!({"alg": "HS256", "typ": "JWT"}), &claims(json!({"application_id": "app"})), &key);
    assert_eq!(verdict(&daemon, "vonage", &webhook, Value::Null), "401 alg_invalid");
    // No setting makes this profile take a secret, so the hint must not suggest one.
    assert!(!daemon.post("/v1/verify", json!({"realm": "vonage", "token": webhook})).hint().contains("app_secret"));
}

#[test]
fn skyway_mints_from_a_scope_file_and_authorizes() {
    let daemon = all_profiles();
    let token = daemon.cli("mint --realm skyway --scope scope.json").ok();
    let ask = |resource| json!({"resource": resource, "action": "create", "channel": {"name": "lesson-1"}, "member": {"name": "Alice"}});
    let verdicts =
        ["member", "publication", "nothing"].map(|resource| verdict(&daemon, "skyway", &token, ask(resource)));
    assert_eq!(verdicts, ["200", "403 not_permitted", "400 bad_request"]);
    assert_has(
        daemon.cli(&format!("explain --realm skyway --request {} {token}", ask("publication"))).failed(1),
        &["\"create\" on publication"],
    );
    assert_eq!(daemon.post("/v1/verify", json!({"realm": "skyway", "token": token, "room": "a"})).status, 400);
    daemon.write("bad.json", r#"{"rooms": [{"name": "r", "methods": ["write"]}]}"#);
    assert_has(daemon.cli("mint --realm skyway --scope bad.json").failed(2), &["scope.rooms[0].methods[0]"]);
}

#[test]
fn kumoi_and_vonage_answer_forward_auth() {
    let daemon = all_profiles();
    let ask = |realm: &str, call: &str, header: (&str, String)| {
        let (method, uri) = call.split_once(' ').unwrap();
        let request = daemon
            .http
            .get(daemon.url(&format!("/v1/auth/{realm}")))
            .header("X-Original-URI", uri)
            .header(header.0, header.1);
        send(if method == "?" { request } else { request.header("X-Original-Method", method) }.header("X-Plan", "gold"))
    };
    let ext = json!({"q_check": {"max": 5}, "h_check": {"x-plan": "gold"}, "f_check": {"a": "b"}, "scopes": {"channels": ["c1"]}});
    let kumoi = daemon
        .cli(&format!("mint --realm kumoi --key ec.key --kid ec --user ada --permission replay --claim ext={ext}"))
        .ok();
    for header in [("Authorization", format!("Bearer {kumoi}")), ("Sec-WebSocket-Protocol", format!("gundam, {kumoi}"))]
    {
        assert_eq!(ask("kumoi", "GET /v1/app/app/ch/c1?max=5", header.clone()).header("x-auth-user-id"), "ada");
        for call in [
            "GET /v1/app/app/ch/c2",
            "GET /ch/c1?max=6",
            "GET /ch/c1/../c2",
            "GET /ch/c1/ch/c2",
            "POST /ch/c1",
            "? /ch/c1",
        ] {
            assert_eq!(ask("kumoi", call, header.clone()).status, 403, "{call}");
        }
    }
    assert_eq!(ask("kumoi", "GET /ch/c1", ("Sec-WebSocket-Protocol", "gundam".into())).verdict(), "401 token_missing");

    let vonage = daemon.cli("mint --realm vonage --key rsa.key --path /*/users/** --path /*/conversations/**=GET").ok();
    let calls = [
        "POST /v1/users?a=1",
        "GET /v1/conversations/c",
        "POST /v1/conversations/c",
        "GET /v1/users/%2e%2e/media",
        "? /v1/users",
    ];
    assert_eq!(
        calls.map(|call| ask("vonage", call, ("Authorization", format!("Bearer {vonage}"))).status),
        [200, 200, 403, 403, 403]
    );
    let admin = format!("Bearer {}", daemon.cli("mint --realm skyway-admin").ok());
    let client = format!("Bearer {}", daemon.cli("mint --realm skyway --scope scope.json").ok());
    assert_eq!(
        [admin, client].map(|token| ask("skyway-admin", "POST /a", ("Authorization", token)).status),
        [200, 401]
    );
    assert_eq!(ask("skyway", "GET /a", ("Authorization", format!("Bearer {vonage}"))).status, 403);
    assert_has(daemon.cli("mint --realm vonage --key rsa.key --claim exp=1").failed(2), &["cannot be set"]);
}

fn compact(header: &str, payload: &str, signature: &str) -> String {
    format!("{}.{}.{signature}", URL_SAFE_NO_PAD.encode(header), URL_SAFE_NO_PAD.encode(payload))
}

#[tokio::test]
async fn kumoi_s_test_vector() {
    let token = compact(
        r#"{"alg":"ES256","typ":"JWT","kid":"C37635C6EEE541A9AE55AECACF80E4EB"}"#,
        concat!(
            r#"{"iss":"C37635C6EEE541A9AE55AECACF80E4CC","aud":"GUNDAM","jti":"C37632C6EEE541A9AE55AECACF10E4AB","sub":"wdksoejs13","#,
            r#""nam":"John","gne":"KKSeq","pri":["playback"],"ext":{"q_check":{"dict_max":"5"},"#,
            r#""api_vars":{"/api/d/dictionaries":{"total_count":5}}},"iat":1516239022,"exp":1516293022}"#
        ),
        "nsLDZfUpEdgnlLM4BnzpCXbrVxrGWRms3Td2oPieRMPsdgngJ7Q4lmubiV50A2s7Jw4mTI2Q_-nXEIoUABfCKQ",
    );
    let key = json!({"kty": "EC", "crv": "P-256", "x": "EVs_o5-uQbTjL3chynL4wXgUg2R9q9UU8I5mEovUf84", "y": "kGe5DgSIycKp8w9aJmoHhB1sB3QTugfnRWm5nU_TzsY"});
    let settings = format!("profile = 'kumoi'\napp_id = 'C37635C6EEE541A9AE55AECACF80E4CC'\napp_secret = '{key}'\n");
    assert_eq!(Realm::from_toml("k", &settings).unwrap().verify(&token).await.unwrap_err().code(), Code::Expired);
    let back_then = Realm::from_toml("k", &format!("{settings}exp_leeway = {}", now() - 1_516_239_022)).unwrap();
    back_then.authorize(&token, json!({"permission": "playback"})).await.unwrap();
    assert_eq!(
        back_then.authorize(&token, json!({"permission": "replay"})).await.unwrap_err().code(),
        Code::NotPermitted
    );
}

#[test]
fn the_vonage_generator() {
    let lifetime = |claims: &Value| claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap();
    let once = |options| generate(VONAGE_APP, &RSA.private, options);
    let token = once(Options::new().ttl(1800).paths(["/*/users/**", "/*/conversations/**"])).unwrap();
    assert_eq!(part(&token, 0), json!({"alg": "RS256", "typ": "JWT"}));
    assert_eq!(
        (lifetime(&part(&token, 1)), &part(&token, 1)["acl"]),
        (1800, &json!({"paths": {"/*/users/**": {}, "/*/conversations/**": {}}}))
    );
    let plain = part(&once(Options::new()).unwrap(), 1);
    assert_eq!(
        (lifetime(&plain), plain.as_object().unwrap().keys().map(String::as_str).collect()),
        (900, vec!["application_id", "exp", "iat", "jti"])
    );
    assert_eq!([29, 30, 86_400, 86_401].map(|ttl| once(Options::new().ttl(ttl)).is_ok()), [false, true, true, false]);

    let mut builder = TokenBuilder::new(VONAGE_APP, &RSA.private).unwrap();
    assert_eq!(builder.exp(), None);
    let first = part(&builder.generate().unwrap(), 1);
    assert_eq!((builder.iat(), builder.exp()), (first["iat"].as_i64(), first["exp"].as_i64()));
    assert_eq!(builder.jti(), first["jti"].as_str());
    assert_ne!(part(&builder.generate().unwrap(), 1)["jti"], first["jti"]);
    builder
        .set_sub("ada")
        .set_nbf(5)
        .add_path("/a")
        .unwrap()
        .set_paths(["/b".into(), Path::new("/c").methods(["GET"])])
        .unwrap();
    builder.set_jti(VONAGE_APP).unwrap().add_path(Path::new("/b").methods(["PUT"])).unwrap();
    assert!(builder.set_ttl(29).is_err() && builder.set_jti("d70425f2-1599-1e4c-81c4-cffc66e49a12").is_err());
    assert!(builder.add_path("a b").is_err() && builder.add_path(Path::new("/d").methods(["get"])).is_err());
    assert_eq!((builder.ttl(), builder.sub(), builder.nbf(), builder.paths().len()), (900, Some("ada"), Some(5), 2));
    let built = part(&builder.generate().unwrap(), 1);
    assert_eq!(
        [&built["jti"], &built["acl"]["paths"]],
        [&json!(VONAGE_APP), &json!({"/b": {"methods": ["PUT"]}, "/c": {"methods": ["GET"]}})]
    );
    assert!(TokenBuilder::new(VONAGE_APP, &RSA.private).unwrap().paths().is_empty());
    assert!(["private.key", &RSA.public, &EC.private].iter().all(|key| TokenBuilder::new(VONAGE_APP, key).is_err()));
}

#[tokio::test]
async fn an_empty_list_of_vonage_paths_allows_nothing() {
    let realm = format!("profile = 'vonage'\napp_id = 'app'\napp_secret = '''{}'''", RSA.public);
    let (realm, call) = (Realm::from_toml("v", &realm).unwrap(), json!({"method": "GET", "path": "/v1/users"}));
    let mut builder = TokenBuilder::new("app", &RSA.private).unwrap();
    let patterns = vec![String::from("/*/users")];
    realm.authorize(&builder.set_paths(&patterns).unwrap().generate().unwrap(), call.clone()).await.unwrap();
    let emptied = builder.set_paths(Vec::<String>::new()).unwrap().generate().unwrap();
    for token in [emptied, generate("app", &RSA.private, Options::new().paths(&patterns[..0])).unwrap()] {
        assert_eq!(realm.authorize(&token, call.clone()).await.unwrap_err().code(), Code::NotPermitted);
    }
}
