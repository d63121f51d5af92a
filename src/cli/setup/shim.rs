//! Which folder Prosody is to take the shim from.

use std::path::Path;

use super::changes::Change;
use super::prosody::Survey;
use crate::cli::{Failure, packaging, tell};

pub(super) const PACKAGE_FOLDER: &str = "/usr/share/roomkey/prosody/";
pub(super) const USUAL_FOLDER: &str = "/usr/local/share/roomkey/prosody/";

/// The entry for `plugin_paths`, and the files to write there.
pub(super) fn plan(named: Option<&str>, survey: &Survey) -> Result<(String, Vec<Change>), Failure> {
    if let Some(module) = &survey.overriding {
        return Err(Failure::Usage(format!(
            "{module} comes ahead of every folder in plugin_paths, so the shim would not be loaded: move it away"
        )));
    }
    if let Some(module) = survey.patched.first() {
        let loss = format!("{module} differs from Jitsi's own, and does not run once the shim comes first");
        if survey.shim_in_force().is_none() {
            return Err(Failure::Usage(format!(
                "{loss}. Put what it adds into a module of its own, which can hook Jitsi's events, and move it away"
            )));
        }
        tell(format!("warning: {loss}"));
    }
    let is_packaged = Path::new(PACKAGE_FOLDER).join("mod_roomkey.lua").exists();
    if is_packaged && named.is_none_or(|named| is_same_folder(named, PACKAGE_FOLDER)) {
        return Ok((PACKAGE_FOLDER.into(), Vec::new()));
    }
    let is_current = |folder: &&str| files_of(folder).is_ok_and(|files| !files.iter().any(Change::is_needed));
    let present = || survey.folders.first().map(|first| first.path.as_str()).filter(is_current);
    let folder = named.or_else(present).unwrap_or(USUAL_FOLDER);
    packaging::require_own_folder(Path::new(folder))?;
    Ok((folder.into(), files_of(folder)?))
}

/// As Prosody needs it: absolute, and without the character at which it splits its paths.
pub(super) fn entry_for(folder: &Path) -> Result<String, Failure> {
    let absolute = std::path::absolute(folder).ok();
    let text = absolute.as_deref().and_then(Path::to_str).filter(|text| !text.contains([';', '\\']));
    let unfit = || Failure::Usage("--shim-dir must be a path in UTF-8, without a semicolon or a backslash".into());
    Ok(format!("{}/", text.ok_or_else(unfit)?.trim_end_matches('/')))
}

pub(super) fn is_same_folder(one: &str, other: &str) -> bool {
    Path::new(one) == Path::new(other)
}

fn files_of(folder: &str) -> Result<Vec<Change>, Failure> {
    let change = |(name, content): (&Path, &[u8])| {
        Ok(Change { after: content.into(), ..Change::open(Path::new(folder).join(name))? })
    };
    packaging::shim_files().into_iter().map(change).collect()
}
