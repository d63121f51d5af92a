//! Entry points that feed arbitrary bytes to each parser and assert what must hold for any input.
//! `cargo fuzz` and the property tests share them.

use std::sync::LazyLock;

use hyper::HeaderMap;
use serde_json::{Value, json};

use crate::base::text::Secret;
use crate::config::RealmConfig;
use crate::json::Fields;
use crate::jws::{self, Algorithm, SigningKey, Unverified};
use crate::keys::{Key, KeySet, jwk};
use crate::profile::{Forwarded, Request, Room};
use crate::realm::Pasted;
use crate::refusal::Checks;

static REALMS: LazyLock<[RealmConfig; 7]> = LazyLock::new(|| {
    [
        "app_id = 'app'\napp_secret = 's'",
        "app_id = 'app'\napp_secret = 's'\nenable_domain_verification = false\nmax_lifetime = 9",
        "profile = 'skyway'\napp_id = 'app'\napp_secret = 's'\nlimit_to_three_days = true",
        "profile = 'skyway-admin'\napp_id = 'app'\napp_secret = 's'",
        "profile = 'kumoi'\napp_id = 'app'\nlocal_keys = '.'",
        "profile = 'vonage'\napp_id = 'app'\nlocal_keys = '.'\nallow_missing_exp = true",
        "profile = 'tsurugi'\napp_secret = 's'",
    ]
    .map(|settings| RealmConfig::from_toml("meet.test", settings).expect("the settings are valid"))
});

/// A compact token, or else claims and a request as JSON on two lines.
pub fn token(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    Pasted::read(&text).linked_room(&Default::default());
    let (claims, request) = text.split_once('\n').unwrap_or((&text, "{}"));
    assert_reads_like_serde_json(claims);
    let sign = |claims| jws::sign(Algorithm::Hs256, SigningKey::Secret(&Secret::new("s")), None, &claims).ok();
    let compact = crate::json::parse_object(claims).ok().and_then(sign).unwrap_or_else(|| text.to_string());
    let Ok(token) = Unverified::parse(&compact) else { return };
    assert!(!token.is_signed_by(Algorithm::Hs256, &b"another secret".to_vec()));
    let content = token.untrusted();
    for realm in &*REALMS {
        let mut checks = Checks::thorough();
        realm.dialect.check_is_own(&content.claims, &mut checks);
        realm.profile.check_times(&content.claims, 1_700_000_000, &mut checks);
        realm.profile.check_claims(content, &mut checks);
        realm.profile.authorize(&content.claims, &Room::new(request).into(), &mut checks);
        realm.profile.authorize(&content.claims, &crate::json::parse(request).unwrap_or_default().into(), &mut checks);
        for check in checks.into_report().1 {
            assert!(!check.hint().contains(char::is_control), "{check:?}");
        }
    }
}

/// A key file or a key set.
pub fn key(bytes: &[u8]) {
    drop((KeySet::read(bytes), jwk::own_kid(bytes)));
    let Ok(key) = Key::read(bytes).map(Key::into_public) else { return };
    let as_jwk = jwk::write(&key, None).expect("every key has a JWK").to_string();
    for served in [key.to_pem(), as_jwk] {
        assert!(matches!(Key::read(served.as_bytes()), Ok(Key::Public(again)) if again == key), "{served}");
    }
}

/// A room claim, a `sub` and a room, one on each line.
pub fn room(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let [claim, sub, name] = *text.splitn(3, '\n').collect::<Vec<_>>() else { return };
    let opens = |realm: usize, claims: Value, room: Room| {
        let mut checks = Checks::default();
        REALMS[realm].profile.authorize(&fields(&claims), &room.into(), &mut checks);
        checks.verdict().is_ok()
    };
    for (realm, regex) in [(0, false), (0, true), (1, false), (1, true)] {
        opens(realm, json!({"room": claim, "sub": sub, "context": {"room": {"regex": regex}}}), Room::new(name));
    }
    assert!(opens(0, json!({"room": name, "sub": sub}), Room::in_tenant(sub, name)));
    let is_open_to_all =
        |names: [&str; 2]| names.map(|name| opens(0, json!({"room": claim, "sub": "*"}), Room::new(name))) == [true; 2];
    assert_eq!(is_open_to_all(["a", "b"]), claim == "*");
    let spans_tenants =
        ["a", "b"].map(|tenant| opens(0, json!({"room": "*", "sub": sub}), Room::in_tenant(tenant, name))) == [true; 2];
    assert_eq!(spans_tenants, sub == "*");
}

/// The URI header of a forward-auth call.
pub fn uri(bytes: &[u8]) {
    let Ok(value) = bytes.try_into() else { return };
    let (uri_header, method_header) = (&REALMS[0].uri_header, &REALMS[0].method_header);
    let headers = HeaderMap::from_iter([
        (uri_header.clone(), value),
        (method_header.clone(), hyper::header::HeaderValue::from_static("GET")),
    ]);
    let Ok(call) = Forwarded::new(&headers, uri_header, method_header) else { return };
    let claims = json!({"acl": {"paths": {"/*/a/**/b/**": {}}}, "ext": {"p_check": {"ch": "a"}, "api_vars": {"/api": {"total_count": -1}}}});
    for realm in &*REALMS {
        let Ok((_, request)) = realm.profile.read_forwarded(&call) else { continue };
        realm.profile.authorize(&fields(&claims), &request, &mut Checks::default());
        if let Request::Room(room) = &request {
            for part in room.tenant().into_iter().chain([room.name()]) {
                let decoded = percent_encoding::percent_decode_str(part).decode_utf8_lossy();
                assert!(!matches!(&*decoded, "" | "." | "..") && !decoded.contains(['/', '\\']), "{room:?}");
            }
        }
    }
}

/// The shim's question as flat records.
pub fn question(bytes: &[u8]) {
    let parts: Vec<_> = bytes.split(|byte| *byte == 0xff).collect();
    let Some(question) = crate::http::decode_flat(bytes) else { return };
    assert_eq!((parts.len(), parts.last()), (2 * question.len() + 1, Some(&&b""[..])));
    for record in parts.chunks_exact(2) {
        let name = str::from_utf8(record[0]).ok().and_then(|name| name.strip_prefix('s')).expect("a string's record");
        assert_eq!(question[name], *String::from_utf8_lossy(record[1]));
    }
}

/// Jitsi's `state`, a `Cookie` header and a callback's query, one on each line.
pub fn sign_in(bytes: &[u8]) {
    crate::sign_in::fuzzing::run(bytes);
}

fn assert_reads_like_serde_json(text: &str) {
    let (Ok(own), theirs) = (Fields::parse(text), crate::json::parse_object(text)) else { return };
    let theirs = theirs.expect("serde_json reads it too");
    assert_eq!(own.to_object(), theirs);
    assert_eq!(serde_json::to_string(&own).ok(), serde_json::to_string(&theirs).ok());
    for (name, value) in &theirs {
        assert_eq!(own.get(name).map(ToString::to_string), Some(value.to_string()));
    }
}

fn fields(claims: &Value) -> Fields {
    claims.as_object().expect("an object").into()
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    type Target = fn(&[u8]);
    const TARGETS: [(&str, Target); 6] = [
        ("token", super::token),
        ("key", super::key),
        ("room", super::room),
        ("uri", super::uri),
        ("question", super::question),
        ("sign_in", super::sign_in),
    ];

    /// The fuzzers' starting points, and every input with which they found a fault.
    fn seeds(target: &str) -> Vec<Vec<u8>> {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(target);
        let mut paths: Vec<_> = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        paths.iter().map(|path| std::fs::read(path).unwrap()).collect()
    }

    #[test]
    fn every_seed_holds() {
        for (name, target) in TARGETS {
            assert!(seeds(name).iter().map(|seed| target(seed)).count() > 0, "{name} has no seeds");
        }
    }

    proptest! {
        #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn no_input_panics(
            noise in any::<Vec<u8>>(),
            splice in r#"[\[\]{}"%/.*\\0-9a-fé\n]{0,6}"#,
            (seed, at) in any::<(prop::sample::Index, prop::sample::Index)>(),
        ) {
            for (name, target) in TARGETS {
                target(&noise);
                let mut input = seed.get(&seeds(name)).clone();
                let at = at.index(input.len());
                input.splice(at..=at, splice.bytes());
                target(&input);
            }
        }
    }
}
