//! The size limits on outside input.

pub(crate) const TOKEN_BYTES: usize = 64 * 1024;
pub(crate) const BODY_BYTES: usize = 128 * 1024;
pub(crate) const JSON_DEPTH: usize = 64;
pub(crate) const KEY_FILE_BYTES: usize = 64 * 1024;
pub(crate) const KEY_SET_BYTES: usize = 1024 * 1024;

/// A limit as messages name it.
pub(crate) fn describe(bytes: usize) -> String {
    match bytes / 1024 {
        kib if kib < 1024 => format!("{kib} KiB"),
        kib => format!("{} MiB", kib / 1024),
    }
}
