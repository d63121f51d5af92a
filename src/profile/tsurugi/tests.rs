use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::*;
use crate::jws::Unverified;
use crate::profile::testing::{NOW, Rules, with};

const PAYLOAD: &str = concat!(
    r#"{"iss":"authentication-manager","aud":"metadata-manager","sub":"AuthenticationToken","#,
    r#""nbf":1649050631,"exp":1649050931,"userName":"tsurugi_user"}"#
);

#[test]
fn the_test_vector_holds_to_the_second() {
    let [header, payload] = [r#"{"alg":"HS256","typ":"JWT"}"#, PAYLOAD].map(|part| URL_SAFE_NO_PAD.encode(part));
    let token = format!("{header}.{payload}.ryWxKQT54gG0Iso4AC2xJonLOfeoak_Me2FG9ydgb2g");
    assert!(
        Unverified::parse(&token)
            .unwrap()
            .is_signed_by(Algorithm::Hs256, &b"tsurugi-256-bit-secret-sample-key".to_vec())
    );
    let (rules, claims) = (Rules::new(&DIALECT, json!({})), json::parse(PAYLOAD).unwrap());
    let valid = [1_649_050_630, 1_649_050_631, 1_649_050_930, 1_649_050_931]
        .map(|now| rules.judge_at(&claims, None, now).is_ok());
    assert_eq!(valid, [false, true, true, false]);
    assert_eq!(
        serde_json::Value::from(rules.0.mint(&Mint::new().user("tsurugi_user"), 1_649_050_631).unwrap()),
        with(&claims, json!({"iat": 1_649_050_631, NAME: "tsurugi_user"}))
    );
}

#[test]
fn all_six_claims_are_needed() {
    let (rules, claims) = (Rules::new(&DIALECT, json!({})), json::parse(PAYLOAD).unwrap());
    for name in claims.as_object().unwrap().keys() {
        for wrong in ["<absent>", ""] {
            assert!(
                rules.judge_at(&with(&claims, json!({name: wrong})), None, 1_649_050_631).is_err(),
                "{name} {wrong}"
            );
        }
    }
}

fn released(changes: Value) -> Value {
    let claims = json!({
        "iss": "authentication-manager", "aud": "metadata-manager", "sub": "AuthenticationToken", NAME: "ada",
        "iat": NOW, "exp": NOW + 300, "tsurugi/exp/refresh": NOW + 86_400, "tsurugi/exp/available": NOW + 604_800,
    });
    with(&claims, changes)
}

#[test]
fn tokens_of_the_released_code() {
    let (rules, invalid) = (Rules::new(&DIALECT, json!({})), Some(Code::ClaimInvalid));
    for (changes, expected) in [
        (json!({}), None),
        (json!({"sub": "access"}), None),
        (json!({"sub": "refresh"}), Some(Code::SubInvalid)),
        (json!({"sub": "refresh", "aud": "authentication-manager"}), Some(Code::AudInvalid)),
        (json!({DRAFT_NAME: "ada"}), None),
        (json!({DRAFT_NAME: "admin"}), invalid),
        (json!({DRAFT_NAME: "ada", NAME: ""}), invalid),
        (json!({NAME: 7}), invalid),
        (json!({"iat": "<absent>", "nbf": NOW}), None),
        (json!({"iat": "<absent>"}), invalid),
        (json!({"iat": "1", "nbf": NOW}), invalid),
        (json!({"iat": NOW + 1}), Some(Code::NotYetValid)),
        (json!({"tsurugi/exp/available": 0}), None),
        (json!({"tsurugi/exp/available": NOW}), Some(Code::Expired)),
        (json!({"tsurugi/exp/use": NOW}), Some(Code::Expired)),
        (json!({"tsurugi/exp/available": "never"}), invalid),
    ] {
        assert_eq!(rules.refuses(&released(changes.clone())), expected, "{changes}");
    }
    let own_subject = Rules::new(&DIALECT, json!({"subject": "AuthenticationToken"}));
    assert_eq!(own_subject.refuses(&released(json!({"sub": "access"}))), Some(Code::SubInvalid));
}

#[test]
fn mint_writes_both_names_and_takes_tsurugi_s_units() {
    for (lifetime, seconds) in [(json!(90), 90), (json!("90s"), 90), (json!("30min"), 1800), (json!("2d"), 172_800)] {
        let rules = Rules::new(&DIALECT, json!({"token_lifetime": lifetime}));
        let claims = rules.0.mint(&Mint::new().claim(DRAFT_NAME, "ada"), NOW).unwrap();
        assert_eq!((&claims["exp"], &claims[NAME]), (&json!(NOW + seconds), &json!("ada")));
    }
}
