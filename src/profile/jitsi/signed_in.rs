//! What is particular to the tokens that sign-in makes: a claim of roomkey's own, and their features.

use serde_json::{Value, json};

use super::Room;
use crate::base::text::quote;
use crate::json::{Fields, Json, Object};
use crate::refusal::{Checks, Code, Refusal};

/// It can only narrow what a token opens, so it needs no proof of who wrote it.
pub(crate) const SIGN_IN_CLAIM: &str = "roomkey_sign_in";
/// One for the person, and one for their session at the provider.
const MOST_LOGOUT_NAMES: usize = 2;

/// What a token that lists features says of one that its rule does not name.
#[derive(Clone, Copy)]
pub(crate) enum Unnamed {
    /// Jitsi keeps it for moderators.
    False,
    /// Everyone has it until a moderator restricts it, and then only those for whom it is true.
    TrueForModerators,
    /// Everyone has it unless it is false, or Jitsi does not ask.
    Absent,
}

/// The client's `MEET_FEATURES`, and the defaults of `mod_jitsi_permissions`.
pub(crate) const FEATURES: &[(&str, Unnamed)] = &[
    ("branding", Unnamed::Absent),
    ("calendar", Unnamed::Absent),
    ("create-polls", Unnamed::TrueForModerators),
    ("file-upload", Unnamed::False),
    ("flip", Unnamed::False),
    ("inbound-call", Unnamed::False),
    ("list-visitors", Unnamed::False),
    ("live-translation", Unnamed::False),
    ("live-translation-subscribe", Unnamed::Absent),
    ("livestreaming", Unnamed::False),
    ("lobby", Unnamed::Absent),
    ("moderation", Unnamed::Absent),
    ("outbound-call", Unnamed::False),
    ("recording", Unnamed::False),
    ("room", Unnamed::Absent),
    ("screen-sharing", Unnamed::Absent),
    ("send-groupchat", Unnamed::TrueForModerators),
    ("sip-inbound-call", Unnamed::False),
    ("sip-outbound-call", Unnamed::False),
    ("transcription", Unnamed::False),
];

/// `context.features` for a rule that names some.
pub(crate) fn features(named: &[String], moderator: bool) -> Object {
    let unnamed = FEATURES.iter().filter_map(|(name, unnamed)| match unnamed {
        Unnamed::False => Some((*name, false)),
        Unnamed::TrueForModerators if moderator => Some((*name, true)),
        _ => None,
    });
    let named = named.iter().map(|name| (name.as_str(), true));
    unnamed.chain(named).map(|(name, has)| (name.into(), has.into())).collect()
}

/// The value of [`SIGN_IN_CLAIM`]. `tenant` is empty outside any tenant.
pub(crate) fn sign_in_claim(tenant: &str, logout_names: &[String]) -> Value {
    json!({"tenant": tenant, "logout": logout_names})
}

/// The names under which a back-channel logout revokes the token.
pub(crate) fn logout_names(claims: &Fields) -> impl Iterator<Item = &str> {
    let names = claims.get(SIGN_IN_CLAIM).and_then(|claim| claim.get("logout")?.as_array());
    names.into_iter().flatten().filter_map(Json::as_str).take(MOST_LOGOUT_NAMES)
}

/// Jitsi's claims cannot say "outside any tenant" without domain verification, nor tell a tenant from a base domain
/// of the same name with it.
pub(super) fn check_tenant(claims: &Fields, room: &Room, checks: &mut Checks) {
    let Some(own) = claims.get(SIGN_IN_CLAIM).and_then(|claim| claim.get("tenant")?.as_str()) else { return };
    let fits = if own.is_empty() { room.tenant().is_none() } else { room.is_in(own) };
    let outcome = Refusal::unless(fits, Code::DomainMismatch, "Room and token mismatched")
        .map_err(|refusal| refusal.with_hint("A token from sign-in opens one room of one tenant."));
    let show =
        |tenant: &str| if tenant.is_empty() { "no tenant".into() } else { format!("the tenant {}", quote(tenant)) };
    checks.record(SIGN_IN_CLAIM, "", outcome, || (show(own), show(room.tenant().unwrap_or_default())));
}
