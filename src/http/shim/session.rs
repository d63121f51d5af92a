//! The shim's routes: a login, a later join, and the watch for revoked sessions.

use serde::Deserialize;
use serde_json::{Value, json};

use super::reports::ShimReport;
use super::{flat, outlined};
use crate::base::clock;
use crate::base::text::quote;
use crate::http::call::{self, Call};
use crate::http::journal::Asked;
use crate::http::reply::{self, Reply};
use crate::json;
use crate::json::Fields;
use crate::jws::Verified;
use crate::profile::jitsi::Terms;
use crate::profile::{Profile, Room};
use crate::realm::{Circumstances, GivenKey, Realm};
use crate::refusal::{Code, Refusal};
use crate::store::Marks;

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
    /// For a join: the realm of the room, if the token logged in at another host.
    room_realm: Option<String>,
    terms: Option<Terms>,
}

/// A good token.
struct Checked<'a> {
    token: Verified,
    /// The one that was asked, unless a module named a key server of its own.
    realm: &'a Realm,
    /// Anyone could have made it, so it must not spend the `jti` of a real one.
    is_self_signed: bool,
}

#[derive(Deserialize)]
struct Watch {
    #[serde(default)]
    handles: Vec<String>,
    #[serde(default)]
    modules: Vec<ShimReport>,
}

pub(in crate::http) async fn login(call: &Call<'_>) -> Result<Reply, Refusal> {
    let question = Question::read(call)?;
    let site = jitsi_realm(call, &question.realm)?;
    // Read first: a revocation that comes during the check must still look new to the shim.
    let generation = call.app.store.generation();
    let verdict = || async {
        let checked = question.verify(call, site, None).await?;
        question.spend(checked.realm, &checked).await.map(|()| checked)
    };
    let checked = match call.app.journal.judge(site, question.asked(), verdict).await {
        Ok(checked) => checked,
        Err(refusal) => return Ok(refused(&refusal)),
    };
    let mut answer = Fields::default();
    answer.set("allowed", true);
    answer.set("generation", generation.as_str());
    answer.set("handle", checked.marks(checked.realm).to_handle().as_str());
    if let Some(rules) = site.config.jitsi() {
        answer.set("rights", rules.rights(&checked.token.content().claims).as_str());
    }
    if let Some(room) = &question.room {
        match question.open(site, &checked, room).await {
            Ok(admission) => answer.set("join", admission),
            Err(refusal) => {
                call.app.journal.note_refusal_of(site, question.asked(), &refusal);
                answer.set("join", &refusal_body(&refusal));
            }
        }
    }
    if checked.is_single_use_in(checked.realm) {
        answer.set("single_use", true);
    }
    let claims = checked.token.into_claims();
    if let Some(room) = claims.get("room").filter(|room| room.as_number().is_some()).and_then(json::identifier) {
        answer.set("room_claim", &*room);
    }
    answer.set("claims", claims);
    if outlined::is_asked_for(&call.head.headers) {
        // The first release's shim reads this head fastest with no further header, and no cache keeps the answer to a POST unasked.
        return Ok(reply::content(outlined::MEDIA_TYPE, outlined::encode(&answer)));
    }
    let mut answer = answer.to_object().into();
    json::drop_nulls(&mut answer);
    Ok(reply::json(&answer))
}

/// The one route that does not check `exp` and `nbf`.
pub(in crate::http) async fn join(call: &Call<'_>) -> Result<Reply, Refusal> {
    let question = Question::read(call)?;
    let site = jitsi_realm(call, &question.realm)?;
    let room_site = question.room_realm.as_deref().map_or(Ok(site), |name| jitsi_realm(call, name))?;
    if question.room.is_none() && question.handle.is_none() {
        return Err(Refusal::bad_request("`room` is needed"));
    }
    let lapsed_by = question.handle.as_deref().and_then(Marks::from_handle).map_or(i64::MIN, |marks| marks.lapsed_by);
    let verdict = || async {
        let checked = question.verify(call, site, Some(lapsed_by)).await?;
        let mut takers = vec![(site.name(), checked.realm)];
        let is_visiting = room_site.name() != site.name() && question.public_key.is_none();
        if is_visiting && room_site.takes_too(&question.token, &checked.token, lapsed_by).await? {
            takers.push((room_site.name(), room_site));
        }
        let mut answer = match &question.room {
            Some(room) => question.open(room_site, &checked, room).await?.to_object().into(),
            None => json!({"allowed": true}),
        };
        let mut admissions = Vec::new();
        for (name, realm) in takers {
            question.spend(realm, &checked).await?;
            let mut marks = checked.marks(realm);
            marks.lapsed_by = lapsed_by;
            let single_use = checked.is_single_use_in(realm);
            admissions.push(json!({"realm": name, "handle": marks.to_handle(), "single_use": single_use}));
        }
        answer["admissions"] = admissions.into();
        Ok(answer)
    };
    Ok(match call.app.journal.judge(room_site, question.asked(), verdict).await {
        Ok(answer) => reply::json(&answer),
        Err(refusal) => refused(&refusal),
    })
}

pub(in crate::http) fn watch(call: &Call<'_>) -> Result<Reply, Refusal> {
    let Watch { mut handles, modules } = call.json()?;
    let (store, generation) = (&call.app.store, call.app.store.generation());
    handles.retain(|handle| Marks::from_handle(handle).is_some_and(|marks| store.find(&marks).is_some()));
    let warnings: Vec<Value> =
        modules.into_iter().flat_map(|report| call.app.shims.hear(report, &call.site.realms)).collect();
    Ok(reply::json(&json!({"generation": generation, "revoked": handles, "warnings": warnings})))
}

impl Question {
    fn read(call: &Call<'_>) -> Result<Self, Refusal> {
        let malformed = || Refusal::bad_request("the body is not flat records of strings, with each name once");
        let question: Self = match flat::is_sent(&call.head.headers) {
            true => call::read_fields(flat::decode(&call.body).ok_or_else(malformed)?)?,
            false => call.json()?,
        };
        if question.session.as_ref().is_some_and(|id| id.is_empty() || id.len() > LONGEST_SESSION_ID) {
            return Err(Refusal::bad_request(format!("`session` has 1 to {LONGEST_SESSION_ID} bytes")));
        }
        Ok(question)
    }

    fn asked(&self) -> Asked<'_> {
        Asked { token: Some(&self.token), tenant: None, room: self.room.as_deref() }
    }

    async fn verify<'a>(
        &self,
        call: &Call<'a>,
        site: &'a Realm,
        logged_in: Option<i64>,
    ) -> Result<Checked<'a>, Refusal> {
        let realm = match self.terms.as_ref().and_then(|terms| terms.key_server.as_deref()) {
            Some(url) => call.site.realms.with_key_server(site, url)?,
            None => site,
        };
        if realm.config.system_of.is_some() && (self.session.is_some() || realm.name() == site.name()) {
            return Err(Refusal::new(Code::NotPermitted, "This token logs nobody in").with_hint(format!(
                "the realm {} is for the system's tokens (setting: system_of)",
                quote(realm.name())
            )));
        }
        let key = self.public_key.as_deref().map(GivenKey::read).transpose()?;
        let rules = self.terms.as_ref().zip(realm.config.jitsi()).map(|(terms, jitsi)| jitsi.under(terms));
        let profile = rules.as_ref().map(|rules| rules as &dyn Profile);
        let token = realm.verify_in(&self.token, Circumstances { logged_in, key: key.as_ref(), profile }).await?;
        if realm.name() != site.name() {
            site.check_not_revoked_here(&token)?;
        }
        Ok(Checked { token, realm, is_self_signed: key.is_some_and(|key| key.is_placeholder()) })
    }

    async fn spend(&self, realm: &Realm, checked: &Checked<'_>) -> Result<(), Refusal> {
        match self.session.as_deref().filter(|_| checked.is_single_use_in(realm)) {
            Some(session) => realm.spend(&checked.token, session).await,
            None => Ok(()),
        }
    }

    /// The verdict on a room, by the rules of the realm that the room is in.
    async fn open(&self, realm: &Realm, checked: &Checked<'_>, room: &str) -> Result<Fields, Refusal> {
        let (claims, rules) = (&checked.token.content().claims, realm.config.jitsi());
        rules.map_or(Ok(()), |rules| rules.check_room_rules_of_login(claims))?;
        realm.grants(&checked.token, &Room::new(room).into()).await?;
        let mut admission = Fields::default();
        admission.set("allowed", true);
        if rules.is_some_and(|rules| rules.tenant_differs(claims, &self.prefix)) {
            admission.set("tenant_mismatch", true);
        }
        Ok(admission)
    }
}

impl Checked<'_> {
    fn marks(&self, realm: &Realm) -> Marks {
        realm.marks(self.token.content(), clock::now(), |_| true)
    }

    fn is_single_use_in(&self, realm: &Realm) -> bool {
        realm.config.single_use && !self.is_self_signed
    }
}

fn jitsi_realm<'a>(call: &Call<'a>, name: &str) -> Result<&'a Realm, Refusal> {
    let realm = call.site.realms.select(Some(name))?;
    realm
        .config
        .jitsi()
        .map(|_| realm)
        .ok_or_else(|| Refusal::bad_request("Prosody needs a realm whose profile is jitsi"))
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
