//! The last good copy of what a key source served, kept so that it outlives a restart.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use url::Url;

use super::KidHash;
use crate::{files, limits};

const FORMAT_VERSION: u32 = 1;

#[derive(Clone)]
pub(super) struct DiskCopies(PathBuf);

#[derive(Serialize, Deserialize)]
pub(super) struct Copy {
    version: u32,
    pub(super) fetched_at_ms: i64,
    pub(super) max_age: Option<i64>,
    pub(super) body: String,
}

impl Copy {
    pub(super) fn new(fetched_at_ms: i64, max_age: Option<i64>, body: String) -> Self {
        Self { version: FORMAT_VERSION, fetched_at_ms, max_age, body }
    }
}

impl DiskCopies {
    pub(super) fn new(state_dir: &Path, url: &Url) -> Self {
        Self(state_dir.join("fetched").join(KidHash::of(url.as_str().trim_end_matches('/')).to_string()))
    }

    pub(super) fn list(&self) -> Vec<KidHash> {
        let names = fs::read_dir(&self.0).into_iter().flatten().flatten().map(|entry| entry.file_name());
        names.filter_map(|name| KidHash::from_hex(name.to_str()?.strip_suffix(".json")?)).collect()
    }

    /// A copy that cannot be read is no loss while its source is up, and no use while it is down.
    pub(super) fn read(&self, id: KidHash) -> Option<Copy> {
        // As a JSON string, a byte of the body can take up to six.
        let bytes = files::read(&self.path(id), 8 * limits::KEY_SET_BYTES).ok()?;
        serde_json::from_slice::<Copy>(&bytes).ok().filter(|copy| copy.version == FORMAT_VERSION)
    }

    pub(super) async fn write(&self, id: KidHash, copy: Copy) {
        let (folder, path) = (self.0.clone(), self.path(id));
        let written = tokio::task::spawn_blocking(move || {
            files::create_folder(&folder, 0o700)?;
            files::replace(&path, &serde_json::to_vec(&copy)?, files::PRIVATE)
        });
        if let Err(error) = written.await.unwrap_or_else(|panic| Err(panic.into())) {
            tracing::warn!(folder = ?self.0, %error, "cannot save a fetched key, so it will not outlive a restart");
        }
    }

    pub(super) fn remove(&self, id: KidHash) {
        if let Some(error) =
            fs::remove_file(self.path(id)).err().filter(|error| error.kind() != io::ErrorKind::NotFound)
        {
            tracing::error!(file = ?self.path(id), %error, "cannot delete the saved copy of a withdrawn key");
        }
    }

    fn path(&self, id: KidHash) -> PathBuf {
        self.0.join(format!("{id}.json"))
    }
}
