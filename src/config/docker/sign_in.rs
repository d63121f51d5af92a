//! Sign-in for the realm that Docker's variables make. Rules do not fit in a variable, so one names a file.

use std::path::Path;

use super::super::document::Document;
use super::Environment;
use crate::base::settings::{ConfigError, Origin, Settings};
use crate::base::{files, limits, text};
use crate::json::Object;

const VARIABLE: &str = "ROOMKEY_SIGN_IN_FILE";

/// The file holds the body of a `sign_in` table.
pub(super) fn add_to(realm: &mut Settings, environment: &Environment<'_>) -> Result<(), ConfigError> {
    let Some(name) = environment.get(VARIABLE) else { return Ok(()) };
    let error = |why: String| ConfigError(format!("{VARIABLE}: {name} {why}"));
    let bytes =
        files::read(Path::new(name), limits::KEY_SET_BYTES).map_err(|why| error(format!("cannot be read: {why}")))?;
    let text = text::decode(&bytes).map_err(|line| error(format!("is not UTF-8 or UTF-16 in line {line}")))?;
    let Document { top: mut table, realms } = Document::parse(name, &text)?;
    if !realms.is_empty() || table.has("sign_in") {
        return Err(error(
            "takes the settings of sign_in alone: write them at the top, and each rule as [[rule]]".into(),
        ));
    }
    let keys: Vec<String> = table.keys().filter(|key| key.ends_with("_file")).map(String::from).collect();
    for key in keys {
        let path = files::folder_of(Path::new(name)).join(table.required_string(&key)?);
        table.set(&key, path.to_string_lossy(), Origin::File(name.into()));
    }
    if let Some(url) = environment.get("PUBLIC_URL").filter(|_| !table.has("site_url")) {
        table.set("site_url", url, Origin::Variable("PUBLIC_URL".into()));
    }
    realm.set("sign_in", Object::new(), Origin::Variable(VARIABLE.into()));
    realm.set_tables("sign_in", vec![table]);
    Ok(())
}
