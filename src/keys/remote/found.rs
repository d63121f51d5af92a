//! The keys that may have signed a token.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::entry::{Content, Entry};
use super::{RemoteSource, SourceKind};
use crate::jws::{Algorithm, PublicKey, Unverified, Verified, VerifyingKey};
use crate::keys::set::Unnamed;
use crate::keys::{KidHash, Wanted};

pub(crate) struct Found {
    /// At least one, each with its own `kid` where the token has none.
    keys: Vec<(Arc<PublicKey>, Option<String>)>,
    unproven: Option<(Arc<RemoteSource>, KidHash, Arc<Entry>)>,
}

impl Found {
    pub(crate) fn local(key: Arc<PublicKey>) -> Self {
        Self { keys: vec![(key, None)], unproven: None }
    }

    /// If there are several, all fit the algorithm, and all or none are weak.
    pub(crate) fn first(&self) -> &PublicKey {
        &self.keys[0].0
    }

    pub(crate) fn count(&self) -> usize {
        self.keys.len()
    }

    /// Hands the token back if none of the keys signed it.
    pub(crate) async fn verify(
        self,
        mut token: Unverified<'_>,
        algorithm: Algorithm,
    ) -> Result<Verified, Box<Unverified<'_>>> {
        for (key, kid) in self.keys {
            match token.verify(algorithm, [key.as_ref() as &dyn VerifyingKey].into_iter()) {
                Err(unsigned) => token = *unsigned,
                Ok(verified) => {
                    if let Some((source, id, entry)) = self.unproven
                        && !entry.proven.swap(true, Ordering::Relaxed)
                    {
                        source.throttle.refund();
                        Box::pin(source.save(id, &entry, key.to_pem())).await;
                    }
                    return Ok(verified.by_key(kid));
                }
            }
        }
        Err(token.into())
    }

    pub(super) fn among(
        source: &Arc<RemoteSource>,
        id: KidHash,
        entry: &Arc<Entry>,
        wanted: &Wanted<'_>,
    ) -> Option<Self> {
        let keys = match &entry.content {
            Content::One(key) => vec![(key.clone(), None)],
            Content::Set(set) => {
                let is_provider = matches!(source.config.kind, SourceKind::Provider(_));
                let found = set.find(wanted, if is_provider { Unnamed::OrTheOnlyKey } else { Unnamed::KeysWithoutKid });
                let own_kid = |kid: &Option<String>| if wanted.kid.is_none() { kid.clone() } else { None };
                found.into_iter().map(|(member, key)| (key.clone(), own_kid(&member.kid))).collect()
            }
            Content::Discovery(_) => Vec::new(),
        };
        let unproven = (!entry.proven.load(Ordering::Relaxed)).then(|| (source.clone(), id, entry.clone()));
        (!keys.is_empty()).then_some(Self { keys, unproven })
    }
}
