//! The key folder as it stood at the last look, ready to serve.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::{Key, KidHash, SetName, jwk};
use crate::base::budget::lock;
use crate::base::{files, limits};
use crate::jws::PublicKey;

/// Polled, because no file notification follows the symlink swap of a Kubernetes volume or works over NFS.
const RESCAN_EVERY: Duration = Duration::from_millis(750);

pub(crate) struct KeyFolder {
    pub(super) root: PathBuf,
    sets: ArcSwap<BTreeMap<String, Set>>,
    seen: Mutex<HashMap<PathBuf, Seen>>,
}

pub(crate) struct HostedKey {
    pub(crate) set: String,
    pub(crate) hash: KidHash,
    /// Unknown for a file that was dropped into the folder.
    pub(crate) kid: Option<String>,
    pub(crate) key: Arc<PublicKey>,
    pem: OnceLock<Document>,
}

/// A body with its entity tag.
#[derive(Clone)]
pub(crate) struct Document {
    pub(crate) body: Bytes,
    pub(crate) etag: Bytes,
}

#[derive(Default)]
struct Set {
    keys: HashMap<KidHash, Arc<HostedKey>>,
    jwks: OnceLock<Document>,
}

struct Seen {
    stamp: Stamp,
    key: Option<Arc<HostedKey>>,
    problem: Option<String>,
}

/// Changes whenever the file does, or gains or loses the file that holds its `kid`.
type Stamp = (u64, u64, i64, i64, bool);

impl KeyFolder {
    /// A missing folder is an empty one.
    pub(crate) fn open(root: &Path) -> Result<Arc<Self>, String> {
        let folder = Self { root: root.into(), sets: ArcSwap::default(), seen: Mutex::default() };
        folder.rescan().map_err(|error| format!("cannot read the key folder {}: {error}", root.display()))?;
        Ok(folder.into())
    }

    /// Follows changes for as long as the folder is in use.
    pub(crate) fn watch(self: &Arc<Self>) {
        let folder = Arc::downgrade(self);
        std::thread::spawn(move || {
            let mut failing = false;
            while let Some(outcome) = folder.upgrade().map(|folder| folder.rescan()) {
                if let (Err(error), false) = (&outcome, failing) {
                    tracing::warn!(%error, "cannot read the key folder; its keys stay as they were");
                }
                failing = outcome.is_err();
                std::thread::sleep(RESCAN_EVERY);
            }
        });
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    pub(crate) fn get(&self, set: &str, hash: KidHash) -> Option<Arc<HostedKey>> {
        self.sets.load().get(set)?.keys.get(&hash).cloned()
    }

    pub(crate) fn jwks(&self, set: &str) -> Option<Document> {
        let sets = self.sets.load();
        let set = sets.get(set)?;
        let document = set.jwks.get_or_init(|| {
            let keys: Vec<_> =
                set.sorted().filter_map(|hosted| jwk::write(&hosted.key, hosted.kid.as_deref())).collect();
            Document::new(json!({"keys": keys}).to_string())
        });
        Some(document.clone())
    }

    pub(crate) fn all(&self) -> Vec<Arc<HostedKey>> {
        self.sets.load().values().flat_map(Set::sorted).cloned().collect()
    }

    pub(crate) fn count(&self) -> usize {
        self.sets.load().values().map(|set| set.keys.len()).sum()
    }

    /// The files that need the operator's attention.
    pub(crate) fn problems(&self) -> BTreeMap<PathBuf, String> {
        lock(&self.seen).iter().filter_map(|(path, seen)| Some((path.clone(), seen.problem.clone()?))).collect()
    }

    /// On an error nothing changes, so that a passing fault such as a lack of file descriptors withdraws no key.
    pub(super) fn rescan(&self) -> io::Result<()> {
        let mut seen = lock(&self.seen);
        let mut listing = Listing::default();
        listing.add_folder(&self.root, "")?;
        let mut fresh = Vec::new();
        for (path, (set, stamp)) in &listing.files {
            if seen.get(path).is_none_or(|known| known.stamp != *stamp) {
                fresh.push((path.clone(), Seen::read(path, &listing.sets[*set], *stamp)?));
            }
        }
        let same_sets = listing.sets.len() == self.sets.load().len()
            && listing.sets.iter().all(|set| self.sets.load().contains_key(set));
        if fresh.is_empty() && listing.files.len() == seen.len() && same_sets {
            return Ok(());
        }
        for (file, problem) in fresh.iter().filter_map(|(path, seen)| Some((path, seen.problem.as_ref()?))) {
            tracing::warn!(?file, "{problem}");
        }
        seen.retain(|path, _| listing.files.contains_key(path));
        seen.extend(fresh);
        let mut sets: BTreeMap<String, Set> = listing.sets.into_iter().map(|name| (name, Set::default())).collect();
        for hosted in seen.values().filter_map(|seen| seen.key.as_ref()) {
            sets.entry(hosted.set.clone()).or_default().keys.insert(hosted.hash, hosted.clone());
        }
        self.sets.store(sets.into());
        Ok(())
    }
}

impl HostedKey {
    /// Always encoded anew from the public key, so nothing else in the file can leak.
    pub(crate) fn pem(&self) -> &Document {
        self.pem.get_or_init(|| Document::new(self.key.to_pem()))
    }

    pub(crate) fn describe(&self) -> serde_json::Value {
        let set = if self.set.is_empty() { "." } else { &self.set };
        json!({"set": set, "kid": self.kid, "hash": self.hash.to_string(), "type": self.key.to_string(), "path": self.url_path()})
    }

    pub(crate) fn url_path(&self) -> String {
        format!("/asap/{}{}{}", self.set, if self.set.is_empty() { "" } else { "/" }, self.hash.file_name())
    }
}

impl Document {
    fn new(body: String) -> Self {
        Self { etag: format!("\"{}\"", hex::encode(&Sha256::digest(&body)[..16])).into(), body: body.into() }
    }
}

impl Set {
    fn sorted(&self) -> impl Iterator<Item = &Arc<HostedKey>> {
        self.keys.iter().collect::<BTreeMap<_, _>>().into_values()
    }
}

#[derive(Default)]
struct Listing {
    sets: Vec<String>,
    /// Each with the index of its set.
    files: HashMap<PathBuf, (usize, Stamp)>,
}

impl Listing {
    fn add_folder(&mut self, folder: &Path, set: &str) -> io::Result<()> {
        let index = self.sets.len();
        self.sets.push(set.into());
        let entries = match fs::read_dir(folder) {
            // Such as the lost+found of a mounted volume.
            Err(error) if error.kind() == ErrorKind::PermissionDenied && !set.is_empty() => return Ok(()),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            entries => entries?,
        };
        let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let names: HashSet<String> = names.collect::<io::Result<_>>()?;
        for name in names.iter().filter(|name| !name.starts_with('.') && !name.ends_with(".kid")) {
            let path = folder.join(name);
            // A dangling link is a file that is not there.
            let Ok(metadata) = fs::metadata(&path) else { continue };
            if metadata.is_file() {
                let has_kid = name.strip_suffix(".pem").is_some_and(|stem| names.contains(&format!("{stem}.kid")));
                self.files.insert(path, (index, stamp(&metadata, has_kid)));
            } else if metadata.is_dir() && set.is_empty() && SetName::new(name).is_ok() {
                self.add_folder(&path, name)?;
            }
        }
        Ok(())
    }
}

fn stamp(file: &Metadata, has_kid: bool) -> Stamp {
    (file.ino(), file.size(), file.ctime(), file.ctime_nsec(), has_kid)
}

impl Seen {
    fn read(path: &Path, set: &str, stamp: Stamp) -> io::Result<Self> {
        let key = match files::read(path, limits::KEY_FILE_BYTES) {
            Ok(bytes) => Key::read(&bytes),
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::PermissionDenied | ErrorKind::FileTooLarge
                ) =>
            {
                Err(error.to_string())
            }
            Err(error) => return Err(error),
        };
        let hash = path.file_name().and_then(|name| KidHash::from_file_name(name.to_str()?));
        let problem = match (&key, hash) {
            (Ok(key), _) if key.is_private() => {
                Some("a private key lies in the key folder; it is never served, but move it out".into())
            }
            (Ok(_), None) => {
                Some("this key is not served, as its name is not <sha256 of kid>.pem; use `roomkey keys add`".into())
            }
            (Ok(Key::Public(key)), _) if key.is_weak() => {
                Some(format!("this key is {key}; roomkey verifies with 2048 bits or more"))
            }
            (Err(why), Some(_)) => Some(format!("this key file is not served: {why}")),
            _ => None,
        };
        let key = key.ok().zip(hash).map(|(key, hash)| {
            let kid = files::read(&path.with_extension("kid"), limits::KEY_FILE_BYTES).ok();
            let kid = kid.and_then(|kid| String::from_utf8(kid).ok()).filter(|kid| KidHash::of(kid) == hash);
            Arc::new(HostedKey { set: set.into(), hash, kid, key: key.into_public().into(), pem: OnceLock::new() })
        });
        Ok(Self { stamp, key, problem })
    }
}
