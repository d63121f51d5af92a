//! The doctor's look at sign-in: the provider, what it must know of us, and who will moderate.

use std::path::Path;

use super::{Findings, Level};
use crate::base::settings::parse_boolean;
use crate::base::{files, limits, text};
use crate::config::Variables;
use crate::config::sign_in::SignInConfig;
use crate::http::ShimReport;
use crate::keys::KeySet;
use crate::realm::{Realm, Realms};
use crate::sign_in::{Description, SignIn, token};

const JICOFO_CONFIG: &str = "/etc/jitsi/jicofo/jicofo.conf";

pub(super) async fn check(realms: &Realms, findings: &mut Findings) {
    for realm in realms.sorted() {
        let Some(sign_in) = SignIn::of(realm, realms) else { continue };
        let (subject, config) = (&subject(realm), &*sign_in.config);
        findings.ok(subject, format!("the provider needs the redirect URI {}", config.redirect_uri()));
        findings.ok(subject, format!("the provider needs the post-logout redirect URI {}", config.site_url));
        findings.ok(
            subject,
            format!(
                "config.js needs tokenAuthUrl: '{0}start?state={{state}}' and tokenLogoutUrl: '{0}logout'",
                config.url
            ),
        );
        if config.url.origin() != config.site_url.origin() {
            let advice = "Route it on the site's own host, or leave tokenAuthInline off.";
            findings.add(
                Level::Warn,
                subject,
                "`url` is not on the site's origin, so the popup cannot hand a token over",
                advice,
            );
        }
        match token::try_out(realm, config).await {
            Ok(()) => findings.ok(subject, "the realm takes the tokens that it makes"),
            Err(refusal) => {
                findings.add(Level::Fail, subject, refusal.hint(), "Have the realm trust the key's public half.")
            }
        }
        match sign_in.provider.describe().await {
            Ok(provider) => {
                check_discovery(subject, config, &provider, findings);
                check_keys(subject, &sign_in, findings).await;
            }
            Err(refusal) => {
                let advice =
                    "Mend what is named. `issuer` must be as the provider writes it; for a private CA, set ca_file.";
                findings.add(Level::Fail, subject, refusal.hint(), advice);
            }
        }
    }
}

/// `moderator` in a token has its effect only if nothing else makes moderators.
pub(super) fn check_moderators(realms: &Realms, reports: &[ShimReport], jicofo: &Jicofo, findings: &mut Findings) {
    for realm in realms.sorted() {
        let Some(config) = &realm.config.sign_in else { continue };
        let (subject, found_before) = (&subject(realm), findings.0.len());
        let has_moderators = config.rules.iter().any(|rule| rule.allows && rule.moderator);
        let joins =
            reports.iter().filter(|report| report.realm == realm.name() && report.module == "token_verification");
        let mucs: Vec<_> = joins.filter_map(|report| Some((&report.host, report.setup.as_ref()?))).collect();
        for (host, muc) in &mucs {
            let mut warn =
                |message: &str, advice: &str| findings.add(Level::Warn, subject, format!("{host} {message}"), advice);
            if has_moderators && !muc.has("token_affiliation") {
                warn(
                    "lacks token_affiliation, so a rule's `moderator` has no effect",
                    "Add it to that component's modules_enabled.",
                );
            }
            if has_moderators && muc.has("muc_allowners") {
                warn(
                    "has muc_allowners, so everyone is a moderator",
                    "Take it out of that component's modules_enabled.",
                );
            }
            if has_moderators && muc.has("muc_wait_for_host") && !muc.auto_owners_disabled {
                let advice = "Set wait_for_host_disable_auto_owners = true on that component.";
                warn("has muc_wait_for_host, which makes everyone who signs in a moderator", advice);
            }
            if muc.host_must_moderate && !muc.has("muc_wait_for_host") {
                warn(
                    "lacks muc_wait_for_host, so roomkey_host_must_moderate has no effect",
                    "Add it to that component's modules_enabled.",
                );
            }
            if muc.host_must_moderate && !has_moderators {
                warn(
                    "has roomkey_host_must_moderate, so nobody who signs in can start a meeting",
                    "Give a rule moderator = true.",
                );
            }
        }
        if has_moderators && !mucs.is_empty() && findings.0.len() == found_before {
            findings.ok(subject, "in Prosody, the rules decide who moderates");
        }
        if has_moderators {
            jicofo.check(subject, findings);
        }
    }
}

/// What can be learnt here of Jicofo's `enable-auto-owner`, which is on by default.
pub(super) struct Jicofo {
    place: String,
    auto_owner: Result<bool, String>,
}

impl Jicofo {
    pub(super) fn read(file: Option<&Path>, variables: &Variables) -> Self {
        if let Some(value) = variables.get("ENABLE_AUTO_OWNER").filter(|_| file.is_none()) {
            return Self { place: "ENABLE_AUTO_OWNER".into(), auto_owner: Ok(parse_boolean(value).unwrap_or(true)) };
        }
        let file = file.unwrap_or(Path::new(JICOFO_CONFIG));
        let bytes = files::read(file, limits::KEY_SET_BYTES).map_err(|error| error.to_string());
        Self {
            place: file.display().to_string(),
            auto_owner: bytes.map(|bytes| auto_owner_in(&text::decode_lossy(&bytes).0)),
        }
    }

    fn check(&self, subject: &str, findings: &mut Findings) {
        const ADVICE: &str = "Set jicofo.conference.enable-auto-owner = false (in Docker, ENABLE_AUTO_OWNER=0), and leave \
            Jicofo's own authentication off. --jicofo-config names another file.";
        let message = match &self.auto_owner {
            Ok(false) => return findings.ok(subject, format!("Jicofo's auto-owner is off in {}", self.place)),
            Ok(true) => {
                format!("Jicofo's auto-owner is on by {}, so the first to join a meeting moderates it", self.place)
            }
            Err(why) => format!("Jicofo's auto-owner was not checked, as {} cannot be read: {why}", self.place),
        };
        findings.add(Level::Warn, subject, message, ADVICE);
    }
}

/// A look at the lines of a HOCON file, of which the last wins. It follows no `include`.
fn auto_owner_in(config: &str) -> bool {
    let value = |line: &str| {
        let setting = line.split('#').next()?.split("//").next()?.split_once("enable-auto-owner")?.1;
        parse_boolean(setting.split(|letter: char| !letter.is_alphanumeric()).find(|word| !word.is_empty())?)
    };
    config.lines().rev().find_map(value).unwrap_or(true)
}

fn subject(realm: &Realm) -> String {
    format!("{}: sign-in", realm.name())
}

fn check_discovery(subject: &str, config: &SignInConfig, provider: &Description, findings: &mut Findings) {
    findings.ok(subject, format!("discovery answers for {}", provider.issuer));
    let lacks = |member, value: &str| provider.lists(member, value) == Some(false);
    let mut warn =
        |message: String, advice: &str| findings.add(Level::Warn, subject, format!("the provider {message}"), advice);
    if lacks("response_types_supported", "code") {
        warn("does not list the authorization code flow".into(), "Turn it on at the provider.");
    }
    if lacks("code_challenge_methods_supported", "S256") {
        warn("does not list PKCE with S256".into(), "Turn it on at the provider.");
    }
    let method = provider.client_authentication(config).name();
    if config.client_secret.is_some() && lacks("token_endpoint_auth_methods_supported", method) {
        warn(format!("does not list {method}"), "Allow it at the provider, or set client_authentication.");
    }
    if config.algorithms.iter().all(|algorithm| lacks("id_token_signing_alg_values_supported", algorithm.name())) {
        warn(
            "lists no algorithm that is accepted".into(),
            "Give the provider a signing key, or set id_token_algorithm.",
        );
    }
    for scope in config.scopes.iter().filter(|scope| lacks("scopes_supported", scope)) {
        warn(
            format!("does not list the scope {}", text::quote(scope)),
            "Add it at the provider, or take it out of `scopes`.",
        );
    }
    findings.ok(subject, match provider.affirms("backchannel_logout_supported") {
        true => format!("to end a person's meetings at logout, the provider needs the back-channel logout URI {}backchannel-logout", config.url),
        false => "the provider offers no back-channel logout, so `roomkey revoke --user` is what ends a person's meetings".into(),
    });
}

async fn check_keys(subject: &str, sign_in: &SignIn, findings: &mut Findings) {
    let (source, algorithms) = (sign_in.provider.keys(), &sign_in.config.algorithms);
    if algorithms.iter().all(|algorithm| algorithm.is_hmac()) {
        return findings.ok(subject, "ID tokens are checked with the client's secret");
    }
    let usable = async {
        let address = source.address().await.map_err(|miss| miss.to_string())?;
        let fetched = source.endpoint().get(address, limits::KEY_SET_BYTES).await.map_err(|error| error.to_string())?;
        match KeySet::read(&fetched.body)?.review(algorithms).filter(|(_, fault)| fault.is_none()).count() {
            0 => Err("it has no signing key that fits".to_owned()),
            usable => Ok(usable),
        }
    };
    match usable.await {
        Ok(count) => findings.ok(subject, format!("the provider's jwks_uri has {count} usable key(s)")),
        Err(why) => {
            let advice = "Give the provider a signing key. If it signs with the client's secret, set id_token_algorithm = \"HS256\".";
            findings.add(Level::Fail, subject, format!("the provider's jwks_uri cannot be used: {why}"), advice);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn reads_the_ways_in_which_hocon_writes_a_setting() {
        for (config, expected) in [
            ("jicofo { conference { enable-auto-owner = false } }", false),
            ("jicofo.conference.enable-auto-owner: off // for tokens", false),
            ("\"enable-auto-owner\" : \"false\",", false),
            ("# enable-auto-owner = false\n// enable-auto-owner = false", true),
            ("enable-auto-owner = false\nenable-auto-owner = true", true),
            ("", true),
        ] {
            assert_eq!(super::auto_owner_in(config), expected, "{config}");
        }
    }
}
