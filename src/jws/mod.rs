//! Compact tokens and their signatures. Only this module can make a [`Verified`].

mod algorithm;
mod header;
mod key;
mod sign;

use std::borrow::Cow;
use std::sync::OnceLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::base::limits;
use crate::json::{self, Fields, Json, Object, ParseError};
use crate::refusal::{Code, Refusal};

use header::Header;

pub(crate) use algorithm::Algorithm;
pub(crate) use key::{Curve, HmacSecret, KeyKind, PublicKey, VerifyingKey};
pub use sign::PrivateKey;
pub(crate) use sign::{SigningKey, sign};

/// A token that is well-formed, and no more. Its claims prove nothing.
pub(crate) struct Unverified<'a> {
    signing_input: &'a str,
    signature: Vec<u8>,
    irregular: bool,
    content: Content,
}

/// A token whose signature is good.
#[derive(Debug)]
pub struct Verified {
    content: Content,
    /// Built only for a caller who asks.
    plain_claims: OnceLock<Object>,
}

/// The decoded header and claims.
#[derive(Debug)]
pub(crate) struct Content {
    pub(crate) header: Header,
    pub(crate) claims: Fields,
    claim_bytes: Vec<u8>,
    /// The `kid` of the key that verified a token which names none.
    found_kid: Option<String>,
}

impl<'a> Unverified<'a> {
    pub(crate) fn parse(token: &'a str) -> Result<Self, Refusal> {
        if token.len() > limits::TOKEN_BYTES {
            let limit = limits::describe(limits::TOKEN_BYTES);
            return Err(Refusal::new(Code::TokenTooLarge, format!("Token is over the limit of {limit}"))
                .with_hint(format!("the token has {} bytes; the limit is {limit}", token.len())));
        }
        let [header, claims, signature] = Vec::from_iter(token.splitn(4, '.'))[..] else {
            return Err(wrong_part_count(token));
        };
        let signing_input = &token[..header.len() + 1 + claims.len()];
        let is_padded = [header, claims, signature].iter().any(|part| part.ends_with('='));
        let (header, claim_bytes) = (Header::read(header)?, decode("payload", claims)?);
        let mut irregular = is_padded || header.irregular;
        Ok(Self {
            signing_input,
            signature: decode("signature", signature)?,
            content: Content {
                header,
                claims: parse_object("payload", &claim_bytes, &mut irregular)?,
                claim_bytes,
                found_kid: None,
            },
            irregular,
        })
    }

    pub(crate) fn header(&self) -> &Fields {
        &self.content.header
    }

    /// Whether it has padding or faulty JSON, which only Jitsi tolerates.
    pub(crate) fn is_irregular(&self) -> bool {
        self.irregular
    }

    /// For explaining and revoking. Nothing may be allowed on the strength of it.
    pub(crate) fn untrusted(&self) -> &Content {
        &self.content
    }

    pub(crate) fn is_signed_by(&self, algorithm: Algorithm, key: &dyn VerifyingKey) -> bool {
        key.verifies(algorithm, self.signing_input.as_bytes(), &self.signature)
    }

    /// Hands the token back if none of `keys` signed it.
    pub(crate) fn verify<'k>(
        self,
        algorithm: Algorithm,
        mut keys: impl Iterator<Item = &'k dyn VerifyingKey>,
    ) -> Result<Verified, Box<Self>> {
        if keys.any(|key| self.is_signed_by(algorithm, key)) {
            Ok(Verified { content: self.content, plain_claims: OnceLock::new() })
        } else {
            Err(self.into())
        }
    }
}

impl Verified {
    /// The token's claims.
    pub fn claims(&self) -> &serde_json::Map<String, Value> {
        self.plain_claims.get_or_init(|| self.content.claims.to_object())
    }

    pub(crate) fn content(&self) -> &Content {
        &self.content
    }

    /// So that leaving the `kid` out of a token does not get it past the rules on that `kid`.
    pub(crate) fn by_key(mut self, kid: Option<String>) -> Self {
        self.content.found_kid = kid;
        self
    }

    pub(crate) fn into_claims(self) -> Fields {
        self.content.claims
    }
}

impl Content {
    pub(crate) fn kid(&self) -> Option<&str> {
        self.header.get("kid").and_then(Json::as_str).or(self.found_kid.as_deref())
    }

    pub(crate) fn jti(&self) -> Option<Cow<'_, str>> {
        self.claims.get("jti").and_then(json::identifier).filter(|jti| !jti.is_empty())
    }

    /// Names the token by what it says, so that another signature or padding changes nothing.
    pub(crate) fn fingerprint(&self) -> String {
        let mut hash = Sha256::new();
        hash.update((self.header.bytes.len() as u64).to_be_bytes());
        hash.update(&self.header.bytes);
        hash.update(&self.claim_bytes);
        hex::encode(hash.finalize())
    }
}

fn decode(name: &str, part: &str) -> Result<Vec<u8>, Refusal> {
    let bare = part.strip_suffix("==").or_else(|| part.strip_suffix('=')).unwrap_or(part);
    if bare.is_empty() {
        return Err(malformed(format!("the token's {name} is empty")));
    }
    URL_SAFE_NO_PAD.decode(bare).map_err(|_| {
        malformed(format!(
            "the token's {name} is not base64url: look for quotes, spaces, line breaks, + or /, or a cut-off end"
        ))
    })
}

/// Sets `irregular` if the part is only nearly JSON.
fn parse_object(name: &str, bytes: &[u8], irregular: &mut bool) -> Result<Fields, Refusal> {
    let parsed = match str::from_utf8(bytes).map(Fields::parse) {
        Ok(parsed @ (Ok(_) | Err(ParseError::TooDeep))) => parsed,
        _ => Fields::parse(&json::repair(bytes)).inspect(|_| *irregular = true),
    };
    parsed.map_err(|error| match error {
        ParseError::TooDeep => Refusal::too_deep(&format!("the token's {name}")),
        ParseError::Invalid(_) => malformed(format!("the token's {name} is {error}")),
    })
}

fn wrong_part_count(token: &str) -> Refusal {
    malformed(match token {
        "" | "undefined" | "null" => {
            format!("the token is {token:?}: the page that made the link had no token to put in it")
        }
        _ if is_encrypted(token) => "the token is encrypted (a JWE), so only the one it was made for can read it; have the issuer sign it without encrypting".into(),
        _ => format!("the token has {} part(s); expected 3, joined by dots", token.split('.').count()),
    })
}

/// By RFC 7516, section 9: five parts, and `enc` in the header.
fn is_encrypted(token: &str) -> bool {
    let header = || Header::read(token.split('.').next()?).ok();
    token.split('.').count() == 5 && header().is_some_and(|header| header.has("enc"))
}

fn malformed(hint: String) -> Refusal {
    Refusal::new(Code::TokenMalformed, "Invalid token").with_hint(hint)
}
