//! The flat form of the shim's questions, which Lua writes much sooner than JSON.
//!
//! Each field is one record: `s`, its name, `END`, its text, `END`.

use encoding_rs::UTF_8;
use hyper::HeaderMap;
use hyper::header::CONTENT_TYPE;

use crate::json::Object;

const MEDIA_TYPE: &str = "application/vnd.roomkey.flat";
const END: u8 = 0xff;

pub(super) fn is_sent(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|content_type| content_type == MEDIA_TYPE)
}

/// A question has only strings, each name once. They may come from a visitor's URL, so they need not be UTF-8;
/// the sender must see to it that none holds `END`.
pub(crate) fn decode(body: &[u8]) -> Option<Object> {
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
}
