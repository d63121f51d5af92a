//! `tests/public/` records what is public, an item on each line. Nothing in it may go away.

mod api;
mod commands;
mod library;
mod metrics;
mod release;
mod settings;
mod shim;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::support::daemon::{BINARY, Daemon};
use crate::support::repository;

type Items = BTreeSet<String>;

#[test]
fn the_library_keeps_its_items() {
    hold_to_record("library", library::items(&repository("")));
}

#[test]
fn the_api_keeps_its_routes_and_fields() {
    hold_to_record("api", api::routes_and_fields(BINARY));
}

#[test]
fn the_codes_keep_their_names_and_statuses() {
    hold_to_record("codes", api::codes(&rust_source(&repository("src"))));
}

#[test]
fn the_commands_keep_their_flags() {
    hold_to_record("commands", commands::items(BINARY));
}

#[test]
fn the_configuration_keeps_its_settings_and_variables() {
    let source = rust_source(&repository("src"));
    hold_to_record("settings", &settings::known(&source) | &settings::variables(&source));
}

#[test]
fn the_metrics_keep_their_names_and_labels() {
    hold_to_record("metrics", metrics::items(BINARY));
}

#[test]
fn the_shim_keeps_its_options() {
    hold_to_record("shim", shim::items(BINARY));
}

fn hold_to_record(kind: &str, present: Items) {
    let recorded = recorded(kind);
    let (gone, new) = (lines(&(&recorded - &present)), lines(&(&present - &recorded)));
    if std::env::var_os("ROOMKEY_TEST_RECORD").is_some() {
        fs::write(record(kind), lines(&(&recorded | &present))).unwrap();
    } else if gone.is_empty() {
        assert!(
            new.is_empty(),
            "new, and not in tests/public/{kind}.txt:\n{new}If users need it, and it can stay for good, add it with \
            `ROOMKEY_TEST_RECORD=1 tests/run promises::`."
        );
    }
    assert!(gone.is_empty(), "promised in tests/public/{kind}.txt, and gone or changed:\n{gone}New:\n{new}");
}

fn record(kind: &str) -> PathBuf {
    repository(&format!("tests/public/{kind}.txt"))
}

fn recorded(kind: &str) -> Items {
    fs::read_to_string(record(kind)).unwrap().lines().map(String::from).collect()
}

fn lines(items: &Items) -> String {
    items.iter().map(|item| format!("{item}\n")).collect()
}

fn serve(binary: &str, config: &str) -> Daemon {
    let mut daemon = Daemon::prepare(config);
    if binary != BINARY {
        daemon.prelude = format!("exec '{binary}' serve");
    }
    daemon.start();
    daemon
}

fn files_under(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let found = paths.flat_map(|path| if path.is_dir() { files_under(&path, extension) } else { vec![path] });
    found.filter(|path| path.extension().is_some_and(|own| own == extension)).collect()
}

/// Without the unit tests.
fn rust_source(folder: &Path) -> String {
    let files = files_under(folder, "rs").into_iter().filter(|path| !path.ends_with("tests.rs"));
    let code = |text: String| text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned();
    files.map(|path| code(fs::read_to_string(path).unwrap())).collect()
}

/// The first group of each match.
fn find_all(pattern: &str, text: &str) -> Items {
    regex::Regex::new(pattern).unwrap().captures_iter(text).map(|found| found[1].to_owned()).collect()
}
