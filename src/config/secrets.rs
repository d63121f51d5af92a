//! Settings that are secrets, each of which also has a `_file` form.

use std::path::Path;

use crate::base::settings::{ConfigError, Settings, is_placeholder};
use crate::base::text::{self, Secret};
use crate::base::{files, limits};

/// `key`, or its `_file` form if that is the one given.
pub(super) fn key_in_use(settings: &Settings, key: &str) -> String {
    Some(format!("{key}_file")).filter(|file_key| settings.has(file_key)).unwrap_or_else(|| key.into())
}

/// One secret or a list of them. They may still be empty.
pub(super) fn read_all(settings: &Settings, key: &str, base: &Path) -> Result<Vec<Secret>, ConfigError> {
    let file_key = format!("{key}_file");
    match (settings.list(key)?, settings.list(&file_key)?) {
        (Some(_), Some(_)) => Err(settings.error(&file_key, format!("and `{key}` are both set; keep one"))),
        (texts, None) => Ok(texts.into_iter().flatten().map(Secret::new).collect()),
        (None, Some(paths)) => {
            let unusable = |why| settings.error(&file_key, format!("cannot be used: {why}"));
            paths.iter().map(|path| read_secret_file(&base.join(path)).map_err(unusable)).collect()
        }
    }
}

pub(super) fn read_one(settings: &Settings, key: &str, base: &Path) -> Result<Option<Secret>, ConfigError> {
    let mut all = read_all(settings, key, base)?;
    if all.len() > 1 {
        return Err(settings.error(&key_in_use(settings, key), "takes one value, not a list"));
    }
    require_filled(settings, key, &all).map(|()| all.pop())
}

/// A secret that travels in an `Authorization` header.
pub(super) fn read_token(settings: &Settings, key: &str, base: &Path) -> Result<Option<Secret>, ConfigError> {
    match read_one(settings, key, base)? {
        Some(token) if token.expose().contains(char::is_control) || token.expose().trim() != token.expose() => {
            Err(settings.error(&key_in_use(settings, key), "must have no line break, and no space at either end"))
        }
        token => Ok(token),
    }
}

pub(super) fn require_filled(settings: &Settings, key: &str, secrets: &[Secret]) -> Result<(), ConfigError> {
    if secrets.iter().any(|secret| is_placeholder(secret.expose())) {
        let problem =
            "is empty or \"<no value>\", which anyone could guess: set a real one (`openssl rand -hex 32` makes one)";
        return Err(settings.error(&key_in_use(settings, key), problem));
    }
    Ok(())
}

/// The file's one line, without the blank space that editors leave around it. A PEM key may take several.
pub(crate) fn read_secret_file(path: &Path) -> Result<Secret, String> {
    // The path stays out of these messages: a secret pasted into the wrong setting would show in it.
    let bytes = files::read(path, limits::KEY_FILE_BYTES).map_err(|error| error.to_string())?;
    let text = text::decode(&bytes).map_err(|_| "it is not text in UTF-8 or UTF-16")?;
    let text = text.trim();
    if text.contains('\n') && !text.contains("-----BEGIN ") && !text.contains("\"kty\"") {
        return Err("it has more than one line; leave the secret alone in it".into());
    }
    Ok(Secret::new(text))
}
