//! Reads a document with errors that give the path.

use std::fmt;

use super::{Fields, Json, show};
use crate::base::text;

/// A field that is not what it must be.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct BadField {
    pub(crate) path: String,
    pub(crate) held: String,
    pub(crate) expected: String,
}

impl fmt::Display for BadField {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} holds {}; expected {}", self.path, self.held, self.expected)
    }
}

/// A place in a document, which may be empty.
#[derive(Debug, Clone)]
pub(crate) struct Field<'a> {
    path: String,
    value: Option<&'a Json>,
}

impl<'a> Field<'a> {
    pub(crate) fn root(name: &str, value: &'a Json) -> Self {
        Self { path: name.into(), value: Some(value) }
    }

    pub(crate) fn of(object: &'a Fields, name: &str) -> Self {
        Self { path: name.into(), value: object.get(name) }
    }

    pub(crate) fn value(&self) -> Option<&'a Json> {
        self.value
    }

    pub(crate) fn get(&self, name: &str) -> Self {
        self.inner(name, self.value.and_then(|value| value.get(name)))
    }

    /// Reads the field with `read` if it is there.
    pub(crate) fn optional<T>(&self, read: impl FnOnce(&Self) -> Result<T, BadField>) -> Result<Option<T>, BadField> {
        self.value.map(|_| read(self)).transpose()
    }

    pub(crate) fn string(&self) -> Result<&'a str, BadField> {
        self.read("a string", Json::as_str)
    }

    pub(crate) fn filled_string(&self) -> Result<&'a str, BadField> {
        self.read("a string that is not empty", |value| value.as_str().filter(|text| !text.is_empty()))
    }

    pub(crate) fn boolean(&self) -> Result<bool, BadField> {
        self.read("true or false", Json::as_bool)
    }

    pub(crate) fn number(&self) -> Result<f64, BadField> {
        self.read("a number", Json::as_f64)
    }

    pub(crate) fn object(&self) -> Result<Self, BadField> {
        self.read("an object", Json::as_object).map(|_| self.clone())
    }

    /// An object with no fields but `known`, so that a misspelt condition is never skipped in silence.
    pub(crate) fn object_of(&self, known: &[&str]) -> Result<Self, BadField> {
        match self.entries()?.into_iter().find(|(name, _)| !known.contains(name)) {
            Some((_, stray)) => Err(stray.bad(format!("no such field; the fields are {}", known.join(", ")))),
            None => Ok(self.clone()),
        }
    }

    pub(crate) fn entries(&self) -> Result<Vec<(&'a str, Self)>, BadField> {
        let fields = self.read("an object", Json::as_object)?;
        Ok(fields.entries().into_iter().map(|(name, value)| (name, self.inner(name, Some(value)))).collect())
    }

    /// Reads each item of a list with `read`.
    pub(crate) fn each<T>(&self, mut read: impl FnMut(&Self) -> Result<T, BadField>) -> Result<Vec<T>, BadField> {
        let items = self.read("a list", Json::as_array)?.iter().enumerate();
        items.map(|(index, item)| read(&Self::root(&format!("{}[{index}]", self.path), item))).collect()
    }

    pub(crate) fn one_of(&self, names: &[&str]) -> Result<&'a str, BadField> {
        let name = self.value.and_then(Json::as_str).filter(|name| names.contains(name));
        name.ok_or_else(|| self.bad(format!("one of {}", names.join(", "))))
    }

    pub(crate) fn read<T>(&self, expected: &str, read: impl FnOnce(&'a Json) -> Option<T>) -> Result<T, BadField> {
        self.value.and_then(read).ok_or_else(|| self.bad(expected))
    }

    pub(crate) fn bad(&self, expected: impl Into<String>) -> BadField {
        BadField { path: self.path.clone(), held: show(self.value), expected: expected.into() }
    }

    fn inner(&self, name: &str, value: Option<&'a Json>) -> Self {
        Self { path: format!("{}.{}", self.path, text::clip(name)), value }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn errors_give_the_path() {
        let scope = Json::from(&json!({"rooms": [{"name": "a"}, {"name": 7}]}));
        let names = Field::root("scope", &scope).get("rooms").each(|room| room.get("name").string());
        assert_eq!(names.unwrap_err().to_string(), "scope.rooms[1].name holds 7; expected a string");
    }
}
