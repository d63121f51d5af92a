//! The flat form of an answer, which the shim reads with one Lua pattern. Prosody's JSON reader is pure Lua, and
//! would be the largest part of what a token adds to a login.
//!
//! Each value is one record: a mark for its type, its name, `END`, its text, `END`. The two special bytes never occur
//! in UTF-8, so nothing needs escaping and no claim can end its record.

use hyper::HeaderMap;
use hyper::header::ACCEPT;
use serde_json::Value;

use crate::json::Object;

pub(super) const MEDIA_TYPE: &str = "application/vnd.roomkey.flat";
const END: u8 = 0xff;
/// The name of each item in a list.
const ITEM: &[u8] = &[0xfe];

pub(super) fn is_asked_for(headers: &HeaderMap) -> bool {
    headers.get(ACCEPT).is_some_and(|accept| accept == MEDIA_TYPE)
}

/// Nulls are left out, as a Lua table cannot hold them.
pub(super) fn encode(answer: &Object) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1024);
    write_fields(&mut bytes, answer);
    bytes
}

fn write_fields(bytes: &mut Vec<u8>, fields: &Object) {
    fields.iter().for_each(|(name, value)| write_value(bytes, name.as_bytes(), value));
}

fn write_value(bytes: &mut Vec<u8>, name: &[u8], value: &Value) {
    match value {
        Value::Null => {}
        Value::Bool(truth) => write_record(bytes, if *truth { b't' } else { b'f' }, name, ""),
        Value::Number(number) => write_record(bytes, b'n', name, &number.to_string()),
        Value::String(text) => write_record(bytes, b's', name, text),
        Value::Array(items) => {
            write_table(bytes, name, |bytes| items.iter().for_each(|item| write_value(bytes, ITEM, item)));
        }
        Value::Object(fields) => write_table(bytes, name, |bytes| write_fields(bytes, fields)),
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
    use serde_json::json;

    use super::*;

    #[test]
    fn each_value_is_one_record() {
        let answer = json!({"a": [-1.5, null, {"": true}], "b": false, "c": null, "\u{fe}": "\u{ff}\0"});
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
        assert_eq!(encode(answer.as_object().unwrap()), records.concat());
    }
}
