//! Makes tokens that a realm accepts.

use std::fmt;

use super::Realm;
use crate::base::clock;
use crate::jws::{self, Algorithm, PrivateKey, PublicKey, SigningKey, Unverified};
use crate::keys::Key;
use crate::profile::Mint;
use crate::refusal::Checks;

/// Why a token could not be made.
#[derive(Debug, Clone, PartialEq)]
pub struct MintError(pub(crate) String);

impl fmt::Display for MintError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for MintError {}

impl PrivateKey {
    /// Reads the text of a PEM file: PKCS#8, PKCS#1 or SEC 1, without a passphrase.
    pub fn from_pem(text: &str) -> Result<Self, MintError> {
        Self::read(text.as_bytes())
    }

    pub(crate) fn read(bytes: &[u8]) -> Result<Self, MintError> {
        let why = match Key::read(bytes) {
            Ok(Key::Private(key)) => return Ok(key),
            Ok(Key::Public(_)) => "it is a public key".into(),
            Ok(Key::PrivateJwk(_)) => "it is a JWK; signing takes PEM or DER".into(),
            Err(why) => why,
        };
        Err(MintError(format!("the private key cannot be used: {why}")))
    }
}

impl Realm {
    /// Signs a token with the realm's first `app_secret`.
    pub fn mint(&self, order: &Mint) -> Result<String, MintError> {
        self.mint_with(order, self.own_secret()?, None)
    }

    /// Signs a token with a private key. Without a `kid`, that of the same key in `local_keys` is taken.
    pub fn mint_with_key(&self, order: &Mint, key: &PrivateKey, kid: Option<&str>) -> Result<String, MintError> {
        self.mint_with(order, SigningKey::Private(key), kid)
    }

    pub(crate) fn own_secret(&self) -> Result<SigningKey<'_>, MintError> {
        let secret = self.config.keys.secrets.first().map(|secret| SigningKey::Secret(secret.text()));
        secret.ok_or_else(|| {
            MintError(format!("this realm takes {}, so a private key is needed to sign", self.algorithms()))
        })
    }

    pub(crate) fn mint_with(&self, order: &Mint, key: SigningKey<'_>, kid: Option<&str>) -> Result<String, MintError> {
        let keys = &self.config.keys;
        let (fitting, kid) = match key {
            SigningKey::Secret(_) => {
                (keys.algorithms.iter().find(|algorithm| algorithm.is_hmac()), kid.map(String::from))
            }
            SigningKey::Private(key) => {
                let kid = kid.map(String::from).or_else(|| self.hosted_kid(key.public()));
                if kid.is_none() && keys.finds_by_kid() && keys.fixed.is_empty() {
                    return Err(MintError("this realm finds keys by kid, so give the key's kid".into()));
                }
                (keys.algorithms.iter().find(|algorithm| key.public().fits(**algorithm)), kid)
            }
        };
        let algorithm = fitting
            .ok_or_else(|| MintError(format!("this realm takes {}, which that key cannot make", self.algorithms())))?;
        let now = clock::now();
        let claims = self.config.profile.mint(order, now).map_err(MintError)?;
        let token = jws::sign(*algorithm, key, kid.as_deref(), &claims).map_err(MintError)?;
        let parsed = Unverified::parse(&token).map_err(|refusal| MintError(refusal.hint().into()))?;
        // Jitsi's claims are the operator's to bend, for instance to see a refusal. The others' have rules on minting.
        let mut checks = Checks::default();
        if self.config.dialect.strict_form {
            self.config.profile.check_claims(parsed.untrusted(), &mut checks);
        }
        checks.verdict().map_err(|refusal| MintError(refusal.hint().into()))?;
        Ok(token)
    }

    fn hosted_kid(&self, key: &PublicKey) -> Option<String> {
        let set = self.config.keys.local.as_ref()?;
        let hosted = self.folder.as_ref()?.all();
        hosted
            .iter()
            .filter(|hosted| hosted.set == set.as_str() && *hosted.key == *key)
            .find_map(|hosted| hosted.kid.clone())
    }

    fn algorithms(&self) -> String {
        Algorithm::list(&self.config.keys.algorithms)
    }
}
