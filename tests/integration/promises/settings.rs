//! Settings and variables. Nothing lists the settings, so each word of the source is offered to the real parser.

use roomkey::Realm;

use super::{Items, find_all};
use crate::support::daemon::Daemon;
use crate::support::tokens::SECRET;

const UNKNOWN: &str = "is not a known setting";
const MISPLACED: [&str; 4] =
    ["is a top-level setting", "is a realm's setting", "is not a setting of", "is read by the shim"];

pub fn known(source: &str) -> Items {
    let mut words = find_all(r#""([a-z][a-z0-9_]*)""#, source);
    // No setting, but the name of the tables themselves.
    words.remove("realm");
    let sign_in = format!("app_id = 'a'\napp_secret = '{SECRET}'\n[sign_in]");
    let rule = format!("{sign_in}\nissuer = 'https://id.test'\nclient_id = 'c'\n[[sign_in.rule]]");
    let mut items = taken("[realm.sign_in]", &words, |line| fault(&format!("{sign_in}\n{line}")));
    items.extend(taken("[realm.sign_in.rule]", &words, |line| fault(&format!("{rule}\n{line}"))));

    // A realm recognises the settings of every profile and of the top level, if only to say where they belong.
    words.retain(|word| !fault(&format!("{word} = 1")).contains(UNKNOWN));
    for profile in fault("profile = '?'").split_once("must be one of ").unwrap().1.split(", ") {
        items.extend(taken(&format!("[realm] {profile}:"), &words, |line| {
            fault(&format!("profile = '{profile}'\n{line}"))
        }));
    }
    let daemon = Daemon::prepare("");
    items.extend(taken("top level:", &words, |line| {
        daemon.write("roomkey.toml", line);
        daemon.cli("keys list").stderr
    }));
    items
}

fn taken(table: &str, words: &Items, fault_of: impl Fn(&str) -> String) -> Items {
    let is_taken = |word: &str| {
        let fault = fault_of(&format!("{word} = 1"));
        !fault.contains(UNKNOWN) && !MISPLACED.iter().any(|text| fault.contains(text))
    };
    assert!(!is_taken("no_such_word"), "{table} {}", fault_of("no_such_word = 1"));
    words.iter().filter(|word| is_taken(word)).map(|word| format!("{table} {word}")).collect()
}

/// Those that the source names. Each top-level setting is also a variable, by one rule.
pub fn variables(source: &str) -> Items {
    let names = find_all(r#""([A-Z]+_[A-Z_]+)""#, source).into_iter();
    names.filter(|name| !name.starts_with("CARGO_")).map(|name| format!("variable: {name}")).collect()
}

fn fault(settings: &str) -> String {
    Realm::from_toml("meet.test", settings).err().map(|error| error.to_string()).unwrap_or_default()
}
