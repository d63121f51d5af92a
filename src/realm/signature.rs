//! Finds a token's key and checks its signature.

use super::{Examined, Realm};
use crate::jws::{Algorithm, PublicKey, Unverified, VerifyingKey};
use crate::keys::{Found, KidHash, Miss};
use crate::refusal::{Checks, Code, Refusal};
use crate::text::quote;

pub(super) const KID_SETTINGS: &str = "local_keys, cache_keys_url, asap_key_server";
const NO_KEY: &str = "could not obtain public key";

impl Realm {
    pub(super) async fn check_signature<'t>(
        &self,
        token: Unverified<'t>,
        algorithm: Algorithm,
        given_key: Option<&PublicKey>,
        checks: &mut Checks,
    ) -> Examined<'t> {
        let keys = &self.config.keys;
        if let Some(key) = given_key {
            return verify_with(token, algorithm, key, "session.public_key in Prosody", checks);
        }
        if algorithm.is_hmac() {
            let outcome = token.verify(algorithm, keys.secrets.iter().map(|secret| secret as &dyn VerifyingKey));
            return conclude(outcome, algorithm, "app_secret", "the realm's secret", checks);
        }
        let by_kid = keys.finds_by_kid() && token.untrusted().kid().is_some();
        let setting = "public_key_file, app_secret";
        if let ([only], false) = (&keys.fixed[..], by_kid) {
            return verify_with(token, algorithm, only, setting, checks);
        }
        let token = match token.verify(algorithm, keys.fixed.iter().map(|key| key.as_ref() as &dyn VerifyingKey)) {
            Err(token) if by_kid => *token,
            outcome => return conclude(outcome, algorithm, setting, "one of the realm's keys", checks),
        };
        let kid = token.untrusted().kid().unwrap_or_default();
        let found = match self.find_key(kid, algorithm).await {
            Ok(found) => found,
            Err(refusal) => {
                checks.record("kid", KID_SETTINGS, Err(refusal), || {
                    (quote(kid), "the kid of a key that can be had".into())
                });
                return Examined::Unsigned(token.into());
            }
        };
        let examined = verify_with(token, algorithm, &found.key, KID_SETTINGS, checks);
        if matches!(examined, Examined::Signed(_)) {
            found.prove().await;
        }
        examined
    }

    /// What is at hand comes first, so that a key in a later source never waits for a fetch from an earlier one.
    pub(super) async fn find_key(&self, kid: &str, algorithm: Algorithm) -> Result<Found, Refusal> {
        let hash = KidHash::of(kid);
        let local = self.config.keys.local.as_ref().zip(self.folder.as_ref());
        if let Some(hosted) = local.and_then(|(set, folder)| folder.get(set.as_str(), hash)) {
            return Ok(Found::local(hosted.key.clone()));
        }
        for source in &self.sources {
            if let Some(found) = source.cached(kid, hash, algorithm).await {
                return Ok(found);
            }
        }
        let mut code = Code::KeyUnknown;
        let mut causes: Vec<String> = local
            .iter()
            .map(|(set, folder)| format!("{} does not exist", folder.path_of(set, hash).display()))
            .collect();
        for source in &self.sources {
            match Box::pin(source.fetch(kid, hash, algorithm)).await {
                Ok(found) => return Ok(found),
                Err(Miss::Unknown(why)) => causes.push(why),
                Err(Miss::Unavailable(why)) => {
                    code = Code::KeyUnavailable;
                    causes.push(why);
                }
            }
        }
        Err(Refusal::new(code, NO_KEY).with_hint(causes.join("; ")))
    }
}

fn verify_with<'t>(
    token: Unverified<'t>,
    algorithm: Algorithm,
    key: &PublicKey,
    setting: &'static str,
    checks: &mut Checks,
) -> Examined<'t> {
    let fitness = Refusal::unless(key.fits(algorithm), Code::KeyMismatch, "The key does not fit the token's algorithm")
        .and(Refusal::unless(!key.is_weak(), Code::KeyTooWeak, "The RSA key is under 2048 bits"));
    let fit = fitness.is_ok();
    checks.record("key", setting, fitness, || {
        let expected = if key.is_weak() { "RSA of 2048 bits or more".into() } else { format!("a key for {algorithm}") };
        (key.to_string(), expected)
    });
    if !fit {
        return Examined::Unsigned(token.into());
    }
    conclude(token.verify(algorithm, [key as &dyn VerifyingKey].into_iter()), algorithm, setting, "that key", checks)
}

fn conclude<'t>(
    outcome: Result<crate::jws::Verified, Box<Unverified<'t>>>,
    algorithm: Algorithm,
    setting: &'static str,
    signer: &str,
    checks: &mut Checks,
) -> Examined<'t> {
    let refusal = || {
        Refusal::new(Code::SignatureInvalid, "Invalid signature")
            .with_hint("The issuer signs with another key, or the token was changed.")
    };
    let signed = outcome.is_ok();
    checks.record("signature", setting, if signed { Ok(()) } else { Err(refusal()) }, || {
        (
            format!("{} {algorithm} signature", if signed { "a good" } else { "a wrong" }),
            format!("one made with {signer}"),
        )
    });
    outcome.map_or_else(Examined::Unsigned, Examined::Signed)
}
