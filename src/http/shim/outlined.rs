//! A login's answer as an outline and its texts. Prosody's JSON library is pure Lua, and would be the largest part of
//! what a token adds to a login. One issuer's tokens share their outline, which the first release's shim reads once.
//!
//! The three special bytes never occur in UTF-8, so nothing needs escaping and no claim can end its name or its text.

use hyper::HeaderMap;
use hyper::header::ACCEPT;

use crate::json::{Fields, Json};

pub(super) const MEDIA_TYPE: &str = "application/vnd.roomkey.outlined";
/// Of a name or a text.
const END: u8 = 0xff;
/// The name of each item in a list.
const ITEM: &[u8] = &[0xfe];
const END_OF_OUTLINE: u8 = 0xfd;

pub(super) fn is_asked_for(headers: &HeaderMap) -> bool {
    headers.get(ACCEPT).is_some_and(|accept| accept == MEDIA_TYPE)
}

/// Nulls are left out, as a Lua table cannot hold them.
pub(super) fn encode(answer: &Fields) -> Vec<u8> {
    let mut parts = Parts { outline: Vec::with_capacity(1024), texts: Vec::with_capacity(1024) };
    parts.write_fields(answer);
    parts.outline.push(END_OF_OUTLINE);
    parts.outline.extend_from_slice(&parts.texts);
    parts.outline
}

struct Parts {
    outline: Vec<u8>,
    texts: Vec<u8>,
}

impl Parts {
    fn write_fields(&mut self, fields: &Fields) {
        fields.entries().into_iter().for_each(|(name, value)| self.write_value(name.as_bytes(), value));
    }

    fn write_value(&mut self, name: &[u8], value: &Json) {
        match value {
            Json::Null => {}
            Json::Bool(truth) => self.write_text(b'b', name, if *truth { "1" } else { "" }),
            Json::Number(number) => self.write_text(b'n', name, &number.to_string()),
            Json::String(text) => self.write_text(b's', name, text),
            Json::Array(items) => {
                self.write_table(name, |parts| items.iter().for_each(|item| parts.write_value(ITEM, item)));
            }
            Json::Object(fields) => self.write_table(name, |parts| parts.write_fields(fields)),
        }
    }

    fn write_table(&mut self, name: &[u8], write_content: impl FnOnce(&mut Self)) {
        self.write_entry(b'{', name);
        write_content(self);
        self.write_entry(b'}', b"");
    }

    fn write_text(&mut self, mark: u8, name: &[u8], text: &str) {
        self.write_entry(mark, name);
        self.texts.extend_from_slice(text.as_bytes());
        self.texts.push(END);
    }

    fn write_entry(&mut self, mark: u8, name: &[u8]) {
        self.outline.push(mark);
        self.outline.extend_from_slice(name);
        self.outline.push(END);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(answer: &str) -> Vec<u8> {
        encode(&Fields::parse(answer).unwrap())
    }

    #[test]
    fn each_value_has_one_entry_and_at_most_one_text() {
        let answer = r#"{"a": [-1.5, null, {"": 1, "": true, "d": 1, "d": null}], "b": false, "c": null, "\u00fd": "\u00ff\u0000"}"#;
        let outline = b"{a\xffn\xfe\xff{\xfe\xffb\xff}\xff}\xffbb\xffs\xc3\xbd\xff";
        let texts = b"-1.5\xff1\xff\xff\xc3\xbf\0\xff";
        assert_eq!(encoded(answer), [&outline[..], b"\xfd", texts].concat());
    }

    #[test]
    fn the_outline_depends_on_neither_the_values_nor_the_order_of_fields() {
        for answer in [r#"{"a": true, "b": {"c": "x", "d": 1}}"#, r#"{"b": {"d": 0.5, "c": ""}, "a": false}"#] {
            assert!(encoded(answer).starts_with(b"ba\xff{b\xffsc\xffnd\xff}\xff\xfd"), "{answer}");
        }
    }
}
