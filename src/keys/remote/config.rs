//! Where a source of keys is, and how long its answers are kept.

use url::Url;

use crate::base::tls::Authority;
use crate::keys::Issuer;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum SourceKind {
    /// A file for each key, named by the hash of its `kid`.
    KeyServer,
    /// A JWKS or a map of certificates.
    KeySet,
    /// The key set that this issuer's discovery document names.
    Provider(Issuer),
    /// That document, which a `Provider` keeps in a cache of the same make.
    Discovery(Issuer),
}

/// Realms whose sources are configured alike share one, across reloads too.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct SourceConfig {
    pub(crate) kind: SourceKind,
    pub(crate) url: Url,
    pub(crate) authority: Option<Authority>,
    pub(crate) refresh_seconds: Option<i64>,
    pub(crate) stale_seconds: i64,
    pub(crate) capacity: u64,
}

impl SourceConfig {
    pub(crate) fn new(kind: SourceKind, url: Url, authority: Option<Authority>) -> Self {
        Self { kind, url, authority, refresh_seconds: None, stale_seconds: 86_400, capacity: 128 }
    }

    pub(crate) fn of_provider(issuer: Issuer, authority: Option<Authority>) -> Self {
        let mut url = issuer.document_url().clone();
        // Keeps the saved keys apart from the saved document.
        url.set_fragment(Some("jwks_uri"));
        Self::new(SourceKind::Provider(issuer), url, authority)
    }

    /// Whether it can find the key of a token that has no `kid`.
    pub(crate) fn is_set(&self) -> bool {
        self.kind != SourceKind::KeyServer
    }

    pub(super) fn discovery(&self) -> Option<Self> {
        let SourceKind::Provider(issuer) = &self.kind else { return None };
        Some(Self { kind: SourceKind::Discovery(issuer.clone()), url: issuer.document_url().clone(), ..self.clone() })
    }
}
