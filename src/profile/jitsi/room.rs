//! Room names, in the form that Jitsi's web client gives them.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

/// A Jitsi room, possibly inside a tenant.
#[derive(Debug, Clone, PartialEq)]
pub struct Room {
    pub(super) tenant: Option<String>,
    /// The client's name for a tenant that a caller gave with the dots of its URL.
    pub(super) tenant_alias: Option<String>,
    pub(super) name: String,
}

impl Room {
    /// A room by its name, percent-encoded or not. Prosody's form `[tenant]room` names a tenant's room.
    pub fn new(name: &str) -> Self {
        match split_tenant(name) {
            Some((tenant, name)) => Self { tenant_alias: None, ..Self::in_tenant(tenant, name) },
            None => Self { tenant: None, tenant_alias: None, name: name.into() },
        }
    }

    /// A room of a tenant. Jitsi's client writes a tenant's dots as `_`, so a token may name it that way too.
    pub fn in_tenant(tenant: &str, name: &str) -> Self {
        let tenant_alias = Some(tenant_as_sent(tenant)).filter(|alias| alias != tenant);
        Self { tenant: Some(tenant.into()), tenant_alias, name: name.into() }
    }

    /// A room as callers name it, to whom an empty tenant is none.
    pub(crate) fn from_parts(tenant: Option<&str>, name: &str) -> Self {
        match tenant.filter(|tenant| !tenant.is_empty()) {
            Some(tenant) => Self::in_tenant(tenant, name),
            None => Self::new(name),
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn tenant(&self) -> Option<&str> {
        self.tenant.as_deref()
    }

    pub(super) fn is_in(&self, tenant: &str) -> bool {
        self.tenant.iter().chain(&self.tenant_alias).any(|own| same_name(tenant, own))
    }
}

/// A tenant is one label of the MUC's domain, so Jitsi's `config.js` turns its dots into `_`.
pub(super) fn tenant_as_sent(tenant: &str) -> String {
    tenant.replace('.', "_").replace("%2e", "_").replace("%2E", "_")
}

/// Splits `[tenant]room`. This comes before any decoding, so that encoded brackets never name a tenant.
pub(super) fn split_tenant(node: &str) -> Option<(&str, &str)> {
    node.strip_prefix('[')?.split_once(']').filter(|(tenant, name)| !tenant.is_empty() && !name.is_empty())
}

pub(super) fn same_name(left: &str, right: &str) -> bool {
    left == right || canonical(left) == canonical(right)
}

/// Percent-decoded once, NFKC and lower case. The client then encodes again, which changes no comparison.
pub(crate) fn canonical(name: &str) -> String {
    let decoded = decode_once(name);
    if decoded.is_ascii() {
        return decoded.to_ascii_lowercase();
    }
    // Lower-casing can undo the normal form, and a name from the client has been through both steps once already.
    decoded.nfkc().collect::<String>().to_lowercase().nfkc().collect()
}

/// Like JavaScript's `decodeURIComponent`: one bad escape leaves the whole text as it is.
pub(crate) fn decode_once(name: &str) -> Cow<'_, str> {
    let is_escape = |rest: &str| rest.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit));
    if !name.split('%').skip(1).all(is_escape) {
        return name.into();
    }
    percent_decode_str(name).decode_utf8().unwrap_or(name.into())
}
