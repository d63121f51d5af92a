//! A realm's `sign_in` table.

mod rule;

use std::path::Path;

use url::Url;

use super::keys::read_algorithms;
use super::{KeyConfig, read_authority, secrets};
use crate::base::settings::{ConfigError, Settings};
use crate::base::text::Secret;
use crate::base::{files, limits};
use crate::jws::{Algorithm, PrivateKey};
use crate::keys::{Endpoint, Issuer, Key, SourceConfig, TENANT_PLACEHOLDER};
use crate::profile::Times;
pub(crate) use rule::{Choice, Condition, Glob, Rule};

const DEFAULT_LIFETIME: i64 = 43_200;
const SETTINGS: &[&str] = &[
    "issuer",
    "ca_file",
    "client_id",
    "client_secret",
    "client_secret_file",
    "client_authentication",
    "id_token_algorithm",
    "userinfo",
    "site_url",
    "url",
    "scopes",
    "apps",
    "token_lifetime",
    "signing_key_file",
    "signing_key_id",
    "id_claim",
    "name_claim",
    "email_claim",
    "avatar_claim",
    "trust_unverified_email",
    "rule",
];

pub(crate) struct SignInConfig {
    pub(crate) issuer: String,
    /// Of the provider's discovery document and keys.
    pub(crate) source: SourceConfig,
    pub(crate) client_id: String,
    pub(crate) client_secret: Option<Secret>,
    /// `None` goes by discovery.
    pub(crate) client_authentication: Option<ClientAuthentication>,
    /// Those with which the provider may sign.
    pub(crate) algorithms: Vec<Algorithm>,
    pub(crate) asks_userinfo: bool,
    /// Ends in a slash, like `url`.
    pub(crate) site_url: Url,
    pub(crate) url: Url,
    pub(crate) scopes: Vec<String>,
    pub(crate) apps: Vec<App>,
    pub(crate) token_lifetime: i64,
    /// `None` signs with the realm's first shared secret.
    pub(crate) signing_key: Option<PrivateKey>,
    pub(crate) signing_key_id: Option<String>,
    pub(crate) user: UserClaims,
    /// Never empty.
    pub(crate) rules: Vec<Rule>,
}

/// The provider's claims from which `context.user` is filled.
pub(crate) struct UserClaims {
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) email: String,
    pub(crate) avatar: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum ClientAuthentication {
    Basic,
    Post,
}

#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum App {
    Ios,
    Android,
    Electron,
}

impl ClientAuthentication {
    /// As in the setting, and in discovery.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Basic => "client_secret_basic",
            Self::Post => "client_secret_post",
        }
    }
}

impl App {
    pub(crate) const ALL: [Self; 3] = [Self::Ios, Self::Android, Self::Electron];

    /// As in the setting `apps`, and in the `state` of Jitsi's clients.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ios => "ios",
            Self::Android => "android",
            Self::Electron => "electron",
        }
    }
}

impl SignInConfig {
    pub(super) fn read(
        usual_site: &str,
        settings: &Settings,
        keys: &KeyConfig,
        times: &Times,
        base: &Path,
    ) -> Result<Self, ConfigError> {
        settings.reject_unknown(SETTINGS)?;
        let issuer = settings.required_string("issuer")?;
        let provider = Issuer::new(issuer).map_err(|why| settings.error("issuer", why))?;
        let client_secret = secrets::read_one(settings, "client_secret", base)?;
        let site_url = read_url(settings, "site_url", settings.string("site_url")?.unwrap_or(usual_site))?;
        let usual_url = format!("{site_url}_sign-in");
        let url = read_url(settings, "url", settings.string("url")?.unwrap_or(&usual_url))?;
        let trusts_unverified_email = settings.boolean("trust_unverified_email", false)?;
        let claim = |key, usual: &str| match settings.has(key) {
            true => settings.required_string(key).map(String::from),
            false => Ok(usual.into()),
        };
        let config = Self {
            issuer: issuer.into(),
            source: SourceConfig::of_provider(provider, read_authority(settings, "ca_file", base)?),
            client_id: settings.required_string("client_id")?.into(),
            client_authentication: read_client_authentication(settings, client_secret.is_some())?,
            algorithms: read_id_token_algorithms(settings, client_secret.is_some())?,
            client_secret,
            asks_userinfo: settings.boolean("userinfo", true)?,
            url: require_https(settings, if settings.has("url") { "url" } else { "site_url" }, url)?,
            site_url,
            scopes: read_scopes(settings)?,
            apps: read_apps(settings)?,
            token_lifetime: read_lifetime(settings, times)?,
            signing_key: read_signing_key(settings, keys, base)?,
            signing_key_id: settings.string("signing_key_id")?.map(String::from),
            user: UserClaims {
                id: claim("id_claim", "sub")?,
                name: claim("name_claim", "name")?,
                email: claim("email_claim", "email")?,
                avatar: claim("avatar_claim", "picture")?,
            },
            rules: Rule::read_all(settings, trusts_unverified_email)?,
        };
        match config.open_to_any_organisation().filter(|_| issuer.contains(TENANT_PLACEHOLDER)) {
            Some(why) => Err(settings.error("issuer", format!("is a template, and {why}"))),
            None => Ok(config),
        }
    }

    pub(crate) fn redirect_uri(&self) -> String {
        format!("{}callback", self.url)
    }

    /// Why the rules are unfit for a template issuer, if they are.
    pub(crate) fn open_to_any_organisation(&self) -> Option<String> {
        let names_tid = |rule: &Rule| rule.when.iter().any(|condition| condition.claim == "tid");
        let index = self.rules.iter().position(|rule| rule.allows && !names_tid(rule))?;
        Some(format!(
            "rule {} does not name `tid`, though any organisation can sign in there and choose its own addresses: \
             add tid = \"<your tenant's id>\" to its `when`",
            index + 1
        ))
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        let plain =
            "sign_in sends tokens to a site_url of plain HTTP, so anyone on the way can take them: use https://";
        let exposed = Endpoint::is_exposed(&self.site_url).then(|| plain.to_owned());
        exposed.into_iter().chain(self.rules.iter().flat_map(Rule::warnings)).collect()
    }
}

/// With a slash at its end.
fn read_url(settings: &Settings, key: &str, text: &str) -> Result<Url, ConfigError> {
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && (url.username(), url.password(), url.query(), url.fragment()) == ("", None, None, None)
            // These would end a cookie's path, or a source in a Content-Security-Policy.
            && !url.as_str().contains([';', ','])
            && text.trim() == text
    };
    let mut url = Url::parse(text).ok().filter(is_plain).ok_or_else(|| {
        settings.error(key, "must be a URL such as \"https://example.com/path\", with no user, query or fragment")
    })?;
    url.set_path(&format!("{}/", url.path().trim_end_matches('/')));
    Ok(url)
}

fn require_https(settings: &Settings, key: &str, url: Url) -> Result<Url, ConfigError> {
    match Endpoint::is_exposed(&url) {
        true => Err(settings.error(key, "must start with https://; plain HTTP is for loopback alone")),
        false => Ok(url),
    }
}

fn read_client_authentication(
    settings: &Settings,
    has_secret: bool,
) -> Result<Option<ClientAuthentication>, ConfigError> {
    const KEY: &str = "client_authentication";
    match settings.string(KEY)? {
        None => Ok(None),
        Some(_) if !has_secret => Err(settings.error(KEY, "needs `client_secret`; for a public client leave both out")),
        Some("client_secret_basic") => Ok(Some(ClientAuthentication::Basic)),
        Some("client_secret_post") => Ok(Some(ClientAuthentication::Post)),
        Some(_) => Err(settings.error(KEY, "must be client_secret_basic or client_secret_post")),
    }
}

fn read_id_token_algorithms(settings: &Settings, has_secret: bool) -> Result<Vec<Algorithm>, ConfigError> {
    const KEY: &str = "id_token_algorithm";
    match read_algorithms(settings, KEY, &Algorithm::ALL)? {
        None => Ok(Algorithm::ALL.into_iter().filter(|algorithm| !algorithm.is_hmac()).collect()),
        Some(named) if !has_secret && named.iter().any(|algorithm| algorithm.is_hmac()) => {
            Err(settings.error(KEY, "lists an HS algorithm, whose key is `client_secret`, and that is not set"))
        }
        Some(named) => Ok(named),
    }
}

fn read_scopes(settings: &Settings) -> Result<Vec<String>, ConfigError> {
    let listed = settings.list("scopes")?.unwrap_or_else(|| vec!["openid profile email".into()]);
    let others = listed.iter().flat_map(|scopes| scopes.split_whitespace()).filter(|scope| *scope != "openid");
    Ok(std::iter::once("openid").chain(others).map(String::from).collect())
}

fn read_apps(settings: &Settings) -> Result<Vec<App>, ConfigError> {
    let Some(names) = settings.list("apps")? else { return Ok(App::ALL.into()) };
    let named = names.iter().map(|name| App::ALL.into_iter().find(|app| app.name() == name));
    named.collect::<Option<_>>().ok_or_else(|| settings.error("apps", "can list ios, android and electron"))
}

fn read_lifetime(settings: &Settings, times: &Times) -> Result<i64, ConfigError> {
    match settings.seconds("token_lifetime", 1)? {
        Some(seconds) if times.default_lifetime(seconds) < seconds => {
            Err(settings.error("token_lifetime", "is over the realm's `max_lifetime`, so every token would be refused"))
        }
        seconds => Ok(times.default_lifetime(seconds.unwrap_or(DEFAULT_LIFETIME))),
    }
}

fn read_signing_key(settings: &Settings, keys: &KeyConfig, base: &Path) -> Result<Option<PrivateKey>, ConfigError> {
    let error = |problem: String| settings.error("signing_key_file", problem);
    let Some(file) = settings.string("signing_key_file")? else {
        return match keys.secrets.is_empty() {
            true => Err(error("is needed, as the realm has no shared secret; `roomkey keys new` makes one".into())),
            false => Ok(None),
        };
    };
    let bytes = files::read(&base.join(file), limits::KEY_FILE_BYTES).map_err(|error| error.to_string());
    let key = match bytes.and_then(|bytes| Key::read(&bytes)).map_err(|why| error(format!("cannot be used: {why}")))? {
        Key::Private(key) => key,
        _ => return Err(error("must be a private key in PEM or DER".into())),
    };
    let public = key.public();
    if public.is_weak() {
        return Err(error(format!("is {public}, and the least is 2048 bits")));
    }
    if !keys.algorithms.iter().any(|algorithm| public.fits(*algorithm)) {
        return Err(error(format!("is {public}, but the realm takes {}", Algorithm::list(&keys.algorithms))));
    }
    if !keys.finds_by_kid() && !keys.fixed.iter().any(|trusted| **trusted == *public) {
        return Err(error("is a key that the realm does not trust: add its public half to `public_key_file`".into()));
    }
    Ok(Some(key))
}
