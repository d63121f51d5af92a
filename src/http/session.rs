//! The shim's routes: a login, a later join, and the watch for revoked sessions.

use serde::Deserialize;
use serde_json::{Value, json};

use super::call::{self, Call};
use super::reply::{self, Reply};
use super::shims::ShimReport;
use super::{flat, outlined};
use crate::json::Fields;
use crate::jws::{PublicKey, Verified};
use crate::keys::Key;
use crate::profile::Room;
use crate::realm::{Circumstances, Realm};
use crate::refusal::{Code, Refusal};
use crate::store::Marks;
use crate::{clock, json};

const LONGEST_SESSION_ID: usize = 128;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Question {
    realm: String,
    token: String,
    /// As Prosody has it: `room` or `[tenant]room`.
    room: Option<String>,
    /// The tenant in the client's URL.
    #[serde(default)]
    prefix: String,
    public_key: Option<String>,
    /// Who a single-use `jti` goes to.
    session: Option<String>,
    /// From the login, for a join.
    handle: Option<String>,
}

#[derive(Deserialize)]
struct Watch {
    #[serde(default)]
    handles: Vec<String>,
    #[serde(default)]
    modules: Vec<ShimReport>,
}

pub(super) async fn login(call: &Call<'_>) -> Result<Reply, Refusal> {
    let question = Question::read(call)?;
    let realm = question.realm(call)?;
    if question.session.as_ref().is_some_and(|id| id.is_empty() || id.len() > LONGEST_SESSION_ID) {
        return Err(Refusal::bad_request(format!("`session` has 1 to {LONGEST_SESSION_ID} bytes")));
    }
    // Read first: a revocation that comes during the check must still look new to the shim.
    let generation = call.app.store.generation();
    let verdict = || async {
        let token = question.verify(realm, None).await?;
        if let Some(session) = &question.session {
            realm.spend(&token, session).await?;
        }
        Ok(token)
    };
    let token = match call.app.journal.judge(realm, verdict).await {
        Ok(token) => token,
        Err(refusal) => return Ok(refused(&refusal)),
    };
    let mut answer = Fields::default();
    answer.set("allowed", true);
    answer.set("generation", generation.as_str());
    answer.set("handle", realm.marks(token.content(), clock::now(), |_| true).to_handle().as_str());
    if let Some(room) = &question.room {
        match realm.grants(&token, &Room::new(room).into()).await {
            Ok(()) => answer.set("join", question.admission(realm, &token)),
            Err(refusal) => {
                call.app.journal.note_refusal(realm.name(), &refusal);
                answer.set("join", &refusal_body(&refusal));
            }
        }
    }
    if realm.config.single_use {
        answer.set("single_use", true);
    }
    let claims = token.into_claims();
    if let Some(room) = claims.get("room").filter(|room| room.as_number().is_some()).and_then(json::identifier) {
        answer.set("room_claim", &*room);
    }
    answer.set("claims", claims);
    if outlined::is_asked_for(&call.head.headers) {
        // The shim's quick way takes no further header, and no cache keeps the answer to a POST unasked.
        return Ok(reply::content(outlined::MEDIA_TYPE, outlined::encode(&answer)));
    }
    let mut answer = answer.to_object().into();
    json::drop_nulls(&mut answer);
    Ok(reply::json(&answer))
}

/// The one route that does not check `exp` and `nbf`.
pub(super) async fn join(call: &Call<'_>) -> Result<Reply, Refusal> {
    let question = Question::read(call)?;
    let realm = question.realm(call)?;
    let room = Room::new(question.room.as_deref().ok_or_else(|| Refusal::bad_request("`room` is needed"))?);
    let lapsed_by = question.handle.as_deref().and_then(Marks::from_handle).map_or(i64::MIN, |marks| marks.lapsed_by);
    let verdict = || async {
        let token = question.verify(realm, Some(lapsed_by)).await?;
        realm.grants(&token, &room.into()).await.map(|()| token)
    };
    Ok(match call.app.journal.judge(realm, verdict).await {
        Ok(token) => reply::json(&question.admission(realm, &token)),
        Err(refusal) => refused(&refusal),
    })
}

pub(super) fn watch(call: &Call<'_>) -> Result<Reply, Refusal> {
    let Watch { mut handles, modules } = call.json()?;
    let (store, generation) = (&call.app.store, call.app.store.generation());
    handles.retain(|handle| Marks::from_handle(handle).is_some_and(|marks| store.find(&marks).is_some()));
    let warnings: Vec<Value> =
        modules.into_iter().flat_map(|report| call.app.shims.hear(report, &call.site.realms)).collect();
    Ok(reply::json(&json!({"generation": generation, "revoked": handles, "warnings": warnings})))
}

impl Question {
    fn read(call: &Call<'_>) -> Result<Self, Refusal> {
        if !flat::is_sent(&call.head.headers) {
            return call.json();
        }
        let malformed = || Refusal::bad_request("the body is not flat records of strings, with each name once");
        call::read_fields(flat::decode(&call.body).ok_or_else(malformed)?)
    }

    fn realm<'a>(&self, call: &Call<'a>) -> Result<&'a Realm, Refusal> {
        let realm = call.site.realms.select(Some(&self.realm))?;
        realm
            .config
            .jitsi()
            .map(|_| realm)
            .ok_or_else(|| Refusal::bad_request("Prosody needs a realm whose profile is jitsi"))
    }

    async fn verify(&self, realm: &Realm, logged_in: Option<i64>) -> Result<Verified, Refusal> {
        let key = self.public_key.as_deref().map(read_given_key).transpose()?;
        realm.verify_in(&self.token, Circumstances { logged_in, key: key.as_ref() }).await
    }

    fn admission(&self, realm: &Realm, token: &Verified) -> Fields {
        let mut admission = Fields::default();
        admission.set("allowed", true);
        if realm.config.jitsi().is_some_and(|jitsi| jitsi.tenant_differs(&token.content().claims, &self.prefix)) {
            admission.set("tenant_mismatch", true);
        }
        admission
    }
}

fn read_given_key(pem: &str) -> Result<PublicKey, Refusal> {
    let unusable = |why| {
        Refusal::new(Code::KeyUnknown, "could not obtain public key")
            .with_hint(format!("session.public_key cannot be used: {why}"))
    };
    Key::read(pem.as_bytes()).map(Key::into_public).map_err(unusable)
}

fn refused(refusal: &Refusal) -> Reply {
    reply::refused(refusal.code().status(), &refusal_body(refusal))
}

fn refusal_body(refusal: &Refusal) -> Value {
    let mut body = reply::refusal_body(refusal);
    if let Some(condition) = refusal.condition() {
        body["condition"] = condition.into();
    }
    body
}
