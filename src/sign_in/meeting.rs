//! The one name of a room and of its tenant, which serves the rule, the token and the way back.

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use url::Url;

use crate::base::text::{percent_encode, quote};
use crate::config::sign_in::SignInConfig;
use crate::profile::Room;
use crate::profile::jitsi::{canonical, decode_once};
use crate::refusal::{Code, Refusal};

/// The most that XMPP allows for the first part of a room's address, which holds both names, percent-encoded.
const LONGEST_ADDRESS: usize = 1023;
const ROUTES: [&str; 4] = ["start", "callback", "logout", "backchannel-logout"];

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Meeting {
    room: String,
    /// As in the URL, with its dots. Empty outside any tenant.
    tenant: String,
}

impl Meeting {
    /// `path` is what stands before the room in its URL, which may start with the site's own path.
    pub(crate) fn read(room: &str, path: &str, site_url: &Url) -> Result<Self, Refusal> {
        let room = read_name("room", room)?;
        if Room::new(&room).tenant().is_some() {
            return Err(unusable("room", &room, "would read as [tenant]room"));
        }
        let tenant = match without_base(path, site_url) {
            "" => String::new(),
            tenant => read_name("tenant", tenant)?,
        };
        if tenant.contains(['[', ']']) {
            return Err(unusable("tenant", &tenant, "holds a bracket, which would end it in [tenant]room"));
        }
        if percent_encode(&room).len() + percent_encode(&tenant).len() + "[]".len() > LONGEST_ADDRESS {
            return Err(unusable(
                "room",
                &room,
                &format!("has over {LONGEST_ADDRESS} bytes, encoded and with its tenant"),
            ));
        }
        Ok(Self { room, tenant })
    }

    pub(crate) fn room(&self) -> &str {
        &self.room
    }

    /// As Jitsi's `config.js` names it to Prosody. Empty outside any tenant.
    pub(crate) fn tenant(&self) -> String {
        self.tenant.replace('.', "_")
    }

    /// A browser keeps the fragment through a redirect, so from `logout` the token would go on to the provider.
    pub(super) fn check_is_no_route(&self, config: &SignInConfig) -> Result<(), Refusal> {
        let link = canonical(&format!("{}{}", config.site_url, self.path()));
        match ROUTES.iter().any(|route| canonical(&format!("{}{route}", config.url)) == link) {
            true => Err(unusable("room", &self.room, "has the address of one of sign-in's own routes")),
            false => Ok(()),
        }
    }

    /// `[tenant/]room`, as people read it.
    pub(super) fn label(&self) -> String {
        decode_once(&self.path()).into()
    }

    /// `[tenant/]room`, percent-encoded.
    pub(super) fn path(&self) -> String {
        match self.tenant.as_str() {
            "" => percent_encode(&self.room),
            tenant => format!("{}/{}", percent_encode(tenant), percent_encode(&self.room)),
        }
    }

    /// The `room` and `path` from which [`read`](Self::read) gives this again.
    pub(super) fn as_sent(&self, site_url: &Url) -> (String, String) {
        let path = format!("{}{}", site_url.path(), percent_encode(&self.tenant));
        (percent_encode(&self.room), path.trim_matches('/').into())
    }
}

impl std::fmt::Display for Meeting {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.tenant().as_str() {
            "" => write!(formatter, "the room {}", quote(&self.room)),
            tenant => write!(formatter, "the room {} of the tenant {}", quote(&self.room), quote(tenant)),
        }
    }
}

fn without_base<'a>(path: &'a str, site_url: &Url) -> &'a str {
    let step = |rest: &'a str, own: &str| {
        let (first, rest) = rest.split_once('/').unwrap_or((rest, ""));
        (canonical(first) == canonical(own)).then_some(rest)
    };
    site_url.path().split('/').filter(|own| !own.is_empty()).try_fold(path, step).unwrap_or(path)
}

/// As the client reads it. Whatever reads it next must see the same name, or a rule would judge another room.
fn read_name(what: &str, sent: &str) -> Result<String, Refusal> {
    let name = decode_once(sent).nfkc().collect::<String>().to_lowercase();
    let fault = match name.as_str() {
        "" => "is empty",
        "*" => "would read as a wildcard",
        "." | ".." => "is a step in a path",
        _ if name.contains(['/', '\\']) => "holds a slash or a backslash",
        _ if name.contains(char::is_control) => "holds a control character",
        _ if canonical(&name) != name => "would change when it is read again",
        _ => return Ok(name),
    };
    Err(unusable(what, sent, fault))
}

fn unusable(what: &str, name: &str, fault: &str) -> Refusal {
    Refusal::new(Code::BadRequest, "This is not a meeting address that you can sign in to.")
        .with_hint(format!("the {what} {} {fault}", quote(name)))
}
