//! A key set: the keys of a JWKS or of a map of certificates, and which of them may have signed a token.

use std::sync::Arc;

use serde_json::Value;

use super::{Key, Wanted, certificate, jwk, stray};
use crate::base::text::{self, quote};
use crate::json::{self, Object, ParseError};
use crate::jws::{Algorithm, PublicKey};

/// Each costs a signature check, which anyone can ask for.
const MOST_KEYS_TRIED: usize = 4;
const MOST_LISTED: usize = 5;

#[derive(Debug, Default)]
pub(crate) struct KeySet {
    members: Vec<Member>,
}

#[derive(Debug)]
pub(crate) struct Member {
    pub(crate) kid: Option<String>,
    thumbprints: Vec<String>,
    algorithm: Option<String>,
    /// Or why it was skipped.
    key: Result<Arc<PublicKey>, String>,
}

/// Which keys serve a token that does not name its own.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unnamed {
    /// Those that have no `kid` either.
    KeysWithoutKid,
    /// Also the only one that fits, as in OpenID Connect Core, section 10.1.
    OrTheOnlyKey,
}

impl KeySet {
    pub(crate) fn read(bytes: &[u8]) -> Result<Self, String> {
        let is_jwk = |value: &Value| value.get("kty").is_some();
        let members = match json::parse(&text::decode_lossy(bytes).0) {
            Ok(Value::Array(keys)) if keys.iter().any(is_jwk) => keys.iter().map(Member::of_jwk).collect(),
            Ok(only) if is_jwk(&only) => vec![Member::of_jwk(&only)],
            Ok(Value::Object(document)) => match document.get("keys") {
                Some(Value::Array(keys)) => keys.iter().map(Member::of_jwk).collect(),
                _ => read_map(&document)?,
            },
            Ok(_) => return Err(NO_SET.into()),
            Err(error) => return Err(not_json(bytes, &error)),
        };
        Ok(Self { members })
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = (&Member, &Arc<PublicKey>)> {
        self.members.iter().filter_map(|member| Some((member, member.key.as_ref().ok()?)))
    }

    /// Each member, with the reason if no token signed with one of `algorithms` can use it.
    pub(crate) fn review(&self, algorithms: &[Algorithm]) -> impl Iterator<Item = (&Member, Option<String>)> {
        self.members.iter().map(move |member| {
            let serves = |algorithm: &Algorithm| member.key_for(*algorithm).map(|key| (key, *algorithm));
            let is_tried = |(key, algorithm): (&Arc<PublicKey>, Algorithm)| {
                let thumbprints = if member.kid.is_none() { member.thumbprints.clone() } else { Vec::new() };
                let wanted = Wanted { kid: member.kid.as_deref(), thumbprints, algorithm };
                self.find(&wanted, Unnamed::KeysWithoutKid).iter().any(|(_, tried)| *tried == key)
            };
            let fault = match algorithms.iter().find_map(serves) {
                None => Some(member.misfit(&Algorithm::list(algorithms)) + member.setting_at_fault()),
                Some((key, _)) if key.is_weak() => Some(format!("it is {key}, under 2048 bits")),
                Some(_) if algorithms.iter().filter_map(serves).any(is_tried) => None,
                Some(_) => Some(format!("only the first {MOST_KEYS_TRIED} keys under one kid are tried")),
            };
            (member, fault)
        })
    }

    /// The keys to try. A weak one comes only for want of another, so that the refusal can name it.
    pub(super) fn find(&self, wanted: &Wanted<'_>, unnamed: Unnamed) -> Vec<(&Member, &Arc<PublicKey>)> {
        let fitting = || self.members.iter().filter_map(|member| Some((member, member.key_for(wanted.algorithm)?)));
        let mut found: Vec<_> = fitting().filter(|(member, _)| member.answers_to(wanted)).collect();
        if found.is_empty() && wanted.kid.is_none() && unnamed == Unnamed::OrTheOnlyKey && fitting().count() == 1 {
            found.extend(fitting().filter(|(member, _)| !member.has_another_certificate(wanted)));
        }
        if found.iter().any(|(_, key)| !key.is_weak()) {
            found.retain(|(_, key)| !key.is_weak());
        }
        found.truncate(MOST_KEYS_TRIED);
        found
    }

    /// Why [`Self::find`] found nothing, as the rest of a sentence about the set.
    pub(super) fn lack(&self, wanted: &Wanted<'_>) -> String {
        let named = self.members.iter().filter(|member| member.answers_to(wanted)).take(MOST_LISTED);
        let reasons: Vec<String> = named.map(|member| member.misfit(wanted.algorithm.name())).collect();
        if !reasons.is_empty() {
            return format!("lists such a key, which is skipped: {}", reasons.join("; "));
        }
        let sought = match (wanted.kid, wanted.thumbprints.is_empty()) {
            (Some(_), _) => "with this kid",
            (None, false) => "with this x5t",
            (None, true) => "without a kid",
        };
        let listed: Vec<String> = self.members.iter().take(MOST_LISTED).map(Member::name).collect();
        match self.members.len() {
            0 => "lists no keys at all".into(),
            1..=MOST_LISTED => format!("lists no key {sought}, only {}", listed.join(", ")),
            all => format!("lists no key {sought}, only {} and {} more", listed.join(", "), all - MOST_LISTED),
        }
    }
}

impl Member {
    pub(crate) fn name(&self) -> String {
        self.kid.as_deref().map_or_else(|| "one without a kid".into(), quote)
    }

    fn of_jwk(jwk: &Value) -> Self {
        let text = |name| jwk[name].as_str();
        let stated = certificate::THUMBPRINTS.into_iter().filter_map(text).map(certificate::plain_thumbprint);
        let computed = jwk::certificate(jwk).into_iter().flat_map(|der| certificate::thumbprints(&der));
        let key = match jwk::read(jwk) {
            Ok(_) if jwk::is_private(jwk) => Err(PRIVATE.into()),
            // Without its kid it would serve the tokens that have none.
            Ok(_) if text("kid").is_none() && !jwk["kid"].is_null() => Err("its `kid` is not a string".into()),
            read => read.map(Arc::new),
        };
        Self {
            kid: text("kid").map(String::from),
            thumbprints: stated.chain(computed).collect(),
            algorithm: text("alg").map(String::from),
            key,
        }
    }

    fn of_pem(kid: &str, pem: &str) -> Self {
        let key = Key::read(pem.as_bytes()).and_then(|key| match key {
            Key::Public(key) => Ok(key.into()),
            _ => Err(PRIVATE.into()),
        });
        let leaf = text::pem_blocks(pem).into_iter().flatten().find(|block| block.tag() == "CERTIFICATE");
        let thumbprints = leaf.into_iter().flat_map(|leaf| certificate::thumbprints(leaf.contents())).collect();
        Self { kid: Some(kid.into()), thumbprints, algorithm: None, key }
    }

    fn answers_to(&self, wanted: &Wanted<'_>) -> bool {
        if let Some(kid) = wanted.kid {
            return self.kid.as_deref() == Some(kid);
        }
        // Microsoft's servers, and those that copy them, use the thumbprint as the kid.
        let is_own = |print: &String| self.thumbprints.contains(print) || self.kid.as_ref() == Some(print);
        wanted.thumbprints.iter().any(is_own) || (self.kid.is_none() && !self.has_another_certificate(wanted))
    }

    /// A token and a key may each give one of the two thumbprints, which their lengths tell apart.
    fn has_another_certificate(&self, wanted: &Wanted<'_>) -> bool {
        let differs = |print: &String| self.thumbprints.iter().any(|own| own.len() == print.len() && own != print);
        wanted.thumbprints.iter().any(differs)
    }

    fn key_for(&self, algorithm: Algorithm) -> Option<&Arc<PublicKey>> {
        let is_meant = self.algorithm.as_deref().is_none_or(|name| jwk::names(name, algorithm));
        self.key.as_ref().ok().filter(|key| is_meant && key.fits(algorithm))
    }

    fn misfit(&self, algorithms: &str) -> String {
        match (&self.key, &self.algorithm) {
            (Err(why), _) => why.clone(),
            (Ok(key), Some(name)) => format!("it is {key} with `alg` {}, not a key for {algorithms}", quote(name)),
            (Ok(key), None) => format!("it is {key}, not a key for {algorithms}"),
        }
    }

    /// Named only if another value of it would make the key usable.
    fn setting_at_fault(&self) -> &'static str {
        let serves_another = Algorithm::ALL.into_iter().any(|algorithm| self.key_for(algorithm).is_some());
        if serves_another { " (setting: signature_algorithm)" } else { "" }
    }
}

const NO_SET: &str = "it is JSON, but neither a JWKS nor a map of certificates";
pub(super) const PRIVATE: &str = "it is a private key, with which anyone who fetched it can sign";

fn read_map(document: &Object) -> Result<Vec<Member>, String> {
    let texts = document.iter().filter_map(|(kid, value)| Some((kid, value.as_str()?)));
    let members: Vec<Member> = texts.map(|(kid, pem)| Member::of_pem(kid, pem)).collect();
    let is_keycloak_page = document.contains_key("realm") && document.contains_key("public_key");
    if members.iter().any(|member| member.key.is_ok()) && !is_keycloak_page {
        return Ok(members);
    }
    // An error document is JSON too, and must not withdraw every key.
    let meant_as_key =
        |member: &&Member| member.kid.as_ref().is_some_and(|kid| document[kid].to_string().contains("-----BEGIN "));
    Err(match (stray::name_object(document), members.iter().find(meant_as_key)) {
        (Some(name), _) => name.into(),
        (None, Some(member)) => format!("it is a map with no usable key; of {}, {}", member.name(), member.misfit("")),
        (None, None) => NO_SET.into(),
    })
}

fn not_json(bytes: &[u8], error: &ParseError) -> String {
    match (Key::read(bytes), stray::name(bytes)) {
        (Ok(Key::Public(_)), _) => "it is one key or certificate, not a key set; save it as public_key_file".into(),
        (Ok(_), _) => PRIVATE.into(),
        (_, Some(name)) => name.into(),
        _ => format!("it is {error}"),
    }
}
