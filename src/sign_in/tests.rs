use std::sync::Arc;

use serde_json::{Value, json};

use super::attempt::Attempt;
use super::trip::Start;
use super::{Meeting, Person, rules, token};
use crate::config::RealmConfig;
use crate::config::sign_in::SignInConfig;
use crate::json::Object;

fn read(settings: &str, rules: &[&str]) -> Result<Arc<SignInConfig>, String> {
    let rules: String = rules.iter().map(|rule| format!("[[sign_in.rule]]\n{rule}\n")).collect();
    let issuer = if settings.contains("issuer") { "" } else { "issuer = 'https://id.test'" };
    let text = format!(
        "app_id = 'app'\napp_secret = 's'\nmax_lifetime = 9000\n[sign_in]\n{settings}\nclient_id = 'jitsi'\n{issuer}\n{rules}"
    );
    RealmConfig::from_toml("meet.test", &text).map(|realm| realm.sign_in.unwrap()).map_err(|error| error.0)
}

fn person(claims: &Value) -> Person {
    Person::new(claims.as_object().unwrap().clone(), Object::new())
}

/// The number of the rule that allows it.
fn allowed_by(rules: &[&str], claims: &Value, tenant: &str, room: &str) -> Option<usize> {
    let config = read("", rules).unwrap();
    let ruling = rules::decide(&config.rules, &person(claims), &Meeting::read(room, tenant, &config.site_url).unwrap());
    ruling.verdict.ok().map(|_| ruling.tried.len())
}

#[test]
fn a_condition_holds_for_a_value_an_item_or_a_key() {
    let email = |address: &str| json!({"email": address, "email_verified": true});
    for (when, claims, holds) in [
        ("a = 'x'", json!({"a": "x"}), true),
        ("a = 'x'", json!({"a": "X"}), false),
        ("a = 'x'", json!({"a": ["y", "x"]}), true),
        ("a = 'x'", json!({"a": {"x": 1}}), true),
        ("a = 'x'", json!({"a": {"y": "x"}}), false),
        ("a = 'x'", json!({"a": [["x"]]}), false),
        ("a = ['x', 'y']", json!({"a": "y"}), true),
        ("a = 'x', b = 'y'", json!({"a": "x"}), false),
        ("a = '42'", json!({"a": 42}), true),
        ("a = true", json!({"a": true}), true),
        ("a = true", json!({"a": "true"}), false),
        ("a = false", json!({}), false),
        ("a = '*'", json!({"a": null}), false),
        ("a = '*'", json!({"a": []}), false),
        ("a = 'ab*ba'", json!({"a": "abba"}), true),
        ("a = 'ab*ba'", json!({"a": "aba"}), false),
        ("a = 'hosts'", json!({"a": "*"}), false),
        ("a.b = 'x'", json!({"a": {"b": ["x"]}}), true),
        ("'a.b' = 'x'", json!({"a.b": "y", "a": {"b": "x"}}), false),
        ("'a.my.app.roles' = 'x'", json!({"a": {"my.app": {"roles": ["x"]}}}), true),
        ("email = '*@Work.com'", email("Ada@wORK.com"), true),
        ("email = '*@work.com'", email("ada@work.com.evil.test"), false),
        ("email = '*@work.com'", email("ada@wor\u{212a}.com"), false),
        ("email = '*@work.com'", json!({"email": "ada@work.com", "email_verified": "false"}), false),
        ("email = '*@work.com'", json!({"email": "ada@work.com"}), false),
    ] {
        assert_eq!(
            allowed_by(&[&format!("when = {{ {when} }}")], &claims, "", "a").is_some(),
            holds,
            "{when} on {claims}"
        );
    }
}

#[test]
fn the_first_rule_that_fits_decides() {
    let rules = [
        "when = { email = ['*@former.test', 'zoë@*'] }\nallow = false",
        "when = { suspended = true }\nallow = 'false'",
        "rooms = ['Team-*']\ntenants = ['', 'Acme.Corp']",
        "when = { 'realm.roles' = 'guest' }\ntenants = ['*']\nrooms = 'lobby'",
    ];
    let guest = json!({"realm": {"roles": ["guest"]}});
    for (claims, tenant, room, rule) in [
        (json!({}), "", "TEAM-a", Some(3)),
        (json!({}), "acme_corp", "team-", Some(3)),
        (json!({}), "acme.corp", "team-a", Some(3)),
        (json!({}), "other", "team-a", None),
        (json!({}), "", "my-team-a", None),
        (guest.clone(), "", "lobby", Some(4)),
        (guest, "other", "lobby", Some(4)),
        (json!({"email": "eve@former.test", "email_verified": false}), "", "team-a", None),
        (json!({"email": "Zoe\u{308}@example.com"}), "", "team-a", None),
        (json!({"suspended": "true"}), "", "team-a", None),
        (json!({"_claim_names": {"realm": "src1"}}), "", "team-a", None),
        (json!({"_claim_names": {"real": "src1"}}), "", "team-a", Some(3)),
    ] {
        assert_eq!(allowed_by(&rules, &claims, tenant, room), rule, "{claims} in {tenant}/{room}");
    }
}

#[test]
fn a_token_stays_small_and_takes_nothing_from_a_guest() {
    let config = read("id_claim = 'email'", &["features = ['transcription']"]).unwrap();
    let meeting = Meeting::read("a", "", &config.site_url).unwrap();
    let order = |claims| token::order(&config, &config.rules[0], &person(&claims), &meeting, &[]);
    let picture = format!("data:image/png;base64,{}", "A".repeat(9000));
    let made =
        order(json!({"email": "a@b.test", "email_verified": true, "name": "é".repeat(9000), "picture": picture}))
            .unwrap();
    assert_eq!(
        (made.name.unwrap().chars().count(), made.claims.get("context"), made.lifetime),
        (128, None, Some(9000))
    );
    assert_eq!([&made.features["transcription"], &made.features["recording"]], [true, false]);
    for of_guests in ["screen-sharing", "send-groupchat", "create-polls", "live-translation-subscribe"] {
        assert!(!made.features.contains_key(of_guests), "{of_guests}");
    }
    assert!(order(json!({"email": "a@b.test"})).is_err() && order(json!({})).is_err());
}

#[test]
fn an_attempt_lasts_ten_minutes() {
    let trip = Start("room=a").trip(&read("", &[""]).unwrap().site_url).unwrap();
    let attempt = Attempt::new(trip, 1_000_000);
    assert_eq!([1_000_000, 1_599_999, 1_600_000].map(|now| attempt.check_is_fresh(now).is_ok()), [true, true, false]);
}

#[test]
fn a_slip_in_the_settings_is_named_with_its_line() {
    for (settings, rules, expected) in [
        ("", &[][..], "line 4: `rule` is needed"),
        ("", &["", "wen = { a = 'x' }"], "line 11: `wen` is not a known setting; the nearest is `when`"),
        ("", &["when = 'hosts'"], "`when` must be a table"),
        ("", &["when = { a = 7 }"], "whose value must be text"),
        ("", &["when = { a = {} }"], "whose value must be text"),
        ("", &["when = { a = [] }"], "an empty list"),
        ("", &["when = { a = '*x*' }"], "more than one *"),
        ("", &["rooms = []"], "`rooms` is empty"),
        ("", &["rooms = ['acme/vault']\nallow = false"], "`rooms` has \"acme/vault\", which no meeting fits"),
        ("", &["rooms = ['[acme]vault']\nallow = false"], "which no meeting fits"),
        ("", &["tenants = ['acme/']\nallow = false"], "which no meeting fits"),
        ("", &["allow = 'never'"], "`allow` must be true or false"),
        ("issuer = 'http://id.test'", &[""], "line 5: `issuer` must be an https://"),
        ("issuer = 'https://id.test/{tenantid}'", &["allow = false", ""], "rule 2 does not name `tid`"),
        ("url = 'http://meet.test/in'", &[""], "`url` must start with https://"),
        ("site_url = 'http://meet.test'", &[""], "`site_url` must start with https://"),
        ("site_url = 'https://meet.test/?a'", &[""], "`site_url` must be a URL"),
        ("client_secret = ''", &[""], "`client_secret` is empty"),
        ("id_token_algorithm = 'HS256'", &[""], "`client_secret`, and that is not set"),
        ("id_token_algorithm = 'none'", &[""], "`id_token_algorithm` must be"),
        ("token_lifetime = 9001", &[""], "`max_lifetime`"),
        ("apps = ['iphone']", &[""], "`apps` can list"),
    ] {
        let error = read(settings, rules).err().unwrap_or_default();
        assert!(error.contains(expected), "{error:?} lacks {expected:?}");
    }
}
