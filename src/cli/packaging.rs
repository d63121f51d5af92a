//! The files that come with the binary: the shim, man pages and shell completions.

use std::path::Path;
use std::process::ExitCode;

use clap::CommandFactory;
use include_dir::{Dir, include_dir};

use super::{Cli, Failure, Outcome, print, tell};
use crate::base::files;

static SHIM: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/lua");

pub(super) fn write_shim(folder: &Path) -> Outcome {
    let failed = |error| Failure::Trouble(format!("cannot write the shim to {}: {error}", folder.display()));
    require_own_folder(folder)?;
    // Prosody has a user of its own, whatever umask root has.
    rustix::process::umask(0o022.into());
    copy_shim(folder).map_err(failed)?;
    let folder = folder.canonicalize().map_err(failed)?;
    tell("Put this folder first in Prosody's plugin_paths, then restart Prosody:");
    print(folder.display()).map(|()| ExitCode::SUCCESS)
}

pub(super) fn completions(shell: clap_complete::Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "roomkey", &mut script);
    print(String::from_utf8_lossy(&script).trim_end()).map(|()| ExitCode::SUCCESS)
}

pub(super) fn man(folder: Option<&Path>) -> Outcome {
    let failed = |error| Failure::Trouble(format!("cannot write the man page: {error}"));
    let command = Cli::command().disable_help_subcommand(true);
    if let Some(folder) = folder {
        std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder)).map_err(failed)?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut page = Vec::new();
    clap_mangen::Man::new(command).render(&mut page).map_err(failed)?;
    print(String::from_utf8_lossy(&page).trim_end()).map(|()| ExitCode::SUCCESS)
}

/// The shim's files bear the stock names, so writing them among Jitsi's own would destroy the way back.
pub(super) fn require_own_folder(folder: &Path) -> Result<(), Failure> {
    let taken = shim_files().into_iter().find(|(name, _)| folder.join(name).exists());
    match taken.filter(|_| !folder.join("mod_roomkey.lua").exists()) {
        Some((name, _)) => Err(Failure::Usage(format!(
            "{} holds another {}; give the shim a folder of its own",
            folder.display(),
            name.display()
        ))),
        None => Ok(()),
    }
}

pub(super) fn copy_shim(folder: &Path) -> std::io::Result<()> {
    shim_files().into_iter().map(|(name, content)| (folder.join(name), content)).try_for_each(|(path, content)| {
        files::create_folder(files::folder_of(&path), 0o755)?;
        files::replace(&path, content, files::PUBLIC)
    })
}

/// Each with its path inside the shim's folder.
pub(super) fn shim_files() -> Vec<(&'static Path, &'static [u8])> {
    let (mut folders, mut found) = (vec![&SHIM], Vec::new());
    while let Some(folder) = folders.pop() {
        found.extend(folder.files().map(|file| (file.path(), file.contents())));
        folders.extend(folder.dirs());
    }
    found
}
