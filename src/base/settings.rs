//! One table of settings, from a file or from variables, with errors that say where a value came from.
//!
//! No message here shows a value, since any of them might be a secret.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;

use serde_json::{Map, Value};

use crate::base::text;

/// A fault in the configuration. The text names the place and never holds a secret.
#[derive(Debug, Clone, PartialEq)]
pub struct ConfigError(pub(crate) String);

impl fmt::Display for ConfigError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for ConfigError {}

#[derive(Clone)]
pub(crate) enum Origin {
    /// A file and a line.
    File(String),
    /// A variable's name.
    Variable(String),
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::File(place) | Self::Variable(place)) = self;
        formatter.write_str(place)
    }
}

#[derive(Clone)]
pub(crate) struct Settings {
    /// Where the table starts, for errors about what it lacks.
    place: String,
    entries: BTreeMap<String, (Value, Origin)>,
    /// The entries that are a table or a list of tables once more, with the place of each of their values.
    tables: BTreeMap<String, Vec<Settings>>,
}

impl Settings {
    pub(crate) fn new(place: impl Into<String>) -> Self {
        Self { place: place.into(), entries: BTreeMap::new(), tables: BTreeMap::new() }
    }

    pub(crate) fn set(&mut self, key: &str, value: impl Into<Value>, origin: Origin) {
        self.entries.insert(key.into(), (value.into(), origin));
    }

    /// For a key that is [`set`](Self::set) too.
    pub(crate) fn set_tables(&mut self, key: &str, tables: Vec<Self>) {
        self.tables.insert(key.into(), tables);
    }

    pub(crate) fn remove(&mut self, key: &str) {
        self.entries.remove(key);
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.entries.contains_key(key)
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        self.entries.keys().map(String::as_str)
    }

    pub(crate) fn reject_unknown(&self, known: &[&str]) -> Result<(), ConfigError> {
        let Some(key) = self.keys().find(|key| !known.contains(key)) else {
            return Ok(());
        };
        let nearest = text::nearest(key, known.iter().copied()).unwrap_or_default();
        Err(self.error(key, format!("is not a known setting; the nearest is `{nearest}`")))
    }

    pub(crate) fn string(&self, key: &str) -> Result<Option<&str>, ConfigError> {
        self.read(key, "a string in quotes", |value| value.as_str())
    }

    pub(crate) fn required_string(&self, key: &str) -> Result<&str, ConfigError> {
        let text = self.string(key)?.filter(|text| !is_placeholder(text));
        text.ok_or_else(|| self.error(key, "is required and must not be empty"))
    }

    pub(crate) fn boolean(&self, key: &str, default: bool) -> Result<bool, ConfigError> {
        let value = self.read(key, "true or false", |value| value.as_bool().or_else(|| parse_boolean(value.as_str()?)));
        Ok(value?.unwrap_or(default))
    }

    pub(crate) fn integer(&self, key: &str, range: RangeInclusive<i64>) -> Result<Option<i64>, ConfigError> {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.read(key, &expected, |value| {
            let number = value.as_i64().or_else(|| value.as_str()?.trim().parse().ok());
            number.filter(|number| range.contains(number))
        })
    }

    pub(crate) fn seconds(&self, key: &str, least: i64) -> Result<Option<i64>, ConfigError> {
        self.integer(key, least..=i64::from(i32::MAX))
    }

    /// A list of strings, or one string standing for a list of one.
    pub(crate) fn list(&self, key: &str) -> Result<Option<Vec<String>>, ConfigError> {
        self.read(key, "a string or a list of strings", |value| match value {
            Value::Array(items) => items.iter().map(|item| item.as_str().map(String::from)).collect(),
            _ => value.as_str().map(|text| vec![text.into()]),
        })
    }

    pub(crate) fn object(&self, key: &str) -> Result<Option<&Map<String, Value>>, ConfigError> {
        self.read(key, "a table, such as { name = \"value\" }", |value| value.as_object())
    }

    /// A list of tables, or one table standing for a list of one.
    pub(crate) fn tables(&self, key: &str) -> Result<&[Self], ConfigError> {
        Ok(self.read(key, "a table", |_| self.tables.get(key))?.map_or(&[], Vec::as_slice))
    }

    pub(crate) fn error(&self, key: &str, problem: impl fmt::Display) -> ConfigError {
        let place = self.entries.get(key).map_or_else(|| self.place.clone(), |(_, origin)| origin.to_string());
        ConfigError(format!("{place}: `{}` {problem}", text::clip(key)))
    }

    fn read<'a, T>(
        &'a self,
        key: &str,
        expected: &str,
        convert: impl FnOnce(&'a Value) -> Option<T>,
    ) -> Result<Option<T>, ConfigError> {
        let Some((value, _)) = self.entries.get(key) else {
            return Ok(None);
        };
        convert(value).map(Some).ok_or_else(|| self.error(key, format!("must be {expected}")))
    }
}

/// Empty, or what Docker's templates write for a variable that is not set.
pub(crate) fn is_placeholder(text: &str) -> bool {
    matches!(text.trim(), "" | "<no value>")
}

/// The spellings that docker-jitsi-meet takes.
pub(crate) fn parse_boolean(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "1" | "t" | "true" | "y" | "yes" | "on" => Some(true),
        "0" | "f" | "false" | "n" | "no" | "off" => Some(false),
        _ => None,
    }
}
