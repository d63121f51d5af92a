//! The routes of sign-in. They face the internet, so no answer holds a hint.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Mutex;

use hyper::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, COOKIE, HeaderValue, LOCATION, REFERRER_POLICY, SET_COOKIE,
    X_CONTENT_TYPE_OPTIONS,
};
use hyper::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use crate::base::budget::lock;
use crate::base::clock;
use crate::base::metrics::METRICS;
use crate::http::call::Call;
use crate::http::reply::{self, Reply};
use crate::realm::Realm;
use crate::refusal::{Code, Refusal};
use crate::sign_in::{Event, Known, Next, SignIn, Step};

const LATEST_KEPT: usize = 50;

#[derive(Clone, Copy)]
pub(in crate::http) enum Route {
    Start,
    Callback,
    Logout,
    BackchannelLogout,
}

/// The latest sign-ins and logouts, for the inspector. Refusals are with the others, in the journal.
#[derive(Default)]
pub(in crate::http) struct Latest(Mutex<VecDeque<Value>>);

impl Latest {
    /// Newest first.
    pub(in crate::http) fn all(&self) -> Vec<Value> {
        lock(&self.0).iter().cloned().collect()
    }

    fn add(&self, realm: &str, outcome: &str, detail: &str) {
        let mut latest = lock(&self.0);
        latest.truncate(LATEST_KEPT - 1);
        latest.push_front(
            json!({"time": clock::date(clock::now() as f64), "realm": realm, "outcome": outcome, "detail": detail}),
        );
    }
}

pub(in crate::http) async fn respond(route: Route, call: &Call<'_>) -> Result<Reply, Refusal> {
    let name = call.parameter("realm");
    let (realm, sign_in) = call
        .site
        .realms
        .get(&name)
        .zip(call.site.sign_ins.get(&*name))
        .ok_or_else(|| Refusal::new(Code::NotFound, "Not found").with_hint("no realm of this name has sign_in"))?;
    let (query, headers) = (call.head.uri.query().unwrap_or_default(), &call.head.headers);
    let step = match route {
        Route::Start => sign_in.start(query, &cookies(headers)).await,
        Route::Callback => sign_in.callback(realm, query, &cookies(headers), sender(headers)).await,
        Route::Logout => sign_in.logout(headers.get("sec-fetch-dest").is_some_and(|place| place == "iframe")).await,
        Route::BackchannelLogout => return Ok(backchannel_logout(call, realm, sign_in).await),
    };
    record(call, realm, &step.outcome, &step.known);
    to_reply(step, sign_in)
}

async fn backchannel_logout(call: &Call<'_>, realm: &Realm, sign_in: &SignIn) -> Reply {
    let mut known = Known::default();
    let outcome = sign_in.backchannel_logout(realm, &call.body, &mut known).await;
    record(call, realm, &outcome, &known);
    let Err(refusal) = outcome else { return reply::json(&json!({})) };
    let error = if refusal.code() == Code::LogoutInvalid { "invalid_request" } else { "temporarily_unavailable" };
    reply::refused(refusal.code().status(), &json!({"error": error, "code": refusal.code()}))
}

/// These have a metric of their own, so that the internet's noise sets off no alert on the verdicts.
fn record(call: &Call<'_>, realm: &Realm, outcome: &Result<Event, Refusal>, known: &Known) {
    let realm = realm.name();
    let (label, detail) = match outcome {
        Ok(Event::Started) => ("started", None),
        Ok(Event::SignedIn(who)) => ("signed_in", Some(who)),
        Ok(Event::LogoutBegun) => ("logout_begun", None),
        Ok(Event::LoggedOut(whom)) => ("logged_out", Some(whom)),
        Ok(Event::LogoutRepeated) => ("logout_repeated", None),
        Err(refusal) => {
            call.app.journal.keep_refusal(realm, known.room.as_deref(), &known.user, refusal);
            (refusal.code().as_str(), None)
        }
    };
    METRICS.sign_ins.get_or_create(&[("realm", realm.into()), ("outcome", label.into())]).inc();
    if let Some(detail) = detail {
        tracing::info!(realm, detail, "{}", label.replace('_', " "));
        call.app.sign_ins.add(realm, label, detail);
    }
}

fn to_reply(step: Step, sign_in: &SignIn) -> Result<Reply, Refusal> {
    let value =
        |text: String| HeaderValue::try_from(text).map_err(|_| Refusal::new(Code::InternalError, "Internal error"));
    let site_url = &sign_in.config.site_url;
    let (mut reply, status, header) = match step.next {
        Next::Redirect(url) => (Reply::default(), StatusCode::FOUND, (LOCATION, url)),
        Next::Page(page) => (
            reply::content("text/html; charset=utf-8", page.html(site_url)),
            StatusCode::from_u16(page.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR),
            (CONTENT_SECURITY_POLICY, page.policy(site_url)),
        ),
    };
    *reply.status_mut() = status;
    let headers = reply.headers_mut();
    headers.insert(header.0, value(header.1)?);
    let fixed = [(CACHE_CONTROL, "no-store"), (REFERRER_POLICY, "no-referrer"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    headers.extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
    for cookie in step.cookies {
        headers.append(SET_COOKIE, value(cookie)?);
    }
    Ok(reply)
}

/// From HTTP/2 a proxy may pass on a header for each cookie, and the site's other cookies may hold any bytes.
fn cookies(headers: &HeaderMap) -> String {
    headers.get_all(COOKIE).iter().map(|value| String::from_utf8_lossy(value.as_bytes())).collect::<Vec<_>>().join("; ")
}

/// The address that the nearest proxy saw.
fn sender(headers: &HeaderMap) -> Option<IpAddr> {
    headers.get_all("x-forwarded-for").iter().next_back()?.to_str().ok()?.rsplit(',').next()?.trim().parse().ok()
}
