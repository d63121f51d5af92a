//! The `ext` claim: parameter checks, channel and vote scopes, and caps on endpoints.

use std::borrow::Cow;
use std::collections::HashSet;

use super::request::{Ask, Parameters, read_text};
use crate::json::{BadField, Field, Fields};
use crate::text::{self, quote};

pub(super) const KEYS: [&str; 6] = ["q_check", "h_check", "f_check", "p_check", "scopes", "api_vars"];
/// What a `count` without a `path` counts.
const DICTIONARIES: [&str; 3] = ["api", "d", "dictionaries"];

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
        check_parameters("q_check", &self.query, &ask.query, strict)?;
        check_parameters("h_check", &self.headers, &ask.headers, strict)?;
        check_parameters("f_check", &self.form, ask.form.as_ref().unwrap_or(&Parameters::new()), strict)?;
        check_parameters("p_check", &self.path, &ask.path_params, strict)?;
        check_scope("channels", &self.channels, &ask.channels)?;
        check_scope("votes", &self.votes, &ask.votes)?;
        match path {
            Some(path) => self.check_caps(path, ask),
            None if ask.count.is_some() => self.check_caps(&DICTIONARIES.map(Cow::from), ask),
            None => Ok(()),
        }
    }

    fn check_caps(&self, path: &[Cow<'_, str>], ask: &Ask<'_>) -> Result<(), String> {
        for (endpoint, cap) in &self.caps {
            let endpoint_path: Vec<Cow<'_, str>> =
                endpoint.split('/').filter(|part| !part.is_empty()).map(Cow::from).collect();
            let problem = match ask.count {
                _ if *cap < 0.0 && path.starts_with(&endpoint_path) => "which forbids it".into(),
                _ if path != endpoint_path || ask.only_reads() => continue,
                Some(count) if count < *cap => continue,
                Some(count) => format!("and {count} exist"),
                None => "and the request gives no count".into(),
            };
            return Err(format!("a total_count of {cap} for {}, {problem}", quote(endpoint)));
        }
        Ok(())
    }
}

fn check_parameters(check: &str, expected: &Expected<'_>, given: &Parameters<'_>, strict: bool) -> Result<(), String> {
    for (name, value) in expected {
        let key = if check == "h_check" { name.to_ascii_lowercase().into() } else { Cow::from(*name) };
        let occurrences = given.get(key.as_ref()).map_or(&[][..], Vec::as_slice);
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
