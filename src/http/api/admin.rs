//! The routes behind the admin token: hosted keys and revocations.

use hyper::StatusCode;
use serde_json::{Value, json};

use crate::base::limits;
use crate::http::call::{Call, too_large};
use crate::http::reply::{self, Reply};
use crate::keys::{Key, KidHash, SetName};
use crate::realm::Targets;
use crate::refusal::{Code, Refusal};

pub(in crate::http) fn list_keys(call: &Call<'_>) -> Reply {
    let keys: Vec<Value> = call.site.realms.folder.all().iter().map(|hosted| hosted.describe()).collect();
    reply::json(&json!({"keys": keys}))
}

pub(in crate::http) async fn put_key(call: &Call<'_>) -> Result<Reply, Refusal> {
    if call.body.len() > limits::KEY_FILE_BYTES {
        return Err(too_large("Key file", limits::KEY_FILE_BYTES));
    }
    let kid = call.query("kid").ok_or_else(|| Refusal::bad_request("the query needs `kid`"))?.into_owned();
    let key = Key::read(&call.body)
        .map_err(|why| Refusal::bad_request(format!("the body cannot be used: {why}")))?
        .into_public();
    let replace = call.query("replace").is_some_and(|replace| replace == "true");
    let (folder, set) = (call.site.realms.folder.clone(), set(call)?);
    let (changed, described) = on_disk(move || {
        let changed = folder.add(&set, &kid, &key, replace)?;
        tracing::info!(set = set.as_str(), kid, changed, "a key was uploaded");
        Ok((changed, folder.get(set.as_str(), KidHash::of(&kid)).map(|hosted| hosted.describe())))
    })
    .await?;
    let mut reply = reply::json(&described);
    *reply.status_mut() = if changed { StatusCode::CREATED } else { StatusCode::OK };
    Ok(reply)
}

pub(in crate::http) async fn delete_key(call: &Call<'_>) -> Result<Reply, Refusal> {
    let hash = call.query("kid").map(|kid| KidHash::of(&kid)).or_else(|| KidHash::from_hex(&call.query("hash")?));
    let hash = hash.ok_or_else(|| Refusal::bad_request("the query needs `kid`, or `hash` as 64 hex digits"))?;
    let (folder, set) = (call.site.realms.folder.clone(), set(call)?);
    on_disk(move || folder.remove(&set, hash)).await?;
    tracing::info!(%hash, "a key was deleted");
    Ok(reply::json(&json!({"deleted": hash.to_string()})))
}

pub(in crate::http) async fn list_revocations(call: &Call<'_>) -> Result<Reply, Refusal> {
    let realm = call.site.realms.select(call.query("realm").as_deref())?;
    let after = call.query("after").map_or(Ok(0), |after| after.parse());
    let (page, next) = realm
        .revocations(after.map_err(|_| Refusal::bad_request("`after` is the `next` of an earlier answer"))?)
        .await?;
    Ok(reply::json(&json!({"revocations": page, "next": next})))
}

pub(in crate::http) async fn revoke(call: &Call<'_>) -> Result<Reply, Refusal> {
    let targets: Targets = call.json()?;
    let realm = call.site.realms.select(targets.realm.as_deref())?;
    let revocations = realm.revoke(&targets).await?;
    tracing::info!(realm = realm.name(), count = revocations.len(), "revoked");
    Ok(reply::json(&json!({"revocations": revocations})))
}

pub(in crate::http) async fn undo(call: &Call<'_>) -> Result<Reply, Refusal> {
    let targets: Targets = call.json()?;
    let realm = call.site.realms.select(targets.realm.as_deref())?;
    let revocations = realm.undo(&targets).await?;
    tracing::info!(realm = realm.name(), count = revocations.len(), "revocations were undone");
    Ok(reply::json(&json!({"revocations": revocations})))
}

fn set(call: &Call<'_>) -> Result<SetName, Refusal> {
    SetName::new(call.query("set").as_deref().unwrap_or(".")).map_err(Refusal::bad_request)
}

async fn on_disk<T: Send + 'static>(work: impl FnOnce() -> Result<T, Refusal> + Send + 'static) -> Result<T, Refusal> {
    let failed = |error: tokio::task::JoinError| {
        Refusal::new(Code::InternalError, "Internal error").with_hint(error.to_string())
    };
    tokio::task::spawn_blocking(work).await.map_err(failed)?
}
