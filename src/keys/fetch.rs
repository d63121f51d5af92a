//! One bounded HTTP request to a key server.

use std::sync::OnceLock;
use std::time::Duration;

use reqwest::header::{CACHE_CONTROL, HeaderMap};
use reqwest::redirect::{Action, Attempt, Policy};
use reqwest::{Client, StatusCode};
use url::{Host, Url};

use crate::tls::{self, Authority};
use crate::{limits, text};

const TIMEOUT: Duration = Duration::from_secs(3);
const MOST_REDIRECTS: usize = 5;

pub(crate) struct Endpoint {
    url: Url,
    authority: Option<Authority>,
    client: OnceLock<Result<Client, String>>,
}

pub(crate) struct Fetched {
    pub(crate) body: Vec<u8>,
    /// From `Cache-Control`, in seconds.
    pub(crate) max_age: Option<i64>,
}

#[derive(Debug)]
pub(crate) enum FetchError {
    /// The server says that there is no such file.
    Absent(StatusCode),
    Failed(String),
}

impl Endpoint {
    pub(crate) fn new(url: Url, authority: Option<Authority>) -> Self {
        Self { url, authority, client: OnceLock::new() }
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

    /// Gets the URL itself, or `file` below it.
    pub(crate) async fn get(&self, file: Option<&str>, limit: usize) -> Result<Fetched, FetchError> {
        let mut url = self.url.clone();
        if let Some(file) = file {
            url.set_path(&format!("{}/{file}", self.url.path().trim_end_matches('/')));
        }
        let client =
            self.client.get_or_init(|| self.build_client()).as_ref().map_err(|why| FetchError::Failed(why.clone()))?;
        let mut response = client.get(url).send().await.map_err(failed)?;
        match response.status() {
            StatusCode::OK => {}
            // S3 answers 403 for a file that it lacks.
            status @ (StatusCode::FORBIDDEN | StatusCode::NOT_FOUND | StatusCode::GONE) => {
                return Err(FetchError::Absent(status));
            }
            status => return Err(FetchError::Failed(format!("it answered {status}"))),
        }
        let too_large = || FetchError::Failed(format!("its answer is over the limit of {}", limits::describe(limit)));
        if response.content_length().is_some_and(|length| length > limit as u64) {
            return Err(too_large());
        }
        let mut fetched = Fetched { body: Vec::new(), max_age: max_age(response.headers()) };
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if fetched.body.len() + chunk.len() > limit {
                return Err(too_large());
            }
            fetched.body.extend_from_slice(&chunk);
        }
        Ok(fetched)
    }

    fn build_client(&self) -> Result<Client, String> {
        let system = tls::system_roots();
        let roots = self.authority.as_ref().map_or_else(|| system.clone(), |own| own.added_to((*system).clone()));
        Client::builder()
            .tls_backend_preconfigured(tls::client_config(roots))
            .user_agent(concat!("roomkey/", env!("CARGO_PKG_VERSION")))
            .timeout(TIMEOUT)
            .redirect(Policy::custom(redirect))
            // A stray HTTP_PROXY must not decide where keys come from.
            .no_proxy()
            .referer(false)
            .pool_max_idle_per_host(2)
            .build()
            .map_err(|error| text::causes(&error))
    }
}

fn redirect(attempt: Attempt<'_>) -> Action {
    if attempt.url().scheme() != "https" && attempt.previous().iter().any(|url| url.scheme() == "https") {
        attempt.error("a redirect from HTTPS to HTTP is not followed")
    } else if attempt.previous().len() > MOST_REDIRECTS {
        attempt.error("too many redirects")
    } else {
        attempt.follow()
    }
}

fn failed(error: reqwest::Error) -> FetchError {
    FetchError::Failed(match error.is_timeout() {
        true => format!("it gave no answer within {} s", TIMEOUT.as_secs()),
        false => text::causes(&error.without_url()),
    })
}

pub(super) fn max_age(headers: &HeaderMap) -> Option<i64> {
    let directives = headers.get_all(CACHE_CONTROL).iter().filter_map(|value| value.to_str().ok());
    let ages = directives.flat_map(|list| list.split(',')).filter_map(|directive| {
        match directive.trim().to_ascii_lowercase().as_str() {
            "no-cache" | "no-store" => Some(0),
            other => other.strip_prefix("max-age=")?.trim_matches('"').parse().ok(),
        }
    });
    ages.min()
}
