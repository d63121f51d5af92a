//! One JSON Web Key, by RFC 7517, 7518 and 8037.

use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::rsa::PublicKeyComponents;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD_INDIFFERENT, URL_SAFE_NO_PAD, URL_SAFE_NO_PAD_INDIFFERENT};
use serde_json::{Value, json};

use super::certificate;
use crate::base::text;
use crate::json;
use crate::jws::{Algorithm, Curve, KeyKind, PublicKey};

const UNCOMPRESSED_POINT: u8 = 4;

/// The key, or the public half of it, if it is meant for signatures.
pub(super) fn read(jwk: &Value) -> Result<PublicKey, String> {
    check_purpose(jwk)?;
    let has_numbers = ["n", "x"].into_iter().any(|name| jwk[name].as_str().is_some_and(|text| !text.is_empty()));
    if has_numbers || jwk.get("x5c").is_none() { from_numbers(jwk) } else { from_certificate(jwk) }
}

pub(super) fn is_private(jwk: &Value) -> bool {
    !jwk["d"].is_null()
}

/// The first of `x5c`, which holds the key.
pub(super) fn certificate(jwk: &Value) -> Option<Vec<u8>> {
    let text = jwk["x5c"][0].as_str().or(jwk["x5c"].as_str())?;
    let bare: String = text.lines().filter(|line| !line.starts_with("-----")).flat_map(str::split_whitespace).collect();
    STANDARD_NO_PAD_INDIFFERENT.decode(bare.replace('-', "+").replace('_', "/")).ok()
}

/// The `kid` that a JWK gives itself.
pub(crate) fn own_kid(bytes: &[u8]) -> Option<String> {
    let document = json::parse(&text::decode_lossy(bytes).0).ok()?;
    document.pointer("/keys/0/kid").or(document.get("kid"))?.as_str().map(String::from)
}

pub(crate) fn write(key: &PublicKey, kid: Option<&str>) -> Option<Value> {
    let encode = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);
    let mut jwk = match key.kind() {
        KeyKind::Rsa => key.rsa_parts().map(|(n, e)| json!({"kty": "RSA", "n": encode(n), "e": encode(e)}))?,
        KeyKind::Ec(curve) => {
            let (x, y) = key.bare()?.strip_prefix(&[UNCOMPRESSED_POINT])?.split_at_checked(curve.coordinate_bytes())?;
            json!({"kty": "EC", "crv": curve.name(), "x": encode(x), "y": encode(y)})
        }
        KeyKind::Ed25519 => json!({"kty": "OKP", "crv": "Ed25519", "x": encode(key.bare()?)}),
    };
    jwk["use"] = "sig".into();
    if let Some(kid) = kid {
        jwk["kid"] = kid.into();
    }
    Some(jwk)
}

/// RFC 9864 gives EdDSA over Ed25519 a name of its own.
pub(super) fn names(name: &str, algorithm: Algorithm) -> bool {
    name == algorithm.name() || (name == "Ed25519" && algorithm == Algorithm::EdDsa)
}

fn check_purpose(jwk: &Value) -> Result<(), String> {
    let may_verify = |operations: &Vec<Value>| operations.iter().any(|name| name == "verify" || name == "sign");
    let member = match jwk["use"].as_str() {
        Some(purpose) if purpose != "sig" => "use",
        _ if !jwk["key_ops"].as_array().is_none_or(may_verify) => "key_ops",
        _ => return Ok(()),
    };
    Err(format!("it is a JWK that is not meant for signatures: its `{member}` is {}", shown(&jwk[member])))
}

fn from_certificate(jwk: &Value) -> Result<PublicKey, String> {
    let key = certificate(jwk).and_then(|der| certificate::public_key(&der));
    let key = key.ok_or("it is a JWK whose `x5c` does not start with a certificate of an RSA, EC or Ed25519 key")?;
    match write(&key, None) {
        Some(own) if own["kty"] == jwk["kty"] => Ok(key),
        _ => Err(format!("it is a JWK whose `kty` is {}, while its `x5c` holds {key}", shown(&jwk["kty"]))),
    }
}

fn shown(member: &Value) -> String {
    if member.is_null() { "missing".into() } else { text::clip(&member.to_string()) }
}

fn from_numbers(jwk: &Value) -> Result<PublicKey, String> {
    let bytes = |name: &str| {
        let text = jwk[name].as_str().map(|text| text.replace('+', "-").replace('/', "_"));
        text.and_then(|text| URL_SAFE_NO_PAD_INDIFFERENT.decode(text).ok())
            .ok_or_else(|| format!("it is a JWK whose `{name}` is missing or not base64url"))
    };
    // Some writers add a sign byte to a number, and others drop its leading zeros.
    let number = |name| bytes(name).map(|bytes| bytes.into_iter().skip_while(|byte| *byte == 0).collect::<Vec<u8>>());
    let curve = Curve::ALL.into_iter().find(|curve| jwk["crv"] == curve.name());
    let key = match (jwk["kty"].as_str(), curve) {
        (Some("RSA"), _) => {
            let spki: Option<PublicKeyX509Der<'_>> =
                PublicKeyComponents { n: number("n")?, e: number("e")? }.as_der().ok();
            spki.and_then(|spki| PublicKey::new(KeyKind::Rsa, spki.as_ref()))
        }
        (Some("EC"), Some(curve)) => {
            let padded =
                |digits: Vec<u8>| [vec![0; curve.coordinate_bytes().saturating_sub(digits.len())], digits].concat();
            PublicKey::new(
                KeyKind::Ec(curve),
                &[vec![UNCOMPRESSED_POINT], padded(number("x")?), padded(number("y")?)].concat(),
            )
        }
        (Some("OKP"), _) if jwk["crv"] == "Ed25519" => PublicKey::new(KeyKind::Ed25519, &bytes("x")?),
        (kind, _) => {
            let member = if matches!(kind, Some("EC" | "OKP")) { "crv" } else { "kty" };
            let held = shown(&jwk[member]);
            return Err(format!(
                "it is a JWK, but not of RSA, EC (P-256, P-384, P-521) or Ed25519: its `{member}` is {held}"
            ));
        }
    };
    key.ok_or_else(|| "it is a JWK whose numbers make no key, or an RSA key of over 8192 bits".into())
}
