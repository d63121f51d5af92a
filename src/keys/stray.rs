//! Names what was found where a key or a key set was expected, without showing it: it may be a secret.

use crate::base::text;
use crate::json::{self, Object};

/// `None` for what has no better name than "not a key".
pub(super) fn name(bytes: &[u8]) -> Option<&'static str> {
    let text = text::decode_lossy(bytes).0;
    let text = text.trim();
    if let Ok(document) = json::parse_object(text) {
        return name_object(&document);
    }
    Some(match bytes {
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => "it is compressed (gzip or zstd); it must be plain",
        _ if text.is_empty() => "it is empty",
        _ if text.starts_with('<') && text.contains("EntityDescriptor") => "it is SAML or WS-Federation metadata",
        _ if text.starts_with('<') => "it is an HTML or XML page, not a key",
        _ if text.starts_with("ssh-") || text.starts_with("ecdsa-") => {
            "it is an SSH key; convert it with `ssh-keygen -e -m PKCS8 -f FILE`"
        }
        _ if text.starts_with("eyJ") && text.contains('.') => "it is a JWT, such as a token or a signed key set",
        _ => return None,
    })
}

pub(super) fn name_object(document: &Object) -> Option<&'static str> {
    let has = |name| document.contains_key(name);
    Some(match () {
        () if has("jwks_uri") => {
            "it is an OpenID discovery document; give its `issuer` as oidc_issuer, or its `jwks_uri` as cache_keys_url"
        }
        () if has("realm") && has("public_key") => "it is the page of a Keycloak realm; give this URL as oidc_issuer",
        () if document.is_empty() => "it is an empty JSON object, as from a provider that has no signing key",
        () if ["error", "errors", "errorCode", "message"].into_iter().any(has) => "it is an error message in JSON",
        () => return None,
    })
}
