//! Commands that are printed for a person to paste.

use std::ffi::OsStr;

/// `roomkey` if the `PATH` finds this very program, else its path.
pub(super) fn own_name() -> String {
    let Ok(program) = std::env::current_exe() else { return "roomkey".into() };
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).find_map(|folder| folder.join("roomkey").canonicalize().ok());
    if found.as_ref() == Some(&program) { "roomkey".into() } else { word(program) }
}

/// `text` as one word of a POSIX shell.
pub(super) fn word(text: impl AsRef<OsStr>) -> String {
    let text = text.as_ref().to_string_lossy();
    if !text.is_empty() && text.chars().all(|letter| letter.is_ascii_alphanumeric() || "/._-+:@".contains(letter)) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
