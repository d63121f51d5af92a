//! Adding keys to the key folder and removing them.
//!
//! A key is `[<set>/]<hash>.pem`. A hash cannot be turned back into its `kid`, which a JWKS needs, so that lies
//! beside it as `<hash>.kid`.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use super::{Key, KeyFolder, KidHash};
use crate::base::text::quote;
use crate::base::{files, limits};
use crate::jws::PublicKey;
use crate::refusal::{Code, Refusal};

const LONGEST_KID: usize = 1024;

/// A set's folder name, which is empty for the top one.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct SetName(String);

impl SetName {
    pub(crate) fn new(name: &str) -> Result<Self, String> {
        let plain = |letter: char| letter.is_ascii_alphanumeric() || matches!(letter, '-' | '_' | '.');
        match name {
            "." => Ok(Self::default()),
            _ if (1..=255).contains(&name.len()) && !name.starts_with('.') && name.chars().all(plain) => {
                Ok(Self(name.into()))
            }
            _ => {
                Err("a set is \".\" or one folder name of letters, digits, -, _ and dots, not starting with a dot"
                    .into())
            }
        }
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl KeyFolder {
    /// Hosts `key`, and says whether that changed anything.
    pub(crate) fn add(&self, set: &SetName, kid: &str, key: &PublicKey, replace: bool) -> Result<bool, Refusal> {
        if kid.is_empty() || kid.len() > LONGEST_KID || kid.contains(char::is_control) {
            return Err(Refusal::bad_request(format!("a kid has 1 to {LONGEST_KID} bytes and no control character")));
        }
        if key.is_weak() {
            return Err(Refusal::bad_request(format!("the key is {key}; the least is 2048 bits")));
        }
        let path = self.path_of(set, KidHash::of(kid));
        let pem = key.to_pem();
        let prepared = files::create_folder(&self.root, 0o755)
            .and_then(|()| files::create_folder(files::folder_of(&path), 0o755))
            .and_then(|()| files::replace(&path.with_extension("kid"), kid.as_bytes(), files::PUBLIC));
        // Creating first, and looking only if that fails, leaves two writers no gap to replace each other in.
        let changed = match prepared.and_then(|()| files::create(&path, pem.as_bytes(), files::PUBLIC)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && path.symlink_metadata().is_ok() => {
                let held = files::read(&path, limits::KEY_FILE_BYTES).ok().and_then(|bytes| Key::read(&bytes).ok());
                let same = held.is_some_and(|held| held.into_public() == *key);
                if !same && !replace {
                    return Err(Refusal::new(Code::KeyExists, "Another key has this kid").with_hint(format!(
                        "the kid {} already has a different key; choose a new kid, or ask to replace it",
                        quote(kid)
                    )));
                }
                files::replace(&path, pem.as_bytes(), files::PUBLIC).map(|()| !same)
            }
            created => created.map(|()| true),
        };
        changed.and_then(|changed| self.rescan().map(|()| changed)).map_err(|error| self.unwritable(&error))
    }

    pub(crate) fn remove(&self, set: &SetName, hash: KidHash) -> Result<(), Refusal> {
        let path = self.path_of(set, hash);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(Refusal::new(Code::NotFound, "No such key").with_hint(format!("there is no {}", path.display())))
            }
            removed => {
                // A dropped-in key has no such file, and one that is left behind names nothing.
                let _ = fs::remove_file(path.with_extension("kid"));
                let done = removed.and_then(|()| files::sync_folder_of(&path)).and_then(|()| self.rescan());
                done.map_err(|error| self.unwritable(&error))
            }
        }
    }

    pub(crate) fn path_of(&self, set: &SetName, hash: KidHash) -> PathBuf {
        self.root.join(set.as_str()).join(hash.file_name())
    }

    fn unwritable(&self, error: &io::Error) -> Refusal {
        Refusal::new(Code::StoreUnavailable, "The key folder cannot be written")
            .with_hint(format!("{}: {error} (setting: keys_dir)", self.root.display()))
    }
}
