//! A meeting's address, as Jitsi's client reads it (`base/util/uri.ts` and `config.js`) and as its nginx serves it.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::room::{Room, decode_once, tenant_as_sent};
use crate::base::settings::{ConfigError, Settings};
use crate::base::text::quote;
use crate::profile::forwarded::{segments, uri_invalid};
use crate::refusal::Refusal;

/// The client drops these from a path, unless they are percent-encoded.
const DROPPED: &str = ":?#[]@!$&'()*+,;=<>\"";
/// nginx serves no meeting whose room or tenant has one of these, encoded or not.
const UNSERVED: &str = "?&:'\"/";
const STATIC_FOLDERS: [&str; 8] = ["libs", "css", "static", "images", "fonts", "lang", "sounds", ".well-known"];
const ROUTES: [&str; 7] =
    ["http-bind", "xmpp-websocket", "_unlock", "config.js", "external_api.js", "pwa-worker.js", "manifest.json"];
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

/// The path under which a site lives, such as `/meet`, which is no tenant.
#[derive(Clone, Default)]
pub(crate) struct SitePath(Vec<String>);

impl SitePath {
    pub(crate) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let of_sign_in = settings.tables("sign_in")?.first().map(|table| table.string("site_url")).transpose()?;
        let url = of_sign_in.flatten().and_then(|url| url::Url::parse(url).ok());
        let path = settings.string("site_path")?.or(url.as_ref().map(url::Url::path)).unwrap_or_default();
        let steps: Vec<String> =
            path.split_terminator('/').skip_while(|step| step.is_empty()).map(String::from).collect();
        let site = Self(steps.iter().map(|step| decode_once(step).into()).collect());
        let is_path = segments(&format!("/{}", steps.join("/"))).is_ok() && !path.contains(['?', '#']);
        match is_path || !settings.has("site_path") {
            true => Ok(site),
            false => Err(settings.error("site_path", "must be a path alone, such as \"/meet\"")),
        }
    }

    /// The room whose page a proxy is asked for. It refuses what the server behind might read otherwise.
    pub(crate) fn room_at(&self, path: &str) -> Result<Room, Refusal> {
        let rest = self.strip(path);
        segments(path)?;
        // What is left once the client has dropped its characters must be as plain.
        let as_read = without_dropped(rest);
        match segments(&as_read)?[..] {
            [name] => Ok(Room::on_page(None, name)),
            [tenant, name] => Ok(Room::on_page(Some(tenant), name)),
            _ => Err(uri_invalid(format!(
                "the path {} is not {self}/room or {self}/tenant/room (setting: site_path)",
                quote(path)
            ))),
        }
    }

    /// The room that the client joins from a link: its last step, in the tenant that the step before names.
    pub(crate) fn room_in_link(&self, path: &str) -> Option<Room> {
        let as_read = without_dropped(self.strip(path));
        let mut steps = as_read.rsplit('/');
        let name = steps.next().filter(|name| !name.is_empty())?;
        Some(Room::on_page(steps.next().filter(|tenant| !tenant.is_empty()), name))
    }

    /// What would surprise the one who opens a link with this path.
    pub(crate) fn surprises(&self, path: &str) -> Vec<String> {
        let rest = self.strip(path);
        let mut surprises: Vec<String> = unserved(rest).into_iter().collect();
        if let Some(letter) = rest.chars().find(|letter| DROPPED.contains(*letter)) {
            surprises
                .push(format!("The client drops the {letter} from the link's path, as it is not percent-encoded."));
        }
        if rest.matches('/').count() > 2 {
            surprises.push(
                "The path has more than a tenant and a room. If the site lives under a path, set site_path.".into(),
            );
        }
        surprises
    }

    /// A proxy in front may have taken the site's path off already.
    fn strip<'a>(&self, path: &'a str) -> &'a str {
        let step = |rest: &'a str, own: &String| {
            let rest = rest.strip_prefix('/')?;
            let (first, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            (decode_once(first) == *own).then_some(rest)
        };
        self.0.iter().try_fold(path, step).unwrap_or(path)
    }
}

/// Empty for a site at the root.
impl std::fmt::Display for SitePath {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.iter().try_for_each(|step| write!(formatter, "/{}", utf8_percent_encode(step, RESERVED)))
    }
}

impl Room {
    /// `/[tenant/]room`, encoded so that the client drops nothing. A name that is encoded already is not encoded twice.
    pub(crate) fn path(&self) -> String {
        let encode = |name| format!("/{}", utf8_percent_encode(&decode_once(name), RESERVED));
        self.tenant().into_iter().chain([self.name()]).map(encode).collect()
    }

    fn on_page(tenant: Option<&str>, name: &str) -> Self {
        Self { tenant: tenant.map(tenant_as_sent), tenant_alias: None, name: name.into() }
    }
}

fn without_dropped(path: &str) -> String {
    path.replace(|letter| DROPPED.contains(letter), "")
}

/// Why Jitsi's nginx has no meeting's page at `/[tenant/]room`.
fn unserved(path: &str) -> Option<String> {
    let steps: Vec<_> = path.split('/').skip(1).map(decode_once).collect();
    let (room, tenants) = steps.split_last()?;
    let why = if let Some(letter) = steps.concat().chars().find(|letter| UNSERVED.contains(*letter)) {
        format!("whose name has {letter} in it, even encoded")
    } else if let Some(folder) = tenants.iter().find(|tenant| STATIC_FOLDERS.contains(&tenant.as_ref())) {
        format!("in {}, which is one of its own folders", quote(folder))
    } else if ROUTES.contains(&room.as_ref()) || steps.iter().any(|step| step == "." || step == "..") {
        "at this address, which means something else to it".into()
    } else {
        return None;
    };
    Some(format!("Jitsi's nginx serves no meeting {why}, so this link leads to none. Choose another name."))
}
