//! What a client asks for at the start: which meeting, and how to get back to it. Anyone can write all of it.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::meeting::Meeting;
use super::way_back::fragment_entry;
use crate::base::text::percent_encode;
use crate::config::sign_in::{App, SignInConfig};
use crate::json::{self, Object};
use crate::refusal::{Code, Refusal};

const OVERRIDDEN: [&str; 3] = ["config.", "interfaceConfig.", "iceServers."];
/// Of the names and overrides, percent-encoded. Two attempts of this size fit in one browser, and the head of every
/// answer in the 4 KiB that nginx takes by default.
const MOST_BYTES: usize = 1600;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Trip {
    pub(super) meeting: Meeting,
    pub(super) client: Client,
    /// The client's settings from the meeting's link, which come back in the fragment.
    pub(super) overrides: Object,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Client {
    Web,
    Popup,
    App(App),
}

/// The query of `start`.
pub(super) struct Start<'a>(pub(super) &'a str);

impl Start<'_> {
    pub(super) fn is_popup(&self) -> bool {
        self.get("nonce").is_some()
    }

    /// Set by the link on a refusal's page: the provider would else give the same account at once.
    pub(super) fn wants_other_account(&self) -> bool {
        self.get("prompt").is_some_and(|prompt| prompt == "login")
    }

    pub(super) fn trip(&self, site_url: &Url) -> Result<Trip, Refusal> {
        // No hint shows `state`, which may hold a refresh token.
        let state = match self.get("state").filter(|state| !state.is_empty()) {
            Some(state) => json::parse_object(&state).map_err(|error| bad(format!("`state` is {error}")))?,
            None => Object::new(),
        };
        let text = |name: &str| match state.get(name) {
            None | Some(Value::Null) => Ok(None),
            Some(Value::String(text)) => Ok(Some(text.clone()).filter(|text| !text.is_empty())),
            Some(_) => Err(bad(format!("`{name}` in `state` is not text"))),
        };
        let room = text("roomSafe")?.or(text("room")?).or_else(|| self.get("room"));
        let room = room.ok_or_else(|| bad("there is no room; tokenAuthUrl must end in /start?state={state}".into()))?;
        let path = text("tenant")?.or_else(|| self.get("tenant")).unwrap_or_default();
        let meeting = Meeting::read(&room, &path, site_url)?;
        let app = App::ALL.into_iter().find(|app| state.get(app.name()) == Some(&Value::Bool(true)));
        Ok(Trip {
            client: if self.is_popup() { Client::Popup } else { app.map_or(Client::Web, Client::App) },
            overrides: overrides_within(MOST_BYTES.saturating_sub(meeting.path().len()), state),
            meeting,
        })
    }

    fn get(&self, name: &str) -> Option<String> {
        form_urlencoded::parse(self.0.as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value.into())
    }
}

impl Trip {
    /// The link that starts this trip anew.
    pub(super) fn again(&self, config: &SignInConfig) -> String {
        let (room, path) = self.meeting.as_sent(&config.site_url);
        let mut state = self.overrides.clone();
        state.extend([("roomSafe".into(), room.into()), ("tenant".into(), path.into())]);
        if let Client::App(app) = self.client {
            state.insert(app.name().into(), true.into());
        }
        let popup = if self.client == Client::Popup { "&nonce=again" } else { "" };
        format!("{}start?state={}{popup}", config.url, percent_encode(&Value::from(state).to_string()))
    }
}

/// The smallest first, so that a long list never costs someone their muted microphone.
fn overrides_within(mut room_left: usize, state: Object) -> Object {
    let wanted = state.into_iter().filter(|(name, _)| OVERRIDDEN.iter().any(|prefix| name.starts_with(prefix)));
    // In the cookie's JSON an entry has quotes and a comma more, and a control character takes six bytes.
    let size = |name: &str, value: &Value| {
        fragment_entry(name, value).len().max(Value::from(name).to_string().len() + value.to_string().len()) + 2
    };
    let mut sized: Vec<_> = wanted.map(|(name, value)| (size(&name, &value), name, value)).collect();
    sized.sort_by_key(|(size, ..)| *size);
    let take = |(size, name, value)| {
        room_left = room_left.checked_sub(size)?;
        Some((name, value))
    };
    sized.into_iter().map_while(take).collect()
}

fn bad(hint: String) -> Refusal {
    Refusal::new(Code::BadRequest, "This sign-in link is incomplete. Open the meeting's own link again.")
        .with_hint(hint)
}
