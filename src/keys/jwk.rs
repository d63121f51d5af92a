//! JSON Web Keys, and the two forms of key set that `cache_keys_url` takes.

use std::collections::HashMap;
use std::sync::Arc;

use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::rsa::PublicKeyComponents;
use base64::Engine;
use base64::engine::general_purpose::{URL_SAFE_NO_PAD, URL_SAFE_NO_PAD_INDIFFERENT};
use serde_json::{Value, json};

use super::format::Key;
use crate::jws::{Algorithm, Curve, KeyKind, PublicKey};
use crate::{json, text};

const UNCOMPRESSED_POINT: u8 = 4;

/// The signing keys of a JWKS or of a map of certificates, by `kid`.
#[derive(Debug, Default)]
pub(crate) struct KeySet(HashMap<String, Vec<Member>>);

#[derive(Debug)]
struct Member {
    key: Arc<PublicKey>,
    algorithm: Option<String>,
}

impl KeySet {
    pub(crate) fn read(bytes: &[u8]) -> Result<Self, String> {
        let document = json::parse_object(&text::decode_lossy(bytes).0).map_err(|error| format!("it is {error}"))?;
        let mut set = Self::default();
        if let Some(Value::Array(keys)) = document.get("keys") {
            for jwk in keys.iter().filter(|jwk| is_for_signatures(jwk) && jwk.get("d").is_none()) {
                if let (Some(kid), Ok(key)) = (jwk["kid"].as_str(), public_key(jwk)) {
                    set.add(kid, key, jwk["alg"].as_str());
                }
            }
            return Ok(set);
        }
        for (kid, certificate) in &document {
            if let Some(Ok(Key::Public(key))) = certificate.as_str().map(|text| Key::read(text.as_bytes())) {
                set.add(kid, key, None);
            }
        }
        // An error document is JSON too, and must not withdraw every key.
        if set.0.is_empty() { Err("it is neither a JWKS nor a map of certificates".into()) } else { Ok(set) }
    }

    pub(crate) fn find(&self, kid: &str, algorithm: Algorithm) -> Option<Arc<PublicKey>> {
        let serves = |member: &&Member| {
            member.key.fits(algorithm) && member.algorithm.as_deref().is_none_or(|name| names(name, algorithm))
        };
        self.0.get(kid)?.iter().find(serves).map(|member| member.key.clone())
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = (&str, &Arc<PublicKey>)> {
        self.0.iter().flat_map(|(kid, members)| members.iter().map(move |member| (kid.as_str(), &member.key)))
    }

    fn add(&mut self, kid: &str, key: PublicKey, algorithm: Option<&str>) {
        self.0.entry(kid.into()).or_default().push(Member { key: key.into(), algorithm: algorithm.map(String::from) });
    }
}

/// Reads a JWK, or a JWKS of one key.
pub(super) fn read_one(text: &str) -> Result<Key, String> {
    let document = json::parse(text).map_err(|error| format!("it is {error}"))?;
    let jwk = match document.get("keys").and_then(Value::as_array).map(Vec::as_slice) {
        Some([only]) => only,
        Some(keys) => return Err(format!("it is a JWKS of {} keys, not one key", keys.len())),
        None => &document,
    };
    if !is_for_signatures(jwk) {
        return Err("it is a JWK that is not meant for signatures".into());
    }
    public_key(jwk).map(if jwk.get("d").is_some() { Key::PrivateJwk } else { Key::Public })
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
fn names(name: &str, algorithm: Algorithm) -> bool {
    name == algorithm.name() || (name == "Ed25519" && algorithm == Algorithm::EdDsa)
}

fn is_for_signatures(jwk: &Value) -> bool {
    let may_verify = |operations: &Vec<Value>| operations.iter().any(|name| name == "verify" || name == "sign");
    jwk["use"].as_str().is_none_or(|purpose| purpose == "sig") && jwk["key_ops"].as_array().is_none_or(may_verify)
}

fn public_key(jwk: &Value) -> Result<PublicKey, String> {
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
        _ => return Err("it is a JWK, but not of RSA, EC (P-256, P-384, P-521) or Ed25519".into()),
    };
    key.ok_or_else(|| "it is a JWK whose numbers make no key".into())
}
