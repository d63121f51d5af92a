//! Answers.

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use hyper::{Response, StatusCode};
use serde::Serialize;
use serde_json::{Value, json};

use crate::refusal::Refusal;

pub(super) type Reply = Response<Full<Bytes>>;

pub(super) fn content(content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Reply::new(Full::new(body.into()));
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply
}

pub(super) fn json(body: &impl Serialize) -> Reply {
    let mut bytes = Vec::with_capacity(1024);
    serde_json::to_writer(&mut bytes, body).expect("answers are plain data");
    bytes.push(b'\n');
    let mut reply = content("application/json", bytes);
    reply.headers_mut().insert(CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
    reply
}

pub(super) fn refusal(refusal: &Refusal) -> Reply {
    refused(refusal.code().status(), &refusal_body(refusal))
}

pub(super) fn refusal_body(refusal: &Refusal) -> Value {
    json!({"allowed": false, "code": refusal.code(), "reason": refusal.reason(), "hint": refusal.hint()})
}

pub(super) fn refused(status: u16, body: &Value) -> Reply {
    let mut reply = json(body);
    *reply.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    reply.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    if status == StatusCode::UNAUTHORIZED {
        reply.headers_mut().insert(WWW_AUTHENTICATE, const { HeaderValue::from_static("Bearer") });
    }
    reply
}
