//! A token's header. An issuer puts the same one on all its tokens, so each thread keeps the last that it decoded.
//! Only the decoding is saved: the rules on it run for every token.

use std::cell::RefCell;
use std::ops::Deref;
use std::sync::Arc;

use super::{decode, parse_object};
use crate::json::Fields;
use crate::refusal::Refusal;

/// Anyone can send a header, and a long one can take megabytes once decoded.
const LONGEST_KEPT: usize = 1024;

thread_local! {
    static LATEST: RefCell<Option<Arc<Header>>> = const { RefCell::new(None) };
}

#[derive(Debug)]
pub(crate) struct Header {
    encoded: Box<str>,
    pub(super) bytes: Vec<u8>,
    /// Whether it is only nearly JSON.
    pub(super) irregular: bool,
    fields: Fields,
}

impl Header {
    pub(super) fn read(encoded: &str) -> Result<Arc<Self>, Refusal> {
        LATEST.with_borrow_mut(|latest| {
            if let Some(header) = latest.as_ref().filter(|header| *header.encoded == *encoded) {
                return Ok(header.clone());
            }
            let (bytes, mut irregular) = (decode("header", encoded)?, false);
            let fields = parse_object("header", &bytes, &mut irregular)?;
            let header = Arc::new(Self { encoded: encoded.into(), bytes, irregular, fields });
            if encoded.len() <= LONGEST_KEPT {
                *latest = Some(header.clone());
            }
            Ok(header)
        })
    }
}

impl Deref for Header {
    type Target = Fields;

    fn deref(&self) -> &Fields {
        &self.fields
    }
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::URL_SAFE_NO_PAD;

    use crate::jws::Unverified;

    #[test]
    fn no_token_is_read_with_another_s_header() {
        let read = |header: &str| {
            let token = format!("{}.e30.AA", URL_SAFE_NO_PAD.encode(header));
            Unverified::parse(&token)
                .ok()
                .map(|token| (token.untrusted().kid().map(String::from), token.is_irregular()))
        };
        for (header, expected) in [
            (r#"{"kid":"a"}"#, Some((Some("a".into()), false))),
            (r#"{"kid":"b"}"#, Some((Some("b".into()), false))),
            (r#"{"kid":"b""#, None),
            (r#"{"kid":NaN}"#, Some((None, true))),
            (r#"{"kid":"a"}"#, Some((Some("a".into()), false))),
        ] {
            assert_eq!([read(header), read(header)], [expected.clone(), expected], "{header}");
        }
    }
}
