//! Parsing JSON without building the parts that nobody will read. Building is the largest part of a verdict's own cost.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::Value;

use crate::json::Object;
use crate::limits;

/// The parts of an object to keep.
pub(crate) enum Outline {
    Whole,
    /// These fields alone.
    Only(&'static [(&'static str, Outline)]),
    /// Every field, with this one cut down.
    Trimming(&'static str, &'static Outline),
}

impl Outline {
    /// `None` for anything out of the ordinary, which a full parse then deals with.
    pub(crate) fn parse(&self, bytes: &[u8]) -> Option<Object> {
        // Depth cannot be measured in what is skipped, but it cannot exceed the number of brackets.
        let count =
            |chunk: &[u8]| usize::from(chunk.iter().map(|byte| u8::from(matches!(byte, b'{' | b'['))).sum::<u8>());
        if bytes.chunks(128).map(count).sum::<usize>() > limits::JSON_DEPTH {
            return None;
        }
        let mut deserializer = serde_json::Deserializer::from_str(std::str::from_utf8(bytes).ok()?);
        let object = deserializer.deserialize_map(self).ok()?;
        deserializer.end().ok().map(|()| object)
    }

    fn of_field(&self, name: &str) -> Option<&Self> {
        match self {
            Self::Only(fields) => fields.iter().find(|(kept, _)| *kept == name).map(|(_, outline)| outline),
            Self::Trimming(trimmed, outline) if *trimmed == name => Some(outline),
            Self::Trimming(..) | Self::Whole => Some(&Self::Whole),
        }
    }
}

impl<'de> DeserializeSeed<'de> for &Outline {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        match self {
            Outline::Whole => serde::Deserialize::deserialize(deserializer),
            _ => deserializer.deserialize_map(self).map(Value::Object),
        }
    }
}

impl<'de> Visitor<'de> for &Outline {
    type Value = Object;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Object, A::Error> {
        let mut object = Object::new();
        while let Some(name) = fields.next_key::<&str>()? {
            match self.of_field(name) {
                Some(outline) => drop(object.insert(name.into(), fields.next_value_seed(outline)?)),
                None => fields.next_value::<IgnoredAny>().map(drop)?,
            }
        }
        Ok(object)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn keeps_what_it_names_and_leaves_the_unusual_to_a_full_parse() {
        const OUTLINE: Outline = Outline::Trimming("a", &Outline::Only(&[("b", Outline::Whole)]));
        let parse = |text: &str| OUTLINE.parse(text.as_bytes()).map(Value::from);
        assert_eq!(parse(r#"{"a": {"b": [1], "c": {}}, "d": 1, "d": 2}"#), Some(json!({"a": {"b": [1]}, "d": 2})));
        let deep = format!(r#"{{"a": {{"c": {}{}}}}}"#, "[".repeat(63), "]".repeat(63));
        for unusual in [r#"{"a": null}"#, r#"{"a": {"\u0062": 1}}"#, r#"{"a": {"c": x}}"#, "{} {}", "[]", &deep] {
            assert_eq!(parse(unusual), None, "{unusual}");
        }
    }
}
