//! The token that a sign-in ends in.

use serde_json::{Value, json};

use super::meeting::Meeting;
use super::person::Person;
use super::rules::denied;
use crate::base::text::quote;
use crate::config::sign_in::{Rule, SignInConfig};
use crate::jws::SigningKey;
use crate::profile::jitsi::{self, SIGN_IN_CLAIM};
use crate::profile::{Mint, Room};
use crate::realm::Realm;
use crate::refusal::{Code, Refusal};

// A token travels in URLs, of which nginx takes 8 KiB. Some providers put a whole picture in its claim.
const LONGEST_ID: usize = 512;
const LONGEST_NAME_CHARS: usize = 128;
const LONGEST_EMAIL: usize = 320;
const LONGEST_AVATAR: usize = 1024;
const NO_TOKEN: &str = "The meeting server could not let you in. Please tell whoever runs it.";

/// What the token is to say.
pub(crate) fn order(
    config: &SignInConfig,
    rule: &Rule,
    person: &Person,
    meeting: &Meeting,
    logout_names: &[String],
) -> Result<Mint, Refusal> {
    let text = |claim: &str| person.claim(claim).and_then(Value::as_str).filter(|text| !text.is_empty());
    let is_link = |text: &&str| {
        text.len() <= LONGEST_AVATAR && ["https://", "http://"].iter().any(|scheme| text.starts_with(scheme))
    };
    let tenant = meeting.tenant();
    let order = Mint {
        lifetime: Some(config.token_lifetime),
        room: Some(meeting.room().into()),
        tenant: Some(tenant.clone()).filter(|tenant| !tenant.is_empty()),
        user: Some(user_id(config, rule, person)?),
        name: text(&config.user.name).map(|name| name.chars().take(LONGEST_NAME_CHARS).collect()),
        email: text(&config.user.email).filter(|email| email.len() <= LONGEST_EMAIL).map(String::from),
        moderator: Some(rule.moderator),
        features: rule.features.as_ref().map(|named| jitsi::features(named, rule.moderator)).unwrap_or_default(),
        ..Mint::new()
    };
    let order = order.claim(SIGN_IN_CLAIM, jitsi::sign_in_claim(&tenant, logout_names));
    Ok(match text(&config.user.avatar).filter(is_link) {
        Some(avatar) => order.claim("context", json!({"user": {"avatar": avatar}})),
        None => order,
    })
}

/// Signs it, and has the realm check it: a person is told here, and the operator with a hint, if Prosody would refuse.
pub(crate) async fn issue(
    realm: &Realm,
    config: &SignInConfig,
    order: &Mint,
    meeting: &Meeting,
) -> Result<String, Refusal> {
    let token = sign(realm, config, order)?;
    let room = Room::from_parts(Some(&meeting.tenant()), meeting.room());
    realm.authorize(&token, room).await.map_err(refused_by_realm)?;
    Ok(token)
}

/// Whether the realm takes the tokens of its sign-in.
pub(crate) async fn try_out(realm: &Realm, config: &SignInConfig) -> Result<(), Refusal> {
    // A key that is bound to a tenant signs for no other.
    let bound = config.signing_key_id.as_deref().filter(|_| realm.config.bind_kid_to_tenant);
    let tenant = bound.and_then(|kid| kid.split_once('/')).map_or("", |(tenant, _)| tenant);
    let order =
        Mint { tenant: Some(tenant.to_owned()).filter(|tenant| !tenant.is_empty()), ..Mint::new().room("trial") };
    realm.verify(&sign(realm, config, &order)?).await.map(drop).map_err(refused_by_realm)
}

fn sign(realm: &Realm, config: &SignInConfig, order: &Mint) -> Result<String, Refusal> {
    let key = config.signing_key.as_ref().map_or_else(|| realm.own_secret(), |key| Ok(SigningKey::Private(key)));
    key.and_then(|key| realm.mint_with(order, key, config.signing_key_id.as_deref())).map_err(|error| {
        let advice = "Host the key with `roomkey keys add`, or set signing_key_id";
        Refusal::new(Code::InternalError, NO_TOKEN)
            .with_hint(format!("sign_in cannot use signing_key_file: {error}. {advice}"))
    })
}

fn refused_by_realm(refusal: Refusal) -> Refusal {
    let is_our_fault = refusal.code() != Code::Revoked && refusal.code().status() != 503;
    Refusal::new(if is_our_fault { Code::InternalError } else { refusal.code() }, NO_TOKEN)
        .with_hint(format!("the realm refuses what sign_in signs (setting: signing_key_file): {}", refusal.hint()))
}

fn user_id(config: &SignInConfig, rule: &Rule, person: &Person) -> Result<String, Refusal> {
    let claim = &config.user.id;
    let id = match person.claim(claim) {
        Some(Value::String(id)) if (1..=LONGEST_ID).contains(&id.len()) => id.clone(),
        Some(Value::Number(id)) => id.to_string(),
        _ => {
            let why =
                format!("{} must hold the user's id, of up to {LONGEST_ID} bytes (setting: id_claim)", quote(claim));
            return Err(denied(&why, person));
        }
    };
    if claim == "email" && !rule.trusts_unverified_email && !person.has_verified_email() {
        return Err(denied("the user's id is an email that is not verified (setting: trust_unverified_email)", person));
    }
    Ok(id)
}
