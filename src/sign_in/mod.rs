//! Sign-in with an OpenID Connect provider, which ends in a token for one room.

mod attempt;
mod callback;
mod flow;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod gate;
mod issuer;
mod logout;
mod meeting;
mod page;
mod person;
mod provider;
pub(crate) mod rules;
mod statement;
#[cfg(test)]
mod tests;
pub(crate) mod token;
mod trip;
mod way_back;

use std::collections::HashMap;
use std::sync::Arc;

use url::Url;

use crate::base::settings::ConfigError;
use crate::config::sign_in::SignInConfig;
use crate::jws::PrivateKey;
use crate::realm::{Realm, Realms};
use crate::refusal::{Code, Refusal};
use attempt::Jar;
use gate::Gate;
pub(crate) use meeting::Meeting;
pub(crate) use page::Page;
pub(crate) use person::Person;
pub(crate) use provider::{Description, Provider};

/// One realm's sign-in.
pub(crate) struct SignIn {
    pub(crate) config: Arc<SignInConfig>,
    pub(crate) provider: Provider,
    jar: Jar,
    gate: Gate,
}

/// What a browser gets, and what the operator is to hear of it.
pub(crate) struct Step {
    pub(crate) next: Next,
    /// `Set-Cookie` values.
    pub(crate) cookies: Vec<String>,
    pub(crate) outcome: Result<Event, Refusal>,
    pub(crate) known: Known,
}

/// What was learnt before a refusal, by which an operator finds it.
#[derive(Default)]
pub(crate) struct Known {
    pub(crate) room: Option<String>,
    /// Name, email and id, as far as the provider has signed for them.
    pub(crate) user: Vec<String>,
}

pub(crate) enum Next {
    Redirect(String),
    Page(Page),
}

pub(crate) enum Event {
    Started,
    /// Who got into what.
    SignedIn(String),
    LogoutBegun,
    /// By the provider, and whom.
    LoggedOut(String),
    LogoutRepeated,
}

impl SignIn {
    /// By the realm's name. Fails if a realm is sure to refuse the tokens of its own sign-in.
    pub(crate) async fn all(realms: &Realms) -> Result<HashMap<String, Self>, ConfigError> {
        let mut all = HashMap::new();
        for realm in realms.sorted() {
            let Some(sign_in) = Self::of(realm, realms) else { continue };
            // A key server may be down, or get the key later; `doctor` tries those.
            if realm.sources.is_empty()
                && let Err(refusal) = token::try_out(realm, &sign_in.config).await
                && refusal.code() == Code::InternalError
            {
                return Err(ConfigError(format!("{}: {}", realm.name(), refusal.hint())));
            }
            all.insert(realm.name().into(), sign_in);
        }
        Ok(all)
    }

    pub(crate) fn of(realm: &Realm, realms: &Realms) -> Option<Self> {
        let config = realm.config.sign_in.clone()?;
        let secret = || realm.config.keys.secrets.first().map(|secret| secret.text().expose().as_bytes());
        let signing_key = config.signing_key.as_ref().map(PrivateKey::secret_bytes).or_else(secret)?;
        Some(Self {
            jar: Jar::new(realm.name(), signing_key, &config),
            provider: Provider::new(config.clone(), realms.sources.get(&config.source)?.clone()),
            gate: Gate::new(),
            config,
        })
    }
}

impl Step {
    fn to(next: Next, event: Event) -> Self {
        Self { next, cookies: Vec::new(), outcome: Ok(event), known: Known::default() }
    }

    fn refused(refusal: Refusal, again: String, is_popup: bool) -> Self {
        let next = Next::Page(Page::refusal(&refusal, again, is_popup));
        Self { next, cookies: Vec::new(), outcome: Err(refusal), known: Known::default() }
    }
}

/// An endpoint may have a query of its own, as at Azure AD B2C.
fn with_query(endpoint: &Url, pairs: &[(&str, &str)]) -> Url {
    let mut url = endpoint.clone();
    url.query_pairs_mut().extend_pairs(pairs);
    url
}
