//! A call to Kumoi's API, as `request` describes it or a proxy reports it.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use serde_json::{Value, json};

use super::PERMISSIONS;
use super::subject::Subject;
use crate::json::{BadField, Field, Json, Object};
use crate::profile::Forwarded;
use crate::profile::forwarded::{api_segments, uri_invalid};
use crate::refusal::Refusal;

/// Each name with all its occurrences.
pub(super) type Parameters<'a> = HashMap<Cow<'a, str>, Vec<Cow<'a, str>>>;

pub(super) struct Ask<'a> {
    pub(super) permission: Option<&'a str>,
    pub(super) subject: Subject<'a>,
    method: Option<&'a str>,
    /// The decoded segments, or why the path cannot be trusted.
    pub(super) path: Option<Result<Vec<Cow<'a, str>>, Refusal>>,
    pub(super) query: Parameters<'a>,
    /// As it was sent; its parameters are in `query` too.
    query_in_path: &'a str,
    /// By lower-case name.
    pub(super) headers: Parameters<'a>,
    pub(super) form: Option<Parameters<'a>>,
    pub(super) count: Option<f64>,
}

impl<'a> Ask<'a> {
    pub(super) fn read(request: &Field<'a>) -> Result<Self, BadField> {
        let request = request.object_of(&[
            "permission",
            "channel",
            "vote",
            "method",
            "path",
            "path_params",
            "query",
            "headers",
            "form",
            "count",
        ])?;
        let string = |name| request.get(name).optional(Field::string);
        let parameters = |name| {
            request.get(name).optional(|field| read_parameters(field, matches!(name, "headers" | "path_params")))
        };
        let target = string("path")?;
        let mut query = parameters("query")?.unwrap_or_default();
        let query_in_path = target.and_then(|target| target.split_once('?')).map_or("", |(_, query)| query);
        for (name, value) in form_urlencoded::parse(query_in_path.as_bytes()) {
            query.entry(name).or_default().push(value);
        }
        let path = target.map(read_path);
        let segments = path.as_ref().and_then(|path| path.as_deref().ok()).unwrap_or_default();
        let supplied = parameters("path_params")?.unwrap_or_default();
        let subject = Subject::find(string("channel")?, string("vote")?, supplied, segments);
        Ok(Self {
            permission: request.get("permission").optional(|name| name.one_of(PERMISSIONS))?,
            subject,
            method: string("method")?,
            path,
            query,
            query_in_path,
            headers: parameters("headers")?.unwrap_or_default(),
            form: parameters("form")?,
            count: request
                .get("count")
                .optional(|count| count.read("a whole number from 0", |count| count.as_number()?.as_u64()))?
                .map(|count| count as f64),
        })
    }

    /// Whether the method is known, and is one that neither creates anything nor sends a form.
    pub(super) fn only_reads(&self) -> bool {
        matches!(self.method, Some("GET" | "HEAD" | "OPTIONS"))
    }

    /// The query parameters on which servers may differ, since some also split a query at `;` and some end it at `#`.
    pub(super) fn ambiguous_parameters(&self) -> HashSet<Cow<'a, str>> {
        let query = self.query_in_path;
        let after_semicolons = query.split('&').flat_map(|pair| pair.split([';', '#']).skip(1));
        let from_fragment_on = query.split('&').skip_while(|pair| !pair.contains('#')).flat_map(|pair| pair.split('#'));
        let pairs = after_semicolons.chain(from_fragment_on).flat_map(|pair| form_urlencoded::parse(pair.as_bytes()));
        pairs.map(|(name, _)| name).collect()
    }

    /// Whether the call may carry a form that the caller did not pass on.
    pub(super) fn hides_a_form(&self) -> bool {
        self.form.is_none() && self.method.is_some() && !self.only_reads()
    }
}

/// A string as it is; a number or a boolean by its JSON text.
pub(super) fn read_text<'a>(field: &Field<'a>) -> Result<Cow<'a, str>, BadField> {
    field.read("a string, a number or a boolean", |value| match value {
        Json::String(text) => Some(text.as_str().into()),
        Json::Number(_) | Json::Bool(_) => Some(value.to_string().into()),
        _ => None,
    })
}

fn read_parameters<'a>(field: &Field<'a>, ignore_case: bool) -> Result<Parameters<'a>, BadField> {
    let mut parameters = Parameters::new();
    for (name, value) in field.entries()? {
        let values = if value.value().and_then(Json::as_array).is_some() {
            value.each(read_text)?
        } else {
            vec![read_text(&value)?]
        };
        let name = if ignore_case { name.to_ascii_lowercase().into() } else { name.into() };
        parameters.entry(name).or_default().extend(values);
    }
    Ok(parameters)
}

/// Some servers drop what follows a semicolon, and would see an endpoint or a channel that no constraint saw.
fn read_path(target: &str) -> Result<Vec<Cow<'_, str>>, Refusal> {
    let segments = api_segments(target)?;
    match segments.iter().any(|segment| segment.contains(';')) {
        true => Err(uri_invalid("the path has a semicolon".into())),
        false => Ok(segments),
    }
}

pub(super) fn from_forwarded(call: &Forwarded<'_>) -> Value {
    let headers = call.headers.keys().map(|name| {
        let values = call.headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        (name.to_string(), values.collect())
    });
    json!({
        "path": format!("{}?{}", call.path, call.query),
        // A proxy that does not say may be passing on a write.
        "method": call.method().unwrap_or("unknown"),
        "headers": headers.collect::<Object>(),
    })
}
