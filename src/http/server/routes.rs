//! The table of routes, and who may call each.

use std::borrow::Cow;
use std::sync::LazyLock;

use hyper::body::Incoming;
use hyper::header::{ALLOW, HOST, HeaderValue};
use hyper::http::uri::Authority;
use hyper::{HeaderMap, Method, Request};

use super::connections::Activity;
use crate::http::api::{admin, asap, forward, inspector, sign_in, status, verify};
use crate::http::call::{self, Call};
use crate::http::reply::{self, Reply};
use crate::http::shim::session;
use crate::http::{App, Site};
use crate::profile::Forwarded;
use crate::refusal::{Code, Refusal};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Audience {
    Api,
    /// `keys_listen`, which is safe to publish.
    Public,
}

#[derive(Clone, Copy, PartialEq)]
enum Guard {
    /// Open, on both listeners.
    Public,
    /// Open, on the API's listener.
    Open,
    Api,
    /// Like `Api`, and never open to a web page of another site.
    Inspector,
    Admin,
}

#[derive(Clone, Copy)]
enum Action {
    ForwardAuth,
    Key,
    KeySet,
    SignIn(sign_in::Route),
    Verify,
    Login,
    Acls,
    SessionLogin,
    SessionJoin,
    SessionWatch,
    ListKeys,
    PutKey,
    DeleteKey,
    ListRevocations,
    Revoke,
    Undo,
    Explain,
    Inspect,
    Asset(&'static inspector::Asset),
    Health,
    Readiness,
    Metrics,
    OpenApi,
}

type Route = (&'static str, &'static str, Guard, Action);
const ANY: &str = "*";

static ROUTES: &[Route] = &[
    (ANY, "/v1/auth/{realm}", Guard::Open, Action::ForwardAuth),
    (ANY, "/v1/auth/{realm}/{*rest}", Guard::Open, Action::ForwardAuth),
    ("GET", "/asap/{file}", Guard::Public, Action::Key),
    ("GET", "/asap/{set}/{file}", Guard::Public, Action::Key),
    ("GET", "/asap/jwks.json", Guard::Public, Action::KeySet),
    ("GET", "/asap/{set}/jwks.json", Guard::Public, Action::KeySet),
    ("GET", "/sign-in/{realm}/start", Guard::Public, Action::SignIn(sign_in::Route::Start)),
    ("GET", "/sign-in/{realm}/callback", Guard::Public, Action::SignIn(sign_in::Route::Callback)),
    ("GET", "/sign-in/{realm}/logout", Guard::Public, Action::SignIn(sign_in::Route::Logout)),
    ("POST", "/sign-in/{realm}/backchannel-logout", Guard::Public, Action::SignIn(sign_in::Route::BackchannelLogout)),
    ("POST", "/v1/verify", Guard::Api, Action::Verify),
    ("POST", "/v1/login", Guard::Api, Action::Login),
    ("POST", "/v1/acls", Guard::Api, Action::Acls),
    ("POST", "/v1/session/login", Guard::Api, Action::SessionLogin),
    ("POST", "/v1/session/join", Guard::Api, Action::SessionJoin),
    ("POST", "/v1/session/watch", Guard::Api, Action::SessionWatch),
    ("GET", "/v1/keys", Guard::Admin, Action::ListKeys),
    ("PUT", "/v1/keys", Guard::Admin, Action::PutKey),
    ("DELETE", "/v1/keys", Guard::Admin, Action::DeleteKey),
    ("GET", "/v1/revocations", Guard::Admin, Action::ListRevocations),
    ("POST", "/v1/revocations", Guard::Admin, Action::Revoke),
    ("POST", "/v1/revocations/undo", Guard::Admin, Action::Undo),
    ("POST", "/v1/explain", Guard::Inspector, Action::Explain),
    ("GET", "/v1/inspect", Guard::Inspector, Action::Inspect),
    ("GET", "/", Guard::Open, Action::Asset(&inspector::PAGE)),
    ("GET", "/inspector.js", Guard::Open, Action::Asset(&inspector::SCRIPT)),
    ("GET", "/inspector.css", Guard::Open, Action::Asset(&inspector::STYLE)),
    ("GET", "/healthz", Guard::Public, Action::Health),
    ("GET", "/readyz", Guard::Public, Action::Readiness),
    ("GET", "/metrics", Guard::Open, Action::Metrics),
    ("GET", "/openapi.json", Guard::Open, Action::OpenApi),
];

/// Each path with its routes, which stand together in the table.
static ROUTER: LazyLock<matchit::Router<&'static [Route]>> = LazyLock::new(|| {
    let mut router = matchit::Router::new();
    for routes in ROUTES.chunk_by(|a, b| a.1 == b.1) {
        router.insert(routes[0].1, routes).expect("the paths do not conflict");
    }
    router
});

pub(super) async fn respond(app: &App, audience: Audience, request: Request<Incoming>, activity: &Activity) -> Reply {
    let (head, body) = request.into_parts();
    let path = tidy(head.uri.path());
    let found = ROUTER.at(&path).ok().filter(|found| audience == Audience::Api || found.value[0].2 == Guard::Public);
    let Some(found) = found else {
        return reply::refusal(
            &Refusal::new(Code::NotFound, "Not found").with_hint("there is no such route on this listener"),
        );
    };
    let method = if head.method == Method::HEAD { "GET" } else { head.method.as_str() };
    let Some((takes, _, guard, action)) = found.value.iter().find(|route| route.0 == ANY || route.0 == method) else {
        return wrong_method(found.value);
    };
    let site = app.site.load_full();
    let outcome = async {
        check_guard(*guard, &site, &head.headers)?;
        let body = if matches!(*takes, "POST" | "PUT") { call::read_body(body).await? } else { Vec::new() };
        activity.working();
        act(*action, &Call { app, site: &site, head: &head, parameters: &found.params, body }).await
    };
    outcome.await.unwrap_or_else(|refusal| {
        // The public listener's misses are the internet's noise, not the operator's concern.
        if *guard != Guard::Public {
            app.journal.note_refusal("", &refusal);
        }
        reply::refusal(&refusal)
    })
}

async fn act(action: Action, call: &Call<'_>) -> Result<Reply, Refusal> {
    match action {
        Action::ForwardAuth => Ok(forward::authorize(call).await),
        Action::Key => asap::key(call),
        Action::KeySet => asap::key_set(call),
        Action::Verify => verify::verify(call).await,
        // Boxed, so that the state of the rarer calls does not weigh on every request.
        Action::Login => Box::pin(verify::login(call)).await,
        Action::Acls => Box::pin(verify::acls(call)).await,
        Action::SignIn(route) => Box::pin(sign_in::respond(route, call)).await,
        Action::SessionLogin => Box::pin(session::login(call)).await,
        Action::SessionJoin => Box::pin(session::join(call)).await,
        Action::SessionWatch => session::watch(call),
        Action::ListKeys => Ok(admin::list_keys(call)),
        Action::PutKey => Box::pin(admin::put_key(call)).await,
        Action::DeleteKey => Box::pin(admin::delete_key(call)).await,
        Action::ListRevocations => Box::pin(admin::list_revocations(call)).await,
        Action::Revoke => Box::pin(admin::revoke(call)).await,
        Action::Undo => Box::pin(admin::undo(call)).await,
        Action::Explain => Box::pin(inspector::explain(call)).await,
        Action::Inspect => Ok(inspector::inspect(call)),
        Action::Asset(asset) => Ok(asset.reply()),
        Action::Health => Ok(status::health()),
        Action::Readiness => Ok(status::readiness(call)),
        Action::Metrics => Ok(status::metrics(call)),
        Action::OpenApi => Ok(status::open_api()),
    }
}

/// Stock Jitsi doubles the slash when its `asap_key_server` ends in one, which nginx has always forgiven.
fn tidy(path: &str) -> Cow<'_, str> {
    if path.contains("//") || (path.len() > 1 && path.ends_with('/')) {
        return format!("/{}", path.split('/').filter(|segment| !segment.is_empty()).collect::<Vec<_>>().join("/"))
            .into();
    }
    path.into()
}

fn check_guard(guard: Guard, site: &Site, headers: &HeaderMap) -> Result<(), Refusal> {
    let offered = || Forwarded::bearer_of(headers).unwrap_or_default();
    let (code, reason, hint) = match (guard, &site.api_token) {
        (Guard::Public | Guard::Open, _) | (Guard::Api, None) => return Ok(()),
        (Guard::Api | Guard::Inspector, Some(token)) if token.is(offered()) => return Ok(()),
        (Guard::Inspector, None) if is_addressed_directly(headers) => return Ok(()),
        _ if site.admin_token.is(offered()) => return Ok(()),
        (Guard::Admin, _) => (
            Code::AdminTokenRequired,
            "The admin token is missing or wrong",
            "send `Authorization: Bearer <admin_token>`; if that is not set, it is in the file admin_token in state_dir",
        ),
        (_, Some(_)) => (
            Code::ApiTokenRequired,
            "The API token is missing or wrong",
            "send `Authorization: Bearer <api_token>`; in Prosody the option is roomkey_api_token",
        ),
        (_, None) => (
            Code::ApiTokenRequired,
            "The inspector needs an API token here",
            "open it by IP address or localhost, or set api_token",
        ),
    };
    Err(Refusal::new(code, reason).with_hint(hint))
}

/// Any site can point a name of its own at 127.0.0.1, and its pages could then read our answers.
fn is_addressed_directly(headers: &HeaderMap) -> bool {
    let authority = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    authority.is_some_and(|authority| {
        authority.host() == "localhost" || authority.host().trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_ok()
    })
}

fn wrong_method(routes: &[Route]) -> Reply {
    let methods = routes.iter().map(|route| route.0).collect::<Vec<_>>().join(", ").replace("GET", "GET, HEAD");
    let mut reply =
        reply::refusal(&Refusal::new(Code::MethodNotAllowed, "Method not allowed").with_hint(format!("use {methods}")));
    reply.headers_mut().extend(HeaderValue::try_from(methods).map(|methods| (ALLOW, methods)));
    reply
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    use super::*;

    #[test]
    fn the_openapi_document_has_exactly_the_real_routes_guards_and_codes() {
        let document: Value = serde_json::from_str(status::OPEN_API).unwrap();
        let mut described = BTreeSet::new();
        for (path, item) in document["paths"].as_object().unwrap() {
            for (method, operation) in item.as_object().unwrap().iter().filter(|(key, _)| *key != "parameters") {
                let scheme = operation["security"][0].as_object().and_then(|schemes| schemes.keys().next());
                described.insert((method.to_uppercase(), path.clone(), scheme.cloned().unwrap_or_default()));
            }
        }
        let real = ROUTES.iter().map(|(method, path, guard, _)| {
            let scheme = match guard {
                Guard::Public | Guard::Open => "",
                Guard::Api | Guard::Inspector => "apiToken",
                Guard::Admin => "adminToken",
            };
            (method.replace(ANY, "GET"), path.replace('*', ""), scheme.to_owned())
        });
        assert_eq!(described, real.collect());
        assert_eq!(document["components"]["schemas"]["Code"]["examples"], serde_json::json!(Code::ALL));
        assert_eq!(document["info"]["version"], env!("CARGO_PKG_VERSION"));
    }
}
