//! Finds the token and the room in what someone copied.

use percent_encoding::percent_decode_str;
use url::Url;

use super::{Explanation, Realm, Realms};
use crate::base::text::quote;
use crate::jws::Unverified;
use crate::profile::jitsi::SitePath;
use crate::profile::{Request, Room};
use crate::refusal::{Check, Refusal};

/// Those of the web, of the client's connection, and of Jitsi's apps.
const SCHEMES: [&str; 7] = ["http", "https", "ws", "wss", "org.jitsi.meet", "jitsi-meet", "intent"];

/// A token, a meeting link or a `Bearer` line.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Pasted {
    pub(crate) token: Option<String>,
    link: Option<Url>,
}

impl Pasted {
    pub(crate) fn read(text: &str) -> Self {
        let text = text.trim();
        // An apostrophe may stand in a link's path, so it ends a word only at its edges.
        let words = text.split(|letter: char| letter.is_whitespace() || "<>".contains(letter)).map(unquote);
        let link = words
            .chain(text.split(['\'', '"']))
            .filter_map(|word| Url::parse(word).ok())
            .find(|url| SCHEMES.contains(&url.scheme()));
        let mut pasted = Self { token: link.as_ref().and_then(|link| Some(token_in(link)?.0)), link };
        let after_bearer = text.to_ascii_lowercase().find("bearer ").map(|at| at + "bearer ".len());
        // A token's header or its payload nearly always starts with these letters, which are `{"` in base64.
        let in_token = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
        let marked = text.find("eyJ").map(|at| text[..at].trim_end_matches(in_token).len());
        let is_whole = Unverified::parse(text).is_ok();
        let start = is_whole.then_some(0).or(after_bearer).or(marked.filter(|_| pasted.link.is_none()));
        pasted.token = match start {
            _ if pasted.token.is_some() => pasted.token,
            Some(start) => Some(unwrap_lines(&text[start..])),
            None => Some(unquote(text).to_owned()).filter(|text| pasted.link.is_none() && !text.is_empty()),
        };
        pasted
    }

    /// The realm that the caller names, else the one named after the link's host, else the only one.
    pub(crate) fn realm<'r>(&self, realms: &'r Realms, name: Option<&str>) -> Result<&'r Realm, Refusal> {
        realms.select_for(name, self.link.as_ref())
    }

    /// The room that the caller names, else the one that the client joins from the link.
    pub(crate) fn room(&self, realm: &Realm, room: Option<&str>, tenant: Option<&str>) -> Option<Room> {
        let linked = self.linked_room(&site_path(realm));
        if room.or(tenant).is_none() {
            return linked;
        }
        let tenant = tenant.or(linked.as_ref().and_then(Room::tenant));
        Some(Room::from_parts(tenant, room.or(linked.as_ref().map(Room::name))?))
    }

    /// Every check of the token, and a note for whatever the client or nginx would make of the link.
    pub(crate) async fn explain(&self, realm: &Realm, request: Option<&Request>) -> Explanation {
        let mut explanation = realm.explain(self.token.as_deref(), request).await;
        if let Some(page) = self.link.as_ref().filter(|link| realm.config.jitsi().is_some() && !is_connection(link)) {
            let mut notes = site_path(realm).surprises(page.path());
            notes.extend(token_in(page).and_then(|(_, slip)| slip).map(String::from));
            explanation.checks.extend(notes.into_iter().map(|advice| Check {
                name: "link",
                passed: true,
                held: quote(page.path()),
                expected: String::new(),
                setting: "",
                code: None,
                advice,
            }));
        }
        explanation
    }

    pub(crate) fn linked_room(&self, site: &SitePath) -> Option<Room> {
        let link = self.link.as_ref()?;
        let in_path = site.room_in_link(link.path());
        if !is_connection(link) {
            return in_path;
        }
        // nginx makes a `prefix` of the path's tenant, and the client has put the room in its final form.
        let in_query = |name| parameter(link.query(), name).filter(|value| !value.is_empty());
        let prefix = in_query("prefix").and_then(|prefix| site.room_in_link(&format!("/{prefix}/_")));
        Some(Room::from_parts(prefix.or(in_path).as_ref().and_then(Room::tenant), &in_query("room")?))
    }
}

fn site_path(realm: &Realm) -> SitePath {
    realm.config.jitsi().map(|jitsi| jitsi.site_path.clone()).unwrap_or_default()
}

fn is_connection(link: &Url) -> bool {
    link.path().ends_with("/xmpp-websocket") || link.path().ends_with("/http-bind")
}

/// The token that the client takes. Else one that was meant for it, with the reason why it does not.
fn token_in(link: &Url) -> Option<(String, Option<&'static str>)> {
    let is_quoted = |text: &String| unquote(text) != text;
    let (in_fragment, in_query) = (parameter(link.fragment(), "jwt"), parameter(link.query(), "jwt"));
    let (token, slip) = match (in_fragment, in_query) {
        (Some(token), _) if is_quoted(&token) => (token, None),
        (_, Some(token)) if is_quoted(&token) => {
            (token, Some("After ?jwt= the client takes quotes as part of the token. Leave them out."))
        }
        (_, Some(token)) => (token, None),
        (Some(token), None) => {
            (token, Some("The client drops a token after #jwt= that is not in quotes. Write #jwt=%22...%22."))
        }
        (None, None) => {
            let token = parameter(link.fragment(), "token").or_else(|| parameter(link.query(), "token"))?;
            (token, Some("The client reads jwt= in a meeting's link, and not token=."))
        }
    };
    Some((unquote(&token).into(), slip))
}

/// The last of that name, as in the client.
fn parameter(list: Option<&str>, wanted: &str) -> Option<String> {
    // An Android link has a second fragment.
    let pairs = form_urlencoded::parse(list?.split('#').next()?.as_bytes());
    pairs.filter(|(name, _)| name == wanted).last().map(|(_, value)| value.into())
}

fn unquote(text: &str) -> &str {
    text.trim_matches(['"', '\''])
}

/// The token at the start of `text`, put together again if a terminal or a mail client wrapped it.
fn unwrap_lines(text: &str) -> String {
    let mut token = String::new();
    for line in text.trim_start().lines().map(str::trim) {
        let piece =
            line.split(|letter: char| letter.is_whitespace() || "\"'&,;".contains(letter)).next().unwrap_or_default();
        let is_prose = !token.is_empty() && line[piece.len()..].starts_with(char::is_whitespace);
        if !is_prose {
            token.push_str(piece);
        }
        if piece.is_empty() || piece.len() < line.len() {
            break;
        }
    }
    percent_decode_str(&token).decode_utf8_lossy().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_token_in_what_people_paste() {
        for text in [
            "eyJa.b.c\n",
            "\"eyJa.b.c\"",
            "Bearer eyJa.b.c",
            "curl -H 'Authorization: bearer eyJa.b.c' https://api.example/",
            "My token\n\neyJa.\n  b.c\nfrom the portal",
            "https://meet.example/a?lang=de&jwt=eyJa.b.c#config.x=1",
            "https://meet.example/a#jwt=%22eyJa.b.c%22",
            "https://meet.example/a?jwt=old&jwt=eyJa.b.c#jwt=unquoted",
            "'https://meet.example/bob's?jwt=eyJa.b.c'",
            "href='https://meet.example/a?jwt=eyJa.b.c'",
            "intent://meet.example/a?jwt=eyJa.b.c#Intent;scheme=org.jitsi.meet;end",
        ] {
            assert_eq!(Pasted::read(text).token.as_deref(), Some("eyJa.b.c"), "{text}");
        }
        assert_eq!(Pasted::read("https://meet.example/a").token, None);
        assert_eq!(Pasted::read("token: ewog.eyJa.c").token.as_deref(), Some("ewog.eyJa.c"));
        assert_eq!(Pasted::read("undefined").token.as_deref(), Some("undefined"));
    }

    #[test]
    fn finds_the_room_in_a_link() {
        let room = |text| Pasted::read(text).linked_room(&SitePath::default());
        assert_eq!(room("https://meet.example/acme/caf%C3%A9?jwt=t"), Some(Room::in_tenant("acme", "caf%C3%A9")));
        assert_eq!(room("wss://meet.example/xmpp-websocket?room=a&token=t"), Some(Room::new("a")));
        assert_eq!(room("wss://meet.example/my.team/xmpp-websocket?room=a"), Some(Room::in_tenant("my_team", "a")));
        assert_eq!(room("org.jitsi.meet://meet.example/bob's?jwt=t"), Some(Room::new("bobs")));
        assert_eq!(room("https://meet.example/[acme]a"), Some(Room::new("acmea")));
        assert_eq!(room("https://meet.example/?jwt=t"), None);
    }
}
