//! Edits of Prosody's files that keep every other byte.
//!
//! This only finds likely places, in comments and dead branches too. Which of them counts is asked of Prosody.

use std::ops::Range;

use memchr::memmem;

use crate::base::text::line_at;

const OPTION: &[u8] = b"plugin_paths";
const MARK: &str = " -- added by roomkey setup";

/// The offsets just inside the brace of each `plugin_paths = {`, and of Prosody 13's ways to add to the list.
pub(super) fn lists(source: &[u8]) -> Vec<usize> {
    let opening = |at: usize| {
        let mut at = skip_blanks(source, at + OPTION.len());
        for optional in ["=", ":", "append", "("] {
            if source[at..].starts_with(optional.as_bytes()) {
                at = skip_blanks(source, at + optional.len());
            }
        }
        (source.get(at) == Some(&b'{')).then_some(at + 1)
    };
    memmem::find_iter(source, OPTION).filter_map(opening).collect()
}

/// The lines that name the option outside a line comment.
pub(super) fn mentions(source: &[u8]) -> Vec<usize> {
    memmem::find_iter(source, OPTION).filter(|at| !is_commented(source, *at)).map(|at| line_at(source, at)).collect()
}

/// Puts the Lua expression `entry` first in the list that opens at `at`.
pub(super) fn put_first(source: &mut Vec<u8>, at: usize, entry: &str) {
    source.splice(at..at, format!(" {entry},").into_bytes());
}

/// Where `folder` stands as a string, with or without a slash at its end, along with what goes when it is taken out.
pub(super) fn entries(source: &[u8], folder: &str) -> Vec<Range<usize>> {
    let bare = folder.trim_end_matches('/');
    let spellings = [bare.to_owned(), format!("{bare}/")]
        .into_iter()
        .flat_map(|path| [quote(&path), format!("'{path}'"), format!("[[{path}]]")]);
    let mut found: Vec<Range<usize>> = spellings
        .flat_map(|spelling| memmem::find_iter(source, &spelling).map(|at| at..at + spelling.len()).collect::<Vec<_>>())
        .filter(|entry| opens_a_list(source, entry.start) || !is_commented(source, entry.start))
        .map(|entry| with_separator(source, entry))
        .collect();
    found.sort_by_key(|entry| entry.start);
    found
}

/// Whether only a brace and a space come before `at`, as [`put_first`] leaves it.
pub(super) fn opens_a_list(source: &[u8], at: usize) -> bool {
    lists(source).iter().any(|list| (*list..=*list + 1).contains(&at))
}

/// A statement at the top, where every file is in the global section.
pub(super) fn add_first_line(source: &mut Vec<u8>, statement: &str) {
    let line = format!("{statement}{MARK}{}", line_end(source));
    source.splice(0..0, line.into_bytes());
}

/// A statement at the end, where it has the last word.
pub(super) fn add_last_line(source: &mut Vec<u8>, statement: &str) {
    let end = line_end(source);
    let line = match source.last() {
        None | Some(b'\n') => format!("{statement}{MARK}{end}"),
        Some(_) => format!("{end}{statement}{MARK}"),
    };
    source.extend(line.into_bytes());
}

/// Takes out the added lines that `is_meant` picks, and gives their number.
pub(super) fn remove_added_lines(source: &mut Vec<u8>, is_meant: impl Fn(&[u8]) -> bool) -> usize {
    let (mut kept, mut count) = (Vec::new(), 0);
    for line in source.split_inclusive(|byte| *byte == b'\n') {
        if !(line.trim_ascii_end().ends_with(MARK.as_bytes()) && is_meant(line)) {
            kept.extend(line);
            continue;
        }
        count += 1;
        if !line.ends_with(b"\n") && kept.ends_with(b"\n") {
            kept.truncate(kept.len() - if kept.ends_with(b"\r\n") { 2 } else { 1 });
        }
    }
    *source = kept;
    count
}

pub(super) fn quote(text: &str) -> String {
    let escape = |letter: char| match letter {
        '"' | '\\' => format!("\\{letter}"),
        _ if letter.is_ascii_control() => format!("\\{:03}", u32::from(letter)),
        _ => letter.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

fn with_separator(source: &[u8], Range { mut start, mut end }: Range<usize>) -> Range<usize> {
    let next = end + source[end..].iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
    if matches!(source.get(next), Some(b',' | b';')) {
        end = next + 1;
    }
    let line = line_start(source, start)..memchr::memchr(b'\n', &source[end..]).map_or(source.len(), |at| end + at + 1);
    if source[line.start..start].trim_ascii().is_empty() && source[end..line.end].trim_ascii().is_empty() {
        return line;
    }
    if source[..start].ends_with(b" ") {
        start -= 1;
    }
    start..end
}

fn skip_blanks(source: &[u8], mut at: usize) -> usize {
    loop {
        at = source.len() - source[at..].trim_ascii_start().len();
        let Some(comment) = source[at..].strip_prefix(b"--") else { return at };
        let level = comment.iter().skip(1).take_while(|byte| **byte == b'=').count();
        let is_long = comment.starts_with(b"[") && comment.get(level + 1) == Some(&b'[');
        let close = if is_long { format!("]{}]", "=".repeat(level)) } else { "\n".into() };
        at = memmem::find(comment, close.as_bytes()).map_or(source.len(), |end| at + 2 + end + close.len());
    }
}

fn is_commented(source: &[u8], at: usize) -> bool {
    let before = &source[line_start(source, at)..at];
    memmem::rfind(before, b"--").is_some_and(|dashes| memmem::find(&before[dashes..], b"]]").is_none())
}

fn line_start(source: &[u8], at: usize) -> usize {
    memchr::memrchr(b'\n', &source[..at]).map_or(0, |end| end + 1)
}

fn line_end(source: &[u8]) -> &'static str {
    if memmem::find(source, b"\r\n").is_some() { "\r\n" } else { "\n" }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn added_lines_come_out_to_the_byte() {
        for original in ["", "a = 1", "a = 1\n", "a = 1\r\nb = 2", "a = 1\r\n\r\n", "-- no end"] {
            let mut source = original.as_bytes().to_vec();
            add_last_line(&mut source, "x = 1");
            add_last_line(&mut source, "y = 2");
            add_first_line(&mut source, "z = 3");
            assert_eq!(remove_added_lines(&mut source, |_| true), 3);
            assert_eq!(String::from_utf8_lossy(&source), original);
        }
    }

    #[test]
    fn an_entry_written_by_hand_comes_out_with_its_separator() {
        for (written, left) in [
            ("p = { '/shim' ; '/b' }", "p = { '/b' }"),
            ("p = {\n\t\"/shim/\",\n\t'/b' }", "p = {\n\t'/b' }"),
            ("-- '/shim'\np = { '/a', [[/shim]] }", "-- '/shim'\np = { '/a', }"),
        ] {
            let mut source = written.as_bytes().to_vec();
            source.drain(entries(written.as_bytes(), "/shim/").remove(0));
            assert_eq!(String::from_utf8_lossy(&source), left);
        }
    }
}
