use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use reqwest::header::HeaderMap;
use serde_json::{Value, json};

use super::set::Unnamed;
use super::{Key, KeySet, Wanted, freshness, jwk};
use crate::jws::{Algorithm, KeyKind, PrivateKey, PublicKey, VerifyingKey};

fn public(bytes: impl AsRef<[u8]>) -> PublicKey {
    Key::read(bytes.as_ref()).unwrap().into_public()
}

fn openssl(private_pem: &str, words: &str) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, private_pem).unwrap();
    let output =
        Command::new("openssl").args(words.split(' ')).arg(file.path()).output().expect("openssl is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[test]
fn every_form_of_a_key_reads_as_the_same_key() {
    for kind in KeyKind::ALL {
        let (key, pem) = PrivateKey::generate(kind).unwrap();
        let mut forms = vec![
            ("pkey -pubout -in", false),
            ("pkey -pubout -outform DER -in", false),
            ("pkey -pubout -text_pub -in", false),
            ("req -x509 -subj /CN=a -key", false),
            ("req -x509 -subj /CN=a -outform DER -key", false),
            ("pkey -outform DER -in", true),
            ("pkey -text -in", true),
        ];
        match kind {
            KeyKind::Rsa => forms.extend([("rsa -RSAPublicKey_out -in", false), ("pkey -traditional -in", true)]),
            KeyKind::Ec(_) => {
                forms.extend([("ec -pubout -conv_form compressed -in", false), ("pkey -traditional -in", true)])
            }
            KeyKind::Ed25519 => {}
        }
        for (words, private) in forms {
            let read = Key::read(&openssl(&pem, words)).unwrap_or_else(|why| panic!("{kind} {words}: {why}"));
            assert_eq!(read.is_private(), private, "{kind} {words}");
            assert_eq!(&read.into_public(), key.public(), "{kind} {words}");
        }
        assert_eq!(key.public().to_pem().as_bytes(), openssl(&pem, "pkey -pubout -in"));
        assert_eq!(&public(jwk::write(key.public(), None).unwrap().to_string()), key.public());
    }
}

#[test]
fn a_key_saved_carelessly_reads_like_a_clean_one() {
    let (key, _) = PrivateKey::generate(KeyKind::Ed25519).unwrap();
    let (pem, jwk) = (key.public().to_pem(), format!("{:#}", jwk::write(key.public(), Some("k")).unwrap()));
    for clean in [&pem, &jwk] {
        let utf16: Vec<u8> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(&public(utf16), key.public());
        for (from, to) in [("\n", "\r\n"), ("\n", "\r"), ("\n", " \n\n  ")] {
            assert_eq!(&public(format!("\u{feff}Signing key\n\n{}", clean.replace(from, to))), key.public());
        }
    }
    assert_eq!(&public(pem.replace('\n', "\\n")), key.public());
    assert_eq!(&public(pem.replace('\n', " ")), key.public());
    assert_eq!(&public(pem.lines().nth(1).unwrap()), key.public());
}

#[test]
fn what_is_no_key_is_named() {
    let (key, pem) = PrivateKey::generate(KeyKind::Ed25519).unwrap();
    let locked = openssl(&pem, "pkey -aes128 -passout pass:abcd -in");
    let public_pem = key.public().to_pem();
    for (bytes, cause) in [
        (&b""[..], "empty"),
        (b"<html>502</html>", "HTML"),
        (&locked, "passphrase"),
        (&public_pem.as_bytes()[..70], "cut off"),
        (br#"{"kty": "oct", "k": "AA"}"#, "not of RSA"),
        (b"0123456789abcdef0123456789abcdef", "not a key"),
    ] {
        let why = Key::read(bytes).err().unwrap();
        assert!(why.contains(cause), "{why}");
    }
}

#[test]
fn a_key_set_skips_what_does_not_fit() {
    let (key, _) = PrivateKey::generate(KeyKind::Ed25519).unwrap();
    let member = |kid, field: &str, value: Value| {
        let mut member = jwk::write(key.public(), Some(kid)).unwrap();
        member[field] = value;
        member
    };
    let keys = [
        member("good", "alg", json!("EdDSA")),
        member("enc", "use", json!("enc")),
        member("ops", "key_ops", json!(["encrypt"])),
        member("alg", "alg", json!("ES256")),
        member("broken", "x", json!(7)),
        member("private", "d", json!("AA")),
        json!("junk"),
    ];
    let set = KeySet::read(json!({"keys": keys}).to_string().as_bytes()).unwrap();
    let found = ["good", "enc", "ops", "alg", "broken", "private"]
        .map(|kid| !set.find(&Wanted::named(kid, Algorithm::EdDsa), Unnamed::KeysWithoutKid).is_empty());
    assert_eq!(found, [true, false, false, false, false, false]);
    assert!(KeySet::read(br#"{"keys": []}"#).is_ok());
    assert!(KeySet::read(br#"{"error": "try later"}"#).is_err());
}

#[test]
fn freshness_is_followed_between_30_seconds_and_a_day() {
    const DATE: &str = "date: Sun, 06 Nov 1994 08:00:00 GMT";
    let after = |setting, lines: &[&str]| {
        let pairs = lines.iter().filter_map(|line| line.split_once(": "));
        let headers = HeaderMap::from_iter(pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())));
        freshness::refresh_seconds(setting, Some(freshness::seconds_left(&headers)))
    };
    for (lines, seconds) in [
        (&["cache-control: public, Max-Age=600, must-revalidate"][..], 600),
        (&["cache-control: max-age=1"], 30),
        (&["cache-control: max-age=-1"], 30),
        (&["cache-control: max-age=600, no-store"], 30),
        (&["cache-control: max-age=99999999999999999999999"], 86_400),
        (&["cache-control: public, s-maxage=9000"], 300),
        (&["cache-control: max-age=600", "age: 500"], 100),
        (&["cache-control: max-age=600", "age: 500, 7"], 100),
        (&["cache-control: max-age=600", "age: 99999999999999999999999"], 30),
        (&["cache-control: max-age=600", "age: -500"], 600),
        (&["cache-control: max-age=31536000", "age: 200000"], 86_400),
        (&["age: 200"], 100),
        (&[DATE, "expires: Sun, 06 Nov 1994 08:02:00 GMT", "age: 20"], 100),
        (&[DATE, "expires: 0"], 30),
        (&[DATE, "expires: 0", "cache-control: max-age=600"], 600),
    ] {
        assert_eq!(after(None, lines), seconds, "{lines:?}");
    }
    assert_eq!(after(Some(2), &["cache-control: max-age=600", "age: 590"]), 2);
}

#[test]
#[ignore = "needs RFC_JWS_VECTORS, the path of a file with the RFCs' signature examples"]
fn rfc_signatures_verify_and_fail_with_one_bit_changed() {
    let file = std::fs::read(std::env::var("RFC_JWS_VECTORS").unwrap()).unwrap();
    let vectors = serde_json::from_slice::<Value>(&file).unwrap()["vectors"].take();
    assert!(!vectors.as_array().unwrap().is_empty());
    for vector in vectors.as_array().unwrap() {
        let algorithm = Algorithm::named(vector["alg"].as_str().unwrap()).unwrap();
        let key: Box<dyn VerifyingKey> = match vector["jwk"]["k"].as_str() {
            Some(secret) => Box::new(URL_SAFE_NO_PAD.decode(secret).unwrap()),
            None => Box::new(public(vector["jwk"].to_string())),
        };
        let (input, signature) = vector["compact"].as_str().unwrap().rsplit_once('.').unwrap();
        let whole = [input.as_bytes(), &URL_SAFE_NO_PAD.decode(signature).unwrap()].concat();
        let verifies = |bytes: &[u8]| key.verifies(algorithm, &bytes[..input.len()], &bytes[input.len()..]);
        assert!(verifies(&whole), "{}", vector["name"]);
        for index in 0..whole.len() {
            let mut changed = whole.clone();
            changed[index] ^= 1 << (index % 8);
            assert!(!verifies(&changed), "{} byte {index}", vector["name"]);
        }
    }
}
