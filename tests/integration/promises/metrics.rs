//! Metrics with their types and labels, from a daemon that has had cause to count each.

use serde_json::json;

use super::{Items, find_all, serve};
use crate::support::daemon::{BINARY, key_realm};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::tokens::{RSA, SECRET};

pub fn items(binary: &str) -> Items {
    let keys = KeyServer::start();
    keys.set_key("k", Reply::Body(RSA.public.clone()));
    let mut config = key_realm(&format!("asap_key_server = {:?}", keys.url));
    if binary == BINARY {
        config += &format!(
            "[realm.other]\napp_id = 'a'\napp_secret = '{SECRET}'\n\
            [realm.other.sign_in]\nissuer = {:?}\nclient_id = 'c'\n[[realm.other.sign_in.rule]]\nrooms = '*'",
            keys.url
        );
    }
    let daemon = serve(binary, &config);
    daemon.post("/v1/verify", json!({"realm": "meet.test", "token": RSA.token("k", json!({}))}));
    if binary == BINARY {
        daemon.get("/sign-in/other/start?room=alpha");
    }
    let text = daemon.get("/metrics").text;
    let mut items = find_all(r"(?m)^# TYPE (.+)", &text);
    for (name, labels) in text.lines().filter_map(|line| line.split_once('{')) {
        items.extend(find_all(r#"(\w+)=""#, labels).iter().map(|label| format!("{name} label {label}")));
    }
    items
}
