//! Reads one key from PEM, DER, a certificate or a JWK, as people really save them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD_INDIFFERENT;
use rsa::pkcs1::RsaPublicKeyRef;
use serde_json::Value;
use x509_cert::der::Decode;

use super::{certificate, jwk, stray};
use crate::base::text;
use crate::json;
use crate::jws::{KeyKind, PrivateKey, PublicKey};

const NO_KEY: &str = "it is not a key in PEM, DER or JWK form, nor a certificate";

pub(crate) enum Key {
    Public(PublicKey),
    Private(PrivateKey),
    /// The public half of a private JWK, which roomkey does not sign with.
    PrivateJwk(PublicKey),
}

impl Key {
    pub(crate) fn read(bytes: &[u8]) -> Result<Self, String> {
        if let Some(key) = Self::from_der(bytes) {
            return Ok(key);
        }
        let text = text::decode_lossy(bytes).0;
        let text = text.trim();
        // A JWK may have a title above it, and PEM text in one of its fields.
        let json = text.find('{').zip(text.rfind('}')).and_then(|(start, end)| text.get(start..=end));
        match json.filter(|json| json.contains("\"kty\"")) {
            Some(json) => Self::from_jwk(json),
            None if text.contains("-----BEGIN ") => Self::from_pem(text),
            None => Self::from_base64(text).ok_or_else(|| stray::name(bytes).unwrap_or(NO_KEY).into()),
        }
    }

    pub(crate) fn is_private(&self) -> bool {
        !matches!(self, Self::Public(_))
    }

    pub(crate) fn into_public(self) -> PublicKey {
        match self {
            Self::Public(key) | Self::PrivateJwk(key) => key,
            Self::Private(key) => key.into_public(),
        }
    }

    /// A JWK, or a JWKS of one key.
    fn from_jwk(text: &str) -> Result<Self, String> {
        let document = json::parse(text).map_err(|error| format!("it is {error}"))?;
        let only = match document.get("keys").and_then(Value::as_array).map(Vec::as_slice) {
            Some([only]) => only,
            Some(keys) => return Err(format!("it is a JWKS of {} keys, not one key", keys.len())),
            None => &document,
        };
        jwk::read(only).map(if jwk::is_private(only) { Self::PrivateJwk } else { Self::Public })
    }

    /// The first key of the file, which in a chain of certificates is the leaf's.
    fn from_pem(text: &str) -> Result<Self, String> {
        if text.contains("ENCRYPTED") && text.contains("PRIVATE KEY-----") {
            return Err(
                "it is a private key with a passphrase; remove that with `openssl pkey -in FILE -out NEW`".into()
            );
        }
        if text.contains("OPENSSH PRIVATE KEY") {
            return Err("it is an OpenSSH private key; convert it with `ssh-keygen -p -m PKCS8 -f FILE`".into());
        }
        let blocks = text::pem_blocks(text).map_err(|_| "its PEM text is damaged")?;
        let mut keys = blocks.iter().filter_map(|block| Self::from_der(block.contents()));
        let first =
            keys.next().ok_or("its PEM text is cut off, or holds no RSA, EC (P-256, P-384, P-521) or Ed25519 key")?;
        // A private key anywhere in the file makes it a file that must not be published.
        match keys.find(Self::is_private) {
            Some(private) if !first.is_private() => Ok(private),
            _ => Ok(first),
        }
    }

    /// Keycloak, among others, shows a key as bare base64.
    fn from_base64(text: &str) -> Option<Self> {
        Self::from_der(&STANDARD_NO_PAD_INDIFFERENT.decode(text.split_whitespace().collect::<String>()).ok()?)
    }

    fn from_der(der: &[u8]) -> Option<Self> {
        let pkcs1 = || RsaPublicKeyRef::from_der(der).ok().and_then(|_| PublicKey::new(KeyKind::Rsa, der));
        let public = PublicKey::from_spki(der).or_else(|| certificate::public_key(der)).or_else(pkcs1);
        public.map(Self::Public).or_else(|| PrivateKey::from_der(der).map(Self::Private))
    }
}
