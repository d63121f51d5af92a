//! The flat form of the shim's questions and of a login's answer. Prosody's JSON library is pure Lua, and would be
//! the largest part of what a token adds to a login.
//!
//! Each value is one record: a mark for its type, its name, `END`, its text, `END`. The two special bytes never occur
//! in UTF-8, so nothing needs escaping and no claim can end its record.

use encoding_rs::UTF_8;
use hyper::HeaderMap;
use hyper::header::{ACCEPT, CONTENT_TYPE};

use crate::json::{Fields, Json, Object};

pub(super) const MEDIA_TYPE: &str = "application/vnd.roomkey.flat";
const END: u8 = 0xff;
/// The name of each item in a list.
const ITEM: &[u8] = &[0xfe];

pub(super) fn is_asked_for(headers: &HeaderMap) -> bool {
    headers.get(ACCEPT).is_some_and(|accept| accept == MEDIA_TYPE)
}

pub(super) fn is_sent(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|content_type| content_type == MEDIA_TYPE)
}

/// A question has only strings, each name once. They may come from a visitor's URL, so they need not be UTF-8;
/// the sender must see to it that none holds `END`.
pub(super) fn decode(body: &[u8]) -> Option<Object> {
    let (mut question, mut start, mut ends) = (Object::new(), 0, memchr::memchr_iter(END, body));
    while start < body.len() {
        let (name_end, text_end) = (ends.next()?, ends.next()?);
        let name = str::from_utf8(body[start..name_end].strip_prefix(b"s")?).ok()?;
        let text = UTF_8.decode_without_bom_handling(&body[name_end + 1..text_end]).0;
        if question.insert(name.into(), text.into()).is_some() {
            return None;
        }
        start = text_end + 1;
    }
    Some(question)
}

/// The answer's own fields keep their order. Nulls are left out, as a Lua table cannot hold them.
pub(super) fn encode(answer: &Fields) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1024);
    answer.as_written().for_each(|(name, value)| write_value(&mut bytes, name.as_bytes(), value));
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
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn a_question_is_whole_records_of_strings_with_no_name_twice() {
        let question = decode(b"sroom\xff\xffstoken\xff\"\0\xfe\xff").unwrap();
        assert_eq!(Value::from(question), json!({"room": "", "token": "\"\0\u{fffd}"}));
        for bad in
            [&b"sa"[..], b"sa\xff", b"sa\xffb", b"sa\xffb\xffs", b"\xff\xff", b"na\xff1\xff", b"sa\xff\xffsa\xff\xff"]
        {
            assert_eq!(decode(bad), None, "{}", bad.escape_ascii());
        }
    }

    #[test]
    fn each_value_is_one_record() {
        let answer = r#"{"a": [-1.5, null, {"": 1, "": true, "d": 1, "d": null}], "b": false, "c": null, "\u00fe": "\u00ff\u0000"}"#;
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
