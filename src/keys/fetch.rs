//! One bounded HTTP request to a key server or an identity provider.

use std::fmt;
use std::sync::OnceLock;
use std::time::Duration;

use reqwest::header::ACCEPT_ENCODING;
use reqwest::redirect::{Action, Attempt, Policy};
use reqwest::{Client, RequestBuilder, Response, StatusCode};
use url::{Host, Url};

use super::freshness;
use crate::base::tls::{self, Authority};
use crate::base::{limits, text};

const TIMEOUT: Duration = Duration::from_secs(3);
const MOST_REDIRECTS: usize = 5;

pub(crate) struct Endpoint {
    authority: Option<Authority>,
    redirects: Redirects,
    client: OnceLock<Result<Client, String>>,
}

/// None is followed from HTTPS to HTTP.
#[derive(Clone, Copy)]
pub(crate) enum Redirects {
    Any,
    /// To HTTPS or loopback.
    Secure,
    Never,
}

pub(crate) struct Fetched {
    pub(crate) body: Vec<u8>,
    pub(super) fresh_seconds: i64,
}

#[derive(Debug)]
pub(crate) enum FetchError {
    /// The server says that there is no such file.
    Absent(StatusCode),
    Failed(String),
}

impl fmt::Display for FetchError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent(status) => write!(formatter, "it answered {status}"),
            Self::Failed(why) => formatter.write_str(why),
        }
    }
}

impl Endpoint {
    pub(crate) fn new(authority: Option<Authority>, redirects: Redirects) -> Self {
        Self { authority, redirects, client: OnceLock::new() }
    }

    /// Whether whoever sits on the network between could swap the keys.
    pub(crate) fn is_exposed(url: &Url) -> bool {
        url.scheme() == "http"
            && match url.host() {
                Some(Host::Ipv4(address)) => !address.is_loopback(),
                Some(Host::Ipv6(address)) => !address.is_loopback(),
                Some(Host::Domain(name)) => name != "localhost",
                None => true,
            }
    }

    pub(crate) async fn get(&self, url: Url, limit: usize) -> Result<Fetched, FetchError> {
        let response = self.ask(|client| client.get(url), TIMEOUT).await?;
        match response.status() {
            StatusCode::OK => {}
            // S3 answers 403 for a file that it lacks.
            status @ (StatusCode::FORBIDDEN | StatusCode::NOT_FOUND | StatusCode::GONE) => {
                return Err(FetchError::Absent(status));
            }
            status => return Err(FetchError::Failed(format!("it answered {status}"))),
        }
        let fresh_seconds = freshness::seconds_left(response.headers());
        Ok(Fetched { body: read_body(response, TIMEOUT, limit).await?, fresh_seconds })
    }

    /// Any request, with its answer whatever the status.
    pub(crate) async fn send(
        &self,
        request: impl FnOnce(&Client) -> RequestBuilder,
        timeout: Duration,
        limit: usize,
    ) -> Result<(StatusCode, Vec<u8>), FetchError> {
        let response = self.ask(request, timeout).await?;
        Ok((response.status(), read_body(response, timeout, limit).await?))
    }

    async fn ask(
        &self,
        request: impl FnOnce(&Client) -> RequestBuilder,
        timeout: Duration,
    ) -> Result<Response, FetchError> {
        let client =
            self.client.get_or_init(|| self.build_client()).as_ref().map_err(|why| FetchError::Failed(why.clone()))?;
        // Without this header a server may compress as it likes.
        let request = request(client).header(ACCEPT_ENCODING, "identity").timeout(timeout);
        request.send().await.map_err(|error| failed(error, timeout))
    }

    fn build_client(&self) -> Result<Client, String> {
        let (system, redirects) = (tls::system_roots(), self.redirects);
        let roots = self.authority.as_ref().map_or_else(|| system.clone(), |own| own.added_to((*system).clone()));
        Client::builder()
            .tls_backend_preconfigured(tls::client_config(roots))
            .user_agent(concat!("roomkey/", env!("CARGO_PKG_VERSION")))
            .redirect(Policy::custom(move |attempt| redirects.judge(attempt)))
            // A stray HTTP_PROXY must not decide where keys come from.
            .no_proxy()
            .referer(false)
            .pool_max_idle_per_host(2)
            .build()
            .map_err(|error| text::causes(&error))
    }
}

impl Redirects {
    fn judge(self, attempt: Attempt<'_>) -> Action {
        let left_https =
            attempt.url().scheme() != "https" && attempt.previous().iter().any(|url| url.scheme() == "https");
        match self {
            Self::Never => attempt.error("it redirects, which only a provider's discovery document may"),
            _ if left_https => attempt.error("a redirect from HTTPS to HTTP is not followed"),
            Self::Secure if Endpoint::is_exposed(attempt.url()) => {
                attempt.error("a redirect to plain HTTP is not followed")
            }
            _ if attempt.previous().len() > MOST_REDIRECTS => attempt.error("too many redirects"),
            _ => attempt.follow(),
        }
    }
}

async fn read_body(mut response: Response, timeout: Duration, limit: usize) -> Result<Vec<u8>, FetchError> {
    let too_large = || FetchError::Failed(format!("its answer is over the limit of {}", limits::describe(limit)));
    if response.content_length().is_some_and(|length| length > limit as u64) {
        return Err(too_large());
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| failed(error, timeout))? {
        if body.len() + chunk.len() > limit {
            return Err(too_large());
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

fn failed(error: reqwest::Error, timeout: Duration) -> FetchError {
    FetchError::Failed(match error.is_timeout() {
        true => format!("it gave no answer within {} s", timeout.as_secs()),
        false => text::causes(&error.without_url()),
    })
}
