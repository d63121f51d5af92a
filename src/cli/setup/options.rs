//! One realm's options, brought in line with Prosody's.

use std::path::Path;

use toml_edit::{Item, Key, TableLike, Value};

use crate::base::text;
use crate::config::{TOKEN_OPTIONS, read_secret_file};

/// Ends each line that setup adds, so that a later run can tell it from the operator's own.
const MARK: &str = " # from Prosody";
/// Ends a line that is to go. Taking its key out of the table would take the comments above it too.
const TO_GO: &str = " # to be taken out by roomkey setup";
const KEY_SOURCES: [&str; 3] = ["app_secret", "asap_key_server", "cache_keys_url"];

/// What Prosody sets for one realm.
pub(super) struct Options<'a> {
    set: Vec<(&'a str, &'a Value)>,
    /// Those that only Prosody's own process can know. The realm's stay as they are.
    unknown: Vec<&'a str>,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub(super) edits: Vec<Edit>,
    /// Where the realm still differs from Prosody.
    pub(super) differences: Vec<String>,
}

pub(super) struct Edit {
    /// With secrets masked.
    pub(super) line: String,
    pub(super) adds_secret: bool,
    /// It gives a realm that is there other keys than it has.
    pub(super) changes_keys: bool,
}

impl Edit {
    fn new_line(key: &str, value: &Value) -> Self {
        Self { line: masked(key, value), adds_secret: key == "app_secret", changes_keys: false }
    }

    fn update(key: &str, value: &Value, aside: &str) -> Self {
        Self {
            line: masked(key, value) + aside,
            changes_keys: KEY_SOURCES.contains(&key),
            ..Self::new_line(key, value)
        }
    }

    fn removal(key: &str) -> Self {
        let line = format!("takes out {key}, which Prosody no longer sets");
        Self { line, adds_secret: false, changes_keys: KEY_SOURCES.contains(&key) }
    }
}

impl<'a> Options<'a> {
    pub(super) fn of(exported: &'a Item, unknown: Vec<&'a str>) -> Self {
        let entries = exported.as_table().into_iter().flatten().filter(|(key, _)| !unknown.contains(key));
        Self { set: entries.filter_map(|(key, item)| Some((key, item.as_value()?))).collect(), unknown }
    }

    /// The lines of a realm that is not there yet.
    pub(super) fn write(&self, file: &mut String) -> Outcome {
        file.extend(self.set.iter().map(|(key, value)| format!("{key} = {}{MARK}\n", bare(value))));
        let edits = self.set.iter().map(|(key, value)| Edit::new_line(key, value)).collect();
        Outcome { edits, differences: Vec::new() }
    }

    /// Files that the realm names are found from `base`. The text must then go through [`without_stale_lines`].
    pub(super) fn update(&self, realm: &mut Item, base: &Path) -> Outcome {
        let (mut outcome, mark) = (Outcome::default(), if realm.is_table() { MARK } else { "" });
        let Some(realm) = realm.as_table_like_mut() else { return outcome };
        for &(key, value) in &self.set {
            match others_beside(realm, key, value, base) {
                Some(0) => {}
                Some(count) => {
                    let advice = "take them out when the rotation is over";
                    outcome.differences.push(format!("has {count} more in `{key}` than Prosody's: {advice}"));
                }
                None => {
                    let aside = if is_held(realm, key) { ", in place of the realm's" } else { "" };
                    set(realm, key, value.clone(), mark);
                    outcome.edits.push(Edit::update(key, value, aside));
                }
            }
        }
        for key in TOKEN_OPTIONS.into_iter().filter(|key| !self.has(key)) {
            let Some(value) = realm.get_mut(key).and_then(Item::as_value_mut) else { continue };
            if is_marked(value) && self.does_without(key) {
                *value = Value::from(false).decorated(" ", TO_GO);
                outcome.edits.push(Edit::removal(key));
            } else if self.has_key_source() || !KEY_SOURCES.contains(&key) {
                outcome.differences.push(format!("keeps its `{key}`, which Prosody does not set"));
            }
        }
        outcome
    }

    /// Whether an option's absence means Jitsi's default, and not that it has moved to roomkey.
    fn does_without(&self, key: &str) -> bool {
        match key {
            // This may be its last copy, and beside a key URL it is unused.
            "app_secret" => false,
            "asap_key_server" | "cache_keys_url" | "signature_algorithm" => self.has_key_source(),
            _ => self.has("app_id"),
        }
    }

    fn has_key_source(&self) -> bool {
        KEY_SOURCES.iter().any(|key| self.has(key))
    }

    fn has(&self, key: &str) -> bool {
        self.unknown.contains(&key) || self.set.iter().any(|(own, _)| *own == key)
    }
}

pub(super) fn without_stale_lines(file: &str) -> String {
    file.split_inclusive('\n').filter(|line| !line.trim_end().ends_with(TO_GO)).collect()
}

/// The realm's settings that Jitsi's modules have no option for.
pub(super) fn beyond_jitsi_s(realm: &Item) -> Vec<&str> {
    let keys = realm.as_table_like().into_iter().flat_map(|realm| realm.iter()).map(|(key, _)| key);
    keys.filter(|key| !TOKEN_OPTIONS.contains(key) && !["app_secret_file", "profile", "system_of"].contains(key))
        .collect()
}

pub(super) fn is_held(realm: &dyn TableLike, key: &str) -> bool {
    realm.contains_key(key) || realm.contains_key(&format!("{key}_file"))
}

pub(super) fn are_from_prosody(realm: &Item) -> bool {
    realm.as_table().is_some_and(|realm| realm.iter().filter_map(|(_, item)| item.as_value()).any(is_marked))
}

fn is_marked(value: &Value) -> bool {
    let comment = value.decor().suffix().and_then(|suffix| suffix.as_str());
    comment.is_some_and(|comment| comment.trim() == MARK.trim())
}

fn set(realm: &mut dyn TableLike, key: &str, mut value: Value, mark: &str) {
    if let Some(old) = realm.get_mut(key).and_then(Item::as_value_mut) {
        *value.decor_mut() = old.decor().clone();
        *old = value;
        return;
    }
    // A secret and its `_file` form cannot both stand, so the new one takes over the other's comments.
    let twin = format!("{key}_file");
    let above = realm.key(&twin).map(|twin| twin.leaf_decor().clone()).unwrap_or_default();
    match realm.remove(&twin).as_ref().and_then(Item::as_value) {
        Some(old) => *value.decor_mut() = old.decor().clone(),
        None => value = value.decorated(" ", mark),
    }
    realm.entry_format(&Key::new(key).with_leaf_decor(above)).or_insert(value.into());
}

/// None if Prosody's value is not in force. A rotation lists it among others, and a secret may be in a file.
fn others_beside(realm: &dyn TableLike, key: &str, wanted: &Value, base: &Path) -> Option<usize> {
    let held = |key: &str| realm.get(key).and_then(Item::as_value).map(texts).unwrap_or_default();
    let (Value::String(one), "app_secret" | "signature_algorithm") = (wanted, key) else {
        return (realm.contains_key(key) && held(key) == texts(wanted)).then_some(0);
    };
    let in_file = |file: String| read_secret_file(&base.join(file)).is_ok_and(|secret| secret.is(one.value()));
    let in_files = held(&format!("{key}_file")).into_iter().map(in_file);
    let are_prosody_s: Vec<bool> = held(key).iter().map(|text| text == one.value()).chain(in_files).collect();
    are_prosody_s.contains(&true).then(|| are_prosody_s.iter().filter(|is_prosody_s| !**is_prosody_s).count())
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
        _ if key == "app_secret" => format!("{key} = {}", super::MASK),
        Some(url) => format!("{key} = {:?} (with its credentials)", text::public_url(&url)),
        None => format!("{key} = {}", bare(value)),
    }
}
