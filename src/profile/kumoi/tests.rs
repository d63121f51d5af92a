use serde_json::{Value, json};

use super::DIALECT;
use crate::profile::Mint;
use crate::profile::testing::{NOW, Rules, with};
use crate::refusal::Code;

fn rules() -> Rules {
    Rules::new(&DIALECT, json!({"app_id": "app"}))
}

fn token(changes: Value) -> Value {
    with(&json!({"iss": "app", "aud": "GUNDAM", "exp": NOW + 60}), changes)
}

fn admits<const N: usize>(ext: Value, requests: [Value; N]) -> [bool; N] {
    requests.map(|request| rules().grants(&token(json!({"ext": ext})), request))
}

#[test]
fn query_and_path_checks() {
    let query = |value: Value| json!({"query": {"dict_max": value}});
    let ext = json!({"q_check": {"dict_max": "5"}});
    assert_eq!(admits(ext.clone(), [query(json!("100")), query(json!("5")), json!({})]), [false, true, true]);
    assert_eq!(
        admits(ext.clone(), [query(json!(["5", "6"])), json!({"path": "/a?dict_max=5&dict%5Fmax=6"})]),
        [false; 2]
    );
    assert_eq!(admits(json!({"q_check": {"dict_max": 5}}), [query(json!("5")), query(json!("5.0"))]), [true, false]);

    let id = "CI6IjUifX0sImlhdCI6MTUxNjIz";
    let path = |id: &str| json!({"path": format!("/v1/app/app/ch/{id}")});
    let supplied = json!({"path": "/ch/other", "path_params": {"ch": id}});
    assert_eq!(
        admits(
            with(&ext, json!({"p_check": {"ch": id}})),
            [path(id), path("other"), path(&format!("{id}/../other")), supplied]
        ),
        [true, false, false, true]
    );
}

#[test]
fn header_and_form_checks() {
    let header = |value| json!({"headers": {"X-PLAN": value}});
    assert_eq!(admits(json!({"h_check": {"x-Plan": "gold"}}), [header("gold"), header("Gold")]), [true, false]);
    let form = |value| json!({"form": {"open": value}});
    assert_eq!(
        admits(json!({"f_check": {"open": true}}), [form("true"), form("false"), json!({}), json!({"method": "POST"})]),
        [true, false, true, false]
    );
    let strict = Rules::new(&DIALECT, json!({"app_id": "app", "strict_checks": true}));
    for check in ["q_check", "h_check", "f_check", "p_check"] {
        assert!(!strict.grants(&token(json!({"ext": {check: {"a": "1"}}})), json!({})));
    }
}

#[test]
fn channel_and_vote_scopes() {
    let requests = || {
        [("channel", "chid_1"), ("channel", "other"), ("channel", ""), ("vote", "voteid_1"), ("vote", "other")]
            .map(|(field, id)| json!({field: id}))
    };
    let under = |scopes| admits(json!({"scopes": scopes}), requests());
    assert_eq!(under(json!({"channels": ["chid_1"]})), [true, false, false, true, true]);
    assert_eq!(under(json!({"channels": ["chid_1"], "votes": ["voteid_1"]})), [true, false, false, true, false]);
    assert_eq!(under(json!({"channels": [""]})), [false, false, false, true, true]);
    assert_eq!(under(json!({"channels": ["*"]})), [false, false, false, true, true]);
    assert_eq!(under(json!({"channels": []})), [true; 5]);
    assert_eq!(under(json!({})), [true; 5]);
    let paths = ["/ch/c1", "/ch/c2", "/ch;x/c2", "/ch/c1/ch/c2"].map(|path| json!({"path": path}));
    assert_eq!(admits(json!({"scopes": {"channels": ["c1"]}}), paths), [true, false, false, false]);
}

#[test]
fn caps_on_dictionaries() {
    let path = "/api/d/dictionaries";
    let requests = || {
        [
            json!({"path": path, "count": 4}),
            json!({"path": path, "count": 5}),
            json!({"count": 5}),
            json!({"path": "/api/d/%64ictionaries/"}),
            json!({"path": path, "method": "GET"}),
            json!({"path": "/api/d/other", "count": 9}),
        ]
    };
    let under = |cap| admits(json!({"api_vars": {path: {"total_count": cap}}}), requests());
    assert_eq!(under(5), [true, false, false, false, true, true]);
    assert_eq!(under(-1), [false, false, false, false, false, true]);
    assert_eq!(admits(json!({"api_vars": {path: {}}}), requests()), [true; 6]);
}

#[test]
fn manage_grants_every_permission_and_lifts_no_constraint() {
    let replay = json!({"permission": "replay", "channel": "c"});
    assert!(!rules().grants(&token(json!({})), replay.clone()));
    assert!(!rules().grants(&token(json!({"pri": ["playback", "fly"]})), replay.clone()));
    assert!(rules().grants(&token(json!({"pri": ["manage"]})), replay.clone()));
    assert!(!rules().grants(&token(json!({"pri": ["manage"], "ext": {"scopes": {"channels": ["d"]}}})), replay));
}

#[test]
fn sizes_and_types() {
    for (claim, most) in [("jti", 36), ("sub", 64), ("nam", 64), ("gne", 32)] {
        assert_eq!(rules().refuses(&token(json!({claim: "é".repeat(most)}))), None);
        assert_eq!(rules().refuses(&token(json!({claim: "e".repeat(most + 1)}))), Some(Code::ClaimInvalid));
    }
    for claim in ["mta", "cmu"] {
        assert_eq!(rules().refuses(&token(json!({claim: {"a": "x".repeat(4088)}}))), None);
        assert_eq!(rules().refuses(&token(json!({claim: {"a": "x".repeat(4089)}}))), Some(Code::ClaimInvalid));
    }
    assert_eq!(rules().refuses(&token(json!({"iss": "other"}))), Some(Code::AppMismatch));
    assert_eq!(rules().refuses(&token(json!({"aud": ["GUNDAM"]}))), Some(Code::AudInvalid));
    assert_eq!(rules().refuses(&token(json!({"nbf": NOW + 1}))), Some(Code::NotYetValid));
    let refusal = rules().judge(&token(json!({"ext": {"scopes": {"votes": ["a", 1]}}})), json!({})).unwrap_err();
    assert_eq!(refusal.reason(), "Invalid claim: ext.scopes.votes[1]");
    assert!(rules().0.mint(&Mint::new().claim("pri", json!(["fly"])), NOW).unwrap_err().starts_with("pri[0]"));
}
