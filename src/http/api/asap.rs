//! Serves the hosted keys.

use hyper::StatusCode;
use hyper::header::{CACHE_CONTROL, ETAG, HeaderValue, IF_NONE_MATCH};

use crate::http::call::Call;
use crate::http::reply::{self, Reply};
use crate::keys::{Document, KidHash};
use crate::refusal::{Code, Refusal};

pub(in crate::http) fn key(call: &Call<'_>) -> Result<Reply, Refusal> {
    let hash = call.parameters.get("file").and_then(KidHash::from_file_name);
    let hosted = hash.and_then(|hash| call.site.realms.folder.get(set(call), hash)).ok_or_else(not_found)?;
    Ok(serve(call, "application/x-pem-file", hosted.pem()))
}

pub(in crate::http) fn key_set(call: &Call<'_>) -> Result<Reply, Refusal> {
    Ok(serve(call, "application/json", &call.site.realms.folder.jwks(set(call)).ok_or_else(not_found)?))
}

fn set<'a>(call: &'a Call<'_>) -> &'a str {
    call.parameters.get("set").unwrap_or_default()
}

fn serve(call: &Call<'_>, content_type: &'static str, document: &Document) -> Reply {
    let held = call.head.headers.get_all(IF_NONE_MATCH).iter().filter_map(|value| value.to_str().ok());
    let unchanged = held
        .flat_map(|tags| tags.split(','))
        .map(str::trim)
        .any(|tag| tag == "*" || tag.trim_start_matches("W/") == document.etag);
    let mut reply = if unchanged { Reply::default() } else { reply::content(content_type, document.body.clone()) };
    if unchanged {
        *reply.status_mut() = StatusCode::NOT_MODIFIED;
    }
    // A minute bounds how long other caches keep a withdrawn key.
    reply.headers_mut().insert(CACHE_CONTROL, const { HeaderValue::from_static("public, max-age=60") });
    if let Ok(etag) = HeaderValue::from_maybe_shared(document.etag.clone()) {
        reply.headers_mut().insert(ETAG, etag);
    }
    reply
}

fn not_found() -> Refusal {
    Refusal::new(Code::NotFound, "No such key")
        .with_hint("a key is at /asap/[<set>/]<SHA-256 of its kid, in lower-case hex>.pem")
}
