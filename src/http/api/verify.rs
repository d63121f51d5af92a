//! `/v1/verify`, and Tsurugi's `/v1/login` and `/v1/acls`.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::http::call::Call;
use crate::http::journal::Asked;
use crate::http::reply::{self, Reply};
use crate::json::Fields;
use crate::jws::Verified;
use crate::profile::{Request, Room};
use crate::realm::Realm;
use crate::refusal::Refusal;

/// A misspelt `room` must not pass for a check of the token alone, so unknown fields are errors.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Verify {
    realm: Option<String>,
    token: Option<String>,
    room: Option<String>,
    tenant: Option<String>,
    request: Option<Value>,
}

#[derive(Serialize)]
struct Allowed {
    allowed: bool,
    claims: Fields,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Login {
    realm: Option<String>,
    user: String,
    password: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Acls {
    realm: Option<String>,
    token: String,
}

pub(in crate::http) async fn verify(call: &Call<'_>) -> Result<Reply, Refusal> {
    let Verify { realm, token, room, tenant, request } = call.json()?;
    let realm = call.site.realms.select(realm.as_deref())?;
    let request = match (room, tenant.filter(|tenant| !tenant.is_empty()), request) {
        (None, None, request) => request.map(Request::Json),
        (Some(room), _, _) if room.is_empty() => {
            return Err(Refusal::bad_request("`room` is empty; leave it out to check the token alone"));
        }
        (Some(room), tenant, None) => Some(Room::from_parts(tenant.as_deref(), &room).into()),
        (None, Some(_), _) => return Err(Refusal::bad_request("`tenant` needs a `room`")),
        (Some(_), _, Some(_)) => return Err(Refusal::bad_request("give `room` or `request`, not both")),
    };
    let allowed = |token: Option<Verified>| Allowed {
        allowed: true,
        claims: token.map(Verified::into_claims).unwrap_or_default(),
    };
    let asked = Asked::new(token.as_deref(), request.as_ref());
    Ok(answer(call, realm, asked, || realm.admit(token.as_deref(), request.as_ref()), allowed).await)
}

pub(in crate::http) async fn login(call: &Call<'_>) -> Result<Reply, Refusal> {
    let Login { realm, user, password } = call.json()?;
    let realm = call.site.realms.select(realm.as_deref())?;
    Ok(answer(
        call,
        realm,
        Asked::default(),
        || realm.auth_user(&user, &password),
        |token| json!({"allowed": true, "token": token}),
    )
    .await)
}

pub(in crate::http) async fn acls(call: &Call<'_>) -> Result<Reply, Refusal> {
    let Acls { realm, token } = call.json()?;
    let realm = call.site.realms.select(realm.as_deref())?;
    let asked = Asked::new(Some(&token), None);
    Ok(answer(call, realm, asked, || realm.get_acls(&token), |tables| json!({"allowed": true, "tables": tables})).await)
}

async fn answer<T, F: Future<Output = Result<T, Refusal>>, B: Serialize>(
    call: &Call<'_>,
    realm: &Realm,
    asked: Asked<'_>,
    verdict: impl FnOnce() -> F,
    body: impl FnOnce(T) -> B,
) -> Reply {
    match call.app.journal.judge(realm, asked, verdict).await {
        Ok(granted) => reply::json(&body(granted)),
        Err(refusal) => reply::refusal(&refusal),
    }
}
