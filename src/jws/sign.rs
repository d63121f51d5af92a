//! Private keys, and signing tokens.

use std::fmt;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::EncodingKey;
use rsa::Generate;
use rsa::pkcs1::RsaPrivateKeyRef;
use rsa::pkcs8::{EncodePrivateKey, PrivateKeyInfoRef};
use serde_json::json;
use x509_cert::der::{Decode, Encode};

use super::key::to_pem;
use super::{Algorithm, Curve, KeyKind, PublicKey};
use crate::base::text::Secret;
use crate::json::Object;

/// An RSA, EC or Ed25519 key that signs tokens.
pub struct PrivateKey {
    /// PKCS#1 for RSA and PKCS#8 for the others, as `jsonwebtoken` takes them.
    der: Vec<u8>,
    public: PublicKey,
}

#[derive(Clone, Copy)]
pub(crate) enum SigningKey<'a> {
    Secret(&'a Secret),
    Private(&'a PrivateKey),
}

impl PrivateKey {
    /// Makes a key, and gives it with its PKCS#8 PEM.
    pub(crate) fn generate(kind: KeyKind) -> Result<(Self, String), String> {
        let pkcs8 = match kind {
            KeyKind::Rsa => {
                rsa::PrivateKey::try_generate().ok().and_then(|key| Some(key.to_pkcs8_der().ok()?.as_bytes().to_vec()))
            }
            KeyKind::Ec(curve) => EcdsaKeyPair::generate_pkcs8(ecdsa(curve), &SystemRandom::new())
                .ok()
                .map(|document| document.as_ref().to_vec()),
            KeyKind::Ed25519 => {
                Ed25519KeyPair::generate_pkcs8v1(&SystemRandom::new()).ok().map(|document| document.as_ref().to_vec())
            }
        };
        let pair = pkcs8.and_then(|der| Some((Self::from_der(&der)?, to_pem("PRIVATE KEY", &der))));
        pair.ok_or_else(|| format!("could not make a key of type {kind}"))
    }

    /// Takes PKCS#8, PKCS#1 or SEC 1.
    pub(crate) fn from_der(der: &[u8]) -> Option<Self> {
        let unwrapped = PrivateKeyInfoRef::from_der(der).map_or(der, |info| info.private_key.as_bytes());
        if let Ok(key) = RsaPrivateKeyRef::from_der(unwrapped) {
            let public = PublicKey::new(KeyKind::Rsa, &key.public_key().to_der().ok()?)?;
            return Some(Self { der: unwrapped.into(), public });
        }
        if let Ok(pair) = Ed25519KeyPair::from_pkcs8_maybe_unchecked(der) {
            let public = PublicKey::new(KeyKind::Ed25519, pair.public_key().as_ref())?;
            return Some(Self { der: pair.to_pkcs8().ok()?.as_ref().into(), public });
        }
        Curve::ALL.into_iter().find_map(|curve| {
            let pair = EcdsaKeyPair::from_private_key_der(ecdsa(curve), der).ok()?;
            let public = PublicKey::new(KeyKind::Ec(curve), pair.public_key().as_ref())?;
            Some(Self { der: pair.to_pkcs8v1().ok()?.as_ref().into(), public })
        })
    }

    pub(crate) fn public(&self) -> &PublicKey {
        &self.public
    }

    /// For deriving other keys from. It is the same whichever form the key's file has.
    pub(crate) fn secret_bytes(&self) -> &[u8] {
        &self.der
    }

    pub(crate) fn into_public(self) -> PublicKey {
        self.public
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "PrivateKey({})", self.public)
    }
}

pub(crate) fn sign(
    algorithm: Algorithm,
    key: SigningKey<'_>,
    kid: Option<&str>,
    claims: &Object,
) -> Result<String, String> {
    let mut header = json!({"alg": algorithm.name(), "typ": "JWT"});
    if let Some(kid) = kid {
        header["kid"] = kid.into();
    }
    let claims = serde_json::to_vec(claims).map_err(|error| error.to_string())?;
    let input = format!("{}.{}", URL_SAFE_NO_PAD.encode(header.to_string()), URL_SAFE_NO_PAD.encode(claims));
    let signature =
        signature(algorithm, key, input.as_bytes()).map_err(|why| format!("cannot sign with {algorithm}: {why}"))?;
    Ok(format!("{input}.{signature}"))
}

fn signature(algorithm: Algorithm, key: SigningKey<'_>, input: &[u8]) -> Result<String, Box<dyn std::error::Error>> {
    let key = match key {
        SigningKey::Secret(secret) => EncodingKey::from_secret(secret.expose().as_bytes())?,
        SigningKey::Private(key) if !key.public.fits(algorithm) => {
            return Err(format!("the key is {}", key.public).into());
        }
        SigningKey::Private(key) if key.public.is_weak() => {
            return Err(format!("the key is {}, and the least is 2048 bits", key.public).into());
        }
        SigningKey::Private(key) => match key.public.kind() {
            // jsonwebtoken has no ES512.
            KeyKind::Ec(curve @ Curve::P521) => {
                let pair = EcdsaKeyPair::from_pkcs8(ecdsa(curve), &key.der)?;
                return Ok(URL_SAFE_NO_PAD.encode(pair.sign(&SystemRandom::new(), input)?));
            }
            KeyKind::Ec(_) => EncodingKey::from_ec_der(&key.der),
            KeyKind::Rsa => EncodingKey::from_rsa_der(&key.der),
            KeyKind::Ed25519 => EncodingKey::from_ed_der(&key.der),
        },
    };
    Ok(jsonwebtoken::crypto::sign(input, &key, algorithm.name().parse()?)?)
}

fn ecdsa(curve: Curve) -> &'static EcdsaSigningAlgorithm {
    match curve {
        Curve::P256 => &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
        Curve::P384 => &signature::ECDSA_P384_SHA384_FIXED_SIGNING,
        Curve::P521 => &signature::ECDSA_P521_SHA512_FIXED_SIGNING,
    }
}
