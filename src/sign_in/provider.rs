//! The identity provider: what discovery says of it, its signatures, and the two calls that a sign-in makes to it.

use std::sync::Arc;
use std::time::Duration;

use reqwest::header::{ACCEPT, CONTENT_TYPE};
use reqwest::{Client, RequestBuilder, StatusCode};
use serde_json::Value;
use url::Url;

use super::attempt::Attempt;
use super::issuer::Issuer;
use crate::base::text::{self, Secret, percent_encode, quote};
use crate::config::sign_in::{ClientAuthentication, SignInConfig};
use crate::json::{self, Json, Object};
use crate::jws::{Algorithm, HmacSecret, Unverified, VerifyingKey};
use crate::keys::{Discovery, Endpoint, Miss, Redirects, RemoteSource, Wanted};
use crate::refusal::{Code, Refusal};

/// Longer than for a key: a person waits, not Prosody, and a code is good for one try.
const TIMEOUT: Duration = Duration::from_secs(6);
/// Room for three tokens at their limit.
const MOST_ANSWER_BYTES: usize = 256 * 1024;

pub(crate) struct Provider {
    config: Arc<SignInConfig>,
    keys: Arc<RemoteSource>,
    endpoint: Endpoint,
}

/// The provider as its discovery document has it now.
pub(crate) struct Description {
    pub(crate) issuer: Issuer,
    pub(super) authorization: Url,
    token: Url,
    userinfo: Option<Url>,
    pub(crate) end_session: Option<Url>,
    discovery: Arc<Discovery>,
}

pub(super) struct Tokens {
    pub(super) id_token: Secret,
    access_token: Option<Secret>,
}

pub(super) enum Userinfo {
    Plain(Object),
    Signed(Object),
}

impl Provider {
    pub(super) fn new(config: Arc<SignInConfig>, keys: Arc<RemoteSource>) -> Self {
        Self { endpoint: Endpoint::new(config.source.authority.clone(), Redirects::Never), config, keys }
    }

    pub(crate) fn keys(&self) -> &RemoteSource {
        &self.keys
    }

    /// From the cache, so that it costs the provider nothing.
    pub(crate) async fn describe(&self) -> Result<Description, Refusal> {
        let discovery = self.keys.discovery().await.map_err(|miss| unavailable(miss.to_string()))?;
        let description =
            Description::read(discovery).map_err(|why| unavailable(format!("{}: {why}", self.keys.name())))?;
        match self.config.open_to_any_organisation().filter(|_| description.issuer.is_template()) {
            Some(why) => Err(unavailable(format!("the issuer is the template {}, and {why}", description.issuer))),
            None => Ok(description),
        }
    }

    pub(super) async fn redeem(
        &self,
        provider: &Description,
        code: &str,
        attempt: &Attempt,
    ) -> Result<Tokens, Refusal> {
        let (config, redirect_uri) = (&self.config, self.config.redirect_uri());
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &redirect_uri),
            ("code_verifier", &attempt.verifier),
        ];
        let secret = config.client_secret.as_ref().map(Secret::expose);
        let basic = secret.filter(|_| provider.client_authentication(config) == ClientAuthentication::Basic);
        if basic.is_none() {
            form.push(("client_id", &config.client_id));
            form.extend(secret.map(|secret| ("client_secret", secret)));
        }
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        let request = |client: &Client| {
            let request = client.post(provider.token.clone()).header(CONTENT_TYPE, "application/x-www-form-urlencoded");
            match basic {
                // RFC 6749 has both parts encoded first.
                Some(secret) => {
                    request.basic_auth(percent_encode(&config.client_id), Some(percent_encode(secret))).body(body)
                }
                None => request.body(body),
            }
        };
        let sent = [code, &attempt.verifier, secret.unwrap_or_default()];
        let answer = self.call("the token endpoint", request, &sent).await?;
        let answer = json::parse_object(&answer)
            .map_err(|error| bad_answer(format!("the token endpoint's answer is {error}")))?;
        let token = |name: &str| answer.get(name).and_then(Value::as_str).map(Secret::new);
        let lacking = || bad_answer(format!("the token endpoint gave no id_token{}", stated_error(&answer, &sent)));
        Ok(Tokens { id_token: token("id_token").ok_or_else(lacking)?, access_token: token("access_token") })
    }

    /// `None` only if there is no such endpoint, or the operator has turned it off.
    pub(super) async fn userinfo(&self, provider: &Description, tokens: &Tokens) -> Result<Option<Userinfo>, Refusal> {
        let Some(url) = provider.userinfo.as_ref().filter(|_| self.config.asks_userinfo) else { return Ok(None) };
        let token = tokens
            .access_token
            .as_ref()
            .map(Secret::expose)
            .filter(|token| token.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        let token =
            token.ok_or_else(|| bad_answer("the token endpoint gave no access_token with which to ask userinfo"))?;
        let answer = self.call("userinfo", |client| client.get(url.clone()).bearer_auth(token), &[token]).await?;
        let claims = match json::parse_object(&answer) {
            Ok(claims) => Ok(Userinfo::Plain(claims)),
            Err(_) if answer.starts_with("ey") => self.verify(answer.trim(), "JWT").await?.map(Userinfo::Signed),
            Err(error) => Err(format!("it is {error}")),
        };
        claims.map(Some).map_err(|why| bad_answer(format!("userinfo's answer is not good: {why}")))
    }

    /// The claims of a token that the provider has signed, or else why it is bad. The outer error: nobody can say.
    pub(super) async fn verify(&self, token: &str, own_type: &str) -> Result<Result<Object, String>, Refusal> {
        let read = Unverified::parse(token).map_err(|refusal| refusal.hint().to_owned());
        let (algorithm, token) = match read.and_then(|token| Ok((self.check_header(&token, own_type)?, token))) {
            Ok(read) => read,
            Err(why) => return Ok(Err(why)),
        };
        let verified = if algorithm.is_hmac() {
            let secret = self.config.client_secret.clone().map(HmacSecret::new);
            token.verify(algorithm, secret.iter().map(|secret| secret as &dyn VerifyingKey))
        } else {
            match self.keys.fetch(&Wanted::by(token.header(), algorithm)).await {
                Ok(found) if found.first().is_weak() => {
                    return Ok(Err(format!("its key is {}, under 2048 bits", found.first())));
                }
                Ok(found) => found.verify(token, algorithm).await,
                Err(Miss::Unknown(why)) => return Ok(Err(why)),
                Err(Miss::Unavailable(why)) => return Err(unavailable(why)),
            }
        };
        Ok(verified.map(|token| token.claims().clone()).map_err(|_| format!("its {algorithm} signature is wrong")))
    }

    fn check_header(&self, token: &Unverified<'_>, own_type: &str) -> Result<Algorithm, String> {
        let header = token.header();
        if token.is_irregular() || header.has("crit") {
            return Err("it has padding, faulty JSON or `crit`".into());
        }
        let is_own = |typ: &str| {
            let typ = typ.strip_prefix("application/").unwrap_or(typ);
            ["JWT", "JOSE", own_type].iter().any(|own| typ.eq_ignore_ascii_case(own))
        };
        if header.get("typ").is_some_and(|typ| !typ.as_str().is_some_and(is_own)) {
            return Err(format!("typ holds {}; expected {}", json::show(header.get("typ")), quote(own_type)));
        }
        match header.get("alg").and_then(Json::as_str).and_then(Algorithm::named) {
            Some(algorithm) if self.config.algorithms.contains(&algorithm) => Ok(algorithm),
            Some(algorithm) if algorithm.is_hmac() => Err(format!(
                "it is signed with the client's secret: give the provider a signing key, or set id_token_algorithm = \"{algorithm}\""
            )),
            _ => {
                let (held, expected) = (json::show(header.get("alg")), Algorithm::list(&self.config.algorithms));
                Err(format!("alg holds {held}; expected {expected} (setting: id_token_algorithm)"))
            }
        }
    }

    /// `sent` are the credentials in the request, which an error may quote.
    async fn call(
        &self,
        what: &str,
        request: impl FnOnce(&Client) -> RequestBuilder,
        sent: &[&str],
    ) -> Result<String, Refusal> {
        let request = |client: &Client| request(client).header(ACCEPT, "application/json");
        let answer = self.endpoint.send(request, TIMEOUT, MOST_ANSWER_BYTES).await;
        let (status, body) = answer.map_err(|error| unavailable(format!("{what} cannot be used: {error}")))?;
        let body = text::decode_lossy(&body).0;
        if status == StatusCode::OK {
            return Ok(body.into());
        }
        let hint =
            format!("{what} answered {status}{}", stated_error(&json::parse_object(&body).unwrap_or_default(), sent));
        Err(if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
            unavailable(hint)
        } else {
            bad_answer(hint)
        })
    }
}

impl Description {
    fn read(discovery: Arc<Discovery>) -> Result<Self, String> {
        let required = |name| discovery.endpoint(name)?.ok_or_else(|| format!("it has no `{name}`"));
        Ok(Self {
            issuer: Issuer::new(discovery.issuer()),
            authorization: required("authorization_endpoint")?,
            token: required("token_endpoint")?,
            userinfo: discovery.endpoint("userinfo_endpoint")?,
            end_session: discovery.endpoint("end_session_endpoint")?,
            discovery,
        })
    }

    pub(crate) fn affirms(&self, member: &str) -> bool {
        self.discovery.document.get(member).is_some_and(|flag| flag == true)
    }

    /// `None` if the provider does not say.
    pub(crate) fn lists(&self, member: &str, value: &str) -> Option<bool> {
        Some(self.discovery.document.get(member)?.as_array()?.iter().any(|listed| listed == value))
    }

    pub(crate) fn client_authentication(&self, config: &SignInConfig) -> ClientAuthentication {
        // Where discovery is silent, the standard says Basic.
        let usual = match self.lists("token_endpoint_auth_methods_supported", "client_secret_basic") {
            Some(false) => ClientAuthentication::Post,
            _ => ClientAuthentication::Basic,
        };
        config.client_authentication.unwrap_or(usual)
    }
}

pub(super) fn bad_answer(hint: impl Into<String>) -> Refusal {
    Refusal::new(Code::ProviderAnswerInvalid, "Your sign-in could not be confirmed.").with_hint(hint)
}

pub(super) fn unavailable(hint: impl Into<String>) -> Refusal {
    Refusal::new(Code::ProviderUnavailable, "The sign-in service cannot be reached. Try again in a moment.")
        .with_hint(hint)
}

/// The end of a hint.
fn stated_error(answer: &Object, sent: &[&str]) -> String {
    let hide = |text: String, secret: &&str| if secret.len() < 8 { text } else { text.replace(secret, "<hidden>") };
    let stated = ["error", "error_description"].into_iter().filter_map(|name| answer.get(name)?.as_str());
    let stated: String = stated.map(|text| format!(": {}", quote(&sent.iter().fold(text.into(), hide)))).collect();
    match answer.get("error").and_then(Value::as_str) {
        Some("invalid_client" | "unauthorized_client") => {
            stated + " (settings: client_id, client_secret, client_authentication)"
        }
        _ => stated,
    }
}
