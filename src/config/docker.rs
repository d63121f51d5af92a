//! A realm from docker-jitsi-meet's variables, with the defaults of its Prosody template.

use serde_json::Value;

use super::Variables;
use super::document::Document;
use crate::settings::{ConfigError, Origin, Settings};

const PLAIN: [(&str, &str); 7] = [
    ("app_id", "JWT_APP_ID"),
    ("app_secret", "JWT_APP_SECRET"),
    ("app_secret_file", "JWT_APP_SECRET_FILE"),
    ("asap_key_server", "JWT_ASAP_KEYSERVER"),
    ("signature_algorithm", "JWT_SIGN_TYPE"),
    ("allow_empty_token", "JWT_ALLOW_EMPTY"),
    ("enable_domain_verification", "JWT_ENABLE_DOMAIN_VERIFICATION"),
];
const LISTS: [(&str, &str); 2] =
    [("asap_accepted_issuers", "JWT_ACCEPTED_ISSUERS"), ("asap_accepted_audiences", "JWT_ACCEPTED_AUDIENCES")];

pub(super) fn is_configured(variables: &Variables) -> bool {
    variables.get("JWT_APP_ID").is_some_and(|id| !id.is_empty())
}

pub(super) fn read(variables: &Variables) -> Result<Document, ConfigError> {
    let mut document = Document { top: Settings::new("the environment"), realms: Vec::new() };
    let get = |name: &str| variables.get(name).map(String::as_str).filter(|value| !value.is_empty());
    if !is_configured(variables) {
        return match PLAIN.iter().find(|(_, name)| get(name).is_some()) {
            Some((_, name)) => Err(ConfigError(format!("{name} is set, but JWT_APP_ID is not"))),
            None => Ok(document),
        };
    }
    let mut settings = Settings::new("JWT_APP_SECRET and JWT_ASAP_KEYSERVER");
    let mut set = |key, value: Value, name: &str| settings.set(key, value, Origin::Variable(name.into()));
    set("enable_domain_verification", false.into(), "JWT_ENABLE_DOMAIN_VERIFICATION");
    for (key, name) in PLAIN {
        get(name).into_iter().for_each(|value| set(key, value.into(), name));
    }
    for (key, name) in LISTS {
        // The template keeps the spaces around a comma, so a token that works today may have them too.
        let entries = |list: &str| {
            let mut entries: Vec<&str> = list.split(',').flat_map(|entry| [entry.trim(), entry]).collect();
            entries.retain(|entry| !entry.trim().is_empty());
            entries.dedup();
            Value::from(entries)
        };
        get(name).into_iter().for_each(|list| set(key, entries(list), name));
    }
    let muc = get("XMPP_MUC_DOMAIN").unwrap_or("muc.meet.jitsi");
    set("muc_mapper_domain_prefix", muc.split('.').next().into(), "XMPP_MUC_DOMAIN");
    set("muc_mapper_domain", muc.into(), "XMPP_MUC_DOMAIN");
    document.realms.push((get("XMPP_DOMAIN").unwrap_or("meet.jitsi").into(), settings));
    Ok(document)
}
