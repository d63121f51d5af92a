//! Prosody's token options, merged into roomkey's file.

use std::path::Path;

use toml_edit::{DocumentMut, Item, Key};

use super::changes::Change;
use super::options::{self, Options};
use crate::base::{files, text};
use crate::cli::{Failure, tell};
use crate::config::Source;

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
        let (options, heading) = (Options::of(options), heading_of(name));
        let realms = document.as_table_mut().get_mut("realm").and_then(Item::as_table_like_mut);
        let outcome = match realms.and_then(|realms| realms.get_mut(name)) {
            Some(realm) => options.update(realm, files::folder_of(file)),
            None => {
                // As text, so that the comments at the file's end stay above it.
                appended += &format!("\n{heading}\n");
                options.write(&mut appended)
            }
        };
        outcome.differences.iter().for_each(|difference| tell(format!("warning: {heading} {difference}")));
        if !outcome.changes.is_empty() {
            change.notes.push(heading);
            change.notes.extend(outcome.changes);
        }
        names.push(name.to_owned());
    }
    tell_of_unused(&document, &names);
    let adds_secret = change.notes.iter().any(|note| note.starts_with("app_secret"));
    if !change.notes.is_empty() {
        let edited = options::without_stale_lines(&document.to_string());
        let gap = if edited.is_empty() || edited.ends_with('\n') { "" } else { "\n" };
        change.after = text::encode_like(&saved, format!("{edited}{gap}{appended}").trim_start_matches('\n'));
    }
    Ok(Merged { change, names, adds_secret })
}

/// Such a realm stays, since a proxy or an application may still ask it.
fn tell_of_unused(document: &DocumentMut, in_use: &[String]) {
    for (name, realm) in document.get("realm").and_then(Item::as_table).into_iter().flatten() {
        if options::are_from_prosody(realm) && !in_use.iter().any(|used| used == name) {
            tell(format!("warning: Prosody no longer uses {}: take it out, unless others ask it", heading_of(name)));
        }
    }
}

fn heading_of(realm: &str) -> String {
    format!("[realm.{}]", Key::new(realm))
}
