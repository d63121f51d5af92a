//! Names the slip in a line that is not TOML. It never quotes the line, which may hold a secret.

/// `None` where the parser's own message is as good as any.
pub(super) fn name(line: &str) -> Option<String> {
    let Outline { bare, has_open_quote, has_escape } = Outline::of(line);
    let bare = bare.trim_matches([' ', '\t']);
    if let Some(slip) = pasted_along(bare) {
        return Some(slip);
    }
    if let Some(slip) = line.chars().filter(|letter| letter.is_control()).chain(bare.chars()).find_map(odd_character) {
        return Some(slip);
    }
    if has_open_quote {
        return Some("a quote is not closed; text of several lines, such as a key, goes between ''' and '''".into());
    }
    let slip = match bare.split_once('=') {
        Some((key, value)) => in_setting(key.trim(), value.trim()),
        None => in_other_line(bare),
    };
    let escape = "in double quotes a backslash starts an escape; put the text in single quotes";
    slip.or_else(|| has_escape.then(|| escape.into()))
}

/// A line without its comment, and with nothing between its quotes.
struct Outline {
    bare: String,
    has_open_quote: bool,
    has_escape: bool,
}

impl Outline {
    fn of(line: &str) -> Self {
        let (mut bare, mut open, mut has_escape, mut letters) = (String::new(), None, false, line.chars());
        while let Some(letter) = letters.next() {
            match (open, letter) {
                (None, '#') => break,
                (None, '"' | '\'') => open = Some(letter),
                (None, _) => bare.push(letter),
                (Some('"'), '\\') => has_escape |= letters.next().is_some(),
                (Some(quote), _) if letter == quote => {
                    bare.push_str("\"\"");
                    open = None;
                }
                // A typed opening quote, which an editor has closed with a curly one.
                (Some(_), '”' | '’') if letters.as_str().trim().is_empty() => bare.push(letter),
                (Some(_), _) => {}
            }
        }
        Self { bare, has_open_quote: open.is_some(), has_escape }
    }
}

/// What came along from a web page, a terminal or another kind of file.
fn pasted_along(line: &str) -> Option<String> {
    let starts = |marks: &[&str]| marks.iter().any(|mark| line.starts_with(mark));
    Some(match line {
        _ if starts(&["```", "~~~"]) => "this is a Markdown code fence; delete the line".into(),
        _ if starts(&["<<<<<<<", "=======", ">>>>>>>"]) => "this is the mark of a merge conflict; resolve it".into(),
        _ if starts(&["-----BEGIN", "-----END"]) => "a key's PEM text goes between ''' and ''', or in a file".into(),
        _ if starts(&["--", "//", ";", "/*"]) => "a comment starts with #".into(),
        _ if starts(&["$ ", "cat ", "sudo "]) || line == "EOF" => "this is a shell's line; delete it".into(),
        _ if starts(&["> ", "+ ", "- ", "* "]) => "the line starts with the mark of a quotation, list or diff".into(),
        _ if starts(&["VirtualHost", "Component"]) => {
            "this is Prosody's Lua; a realm starts with a line such as [realm.\"meet.example.com\"]".into()
        }
        _ if starts(&["{\\rtf"]) => "this is rich text; save the file as plain text".into(),
        _ if starts(&["{", "<"]) && !line.contains('=') => "this is JSON or HTML, and the file must be TOML".into(),
        _ if line.contains("&quot;") => "&quot; is HTML for a quote; write \"".into(),
        _ => return None,
    })
}

fn odd_character(letter: char) -> Option<String> {
    let (what, cure) = match letter {
        ' ' | '\t' => return None,
        '\u{a0}' | '\u{202f}' | '\u{2007}' => ("a non-breaking space", "type a plain space"),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}' => {
            ("an invisible character", "type the line anew")
        }
        '‘'..='‟' | '«' | '»' | '″' | '´' | '`' => ("a curly quote or a backtick", "type a straight \""),
        '‐'..='―' | '−' => ("a typographic dash", "type a plain -"),
        '！'..='～' => ("a full-width character", "type its plain form"),
        _ if letter.is_control() => ("a control character", "delete it"),
        _ if letter.is_whitespace() => ("an unusual space", "type a plain space"),
        // It could be one of a secret that lacks its quotes.
        _ => return None,
    };
    Some(format!("the line has {what} (U+{:04X}); {cure}", u32::from(letter)))
}

fn in_setting(key: &str, value: &str) -> Option<String> {
    let is_key = |letter: char| letter.is_ascii_alphanumeric() || "_-.\"".contains(letter);
    let slip = match value.to_ascii_lowercase().as_str() {
        _ if key.contains(':') => "a setting is written `name = value`, not with a colon",
        _ if key.is_empty() || !key.chars().all(is_key) => "a setting's name is one word of letters, digits and _",
        "" => "the value is missing; it must start on this line",
        _ if value.starts_with('=') => "a setting has one =",
        _ if ["\"--", " --", " //"].iter().any(|mark| value.contains(mark)) => "a comment starts with #",
        _ if value.starts_with('{') && !value.contains('=') => "a list goes between [ and ], not in Lua's braces",
        _ if !value.starts_with(['[', '{']) && (value.ends_with([';', ',']) || value.contains("; ")) => {
            "a setting ends with its line; delete the ; or , after it"
        }
        _ if value.ends_with("];") || value.ends_with("],") => {
            "a setting ends with its line; delete the ; or , after it"
        }
        "nil" | "null" | "none" => "to leave a setting unset, delete its line",
        "true" | "false" if value.contains(char::is_uppercase) => "true and false are written in lower case",
        "yes" | "no" | "on" | "off" => "write true or false",
        "true" | "false" | "\"\"" => return None,
        _ if value.starts_with("\"\",") => "several values go between [ and ]",
        _ if value.starts_with('"') => {
            "something follows the closing quote; a text that holds \" goes in single quotes"
        }
        _ if value.starts_with(['[', '{']) || value.parse::<i64>().is_ok() => return None,
        _ if value.starts_with(|letter: char| letter.is_ascii_digit()) => {
            "a number is digits alone, with no unit; any other text goes in quotes"
        }
        _ => "text goes in quotes",
    };
    Some(slip.into())
}

fn in_other_line(line: &str) -> Option<String> {
    let after_key = line.trim_start_matches(|letter: char| letter.is_ascii_alphanumeric() || letter == '_');
    match line {
        _ if line.starts_with('[') && (line.contains(" \"") || !line.contains(']')) => {
            Some("a table's line has the form [realm.\"meet.example.com\"]".into())
        }
        // Part of a list, or a table that is there twice.
        _ if line.is_empty() || line.starts_with(['[', ']', '"']) => None,
        _ if after_key.starts_with(':') => Some("a setting is written `name = value`, not with a colon".into()),
        _ => Some("this line is no setting, as it has no =; if it is a title or a note, start it with #".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::super::Document;

    #[test]
    fn each_slip_is_named_with_its_line_and_without_its_value() {
        for (line, cause) in [
            ("app_secret\u{a0}= \"hunter2\"", "non-breaking space (U+00A0)"),
            ("app_secret =\u{a0}\"hunter2\"", "non-breaking space"),
            ("app_secret = \"hunter2\"\u{a0}", "non-breaking space"),
            ("\u{a0}", "non-breaking space"),
            ("[realm.\"b\"]\u{3000}", "unusual space"),
            ("\u{200b}app_secret = \"hunter2\"", "invisible character (U+200B)"),
            ("\u{feff}app_secret = \"hunter2\"", "invisible character"),
            ("app_secret = “hunter2”", "curly quote"),
            ("app_secret = \"hunter2”", "curly quote"),
            ("app_secret ＝ \"hunter2\"", "full-width"),
            ("exp_leeway = –5", "dash"),
            ("\u{1a}", "control character (U+001A)"),
            ("app_secret = \"hunter2\u{1b}\"", "control character"),
            ("```toml", "Markdown"),
            ("```", "Markdown"),
            ("<<<<<<< HEAD", "merge conflict"),
            ("EOF", "shell"),
            ("-- app_secret = \"hunter2\"", "comment starts with #"),
            ("app_secret = \"hunter2\" -- the old one", "comment starts with #"),
            ("app_secret = \"hunter2\";", "delete the ;"),
            ("app_secret = { \"hunter2\" }", "Lua's braces"),
            ("app_secret = \"hunter2\", \"b\"", "between [ and ]"),
            ("VirtualHost \"a\"", "Prosody's Lua"),
            ("app_secret: hunter2", "not with a colon"),
            ("app_secret: hunter2==", "not with a colon"),
            ("export JWT_APP_SECRET=hunter2", "one word"),
            ("app_secret = hunter2", "text goes in quotes"),
            ("app_secret = &quot;hunter2&quot;", "HTML"),
            ("app_secret = \"hunter2", "not closed"),
            ("app_secret = \"hunter2\"x\"y\"", "follows the closing quote"),
            ("app_secret_file = \"C:\\hunter2\"", "backslash"),
            ("app_secret =", "value is missing"),
            ("single_use = True", "lower case"),
            ("single_use = yes", "true or false"),
            ("app_secret = nil", "delete its line"),
            ("exp_leeway = 30s", "no unit"),
            ("Settings of hunter2", "title"),
            ("[realm \"b\"]", "[realm.\"meet.example.com\"]"),
            ("app_id = \"a\\thunter2\"", "duplicate key"),
            ("[realm.a]", "duplicate key"),
        ] {
            let error =
                Document::parse("r.toml", &format!("[realm.a]\napp_id = \"é\u{a0}\"\n{line}\nprofile = 'jitsi'\n"));
            let error = error.err().unwrap_or_else(|| panic!("accepted: {line}")).to_string();
            assert!(
                error.contains("line 3: ") && error.contains(cause) && !error.contains("hunter2"),
                "{line}\n{error}"
            );
        }
    }
}
