//! Realms from docker-jitsi-meet's variables: what its templates would give Prosody, quirks included.

mod lua;
mod sign_in;
#[cfg(test)]
mod tests;

use serde_json::Value;

use super::document::Document;
use super::{Source, Variables};
use crate::base::settings::{ConfigError, Origin, Settings};
use crate::base::text;
pub(crate) use lua::TOKEN_OPTIONS;

const FLAGS: [(&str, &str); 2] =
    [("allow_empty_token", "JWT_ALLOW_EMPTY"), ("enable_domain_verification", "JWT_ENABLE_DOMAIN_VERIFICATION")];
const LISTS: [(&str, &str); 2] =
    [("asap_accepted_issuers", "JWT_ACCEPTED_ISSUERS"), ("asap_accepted_audiences", "JWT_ACCEPTED_AUDIENCES")];
/// The templates leave these out for a hybrid Matrix host.
const JWT_ONLY: [(&str, &str); 2] =
    [("asap_key_server", "JWT_ASAP_KEYSERVER"), ("signature_algorithm", "JWT_SIGN_TYPE")];
/// These two hold lines of Lua, and each has its own text between them.
const GLOBAL_LUA: (&str, &str) = ("GLOBAL_CONFIG", "\\n");
const HOST_LUA: (&str, &str) = ("XMPP_CONFIGURATION", ",");
const JAAS_HOST: &str = "jigasi.meet.jitsi";
const JAAS_KEYS: &str = "https://jaas-public-keys.jitsi.net/jitsi-components/prod-8x8";
const SYSTEM_KEYS: &str = "prosody_password_public_key_repo_url";
/// Jitsi's modules check the system's tokens like a login's, but with the other key server.
const OF_THE_SYSTEM_TOO: [&str; 5] =
    ["app_id", "asap_accepted_issuers", "asap_accepted_audiences", "asap_require_room_claim", "jwt_pubkey_cache_size"];

/// Prosody's options in the order of its files, each with the variable that set it. The last one wins.
#[derive(Clone, Default)]
struct Options(Vec<(&'static str, Value, &'static str)>);

struct Environment<'a>(&'a Variables);

pub(super) fn is_configured(variables: &Variables) -> bool {
    Environment(variables).get("JWT_APP_ID").is_some()
}

pub(super) fn main_host(variables: &Variables) -> String {
    Environment(variables).text("XMPP_DOMAIN").unwrap_or("meet.jitsi".into())
}

pub(super) fn read(variables: &Variables) -> Result<Document, ConfigError> {
    let (top, environment) = (Settings::new("the environment"), Environment(variables));
    if !is_configured(variables) {
        let keys = ["JWT_APP_SECRET", "JWT_APP_SECRET_FILE"].into_iter();
        let mut others = keys.chain([JWT_ONLY, FLAGS].concat().into_iter().map(|(_, name)| name));
        return match others.find(|name| environment.get(name).is_some()) {
            Some(name) => Err(ConfigError(format!("{name} is set, but JWT_APP_ID is not"))),
            None => Ok(Document { top, realms: Vec::new() }),
        };
    }
    let domain = main_host(variables);
    let global = environment.global_options(&domain)?;
    let own = environment.statements(HOST_LUA)?;
    let mut hosts = vec![(domain, global.and(&environment.main_host_options()).and(&own))];
    let guests = global.and(&own);
    if environment.flag("ENABLE_GUESTS")
        && environment.get("PROSODY_GUEST_AUTH_TYPE") == Some("token")
        && guests.last("app_id").is_some()
    {
        hosts.push((environment.text("XMPP_GUEST_DOMAIN").unwrap_or("guest.meet.jitsi".into()), guests));
    }
    if environment.flag("ENABLE_JAAS_COMPONENTS") {
        hosts.push((JAAS_HOST.into(), global.and(&environment.jaas_options())));
    }
    let mut realms = Vec::new();
    for (index, (host, options)) in hosts.into_iter().enumerate() {
        realms.extend(options.of_the_system(&host).map(|system| (format!("{host}/system"), system.settings())));
        let mut settings = options.settings();
        if index == 0 {
            sign_in::add_to(&mut settings, &environment)?;
        }
        realms.push((host, settings));
    }
    Ok(Document { top, realms })
}

impl Source {
    /// Variables that the templates, and so roomkey, read otherwise than they look, each with what to do.
    pub(crate) fn warnings(&self) -> Vec<(String, &'static str)> {
        let environment = Environment(&self.variables);
        let get = |name| environment.get(name).filter(|_| self.file.is_none());
        let flags = FLAGS.iter().filter_map(|(_, name)| {
            let value = get(name)
                .filter(|value| to_bool(value) && crate::base::settings::parse_boolean(value) != Some(true))?;
            Some((format!("{name} is {}, which docker-jitsi-meet takes for true", text::quote(value)), "Write 1 or 0."))
        });
        let lists = LISTS
            .iter()
            .filter(|(_, name)| get(name).is_some_and(|list| list.split(',').any(|entry| entry.trim() != entry)));
        let lists = lists
            .map(|(_, name)| (format!("{name} has a space that becomes part of an entry"), "Write the commas alone."));
        let mut warnings: Vec<_> = flags.chain(lists).collect();
        for variable @ (name, _) in [GLOBAL_LUA, HOST_LUA].into_iter().filter(|_| self.file.is_none()) {
            let source = environment.lua(variable);
            if lua::includes_files(&source) {
                let advice = "If that file has token options, move them into the variable, or use ROOMKEY_CONFIG.";
                warnings.push((format!("{name} has Prosody read a file that roomkey does not see"), advice));
            }
            if let Some(key) = lua::option_in_a_section(&source) {
                let advice = "Move it above that line if it is meant for the main host, or use ROOMKEY_CONFIG.";
                warnings.push((
                    format!("{name} has `{key}` after a VirtualHost line, where roomkey does not read it"),
                    advice,
                ));
            }
        }
        warnings
    }
}

impl Environment<'_> {
    fn global_options(&self, domain: &str) -> Result<Options, ConfigError> {
        let mut options = self.statements(GLOBAL_LUA)?;
        let muc = self.text("XMPP_MUC_DOMAIN").unwrap_or("muc.meet.jitsi".into());
        options.set("muc_mapper_domain_base", Some(domain), "XMPP_DOMAIN");
        options.set("muc_mapper_domain_prefix", muc.split('.').next(), "XMPP_MUC_DOMAIN");
        for (key, name) in LISTS {
            // Of commas alone the template makes a list of one empty text, which accepts nobody.
            let entries = |list: &str| match list.trim_matches(',') {
                "" => vec![String::new()],
                list => list.split(',').filter(|entry| !entry.is_empty()).map(lua::between_quotes).collect(),
            };
            options.set(key, self.get(name).map(entries), name);
        }
        Ok(options)
    }

    fn main_host_options(&self) -> Options {
        let mut options = Options::default();
        options.set("app_id", self.text("JWT_APP_ID"), "JWT_APP_ID");
        options.set(
            "app_secret",
            self.text("JWT_APP_SECRET").filter(|_| self.flag("JWT_APP_SECRET")),
            "JWT_APP_SECRET",
        );
        options.set("app_secret_file", self.get("JWT_APP_SECRET_FILE"), "JWT_APP_SECRET_FILE");
        let url = self.get("PUBLIC_URL").and_then(|url| url::Url::parse(url).ok());
        options.set(
            "site_path",
            url.as_ref().map(url::Url::path).filter(|path| path.len() > 1 && path.starts_with('/')),
            "PUBLIC_URL",
        );
        for (key, name) in FLAGS {
            options.set(key, Some(self.flag(name)), name);
        }
        if self.get("PROSODY_AUTH_TYPE").or(self.get("AUTH_TYPE")) != Some("hybrid_matrix_token") {
            JWT_ONLY.into_iter().for_each(|(key, name)| options.set(key, self.text(name), name));
        }
        options
    }

    fn jaas_options(&self) -> Options {
        let url = self.text("PUBLIC_URL").unwrap_or("https://localhost:8443".into());
        let site = url.strip_prefix("https://").unwrap_or(&url);
        let audience = format!("jigasi.{}", site.strip_suffix('/').unwrap_or(site));
        let options = [
            ("app_id", "jitsi".into()),
            ("asap_key_server", JAAS_KEYS.into()),
            ("asap_accepted_issuers", ["jaas-components"].into()),
            ("asap_accepted_audiences", [audience].into()),
        ];
        Options(options.map(|(key, value)| (key, value, "ENABLE_JAAS_COMPONENTS")).into())
    }

    /// The token options in a variable that holds lines of Lua.
    fn statements(&self, variable @ (name, _): (&'static str, &str)) -> Result<Options, ConfigError> {
        let found = lua::token_options(&self.lua(variable)).map_err(|key| {
            ConfigError(format!(
                "{name}: `{key}` is not set to a plain value, outside any block; make it one, or write the realm into a file and name that in ROOMKEY_CONFIG"
            ))
        })?;
        Ok(Options(found.into_iter().map(|(key, value)| (key, value, name)).collect()))
    }

    fn lua(&self, (name, separator): (&str, &str)) -> String {
        self.get(name).unwrap_or_default().replace(separator, "\n")
    }

    fn flag(&self, name: &str) -> bool {
        self.get(name).is_some_and(to_bool)
    }

    fn text(&self, name: &str) -> Option<String> {
        self.get(name).map(lua::between_quotes)
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }
}

impl Options {
    fn set(&mut self, key: &'static str, value: Option<impl Into<Value>>, variable: &'static str) {
        self.0.extend(value.map(|value| (key, value.into(), variable)));
    }

    fn and(&self, later: &Self) -> Self {
        Self([&self.0[..], &later.0].concat())
    }

    fn last(&self, wanted: &str) -> Option<(&Value, &'static str)> {
        self.0.iter().rfind(|(key, ..)| *key == wanted).map(|(_, value, variable)| (value, *variable))
    }

    fn of_the_system(&self, realm: &str) -> Option<Self> {
        let (url, variable) = self.last(SYSTEM_KEYS).filter(|(url, _)| *url != "")?;
        let mut system = Self(self.0.iter().filter(|(key, ..)| OF_THE_SYSTEM_TOO.contains(key)).cloned().collect());
        let algorithm = self.last("signature_algorithm").and_then(|(name, _)| name.as_str());
        system.set("signature_algorithm", algorithm.filter(|name| name.starts_with("RS")), variable);
        system.set("system_of", Some(realm), variable);
        system.set("asap_key_server", Some(url.clone()), variable);
        Some(system)
    }

    fn settings(self) -> Settings {
        let mut settings = Settings::new("JWT_APP_SECRET and JWT_ASAP_KEYSERVER");
        for (key, value, variable) in self.0.into_iter().filter(|(key, ..)| *key != SYSTEM_KEYS) {
            settings.set(key, value, Origin::Variable(variable.into()));
        }
        settings
    }
}

/// The templates' `toBool`: without its quotes, all text is true but for Go's spellings of false.
fn to_bool(text: &str) -> bool {
    !["", "0", "f", "F", "false", "False", "FALSE"].contains(&text.replace(['"', '\''], "").as_str())
}
