//! The little Lua that docker-jitsi-meet's variables become: strings, and options that are set to plain values.

use serde_json::Value;

/// Those of Jitsi's own modules.
pub(crate) const TOKEN_OPTIONS: [&str; 17] = [
    "app_id",
    "app_secret",
    "asap_key_server",
    "cache_keys_url",
    "signature_algorithm",
    "asap_accepted_issuers",
    "asap_accepted_audiences",
    "asap_require_room_claim",
    "allow_empty_token",
    "enable_domain_verification",
    "muc_mapper_domain_base",
    "muc_mapper_domain_prefix",
    "muc_mapper_domain",
    "jwt_pubkey_cache_size",
    "token_regex_enabled",
    "token_regex_room_max_length",
    super::SYSTEM_KEYS,
];

/// The templates paste a value between double quotes, so Lua reads its backslashes. What Lua would refuse stays as it is.
pub(super) fn between_quotes(value: &str) -> String {
    match string(&format!("\"{value}\"")) {
        Some((text, "")) => text,
        _ => value.into(),
    }
}

/// The token options that `source` sets before it opens another host's section. `Err` names one that it computes,
/// adds to, or sets under a condition.
pub(super) fn token_options(source: &str) -> Result<Vec<(&'static str, Value)>, &'static str> {
    let (mut options, mut brackets, mut blocks, mut previous) = (Vec::new(), 0, 0, "");
    for (piece, rest) in pieces(source) {
        match piece {
            "VirtualHost" | "Component" if blocks == 0 => break,
            "{" | "(" => brackets += 1,
            "}" | ")" => brackets -= 1,
            "if" | "do" | "function" | "repeat" => blocks += 1,
            "end" | "until" => blocks -= 1,
            _ => {}
        }
        // Elsewhere the name is that of another table's field, or of a variable.
        let is_option = brackets == 0 && !["local", "."].contains(&previous);
        previous = piece;
        let Some(key) = TOKEN_OPTIONS.into_iter().find(|key| is_option && *key == piece) else { continue };
        match rest.strip_prefix('=').filter(|value| !value.starts_with('=')) {
            Some(value) => {
                let plain = plain_value(skip_blanks(value)).filter(|(_, rest)| blocks == 0 && ends_statement(rest));
                options.push((key, plain.ok_or(key)?.0));
            }
            None if rest.starts_with([':', '{', '[', ',']) => return Err(key),
            None => {}
        }
    }
    Ok(options)
}

/// A token option in a section that `source` opens, which may be that of a host with a realm.
pub(super) fn option_in_a_section(source: &str) -> Option<&str> {
    let mut later = pieces(source).map(|(piece, _)| piece).skip_while(|piece| *piece != "VirtualHost");
    later.find(|piece| TOKEN_OPTIONS.contains(piece))
}

/// Whether Prosody reads further files for it.
pub(super) fn includes_files(source: &str) -> bool {
    pieces(source).any(|(piece, _)| ["Include", "include", "RunScript"].contains(&piece))
}

/// Each word, string or sign outside comments, with what follows it.
fn pieces(source: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut source = skip_blanks(source);
    std::iter::from_fn(move || {
        let rest = match split_word(source) {
            ("", "") => return None,
            ("", _) => string(source).map(|(_, rest)| rest).or(after_long_brackets(source)),
            (_, rest) => Some(rest),
        };
        let (piece, rest) =
            source.split_at(rest.map_or(source.ceil_char_boundary(1), |rest| source.len() - rest.len()));
        source = skip_blanks(rest);
        Some((piece, source))
    })
}

fn after_long_brackets(source: &str) -> Option<&str> {
    let (level, inside) =
        source.strip_prefix('[')?.split_once('[').filter(|(level, _)| level.trim_matches('=').is_empty())?;
    Some(inside.split_once(&format!("]{level}]")).map_or("", |(_, rest)| rest))
}

fn plain_value(source: &str) -> Option<(Value, &str)> {
    let Some(mut rest) = source.strip_prefix('{') else {
        return match split_word(source) {
            ("", _) => string(source).map(|(text, rest)| (text.into(), rest)),
            (word, rest) => {
                word.parse::<bool>().map(Value::from).or(word.parse::<i64>().map(Value::from)).ok().zip(Some(rest))
            }
        };
    };
    let mut entries = Vec::new();
    loop {
        rest = skip_blanks(skip_blanks(rest).trim_start_matches([',', ';']));
        if let Some(rest) = rest.strip_prefix('}') {
            return Some((entries.into(), rest));
        }
        let entry;
        (entry, rest) = string(rest)?;
        entries.push(entry);
    }
}

fn ends_statement(rest: &str) -> bool {
    let rest = skip_blanks(rest);
    rest.is_empty() || rest.starts_with(';') || !["", "and", "or"].contains(&split_word(rest).0)
}

/// A string in quotes at the start of `source`, and what follows it.
fn string(source: &str) -> Option<(String, &str)> {
    let quote = source.chars().next().filter(|first| ['"', '\''].contains(first))?;
    let (mut bytes, mut rest) = (Vec::new(), &source[1..]);
    loop {
        let (plain, tail) = rest.split_at(rest.find([quote, '\\', '\n'])?);
        bytes.extend(plain.bytes());
        if let Some(rest) = tail.strip_prefix(quote) {
            return Some((String::from_utf8(bytes).ok()?, rest));
        }
        rest = escape(tail.strip_prefix('\\')?, &mut bytes)?;
    }
}

fn escape<'a>(source: &'a str, bytes: &mut Vec<u8>) -> Option<&'a str> {
    let (letter, rest) = source.split_at_checked(1)?;
    let (byte, rest) = match letter {
        "z" => return Some(rest.trim_ascii_start()),
        "u" => {
            let (digits, rest) = rest.strip_prefix('{')?.split_once('}')?;
            bytes.extend(char::from_u32(u32::from_str_radix(digits, 16).ok()?)?.to_string().bytes());
            return Some(rest);
        }
        "x" => (hex::decode(rest.get(..2)?).ok()?[0], &rest[2..]),
        _ => match "abfnrtv\\\"'\n".find(letter) {
            Some(index) => (b"\x07\x08\x0c\n\r\t\x0b\\\"'\n"[index], rest),
            None => {
                let (digits, rest) = source.split_at(source.bytes().take(3).take_while(u8::is_ascii_digit).count());
                (digits.parse().ok()?, rest)
            }
        },
    };
    bytes.push(byte);
    Some(rest)
}

fn split_word(source: &str) -> (&str, &str) {
    source
        .split_at(source.find(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_').unwrap_or(source.len()))
}

fn skip_blanks(mut source: &str) -> &str {
    while let Some(comment) = source.trim_start().strip_prefix("--") {
        source = after_long_brackets(comment).or(comment.split_once('\n').map(|(_, rest)| rest)).unwrap_or_default();
    }
    source.trim_start()
}
