//! A folder of `src/` imports only from those below it, in the order of the table in `docs/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use crate::support::repository;

/// Each name in the table's first column, with its row.
fn layers() -> BTreeMap<String, usize> {
    let page = fs::read_to_string(repository("docs/architecture.md")).unwrap();
    let rows = page.lines().skip_while(|line| !line.starts_with("| `src/`")).skip(2);
    let names = |(row, line): (usize, &str)| {
        let cell = line.split('|').nth(1).unwrap();
        let name = |quoted: &str| (quoted.trim_end_matches('/').trim_end_matches(".rs").to_owned(), row);
        cell.split('`').skip(1).step_by(2).map(name).collect::<Vec<_>>()
    };
    rows.take_while(|line| line.starts_with('|')).enumerate().flat_map(names).collect()
}

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => path.extension().filter(|ending| *ending == "rs").map(|_| path.into()).into_iter().collect(),
    }
}

/// What follows each way to the crate's root: `crate::`, or `super::` as often as the file is deep.
fn imports(source: &str, depth: usize) -> BTreeSet<String> {
    let code: String = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let first_word = |path: &str| path.trim().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
    let mut names = BTreeSet::new();
    for (way, text) in
        [("crate::".to_owned(), &code[..]), ("super::".repeat(depth), code.split("mod tests {").next().unwrap())]
    {
        for rest in text.split(&way).skip(1) {
            match rest.strip_prefix('{') {
                Some(group) => names.extend(group.split(';').next().unwrap().split(',').map(first_word)),
                None => names.extend([first_word(rest)]),
            }
        }
    }
    names.remove("");
    names
}

#[test]
fn no_folder_imports_from_one_above_it_or_beside_it() {
    let (layers, root) = (layers(), repository("src"));
    let mut seen = BTreeSet::new();
    for file in sources(&root) {
        let path = file.strip_prefix(&root).unwrap().with_extension("");
        let own = path.iter().next().unwrap().to_str().unwrap().to_owned();
        if own == "lib" || own == "main" {
            continue;
        }
        let row = *layers.get(&own).unwrap_or_else(|| panic!("docs/architecture.md has no row for {own}"));
        let depth = path.iter().filter(|part| *part != "mod").count();
        for name in imports(&fs::read_to_string(&file).unwrap(), depth).into_iter().filter(|name| *name != own) {
            // A name that the root exports could come from any layer, so only the top one may use it.
            let is_below = layers.get(&name).map_or(row == 0, |other| *other > row);
            assert!(is_below, "{} imports {name}, which is not below it", file.display());
        }
        seen.insert(own);
    }
    assert_eq!(seen, layers.into_keys().collect());
}

#[test]
fn every_way_of_importing_is_seen() {
    let source =
        "use crate::{cli,\n  http::App,\n};\nfn f() { crate::realm::g(); super::super::keys::h(); super::near(); }";
    assert_eq!(Vec::from_iter(imports(source, 2)), ["cli", "http", "keys", "realm"]);
}
