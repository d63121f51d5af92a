//! Text as people save it, and outside text made safe for a message.

use std::borrow::Cow;
use std::fmt;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const SHOWN_CHARS: usize = 120;

/// Encodes more than `encodeURIComponent` does, since Jitsi's client drops `!'()*` where they stand bare in a path.
pub(crate) fn percent_encode(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. `Err` holds the first bad line.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, usize> {
    match decode_lossy(bytes) {
        (text, false) => Ok(text),
        (text, true) => {
            let good = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
            Err(line_at(text.as_bytes(), good.len()))
        }
    }
}

/// Like [`decode`], but replaces what it cannot read, and says whether it had to.
pub(crate) fn decode_lossy(bytes: &[u8]) -> (Cow<'_, str>, bool) {
    let (encoding, mark) = encoding_of(bytes);
    let (text, replaced) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if !text.contains('\r') && !text.contains('\u{feff}') {
        return (text, replaced);
    }
    let plain = text.replace("\r\n", "\n").replace('\r', "\n");
    (plain.trim_start_matches('\u{feff}').to_owned().into(), replaced)
}

/// `new` in the encoding and with the line ends of `saved`.
pub(crate) fn encode_like(saved: &[u8], new: &str) -> Vec<u8> {
    let (encoding, mark) = encoding_of(saved);
    let new = if saved.contains(&b'\r') { new.replace('\n', "\r\n") } else { new.into() };
    let new = if mark > 0 { format!("\u{feff}{new}") } else { new };
    if encoding == UTF_16LE {
        new.encode_utf16().flat_map(u16::to_le_bytes).collect()
    } else if encoding == UTF_16BE {
        new.encode_utf16().flat_map(u16::to_be_bytes).collect()
    } else {
        new.into()
    }
}

/// With the length of the byte-order mark.
fn encoding_of(bytes: &[u8]) -> (&'static Encoding, usize) {
    Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=0x7f, 0, ..] => (UTF_16LE, 0),
        [0, 1..=0x7f, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    })
}

/// Pasting leaves indents, blank lines and a written-out `\n`, all of which strict PEM readers stop at.
pub(crate) fn pem_blocks(text: &str) -> Result<Vec<pem::Pem>, pem::PemError> {
    let unescaped = text.replace("\\r", "").replace("\\n", "\n");
    let lines: Vec<&str> = unescaped.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    pem::parse_many(lines.join("\n"))
}

pub(crate) fn line_at(text: &[u8], offset: usize) -> usize {
    text.iter().take(offset).filter(|byte| **byte == b'\n').count() + 1
}

/// Outside text in quotes, on one line and of bounded length.
pub(crate) fn quote(text: &str) -> String {
    let start: String = text.chars().take(SHOWN_CHARS).collect();
    printable(&serde_json::Value::from(start).to_string(), text.chars().nth(SHOWN_CHARS).is_some())
}

/// Bounds `text`, and escapes what could end a log line, steer a terminal or make two texts look the same.
pub(crate) fn clip(text: &str) -> String {
    let start: String = text.chars().take(SHOWN_CHARS).collect();
    printable(&start, start.len() < text.len())
}

/// `text` whole, with the same escapes as [`clip`].
pub(crate) fn one_line(text: &str) -> String {
    printable(text, false)
}

fn printable(text: &str, cut: bool) -> String {
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        let steers = matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        let hides = matches!(letter, '\u{a0}' | '\u{ad}' | '\u{200b}' | '\u{202f}' | '\u{2060}' | '\u{feff}');
        if letter.is_control() || steers || hides {
            shown.push_str(&format!("\\u{:04x}", u32::from(letter)));
        } else {
            shown.push(letter);
        }
    }
    if cut {
        shown.push('…');
    }
    shown
}

pub(crate) fn quote_all<T: AsRef<str>>(texts: &[T]) -> String {
    let quoted: Vec<String> = texts.iter().map(|text| quote(text.as_ref())).collect();
    quoted.join(" or ")
}

/// The candidate that `word` is most likely a slip for.
pub(crate) fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(SHOWN_CHARS).flat_map(char::to_lowercase).collect();
    let likeness = |candidate: &str| {
        strsim::normalized_damerau_levenshtein(&word, candidate) + strsim::sorensen_dice(&word, candidate)
    };
    candidates.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// An error with its causes, which most libraries leave out of `Display`.
pub(crate) fn causes(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    one_line(&chain.map(ToString::to_string).collect::<Vec<_>>().join(": "))
}

/// A URL without the parts that can hold credentials.
pub(crate) fn public_url(url: &url::Url) -> String {
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    format!("{}://{}{port}{}", url.scheme(), url.host_str().unwrap_or_default(), url.path())
}

/// Text that `Debug` does not show and `==` compares in constant time.
#[derive(Clone)]
pub(crate) struct Secret(String);

impl Secret {
    pub(crate) fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    /// 256 random bits as hex.
    pub(crate) fn random() -> Self {
        let mut bytes = [0; 32];
        aws_lc_rs::rand::fill(&mut bytes).expect("the system has a source of randomness");
        Self(hex::encode(bytes))
    }

    pub(crate) fn expose(&self) -> &str {
        &self.0
    }

    pub(crate) fn is(&self, offered: &str) -> bool {
        aws_lc_rs::constant_time::verify_slices_are_equal(self.0.as_bytes(), offered.as_bytes()).is_ok()
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.is(&other.0)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("<secret>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_way_of_saving() {
        let little: Vec<u8> = "a = é\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = "\u{feff}a = é\n".encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [&little[..], &big, "\u{feff}a = é\r\n".as_bytes(), "a = é\r".as_bytes()] {
            assert_eq!(decode(bytes).as_deref(), Ok("a = é\n"));
        }
        assert_eq!(decode(b"a = 1\nb = \xe9\n"), Err(2));
    }

    #[test]
    fn shown_text_stays_on_its_line() {
        assert_eq!(quote("a\nb\u{1b}[0m\u{2028}\u{9b}"), r#""a\nb\u001b[0m\u2028\u009b""#);
        assert_eq!(quote("a\u{a0}b\u{200b}"), r#""a\u00a0b\u200b""#);
        assert_eq!(clip(&"é".repeat(500)).chars().count(), SHOWN_CHARS + 1);
    }

    #[test]
    fn urls_lose_their_credentials() {
        let url = "https://me:pw@keys.example:8443/asap?sig=abc".parse().unwrap();
        assert_eq!(public_url(&url), "https://keys.example:8443/asap");
    }
}
