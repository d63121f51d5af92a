//! Prosody's token options, merged into roomkey's file.

use std::path::Path;

use toml_edit::{DocumentMut, Item, Key, TableLike, Value};

use super::changes::Change;
use crate::base::{files, text};
use crate::cli::{Failure, tell};
use crate::config::{Source, TOKEN_OPTIONS, read_secret_file};

pub(super) const USUAL_FILE: &str = "/etc/roomkey/roomkey.toml";
const USUAL_START: &str = include_str!("../../../deploy/debian/roomkey.toml");

pub(super) struct Merged {
    pub(super) change: Change,
    /// The realms that Prosody asks.
    pub(super) names: Vec<String>,
    pub(super) adds_secret: bool,
}

pub(super) fn merge(source: &Source, file: &Path, exported: &str) -> Result<Merged, Failure> {
    let mut change = Change { mode_if_new: files::PRIVATE, ..Change::open(file.into())? };
    let start = if file == Path::new(USUAL_FILE) { USUAL_START } else { "" };
    let saved = change.before.clone().unwrap_or_else(|| start.into());
    let Some(mut document) = text::decode(&saved).ok().and_then(|old| old.parse::<DocumentMut>().ok()) else {
        // The daemon's own reader names the line and the slip.
        source.load_from(file, &saved)?;
        return Err(Failure::Usage(format!("cannot edit {}, which is not plain TOML", file.display())));
    };
    let exported: DocumentMut =
        exported.parse().map_err(|_| Failure::Trouble("the shim's export is not TOML".into()))?;

    let (mut names, mut appended) = (Vec::new(), String::new());
    for (name, options) in exported.get("realm").and_then(Item::as_table).into_iter().flatten() {
        let options: Vec<(&str, &Value)> =
            options.as_table().into_iter().flatten().filter_map(|(key, item)| Some((key, item.as_value()?))).collect();
        let heading = format!("[realm.{}]", Key::new(name));
        let realms = document.as_table_mut().get_mut("realm").and_then(Item::as_table_like_mut);
        let set = match realms.and_then(|realms| realms.get_mut(name)?.as_table_like_mut()) {
            Some(realm) => update(realm, &options, &heading, files::folder_of(file)),
            None => {
                // As text, so that the comments at the file's end stay above it.
                appended += &format!("\n{heading}\n");
                appended.extend(options.iter().map(|(key, value)| format!("{key} = {}\n", bare(value))));
                options
            }
        };
        if !set.is_empty() {
            change.notes.push(heading);
            change.notes.extend(set.iter().map(|(key, value)| format!("{key} = {}", masked(key, value))));
        }
        names.push(name.to_owned());
    }
    let adds_secret = change.notes.iter().any(|note| note.starts_with("app_secret"));
    if !change.notes.is_empty() {
        let edited = document.to_string();
        let gap = if edited.is_empty() || edited.ends_with('\n') { "" } else { "\n" };
        change.after = text::encode_like(&saved, format!("{edited}{gap}{appended}").trim_start_matches('\n'));
    }
    Ok(Merged { change, names, adds_secret })
}

/// Gives the options that it had to set.
fn update<'a>(
    realm: &mut dyn TableLike,
    options: &[(&'a str, &'a Value)],
    heading: &str,
    base: &Path,
) -> Vec<(&'a str, &'a Value)> {
    let set: Vec<_> = options.iter().copied().filter(|(key, value)| !is_in_force(realm, key, value, base)).collect();
    for (key, value) in &set {
        let mut value = (*value).clone();
        match realm.get_mut(key).and_then(Item::as_value_mut) {
            Some(old) => {
                *value.decor_mut() = old.decor().clone();
                *old = value;
            }
            None => replace_twin(realm, key, value),
        }
    }
    for key in TOKEN_OPTIONS.iter().filter(|key| realm.contains_key(key) && options.iter().all(|(set, _)| set != *key))
    {
        tell(format!("note: {heading} keeps its `{key}`, which Prosody does not set"));
    }
    set
}

/// A secret and its `_file` form cannot both stand, so the new one takes over the other's comments.
fn replace_twin(realm: &mut dyn TableLike, key: &str, mut value: Value) {
    let twin = format!("{key}_file");
    let above = realm.key(&twin).map(|twin| twin.leaf_decor().clone()).unwrap_or_default();
    *value.decor_mut() =
        realm.remove(&twin).as_ref().and_then(Item::as_value).map(|old| old.decor().clone()).unwrap_or_default();
    realm.entry_format(&Key::new(key).with_leaf_decor(above)).or_insert(value.into());
}

/// A rotation lists Prosody's one secret or algorithm among others, and a secret may be in a file.
fn is_in_force(realm: &dyn TableLike, key: &str, wanted: &Value, base: &Path) -> bool {
    let held = |key: &str| realm.get(key).and_then(Item::as_value).map(texts).unwrap_or_default();
    let in_files = held(&format!("{key}_file")).into_iter().filter_map(|file| read_secret_file(&base.join(file)).ok());
    match wanted {
        Value::String(one) if matches!(key, "app_secret" | "signature_algorithm") => {
            held(key).contains(one.value()) || in_files.into_iter().any(|secret| secret.is(one.value()))
        }
        _ => realm.contains_key(key) && held(key) == texts(wanted),
    }
}

fn texts(value: &Value) -> Vec<String> {
    match value {
        Value::Array(items) => items.iter().flat_map(texts).collect(),
        Value::String(text) => vec![text.value().clone()],
        _ => vec![bare(value)],
    }
}

fn bare(value: &Value) -> String {
    value.clone().decorated("", "").to_string()
}

fn masked(key: &str, value: &Value) -> String {
    let url = value.as_str().and_then(|text| url::Url::parse(text).ok());
    match url.filter(|url| !url.username().is_empty() || url.password().is_some() || url.query().is_some()) {
        _ if key == "app_secret" => super::MASK.into(),
        Some(url) => format!("{:?} (with its credentials)", text::public_url(&url)),
        None => bare(value),
    }
}
