//! Collects the outcome of each rule, so that a verdict and its explanation come from the same code.

use serde::Serialize;

use super::{Code, Refusal};
use crate::json::BadField;

/// One rule as `explain` shows it.
#[derive(Debug, Serialize)]
pub(crate) struct Check {
    pub(crate) name: &'static str,
    pub(crate) passed: bool,
    pub(crate) held: String,
    pub(crate) expected: String,
    /// Empty where no setting changes the rule.
    pub(crate) setting: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) code: Option<Code>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) advice: String,
}

#[derive(Debug, Default)]
pub(crate) struct Checks {
    first_refusal: Option<Refusal>,
    report: Option<Vec<Check>>,
}

impl Checks {
    /// Keeps the evidence of every rule, where the default keeps only the first refusal.
    pub(crate) fn thorough() -> Self {
        Self { first_refusal: None, report: Some(Vec::new()) }
    }

    /// Whether further rules can change nothing that the caller will see.
    pub(crate) fn settled(&self) -> bool {
        self.first_refusal.is_some() && self.report.is_none()
    }

    /// `evidence` gives what was held and what was expected, and runs only if someone will read it.
    /// A hint that `outcome` already has is kept as advice.
    #[inline]
    pub(crate) fn record(
        &mut self,
        name: &'static str,
        setting: &'static str,
        outcome: Result<(), Refusal>,
        evidence: impl FnOnce() -> (String, String),
    ) {
        if self.report.is_some() || (outcome.is_err() && self.first_refusal.is_none()) {
            self.keep(name, setting, outcome, evidence());
        }
    }

    #[cold]
    fn keep(
        &mut self,
        name: &'static str,
        setting: &'static str,
        outcome: Result<(), Refusal>,
        (held, expected): (String, String),
    ) {
        let refusal = outcome.err();
        let check = Check {
            name,
            passed: refusal.is_none(),
            held,
            expected,
            setting,
            code: refusal.as_ref().map(Refusal::code),
            advice: refusal.as_ref().map(|refusal| refusal.hint.clone()).unwrap_or_default(),
        };
        if self.first_refusal.is_none() {
            self.first_refusal = refusal.map(|refusal| refusal.with_hint(check.hint()));
        }
        if let Some(report) = &mut self.report {
            report.push(check);
        }
    }

    /// Records whether a claim, or a group of them, has the shape that its dialect gives it.
    pub(crate) fn shape<T>(&mut self, name: &'static str, parsed: Result<T, BadField>) -> Option<T> {
        match parsed {
            Ok(value) => {
                self.record(name, "", Ok(()), || ("well-formed values".into(), "the dialect's form".into()));
                Some(value)
            }
            Err(BadField { path, held, expected }) => {
                let refusal = Refusal::new(Code::ClaimInvalid, format!("Invalid claim: {path}"));
                self.record(name, "", Err(refusal), || (format!("{held} at {path}"), expected));
                None
            }
        }
    }

    /// Records a refusal whose hint already tells the whole story.
    pub(crate) fn refuse(&mut self, name: &'static str, refusal: Refusal) {
        if let Some(report) = &mut self.report {
            report.push(Check {
                name,
                passed: false,
                held: refusal.reason().into(),
                expected: String::new(),
                setting: "",
                code: Some(refusal.code),
                advice: refusal.hint.clone(),
            });
        }
        self.first_refusal.get_or_insert(refusal);
    }

    /// Adds a remark to the rule recorded last, which changes no verdict.
    pub(crate) fn remark(&mut self, remark: impl FnOnce() -> String) {
        if let Some(check) = self.report.as_mut().and_then(|report| report.last_mut()) {
            check.advice = format!("{} {}", check.advice, remark()).trim_start().into();
        }
    }

    pub(crate) fn verdict(self) -> Result<(), Refusal> {
        self.first_refusal.map_or(Ok(()), Err)
    }

    pub(crate) fn into_report(self) -> (Option<Refusal>, Vec<Check>) {
        (self.first_refusal, self.report.unwrap_or_default())
    }
}

impl Check {
    pub(crate) fn hint(&self) -> String {
        let mut hint = format!("{} holds {}; expected {}", self.name, self.held, self.expected);
        if !self.setting.is_empty() {
            hint += &format!(" (setting: {})", self.setting);
        }
        if !self.advice.is_empty() {
            hint += &format!(". {}", self.advice);
        }
        hint
    }
}
