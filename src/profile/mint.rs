//! An order for a token.

use serde_json::Value;

use crate::json::Object;

/// What a new token should say. Whatever is left unset gets a default that the realm accepts.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Mint {
    pub(crate) lifetime: Option<i64>,
    pub(crate) room: Option<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) user: Option<String>,
    pub(crate) name: Option<String>,
    pub(crate) email: Option<String>,
    pub(crate) moderator: Option<bool>,
    pub(crate) features: Object,
    pub(crate) claims: Object,
}

impl Mint {
    /// An order with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Seconds from now until the token expires.
    pub fn lifetime(self, seconds: u32) -> Self {
        Self { lifetime: Some(seconds.into()), ..self }
    }

    /// The Jitsi room, or `*` for any.
    pub fn room(self, room: impl Into<String>) -> Self {
        Self { room: Some(room.into()), ..self }
    }

    /// The Jitsi tenant, or `*` for any.
    pub fn tenant(self, tenant: impl Into<String>) -> Self {
        Self { tenant: Some(tenant.into()), ..self }
    }

    /// The user's id, written to the claim that the dialect has for it.
    pub fn user(self, id: impl Into<String>) -> Self {
        Self { user: Some(id.into()), ..self }
    }

    /// Any other top-level claim, such as SkyWay's `scope`. Objects given for one name are merged.
    pub fn claim(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        merge(self.claims.entry(name).or_insert(Value::Null), &value.into());
        self
    }

    /// `defaults` overlaid with the order's own claims. Objects merge, so `context` can be added to.
    pub(super) fn claims_over(&self, defaults: Value) -> Object {
        let mut claims = defaults;
        crate::json::drop_nulls(&mut claims);
        merge(&mut claims, &Value::Object(self.claims.clone()));
        match claims {
            Value::Object(claims) => claims,
            _ => Object::new(),
        }
    }

    /// Fails if the order sets an option that the dialect has no claim for, or a claim in `fixed`.
    pub(super) fn restrict(&self, options: &[&str], fixed: &[&str]) -> Result<(), String> {
        let given = [
            ("room", self.room.is_some()),
            ("tenant", self.tenant.is_some()),
            ("user", self.user.is_some()),
            ("name", self.name.is_some()),
            ("email", self.email.is_some()),
            ("moderator", self.moderator.is_some()),
            ("feature", !self.features.is_empty()),
        ];
        if let Some((option, _)) = given.iter().find(|(option, given)| *given && !options.contains(option)) {
            return Err(format!("this realm's tokens have no {option}"));
        }
        match fixed.iter().find(|claim| self.claims.contains_key(**claim)) {
            Some(claim) => Err(format!("`{claim}` cannot be set in this realm's tokens")),
            None => Ok(()),
        }
    }
}

pub(super) fn new_jti() -> String {
    uuid::Uuid::new_v4().to_string()
}

/// Only the usual form, with hyphens.
pub(super) fn parse_uuid(text: &str) -> Option<uuid::Uuid> {
    text.parse::<uuid::fmt::Hyphenated>().ok().map(uuid::fmt::Hyphenated::into_uuid)
}

fn merge(base: &mut Value, overlay: &Value) {
    match (base, overlay) {
        (Value::Object(base), Value::Object(overlay)) => {
            for (name, value) in overlay {
                merge(base.entry(name).or_insert(Value::Null), value);
            }
        }
        (base, overlay) => *base = overlay.clone(),
    }
}
