//! The `ext` claim: parameter checks, channel and vote scopes, and caps on endpoints.

use std::borrow::Cow;
use std::collections::HashSet;

use percent_encoding::percent_decode_str;

use super::request::{Ask, Parameters, read_text};
use crate::base::text::{self, quote};
use crate::json::{BadField, Field, Fields};

pub(super) const KEYS: [&str; 6] = ["q_check", "h_check", "f_check", "p_check", "scopes", "api_vars"];
/// The one endpoint for which Kumoi defines a cap, and so what a `count` without a `path` counts.
const DICTIONARIES: &str = "/api/d/dictionaries";
/// An endpoint within this many edits of [`DICTIONARIES`] is taken for a slip.
const SLIP_EDITS: usize = 3;

type Expected<'a> = Vec<(&'a str, Cow<'a, str>)>;

pub(super) struct Constraints<'a> {
    query: Expected<'a>,
    headers: Expected<'a>,
    form: Expected<'a>,
    path: Expected<'a>,
    channels: Vec<&'a str>,
    votes: Vec<&'a str>,
    caps: Vec<(&'a str, f64)>,
}

impl<'a> Constraints<'a> {
    pub(super) fn read(claims: &'a Fields) -> Result<Self, BadField> {
        let ext = Field::of(claims, "ext");
        ext.optional(Field::object)?;
        ext.get("scopes").optional(Field::object)?;
        let entries = |name| ext.get(name).optional(Field::entries).map(Option::unwrap_or_default);
        let expected = |check| -> Result<Expected<'a>, BadField> {
            entries(check)?.iter().map(|(name, value)| Ok((*name, read_text(value)?))).collect()
        };
        let ids =
            |name| ext.get("scopes").get(name).optional(|list| list.each(Field::string)).map(Option::unwrap_or_default);
        let mut caps = Vec::new();
        for (endpoint, variables) in entries("api_vars")? {
            if !endpoint.starts_with("/api") {
                return Err(variables.bad("a key that starts with /api"));
            }
            caps.extend(variables.object()?.get("total_count").optional(Field::number)?.map(|cap| (endpoint, cap)));
        }
        Ok(Self {
            query: expected("q_check")?,
            headers: expected("h_check")?,
            form: expected("f_check")?,
            path: expected("p_check")?,
            channels: ids("channels")?,
            votes: ids("votes")?,
            caps,
        })
    }

    /// `Err` names the constraint that the request breaks.
    pub(super) fn admit(&self, ask: &Ask<'_>, strict: bool) -> Result<(), String> {
        let path = match &ask.path {
            Some(Err(refusal)) => return Err(format!("constraints that cannot be checked, as {}", refusal.hint())),
            Some(Ok(path)) => Some(&path[..]),
            None => None,
        };
        if !self.form.is_empty() && ask.hides_a_form() {
            return Err("an f_check, while the request's form was not passed on".into());
        }
        let ambiguous = ask.ambiguous_parameters();
        if let Some((name, _)) = self.query.iter().find(|(name, _)| ambiguous.contains(*name)) {
            return Err(format!("a q_check for {}, which a `;` or `#` in the query makes ambiguous", quote(name)));
        }
        let no_form = Parameters::new();
        let form = ask.form.as_ref().unwrap_or(&no_form);
        check_parameters("q_check", &self.query, |name| values(&ask.query, name), strict)?;
        check_parameters("h_check", &self.headers, |name| values(&ask.headers, &name.to_ascii_lowercase()), strict)?;
        check_parameters("f_check", &self.form, |name| values(form, name), strict)?;
        check_parameters("p_check", &self.path, |name| ask.subject.parameter(name), strict)?;
        check_scope("channels", &self.channels, &ask.subject.channels)?;
        check_scope("votes", &self.votes, &ask.subject.votes)?;
        match path {
            Some(path) => self.check_caps(path, ask),
            None if ask.count.is_some() => self.check_caps(&segments(DICTIONARIES), ask),
            None => Ok(()),
        }
    }

    fn check_caps(&self, path: &[Cow<'_, str>], ask: &Ask<'_>) -> Result<(), String> {
        let path: Vec<String> = path.iter().map(|segment| segment.to_ascii_lowercase()).collect();
        for (endpoint, cap) in &self.caps {
            // The API is served under prefixes such as /v1, so the endpoint may start at any segment.
            let capped: Vec<String> = segments(endpoint).iter().map(|segment| segment.to_ascii_lowercase()).collect();
            let problem = match ask.count {
                _ if *cap < 0.0 && path.windows(capped.len()).any(|part| part == capped) => "which forbids it".into(),
                _ if !path.ends_with(&capped) || ask.only_reads() => continue,
                Some(count) if count < *cap => continue,
                Some(count) => format!("and {count} exist"),
                None => "and the request gives no count".into(),
            };
            return Err(format!("a total_count of {cap} for {}, {problem}", quote(endpoint)));
        }
        Ok(())
    }
}

/// Verifying ignores a constraint that it does not know, so one that is minted would restrict nothing.
pub(super) fn check_spelling(claims: &Fields) -> Result<(), BadField> {
    let ext = Field::of(claims, "ext");
    ext.optional(|ext| ext.object_of(&KEYS))?;
    ext.get("scopes").optional(|scopes| scopes.object_of(&["channels", "votes"]))?;
    for (endpoint, variables) in ext.get("api_vars").optional(Field::entries)?.unwrap_or_default() {
        variables.object_of(&["total_count"])?;
        let edits = strsim::damerau_levenshtein(&endpoint.to_lowercase(), DICTIONARIES);
        if edits <= SLIP_EDITS && segments(endpoint) != segments(DICTIONARIES) {
            return Err(variables.bad(format!("the endpoint to be spelt {DICTIONARIES}")));
        }
    }
    Ok(())
}

/// An endpoint in the form that a request's path has. One that starts with `/api` has at least one segment.
fn segments(endpoint: &str) -> Vec<Cow<'_, str>> {
    let parts = endpoint.split('?').next().unwrap_or_default().split('/').filter(|part| !part.is_empty());
    parts.map(|part| percent_decode_str(part).decode_utf8_lossy()).collect()
}

fn values<'a>(parameters: &'a Parameters<'a>, name: &str) -> &'a [Cow<'a, str>] {
    parameters.get(name).map_or(&[], Vec::as_slice)
}

fn check_parameters<'a>(
    check: &str,
    expected: &Expected<'_>,
    given: impl Fn(&str) -> &'a [Cow<'a, str>],
    strict: bool,
) -> Result<(), String> {
    for (name, value) in expected {
        let occurrences = given(name);
        // The values stay out of the message: a checked header may well be a credential.
        if occurrences.iter().any(|given| given != value) {
            return Err(format!("a {check} with another value for {}", quote(name)));
        }
        if strict && occurrences.is_empty() {
            return Err(format!("a {check} for {}, which the request omits under strict_checks", quote(name)));
        }
    }
    Ok(())
}

fn check_scope(scope: &str, allowed: &[&str], ids: &[Cow<'_, str>]) -> Result<(), String> {
    let listed: HashSet<&str> = allowed.iter().copied().collect();
    match ids.iter().find(|id| id.is_empty() || !listed.contains(id.as_ref())) {
        Some(id) if !allowed.is_empty() => {
            Err(format!("scopes.{scope} of {}, and not {}", text::clip(&text::quote_all(allowed)), quote(id)))
        }
        _ => Ok(()),
    }
}
