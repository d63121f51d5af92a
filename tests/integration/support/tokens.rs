//! Tokens and keys made without roomkey: keys by `openssl`, signatures by `jsonwebtoken`.

use std::fmt::Display;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::process::shell;
use super::with;

pub const SECRET: &str = "5f0c1d9be27a48c3a6d4f81b7e903c52";
pub static RSA: LazyLock<Pair> = LazyLock::new(|| Pair::new("RSA"));
pub static OTHER_RSA: LazyLock<Pair> = LazyLock::new(|| Pair::new("RSA"));
pub static EC: LazyLock<Pair> = LazyLock::new(|| Pair::new("EC -pkeyopt ec_paramgen_curve:P-256"));

pub struct Pair {
    pub private: String,
    pub public: String,
    pub key: EncodingKey,
    algorithm: Algorithm,
}

pub fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64
}

pub fn kid_file(kid: &str) -> String {
    format!("{}.pem", hex::encode(Sha256::digest(kid)))
}

/// Claims that open the room `alpha` of `meet.test`, with `changes`.
pub fn claims(changes: Value) -> Value {
    with(&json!({"iss": "app", "aud": "jitsi", "sub": "meet.test", "room": "alpha", "exp": now() + 3600}), changes)
}

pub fn token(changes: Value) -> String {
    signed_with(SECRET, &claims(changes))
}

pub fn signed_with(secret: impl AsRef<[u8]>, claims: &impl Display) -> String {
    sign(&json!({"alg": "HS256", "typ": "JWT"}), claims, &EncodingKey::from_secret(secret.as_ref()).unwrap())
}

pub fn sign(header: &Value, claims: &impl Display, key: &EncodingKey) -> String {
    let input =
        format!("{}.{}", URL_SAFE_NO_PAD.encode(header.to_string()), URL_SAFE_NO_PAD.encode(claims.to_string()));
    let algorithm = header["alg"].as_str().unwrap().parse().unwrap();
    format!("{input}.{}", jsonwebtoken::crypto::sign(input.as_bytes(), key, algorithm).unwrap())
}

/// A well-formed RS256 token with a signature that nobody made.
pub fn unsigned(kid: &str) -> String {
    let encode = |part: Value| URL_SAFE_NO_PAD.encode(part.to_string());
    format!("{}.{}.AAAA", encode(json!({"alg": "RS256", "kid": kid})), encode(claims(json!({}))))
}

pub fn part(token: &str, index: usize) -> Value {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.split('.').nth(index).unwrap()).unwrap()).unwrap()
}

pub fn signature(token: &str) -> &str {
    token.rsplit('.').next().unwrap()
}

impl Pair {
    pub fn new(kind: &str) -> Self {
        let both = shell(
            Path::new("."),
            &format!("key=$(openssl genpkey -algorithm {kind}); echo \"$key\"; echo \"$key\" | openssl pkey -pubout"),
        );
        let (private, public) = both.split_at(both.find("-----BEGIN PUBLIC").unwrap());
        let der = pem::parse(private).unwrap().into_contents();
        let (key, algorithm) = match &kind[..2] {
            "EC" => (EncodingKey::from_ec_der(&der), Algorithm::ES256),
            "ED" => (EncodingKey::from_ed_der(&der), Algorithm::EdDSA),
            _ => {
                let wrapped = <rsa::pkcs8::PrivateKeyInfoRef as x509_cert::der::Decode>::from_der(&der).unwrap();
                (EncodingKey::from_rsa_der(wrapped.private_key.as_bytes()), Algorithm::RS256)
            }
        };
        Self { private: private.into(), public: format!("{public}\n"), key, algorithm }
    }

    pub fn token(&self, kid: &str, changes: Value) -> String {
        self.sign(kid, &claims(changes))
    }

    pub fn sign(&self, kid: &str, claims: &impl Display) -> String {
        self.sign_with(json!({"kid": kid}), claims)
    }

    pub fn sign_with(&self, header: Value, claims: &impl Display) -> String {
        sign(&with(&json!({"alg": self.algorithm, "typ": "JWT"}), header), claims, &self.key)
    }

    /// For an RSA key.
    pub fn jwk(&self, kid: &str) -> Value {
        let pair = aws_lc_rs::rsa::KeyPair::from_der(self.key.as_bytes()).unwrap();
        let parts =
            aws_lc_rs::rsa::PublicKeyComponents::<Vec<u8>>::from(aws_lc_rs::signature::KeyPair::public_key(&pair));
        json!({"kty": "RSA", "kid": kid, "n": URL_SAFE_NO_PAD.encode(parts.n), "e": URL_SAFE_NO_PAD.encode(parts.e)})
    }
}
