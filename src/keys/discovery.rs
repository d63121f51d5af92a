//! An identity provider's description of itself, by OpenID Connect Discovery 1.0.

use url::Url;

use super::{Endpoint, stray};
use crate::base::text::{self, quote};
use crate::json::{self, Object};

const WELL_KNOWN: &str = "/.well-known/openid-configuration";
/// Entra ID's issuer for all organisations has this in place of the token's `tid`.
pub(crate) const TENANT_PLACEHOLDER: &str = "{tenantid}";
const ANY_TENANT: [&str; 2] = ["common", "organizations"];

/// An issuer as the operator wrote it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Issuer {
    name: String,
    document_url: Url,
}

/// A discovery document that is its issuer's own.
#[derive(Debug)]
pub(crate) struct Discovery {
    pub(crate) document: Object,
    /// Only a provider on this machine may send us to plain HTTP, and then only to this machine.
    is_local: bool,
}

impl Issuer {
    /// The error completes a sentence about the setting.
    pub(crate) fn new(name: &str) -> Result<Self, String> {
        if name.trim_end_matches('/').ends_with(WELL_KNOWN) {
            return Err(format!("must be the issuer alone, without {WELL_KNOWN}"));
        }
        let base = name.replace(TENANT_PLACEHOLDER, ANY_TENANT[0]);
        let url = Url::parse(&format!("{}{WELL_KNOWN}", base.trim_end_matches('/'))).ok().filter(is_secure);
        let url = url.ok_or("must be an https:// URL; http:// is for loopback alone")?;
        let has_extras = url.query().or(url.fragment()).or(url.password()).is_some() || !url.username().is_empty();
        if has_extras || name.contains(char::is_whitespace) {
            return Err("must have no query, fragment, user name or space".into());
        }
        Ok(Self { name: name.into(), document_url: url })
    }

    pub(super) fn document_url(&self) -> &Url {
        &self.document_url
    }
}

impl Discovery {
    pub(super) fn read(bytes: &[u8], issuer: &Issuer) -> Result<Self, String> {
        let document = json::parse_object(&text::decode_lossy(bytes).0)
            .map_err(|error| stray::name(bytes).map_or_else(|| format!("it is {error}"), String::from))?;
        let discovery = Self { document, is_local: issuer.document_url.scheme() == "http" };
        let stated = discovery.issuer();
        if stated.is_empty() {
            return Err("it is JSON without an `issuer`, so no discovery document".into());
        }
        if stated != issuer.name && ANY_TENANT.iter().all(|any| stated.replace(TENANT_PLACEHOLDER, any) != issuer.name)
        {
            let (stated, ours) = (quote(stated), quote(&issuer.name));
            return Err(format!("its `issuer` is {stated}, not {ours}; the two must be the same to the letter"));
        }
        // Checked here, so that a document without it does not replace a good one.
        discovery.endpoint("jwks_uri")?.ok_or("it has no `jwks_uri`")?;
        Ok(discovery)
    }

    /// As the provider writes it: the configured one, or Entra ID's template with `{tenantid}`.
    pub(crate) fn issuer(&self) -> &str {
        self.document.get("issuer").and_then(|issuer| issuer.as_str()).unwrap_or_default()
    }

    /// A member that is a URL, if the document has it.
    pub(crate) fn endpoint(&self, name: &str) -> Result<Option<Url>, String> {
        let Some(value) = self.document.get(name).filter(|value| !value.is_null()) else { return Ok(None) };
        let url = value.as_str().and_then(|text| Url::parse(text).ok());
        let url = url.filter(|url| is_secure(url) && (self.is_local || url.scheme() == "https"));
        url.map(Some).ok_or_else(|| format!("its `{name}` is {}, not an https:// URL", text::clip(&value.to_string())))
    }
}

fn is_secure(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https") && !Endpoint::is_exposed(url)
}
