//! Token options that Prosody's files take from a variable which setup lacks.
//!
//! What `prosodyctl` gives for those is a fallback or nothing, while the running Prosody may have the variable.

use std::collections::{BTreeMap, BTreeSet};

use toml_edit::{DocumentMut, Item};

use super::prosody::Survey;

/// The variable, by realm and option.
pub(super) fn unknown_options(survey: &Survey) -> BTreeMap<(String, String), &str> {
    let here = options_in(survey.realms.as_deref().unwrap_or_default());
    let mut unknown = BTreeMap::new();
    for variant in &survey.variants {
        for (realm, key, _) in &here ^ &options_in(&variant.realms) {
            unknown.insert((realm, key), variant.variable.as_str());
        }
    }
    unknown
}

/// Each with its realm and its value.
fn options_in(exported: &str) -> BTreeSet<(String, String, String)> {
    let document: DocumentMut = exported.parse().unwrap_or_default();
    let mut options = BTreeSet::new();
    for (name, realm) in document.get("realm").and_then(Item::as_table).into_iter().flatten() {
        let entries = realm.as_table().into_iter().flatten();
        options.extend(entries.map(|(key, value)| (name.into(), key.into(), value.to_string())));
    }
    options
}
