//! From `start` to a token, and what that token opens.

use serde_json::json;

use super::bed::{Bed, ROUTES, USUAL_RULES, Visitor, links, sign_in_table, state, token_in};
use super::played::{ACCESS_TOKEN, CLIENT_SECRET, Played, query_of};
use crate::support::assert_has;
use crate::support::daemon::{Daemon, key_realm, secret_realm, send};
use crate::support::process::free_port;
use crate::support::tokens::{EC, part, signature};

#[test]
fn a_person_comes_back_with_a_token_and_the_operator_sees_it() {
    let rules = ["when = { groups = 'hosts' }\nmoderator = true\nfeatures = ['recording']"];
    let bed = Bed::with(Played::start(), "", &rules);
    bed.provider.part().userinfo = json!({"picture": "https://id.test/ada.png", "name": "Not the ID token's"});
    let wish = json!({"room": "Team%20Day", "roomSafe": "team%20day", "refreshToken": "keep-me-secret", "config.startWithAudioMuted": true});
    let mut visitor = Visitor::new();
    let started = visitor.start(&bed.daemon, &state(&wish));
    let request = query_of(started.header("location"));
    assert_eq!(
        [&request["redirect_uri"], &request["scope"]],
        ["https://meet.test/_sign-in/callback", "openid profile email"]
    );
    assert_has(started.header("set-cookie"), &["__Host-", "; Max-Age=600; Path=/; HttpOnly; Secure; SameSite=Lax"]);

    let back = visitor.finish(&bed.daemon, &bed.provider.authorize(started.header("location")));
    let token = token_in(&back);
    assert_eq!(
        back.header("location"),
        format!("https://meet.test/team%20day#jwt=%22{token}%22&config.startWithAudioMuted=true")
    );
    assert_eq!([back.header("cache-control"), back.header("referrer-policy")], ["no-store", "no-referrer"]);
    assert!(visitor.cookies.is_empty() && bed.opens(&token, "", "Team Day"));
    let claims = part(&token, 1);
    let user = json!({"id": "ada", "name": "Ada L", "email": "ada@example.com", "avatar": "https://id.test/ada.png", "moderator": true});
    assert_eq!(claims["context"]["user"], user);
    let features = ["recording", "livestreaming", "send-groupchat", "screen-sharing"]
        .map(|name| claims["context"]["features"][name].as_bool());
    assert_eq!(features, [Some(true), Some(false), Some(true), None]);
    assert_eq!(claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap(), 43_200);

    assert_eq!(bed.role_of(json!({"groups": ["<b>guests"]})), "403");
    assert_has(bed.hint(), &["rule 1 wanted groups = \"hosts\"", "groups = [\"<b>guests\"]"]);
    let (log, status) = (bed.daemon.log(), bed.daemon.get("/v1/inspect"));
    assert_has(&log, &["signed in", "is a moderator in the room", "sign_in_denied", "rule 1 wanted"]);
    assert_eq!(status.body["sign_ins"][0]["detail"], "\"ada\" is a moderator in the room \"team day\", by rule 1");
    for (outcome, count) in [("started", 2.0), ("signed_in", 1.0), ("sign_in_denied", 1.0)] {
        assert_eq!(bed.daemon.metric(&["roomkey_sign_ins_total", outcome]), count);
    }
    let id_token = bed.provider.part().id_tokens[0].clone();
    for secret in
        ["keep-me-secret", ACCESS_TOKEN, CLIENT_SECRET, signature(&id_token), signature(&token), &request["nonce"]]
    {
        assert!(!log.contains(secret) && !status.text.contains(secret), "{secret}");
    }
}

#[test]
fn a_token_opens_one_room_of_one_tenant_whatever_domain_verification_says() {
    for verifies in [true, false] {
        let provider = Played::start();
        let realm = secret_realm(&format!("enable_domain_verification = {verifies}\ndomain_aliases = ['acme_corp']"));
        let bed = Bed { daemon: Daemon::run(&(realm + &sign_in_table(&provider.url, "", USUAL_RULES))), provider };
        for (in_url, own) in [("", ""), ("Acme.Corp", "acme_corp")] {
            let back = bed.sign_in(&state(&json!({"room": "alpha", "tenant": in_url})));
            let path = format!("https://meet.test/{}/alpha#", in_url.to_lowercase()).replace("//alpha", "/alpha");
            assert!(back.header("location").starts_with(&path), "{back:?}");
            for tenant in ["", "acme_corp", "other", "meet.test"] {
                for room in ["alpha", "beta"] {
                    let opens = bed.opens(&token_in(&back), tenant, room);
                    assert_eq!(opens, (tenant, room) == (own, "alpha"), "{verifies} {own:?} in {tenant}/{room}");
                }
            }
        }
    }
}

#[test]
fn no_spelling_gets_past_a_rule_and_no_request_chooses_the_host() {
    let bed =
        Bed::with(Played::start(), "site_url = 'https://meet.test/meet'", &["rooms = ['vault']\nallow = false", ""]);
    for room in ["vault", "VAULT", "%76ault", "ｖault"] {
        assert_eq!(
            bed.sign_in(&state(&json!({"room": "other", "roomSafe": room, "tenant": "meet"}))).status,
            403,
            "{room}"
        );
    }
    let bad_rooms = ["%2576ault", "*", "%2a", "[acme]vault", "..", "a/b", "%5cevil.test", "a%0d%0ab", ""]
        .map(|room| json!({"room": room}));
    let bad_tenants =
        ["/evil.test", "meet/a/b", "meet/..", "*", "a]b"].map(|tenant| json!({"room": "a", "tenant": tenant}));
    for wish in bad_rooms.into_iter().chain(bad_tenants).chain([json!([]), json!({"room": {}})]) {
        let page = Visitor::new().start(&bed.daemon, &state(&wish));
        assert_eq!((page.status, links(&page)), (400, vec!["https://meet.test/meet/".into()]), "{wish}");
    }
    let mut visitor = Visitor::new();
    visitor.headers = vec![("host", "evil.test".into()), ("x-forwarded-host", "evil.test".into())];
    let wish =
        json!({"room": "@evil.test", "tenant": "meet/acme", "site_url": "https://evil.test", "config.a&jwt": "#/"});
    let callback =
        visitor.begin(&bed.daemon, &bed.provider, &format!("{}&redirect_uri=https://evil.test", state(&wish)));
    let back = visitor.finish(&bed.daemon, &callback);
    let expected =
        format!("https://meet.test/meet/acme/%40evil.test#jwt=%22{}%22&config.a%26jwt=%22%23%2F%22", token_in(&back));
    assert_eq!(back.header("location"), expected);
}

#[test]
fn a_key_pair_signs_if_the_realm_trusts_it() {
    let provider = Played::start();
    let table = sign_in_table(&provider.url, "signing_key_file = 'signing.pem'", USUAL_RULES);
    let mut daemon = Daemon::prepare(&(key_realm("local_keys = '.'\nsignature_algorithm = 'ES256'") + &table));
    daemon.write("signing.pem", &EC.private);
    assert_has(daemon.cli("serve").failed(2), &["signing_key_file", "roomkey keys add"]);
    daemon.cli("keys add --kid sign-in signing.pem").ok();
    daemon.start();
    let bed = Bed { daemon, provider };
    let token = token_in(&bed.sign_in("room=alpha"));
    assert_eq!(
        (part(&token, 0), bed.daemon.verdict(&token)),
        (json!({"alg": "ES256", "typ": "JWT", "kid": "sign-in"}), "200".into())
    );

    bed.daemon.cli("keys remove --kid sign-in").ok();
    crate::support::within(20.0, "the key is gone", || bed.daemon.verdict(&token) != "200");
    assert_eq!(bed.role_of(json!({})), "500");
    assert_has(bed.hint(), &["signing_key_file"]);
}

#[test]
fn the_routes_are_on_both_listeners_and_only_for_a_realm_that_has_sign_in() {
    let (provider, public) = (Played::start(), free_port());
    let other = "[realm.other]\napp_id = 'app'\napp_secret = 'another'\n";
    let table = sign_in_table(&provider.url, "", USUAL_RULES);
    let daemon = Daemon::run(&format!("keys_listen = '127.0.0.1:{public}'\n{other}{}{table}", secret_realm("")));
    let mut visitor = Visitor::new();
    assert_eq!(visitor.get(&format!("http://127.0.0.1:{public}{ROUTES}/start?room=a")).status, 302);
    for realm in ["other", "nowhere"] {
        let answer = visitor.get(&format!("http://127.0.0.1:{public}/sign-in/{realm}/start?room=a"));
        assert!(answer.status == 404 && !answer.text.contains("meet.test"), "{answer:?}");
    }
    assert_eq!(send(daemon.http.post(daemon.url(&format!("{ROUTES}/callback")))).status, 405);
}

#[test]
fn a_token_opens_its_room_under_the_tenant_of_its_own_link() {
    let bed = Bed::start();
    let token = token_in(&bed.sign_in("room=alpha&tenant=acme.corp"));
    let opens = ["acme.corp", "acme_corp", "acme-corp"].map(|tenant| bed.opens(&token, tenant, "alpha"));
    assert_eq!(opens, [true, true, false]);
}

/// A browser keeps the fragment through a redirect, so `logout` would hand the token on to the provider.
#[test]
fn no_token_is_sent_to_a_route_of_sign_in() {
    for (setting, own, other) in [
        ("", "tenant=_sign-in&room=logout", "room=logout"),
        ("", "tenant=%255Fsign-in&room=START", "tenant=_sign-in&room=alpha"),
        ("url = 'https://meet.test'", "room=logout", "tenant=acme&room=logout"),
        ("site_url = 'https://meet.test/Base'", "tenant=base/_sign-in&room=logout", "tenant=base&room=logout"),
    ] {
        let bed = Bed::with(Played::start(), setting, USUAL_RULES);
        let answer = Visitor::new().start(&bed.daemon, own);
        assert_eq!(answer.status, 400, "{own}");
        assert_eq!(bed.sign_in(other).status, 302, "{other}");
    }
}

#[test]
fn a_refusing_rule_sees_what_userinfo_has_within_an_object_of_the_id_token() {
    let bed = Bed::with(Played::start(), "", &["when = { access.jitsi.roles = 'banned' }\nallow = false", ""]);
    bed.provider.part().userinfo = json!({"access": {"jitsi": {"roles": ["banned"]}}});
    for (access, role) in [
        (json!({"account": {"roles": ["view"]}}), "403"),
        (json!({"jitsi": {"roles": null}}), "403"),
        (json!({"jitsi": {"roles": ["staff"]}}), "participant"),
    ] {
        assert_eq!(bed.role_of(json!({"access": access})), role, "{access}");
    }
}

#[test]
fn a_refusal_has_its_room_and_its_user_as_far_as_they_are_known() {
    let bed = Bed::with(Played::start(), "", &["when = { groups = 'nobody' }"]);
    let latest = |status: u16, answer: crate::support::daemon::Answer| {
        assert_eq!(answer.status, status);
        let refusal = bed.daemon.get("/v1/inspect").body["refusals"][0].take();
        json!([refusal["room"], refusal["user"]])
    };
    bed.provider.part().claims = json!({"name": "<absent>"});
    bed.provider.part().userinfo = json!({"name": "Ada\nL"});
    let denied = latest(403, bed.sign_in("tenant=acme&room=Team%20Day"));
    assert_eq!(denied, json!(["acme/team day", "Ada\\u000aL, ada@example.com, ada"]));
    bed.provider.part().answers = [("/userinfo", (500, String::new()))].into();
    assert_eq!(latest(503, bed.sign_in("room=alpha")), json!(["alpha", "ada@example.com, ada"]));
    bed.provider.part().answers = [("/token", (400, String::new()))].into();
    assert_eq!(latest(401, bed.sign_in("room=alpha")), json!(["alpha", null]));
    assert_eq!(latest(400, Visitor::new().finish(&bed.daemon, "state=none")), json!([null, null]));
}
