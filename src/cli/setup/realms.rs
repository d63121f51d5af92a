//! Prosody's token options, merged into roomkey's file.

use std::collections::BTreeMap;
use std::path::Path;

use toml_edit::{DocumentMut, InlineTable, Item, Key};

use super::changes::Change;
use super::options::{self, Edit, Options};
use super::prosody::Survey;
use super::variables;
use crate::base::{files, text};
use crate::cli::Failure;
use crate::config::Source;

pub(super) const USUAL_FILE: &str = "/etc/roomkey/roomkey.toml";
const USUAL_START: &str = include_str!("../../../deploy/debian/roomkey.toml");

pub(super) struct Merged {
    pub(super) change: Change,
    /// The realms that Prosody asks.
    pub(super) names: Vec<String>,
    /// The line of each starts with its realm.
    pub(super) edits: Vec<Edit>,
    /// The settings that only roomkey has, each with its realm.
    pub(super) own_settings: Vec<String>,
    /// Where the realms will still differ from Prosody's options.
    pub(super) warnings: Vec<String>,
}

pub(super) fn merge(source: &Source, file: &Path, survey: &Survey) -> Result<Merged, Failure> {
    let mut change = Change { mode_if_new: files::PRIVATE, ..Change::open(file.into())? };
    let start = if file == Path::new(USUAL_FILE) { USUAL_START } else { "" };
    let saved = change.before.clone().unwrap_or_else(|| start.into());
    let Some(mut document) = text::decode(&saved).ok().and_then(|old| old.parse::<DocumentMut>().ok()) else {
        // The daemon's own reader names the line and the slip.
        source.load_from(file, &saved)?;
        return Err(Failure::Usage(format!("cannot edit {}, which is not plain TOML", file.display())));
    };
    let exported = survey.realms.as_deref().unwrap_or_default().parse::<DocumentMut>();
    let exported = exported.map_err(|_| Failure::Trouble("the shim's export is not TOML".into()))?;
    let unknown = variables::unknown_options(survey);
    let mut warnings = require_in_realms(&unknown, &document)?;
    warnings.extend(survey.untried.iter().map(|variable| {
        format!(
            "cannot tell whether a token option depends on the variable {variable}: if Prosody has it, set it here too"
        )
    }));

    let (mut names, mut edits, mut own_settings, mut appended) = (Vec::new(), Vec::new(), Vec::new(), String::new());
    for (name, options) in exported.get("realm").and_then(Item::as_table).into_iter().flatten() {
        let unknown = unknown.keys().filter(|(realm, _)| realm == name).map(|(_, key)| key.as_str());
        let (options, heading) = (Options::of(options, unknown.collect()), heading_of(name));
        // No later line can add to a table in braces.
        if let Some(realms) = document.as_table_mut().get_mut("realm").and_then(Item::as_inline_table_mut) {
            realms.entry(name).or_insert(InlineTable::new().into());
        }
        let realms = document.as_table_mut().get_mut("realm").and_then(Item::as_table_like_mut);
        let outcome = match realms.and_then(|realms| realms.get_mut(name)) {
            Some(realm) => {
                own_settings.extend(options::beyond_jitsi_s(realm).iter().map(|key| format!("`{key}` of {heading}")));
                options.update(realm, files::folder_of(file))
            }
            None => {
                // As text, so that the comments at the file's end stay above it.
                appended += &format!("\n{heading}\n");
                options.write(&mut appended)
            }
        };
        warnings.extend(outcome.differences.iter().map(|difference| format!("{heading} {difference}")));
        if !outcome.edits.is_empty() {
            change.notes.push(heading.clone());
            change.notes.extend(outcome.edits.iter().map(|edit| edit.line.clone()));
        }
        edits.extend(outcome.edits.into_iter().map(|edit| Edit { line: format!("{heading} {}", edit.line), ..edit }));
        names.push(name.to_owned());
    }
    warnings.extend(unused(&document, &names));
    if !change.notes.is_empty() {
        let edited = options::without_stale_lines(&document.to_string());
        let gap = if edited.is_empty() || edited.ends_with('\n') { "" } else { "\n" };
        change.after = text::encode_like(&saved, format!("{edited}{gap}{appended}").trim_start_matches('\n'));
    }
    Ok(Merged { change, names, edits, own_settings, warnings })
}

/// Gives a warning for each of them.
fn require_in_realms(
    unknown: &BTreeMap<(String, String), &str>,
    document: &DocumentMut,
) -> Result<Vec<String>, Failure> {
    let require = |((name, key), variable): (&(String, String), &&str)| {
        let cause =
            format!("`{key}` of {} depends on the variable {variable}, which is not set here", heading_of(name));
        let realm = document.get("realm").and_then(|realms| realms.get(name)?.as_table_like());
        match realm.is_some_and(|realm| options::is_held(realm, key)) {
            true => Ok(format!("{cause}, so it stays as it is")),
            false => Err(Failure::Usage(format!(
                "{cause}. Give setup the value that Prosody has, as in `sudo {variable}=... roomkey setup`, or write \
                 that option into the realm yourself"
            ))),
        }
    };
    unknown.iter().map(require).collect()
}

/// Such a realm stays, since a proxy or an application may still ask it.
fn unused(document: &DocumentMut, in_use: &[String]) -> Vec<String> {
    let realms = document.get("realm").and_then(Item::as_table).into_iter().flatten();
    realms
        .filter(|(name, realm)| options::are_from_prosody(realm) && !in_use.iter().any(|used| used == name))
        .map(|(name, _)| format!("Prosody no longer uses {}: take it out, unless others ask it", heading_of(name)))
        .collect()
}

fn heading_of(realm: &str) -> String {
    format!("[realm.{}]", Key::new(realm))
}
