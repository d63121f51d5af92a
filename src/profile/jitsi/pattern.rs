//! Room patterns: literal text with at most one `.*`, matched against the whole name.

use super::room::canonical;

#[derive(Debug)]
pub(super) struct Pattern {
    start: String,
    /// What follows `.*`, if the pattern has one.
    end: Option<String>,
}

impl Pattern {
    pub(super) fn parse(claim: &str, longest_name: usize) -> Result<Self, String> {
        let mut parts = vec![String::new()];
        let mut letters = claim.strip_prefix('^').unwrap_or(claim).chars().peekable();
        while let Some(letter) = letters.next() {
            let literal = match letter {
                '.' if letters.next_if_eq(&'*').is_some() => {
                    parts.push(String::new());
                    continue;
                }
                '$' if letters.peek().is_none() => break,
                '%' => {
                    letters.next().filter(char::is_ascii_punctuation).ok_or("% may only stand before punctuation")?
                }
                '^' | '$' | '(' | ')' | '.' | '[' | ']' | '*' | '+' | '?' => {
                    return Err(format!("{letter} is pattern syntax; write %{letter} for the character itself"));
                }
                _ => letter,
            };
            parts.last_mut().into_iter().for_each(|part| part.push(literal));
        }
        if parts.iter().map(String::len).sum::<usize>() > longest_name {
            return Err(format!("it is longer than any name of {longest_name} bytes"));
        }
        match &parts[..] {
            [whole] => Ok(Self { start: canonical(whole), end: None }),
            [start, end] => Ok(Self { start: canonical(start), end: Some(canonical(end)) }),
            _ => Err("it has more than one .*".into()),
        }
    }

    pub(super) fn matches(&self, name: &str) -> bool {
        canonical(name).strip_prefix(&self.start).is_some_and(|rest| match &self.end {
            Some(end) => rest.ends_with(end),
            None => rest.is_empty(),
        })
    }
}
