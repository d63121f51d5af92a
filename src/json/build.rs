//! Builds [`Fields`] from what serde_json reads.

use std::fmt;
use std::sync::LazyLock;

use compact_str::CompactString;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Number;

use super::{Fields, Json, ParseError};
use crate::base::limits;

/// Room for the claims of most tokens, so that their list never moves.
const USUAL_FIELDS: usize = 12;

impl Fields {
    pub(crate) fn parse(text: &str) -> Result<Self, ParseError> {
        // Any crate in a program can switch on serde_json's `arbitrary_precision`, which hands floats over as objects.
        static FLOATS_ARE_NUMBERS: LazyLock<bool> = LazyLock::new(|| matches!(build("0.5"), Ok(Json::Number(_))));
        match build(text) {
            Ok(Json::Object(fields)) if *FLOATS_ARE_NUMBERS => Ok(fields),
            // The general way has the words for each fault.
            _ => super::parse_object(text).map(|object| Self::from(&object)),
        }
    }
}

fn build(text: &str) -> serde_json::Result<Json> {
    let (mut deserializer, mut json) = (serde_json::Deserializer::from_str(text), Json::Null);
    Builder { place: &mut json, levels_left: limits::JSON_DEPTH }.deserialize(&mut deserializer)?;
    deserializer.end().map(|()| json)
}

/// Writes a value where it will stay, since passing it back through serde would copy it at every step.
struct Builder<'a> {
    place: &'a mut Json,
    levels_left: usize,
}

impl Builder<'_> {
    #[inline]
    fn put<E>(self, value: Json) -> Result<(), E> {
        *self.place = value;
        Ok(())
    }

    fn levels_inside<E: de::Error>(&self) -> Result<usize, E> {
        self.levels_left.checked_sub(1).ok_or_else(|| E::custom(ParseError::TooDeep))
    }
}

impl<'de> DeserializeSeed<'de> for Builder<'_> {
    type Value = ();

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Builder<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.put(Json::Null)
    }

    fn visit_bool<E>(self, truth: bool) -> Result<(), E> {
        self.put(Json::Bool(truth))
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        self.put(Json::Number(number.into()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        self.put(Json::Number(number.into()))
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<(), E> {
        self.put(Json::Number(Number::from_f64(number).ok_or_else(|| E::custom("number out of range"))?))
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.put(Json::String(text.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut source: A) -> Result<(), A::Error> {
        let (levels_left, mut items) = (self.levels_inside()?, Vec::new());
        while source.next_element_seed(Builder { place: items.push_mut(Json::Null), levels_left })?.is_some() {}
        items.pop();
        self.put(Json::Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut source: A) -> Result<(), A::Error> {
        let (levels_left, mut fields) = (self.levels_inside()?, Vec::new());
        while let Some(place) = source.next_key_seed(Name(&mut fields))? {
            source.next_value_seed(Builder { place, levels_left })?;
        }
        self.put(Json::Object(Fields(fields)))
    }
}

/// Adds a field, and gives the place for its value.
struct Name<'a>(&'a mut Vec<(CompactString, Json)>);

impl<'de, 'a> DeserializeSeed<'de> for Name<'a> {
    type Value = &'a mut Json;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<'a> Visitor<'_> for Name<'a> {
    type Value = &'a mut Json;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a name")
    }

    #[inline]
    fn visit_str<E>(self, name: &str) -> Result<Self::Value, E> {
        if self.0.is_empty() {
            *self.0 = Vec::with_capacity(USUAL_FIELDS);
        }
        Ok(&mut self.0.push_mut((name.into(), Json::Null)).1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_fields_with_one_name_the_last_counts_everywhere() {
        let fields =
            Fields::parse(r#"{"room": "*", "b": {"c": 1, "c": -2.5}, "r\u006fom": "alpha", "a": [null]}"#).unwrap();
        let expected = r#"{"a":[null],"b":{"c":-2.5},"room":"alpha"}"#;
        assert_eq!(fields.get("room").and_then(Json::as_str), Some("alpha"));
        assert_eq!(serde_json::to_string(&fields).unwrap(), expected);
        assert_eq!(Json::Object(fields).to_string(), expected);
    }

    #[test]
    fn faults_and_the_depth_limit_are_those_of_the_general_way() {
        let nested = |levels| format!("{}1{}", r#"{"a":"#.repeat(levels), "}".repeat(levels));
        assert!(build(&nested(64)).is_ok() && build(&nested(65)).is_err());
        assert_eq!(Fields::parse(&nested(65)).unwrap_err(), ParseError::TooDeep);
        assert_eq!(Fields::parse("[]").unwrap_err().to_string(), "not a JSON object (it is a list)");
        assert!(Fields::parse("{} {}").is_err());
        assert!(Fields::parse(r#"{"context": {"avatar": "\ud83d"}}"#).is_err(), "Jitsi refuses half a letter too");
    }
}
