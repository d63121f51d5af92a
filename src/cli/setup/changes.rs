//! Changes to files, which are shown first, and then made so that all of them can be taken back.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use crate::base::{files, text};
use crate::cli::{Failure, print, tell};

#[derive(Clone)]
pub(super) struct Change {
    pub(super) path: PathBuf,
    /// None if there is no such file yet.
    pub(super) before: Option<Vec<u8>>,
    pub(super) after: Vec<u8>,
    /// What changes, for the operator. A diff would show the secrets that stand nearby.
    pub(super) notes: Vec<String>,
    pub(super) mode_if_new: u32,
}

/// What has been done so far.
#[derive(Default)]
pub(super) struct Journal(Vec<Step>);

enum Step {
    Wrote(PathBuf, Option<Vec<u8>>),
    MadeFolder(PathBuf),
    SetAccess(PathBuf, Metadata),
}

impl Change {
    pub(super) fn open(path: PathBuf) -> Result<Self, Failure> {
        let before = read(&path).map_err(|error| failed("read", &path, &error))?;
        Ok(Self {
            after: before.clone().unwrap_or_default(),
            before,
            path,
            notes: Vec::new(),
            mode_if_new: files::PUBLIC,
        })
    }

    pub(super) fn is_needed(&self) -> bool {
        self.before.as_ref() != Some(&self.after)
    }
}

pub(super) fn show(changes: &[Change]) -> Result<(), Failure> {
    for change in changes.iter().filter(|change| change.is_needed() && !change.notes.is_empty()) {
        print(change.path.display())?;
        change.notes.iter().try_for_each(|note| print(format!("  {}", text::one_line(note))))?;
    }
    Ok(())
}

impl Journal {
    pub(super) fn make(&mut self, changes: &[Change]) -> Result<(), Failure> {
        for change in changes.iter().filter(|change| change.is_needed()) {
            self.make_folder(files::folder_of(&change.path))?;
            self.write(change).map_err(|error| failed("write", &change.path, &error))?;
        }
        Ok(())
    }

    pub(super) fn make_folder(&mut self, folder: &Path) -> Result<(), Failure> {
        let missing: Vec<&Path> =
            folder.ancestors().take_while(|at| !at.as_os_str().is_empty() && !at.exists()).collect();
        for folder in missing.into_iter().rev() {
            files::create_folder(folder, 0o755).map_err(|error| failed("make", folder, &error))?;
            self.0.push(Step::MadeFolder(folder.into()));
        }
        Ok(())
    }

    pub(super) fn set_access(&mut self, path: &Path, group: Option<u32>, mode: u32) -> Result<(), Failure> {
        let mut set = || {
            self.0.push(Step::SetAccess(path.into(), path.metadata()?));
            chown(path, None, group)?;
            fs::set_permissions(path, fs::Permissions::from_mode(mode))
        };
        set().map_err(|error| failed("set the mode of", path, &error))
    }

    /// Says whether all is as it was.
    pub(super) fn take_back(self) -> bool {
        let mut is_whole = true;
        for step in self.0.iter().rev() {
            let (path, outcome) = match step {
                Step::Wrote(path, Some(before)) => {
                    (path, File::options().write(true).open(path).and_then(|file| fill(file, before)))
                }
                Step::Wrote(path, None) => (path, fs::remove_file(path)),
                Step::MadeFolder(path) => (path, fs::remove_dir(path)),
                Step::SetAccess(path, was) => (
                    path,
                    chown(path, None, Some(was.gid())).and_then(|()| fs::set_permissions(path, was.permissions())),
                ),
            };
            if let Err(error) = outcome {
                tell(format!("warning: cannot put {} back as it was: {error}", path.display()));
                is_whole = false;
            }
        }
        is_whole
    }

    /// A file that is there is written in place: renaming a new one over it would lose its links, owner and ACL.
    fn write(&mut self, Change { path, before, after, mode_if_new, .. }: &Change) -> io::Result<()> {
        if read(path)? != *before {
            return Err(io::Error::other("something else has just changed it"));
        }
        if before.is_none() {
            return files::create(path, after, *mode_if_new).map(|()| self.0.push(Step::Wrote(path.clone(), None)));
        }
        let file = File::options().write(true).open(path)?;
        self.0.push(Step::Wrote(path.clone(), before.clone()));
        fill(file, after)
    }
}

/// It is cut last, so that on a full disk the old content still fits.
fn fill(mut file: File, bytes: &[u8]) -> io::Result<()> {
    file.write_all(bytes)?;
    file.set_len(bytes.len() as u64)?;
    file.sync_all()
}

fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn failed(verb: &str, path: &Path, error: &io::Error) -> Failure {
    Failure::Trouble(format!("cannot {verb} {}: {error}{}", path.display(), super::sudo_hint(error)))
}
