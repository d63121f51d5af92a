//! The description of the API against the daemon. `support::open_api` checks the answers of all other tests.

use serde_json::{Value, json};

use crate::support::assert_has;
use crate::support::daemon::{Daemon, secret_realm, send};
use crate::support::open_api::{Description, is_checked};

#[test]
fn the_daemon_knows_each_described_field_of_a_request() {
    let daemon = Daemon::run(&secret_realm(""));
    let mut checked = 0;
    for (path, item) in daemon.get("/openapi.json").body["paths"].as_object().unwrap() {
        let schema = &item["post"]["requestBody"]["content"]["application/json"]["schema"];
        if schema["additionalProperties"] == false {
            let answer = send(daemon.admin("POST", path).json(&json!({"?": 1})));
            for field in schema["properties"].as_object().unwrap().keys() {
                assert_has(answer.hint(), &["is not a field", &format!("`{field}`")]);
                checked += 1;
            }
        }
    }
    assert!(checked > 30);
}

#[test]
fn an_answer_that_differs_from_the_description_is_caught() {
    let daemon = Daemon::run(&secret_realm(""));
    let request = daemon.http.get(daemon.url("/readyz")).build().unwrap();
    assert_eq!(is_checked(&request), cfg!(debug_assertions));
    let (document, answer) = (daemon.get("/openapi.json").body, daemon.get("/readyz"));
    let fault = |pointer: &str, value: Value| {
        let mut changed = document.clone();
        *changed.pointer_mut(pointer).unwrap() = value;
        Description::new(changed).check(&request, &answer).unwrap_err()
    };
    assert_has(fault("/paths/~1readyz", json!({})), &["add the operation"]);
    assert_has(fault("/paths/~1readyz/get/responses", json!({})), &["add #/paths/~1readyz/get/responses/200"]);
    assert_has(fault("/paths/~1readyz/get/responses/200/content", json!({})), &["add \"application/json\""]);
    assert_has(
        fault("/components/schemas/Readiness/properties", json!({"status": {}, "problems": {}})),
        &["'current'"],
    );
    assert_has(fault("/components/schemas/Readiness/properties/current/type", json!("string")), &["/current"]);
    assert_has(fault("/components/schemas/Readiness/required", json!(["gone"])), &["'gone'"]);
}
