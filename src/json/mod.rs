//! JSON from outside: parsed within the depth limit.

mod build;
mod compact;
mod field;

use std::borrow::Cow;
use std::fmt;

use serde_json::{Map, Value};

use crate::base::{limits, text};

pub(crate) use compact::{Fields, Json};
pub(crate) use field::{BadField, Field};

pub(crate) type Object = Map<String, Value>;

#[derive(Debug, PartialEq)]
pub(crate) enum ParseError {
    TooDeep,
    Invalid(String),
}

impl fmt::Display for ParseError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooDeep => write!(formatter, "JSON nested deeper than the limit of {}", limits::JSON_DEPTH),
            Self::Invalid(why) => write!(formatter, "not a JSON object ({why})"),
        }
    }
}

pub(crate) fn parse(text: &str) -> Result<Value, ParseError> {
    match serde_json::from_str(text) {
        Ok(value) if deeper_than(&value, limits::JSON_DEPTH) => Err(ParseError::TooDeep),
        Ok(value) => Ok(value),
        // serde_json has a higher limit of its own, which it reports only in words.
        Err(error) if error.to_string().starts_with("recursion limit") => Err(ParseError::TooDeep),
        Err(error) => Err(ParseError::Invalid(error.to_string())),
    }
}

pub(crate) fn parse_object(text: &str) -> Result<Object, ParseError> {
    match parse(text)? {
        Value::Object(object) => Ok(object),
        other => Err(ParseError::Invalid(format!("it is {}", kind(&other)))),
    }
}

/// Mends the faults that issuers make and that Jitsi's JSON reader has always let through: text in a legacy code
/// page, raw control characters in a string, and Python's `NaN` and `Infinity`, which become null.
pub(crate) fn repair(bytes: &[u8]) -> String {
    let letters = bytes
        .utf8_chunks()
        .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().map(|byte| char::from(*byte))));
    let (mut text, mut in_string, mut escaped) = (String::new(), false, false);
    for letter in letters {
        match letter {
            '\0'..='\x1f' if in_string => text.push_str(&format!("\\u{:04x}", u32::from(letter))),
            _ => text.push(letter),
        }
        in_string ^= letter == '"' && !escaped;
        escaped = in_string && letter == '\\' && !escaped;
        if let Some(word) = ["NaN", "-Infinity", "Infinity"].into_iter().find(|word| !in_string && text.ends_with(word))
        {
            text.replace_range(text.len() - word.len().., "null");
        }
    }
    text
}

fn deeper_than(value: &Value, levels: usize) -> bool {
    match value {
        Value::Array(items) => levels == 0 || items.iter().any(|item| deeper_than(item, levels - 1)),
        Value::Object(fields) => levels == 0 || fields.values().any(|field| deeper_than(field, levels - 1)),
        _ => false,
    }
}

/// A value for a hint or a log line.
pub(crate) fn show(value: Option<&Json>) -> String {
    value.map_or_else(|| "nothing".into(), |value| text::clip(&value.to_string()))
}

/// A string, or a whole number read as its digits.
pub(crate) fn identifier(value: &Json) -> Option<Cow<'_, str>> {
    const LARGEST_EXACT_FLOAT: f64 = 9_007_199_254_740_991.0;
    match value {
        Json::String(text) => Some(text.as_str().into()),
        Json::Number(number) if !number.is_f64() => Some(number.to_string().into()),
        Json::Number(number) => number
            .as_f64()
            .filter(|float| float.fract() == 0.0 && float.abs() <= LARGEST_EXACT_FLOAT)
            .map(|float| (float as i64).to_string().into()),
        _ => None,
    }
}

/// Drops nulls at every depth: to Jitsi's modules they mean "absent".
pub(crate) fn drop_nulls(value: &mut Value) {
    match value {
        Value::Array(items) => items.retain_mut(keep_without_nulls),
        Value::Object(fields) => fields.retain(|_, field| keep_without_nulls(field)),
        _ => {}
    }
}

fn keep_without_nulls(value: &mut Value) -> bool {
    drop_nulls(value);
    !value.is_null()
}

fn kind(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "a boolean",
        Value::Number(_) => "a number",
        Value::String(_) => "a string",
        Value::Array(_) => "a list",
        Value::Object(_) => "an object",
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn depth_is_limited_at_64() {
        let nested = |levels| "[".repeat(levels) + &"]".repeat(levels);
        assert!(parse(&nested(64)).is_ok());
        assert_eq!(parse(&nested(65)), Err(ParseError::TooDeep));
        assert_eq!(parse(&nested(30_000)), Err(ParseError::TooDeep));
    }

    #[test]
    fn sloppy_json_is_mended() {
        let mended = parse(&repair(b"[\"Zo\xeb\t\\\"NaN\\\\\", NaN,\n-Infinity]"));
        assert_eq!(mended, Ok(json!(["Zoë\t\"NaN\\", null, null])));
    }

    #[test]
    fn whole_numbers_read_as_digits() {
        assert_eq!(identifier(&Json::from(&json!(42))).as_deref(), Some("42"));
        assert_eq!(identifier(&Json::from(&json!(42.0))).as_deref(), Some("42"));
        assert_eq!(identifier(&Json::from(&json!(42.5))), None);
        assert_eq!(identifier(&Json::from(&json!(1e30))), None);
    }
}
