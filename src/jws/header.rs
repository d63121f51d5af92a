//! A token's header, decoded.

use std::ops::Deref;

use super::{decode, parse_object};
use crate::json::Fields;
use crate::refusal::Refusal;

#[derive(Debug)]
pub(crate) struct Header {
    pub(super) bytes: Vec<u8>,
    /// Whether it is only nearly JSON.
    pub(super) irregular: bool,
    fields: Fields,
}

impl Header {
    pub(super) fn read(encoded: &str) -> Result<Self, Refusal> {
        let (bytes, mut irregular) = (decode("header", encoded)?, false);
        let fields = parse_object("header", &bytes, &mut irregular)?;
        Ok(Self { bytes, irregular, fields })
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
