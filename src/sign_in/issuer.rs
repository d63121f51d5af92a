//! The provider's name, which at Entra's shared endpoints is a template for those of all organisations.

use std::fmt;

use crate::base::text::quote;
use crate::keys::TENANT_PLACEHOLDER;

/// As discovery gives it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Issuer(String);

impl Issuer {
    pub(super) fn new(discovered: &str) -> Self {
        Self(discovered.into())
    }

    pub(crate) fn is_template(&self) -> bool {
        self.0.contains(TENANT_PLACEHOLDER)
    }

    pub(super) fn fits(&self, name: &str) -> bool {
        match self.0.split_once(TENANT_PLACEHOLDER) {
            Some((start, end)) => name.strip_prefix(start).and_then(|rest| rest.strip_suffix(end)).is_some_and(is_tid),
            None => self.0 == name,
        }
    }

    /// The issuer's whole name, if `iss` is the one that a token with that `tid` must have.
    pub(super) fn of_token(&self, iss: &str, tid: Option<&str>) -> Option<String> {
        if self.is_template() {
            return Some(self.0.replace(TENANT_PLACEHOLDER, tid.filter(|tid| is_tid(tid))?)).filter(|own| own == iss);
        }
        // Google may leave the scheme out.
        let without_scheme = self.0.split_once("://").map(|(_, rest)| rest);
        (self.0 == iss || without_scheme == Some(iss)).then(|| self.0.clone())
    }
}

impl fmt::Display for Issuer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&quote(&self.0))
    }
}

fn is_tid(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}
