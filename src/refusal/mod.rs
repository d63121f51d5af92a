//! The one refusal type behind the API's answer, the log line, the metric label and `explain`.

mod checks;
mod code;

use std::borrow::Cow;
use std::fmt;

use crate::json::{BadField, ParseError};

pub(crate) use checks::{Check, Checks};
pub use code::Code;

/// A "no", with its cause. It holds no secret and no whole token.
#[derive(Debug, Clone, PartialEq)]
pub struct Refusal {
    code: Code,
    reason: Cow<'static, str>,
    hint: String,
    condition: Option<&'static str>,
}

impl Refusal {
    /// The stable code.
    pub fn code(&self) -> Code {
        self.code
    }

    /// A text that may be shown to the token's holder.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// For the operator: the claim, what it held, what was expected and the setting that decides.
    pub fn hint(&self) -> &str {
        &self.hint
    }

    /// Marked cold so that the compiler lays the path of a good token out in one piece.
    #[cold]
    pub(crate) fn new(code: Code, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { code, reason: reason.into(), hint: String::new(), condition: None }
    }

    pub(crate) fn with_hint(self, hint: impl Into<String>) -> Self {
        Self { hint: hint.into(), ..self }
    }

    /// Names the XML element that Jitsi's clients expect with this refusal.
    pub(crate) fn with_condition(self, condition: &'static str) -> Self {
        Self { condition: Some(condition), ..self }
    }

    pub(crate) fn condition(&self) -> Option<&'static str> {
        self.condition
    }

    pub(crate) fn bad_request(why: impl fmt::Display) -> Self {
        Self::new(Code::BadRequest, "Bad request").with_hint(why.to_string())
    }

    pub(crate) fn bad_field(field: BadField) -> Self {
        Self::new(Code::BadRequest, format!("Bad request: {} is not valid", field.path)).with_hint(field.to_string())
    }

    pub(crate) fn too_deep(part: &str) -> Self {
        Self::new(Code::JsonTooDeep, ParseError::TooDeep.to_string())
            .with_hint(format!("{part} is {}", ParseError::TooDeep))
    }

    /// `Ok` if `passed`, else a refusal.
    pub(crate) fn unless(passed: bool, code: Code, reason: &'static str) -> Result<(), Self> {
        if passed { Ok(()) } else { Err(Self::new(code, reason)) }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} [{}]: {}", self.reason, self.code, self.hint)
    }
}

impl std::error::Error for Refusal {}
