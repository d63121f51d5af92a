//! Reads the options of a connection string that `tokio-postgres` lacks, or reads in another way than libpq.

use percent_encoding::percent_decode_str;

/// Splits one option off a connection string of either form, and leaves the rest for the library to parse.
/// If it is given twice, the last counts.
pub(super) fn take_option(text: &str, name: &str) -> (String, Option<String>) {
    let mut value = None;
    if text.starts_with("postgres://") || text.starts_with("postgresql://") {
        let (address, query) = text.split_once('?').unwrap_or((text, ""));
        let mut options: Vec<&str> = query.split('&').filter(|option| !option.is_empty()).collect();
        options.retain(|option| match option.split_once('=') {
            Some((key, found)) if key == name => {
                value = Some(percent_decode_str(found).decode_utf8_lossy().into_owned());
                false
            }
            _ => true,
        });
        return (format!("{address}?{}", options.join("&")), value);
    }
    let (mut kept, mut rest) = (String::new(), text);
    while let Some((key, after)) = rest.split_once('=') {
        let (found, tail) = split_value(after.trim_start());
        if key.trim() == name {
            value = Some(found);
        } else {
            kept.push_str(&rest[..rest.len() - tail.len()]);
        }
        rest = tail;
    }
    (kept + rest, value)
}

/// A value, bare or in single quotes, and what follows it.
fn split_value(text: &str) -> (String, &str) {
    let quoted = text.starts_with('\'');
    let mut letters = text.char_indices().skip(usize::from(quoted));
    let mut value = String::new();
    while let Some((at, letter)) = letters.next() {
        match letter {
            '\\' => value.extend(letters.next().map(|(_, escaped)| escaped)),
            '\'' if quoted => return (value, &text[at + 1..]),
            _ if !quoted && letter.is_whitespace() => return (value, &text[at..]),
            _ => value.push(letter),
        }
    }
    (value, "")
}

#[cfg(test)]
mod tests {
    use super::take_option;

    #[test]
    fn an_option_is_not_found_inside_another_s_value() {
        let text = r"password='a\' sslmode=disable' sslmode = verify-full host=db";
        assert_eq!(
            take_option(text, "sslmode"),
            (r"password='a\' sslmode=disable' host=db".into(), Some("verify-full".into()))
        );
        let url = "postgres://db/t?sslrootcert=a%20b.pem&port=1";
        assert_eq!(take_option(url, "sslrootcert"), ("postgres://db/t?port=1".into(), Some("a b.pem".into())));
    }
}
