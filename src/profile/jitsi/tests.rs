use serde_json::{Value, json};

use super::{DIALECT, Room};
use crate::profile::testing::{NOW, Rules, with};
use crate::refusal::Code;

fn rules(options: Value) -> Rules {
    Rules::new(&DIALECT, with(&json!({"app_id": "app"}), options))
}

fn token(changes: Value) -> Value {
    with(&json!({"iss": "app", "aud": "jitsi", "sub": "meet.test", "room": "alpha"}), changes)
}

fn pattern_verdict(rules: &Rules, pattern: &str, name: &str) -> Option<Code> {
    let claims = token(json!({"room": pattern, "context": {"room": {"regex": true}}}));
    rules.judge(&claims, Room::new(name)).err().map(|refusal| refusal.code())
}

#[test]
fn times_hold_to_the_second() {
    let usual = rules(json!({}));
    assert_eq!(usual.refuses(&token(json!({"exp": NOW + 1}))), None);
    assert_eq!(usual.refuses(&token(json!({"exp": NOW}))), Some(Code::Expired));
    assert_eq!(usual.refuses(&token(json!({"nbf": NOW + 30}))), None);
    assert_eq!(usual.refuses(&token(json!({"nbf": NOW + 31}))), Some(Code::NotYetValid));
    assert_eq!(usual.refuses(&token(json!({"nbf": false}))), Some(Code::NbfInvalid));
    assert_eq!(usual.refuses(&token(json!({"exp": -1e300}))), Some(Code::Expired));

    let tuned = rules(json!({"exp_leeway": 10, "nbf_leeway": 0, "max_lifetime": 60}));
    assert_eq!(tuned.refuses(&token(json!({"exp": NOW - 9}))), None);
    assert_eq!(tuned.refuses(&token(json!({"exp": NOW - 10}))), Some(Code::Expired));
    assert_eq!(tuned.refuses(&token(json!({"exp": NOW + 60}))), None);
    assert_eq!(tuned.refuses(&token(json!({"exp": NOW + 61}))), Some(Code::LifetimeInvalid));
    assert_eq!(tuned.refuses(&token(json!({"exp": NOW + 9, "nbf": NOW + 1}))), Some(Code::NotYetValid));
    assert_eq!(tuned.refuses(&token(json!({}))), Some(Code::ExpMissing));
    assert_eq!(rules(json!({"require_exp": true})).refuses(&token(json!({}))), Some(Code::ExpMissing));
}

#[test]
fn null_is_a_wrong_type_in_the_claims_that_count() {
    let lax = rules(json!({"asap_accepted_issuers": ["*"], "asap_require_room_claim": false}));
    for (claim, code) in [
        ("iss", Code::IssInvalid),
        ("aud", Code::AudInvalid),
        ("room", Code::RoomInvalid),
        ("sub", Code::SubInvalid),
        ("nbf", Code::NbfInvalid),
    ] {
        assert_eq!(lax.refuses(&token(json!({claim: null}))), Some(code));
    }
}

#[test]
fn no_other_claim_refuses() {
    let usual = rules(json!({}));
    for odd in [json!(null), json!(""), json!([]), json!(7), json!(true), json!({"room": 1, "user": [], "tenant": {}})]
    {
        let claims = token(json!({"context": odd, "iat": odd, "jti": odd, "user_id": odd}));
        assert!(usual.grants(&claims, Room::new("alpha")), "{odd}");
    }
}

#[test]
fn names_compare_as_the_web_client_writes_them() {
    let usual = rules(json!({}));
    for (claim, name, opens) in [
        (json!("Ｔｅａｍ"), "team", true),
        (json!("cafe\u{301}"), "caf%c3%a9", true),
        (json!("ΟΔΟΣ"), "%ce%bf%ce%b4%ce%bf%cf%82", true),
        (json!("100%"), "100%25", true),
        (json!("50% a%20b"), "50%25%20a%2520b", true),
        (json!("[Team] Standup"), "%5bteam%5d%20standup", true),
        (json!(123), "123", true),
        (json!("a%2520b"), "a%20b", false),
        (json!("＊"), "beta", false),
        (json!(""), "beta", false),
    ] {
        assert_eq!(usual.grants(&token(json!({"room": claim})), Room::new(name)), opens, "{claim} {name}");
    }
}

#[test]
fn tenants_are_split_before_decoding() {
    let usual = rules(json!({"domain_aliases": ["Video.Example"]}));
    assert!(usual.grants(&token(json!({"sub": "Café"})), Room::new("[caf%c3%a9]alpha")));
    assert!(!usual.grants(&token(json!({"sub": "acme"})), Room::new("%5bacme%5dalpha")));
    assert!(!usual.grants(&token(json!({"sub": "%2A"})), Room::new("[acme]alpha")));
    assert!(usual.grants(&token(json!({"sub": "video.example"})), Room::new("alpha")));
    assert!(!usual.grants(&token(json!({"sub": "video.example"})), Room::new("[acme]alpha")));

    let off = rules(json!({"enable_domain_verification": false}));
    let claims = token(json!({"room": "[acme]alpha"}));
    assert!(off.grants(&claims, Room::new("[acme]alpha")));
    for other in ["alpha", "[globex]alpha", "%5bacme%5dalpha", "[globex][acme]alpha"] {
        assert!(!off.grants(&claims, Room::new(other)), "{other}");
    }
    assert!(!off.grants(&token(json!({"room": "%5Bacme%5Dalpha"})), Room::new("[acme]alpha")));
}

#[test]
fn patterns_are_literal_text_around_one_gap() {
    let usual = rules(json!({}));
    for (pattern, name) in [
        (".*", "any"),
        ("*", "any"),
        ("^Team.*_x$", "team_x"),
        ("a%.b%$", "a.b$"),
        ("Café.*", "caf%c3%a9%201"),
        ("caf%%c3%%a9.*", "caf%c3%a9"),
    ] {
        assert_eq!(pattern_verdict(&usual, pattern, name), None, "{pattern}");
    }
    for (pattern, name) in [("ab.*b", "ab"), ("", "a"), ("team", "teams"), ("a.*z", "azb"), (".*a9", "caf%c3%a9")] {
        assert_eq!(pattern_verdict(&usual, pattern, name), Some(Code::PatternMismatch), "{pattern}");
    }
    for pattern in [".*.*", "..*", ".**", "a*.b", "a.b", "a%d+", "(a", "a%", "a^", "$a", &"a".repeat(129)] {
        assert_eq!(pattern_verdict(&usual, pattern, "a"), Some(Code::PatternInvalid), "{pattern}");
    }
    assert_eq!(pattern_verdict(&usual, ".*", &"r".repeat(128)), None);
    assert_eq!(pattern_verdict(&usual, ".*", &"r".repeat(129)), Some(Code::PatternInvalid));
    assert_eq!(pattern_verdict(&usual, ".*", "[acme]a"), Some(Code::DomainMismatch));
    assert_eq!(pattern_verdict(&rules(json!({"token_regex_enabled": false})), "a.*", "a"), Some(Code::PatternInvalid));
    assert_eq!(pattern_verdict(&rules(json!({"enable_domain_verification": false})), "a.b", "a.b"), None);
}

#[test]
fn wildcards_can_be_switched_off() {
    let strict = rules(json!({"allow_wildcards": false}));
    assert_eq!(strict.refuses(&token(json!({}))), None);
    for wild in [json!({"room": "*"}), json!({"sub": "*"}), json!({"context": {"room": {"regex": "true"}}})] {
        assert_eq!(strict.refuses(&token(wild)), Some(Code::WildcardRefused));
    }
}

#[test]
fn a_hint_names_the_claim_both_values_and_the_setting() {
    let refusal = rules(json!({})).judge(&token(json!({"sub": "video.example"})), Room::new("alpha")).unwrap_err();
    for part in ["sub holds \"video.example\"", "expected \"meet.test\"", "domain_aliases = [\"video.example\"]"] {
        assert!(refusal.hint().contains(part), "{refusal}");
    }
}

#[test]
fn page_paths_have_one_reading() {
    assert_eq!(super::SitePath::default().room_at("/acme/alpha"), Ok(Room::in_tenant("acme", "alpha")));
    assert_eq!(super::SitePath::default().room_at("/[acme]alpha").unwrap().tenant(), None);
    for path in
        ["", "/", "alpha", "//a", "/a/", "/a/b/c", "/a/..", "/%2e%2E/a", "/..;/a", "/a%2Fb", "/a%5cb", "/a#b", "/a%00"]
    {
        assert_eq!(super::SitePath::default().room_at(path).unwrap_err().code(), Code::UriInvalid, "{path}");
    }
}
