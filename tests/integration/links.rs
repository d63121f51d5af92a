//! Meeting links in `explain`, forward auth and `mint`, and what `explain` and the inspector show of a refusal.

use serde_json::{Value, json};

use crate::support::assert_has;
use crate::support::daemon::{Daemon, secret_realm, send};
use crate::support::process::{Output, run};
use crate::support::tokens::{RSA, claims, part, signed_with, token};

fn cli(daemon: &Daemon, words: &[&str]) -> Output {
    run(&mut daemon.command(words))
}

fn forward_auth(daemon: &Daemon, uri: &str) -> u16 {
    send(daemon.http.get(daemon.url("/v1/auth/meet.test")).header("X-Original-URI", uri)).status
}

#[test]
fn explain_and_forward_auth_read_a_link_as_the_client_does() {
    let (at_root, under_path) =
        (Daemon::run(&secret_realm("")), Daemon::run(&secret_realm("site_path = '/apps/meet/'")));
    for (daemon, path, sub, room, opens) in [
        (&at_root, "/my.team/standup", "my_team", "standup", true),
        (&at_root, "/My%2ETeam/v1.2", "my_team", "v1.2", true),
        (&at_root, "/my.team/standup", "my.team", "standup", false),
        (&at_root, "/a+b(1)!", "meet.test", "ab1", true),
        (&at_root, "/a+b", "meet.test", "a+b", false),
        (&at_root, "/a%2Bb", "meet.test", "a+b", true),
        (&at_root, "/[acme]alpha", "acme", "alpha", false),
        (&at_root, "/meet/standup", "meet.test", "standup", false),
        (&under_path, "/apps/meet/standup", "meet.test", "standup", true),
        (&under_path, "/apps/meet/standup", "meet", "standup", false),
        (&under_path, "/apps/meet/acme/standup", "acme", "standup", true),
        (&under_path, "/apps/meet/acme/standup", "meet.test", "standup", false),
        (&under_path, "/apps/meeting", "meet.test", "*", false),
    ] {
        let uri = format!("{path}?jwt={}", token(json!({"sub": sub, "room": room})));
        let explained = cli(daemon, &["explain", &format!("https://meet.test{uri}")]);
        let expected = if opens { (200, 0) } else { (403, 1) };
        assert_eq!((forward_auth(daemon, &uri), explained.code), expected, "{path} {sub}\n{}", explained.stdout);
    }
    let any = token(json!({"sub": "*", "room": "*"}));
    for path in ["/!/alpha", "/acme/.!.", "/acme/%2!f", "/apps/meet/", "/apps/meet", "/apps/meet/../alpha"] {
        assert_eq!(forward_auth(&under_path, &format!("{path}?jwt={any}")), 403, "{path}");
    }
    assert_has(
        Daemon::prepare(&secret_realm("site_path = 'https://meet.test/meet'")).cli("explain a").failed(2),
        &["a path alone"],
    );
}

#[test]
fn explain_says_what_becomes_of_an_odd_link() {
    let daemon = Daemon::prepare(&secret_realm(""));
    for (link, changes, note) in [
        ("/my.team/alpha?jwt=", json!({"sub": "my.team"}), "sub must be \"my_team\""),
        ("/meet/alpha?jwt=", json!({}), "site_path"),
        ("/a+b?jwt=", json!({"room": "a+b"}), "drops the +"),
        ("/Q%26A?jwt=", json!({"room": "q&a"}), "serves no meeting whose name has &"),
        ("/alpha#jwt=", json!({}), "not in quotes"),
        ("/alpha?token=", json!({}), "not token="),
    ] {
        assert_has(cli(&daemon, &["explain", &format!("https://meet.test{link}{}", token(changes))]).stdout, &[note]);
    }
}

#[test]
fn mint_writes_a_tenant_and_a_link_as_the_client_will_read_them() {
    let daemon = Daemon::run(&secret_realm("site_path = 'meet'"));
    let printed = cli(&daemon, &["mint", "--tenant", "My.Team", "--room", "C++ (1)", "--link"]);
    assert_eq!(printed.stderr, "");
    let link = printed.ok();
    let (address, token) = link.split_once("?jwt=").unwrap();
    assert_eq!(address, "https://meet.test/meet/My.Team/C%2B%2B%20%281%29");
    assert_eq!((&part(token, 1)["sub"], &part(token, 1)["context"]), (&json!("my_team"), &json!({})));
    cli(&daemon, &["explain", &link]).ok();
    assert_eq!(forward_auth(&daemon, &link["https://meet.test".len()..]), 200);
    let verdict =
        |tenant, room| daemon.post("/v1/verify", json!({"token": token, "tenant": tenant, "room": room})).status;
    assert_eq!(
        [verdict("my.team", "c++ (1)"), verdict("my_team", "c++ (1)"), verdict("", "[my.team]c++ (1)")],
        [200, 200, 403]
    );

    for (tenant, room) in
        [("", "Q&A"), ("", "bob's"), ("", "a/b"), ("", "a%3Ab"), ("r&d", "a"), ("static", "a"), ("", "http-bind")]
    {
        let printed = cli(&daemon, &["mint", "--tenant", tenant, "--room", room, "--link"]);
        assert_has(printed.stderr, &["warning: Jitsi's nginx serves no meeting"]);
    }
    let unverified = Daemon::prepare(&secret_realm("enable_domain_verification = false"));
    assert_eq!(part(&unverified.cli("mint --tenant My.Team --room a").ok(), 1)["room"], "[my_team]a");
    let printed = unverified.cli("mint --room [acme]a --link https://video.test/meet/");
    assert_has(&printed.stderr, &["set site_path = \"/meet\""]);
    let link = printed.ok();
    assert!(link.starts_with("https://video.test/meet/acme/a?jwt="), "{link}");
}

#[test]
fn among_several_realms_the_link_s_host_chooses() {
    let other = secret_realm("").replace("meet.test", "other.test");
    let daemon = Daemon::prepare(&(secret_realm("") + &other));
    for host in ["meet.test", "other.test"] {
        let link = daemon.cli(&format!("mint --room a --link https://{host}")).ok();
        assert_eq!(part(link.split_once("?jwt=").unwrap().1, 1)["sub"], host);
        cli(&daemon, &["explain", &link]).ok();
    }
    assert_has(daemon.cli("mint --room a --link https://third.test").failed(2), &["the realm can be"]);
}

#[test]
fn explain_finds_a_missing_claim_under_another_name_or_in_another_place() {
    let daemon = Daemon::prepare(&secret_realm("require_exp = true"));
    let explain = |claim: &str, mut changes: Value| {
        changes[claim] = "<absent>".into();
        daemon.cli(&format!("explain {}", token(changes))).failed(1)
    };
    for (claim, changes, found) in [
        ("room", json!({"Room": "a"}), "Room"),
        ("room", json!({"room ": "a"}), "room "),
        ("room", json!({"roomName": "a"}), "roomName"),
        ("room", json!({"rooms": ["a"]}), "rooms"),
        ("room", json!({"context": {"room": "a"}}), "context.room"),
        ("room", json!({"https://a.test/room": "a"}), "https://a.test/room"),
        ("room", json!({"data": "{\"room\": \"a\"}"}), "data.room"),
        ("iss", json!({"issuer": "app"}), "issuer"),
        ("aud", json!({"payload": {"AUD": "jitsi"}}), "payload.AUD"),
        ("sub", json!({"sbu": "a"}), "sbu"),
        ("exp", json!({"expiresIn": "1h"}), "expiresIn"),
    ] {
        assert_has(explain(claim, changes), &[&format!("The payload has {found:?}, but only {claim:?}")]);
    }
    for (claim, changes) in [("room", json!({"context": {"room": {"regex": false}}})), ("aud", json!({"uid": "a"}))] {
        assert!(!explain(claim, changes).contains("The payload has"));
    }
    daemon.configure("[realm.a]\napp_id = 'app'\nlocal_keys = '.'");
    let swapped = RSA.sign_with(json!({"room": "a"}), &claims(json!({"kid": "k", "room": "<absent>"})));
    assert_has(
        daemon.cli(&format!("explain {swapped}")).failed(1),
        &["The payload has \"kid\"", "The header has \"room\""],
    );
}

#[test]
fn explain_leads_with_the_verdict_and_keeps_what_passed_behind_a_flag() {
    let (daemon, token) = (Daemon::prepare(&secret_realm("")), token(json!({})));
    let short = daemon.cli(&format!("explain --room beta {token}")).failed(1);
    assert!(short.starts_with("Refused: Room and token mismatched [room_mismatch]\n"), "{short}");
    assert!(short.lines().count() <= 8 && !short.contains("\nok "), "{short}");
    assert_has(&short, &["FAIL  room", "\"alpha\"", "expected \"beta\"", "--all"]);
    let all = daemon.cli(&format!("explain --all --room beta {token}")).failed(1);
    assert_has(&all, &["Claims ", "ok    signature"]);
    assert_eq!(["  room  ", "  sub  "].map(|name| all.matches(name).count()), [1, 1], "{all}");
}

#[test]
fn the_list_of_refusals_has_the_room_and_the_user() {
    let daemon = Daemon::run(&secret_realm(""));
    let user = json!({"context": {"user": {"id": 7, "name": "Ada\n", "email": "ada@meet.test"}}});
    let (good, forged) = (token(user.clone()), signed_with("wrong", &claims(user)));
    daemon.post("/v1/verify", json!({"token": good, "tenant": "acme", "room": "beta"}));
    daemon.post("/v1/session/login", json!({"realm": "meet.test", "token": forged, "room": "[acme]caf%c3%a9"}));
    daemon.post("/v1/session/join", json!({"realm": "meet.test", "token": good, "room": "gamma"}));
    forward_auth(&daemon, "/delta");
    let listed = daemon.get("/v1/inspect").body["refusals"].take();
    let seen: Vec<Value> =
        listed.as_array().unwrap().iter().map(|entry| json!([entry["room"], entry["user"]])).collect();
    let ada = "Ada\\u000a, ada@meet.test, 7";
    assert_eq!(json!(seen), json!([["delta", null], ["gamma", ada], ["acme/café", ada], ["acme/beta", ada]]));
}
