//! The `acl` claim: path patterns, each with the methods that it allows.

use std::borrow::Cow;

use crate::base::text::quote;
use crate::json::{BadField, Field, Fields, Json};
use crate::profile::forwarded::api_segments;

const METHODS: &[&str] = &["GET", "POST", "PUT", "PATCH", "DELETE"];
/// Comparisons allowed for each segment of input. Only a contrived pattern between two `**` needs more.
const STEPS_PER_SEGMENT: usize = 256;

pub(super) struct Acl<'a>(Vec<Entry<'a>>);

struct Entry<'a> {
    pattern: Vec<&'a str>,
    methods: Option<Vec<&'a str>>,
    /// An option that roomkey cannot enforce, so that the entry grants nothing.
    obstacle: Option<&'a str>,
}

impl<'a> Acl<'a> {
    /// `None` for a token without one, which is unrestricted. Entries whose pattern matches nothing are left out.
    pub(super) fn read(claims: &'a Fields) -> Result<Option<Self>, BadField> {
        Field::of(claims, "acl").optional(|acl| {
            let mut entries = Vec::new();
            for (pattern, options) in paths(acl)? {
                let methods = options.get("methods").optional(|list| list.each(Field::string))?;
                let filters = options.get("filters").optional(Field::entries)?.unwrap_or_default();
                let mut names = options.entries()?.into_iter().map(|(name, _)| name);
                let obstacle = names.find(|name| *name != "methods" && (*name != "filters" || !filters.is_empty()));
                entries.extend(pattern_segments(pattern).map(|pattern| Entry { pattern, methods, obstacle }));
            }
            Ok(Self(entries))
        })
    }

    pub(super) fn admit(&self, method: &str, target: &str) -> Result<(), String> {
        let path =
            api_segments(target).map_err(|refusal| format!("nothing for this request, as {}", refusal.hint()))?;
        let input = path.len() + self.0.iter().map(|entry| entry.pattern.len() + 1).sum::<usize>();
        let mut steps = STEPS_PER_SEGMENT * input;
        let takes_method = |entry: &&Entry<'_>| {
            entry.methods.as_ref().is_none_or(|methods| methods.contains(&method) && METHODS.contains(&method))
        };
        let (usable, unusable): (Vec<_>, Vec<_>) =
            self.0.iter().filter(takes_method).partition(|entry| entry.obstacle.is_none());
        // The usable ones come first, so that the others spend none of their steps.
        let found =
            usable.iter().chain(&unusable).find(|entry| steps > 0 && matches(&entry.pattern, &path, &mut steps));
        match found.map(|entry| entry.obstacle) {
            Some(None) => Ok(()),
            Some(Some(option)) => Err(format!(
                "an entry that matches, but with the option {}, which roomkey cannot enforce",
                quote(option)
            )),
            None if steps == 0 => Err("patterns too costly to match".into()),
            None => Err("no entry that matches".into()),
        }
    }
}

pub(super) fn check_for_minting(claims: &Fields) -> Result<(), BadField> {
    for (pattern, options) in
        Field::of(claims, "acl").optional(|acl| paths(&acl.object_of(&["paths"])?))?.unwrap_or_default()
    {
        pattern_segments(pattern).ok_or_else(|| options.bad("a pattern that starts with / and holds no whitespace"))?;
        options.object_of(&["methods", "filters"])?;
        options.get("methods").optional(|list| list.each(|method| method.one_of(METHODS)))?;
        options.get("filters").optional(|filters| filters.read("an object", Json::as_object))?;
    }
    Ok(())
}

fn paths<'a>(acl: &Field<'a>) -> Result<Vec<(&'a str, Field<'a>)>, BadField> {
    Ok(acl.object()?.get("paths").optional(Field::entries)?.unwrap_or_default())
}

fn pattern_segments(pattern: &str) -> Option<Vec<&str>> {
    let rest = pattern.strip_prefix('/').filter(|rest| !rest.contains(char::is_whitespace))?;
    Some(rest.split_terminator('/').collect())
}

/// The runs around `**` are anchored at the two ends, and those between are each taken at their first fit.
fn matches(pattern: &[&str], mut path: &[Cow<'_, str>], steps: &mut usize) -> bool {
    let mut fits = |run: &[&str], part: &[Cow<'_, str>]| {
        run.iter().zip(part).all(|(wanted, segment)| {
            *steps = steps.saturating_sub(1);
            *steps > 0 && (*wanted == "*" || wanted == segment)
        })
    };
    let runs: Vec<&[&str]> = pattern.split(|segment| *segment == "**").collect();
    let [first, middle @ .., last] = &runs[..] else {
        return pattern.len() == path.len() && fits(pattern, path);
    };
    let Some(end) = path.len().checked_sub(last.len()).filter(|end| *end >= first.len()) else {
        return false;
    };
    if !fits(first, path) || !fits(last, &path[end..]) {
        return false;
    }
    path = &path[first.len()..end];
    for run in middle.iter().filter(|run| !run.is_empty()) {
        let Some(start) = path.windows(run.len()).position(|part| fits(run, part)) else {
            return false;
        };
        path = &path[start + run.len()..];
    }
    true
}
