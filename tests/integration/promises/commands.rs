//! Commands, flags and arguments, from the binary's help.

use std::process::Command;

use super::{Items, find_all};
use crate::support::process::run;

pub fn items(binary: &str) -> Items {
    items_of(binary, &[])
}

fn items_of(binary: &str, words: &[&str]) -> Items {
    let help = run(Command::new(binary).env_clear().args(words).arg("-h")).ok();
    let command = [&["roomkey"], words].concat().join(" ");
    let mut items = Items::new();
    for entry in section(&help, "Commands:").iter().filter(|entry| !entry.starts_with("help ")) {
        items.extend(items_of(binary, &[words, &[entry.split(' ').next().unwrap()]].concat()));
    }
    for (index, entry) in section(&help, "Arguments:").iter().enumerate() {
        let argument = format!("{command} <argument {}>", index + 1);
        items.extend(listed("possible values", entry).map(|value| format!("{argument} = {value}")));
        items.extend(entry.starts_with('[').then(|| format!("{argument} is optional")));
        items.insert(argument);
    }
    for entry in section(&help, "Options:") {
        let usage = entry.split("  ").next().unwrap();
        let value = if usage.contains('<') { " <value>" } else { "" };
        for flag in find_all(r"(?:^| )(--?[\w-]+)", usage).into_iter().chain(listed("alias(?:es)?", &entry)) {
            items.extend(listed("possible values", &entry).map(|value| format!("{command} {flag} = {value}")));
            items.extend(usage.contains('[').then(|| format!("{command} {flag}")));
            items.insert(format!("{command} {flag}{value}"));
        }
    }
    items.insert(command);
    items
}

/// Each entry on one line, however the help is wrapped.
fn section(help: &str, title: &str) -> Vec<String> {
    let lines = help.lines().skip_while(|line| *line != title).skip(1);
    let mut entries: Vec<String> = Vec::new();
    for line in lines.take_while(|line| line.is_empty() || line.starts_with(' ')).filter(|line| !line.is_empty()) {
        match entries.last_mut().filter(|_| line.starts_with("       ")) {
            Some(entry) => *entry += &format!(" {}", line.trim()),
            None => entries.push(format!("{}{}", line.trim(), if line.trim().contains("  ") { "" } else { " " })),
        }
    }
    entries
}

/// The words of a note such as `[possible values: a, b]`.
fn listed(label: &str, entry: &str) -> impl Iterator<Item = String> + use<> {
    let note = find_all(&format!(r"\[{label}: ([^\]]+)\]"), entry).pop_first().unwrap_or_default();
    find_all(r"([^, ]+)", &note).into_iter()
}
