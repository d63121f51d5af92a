//! The `[[rule]]` tables of `sign_in`.

use std::fmt;

use serde_json::Value;

use crate::base::settings::{ConfigError, Settings};
use crate::base::text::{self, quote};
use crate::json::Object;
use crate::profile::Room;
use crate::profile::jitsi::{FEATURES, canonical};

const SETTINGS: &[&str] = &["when", "rooms", "tenants", "allow", "moderator", "features", "trust_unverified_email"];

pub(crate) struct Rule {
    pub(crate) when: Vec<Condition>,
    /// In the form of room names, like `tenants`.
    pub(crate) rooms: Vec<Glob>,
    pub(crate) tenants: Vec<Glob>,
    pub(crate) allows: bool,
    pub(crate) moderator: bool,
    /// `None` leaves them to Jitsi.
    pub(crate) features: Option<Vec<String>>,
    pub(crate) trusts_unverified_email: bool,
}

/// One entry of `when`.
pub(crate) struct Condition {
    pub(crate) claim: String,
    pub(crate) choices: Vec<Choice>,
}

pub(crate) enum Choice {
    Text(Glob),
    Flag(bool),
}

/// Text with at most one `*`.
#[derive(Clone)]
pub(crate) struct Glob {
    start: String,
    /// What follows the `*`, if there is one.
    end: Option<String>,
}

impl Rule {
    pub(super) fn read_all(sign_in: &Settings, trusts_unverified_email: bool) -> Result<Vec<Self>, ConfigError> {
        let tables = sign_in.tables("rule")?;
        if tables.is_empty() {
            let advice = "is needed, or nobody gets a token: add [[realm.\"<name>\".sign_in.rule]] with a `when`";
            return Err(sign_in.error("rule", advice));
        }
        tables.iter().map(|table| Self::read(table, trusts_unverified_email)).collect()
    }

    /// Jitsi gains features, so one that is not known here is no error.
    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        self.features.iter().flatten().filter(|name| !FEATURES.iter().any(|known| known.0 == *name)).map(|name| {
            let nearest = text::nearest(name, FEATURES.iter().map(|known| known.0)).unwrap_or_default();
            format!("a sign_in rule has the unknown feature {}: check whether {nearest} is meant", quote(name))
        })
    }

    fn read(settings: &Settings, trusts_unverified_email: bool) -> Result<Self, ConfigError> {
        settings.reject_unknown(SETTINGS)?;
        let mut when = Vec::new();
        if let Some(entries) = settings.object("when")? {
            read_conditions("", entries, &mut when).map_err(|why| settings.error("when", why))?;
        }
        Ok(Self {
            when,
            rooms: read_names(settings, "rooms", canonical)?,
            tenants: read_names(settings, "tenants", |name| canonical(name).replace('.', "_"))?,
            allows: settings.boolean("allow", true)?,
            moderator: settings.boolean("moderator", false)?,
            features: settings.list("features")?,
            trusts_unverified_email: settings.boolean("trust_unverified_email", trusts_unverified_email)?,
        })
    }
}

impl Glob {
    pub(crate) fn matches(&self, text: &str) -> bool {
        let rest = text.strip_prefix(&self.start);
        rest.is_some_and(|rest| self.end.as_ref().map_or(rest.is_empty(), |end| rest.ends_with(end)))
    }

    /// The same, with `change` made to the text on both sides of the `*`.
    pub(crate) fn map(&self, change: impl Fn(&str) -> String) -> Self {
        Self { start: change(&self.start), end: self.end.as_deref().map(change) }
    }

    fn parse(text: &str) -> Option<Self> {
        match text.split_once('*') {
            None => Some(Self { start: text.into(), end: None }),
            Some((_, end)) if end.contains('*') => None,
            Some((start, end)) => Some(Self { start: start.into(), end: Some(end.into()) }),
        }
    }
}

impl fmt::Display for Glob {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = self.end.as_ref().map(|end| format!("*{end}")).unwrap_or_default();
        formatter.write_str(&quote(&format!("{}{end}", self.start)))
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(glob) => glob.fmt(formatter),
            Self::Flag(flag) => flag.fmt(formatter),
        }
    }
}

/// TOML reads a dotted key without quotes as tables within tables, so those are joined up again.
fn read_conditions(prefix: &str, entries: &Object, conditions: &mut Vec<Condition>) -> Result<(), String> {
    for (name, value) in entries {
        let claim = format!("{prefix}{name}");
        let fault = |problem: &str| format!("has the claim {}, {problem}", quote(&claim));
        let values = match value {
            Value::Object(inner) if !inner.is_empty() => {
                read_conditions(&format!("{claim}."), inner, conditions)?;
                continue;
            }
            Value::Array(values) if values.is_empty() => return Err(fault("with an empty list, which nobody fits")),
            Value::Array(values) => values.as_slice(),
            value => std::slice::from_ref(value),
        };
        let choice = |value: &Value| match value {
            Value::Bool(flag) => Ok(Choice::Flag(*flag)),
            Value::String(text) => Glob::parse(text).map(Choice::Text).ok_or_else(|| fault("with more than one *")),
            _ => Err(fault("whose value must be text in quotes, true, false or a list of those")),
        };
        let choices = values.iter().map(choice).collect::<Result<_, _>>()?;
        conditions.push(Condition { claim, choices });
    }
    Ok(())
}

fn read_names(settings: &Settings, key: &str, normalise: fn(&str) -> String) -> Result<Vec<Glob>, ConfigError> {
    let names = settings.list(key)?.unwrap_or_else(|| vec!["*".into()]);
    if names.is_empty() {
        return Err(settings.error(key, "is empty, so the rule never fits; leave it out for any"));
    }
    // A refusing rule that never fits would let everyone through to the next.
    let is_address = |name: &&String| canonical(name).contains(['/', '\\']) || Room::new(name).tenant().is_some();
    if let Some(name) = names.iter().find(is_address) {
        let advice = "give a room's name alone in `rooms`, and its tenant's in `tenants`";
        return Err(settings.error(key, format!("has {}, which no meeting fits: {advice}", quote(name))));
    }
    let globs = names.iter().map(|name| Some(Glob::parse(name)?.map(normalise)));
    globs.collect::<Option<_>>().ok_or_else(|| settings.error(key, "can have one * in each name, and no more"))
}
