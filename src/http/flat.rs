//! The flat form of an answer, which the shim reads with one Lua pattern. Prosody's JSON reader is pure Lua, and
//! would be the largest part of what a token adds to a login.
//!
//! Each value is one record: a mark for its type, its name, `END`, its text, `END`. The two special bytes never occur
//! in UTF-8, so nothing needs escaping and no claim can end its record.

use hyper::HeaderMap;
use hyper::header::ACCEPT;

use crate::json::{Fields, Json};

pub(super) const MEDIA_TYPE: &str = "application/vnd.roomkey.flat";
const END: u8 = 0xff;
/// The name of each item in a list.
const ITEM: &[u8] = &[0xfe];

pub(super) fn is_asked_for(headers: &HeaderMap) -> bool {
    headers.get(ACCEPT).is_some_and(|accept| accept == MEDIA_TYPE)
}

/// Nulls are left out, as a Lua table cannot hold them.
pub(super) fn encode(answer: &Fields) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1024);
    write_fields(&mut bytes, answer);
    bytes
}

fn write_fields(bytes: &mut Vec<u8>, fields: &Fields) {
    fields.entries().into_iter().for_each(|(name, value)| write_value(bytes, name.as_bytes(), value));
}

fn write_value(bytes: &mut Vec<u8>, name: &[u8], value: &Json) {
    match value {
        Json::Null => {}
        Json::Bool(truth) => write_record(bytes, if *truth { b't' } else { b'f' }, name, ""),
        Json::Number(number) => write_record(bytes, b'n', name, &number.to_string()),
        Json::String(text) => write_record(bytes, b's', name, text),
        Json::Array(items) => {
            write_table(bytes, name, |bytes| items.iter().for_each(|item| write_value(bytes, ITEM, item)));
        }
        Json::Object(fields) => write_table(bytes, name, |bytes| write_fields(bytes, fields)),
    }
}

fn write_table(bytes: &mut Vec<u8>, name: &[u8], write_content: impl FnOnce(&mut Vec<u8>)) {
    write_record(bytes, b'{', name, "");
    write_content(bytes);
    write_record(bytes, b'}', b"", "");
}

fn write_record(bytes: &mut Vec<u8>, mark: u8, name: &[u8], text: &str) {
    for part in [&[mark], name, &[END], text.as_bytes(), &[END]] {
        bytes.extend_from_slice(part);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_value_is_one_record() {
        let answer = r#"{"c": 1, "a": [-1.5, null, {"": true}], "b": false, "c": null, "\u00fe": "\u00ff\u0000"}"#;
        let records: [&[u8]; 8] = [
            b"{a\xff\xff",
            b"n\xfe\xff-1.5\xff",
            b"{\xfe\xff\xff",
            b"t\xff\xff",
            b"}\xff\xff",
            b"}\xff\xff",
            b"fb\xff\xff",
            b"s\xc3\xbe\xff\xc3\xbf\0\xff",
        ];
        assert_eq!(encode(&Fields::parse(answer).unwrap()), records.concat());
    }
}
