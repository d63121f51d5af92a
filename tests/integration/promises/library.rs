//! The library's items, signatures and traits, from rustdoc's pages: its JSON needs a nightly toolchain.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use regex::Regex;
use roomkey::{Realm, Realms, Room};
use serde_json::Value;

use super::{Items, files_under, find_all};
use crate::support::process::run;

/// No program on a stable toolchain can name these, and rustdoc's list of them changes.
const UNSTABLE_TRAITS: [&str; 3] = ["Freeze", "StructuralPartialEq", "UnsafeUnpin"];

pub fn items(package: &Path) -> Items {
    let cargo = |line: &str| run(Command::new(env!("CARGO")).current_dir(package).args(line.split(' '))).ok();
    let built = cargo("doc --locked --lib --no-deps --message-format json");
    let messages = built.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let mut files = messages.filter_map(|message| message["filenames"][0].as_str().map(String::from));
    let index = files.find(|file| file.ends_with("roomkey/index.html")).unwrap();
    let folder = Path::new(&index).parent().unwrap();
    let (mut items, page_name) = (Items::new(), Regex::new(r"\w+\.(\w+)\.html").unwrap());
    for page in files_under(folder, "html") {
        // As in `vonage/struct.Path.html`.
        let name = page.strip_prefix(folder).unwrap().to_str().unwrap();
        let path = page_name.replace(name, "$1").replace('/', "::");
        let html = fs::read_to_string(&page).unwrap();
        items.extend(declarations(&html).map(|declaration| format!("{path}: {declaration}")));
    }
    items
}

fn declarations(html: &str) -> impl Iterator<Item = String> {
    let own = html.split(r#"id="blanket-implementations""#).next().unwrap();
    let (inherent, traits) = own.split_at(
        own.find(r#"id="trait-implementations""#)
            .or(own.find(r#"id="synthetic-implementations""#))
            .unwrap_or(own.len()),
    );
    let found = [
        find_all(r#"(?s)<pre class="rust item-decl">(.*?)(?:\{|</pre>)"#, own),
        find_all(r#"(?s)<h[34] class="code-header">(.*?)</h[34]>"#, inherent),
        find_all(r#"(?s)class="structfield section-header">(.*?)</span>"#, inherent),
        find_all(r#"(?s)<h3 class="code-header">(.*?)</h3>"#, traits),
    ];
    let is_promise = |line: &String| {
        let is_of_trait = line.contains(" for ") && !line.contains('!');
        !line.starts_with("impl") || is_of_trait && !UNSTABLE_TRAITS.iter().any(|name| line.contains(name))
    };
    found.into_iter().flatten().map(|html| plain(&html)).filter(is_promise)
}

/// On one line, and without the names of parameters, which no caller depends on.
fn plain(html: &str) -> String {
    static REPLACEMENTS: LazyLock<[(Regex, &str); 10]> = LazyLock::new(|| {
        [
            ("</div>", " "),
            ("<[^>]*>|ⓘ", ""),
            ("&lt;", "<"),
            ("&gt;", ">"),
            ("&#39;", "'"),
            ("&amp;", "&"),
            (r"\s+", " "),
            (r"\( ", "("),
            (r",? \)", ")"),
            (r"(\(|, )[a-z_0-9]+: ", "$1"),
        ]
        .map(|(from, to)| (Regex::new(from).unwrap(), to))
    });
    REPLACEMENTS
        .iter()
        .fold(html.to_owned(), |text, (from, to)| from.replace_all(&text, *to).into_owned())
        .trim()
        .into()
}

/// A signature does not show that its future may move between threads. If one may not, this does not compile.
const _: fn(&Realm) = |realm| {
    fn is_send(_: impl Send) {}
    is_send((realm.verify(""), realm.authorize("", Room::new("")), Realms::open("")));
    is_send((realm.auth_user("", ""), realm.is_valid_token(""), realm.get_acls("")));
};
