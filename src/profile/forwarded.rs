//! A visitor's request as a proxy reports it, and paths that can be read in only one way.

use std::borrow::Cow;

use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, HeaderName};
use percent_encoding::percent_decode_str;

use crate::base::text;
use crate::refusal::{Code, Refusal};

pub(crate) struct Forwarded<'a> {
    pub(super) path: &'a str,
    pub(super) query: &'a str,
    pub(super) headers: &'a HeaderMap,
    method_header: &'a HeaderName,
}

impl<'a> Forwarded<'a> {
    pub(crate) fn new(
        headers: &'a HeaderMap,
        uri_header: &HeaderName,
        method_header: &'a HeaderName,
    ) -> Result<Self, Refusal> {
        let uri = only_value(headers, uri_header, "forward_auth_header")?;
        let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
        Ok(Self { path, query, headers, method_header })
    }

    pub(super) fn method(&self) -> Result<&'a str, Refusal> {
        only_value(self.headers, self.method_header, "forward_auth_method_header")
    }

    pub(super) fn bearer(&self) -> Option<Cow<'a, str>> {
        Self::bearer_of(self.headers).map(Cow::Borrowed)
    }

    pub(crate) fn bearer_of(headers: &HeaderMap) -> Option<&str> {
        let (scheme, token) = str::from_utf8(headers.get(AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then(|| token.trim_ascii())
    }

    pub(super) fn parameter(&self, name: &str) -> Option<Cow<'a, str>> {
        form_urlencoded::parse(self.query.as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value)
    }
}

/// Two values mean that the visitor sent one of them.
fn only_value<'a>(headers: &'a HeaderMap, name: &HeaderName, setting: &str) -> Result<&'a str, Refusal> {
    let mut values = headers.get_all(name).iter();
    let problem = match (values.next(), values.next()) {
        (Some(value), None) => match std::str::from_utf8(value.as_bytes()) {
            Ok(value) => return Ok(value),
            Err(_) => "is not UTF-8",
        },
        (None, _) => "is missing: the proxy must set it",
        (Some(_), Some(_)) => "came twice: the proxy must replace the visitor's own",
    };
    Err(uri_invalid(format!("the header {name} {problem} (setting: {setting})")))
}

/// Splits a path, and refuses any that a proxy and the server behind it might read differently.
/// The segments stay percent-encoded.
pub(super) fn segments(path: &str) -> Result<Vec<&str>, Refusal> {
    let refuse = |problem: &str| uri_invalid(format!("the path {} {problem}", text::quote(path)));
    let rest = path.strip_prefix('/').ok_or_else(|| refuse("does not start with a slash"))?;
    if rest.contains('#') {
        return Err(refuse("has a fragment"));
    }
    let segments: Vec<&str> = if rest.is_empty() { Vec::new() } else { rest.split('/').collect() };
    for segment in &segments {
        let decoded: Cow<'_, [u8]> = percent_decode_str(segment).into();
        // Servlet containers drop what follows a semicolon before they resolve dots.
        let before_parameters = decoded.split(|byte| *byte == b';').next().unwrap_or_default();
        if decoded.is_empty() || matches!(before_parameters, b"." | b"..") {
            return Err(refuse("has an empty or a dot segment"));
        }
        if decoded.iter().any(|byte| matches!(byte, b'/' | b'\\') || byte.is_ascii_control()) {
            return Err(refuse("has an encoded slash, a backslash or a control character"));
        }
    }
    Ok(segments)
}

/// The decoded segments of an API path, without its query and one trailing slash.
pub(super) fn api_segments(target: &str) -> Result<Vec<Cow<'_, str>>, Refusal> {
    let path = target.split('?').next().unwrap_or_default();
    let path = path.strip_suffix('/').filter(|rest| rest.len() > 1).unwrap_or(path);
    let decode = |segment| {
        let decoded = percent_decode_str(segment).decode_utf8();
        decoded.map_err(|_| uri_invalid(format!("the path {} is not UTF-8", text::quote(path))))
    };
    let decoded: Vec<Cow<'_, str>> = segments(path)?.into_iter().map(decode).collect::<Result<_, _>>()?;
    // To a servlet container such a segment is empty, while a `*` would match it.
    match decoded.iter().any(|segment| segment.starts_with(';')) {
        true => Err(uri_invalid(format!("the path {} has a segment that starts with a semicolon", text::quote(path)))),
        false => Ok(decoded),
    }
}

pub(super) fn uri_invalid(hint: String) -> Refusal {
    Refusal::new(Code::UriInvalid, "The address is not valid").with_hint(hint)
}
