//! Every check of a token with its evidence, for `explain` and the inspector.

use percent_encoding::percent_decode_str;
use serde::Serialize;
use url::Url;

use super::{Circumstances, Examined, Realm, Realms};
use crate::json::Object;
use crate::jws::Unverified;
use crate::profile::{Request, Room};
use crate::refusal::{Check, Checks, Code, Refusal};

#[derive(Serialize)]
pub(crate) struct Explanation {
    pub(crate) realm: String,
    pub(crate) allowed: bool,
    pub(crate) code: Option<Code>,
    pub(crate) reason: Option<String>,
    pub(crate) room: Option<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) header: Option<Object>,
    pub(crate) claims: Option<Object>,
    pub(crate) checks: Vec<Check>,
}

/// A token, a meeting link or a `Bearer` line, as someone copied it.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Pasted {
    pub(crate) token: Option<String>,
    host: Option<String>,
    room: Option<String>,
    tenant: Option<String>,
}

impl Realm {
    pub(crate) async fn explain(&self, token: Option<&str>, request: Option<&Request>) -> Explanation {
        let mut checks = Checks::thorough();
        let examined = match token {
            Some(token) => self.examine(token, Circumstances::default(), &mut checks).await,
            None => {
                self.admit(None, None).await.err().into_iter().for_each(|refusal| checks.refuse("token", refusal));
                None
            }
        };
        if let Some(examined) = &examined {
            self.check_unspent(examined.content(), &mut checks).await;
            // A role's rights are told only to one who holds a real token for it.
            let may_ask = matches!(examined, Examined::Signed(_)) || self.config.database.is_none();
            if let Some(request) = request.filter(|_| may_ask) {
                self.check_request(&examined.content().claims, request, &mut checks).await;
            }
        }
        let (refusal, checks) = checks.into_report();
        let room = request.and_then(|request| if let Request::Room(room) = request { Some(room) } else { None });
        Explanation {
            realm: self.name().into(),
            allowed: refusal.is_none(),
            code: refusal.as_ref().map(|refusal| refusal.code()),
            reason: refusal.map(|refusal| refusal.reason().into()),
            room: room.map(|room| room.name().into()),
            tenant: room.and_then(Room::tenant).map(String::from),
            header: examined.as_ref().map(|examined| examined.content().header.to_object()),
            claims: examined.as_ref().map(|examined| examined.content().claims.to_object()),
            checks,
        }
    }
}

impl Pasted {
    pub(crate) fn read(text: &str) -> Self {
        let text = text.trim();
        let words = || text.split(|letter: char| letter.is_whitespace() || "'<>".contains(letter)).map(unquote);
        let link = words()
            .filter_map(|word| Url::parse(word).ok())
            .find(|url| matches!(url.scheme(), "http" | "https" | "ws" | "wss"));
        let mut pasted = link.map(|link| Self::from_link(&link)).unwrap_or_default();
        let after_bearer = text.to_ascii_lowercase().find("bearer ").map(|at| at + "bearer ".len());
        // A token's header or its payload nearly always starts with these letters, which are `{"` in base64.
        let in_token = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
        let marked = text.find("eyJ").map(|at| text[..at].trim_end_matches(in_token).len());
        let is_whole = Unverified::parse(text).is_ok();
        let start = is_whole.then_some(0).or(after_bearer).or(marked.filter(|_| pasted.host.is_none()));
        pasted.token = match start {
            _ if pasted.token.is_some() => pasted.token,
            Some(start) => Some(unwrap_lines(&text[start..])),
            None => Some(unquote(text).to_owned()).filter(|text| pasted.host.is_none() && !text.is_empty()),
        };
        pasted
    }

    /// The realm that the caller names, else the one named after the link's host, else the only one.
    pub(crate) fn realm<'r>(&self, realms: &'r Realms, name: Option<&str>) -> Result<&'r Realm, Refusal> {
        realms.select(name.or(self.host.as_deref().filter(|host| realms.get(host).is_some())))
    }

    /// The room that the caller names, else that of the link.
    pub(crate) fn room(&self, room: Option<&str>, tenant: Option<&str>) -> Option<Room> {
        Some(Room::from_parts(tenant.or(self.tenant.as_deref()), room.or(self.room.as_deref())?))
    }

    fn from_link(link: &Url) -> Self {
        let parameter = |wanted: &str| {
            let in_fragment = form_urlencoded::parse(link.fragment().unwrap_or_default().as_bytes());
            in_fragment
                .chain(link.query_pairs())
                .find(|(name, _)| name == wanted)
                .map(|(_, value)| unquote(&value).to_owned())
        };
        let mut path = link.path().rsplit('/').map(String::from);
        let (room, tenant) = match (path.next(), path.next()) {
            (Some(last), _) if matches!(last.as_str(), "xmpp-websocket" | "http-bind") => {
                (parameter("room"), parameter("prefix"))
            }
            in_path => in_path,
        };
        Self {
            token: parameter("jwt").or_else(|| parameter("token")),
            host: link.host_str().map(String::from),
            room: room.filter(|room| !room.is_empty()),
            tenant: tenant.filter(|tenant| !tenant.is_empty()),
        }
    }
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
        ] {
            assert_eq!(Pasted::read(text).token.as_deref(), Some("eyJa.b.c"), "{text}");
        }
        assert_eq!(Pasted::read("https://meet.example/a").token, None);
        assert_eq!(Pasted::read("token: ewog.eyJa.c").token.as_deref(), Some("ewog.eyJa.c"));
        assert_eq!(Pasted::read("undefined").token.as_deref(), Some("undefined"));
    }

    #[test]
    fn finds_the_room_in_a_link() {
        let room = |text| Pasted::read(text).room(None, None);
        assert_eq!(room("https://meet.example/acme/caf%C3%A9?jwt=t"), Some(Room::in_tenant("acme", "caf%C3%A9")));
        assert_eq!(room("wss://meet.example/xmpp-websocket?room=a&token=t"), Some(Room::new("a")));
        assert_eq!(room("https://meet.example/?jwt=t"), None);
    }
}
