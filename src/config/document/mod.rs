//! TOML text as tables of settings, each value with its line.

mod slips;

use serde_json::Value;
use toml::de::{DeTable, DeValue};

use crate::base::settings::{ConfigError, Origin, Settings};

pub(super) struct Document {
    pub(super) top: Settings,
    pub(super) realms: Vec<(String, Settings)>,
}

impl Document {
    pub(super) fn parse(file: &str, text: &str) -> Result<Self, ConfigError> {
        let line_starts: Vec<usize> = text.match_indices('\n').map(|(offset, _)| offset + 1).collect();
        let place =
            |offset: usize| format!("{file}, line {}", line_starts.partition_point(|start| *start <= offset) + 1);
        // Only the message: the library's own display quotes the line, secret and all.
        let mut root = DeTable::parse(text)
            .map_err(|error| {
                let offset = error.span().map_or(0, |span| span.start);
                let line = text.split('\n').nth(line_starts.partition_point(|start| *start <= offset));
                let slip = line.filter(|_| !error.message().starts_with("duplicate")).and_then(slips::name);
                ConfigError(format!("{}: {}", place(offset), slip.as_deref().unwrap_or(error.message())))
            })?
            .into_inner();
        let misshapen = |offset| {
            ConfigError(format!(
                "{}: a realm is a table with its name in quotes, such as [realm.\"meet.example.com\"]",
                place(offset)
            ))
        };
        let mut realms = Vec::new();
        if let Some(all) = root.remove("realm") {
            for (name, table) in all.get_ref().as_table().ok_or_else(|| misshapen(all.span().start))? {
                // Without quotes, each label of a host name opens another table.
                let flat = |table: &&DeTable<'_>| {
                    !table.iter().any(|(key, value)| value.get_ref().is_table() && !is_like_sign_in(key.get_ref()))
                };
                let table = table.get_ref().as_table().filter(flat).ok_or_else(|| misshapen(name.span().start))?;
                realms.push((name.get_ref().to_string(), read_table(table, place(name.span().start), &place)));
            }
        }
        Ok(Self { top: read_table(&root, file.into(), &place), realms })
    }
}

/// A slip such as `sign-in` is let through, to be named as an unknown setting.
fn is_like_sign_in(key: &str) -> bool {
    key.replace(['_', '-'], "").eq_ignore_ascii_case("signin")
}

fn read_table(table: &DeTable<'_>, start: String, place: &dyn Fn(usize) -> String) -> Settings {
    let mut settings = Settings::new(start);
    for (key, value) in table {
        settings.set(key.get_ref(), plain(value.get_ref()), Origin::File(place(key.span().start)));
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| &items[..]);
        let inner =
            items.iter().map(|item| Some(read_table(item.get_ref().as_table()?, place(item.span().start), place)));
        if let Some(tables) = inner.collect() {
            settings.set_tables(key.get_ref(), tables);
        }
    }
    settings
}

/// Null for the types that no setting takes.
fn plain(value: &DeValue<'_>) -> Value {
    match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Boolean(flag) => (*flag).into(),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok().into(),
        DeValue::Array(items) => items.iter().map(|item| plain(item.get_ref())).collect(),
        DeValue::Table(table) => {
            table.iter().map(|(key, value)| (key.get_ref().to_string(), plain(value.get_ref()))).collect()
        }
        DeValue::Float(_) | DeValue::Datetime(_) => Value::Null,
    }
}
