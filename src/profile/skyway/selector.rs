//! Matching a channel, a room or a member by id and name.

use crate::base::text::quote;
use crate::json::{BadField, Field};

const MOST_STARS: usize = 8;

/// A resource as a request names it.
#[derive(Default)]
pub(super) struct Identity<'a> {
    id: Option<&'a str>,
    name: Option<&'a str>,
}

impl<'a> Identity<'a> {
    pub(super) fn read(field: &Field<'a>) -> Result<Self, BadField> {
        Self::read_within(&field.object_of(&["id", "name"])?)
    }

    fn read_within(field: &Field<'a>) -> Result<Self, BadField> {
        Ok(Self { id: field.get("id").optional(Field::string)?, name: field.get("name").optional(Field::string)? })
    }

    pub(super) fn unmatched(&self, kind: &str) -> String {
        let show = |value: Option<&str>| value.map_or_else(|| "none".into(), quote);
        format!("no {kind} that matches id {} and name {}", show(self.id), show(self.name))
    }
}

/// The resources that an entry of a scope stands for.
pub(super) struct Selector<'a> {
    id: &'a str,
    name: &'a str,
    partial_names: bool,
}

impl<'a> Selector<'a> {
    pub(super) fn read(entry: &Field<'a>, partial_names: bool) -> Result<Self, BadField> {
        match Identity::read_within(&entry.object()?)? {
            Identity { id: None, name: None } => Err(entry.bad("an entry with an id, a name or both")),
            Identity { id, name } => Ok(Self { id: id.unwrap_or("*"), name: name.unwrap_or("*"), partial_names }),
        }
    }

    pub(super) fn matches(&self, resource: &Identity<'_>) -> bool {
        let whole = |selector: &str, value: Option<&str>| selector == "*" || value == Some(selector);
        whole(self.id, resource.id)
            && if self.partial_names { name_matches(self.name, resource.name) } else { whole(self.name, resource.name) }
    }
}

/// Each literal run is searched for once, from the left, so nothing is ever tried again.
fn name_matches(pattern: &str, name: Option<&str>) -> bool {
    if pattern.matches('*').count() > MOST_STARS {
        return false;
    }
    let Some(name) = name else {
        return !pattern.is_empty() && pattern.chars().all(|letter| letter == '*');
    };
    let runs = literal_runs(pattern);
    let [first, middle @ .., last] = &runs[..] else {
        return runs.first().is_some_and(|only| only == name);
    };
    let between = name.strip_prefix(first.as_str()).and_then(|rest| rest.strip_suffix(last.as_str()));
    between.is_some_and(|between| {
        middle.iter().try_fold(between, |rest, run| rest.split_once(run.as_str()).map(|(_, after)| after)).is_some()
    })
}

/// The text between wildcards, with `\*` read as a star.
fn literal_runs(pattern: &str) -> Vec<String> {
    let mut runs: Vec<String> = Vec::new();
    for piece in pattern.split('*') {
        match runs.last_mut() {
            Some(run) if run.ends_with('\\') => {
                run.pop();
                run.push('*');
                run.push_str(piece);
            }
            _ => runs.push(piece.into()),
        }
    }
    runs
}
