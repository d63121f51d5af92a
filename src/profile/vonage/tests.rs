use serde_json::{Value, json};

use super::DIALECT;
use crate::profile::Mint;
use crate::profile::testing::{NOW, Rules, with};
use crate::refusal::Code;

fn rules() -> Rules {
    Rules::new(&DIALECT, json!({"app_id": "app"}))
}

fn token(changes: Value) -> Value {
    with(&json!({"application_id": "app", "iat": NOW, "exp": NOW + 900, "jti": "any"}), changes)
}

fn allows(paths: Value, call: &str) -> bool {
    let (method, path) = call.split_once(' ').unwrap();
    rules().grants(&token(json!({"acl": {"paths": paths}})), json!({"method": method, "path": path}))
}

#[test]
fn paths_and_methods() {
    let paths = json!({"/*/users/**": {}, "/*/conversations/**": {"methods": ["GET"]}});
    for call in ["POST /v1/users", "DELETE /v1/users/u/x", "GET /v1/conversations/c", "GET /v1/%75sers/?a=/.."] {
        assert!(allows(paths.clone(), call), "{call}");
    }
    for call in
        ["POST /v1/conversations/c", "GET /users/u", "GET /v1/usersx", "GET /v1/media/m", "get /v1/conversations"]
    {
        assert!(!allows(paths.clone(), call), "{call}");
    }
    for path in
        ["/v1/users/../media", "/v1/users/%2e%2e/m", "/v1/users//u", "/v1/users/a%2Fb", "/v1/users//", "v1/users"]
    {
        assert!(!allows(paths.clone(), &format!("GET {path}")), "{path}");
    }
}

#[test]
fn a_star_does_not_match_what_a_server_may_take_for_no_segment() {
    let verdicts = ["/u/;x", "/u/%3B", "/u/a;x"].map(|path| allows(json!({"/u/*": {}}), &format!("DELETE {path}")));
    assert_eq!(verdicts, [false, false, true]);
}

#[test]
fn what_cannot_be_enforced_grants_nothing() {
    assert!(rules().grants(&token(json!({})), json!({"method": "GET", "path": "/any"})));
    assert!(!rules().grants(&token(json!({"acl": {}})), json!({"method": "GET", "path": "/any"})));
    assert!(!allows(json!({}), "GET /a"));
    assert!(allows(json!({"/a": {"filters": {}}}), "GET /a"));
    for options in [json!({"methods": []}), json!({"filters": {"a": 1}}), json!({"other": 1})] {
        assert!(!allows(json!({"/a": options}), "GET /a"), "{options}");
    }
}

#[test]
fn double_stars_match_anywhere() {
    for (pattern, path, expected) in [
        ("/**", "/", true),
        ("/", "/", true),
        ("/*", "/", false),
        ("/a/**/b", "/a/b", true),
        ("/a/**/a", "/a", false),
        ("/**/x/*/y/**/z", "/x/x/1/y/2/z", true),
        ("/**/x/**/y/**", "/y/x", false),
        ("/a*", "/ab", false),
    ] {
        assert_eq!(allows(json!({pattern: {}}), &format!("GET {path}")), expected, "{pattern} {path}");
    }
    let long = format!("GET {}", "/a".repeat(30_000));
    assert!(allows(json!({"/**/a".repeat(5000): {}}), &long));
    let costly = token(json!({"acl": {"paths": {format!("/**{}/b/**", "/a".repeat(10_000)): {}}}}));
    let refusal = rules().judge(&costly, json!({"method": "GET", "path": &long[4..]})).unwrap_err();
    assert!(refusal.hint().contains("too costly"), "{refusal}");
}

#[test]
fn claims_and_lifetimes() {
    let out_of_range = Some(Code::LifetimeInvalid);
    let verdicts = [29, 30, 86_401, 86_406].map(|ttl| rules().refuses(&token(json!({"exp": NOW + ttl}))));
    assert_eq!(verdicts, [out_of_range, None, None, out_of_range]);
    assert_eq!(rules().refuses(&token(json!({"iat": NOW + 1}))), Some(Code::NotYetValid));
    assert_eq!(rules().refuses(&token(json!({"application_id": "other"}))), Some(Code::AppMismatch));
    for bad in [json!({"iat": "<absent>"}), json!({"jti": ""}), json!({"sub": 1}), json!({"acl": {"paths": ["/a"]}})] {
        assert_eq!(rules().refuses(&token(bad)), Some(Code::ClaimInvalid));
    }
    let endless = token(json!({"exp": "<absent>"}));
    assert_eq!(rules().refuses(&endless), Some(Code::ExpMissing));
    assert!(rules().judge_at(&endless, None, NOW).unwrap_err().hint().ends_with("(setting: allow_missing_exp)"));
    let lenient = Rules::new(&DIALECT, json!({"app_id": "app", "allow_missing_exp": true}));
    assert!(lenient.judge_at(&endless, None, NOW + 899).is_ok());
    assert_eq!(lenient.judge_at(&endless, None, NOW + 900).unwrap_err().code(), Code::Expired);
}

#[test]
fn a_denial_names_the_option_that_caused_it() {
    let paths = json!({"/a/**": {"filters": {"to": "1"}}, "/a/open": {}, "/b": {"quota": 1}});
    let claims = token(json!({"acl": {"paths": paths}}));
    let judge = |path| rules().judge(&claims, json!({"method": "GET", "path": path}));
    assert_eq!(judge("/a/open"), Ok(()));
    for (path, cause) in [("/a/x", "\"filters\""), ("/b", "\"quota\""), ("/c", "no entry that matches")] {
        assert!(judge(path).unwrap_err().hint().contains(cause), "{path}");
    }
}

#[test]
fn mint_refuses_paths_that_would_restrict_nothing() {
    let paths = json!({"paths": {"/a": {}}});
    let mint = |name, value: &Value| rules().0.mint(&Mint::new().claim(name, value.clone()), NOW);
    for (name, value) in
        [("paths", &paths["paths"]), ("Paths", &paths["paths"]), ("acls", &paths), ("acl.paths", &paths["paths"])]
    {
        assert!(mint(name, value).unwrap_err().contains("would restrict nothing"), "{name}");
    }
    assert!(mint("acl", &json!({"path": {"/a": {}}})).unwrap_err().starts_with("acl.path "));
    assert!(mint("acl", &paths).is_ok());
}
