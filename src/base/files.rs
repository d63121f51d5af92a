//! Bounded reads and atomic writes.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{Mode, OFlags};

use crate::base::limits;

pub(crate) const PRIVATE: u32 = 0o600;
pub(crate) const PUBLIC: u32 = 0o644;

pub(crate) fn read(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    read_from(File::open(path)?, limit)
}

pub(crate) fn read_from(source: impl Read, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        let message = format!("it is over the limit of {}", limits::describe(limit));
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(bytes)
}

/// Puts `bytes` at `path`, whole or not at all, in place of what was there.
pub(crate) fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let draft = draft(path, bytes, mode)?;
    give_to_folder_owner(draft.as_file(), path);
    draft.persist(path)?;
    sync_folder_of(path)
}

/// Like [`replace`], but fails with `AlreadyExists` if there is a file.
pub(crate) fn create(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let draft = draft(path, bytes, mode)?;
    give_to_folder_owner(draft.as_file(), path);
    draft.persist_noclobber(path)?;
    sync_folder_of(path)
}

/// Like [`create`], but for the caller's eyes alone, whoever owns the folder.
pub(crate) fn create_secret(path: &Path, bytes: &[u8]) -> io::Result<()> {
    draft(path, bytes, PRIVATE)?.persist_noclobber(path)?;
    sync_folder_of(path)
}

pub(crate) fn create_folder(path: &Path, mode: u32) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    fs::DirBuilder::new().recursive(true).mode(mode).create(path)?;
    let folder = rustix::fs::open(path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW, Mode::empty())?;
    give_to_folder_owner(&folder.into(), path);
    sync_folder_of(path)
}

pub(crate) fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn draft(path: &Path, bytes: &[u8], mode: u32) -> io::Result<tempfile::NamedTempFile> {
    let mut draft = tempfile::NamedTempFile::new_in(folder_of(path))?;
    draft.as_file().set_permissions(Permissions::from_mode(mode))?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    Ok(draft)
}

/// Root runs the commands while the daemon has a user of its own, who must be able to use what they make.
/// It goes by the open file, since that user could swap the name for a link to any file of root's.
fn give_to_folder_owner(file: &File, path: &Path) {
    if let (true, Ok(folder)) = (rustix::process::geteuid().is_root(), fs::metadata(folder_of(path))) {
        // Some file systems have no owners; the file is then as usable as it can be.
        let _ = fchown(file, Some(folder.uid()), Some(folder.gid()));
    }
}
