//! A person's own logout, and the provider's back channel.

use serde_json::json;

use super::bed::{Bed, ROUTES, USUAL_RULES, Visitor, log_out, sign_in_table, token_in};
use super::played::{LOGOUT_EVENT, Played};
use crate::support::daemon::{Daemon, secret_realm, send};
use crate::support::services::Redis;
use crate::support::tokens::{OTHER_RSA, now, part};
use crate::support::{assert_has, within};

#[test]
fn logout_goes_to_the_provider_or_the_site_and_passes_nothing_on() {
    for has_endpoint in [true, false] {
        let provider = Played::start();
        let end = format!("{}/end?policy=own", provider.url);
        provider.part().discovery = json!({"end_session_endpoint": has_endpoint.then_some(&end)});
        let bed = Bed::with(provider, "", USUAL_RULES);
        let query = "post_logout_redirect_uri=https://evil.test&id_token_hint=x&state=y";
        let answer = Visitor::new().get(&bed.daemon.url(&format!("{ROUTES}/logout?{query}")));
        let to_provider = format!("{end}&client_id=jitsi&post_logout_redirect_uri=https%3A%2F%2Fmeet.test%2F");
        assert_eq!(answer.header("location"), if has_endpoint { &to_provider } else { "https://meet.test/" });
    }
}

#[test]
fn a_logout_reaches_every_replica_and_outlasts_a_restart_whichever_claim_is_the_id() {
    let (redis, provider) = (Redis::start(), Played::start());
    let config =
        redis.settings() + &secret_realm("") + &sign_in_table(&provider.url, "id_claim = 'email'", USUAL_RULES);
    let (mut bed, replica) = (Bed { daemon: Daemon::run(&config), provider }, Daemon::run(&config));
    let people = [
        json!({"sid": "laptop"}),
        json!({"sid": "phone"}),
        json!({"sid": "<absent>"}),
        json!({"sub": "bob", "sid": "ada"}),
    ];
    let tokens = people.map(|claims| token_in(&bed.sign_in_as(claims)));
    assert_eq!(part(&tokens[0], 1)["context"]["user"]["id"], "ada@example.com");
    let works = |daemon: &Daemon| tokens.each_ref().map(|token| daemon.verdict(token) == "200");

    let answer = log_out(&replica, &bed.provider.logout_token(json!({"sub": "ada", "sid": "laptop"})));
    assert_eq!((answer.status, answer.header("cache-control")), (200, "no-store"));
    assert_eq!(works(&replica), [false, true, true, true]);
    within(20.0, "the other node knows", || works(&bed.daemon) == [false, true, true, true]);
    assert_has(bed.daemon.verify(&tokens[0]).hint(), &["a logout at the identity provider"]);

    assert_eq!(log_out(&replica, &bed.provider.logout_token(json!({"sub": "ada"}))).status, 200);
    within(20.0, "the other node knows", || works(&bed.daemon) == [false, false, false, true]);
    assert_has(replica.log(), &["logged out", "one session of", "every session of"]);
    redis.process.signal(rustix::process::Signal::KILL);
    bed.daemon.restart();
    assert_eq!(works(&bed.daemon), [false, false, false, true]);
}

#[test]
fn a_logout_covers_tokens_up_to_its_own_time_and_lapses_with_them() {
    let bed = Bed::with(Played::start(), "token_lifetime = 1000", USUAL_RULES);
    let (token, earlier) = (token_in(&bed.sign_in("room=alpha")), now() - 30);
    let old = bed.provider.logout_token(json!({"sub": "ada", "iat": earlier}));
    assert_eq!([log_out(&bed.daemon, &old).status, log_out(&bed.daemon, &old).status], [200; 2]);
    assert_eq!((bed.daemon.verdict(&token), bed.role_of(json!({}))), ("200".into(), "moderator".into()));
    assert_eq!([bed.daemon.metric(&["logged_out"]), bed.daemon.metric(&["logout_repeated"])], [1.0; 2]);
    let listed = send(bed.daemon.admin("GET", "/v1/revocations")).body["revocations"][0].take();
    assert_eq!([&listed["revoked_at"], &listed["expires_at"]], [earlier, earlier + 1060]);

    // The logout has overtaken this sign-in.
    assert_eq!(bed.role_of(json!({"iat": earlier})), "401");
}

#[test]
fn a_bad_logout_is_a_400_and_revokes_nothing() {
    let bed = Bed::start();
    let (token, absent) = (token_in(&bed.sign_in("room=alpha")), "<absent>");
    let id_token = bed.provider.part().id_tokens[0].clone();
    let forged = OTHER_RSA.sign("one", &part(&bed.provider.logout_token(json!({"sub": "ada"})), 1));
    let changes = [
        json!({"iss": "https://other.test"}),
        json!({"aud": "other"}),
        json!({"iat": absent}),
        json!({"iat": now() + 3600}),
        json!({"exp": now() - 1}),
        json!({"jti": absent}),
        json!({"nonce": "n"}),
        json!({"events": absent}),
        json!({"events": {LOGOUT_EVENT: true}}),
        json!({"sub": absent}),
        json!({"sid": 7}),
    ];
    let wrong = changes.map(|mut change| {
        change.as_object_mut().unwrap().entry("sub").or_insert("ada".into());
        bed.provider.logout_token(change)
    });
    for bad in wrong.into_iter().chain([id_token, forged, token.clone(), String::new(), "a&logout_token=b".into()]) {
        let answer = log_out(&bed.daemon, &bad);
        assert_eq!(
            (answer.status, answer.body),
            (400, json!({"error": "invalid_request", "code": "logout_invalid"})),
            "{bad}"
        );
    }
    assert_eq!((bed.daemon.verdict(&token), bed.daemon.metric(&["roomkey_revocations"])), ("200".into(), 0.0));
}

#[test]
fn a_logout_covers_an_earlier_sign_in_though_the_provider_s_clock_is_behind() {
    let provider = Played::start();
    provider.part().discovery = json!({"backchannel_logout_supported": true});
    let (bed, at_provider) = (Bed::with(provider, "", USUAL_RULES), now() - 120);
    let token = token_in(&bed.sign_in_as(json!({"iat": at_provider})));
    assert_eq!(bed.daemon.verdict(&token), "200");
    let logout = bed.provider.logout_token(json!({"sid": "first", "iat": at_provider + 60}));
    assert_eq!(log_out(&bed.daemon, &logout).status, 200);
    assert_ne!(bed.daemon.verdict(&token), "200");
    assert_eq!(bed.role_of(json!({"iat": at_provider + 61})), "moderator");
}
