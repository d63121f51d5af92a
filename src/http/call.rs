//! One request as a route sees it.

use std::borrow::Cow;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::http::request::Parts;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{App, Site};
use crate::base::{limits, text};
use crate::json::{self, Object, ParseError};
use crate::refusal::{Code, Refusal};

pub(super) struct Call<'a> {
    pub(super) app: &'a App,
    pub(super) site: &'a Site,
    pub(super) head: &'a Parts,
    pub(super) parameters: &'a matchit::Params<'a, 'a>,
    pub(super) body: Vec<u8>,
}

impl Call<'_> {
    /// A named part of the path; empty if the route has none.
    pub(super) fn parameter(&self, name: &str) -> Cow<'_, str> {
        percent_decode_str(self.parameters.get(name).unwrap_or_default()).decode_utf8_lossy()
    }

    pub(super) fn query(&self, name: &str) -> Option<Cow<'_, str>> {
        let mut pairs = form_urlencoded::parse(self.head.uri.query().unwrap_or_default().as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value)
    }

    pub(super) fn json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let text = text::decode(&self.body).map_err(|_| Refusal::bad_request("the body is not UTF-8"))?;
        let body = json::parse_object(&text).map_err(|error| match error {
            ParseError::TooDeep => Refusal::too_deep("the body"),
            ParseError::Invalid(_) => Refusal::bad_request(format!("the body is {error}")),
        })?;
        read_fields(body)
    }
}

pub(super) fn read_fields<T: DeserializeOwned>(body: Object) -> Result<T, Refusal> {
    serde_path_to_error::deserialize(Value::Object(body)).map_err(|error| {
        // serde quotes the value that it did not like, which may be a token or a password.
        let message = error.inner().to_string();
        let problem = match message.rsplit_once(", expected ") {
            Some((_, expected)) if message.starts_with("unknown field") => {
                format!("is not a field; expected {expected}")
            }
            Some((_, expected)) => format!("must be {expected}"),
            None => return Refusal::bad_request(format!("the body is not valid: {}", text::clip(&message))),
        };
        Refusal::bad_request(format!("{} {problem}", text::quote(&error.path().to_string())))
    })
}

/// Refuses as soon as the length is declared, or seen, to be over the limit.
pub(super) async fn read_body(mut body: Incoming) -> Result<Vec<u8>, Refusal> {
    let mut bytes = Vec::new();
    loop {
        if (bytes.len() as u64).saturating_add(body.size_hint().lower()) > limits::BODY_BYTES as u64 {
            return Err(too_large("Request body", limits::BODY_BYTES));
        }
        let Some(frame) = body.frame().await else { return Ok(bytes) };
        let frame = frame
            .map_err(|error| Refusal::bad_request(format!("the body could not be read: {}", text::causes(&error))))?;
        bytes.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
    }
}

pub(super) fn too_large(what: &str, limit: usize) -> Refusal {
    let reason = format!("{what} is over the limit of {}", limits::describe(limit));
    Refusal::new(Code::BodyTooLarge, reason.clone()).with_hint(reason)
}
