//! Health, readiness, metrics and the API's description.

use serde_json::json;

use super::call::Call;
use super::reply::{self, Reply};
use crate::metrics::METRICS;

pub(super) const OPEN_API: &str = include_str!("openapi.json");

pub(super) fn health() -> Reply {
    reply::content("application/json", "{\"status\":\"ok\"}\n")
}

/// A node stays ready through an outage of Redis or of a key server: taking every node out would end all logins.
pub(super) fn readiness(call: &Call<'_>) -> Reply {
    match call.app.store.is_caught_up() {
        true => reply::json(&json!({"status": "ready"})),
        false => reply::refused(503, &json!({"status": "waiting for Redis"})),
    }
}

pub(super) fn metrics(call: &Call<'_>) -> Reply {
    let (realms, store) = (&call.site.realms, &call.app.store);
    METRICS.stale_keys.clear();
    for source in realms.sources.values() {
        let stale = source.keys().iter().filter(|(_, _, stale)| *stale).count();
        METRICS.stale_keys.get_or_create(&[("source", source.name().into())]).inc_by(stale as i64);
    }
    METRICS.hosted_keys.set(realms.folder.count() as i64);
    METRICS.revocations.set(store.len() as i64);
    METRICS.store_up.set(store.trouble().is_none().into());
    reply::content("application/openmetrics-text; version=1.0.0; charset=utf-8", METRICS.render())
}

pub(super) fn open_api() -> Reply {
    reply::content("application/json", OPEN_API)
}
