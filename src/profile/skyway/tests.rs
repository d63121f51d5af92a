use serde_json::{Value, json};

use super::DIALECT;
use crate::profile::Mint;
use crate::profile::testing::{NOW, Rules, with};
use crate::refusal::Code;

fn rules() -> Rules {
    Rules::new(&DIALECT, json!({"app_id": "app"}))
}

fn token(version: u8, scope: Value) -> Value {
    json!({"jti": "5b3a6b1b-0ca5-1f6c-8f5e-7d7f4a5b6c7d", "iat": NOW, "exp": NOW + 600, "version": version, "scope": scope})
}

fn tree(version: u8, channels: Value) -> Value {
    token(version, json!({"app": {"id": "app", "turn": true, "actions": ["read"], "channels": channels}}))
}

fn member(name: &str) -> Value {
    let write = json!({"actions": ["write"]});
    json!({"id": "*", "name": name, "actions": ["write"], "publication": write, "subscription": write})
}

fn channel(name: &str, members: Value) -> Value {
    json!({"id": "*", "name": name, "actions": ["write"], "members": members})
}

fn with_bot(channel: Value) -> Value {
    with(&channel, json!({"sfuBots": [{"actions": ["write"], "forwardings": {"actions": ["write"]}}]}))
}

fn may(claims: &Value, resource: &str, action: &str, channel: &str, member: &str) -> bool {
    let request =
        json!({"resource": resource, "action": action, "channel": {"name": channel}, "member": {"name": member}});
    rules().grants(claims, request)
}

fn may_meet(claims: &Value, channel: &str, member: &str) -> [bool; 4] {
    ["channel", "member", "publication", "subscription"]
        .map(|resource| may(claims, resource, "create", channel, member))
}

fn may_use_bots(claims: &Value, channel: &str) -> [bool; 4] {
    [("sfuBot", "create"), ("sfuBot", "delete"), ("forwarding", "create"), ("forwarding", "delete")]
        .map(|(resource, action)| may(claims, resource, action, channel, "m"))
}

#[test]
fn one_named_channel() {
    let tutorial = channel("tutorial-room", json!([member("*")]));
    let claims = tree(1, json!([tutorial]));
    assert_eq!(may_meet(&claims, "tutorial-room", "m"), [true; 4]);
    assert!(rules().grants(&claims, json!({"resource": "turn"})));
    assert!(!rules().grants(&claims, json!({"resource": "analytics"})));
    assert_eq!(may_meet(&claims, "other", "m"), [false; 4]);
    assert_eq!(may_use_bots(&claims, "tutorial-room"), [false; 4]);

    let claims = tree(1, json!([with_bot(tutorial)]));
    assert_eq!(may_use_bots(&claims, "tutorial-room"), [true; 4]);
    assert_eq!(may_use_bots(&claims, "other"), [false; 4]);
}

#[test]
fn stars_grant_everything_in_their_own_application() {
    use super::request::Resource::*;
    let claims = tree(1, json!([with_bot(channel("*", json!([member("*")])))]));
    for (name, resource) in [("channel", Channel), ("member", Member), ("publication", Publication)] {
        assert!(resource.actions().iter().all(|action| may(&claims, name, action, "any", "one")));
    }
    assert_eq!(may_use_bots(&claims, "any"), [true; 4]);
    assert_eq!(Rules::new(&DIALECT, json!({"app_id": "other"})).refuses(&claims), Some(Code::AppMismatch));
}

#[test]
fn named_members() {
    let claims = tree(1, json!([channel("discussion-room", json!([member("Alice"), member("Bob")]))]));
    assert_eq!(may_meet(&claims, "discussion-room", "Alice"), [true; 4]);
    assert_eq!(may_meet(&claims, "discussion-room", "Bob"), [true; 4]);
    assert_eq!(may_meet(&claims, "discussion-room", "Carol"), [true, false, false, false]);
    assert_eq!(may_meet(&claims, "discussion-room", "alice"), [true, false, false, false]);
    assert_eq!(may_meet(&claims, "other", "Alice"), [false; 4]);
    assert_eq!(may_use_bots(&claims, "discussion-room"), [false; 4]);
}

#[test]
fn names_take_wildcards_from_version_2() {
    let opens = |version, pattern: &str, resource: Value| {
        let request = json!({"resource": "channel", "action": "read", "channel": resource});
        rules().grants(&tree(version, json!([channel(pattern, json!([]))])), request)
    };
    for (version, pattern, name, expected) in [
        (2, "student-room-*", "student-room-1", true),
        (2, "student-room-*", "student-room-", true),
        (2, "student-room-*", "teacher-room-1", false),
        (1, "student-room-*", "student-room-1", false),
        (1, "student-room-*", "student-room-*", true),
        (2, r"a\*b", "a*b", true),
        (2, r"a\*b", "axb", false),
        (2, r"a\**", "a*x", true),
        (2, "a+", "aa", false),
        (2, "ab*bc", "abc", false),
        (2, "*a*b*", "xaybz", true),
        (2, "*a*b*", "ba", false),
        (2, "********", "x", true),
        (2, r"********\*", "x*", false),
    ] {
        assert_eq!(opens(version, pattern, json!({"name": name})), expected, "{pattern} {name}");
    }
    assert!(opens(2, "**", json!({"id": "c"})));
    assert!(!opens(2, "a*", json!({"id": "c"})));
    assert!(!opens(2, "*a*a*a*a*a*a*b*", json!({"name": "a".repeat(100_000)})));
}

#[test]
fn id_and_name_must_both_match_and_the_first_entry_decides() {
    let entry = |id, actions| json!({"id": id, "name": "r", "actions": actions, "members": []});
    let claims = tree(
        2,
        json!([entry("c1", json!(["read", "fly"])), entry("c1", json!(["write"])), entry("d*", json!(["write"]))]),
    );
    let asks =
        |action, channel| rules().grants(&claims, json!({"resource": "channel", "action": action, "channel": channel}));
    assert!(asks("read", json!({"id": "c1", "name": "r"})));
    assert!(!asks("delete", json!({"id": "c1", "name": "r"})));
    assert!(!asks("read", json!({"name": "r"})));
    assert!(!asks("read", json!({"id": "c1"})));
    assert!(!asks("read", json!({"id": "d1", "name": "r"})));
}

#[test]
fn write_reaches_no_child() {
    let claims = tree(1, json!([channel("r", json!([{"name": "m", "actions": ["write"]}]))]));
    assert_eq!(may_meet(&claims, "r", "m"), [true, true, false, false]);
    assert_eq!(may_meet(&tree(1, json!([channel("r", json!([]))])), "r", "m"), [true, false, false, false]);
}

#[test]
fn version_3_answers_the_same_requests() {
    let claims = token(
        3,
        json!({"appId": "app", "turn": {"enabled": false}, "rooms": [
            {"name": "quiet", "methods": [], "member": {"name": "*", "methods": []}, "sfu": {"enabled": false}},
            {"name": "empty", "methods": ["close"]},
            {"name": "*", "methods": ["create"], "member": {"name": "A*", "methods": ["publish", "subscribe"]},
             "sfu": {"maxSubscribersLimit": 9}},
        ]}),
    );
    assert_eq!(may_meet(&claims, "any", "Alice"), [true; 4]);
    assert_eq!(may_meet(&claims, "any", "Bob"), [true, false, false, false]);
    assert_eq!(may_meet(&claims, "quiet", "Bob"), [false, true, false, false]);
    assert_eq!(may_meet(&claims, "empty", "Alice"), [false; 4]);
    assert!(may(&claims, "channel", "read", "quiet", "") && may(&claims, "channel", "delete", "empty", ""));
    assert!(
        may(&claims, "publication", "disable", "quiet", "Bob")
            && !may(&claims, "publication", "enable", "quiet", "Bob")
    );
    assert!(
        !may(&claims, "member", "updateMetadata", "any", "Alice") && !may(&claims, "member", "write", "any", "Alice")
    );
    assert_eq!((may_use_bots(&claims, "any"), may_use_bots(&claims, "quiet")), ([true; 4], [false; 4]));
    assert!(
        !rules().grants(&claims, json!({"resource": "turn"}))
            && rules().grants(&claims, json!({"resource": "analytics"}))
    );
    let forward = |count| json!({"resource": "forwarding", "action": "create", "channel": {"name": "any"}, "maxSubscribers": count});
    assert!(rules().grants(&claims, forward(9)) && !rules().grants(&claims, forward(10)));
}

#[test]
fn claims_and_lifetimes() {
    let verdict = |changes| rules().refuses(&with(&tree(2, json!([])), changes));
    assert_eq!(verdict(json!({"exp": NOW + 2_591_999})), None);
    assert_eq!(verdict(json!({"exp": NOW + 2_592_000})), Some(Code::LifetimeInvalid));
    assert_eq!(verdict(json!({"exp": "<absent>"})), Some(Code::ExpMissing));
    assert_eq!(verdict(json!({"iat": NOW + 120})), None);
    assert_eq!(verdict(json!({"iat": NOW + 121})), Some(Code::NotYetValid));
    assert_eq!(verdict(json!({"iat": "<absent>", "version": "<absent>"})), None);
    for bad in [json!({"iat": "<absent>"}), json!({"jti": "1"}), json!({"version": 4}), json!({"version": "2"})] {
        assert_eq!(verdict(bad), Some(Code::ClaimInvalid));
    }
    let capped = Rules::new(&DIALECT, json!({"app_id": "app", "limit_to_three_days": true}));
    assert_eq!(capped.refuses(&with(&tree(2, json!([])), json!({"exp": NOW + 259_200}))), None);
    assert_eq!(capped.refuses(&with(&tree(2, json!([])), json!({"exp": NOW + 259_201}))), Some(Code::LifetimeInvalid));
}

#[test]
fn errors_give_the_path() {
    let bad = tree(1, json!([channel("r", json!([member("a"), {"actions": []}]))]));
    let refusal = rules().judge_at(&bad, None, NOW).unwrap_err();
    assert!(refusal.hint().contains("scope.app.channels[0].members[1]"), "{refusal}");
    let request = json!({"resource": "channel", "action": "read", "channel": {"name": 7}});
    let refusal = rules().judge(&tree(1, json!([])), request).unwrap_err();
    assert_eq!((refusal.code(), refusal.hint()), (Code::BadRequest, "request.channel.name holds 7; expected a string"));
}

#[test]
fn mint_validates_and_completes_the_scope() {
    let order = |channel| Mint::new().claim("scope", json!({"app": {"channels": [channel]}}));
    let good = order(with_bot(channel("r", json!([]))));
    let claims = Value::from(rules().0.mint(&good, NOW).unwrap());
    assert_eq!(claims["exp"], NOW + 600);
    assert_eq!(claims["scope"]["app"]["actions"], json!(["read"]));
    assert!(rules().grants(&claims, json!({"resource": "app", "action": "read"})));
    assert_eq!(claims["scope"]["app"]["channels"][0]["sfuBots"][0]["forwardings"], json!([{"actions": ["write"]}]));
    assert_eq!(rules().refuses(&claims), None);
    assert!(rules().0.mint(&good.lifetime(2_592_000), NOW).unwrap_err().contains("30 days"));
    let error = rules().0.mint(&order(json!({"name": "r", "actions": ["fly"], "members": []})), NOW).unwrap_err();
    assert!(error.contains("scope.app.channels[0].actions[0]"), "{error}");
}

#[test]
fn mint_refuses_a_field_that_verify_ignores() {
    let room = |more| json!({"appId": "app", "rooms": [with(&json!({"id": "*", "methods": []}), more)]});
    let app = |channel| json!({"app": {"id": "app", "channels": [channel]}});
    for (version, scope, path) in [
        (3, with(&room(json!({})), json!({"trun": {"enabled": false}})), "scope.trun"),
        (3, room(json!({"nmae": "r"})), "scope.rooms[0].nmae"),
        (3, room(json!({"sfu": {"enable": false}})), "scope.rooms[0].sfu.enable;"),
        (3, room(json!({"member": {"id": "*", "Name": "a", "methods": []}})), "scope.rooms[0].member.Name"),
        (2, app(with(&channel("r", json!([])), json!({"sfuBot": []}))), "scope.app.channels[0].sfuBot;"),
        (
            1,
            app(channel("r", json!([{"id": "*", "nmae": "a", "actions": []}]))),
            "scope.app.channels[0].members[0].nmae",
        ),
    ] {
        let error =
            rules().0.mint(&Mint::new().claim("version", version).claim("scope", scope.clone()), NOW).unwrap_err();
        assert!(error.contains(path), "{error}");
        assert_eq!(rules().refuses(&token(version, scope)), None);
    }
}

#[test]
fn an_admin_s_token() {
    let admin = Rules::new(&super::admin::DIALECT, json!({"app_id": "app"}));
    let claims = Value::from(admin.0.mint(&Mint::new(), NOW).unwrap());
    assert_eq!(claims, json!({"jti": claims["jti"], "iat": NOW, "exp": NOW + 600, "appId": "app"}));
    for (changes, expected) in [
        (json!({"exp": NOW + 259_200}), None),
        (json!({"exp": NOW + 259_201}), Some(Code::LifetimeInvalid)),
        (json!({"iat": NOW - 259_000}), Some(Code::LifetimeInvalid)),
        (json!({"exp": NOW}), Some(Code::Expired)),
        (json!({"exp": "<absent>"}), Some(Code::ExpMissing)),
        (json!({"iat": NOW + 120}), None),
        (json!({"iat": NOW + 121}), Some(Code::NotYetValid)),
        (json!({"iat": "<absent>"}), Some(Code::ClaimInvalid)),
        (json!({"jti": "5b3a6b1b-0ca5-1f6c-8f5e-7d7f4a5b6c7d"}), Some(Code::ClaimInvalid)),
        (json!({"appId": "other"}), Some(Code::AppMismatch)),
        (json!({"scope": {"appId": "app", "rooms": []}}), Some(Code::WrongDialect)),
    ] {
        assert_eq!(admin.refuses(&with(&claims, changes.clone())), expected, "{changes}");
    }
    assert_eq!(rules().refuses(&claims), Some(Code::ClaimInvalid));
    assert!(admin.grants(&claims, json!({})) && !admin.grants(&claims, json!({"resource": "turn"})));
    assert!(admin.0.mint(&Mint::new().lifetime(259_201), NOW).unwrap_err().contains("3 days"));
    let scoped = Mint::new().claim("scope", json!({"rooms": []}));
    assert!(admin.0.mint(&scoped, NOW).is_err() && rules().0.mint(&scoped.claim("appId", "app"), NOW).is_err());
}
