//! Forward auth for nginx, Caddy, Traefik and Envoy.

use hyper::header::{HeaderName, HeaderValue};
use serde_json::json;

use crate::base::text;
use crate::http::call::Call;
use crate::http::journal::Asked;
use crate::http::reply::{self, Reply};
use crate::profile::{Forwarded, User};
use crate::realm::Realm;
use crate::refusal::Refusal;

/// nginx takes 4 KiB of headers by default, and answers 500 to more. A claim must never cause that.
const MOST_HEADER_BYTES: usize = 1024;
static USER_HEADERS: [HeaderName; 3] = [
    HeaderName::from_static("x-auth-user-id"),
    HeaderName::from_static("x-auth-user-name"),
    HeaderName::from_static("x-auth-user-email"),
];

pub(in crate::http) async fn authorize(call: &Call<'_>) -> Reply {
    let journal = &call.app.journal;
    let verdict = match call.site.realms.select(Some(&call.parameter("realm"))) {
        Ok(realm) => admit(call, realm).await,
        Err(refusal) => Err(refusal).inspect_err(|refusal| journal.note_refusal("", refusal)),
    };
    verdict.unwrap_or_else(|refusal| {
        // Proxies show this to the visitor, so there is no hint. To them a token over a limit is a bad token.
        let status = match refusal.code().status() {
            413 => 401,
            400 => 403,
            status => status,
        };
        reply::refused(status, &json!({"allowed": false, "code": refusal.code(), "reason": refusal.reason()}))
    })
}

async fn admit(call: &Call<'_>, realm: &Realm) -> Result<Reply, Refusal> {
    let (config, journal) = (&realm.config, &call.app.journal);
    let (token, request) = Forwarded::new(&call.head.headers, &config.uri_header, &config.method_header)
        .and_then(|forwarded| config.profile.read_forwarded(&forwarded))
        .inspect_err(|refusal| journal.note_refusal(realm.name(), refusal))?;
    let (token, request) = (token.as_deref(), Some(&request));
    let token = journal.judge(realm, Asked::new(token, request), || realm.admit(token, request)).await?;
    let User { id, name, email } =
        token.as_ref().map(|token| config.profile.user(&token.content().claims)).unwrap_or_default();
    let mut reply = Reply::default();
    // All three are always there, so that the proxy always overwrites what the visitor sent.
    for (header, claim) in USER_HEADERS.iter().zip([id, name, email]) {
        reply.headers_mut().insert(header, header_value(&claim.unwrap_or_default()));
    }
    Ok(reply)
}

/// A value that is too long is left out whole: cut short, it could be another user's.
fn header_value(claim: &str) -> HeaderValue {
    let value = HeaderValue::try_from(text::percent_encode(claim)).ok();
    value.filter(|value| value.len() <= MOST_HEADER_BYTES).unwrap_or(HeaderValue::from_static(""))
}
