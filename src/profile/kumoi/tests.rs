use proptest::prelude::*;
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
    let supplied = json!({"path": "/rooms/other", "path_params": {"ch": id}});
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

#[test]
fn a_request_that_names_two_channels_is_held_to_both() {
    let requests = || {
        [
            json!({"path_params": {"ch": "other"}}),
            json!({"channel": "other"}),
            json!({"channel": "c1", "path": "/ch/other"}),
            json!({"channel": "c1", "path_params": {"ch": "other"}}),
            json!({"path": "/channels/other", "path_params": {"ch": "c1"}}),
            json!({"path": "/ch/other", "path_params": {"ch": []}}),
        ]
    };
    assert_eq!(admits(json!({"scopes": {"channels": ["c1"]}}), requests()), [false; 6]);
    assert_eq!(admits(json!({"p_check": {"ch": "c1"}}), requests()), [false; 6]);
    let app = |supplied| json!({"path": "/app/app/ch/c1", "path_params": {"app": supplied}});
    assert_eq!(admits(json!({"p_check": {"app": "app"}}), [app(json!("app")), app(json!([]))]), [true, false]);
}

#[test]
fn names_in_a_path_ignore_case_and_ids_do_not() {
    let paths =
        || ["/APP/a/Ch/c1", "/APP/other/ch/c1", "/app/A/ch/c1", "/app/a/CH/C1"].map(|path| json!({"path": path}));
    assert_eq!(admits(json!({"p_check": {"app": "a", "ch": "c1"}}), paths()), [true, false, false, false]);
    assert_eq!(admits(json!({"p_check": {"App": "a", "CH": "c1"}}), paths()), [true, false, false, false]);
}

#[test]
fn a_checked_parameter_must_read_alike_on_every_server() {
    let claims = token(json!({"ext": {"q_check": {"max": 5}}}));
    let strict = Rules::new(&DIALECT, json!({"app_id": "app", "strict_checks": true}));
    for (query, expected) in [
        ("x=1;max=9", false),
        ("x=1;max=5", false),
        ("max=5&x;m%61x=9", false),
        ("max#x", false),
        ("x#&max=5", false),
        ("max=5&x=a;b", true),
        ("max=5&x=a%3Bmax=9", true),
        ("max=5&x=#b", true),
    ] {
        for rules in [&rules(), &strict] {
            assert_eq!(rules.grants(&claims, json!({"path": format!("/a?{query}")})), expected, "{query}");
        }
    }
}

#[test]
fn mint_refuses_a_constraint_that_would_restrict_nothing() {
    let mint = |name: &str, value| rules().0.mint(&Mint::new().claim(name, value), NOW);
    let scopes = json!({"scopes": {"channels": ["c1"]}});
    for (name, value, named) in [
        ("ext", json!({"scope": {"channels": ["c1"]}}), "ext.scope "),
        ("ext", json!({"qcheck": {"a": "1"}}), "ext.qcheck"),
        ("ext", json!({"scopes": {"channel": ["c1"]}}), "ext.scopes.channel "),
        ("ext", json!({"api_vars": {"/api/d/dictionaries": {"totalCount": 1}}}), "totalCount"),
        ("ext", json!({"api_vars": {"/api/d/dictionary": {"total_count": 1}}}), "spelt /api/d/dictionaries"),
        ("exts", scopes.clone(), "exts"),
        ("scopes", json!({"channels": ["c1"]}), "scopes"),
        ("Scopes", json!({"channels": ["c1"]}), "Scopes"),
        ("etx", json!({"Q_check": {"a": "1"}}), "etx"),
        ("ext.scopes.channels", json!(["c1"]), "ext.scopes.channels"),
    ] {
        let error = mint(name, value).unwrap_err();
        assert!(error.contains(named), "{error}");
    }
    assert!(mint("ext", scopes.clone()).is_ok() && mint("cmu", scopes).is_ok() && mint("plan", json!("gold")).is_ok());
    assert!(mint("ext", json!({"api_vars": {"/api/d/dictionaries/": {"total_count": 1}}})).is_ok());
    assert_eq!(rules().refuses(&token(json!({"ext": {"later": 1, "scopes": {"rooms": []}}}))), None);
}

const PREFIXES: [&str; 3] = ["", "/v1", "/gateway/v2/app/a"];

fn encoded(segment: &str) -> String {
    segment.bytes().map(|byte| format!("%{byte:02X}")).collect()
}

fn spellings_of_path(segments: &[&str]) -> Vec<String> {
    let (plain, capitals) = (segments.join("/"), segments.join("/").to_ascii_uppercase());
    let escaped = |form: &str| form.split('/').map(encoded).collect::<Vec<_>>().join("/");
    let forms = [escaped(&plain), escaped(&capitals), plain, capitals];
    let whole = PREFIXES.iter().flat_map(|prefix| forms.iter().map(move |form| format!("{prefix}/{form}")));
    whole.flat_map(|path| ["", "/", "?x=1"].map(|end| format!("{path}{end}"))).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn all_spellings_of_a_channel_or_a_vote_get_one_verdict(
        (field, scope, names) in prop::sample::select(vec![
            ("channel", "channels", &["ch", "channel", "channels"][..]),
            ("vote", "votes", &["vote", "votes"][..]),
        ]),
        id in "[12é]",
        listed in prop::collection::vec("[12é]", 0..3),
        checked in prop::option::of((any::<prop::sample::Index>(), "[12é]")),
        strict: bool,
    ) {
        let expected = (listed.is_empty() || listed.contains(&id)) && checked.as_ref().is_none_or(|(_, only)| *only == id);
        let p_check = checked.map_or(json!({}), |(name, only)| json!({*name.get(names): only}));
        let claims = token(json!({"ext": {"scopes": {scope: listed}, "p_check": p_check}}));
        let rules = Rules::new(&DIALECT, json!({"app_id": "app", "strict_checks": strict}));
        let mut requests = vec![json!({field: id})];
        for name in names {
            requests.extend([json!(id), json!([id])].map(|value| json!({"path_params": {*name: value}})));
            requests.push(json!({"path_params": {name.to_uppercase(): id}}));
            for path in spellings_of_path(&[name, &id]) {
                requests.extend([json!({"path": path}), json!({"path": path, field: id, "path_params": {*name: id}})]);
            }
        }
        for request in requests {
            prop_assert_eq!(rules.grants(&claims, request.clone()), expected, "{}", request);
        }
    }

    #[test]
    fn all_spellings_of_an_endpoint_get_one_verdict(
        endpoint in prop::sample::select(vec!["/api/d/dictionaries", "/api/d/dictionaries/", "/api/d/%64ictionaries"]),
        cap in -1..3,
        count in 0..3,
        method in prop::sample::select(vec!["GET", "POST"]),
    ) {
        let claims = token(json!({"ext": {"api_vars": {endpoint: {"total_count": cap}}}}));
        let expected = cap >= 0 && (method == "GET" || count < cap);
        let pathless = json!({"method": method, "count": count});
        prop_assert_eq!(rules().grants(&claims, pathless.clone()), expected);
        for path in spellings_of_path(&["api", "d", "dictionaries"]) {
            prop_assert_eq!(rules().grants(&claims, with(&pathless, json!({"path": path}))), expected, "{}", path);
        }
    }

    #[test]
    fn all_spellings_of_a_query_get_one_verdict(wanted in 0..3_u8, given in 0..3_u8) {
        let (claims, text) = (token(json!({"ext": {"q_check": {"max": wanted}}})), given.to_string());
        for request in [
            json!({"query": {"max": given}}),
            json!({"query": {"max": [text]}}),
            json!({"path": format!("/a?max={given}")}),
            json!({"path": format!("/a?{}={}", encoded("max"), encoded(&text)), "query": {"max": wanted}}),
        ] {
            prop_assert_eq!(rules().grants(&claims, request.clone()), given == wanted, "{}", request);
        }
    }
}
