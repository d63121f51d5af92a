//! Finds a claim that a rule missed, where the token has it under another spelling or in another place.

use serde_json::Value;

use super::Explanation;
use crate::base::text::quote;
use crate::json::{self, Object};

/// What issuers write in place of a claim's name, in the form that [`fold`] gives.
const OTHER_NAMES: [(&str, &[&str]); 8] = [
    ("iss", &["issuer", "appid"]),
    ("aud", &["audience", "audiences"]),
    ("sub", &["subject", "domain", "tenant"]),
    ("room", &["roomname", "roomid", "conference", "meeting", "meetingid"]),
    ("exp", &["expires", "expiresat", "expiresin", "expiry", "expiration", "expirationtime"]),
    ("iat", &["issuedat"]),
    ("jti", &["jwtid", "tokenid"]),
    ("kid", &["keyid"]),
];
/// Each step multiplies the work, and no slip nests deeper.
const DEEPEST: usize = 4;

/// Adds advice to each check that found nothing. It changes no verdict.
pub(super) fn point_out(explanation: &mut Explanation) {
    let (Some(header), Some(claims)) = (&explanation.header, &explanation.claims) else { return };
    let mut told = Vec::new();
    for check in &mut explanation.checks {
        let name = match check.held.strip_prefix("nothing") {
            Some("") => check.name,
            Some(rest) => rest.strip_prefix(" at ").unwrap_or_default(),
            None => continue,
        };
        // A claim that may be absent matters too, if without it the token opens every room or never expires.
        let matters = !check.passed || matches!(name, "room" | "exp");
        if !matters || name.is_empty() || name.contains(['.', '[']) || told.iter().any(|told| told == name) {
            continue;
        }
        let in_header = matches!(name, "kid" | "alg" | "typ");
        let mut parts = [("payload", claims), ("header", header)];
        if in_header {
            parts.reverse();
        }
        let home = parts[0].0;
        let found = parts.into_iter().find_map(|(part, fields)| Some((part, search(fields, name, check.passed, 0)?)));
        if let Some((part, path)) = found {
            let advice = format!(
                "The {part} has {}, but only {} at the top of the {home} counts. Have the issuer write it so.",
                quote(&path),
                quote(name)
            );
            told.push(name.to_owned());
            check.advice = format!("{} {advice}", check.advice).trim_start().into();
        }
    }
}

/// The path of the likeliest field. Where all may be well, only the top is searched.
fn search(fields: &Object, name: &str, top_only: bool, depth: usize) -> Option<String> {
    // Jitsi's `context.room` is an object of options, and no room's name.
    let may_be_it = |value: &Value| !(value.is_null() || (name == "room" && value.is_object()));
    let here = fields.iter().find(|(key, value)| may_be_it(value) && resembles(key, name));
    let below = || {
        fields.iter().filter(|_| !top_only && depth < DEEPEST).find_map(|(key, value)| {
            // Some issuers turn their claims into text once too often.
            let parsed = value.as_str().and_then(|text| json::parse_object(text).ok());
            let inner = value.as_object().or(parsed.as_ref())?;
            Some(format!("{key}.{}", search(inner, name, top_only, depth + 1)?))
        })
    };
    here.map(|(key, _)| key.clone()).or_else(below)
}

fn resembles(key: &str, name: &str) -> bool {
    // Auth0 and Cognito put a namespace before a claim of the customer's.
    let (key, folded) = (fold(key.rsplit(['/', ':', '.']).next().unwrap_or(key)), fold(name));
    let others = OTHER_NAMES.iter().find(|(own, _)| *own == name).map_or(&[][..], |(_, others)| others);
    // One letter apart, a name of three is as likely another claim, such as `sid` or `uid` for `kid`.
    let sorted = |text: &str| text.chars().collect::<std::collections::BTreeSet<_>>();
    let is_typo = key.len().abs_diff(folded.len()) <= 1
        && strsim::damerau_levenshtein(&key, &folded) == 1
        && (folded.len() > 3 || sorted(&key) == sorted(&folded));
    key == folded || is_typo || others.contains(&key.as_str())
}

fn fold(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
