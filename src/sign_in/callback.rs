//! The query with which the provider sends a browser back. Until its `state` has found an attempt, anyone wrote it.

use super::attempt;
use super::issuer::Issuer;
use super::provider::bad_answer;
use crate::base::text::quote;
use crate::refusal::{Code, Refusal};

pub(super) struct Callback {
    pub(super) state: String,
    pub(super) issuer: Option<String>,
    code: Option<String>,
    error: Option<String>,
    description: Option<String>,
}

impl Callback {
    pub(super) fn read(query: &str) -> Result<Self, Refusal> {
        let get = |name: &str| {
            let mut values = form_urlencoded::parse(query.as_bytes()).filter(|(key, _)| key == name);
            match (values.next(), values.next()) {
                (value, None) => Ok(value.map(|(_, value)| value.into_owned())),
                _ => Err(attempt::invalid(format!("the callback has `{name}` twice"))),
            }
        };
        Ok(Self {
            state: get("state")?.ok_or_else(|| attempt::invalid("the callback has no `state`"))?,
            issuer: get("iss")?,
            code: get("code")?.filter(|code| !code.is_empty()),
            error: get("error")?,
            description: get("error_description")?,
        })
    }

    /// By RFC 9207 the issuer is checked first, since another's error is not to be believed either.
    pub(super) fn code(&self, issuer: &Issuer, must_name_issuer: bool) -> Result<&str, Refusal> {
        match &self.issuer {
            Some(named) if !issuer.fits(named) => {
                return Err(bad_answer(format!("the callback's iss holds {}; expected {issuer}", quote(named))));
            }
            None if must_name_issuer => {
                return Err(bad_answer("the callback has no iss, though the provider says that it always sends one"));
            }
            _ => {}
        }
        if let Some(error) = &self.error {
            let description = self.description.as_deref().map(|text| format!(": {}", quote(text))).unwrap_or_default();
            return Err(Refusal::new(
                Code::ProviderRefused,
                "The sign-in was cancelled, or your account was turned down.",
            )
            .with_hint(format!("the provider sent the error {}{description}", quote(error))));
        }
        self.code.as_deref().ok_or_else(|| attempt::invalid("the callback has neither `code` nor `error`"))
    }
}
