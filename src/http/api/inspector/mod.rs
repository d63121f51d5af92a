//! The inspector: a page that explains a token, so that nobody pastes a live one into a public site.

use hyper::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, HeaderValue, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::base::budget::lock;
use crate::http::call::Call;
use crate::http::reply::{self, Reply};
use crate::profile::Request;
use crate::realm::{Pasted, Realm};
use crate::refusal::Refusal;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; base-uri 'none'; \
    form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const MOST_KEYS_SHOWN: usize = 200;

pub(in crate::http) static PAGE: Asset = Asset("text/html; charset=utf-8", include_str!("index.html"));
pub(in crate::http) static SCRIPT: Asset = Asset("text/javascript; charset=utf-8", include_str!("inspector.js"));
pub(in crate::http) static STYLE: Asset = Asset("text/css; charset=utf-8", include_str!("inspector.css"));

/// A content type and the content.
pub(in crate::http) struct Asset(&'static str, &'static str);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Explain {
    realm: Option<String>,
    /// A token, a meeting link or a `Bearer` line.
    token: String,
    room: Option<String>,
    tenant: Option<String>,
    request: Option<Value>,
}

impl Asset {
    pub(in crate::http) fn reply(&self) -> Reply {
        let mut reply = reply::content(self.0, self.1);
        let headers = [
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "no-referrer"),
            (CACHE_CONTROL, "no-cache"),
        ];
        reply.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        reply
    }
}

pub(in crate::http) async fn explain(call: &Call<'_>) -> Result<Reply, Refusal> {
    let Explain { realm, token, room, tenant, request } = call.json()?;
    let pasted = Pasted::read(&token);
    let realm = pasted.realm(&call.site.realms, realm.as_deref())?;
    let request = request
        .map(Request::Json)
        .or_else(|| pasted.room(realm, room.as_deref(), tenant.as_deref()).map(Request::Room));
    Ok(reply::json(&pasted.explain(realm, request.as_ref()).await))
}

pub(in crate::http) fn inspect(call: &Call<'_>) -> Reply {
    let realms = &call.site.realms;
    let hosted: Vec<Value> = realms.folder.all().iter().take(MOST_KEYS_SHOWN).map(|hosted| hosted.describe()).collect();
    let fetched = realms.sources.values().flat_map(|source| {
        let describe = |(name, key, stale): (String, std::sync::Arc<crate::jws::PublicKey>, bool)| {
            json!({"source": source.name(), "name": name, "type": key.to_string(), "stale": stale})
        };
        source.keys().into_iter().map(describe)
    });
    reply::json(&json!({
        "version": env!("CARGO_PKG_VERSION"),
        "loaded_at_ms": call.site.loaded_at_ms,
        "now_ms": crate::base::clock::now_millis(),
        "reload_error": *lock(&call.app.reload_error),
        "store": describe_store(&call.app.store),
        "realms": realms.sorted().into_iter().map(describe_realm).collect::<Vec<_>>(),
        "hosted_key_count": realms.folder.count(),
        "hosted_keys": hosted,
        "fetched_keys": fetched.take(MOST_KEYS_SHOWN).collect::<Vec<_>>(),
        "shims": call.app.shims.recent(),
        "sign_ins": call.app.sign_ins.all(),
        "refusals": call.app.journal.latest(),
    }))
}

fn describe_store(store: &crate::store::Store) -> Value {
    let status = store.status();
    let mut described = json!(status);
    described["revocations"] = store.len().into();
    described["trouble"] = status.problems.first().map(|trouble| trouble.why.as_str()).into();
    described
}

fn describe_realm(realm: &Realm) -> Value {
    let keys = &realm.config.keys;
    let secrets = (!keys.secrets.is_empty()).then(|| "shared secret".to_owned());
    let local = keys.local.iter().map(|set| format!("key folder /{}", set.as_str()));
    let sources = secrets.into_iter().chain(keys.fixed.iter().map(|key| format!("{key} key"))).chain(local);
    json!({
        "name": realm.name(),
        "profile": realm.config.dialect.name,
        "algorithms": keys.algorithms.iter().map(|algorithm| algorithm.name()).collect::<Vec<_>>(),
        "keys": sources.chain(realm.sources.iter().map(|source| source.name().into())).collect::<Vec<_>>(),
    })
}
