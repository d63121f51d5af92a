//! The wrong answers that OIDC Core 3.1.3.7 and RFC 9207 name, and a provider that is out of order.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::bed::{Bed, USUAL_RULES, Visitor, links};
use super::played::{CLIENT_SECRET, LOGOUT_EVENT, Played};
use crate::support::tokens::{EC, OTHER_RSA, RSA, now, signed_with};
use crate::support::{assert_has, within};

#[test]
fn an_id_token_with_a_wrong_claim_gives_no_token() {
    let bed = Bed::start();
    let (own, absent) = (bed.provider.url.clone(), "<absent>");
    for (claim, value) in [
        ("iss", json!("https://other.test")),
        ("iss", json!(format!("{own}/"))),
        ("iss", json!(absent)),
        ("aud", json!("other")),
        ("aud", json!([])),
        ("aud", json!(absent)),
        ("aud", json!(["jitsi", "other"])),
        ("azp", json!("other")),
        ("exp", json!(now() - 1)),
        ("exp", json!("never")),
        ("exp", json!(absent)),
        ("iat", json!(now() + 3600)),
        ("iat", json!(now() - 3600)),
        ("iat", json!(absent)),
        ("nbf", json!(now() + 3600)),
        ("nonce", json!("another")),
        ("nonce", json!(absent)),
        ("sub", json!("")),
        ("sub", json!(absent)),
        ("events", json!({LOGOUT_EVENT: {}})),
    ] {
        assert_eq!(bed.role_of(json!({claim: value})), "401", "{claim} {value}");
        assert_has(bed.hint(), &["the ID token is not good", claim]);
    }
    assert_eq!(bed.role_of(json!({"aud": ["jitsi"], "iat": now() + 20})), "moderator");
}

#[test]
fn an_id_token_that_the_provider_did_not_sign_gives_no_token() {
    fn with_header(header: Value, token: &str) -> String {
        format!("{}.{}", URL_SAFE_NO_PAD.encode(header.to_string()), token.split_once('.').unwrap().1)
    }
    type Forge = fn(&Value) -> String;
    let forgeries: [(Forge, &str); 10] = [
        (|claims| OTHER_RSA.sign("one", claims), "signature is wrong"),
        (|claims| OTHER_RSA.sign("unknown", claims), "jwks"),
        (|claims| EC.sign("one", claims), "jwks"),
        (|claims| signed_with(&RSA.public, claims), "id_token_algorithm"),
        (|claims| signed_with(CLIENT_SECRET, claims), "id_token_algorithm"),
        (|claims| with_header(json!({"alg": "none"}), &RSA.sign("one", claims)), "alg holds \"none\""),
        (
            |claims| {
                format!(
                    "{}.",
                    with_header(json!({"alg": "none"}), &RSA.sign("one", claims)).rsplit_once('.').unwrap().0
                )
            },
            "empty",
        ),
        (
            |claims| with_header(json!({"alg": "RS256", "kid": "one", "typ": "at+jwt"}), &RSA.sign("one", claims)),
            "typ holds",
        ),
        (|claims| with_header(json!({"alg": "RS256", "kid": "one", "crit": ["x"]}), &RSA.sign("one", claims)), "crit"),
        (|_| "an.encrypted.token.has.five".into(), "5 part"),
    ];
    let bed = Bed::start();
    for (forge, hint) in forgeries {
        bed.provider.part().sign = forge;
        assert_eq!(bed.role_of(json!({})), "401", "{hint}");
        assert_has(bed.hint(), &[hint]);
    }
    bed.provider.part().keys = json!({"keys": [OTHER_RSA.jwk("next")]});
    bed.provider.part().sign = |claims| OTHER_RSA.sign("next", claims);
    within(20.0, "the provider's next key is found", || bed.role_of(json!({})) == "moderator");
}

#[test]
fn a_callback_from_another_issuer_is_not_redeemed() {
    for promises_iss in [true, false] {
        let provider = Played::start();
        provider.part().discovery = json!({"authorization_response_iss_parameter_supported": promises_iss});
        let bed = Bed::with(provider, "", USUAL_RULES);
        let status_with = |more: &str| {
            let mut visitor = Visitor::new();
            let callback = visitor.begin(&bed.daemon, &bed.provider, "room=alpha");
            visitor.finish(&bed.daemon, &format!("{callback}{more}")).status
        };
        let own = format!("&iss={}", bed.provider.url);
        for (more, hint) in [
            ("&iss=https://other.test", "iss holds"),
            ("&iss=https://other.test&error=access_denied", "iss holds"),
            (&format!("{own}&error=access_denied&error_description=a%0Ab"), "\"access_denied\": \"a\\nb\""),
        ] {
            assert_eq!(status_with(more), 401);
            assert_has(bed.hint(), &[hint]);
        }
        assert_eq!(bed.provider.asked("/token"), 0);
        assert_eq!([status_with(&own), status_with("")], [302, if promises_iss { 401 } else { 302 }]);
    }
}

#[test]
fn an_endpoint_that_fails_gives_no_token() {
    let bed = Bed::start();
    let elsewhere = format!("{}/elsewhere", bed.provider.url);
    let signed = |aud: &str| RSA.sign("one", &json!({"iss": bed.provider.url, "aud": aud, "sub": "ada"}));
    for (path, status, body, expected) in [
        ("/token", 500, "", "503"),
        ("/token", 400, r#"{"error": "invalid_grant"}"#, "401"),
        ("/token", 200, "<html>", "401"),
        ("/token", 200, r#"{"access_token": "alone"}"#, "401"),
        ("/token", 200, &"x".repeat(1 << 20), "503"),
        ("/token", 307, &elsewhere, "503"),
        ("/userinfo", 503, "", "503"),
        ("/userinfo", 401, "", "401"),
        ("/userinfo", 200, r#"{"sub": "eve"}"#, "401"),
        ("/userinfo", 200, "{}", "401"),
        ("/userinfo", 302, &elsewhere, "503"),
        ("/userinfo", 200, &signed("other"), "401"),
        ("/userinfo", 200, &signed("jitsi"), "moderator"),
    ] {
        bed.provider.part().answers = [(path, (status, body.into()))].into();
        assert_eq!(bed.role_of(json!({})), expected, "{path} {status}");
    }
    assert_eq!(bed.provider.asked("/elsewhere"), 0);

    let bed = Bed::start();
    bed.provider.part().answers = [("/jwks", (302, format!("{}/elsewhere", bed.provider.url)))].into();
    assert_eq!((bed.role_of(json!({})), bed.provider.asked("/elsewhere")), ("503".into(), 0));
}

#[test]
fn nobody_is_sent_to_a_provider_whose_discovery_is_unfit() {
    for (discovery, hint) in [
        (json!({"issuer": "https://other.test"}), "issuer"),
        (json!({"authorization_endpoint": "javascript:alert(1)"}), "authorization_endpoint"),
        (json!({"token_endpoint": "http://id.test/token"}), "token_endpoint"),
        (json!({"userinfo_endpoint": "http://id.test/userinfo"}), "userinfo_endpoint"),
        (json!({"token_endpoint": "<absent>"}), "token_endpoint"),
    ] {
        let provider = Played::start();
        provider.part().discovery = discovery;
        let bed = Bed::with(provider, "", USUAL_RULES);
        assert_eq!(Visitor::new().start(&bed.daemon, "room=alpha").status, 503);
        assert_has(bed.hint(), &[hint]);
    }
}

#[test]
fn the_link_to_try_again_works_once_the_provider_is_back() {
    let bed = Bed::start();
    bed.provider.part().answers = [("", (502, String::new()))].into();
    let page = Visitor::new().start(&bed.daemon, "room=alpha&tenant=acme.corp");
    assert_eq!(page.status, 503);
    bed.provider.part().answers.clear();
    let again = links(&page)[0].strip_prefix("https://meet.test/_sign-in/start?").unwrap().to_owned();
    within(30.0, "the provider is asked again", || Visitor::new().start(&bed.daemon, &again).status == 302);
    assert!(bed.sign_in(&again).header("location").starts_with("https://meet.test/acme.corp/alpha#jwt="));
}
