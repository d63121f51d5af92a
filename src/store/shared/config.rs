//! Where Redis is, and how to show it who we are.

use redis::{Client, ClientTlsConfig, RedisResult, TlsCertificates};
use url::Url;

use crate::base::text::Secret;
use crate::base::tls::{Authority, Identity};

const SENTINEL_PORT: u16 = 26379;

#[derive(Clone)]
pub(crate) struct RedisConfig {
    /// With Sentinels, its host is the name by which they know the master.
    pub(crate) url: Secret,
    /// Their URLs.
    pub(crate) sentinels: Vec<Secret>,
    pub(crate) authority: Option<Authority>,
    pub(crate) identity: Option<Identity>,
}

/// Certificates do not count: they are renewed under a running daemon.
impl PartialEq for RedisConfig {
    fn eq(&self, other: &Self) -> bool {
        self.url == other.url && self.sentinels == other.sentinels
    }
}

impl RedisConfig {
    pub(crate) fn client(&self) -> RedisResult<Client> {
        self.client_of(self.url.expose())
    }

    /// `None` if one of them has no usable URL.
    pub(crate) fn sentinel_clients(&self) -> Option<Vec<Client>> {
        let client = |url: &Secret| {
            let mut url = Url::parse(url.expose()).ok().filter(|url| matches!(url.path(), "" | "/"))?;
            url.set_port(url.port().or(Some(SENTINEL_PORT))).ok()?;
            if url.scheme() == "rediss" { self.client_of(url.as_str()) } else { Client::open(url.as_str()) }.ok()
        };
        self.sentinels.iter().map(client).collect()
    }

    pub(crate) fn master_name(&self) -> Option<String> {
        Url::parse(self.url.expose()).ok().filter(|url| url.port().is_none())?.host_str().map(String::from)
    }

    /// The server that the Sentinels name, with the scheme, password and database of `url`.
    pub(super) fn client_at(&self, host: &str, port: u16) -> Option<Client> {
        let mut url = Url::parse(self.url.expose()).ok()?;
        url.set_host(Some(&if host.contains(':') { format!("[{host}]") } else { host.into() })).ok()?;
        url.set_port(Some(port)).ok()?;
        self.client_of(url.as_str()).ok()
    }

    fn client_of(&self, url: &str) -> RedisResult<Client> {
        if self.authority.is_none() && self.identity.is_none() {
            return Client::open(url);
        }
        let client_tls = self.identity.as_ref().map(|identity| ClientTlsConfig {
            client_cert: identity.chain_pem.clone().into(),
            client_key: identity.key_pem.expose().into(),
        });
        let root_cert = self.authority.as_ref().map(|authority| authority.to_pem().into());
        Client::build_with_tls(url, TlsCertificates { client_tls, root_cert })
    }
}
