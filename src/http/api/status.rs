//! Health, readiness, metrics and the API's description.

use serde_json::json;

use crate::base::metrics::METRICS;
use crate::http::call::Call;
use crate::http::reply::{self, Reply};

pub(in crate::http) const OPEN_API: &str = include_str!("openapi.json");

pub(in crate::http) fn health() -> Reply {
    reply::content("application/json", "{\"status\":\"ok\"}\n")
}

/// A node that is degraded still answers 200 unless asked with `strict`: an outage of Redis degrades every node, and
/// taking them all out would end all logins. This route is public, so it names problems and gives no reasons.
pub(in crate::http) fn readiness(call: &Call<'_>) -> Reply {
    let status = call.app.store.status();
    let problems: Vec<_> = status.problems.iter().map(|trouble| trouble.problem).collect();
    let body = |word: &str| json!({"status": word, "current": status.current, "problems": problems});
    match (call.app.store.is_caught_up(), problems.is_empty()) {
        (false, _) => reply::refused(503, &body("waiting for Redis")),
        (true, true) => reply::json(&body("ready")),
        (true, false) if call.query("strict").is_some() => reply::refused(503, &body("degraded")),
        (true, false) => reply::json(&body("degraded")),
    }
}

pub(in crate::http) fn metrics(call: &Call<'_>) -> Reply {
    let (realms, store) = (&call.site.realms, &call.app.store);
    METRICS.stale_keys.clear();
    for source in realms.sources.values() {
        let stale = source.keys().iter().filter(|(_, _, stale)| *stale).count();
        METRICS.stale_keys.get_or_create(&[("source", source.name().into())]).inc_by(stale as i64);
    }
    METRICS.hosted_keys.set(realms.folder.count() as i64);
    METRICS.revocations.set(store.len() as i64);
    let status = store.status();
    METRICS.store_up.set(status.problems.is_empty().into());
    METRICS.store_current.set(status.current.into());
    METRICS.clock_ok.set(status.clock.is_none().into());
    reply::content("application/openmetrics-text; version=1.0.0; charset=utf-8", METRICS.render())
}

pub(in crate::http) fn open_api() -> Reply {
    reply::content("application/json", OPEN_API)
}
