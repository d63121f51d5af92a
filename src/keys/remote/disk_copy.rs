//! The last good copy of what a key source served, kept so that it outlives a restart.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use url::Url;

use crate::base::budget::{Budget, lock};
use crate::base::{files, limits};
use crate::keys::KidHash;

const FORMAT_VERSION: u32 = 1;

pub(super) struct DiskCopies {
    folder: PathBuf,
    /// Copies that the source has withdrawn or changed, and that a read-only disk will not let go of.
    outdated: Mutex<HashSet<KidHash>>,
    warnings: Budget,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Copy {
    version: u32,
    pub(super) fetched_at_ms: i64,
    /// The seconds for which it was fresh from then on.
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
        let folder = state_dir.join("fetched").join(KidHash::of(url.as_str().trim_end_matches('/')).to_string());
        Self { folder, outdated: Mutex::default(), warnings: Budget::new(3, 1.0 / 60.0) }
    }

    pub(super) fn list(&self) -> Vec<KidHash> {
        let names = fs::read_dir(&self.folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
        names.filter_map(|name| KidHash::from_hex(name.to_str()?.strip_suffix(".json")?)).collect()
    }

    /// A copy that cannot be read is no loss while its source is up, and no use while it is down.
    pub(super) fn read(&self, id: KidHash) -> Option<Copy> {
        if lock(&self.outdated).contains(&id) {
            return None;
        }
        // As a JSON string, a byte of the body can take up to six.
        let bytes = files::read(&self.path(id), 8 * limits::KEY_SET_BYTES).ok()?;
        serde_json::from_slice::<Copy>(&bytes).ok().filter(|copy| copy.version == FORMAT_VERSION)
    }

    /// A failure costs no more than the copy: the key is in memory.
    pub(super) async fn write(&self, id: KidHash, copy: Copy) {
        let (folder, path, body) = (self.folder.clone(), self.path(id), copy.body.clone());
        let written = tokio::task::spawn_blocking(move || {
            files::create_folder(&folder, 0o700)?;
            files::replace(&path, &serde_json::to_vec(&copy)?, files::PRIVATE)
        });
        let Err(error) = written.await.unwrap_or_else(|panic| Err(panic.into())) else {
            lock(&self.outdated).remove(&id);
            return;
        };
        if self.warnings.take() {
            tracing::warn!(folder = ?self.folder, %error, "cannot save a fetched key, so it will not outlive a restart");
        }
        if self.read(id).is_some_and(|old| old.body != body) {
            self.remove(id);
        }
    }

    pub(super) fn remove(&self, id: KidHash) {
        let file = self.path(id);
        // A read-only disk refuses even to delete what is not there.
        if let Some(error) = fs::remove_file(&file).err().filter(|_| file.exists())
            && lock(&self.outdated).insert(id)
        {
            tracing::error!(?file, %error, "cannot delete the saved copy of a withdrawn key; a restart would bring it back until its source answers");
        }
    }

    fn path(&self, id: KidHash) -> PathBuf {
        self.folder.join(format!("{id}.json"))
    }
}
