//! Verifying keys, each handed to the crypto library once. A key of one family never checks a token of another.

use std::fmt;
use std::sync::OnceLock;

use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::hmac;
use aws_lc_rs::signature::{self, ParsedPublicKey, VerificationAlgorithm};
use rsa::pkcs1::RsaPublicKeyRef;
use x509_cert::der::Decode;
use x509_cert::spki::SubjectPublicKeyInfoRef;

use super::Algorithm;
use crate::base::text::Secret;

const LEAST_RSA_BITS: usize = 2048;
const MOST_RSA_BITS: usize = 8192;

pub(crate) trait VerifyingKey: Sync {
    fn verifies(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeyKind {
    Rsa,
    Ec(Curve),
    Ed25519,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Curve {
    P256,
    P384,
    P521,
}

impl KeyKind {
    pub(crate) const ALL: [Self; 5] =
        [Self::Rsa, Self::Ec(Curve::P256), Self::Ec(Curve::P384), Self::Ec(Curve::P521), Self::Ed25519];

    pub(crate) fn usual_algorithm(self) -> Algorithm {
        match self {
            Self::Rsa => Algorithm::Rs256,
            Self::Ec(Curve::P256) => Algorithm::Es256,
            Self::Ec(Curve::P384) => Algorithm::Es384,
            Self::Ec(Curve::P521) => Algorithm::Es512,
            Self::Ed25519 => Algorithm::EdDsa,
        }
    }
}

impl Curve {
    pub(crate) const ALL: [Self; 3] = [Self::P256, Self::P384, Self::P521];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::P256 => "P-256",
            Self::P384 => "P-384",
            Self::P521 => "P-521",
        }
    }

    pub(crate) fn coordinate_bytes(self) -> usize {
        match self {
            Self::P256 => 32,
            Self::P384 => 48,
            Self::P521 => 66,
        }
    }
}

impl fmt::Display for KeyKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rsa => formatter.write_str("RSA"),
            Self::Ec(curve) => write!(formatter, "EC {}", curve.name()),
            Self::Ed25519 => formatter.write_str("Ed25519"),
        }
    }
}

pub(crate) struct HmacSecret {
    text: Secret,
    keys: [OnceLock<Box<hmac::Key>>; 3],
}

impl HmacSecret {
    pub(crate) fn new(text: Secret) -> Self {
        Self { text, keys: Default::default() }
    }

    pub(crate) fn text(&self) -> &Secret {
        &self.text
    }
}

impl VerifyingKey for HmacSecret {
    fn verifies(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        let Some((slot, hash)) = hmac_parameters(algorithm) else {
            return false;
        };
        let key = self.keys[slot].get_or_init(|| hmac::Key::new(hash, self.text.expose().as_bytes()).into());
        hmac::verify(key, message, signature).is_ok()
    }
}

/// Raw bytes as a secret, prepared anew for each use.
impl VerifyingKey for Vec<u8> {
    fn verifies(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        hmac_parameters(algorithm)
            .is_some_and(|(_, hash)| hmac::verify(&hmac::Key::new(hash, self), message, signature).is_ok())
    }
}

pub(crate) struct PublicKey {
    kind: KeyKind,
    rsa_bits: Option<usize>,
    spki: Box<[u8]>,
    /// Filled on first use, so that a key which is only hosted costs little memory.
    prepared: [OnceLock<Option<Box<ParsedPublicKey>>>; 6],
}

impl PublicKey {
    /// Takes SPKI, or the bare key that SPKI wraps: PKCS#1, a curve point or 32 bytes of Ed25519.
    pub(crate) fn new(kind: KeyKind, bytes: &[u8]) -> Option<Self> {
        let (_, parameters) = public_parameters(kind.usual_algorithm())?;
        let spki: PublicKeyX509Der<'_> = ParsedPublicKey::new(parameters, bytes).ok()?.as_der().ok()?;
        let mut key = Self { kind, rsa_bits: None, spki: spki.as_ref().into(), prepared: Default::default() };
        if kind == KeyKind::Rsa {
            let modulus = key.rsa_parts()?.0;
            let bits = modulus.len() * 8 - modulus.first()?.leading_zeros() as usize;
            key.rsa_bits = Some((bits <= MOST_RSA_BITS).then_some(bits)?);
        }
        Some(key)
    }

    pub(crate) fn from_spki(der: &[u8]) -> Option<Self> {
        SubjectPublicKeyInfoRef::from_der(der).ok()?;
        KeyKind::ALL.into_iter().find_map(|kind| Self::new(kind, der))
    }

    pub(crate) fn kind(&self) -> KeyKind {
        self.kind
    }

    pub(crate) fn fits(&self, algorithm: Algorithm) -> bool {
        algorithm.key_kind() == Some(self.kind)
    }

    pub(crate) fn is_weak(&self) -> bool {
        self.rsa_bits.is_some_and(|bits| bits < LEAST_RSA_BITS)
    }

    pub(crate) fn to_pem(&self) -> String {
        to_pem("PUBLIC KEY", &self.spki)
    }

    /// The key without its SPKI wrapping.
    pub(crate) fn bare(&self) -> Option<&[u8]> {
        SubjectPublicKeyInfoRef::from_der(&self.spki).ok()?.subject_public_key.as_bytes()
    }

    /// The modulus and the exponent.
    pub(crate) fn rsa_parts(&self) -> Option<(&[u8], &[u8])> {
        let key = RsaPublicKeyRef::from_der(self.bare()?).ok()?;
        Some((key.modulus.as_bytes(), key.public_exponent.as_bytes()))
    }
}

impl VerifyingKey for PublicKey {
    fn verifies(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        let Some((slot, parameters)) = public_parameters(algorithm).filter(|_| self.fits(algorithm)) else {
            return false;
        };
        let key = self.prepared[slot].get_or_init(|| ParsedPublicKey::new(parameters, &self.spki).ok().map(Box::new));
        key.as_ref().is_some_and(|key| key.verify_sig(message, signature).is_ok())
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.spki == other.spki
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.rsa_bits {
            Some(bits) => write!(formatter, "RSA {bits}"),
            None => self.kind.fmt(formatter),
        }
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "PublicKey({self})")
    }
}

pub(super) fn to_pem(label: &str, der: &[u8]) -> String {
    let unix = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(label, der), unix)
}

fn hmac_parameters(algorithm: Algorithm) -> Option<(usize, hmac::Algorithm)> {
    match algorithm {
        Algorithm::Hs256 => Some((0, hmac::HMAC_SHA256)),
        Algorithm::Hs384 => Some((1, hmac::HMAC_SHA384)),
        Algorithm::Hs512 => Some((2, hmac::HMAC_SHA512)),
        _ => None,
    }
}

/// The algorithm's slot among those that one key can serve, and its parameters.
fn public_parameters(algorithm: Algorithm) -> Option<(usize, &'static dyn VerificationAlgorithm)> {
    Some(match algorithm {
        Algorithm::Hs256 | Algorithm::Hs384 | Algorithm::Hs512 => return None,
        Algorithm::Rs256 => (0, &signature::RSA_PKCS1_2048_8192_SHA256),
        Algorithm::Rs384 => (1, &signature::RSA_PKCS1_2048_8192_SHA384),
        Algorithm::Rs512 => (2, &signature::RSA_PKCS1_2048_8192_SHA512),
        Algorithm::Ps256 => (3, &signature::RSA_PSS_2048_8192_SHA256),
        Algorithm::Ps384 => (4, &signature::RSA_PSS_2048_8192_SHA384),
        Algorithm::Ps512 => (5, &signature::RSA_PSS_2048_8192_SHA512),
        Algorithm::Es256 => (0, &signature::ECDSA_P256_SHA256_FIXED),
        Algorithm::Es384 => (0, &signature::ECDSA_P384_SHA384_FIXED),
        Algorithm::Es512 => (0, &signature::ECDSA_P521_SHA512_FIXED),
        Algorithm::EdDsa => (0, &signature::ED25519),
    })
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::rand::SystemRandom;
    use aws_lc_rs::signature::{EcdsaKeyPair, KeyPair};
    use x509_cert::der::Encode;
    use x509_cert::der::asn1::UintRef;

    use super::*;

    /// Enough signatures that some `r` and `s` begin with a zero byte, and many with a high bit.
    #[test]
    fn an_ecdsa_signature_passes_in_its_one_form_alone() {
        for (curve, signing) in [
            (Curve::P256, &signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            (Curve::P384, &signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            (Curve::P521, &signature::ECDSA_P521_SHA512_FIXED_SIGNING),
        ] {
            let (kind, pair) = (KeyKind::Ec(curve), EcdsaKeyPair::generate(signing).unwrap());
            let key = PublicKey::new(kind, pair.public_key().as_ref()).unwrap();
            let passes = |signature: &[u8]| key.verifies(kind.usual_algorithm(), b"text", signature);
            let (size, mut short_halves) = (curve.coordinate_bytes(), 0);
            while short_halves < 3 {
                let signature = pair.sign(&SystemRandom::new(), b"text").unwrap();
                let (r, s) = signature.as_ref().split_at(size);
                assert!(passes(signature.as_ref()));
                assert!(!passes(&[r, &[0], s].concat()) && !passes(&[&[0], r, &[0], s].concat()));
                assert!(!passes(&[r, &s[1..]].concat()) && !passes(&[&r[1..], s].concat()));
                assert!(!passes(&[r, s].map(|half| UintRef::new(half).unwrap()).to_der().unwrap()));
                short_halves += usize::from(r[0] == 0 || s[0] == 0);
            }
            assert!(!passes(&[]) && !passes(&vec![0; 2 * size]) && !passes(&vec![0xff; 2 * size]));
        }
    }
}
