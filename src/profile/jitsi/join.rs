//! Whether a good token opens a room.

use super::pattern::Pattern;
use super::room::{same_name, split_tenant, tenant_as_sent};
use super::{Jitsi, Room, is_pattern};
use crate::base::text::{self, quote};
use crate::json::{self, Fields, Json};
use crate::refusal::{Checks, Code, Refusal};

const MISMATCH: &str = "Room and token mismatched";

impl Jitsi {
    pub(super) fn check_join(&self, claims: &Fields, room: &Room, checks: &mut Checks) {
        let Some(claim) = claims.get("room") else {
            // With domain verification on, stock takes a pattern flag without a pattern for a broken pattern.
            let broken = self.verify_domain && is_pattern(claims);
            let outcome = if broken { Err(invalid_pattern("there is no room claim")) } else { Ok(()) };
            return checks.record("room", "asap_require_room_claim", outcome, || {
                ("nothing".into(), "a room claim, or none, which opens every room".into())
            });
        };
        let Some(name) = json::identifier(claim) else {
            return checks.refuse("room", Refusal::new(Code::RoomMismatch, MISMATCH).with_hint("room is not a name"));
        };
        // Without domain verification stock reads a pattern as a plain name, and such tokens must keep working.
        if name == "*" || !is_pattern(claims) || (!self.verify_domain && self.names(&name, room)) {
            let outcome =
                if name == "*" || self.names(&name, room) { Ok(()) } else { Err(self.other_room(&name, room)) };
            checks.record("room", "", outcome, || (json::show(Some(claim)), format!("{} or \"*\"", quote(&room.name))));
        } else {
            let outcome = self.match_pattern(&name, room);
            checks.record("room", "token_regex_enabled, token_regex_room_max_length", outcome, || {
                (format!("the pattern {}", quote(&name)), format!("a pattern that matches {}", quote(&room.name)))
            });
        }
        if self.verify_domain {
            self.check_domain(claims.get("sub"), room, checks);
        }
    }

    /// Whether `context.tenant` differs from the `prefix` in the client's URL.
    pub(crate) fn tenant_differs(&self, claims: &Fields, prefix: &str) -> bool {
        let tenant = claims.get("context").and_then(|context| json::identifier(context.get("tenant")?));
        self.verify_domain && claims.has("room") && tenant.is_some_and(|tenant| !same_name(&tenant, prefix))
    }

    /// As the client will send it. A base domain is no tenant, and keeps its dots.
    pub(super) fn tenant_claim_for(&self, tenant: &str) -> String {
        if self.is_base_domain(tenant) { tenant.to_lowercase() } else { tenant_as_sent(tenant).to_lowercase() }
    }

    /// Without domain verification `sub` is not read, so only the room claim can hold a token to its tenant.
    pub(super) fn room_claim_for(&self, room: &str, tenant: Option<&str>) -> String {
        match tenant {
            Some(tenant) if !self.verify_domain && tenant != "*" && room != "*" => format!("[{tenant}]{room}"),
            _ => room.into(),
        }
    }

    fn names(&self, claim: &str, room: &Room) -> bool {
        match split_tenant(claim).filter(|_| !self.verify_domain) {
            Some((tenant, name)) => room.is_in(tenant) && same_name(name, &room.name),
            None => same_name(claim, &room.name),
        }
    }

    fn other_room(&self, claim: &str, room: &Room) -> Refusal {
        let advice = if claim.contains('@') || claim.contains('/') {
            "This looks like a full room address; the claim takes the room's name alone."
        } else if self.verify_domain && split_tenant(claim).is_some() {
            "With enable_domain_verification the tenant goes in sub, and the room's name alone in room."
        } else if split_tenant(claim).is_some_and(|(_, name)| same_name(name, &room.name)) {
            "The claim names this room in another tenant."
        } else if claim.contains('*') {
            "Only a lone * is a wildcard. A pattern uses .* and needs context.room.regex = true."
        } else {
            ""
        };
        let refusal = if self.verify_domain {
            Refusal::new(Code::RoomMismatch, MISMATCH)
        } else {
            Refusal::new(Code::RoomMismatch, "Room does not match the room from token").with_condition("room-mismatch")
        };
        refusal.with_hint(advice)
    }

    fn match_pattern(&self, claim: &str, room: &Room) -> Result<(), Refusal> {
        if !self.patterns_enabled {
            return Err(invalid_pattern("patterns are switched off"));
        }
        if room.name.len() > self.longest_pattern_room {
            return Err(invalid_pattern(&format!("the room's name is over {} bytes", self.longest_pattern_room)));
        }
        let pattern = Pattern::parse(claim, self.longest_pattern_room).map_err(|why| invalid_pattern(&why))?;
        Refusal::unless(
            pattern.matches(&room.name),
            Code::PatternMismatch,
            "Room name cannot be matched to the one from token.",
        )
        .map_err(|refusal| refusal.with_condition("room-name-does-not-match"))
    }

    fn check_domain(&self, claim: Option<&Json>, room: &Room, checks: &mut Checks) {
        let sub = claim.and_then(Json::as_str);
        let fits = sub.is_some_and(|sub| match room.tenant() {
            _ if sub == "*" => true,
            Some(_) => room.is_in(sub),
            None => self.is_base_domain(sub),
        });
        let outcome = if fits { Ok(()) } else { Err(self.other_domain(sub.unwrap_or_default(), room)) };
        let setting = match room.tenant() {
            Some(_) => "enable_domain_verification",
            None => "enable_domain_verification, muc_mapper_domain_base, domain_aliases",
        };
        checks.record("sub", setting, outcome, || {
            let expected = room.tenant().map_or_else(|| text::quote_all(&self.base_domains), quote);
            (json::show(claim), format!("{expected} or \"*\""))
        });
    }

    fn is_base_domain(&self, sub: &str) -> bool {
        self.base_domains.iter().any(|domain| domain == sub) || self.base_domains.contains(&sub.to_lowercase())
    }

    fn other_domain(&self, sub: &str, room: &Room) -> Refusal {
        let advice = if room.is_in(&tenant_as_sent(sub)) {
            format!("Jitsi writes a tenant's dots as _, so sub must be {}.", quote(&tenant_as_sent(sub)))
        } else if room.tenant.is_some() && self.is_base_domain(sub) {
            "In a tenant's room, sub is the tenant's name. If that is rather the path under which the site lives, set site_path.".into()
        } else if room.tenant.is_some() {
            "In a tenant's room, sub is the tenant's name.".into()
        } else if sub.contains('.') {
            format!("If that is this site's public host name, add it: domain_aliases = [{}].", quote(sub))
        } else {
            "A token with a tenant's name in sub opens only that tenant's rooms.".into()
        };
        Refusal::new(Code::DomainMismatch, MISMATCH).with_hint(advice)
    }
}

fn invalid_pattern(why: &str) -> Refusal {
    Refusal::new(Code::PatternInvalid, "Room claim is not a valid Lua pattern")
        .with_condition("invalid-regex")
        .with_hint(format!("The pattern cannot be used: {why}."))
}
