//! Jitsi's rules where Prosody bends them: for one module's own checks, and for a token from another host.

use serde::Deserialize;

use super::Jitsi;
use crate::json::Fields;
use crate::refusal::{Checks, Code, Refusal};

/// What a module has set on its `token/util` object.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Terms {
    /// Chooses among the realms, and is never fetched from.
    pub(crate) key_server: Option<String>,
    issuers: Option<Vec<String>>,
    audiences: Option<Vec<String>>,
    require_room_claim: Option<bool>,
}

impl Jitsi {
    pub(crate) fn under(&self, terms: &Terms) -> Self {
        Self {
            issuers: terms.issuers.as_ref().unwrap_or(&self.issuers).clone(),
            audiences: terms.audiences.as_ref().unwrap_or(&self.audiences).clone(),
            require_room: terms.require_room_claim.unwrap_or(self.require_room),
            ..self.clone()
        }
    }

    /// Whether the token says that it is for this realm, whoever signed it.
    pub(crate) fn is_addressed_by(&self, claims: &Fields) -> bool {
        let mut checks = Checks::default();
        self.check_issuer(claims.get("iss"), &mut checks);
        self.check_audience(claims, &mut checks);
        checks.verdict().is_ok()
    }

    /// The rules on rooms that a login in this realm would have applied, for a token that came in another way.
    pub(crate) fn check_room_rules_of_login(&self, claims: &Fields) -> Result<(), Refusal> {
        if self.enforces_tenants() && !claims.has("room") {
            return Err(Refusal::new(Code::RoomMismatch, "Room name cannot be matched to the one from token.")
                .with_condition("room-name-does-not-match")
                .with_hint("room holds nothing; expected a room name or \"*\" (setting: asap_require_room_claim)"));
        }
        let mut checks = Checks::default();
        if !self.allow_wildcards {
            self.check_wildcards(claims, &mut checks);
        }
        checks.verdict()
    }
}
