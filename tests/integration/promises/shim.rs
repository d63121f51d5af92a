//! The modules of the shim that the binary writes, and the options that they read from Prosody.

use std::fs;
use std::process::Command;

use super::{Items, files_under, find_all};
use crate::support::process::run;

pub fn items(binary: &str) -> Items {
    let folder = tempfile::tempdir().unwrap();
    run(Command::new(binary).arg("shim").arg(folder.path())).ok();
    let mut items = Items::new();
    for file in files_under(folder.path(), "lua") {
        let name = file.strip_prefix(folder.path()).unwrap().to_str().unwrap();
        items.extend((!name.starts_with("roomkey/")).then(|| format!("file {name}")));
        let code = fs::read_to_string(&file).unwrap();
        let read = find_all(r#"get_option\w*\(\s*"(\w+)""#, &code);
        let exported = find_all(r#"\{ "(\w+)", "(?:string|array|boolean|number)" \}"#, &code);
        items.extend(read.union(&exported).map(|option| format!("option {option}")));
    }
    items
}
