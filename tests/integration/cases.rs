//! The recorded cases, over HTTP and through real Prosody.

use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::support::daemon::{Daemon, send};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::prosody::{Prosody, each_version, hosts};
use crate::support::tokens::signature;
use crate::support::xmpp::{Client, Transport};

static FILE: LazyLock<Value> = LazyLock::new(|| serde_json::from_str(include_str!("../cases/jitsi.json")).unwrap());

fn cases() -> impl Iterator<Item = &'static Value> {
    FILE["cases"].as_array().unwrap().iter()
}

fn realms() -> impl Iterator<Item = (&'static String, &'static serde_json::Map<String, Value>)> {
    FILE["realms"].as_object().unwrap().iter().map(|(name, options)| (name, options.as_object().unwrap()))
}

fn key_server() -> KeyServer {
    let keys = KeyServer::start();
    for (path, body) in FILE["key_server"].as_object().unwrap() {
        keys.set(&format!("/{path}"), Reply::Body(body.as_str().unwrap().into()));
    }
    keys
}

fn assert_no_secrets(log: &str) {
    let secrets =
        realms().filter_map(|(_, options)| options.get("app_secret")?.as_str()).filter(|secret| secret.len() > 8);
    let signatures =
        cases().filter_map(|case| case["token"].as_str().map(signature)).filter(|signature| signature.len() > 20);
    for secret in secrets.chain(signatures) {
        assert!(!log.contains(&secret[..secret.len().min(40)]), "the log holds {secret}");
    }
}

#[test]
fn over_http() {
    let keys = key_server();
    let config = toml::to_string(&json!({"log_level": "trace", "realm": FILE["realms"]})).unwrap();
    let daemon = Daemon::run(&config.replace("{KEYS}", &keys.url));
    assert_eq!(cases().count(), 112);
    for case in cases().filter(|case| case["guest"].is_null()) {
        let question =
            json!({"realm": case["realm"], "token": case["token"], "room": case["room"], "tenant": case["tenant"]});
        let answer = daemon.post("/v1/verify", question.clone());
        let expected = [("admitted", 200), ("login-refused", 401), ("join-refused", 403)]
            .into_iter()
            .find(|(name, _)| case["expect"] == *name);
        assert_eq!(answer.status, expected.unwrap().1, "{}: {}", case["name"], answer.text);
        assert_eq!(answer.body["allowed"], answer.status == 200);
        assert_eq!(
            ["code", "reason", "hint"].map(|field| answer.body[field].as_str().is_some_and(|text| !text.is_empty())),
            [answer.status != 200; 3]
        );
        assert_no_secrets(&answer.text);
        if let Some(token) = case["token"].as_str() {
            let page: String = [&case["tenant"], &case["room"]]
                .iter()
                .filter_map(|part| Some(format!("/{}", part.as_str()?)))
                .collect();
            let forward = daemon.http.get(daemon.url(&format!("/v1/auth/{}", case["realm"].as_str().unwrap())));
            assert_eq!(
                send(forward.header("X-Original-URI", page).bearer_auth(token)).verdict(),
                answer.verdict(),
                "{}",
                case["name"]
            );
            assert_eq!(daemon.post("/v1/explain", question).body["code"], answer.body["code"], "{}", case["name"]);
        }
    }
    assert_no_secrets(&daemon.log());
}

/// The daemon's configuration is the one that the shim's command writes from Prosody's.
fn through_prosody(transport: Transport) {
    each_version(|programs| {
        let (keys, mut daemon) = (key_server(), Daemon::prepare(""));
        let mut config = format!("roomkey_url = {:?}\n", daemon.url(""));
        for (name, options) in realms() {
            let lines = options
                .iter()
                .map(|(key, value)| format!("{key} = {}\n", value.to_string().replace('[', "{").replace(']', "}")));
            config += &hosts(name, &lines.collect::<String>().replace("{KEYS}", &keys.url), "");
        }
        let prosody = Prosody::start(programs, &config);
        daemon.configure(&format!("log_level = \"trace\"\n{}", prosody.control(&["mod_roomkey", "config"]).ok()));
        daemon.start();
        let mut focus = Client::focus(&prosody, &[]);
        for case in cases() {
            let field = |name: &str| case[name].as_str();
            let (realm, name) = (field("realm").unwrap(), field("room").unwrap());
            let room = format!(
                "{}{name}@conference.{realm}",
                field("tenant").map(|tenant| format!("[{tenant}]")).unwrap_or_default()
            );
            focus.join_as(&room, "focus").unwrap();
            let host = if case["guest"] == true { format!("anonymous.{realm}") } else { realm.into() };
            let query = [("token", "token"), ("room", "room"), ("prefix", "tenant")]
                .map(|(key, source)| Some((key, field(source)?)));
            let outcome = match Client::login_over(
                &prosody,
                transport,
                &host,
                &query.into_iter().flatten().collect::<Vec<_>>(),
            ) {
                Ok(mut client) => {
                    client.join(&room).map_or_else(|why| ("join-refused", why), |()| ("admitted", String::new()))
                }
                Err(why) => ("login-refused", why),
            };
            assert_eq!(outcome.0, case["expect"], "{}: {}", case["name"], outcome.1);
            let stock_text =
                field("stock").unwrap().split_once(": ").filter(|(stage, _)| *stage == outcome.0).map(|(_, text)| text);
            if let Some(text) = stock_text.filter(|_| !OTHER_TEXT.contains(&field("name").unwrap())) {
                assert!(outcome.1.contains(text.split(" (").next().unwrap()), "{}: {}", case["name"], outcome.1);
            }
        }
        assert_no_secrets(&(prosody.log() + &daemon.log()));
    });
}

/// Refused like stock, but for a more exact reason.
const OTHER_TEXT: [&str; 3] = ["payload is a list", "HS256 keyed with the public key", "pattern matches only part"];

#[test]
fn through_prosody_over_websocket() {
    through_prosody(Transport::WebSocket);
}

#[test]
fn through_prosody_over_bosh() {
    through_prosody(Transport::Bosh);
}
