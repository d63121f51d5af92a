//! From a person's claims and a meeting to the rule that decides.

use serde::Serialize;
use serde_json::Value;
use unicode_normalization::UnicodeNormalization;

use super::meeting::Meeting;
use super::person::Person;
use crate::base::text::{self, quote};
use crate::config::sign_in::{Choice, Condition, Glob, Rule};
use crate::refusal::{Code, Refusal};

const MOST_RULES_IN_HINT: usize = 20;

pub(crate) struct Ruling<'a> {
    /// The rules up to the one that decided.
    pub(crate) tried: Vec<Trial>,
    /// The rule that allows it, which is the last one tried.
    pub(crate) verdict: Result<&'a Rule, Refusal>,
}

#[derive(Serialize)]
pub(crate) struct Trial {
    /// From 1.
    pub(crate) rule: usize,
    /// Empty if the rule fits.
    pub(crate) wanted: Vec<String>,
}

pub(crate) fn decide<'a>(rules: &'a [Rule], person: &Person, meeting: &Meeting) -> Ruling<'a> {
    let mut conditions = rules.iter().flat_map(|rule| &rule.when);
    if let Some(condition) = conditions.find(|condition| person.is_withheld(&condition.claim)) {
        let why = format!(
            "a rule names {}, which the provider left out and lists in _claim_names. Entra does that past 200 groups: \
             have it send only the groups assigned to the application, or use app roles",
            quote(&condition.claim)
        );
        return Ruling { tried: Vec::new(), verdict: Err(denied(&why, person)) };
    }
    let mut tried = Vec::new();
    for (index, rule) in rules.iter().enumerate() {
        let trial = Trial { rule: index + 1, wanted: unmet(rule, person, meeting) };
        let fits = trial.wanted.is_empty();
        tried.push(trial);
        if fits {
            let closed = || denied(&format!("rule {} fits {meeting}, and has allow = false", index + 1), person);
            return Ruling { tried, verdict: if rule.allows { Ok(rule) } else { Err(closed()) } };
        }
    }
    let wishes = tried.iter().take(MOST_RULES_IN_HINT);
    let wishes: Vec<String> =
        wishes.map(|trial| format!("rule {} wanted {}", trial.rule, trial.wanted.join(" and "))).collect();
    let rest = if tried.len() > wishes.len() { "; `roomkey explain --claims` shows the rest" } else { "" };
    Ruling { verdict: Err(denied(&format!("no rule fits {meeting}: {}{rest}", wishes.join("; ")), person)), tried }
}

pub(super) fn denied(why: &str, person: &Person) -> Refusal {
    Refusal::new(Code::SignInDenied, "Your account is not allowed into this meeting.")
        .with_hint(format!("{why}. The claims that came: {}", person.describe()))
}

/// What the rule wants, and does not find.
fn unmet(rule: &Rule, person: &Person, meeting: &Meeting) -> Vec<String> {
    let mut wanted = Vec::new();
    for condition in &rule.when {
        if !holds(condition, rule, person) {
            wanted.push(format!("{} = {}", text::clip(&condition.claim), either(&condition.choices)));
        } else if condition.claim == "email"
            && rule.allows
            && !rule.trusts_unverified_email
            && !person.has_verified_email()
        {
            wanted.push("email_verified = true beside the email (setting: trust_unverified_email)".into());
        }
    }
    for (what, globs, name) in [("room", &rule.rooms, meeting.room()), ("tenant", &rule.tenants, &meeting.tenant())] {
        if !globs.iter().any(|glob| glob.matches(name)) {
            wanted.push(format!("the {what} {}", either(globs)));
        }
    }
    wanted
}

fn holds(condition: &Condition, rule: &Rule, person: &Person) -> bool {
    // An accent can be written in two ways, and some providers write a boolean as text. Such a likeness admits nobody,
    // but it is enough for a rule that refuses.
    let form = |text: &str| {
        let text = if rule.allows { text.into() } else { text.nfc().collect::<String>() };
        if condition.claim == "email" { fold_case(&text) } else { text }
    };
    let matches = |glob: &Glob, text: &str| glob.map(form).matches(&form(text));
    let equals = |choice: &Choice, value: &Value| match (choice, value) {
        (Choice::Text(glob), Value::String(text)) => matches(glob, text),
        (Choice::Text(glob), Value::Number(number)) => matches(glob, &number.to_string()),
        (Choice::Flag(wanted), Value::Bool(flag)) => wanted == flag,
        (Choice::Flag(wanted), Value::String(text)) => !rule.allows && text.eq_ignore_ascii_case(&wanted.to_string()),
        (Choice::Text(glob), Value::Bool(flag)) => !rule.allows && glob.matches(&flag.to_string()),
        _ => false,
    };
    condition.choices.iter().any(|choice| match (person.claim(&condition.claim), choice) {
        (Some(Value::Array(items)), _) => items.iter().any(|item| equals(choice, item)),
        (Some(Value::Object(fields)), Choice::Text(glob)) => fields.keys().any(|key| matches(glob, key)),
        (value, _) => value.is_some_and(|value| equals(choice, value)),
    })
}

/// Lower case, except that no other letter becomes an ASCII one: the Kelvin sign would pass for the k of a domain.
fn fold_case(text: &str) -> String {
    let fold = |letter: char| {
        let lower = letter.to_lowercase().next().unwrap_or(letter);
        if lower.is_ascii() == letter.is_ascii() { lower } else { letter }
    };
    text.chars().map(fold).collect()
}

fn either(choices: &[impl ToString]) -> String {
    choices.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or ")
}
