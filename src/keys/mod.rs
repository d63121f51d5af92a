//! Public keys: their formats, the key folder, and remote sources with their cache.

mod certificate;
mod discovery;
mod fetch;
mod folder;
mod format;
mod freshness;
mod hosting;
pub(crate) mod jwk;
mod remote;
mod set;
mod stray;
#[cfg(test)]
mod tests;
mod wanted;

use std::fmt;

use sha2::{Digest, Sha256};
use url::Url;

pub(crate) use discovery::{Discovery, Issuer, TENANT_PLACEHOLDER};
pub(crate) use fetch::{Endpoint, FetchError, Redirects};
pub(crate) use folder::{Document, HostedKey, KeyFolder};
pub(crate) use format::Key;
pub(crate) use hosting::SetName;
pub(crate) use remote::{Found, Miss, RemoteSource, SourceConfig, SourceKind};
pub(crate) use set::KeySet;
pub(crate) use wanted::Wanted;

/// The SHA-256 of a `kid`, which names its key's file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct KidHash([u8; 32]);

impl KidHash {
    pub(crate) fn of(kid: &str) -> Self {
        Self(Sha256::digest(kid).into())
    }

    /// Lower-case hex only, as Jitsi writes it.
    pub(crate) fn from_hex(text: &str) -> Option<Self> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).ok()?;
        (!text.bytes().any(|byte| byte.is_ascii_uppercase())).then_some(Self(bytes))
    }

    pub(crate) fn from_file_name(name: &str) -> Option<Self> {
        Self::from_hex(name.strip_suffix(".pem")?)
    }

    pub(crate) fn file_name(self) -> String {
        format!("{self}.pem")
    }

    /// The key's address at a key server.
    pub(crate) fn file_below(self, folder: &Url) -> Url {
        let mut url = folder.clone();
        url.set_path(&format!("{}/{}", folder.path().trim_end_matches('/'), self.file_name()));
        url
    }
}

impl fmt::Display for KidHash {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}
