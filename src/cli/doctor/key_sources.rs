//! The doctor's look at a key server, a key set or a provider. It reads their answers as a login would.

use url::Url;

use super::{Findings, Level};
use crate::base::limits;
use crate::base::text::{self, Secret};
use crate::json;
use crate::keys::{FetchError, Key, KeySet, KidHash, RemoteSource, SourceKind};
use crate::realm::Realm;

const UNREACHABLE: &str = "Check the URL and the server; for a private CA, set key_server_ca_file.";
const MOST_SKIPPED_SHOWN: usize = 10;

type Probe = (Level, String, &'static str);

pub(super) async fn check(source: &RemoteSource, realm: &Realm, findings: &mut Findings) {
    let address = match source.address().await {
        Ok(address) => address,
        Err(miss) => {
            let advice = "Check oidc_issuer and the provider; for a private CA, set key_server_ca_file.";
            return findings.add(Level::Fail, realm.name(), miss.to_string(), advice);
        }
    };
    let name = text::public_url(&address);
    let (level, message, advice) = match source.config().kind {
        SourceKind::KeyServer => probe_key_server(source, address).await,
        _ => probe_key_set(source, address, realm).await,
    };
    findings.add(level, realm.name(), format!("{name} {message}"), advice);
}

async fn probe_key_server(source: &RemoteSource, folder: Url) -> Probe {
    let unused_name = KidHash::of(Secret::random().expose()).file_below(&folder);
    let (itself, unused) = tokio::join!(
        source.endpoint().get(folder.clone(), limits::KEY_SET_BYTES),
        source.endpoint().get(unused_name, limits::KEY_FILE_BYTES)
    );
    // A server that gives a key under every name does serve logins, whatever it has at its root.
    let for_any_name = unused.as_ref().ok().map(|fetched| Key::read(&fetched.body));
    let serves_one_key = matches!(for_any_name, Some(Ok(Key::Public(_))));
    if let Some((what, advice)) =
        itself.ok().filter(|_| !serves_one_key).and_then(|itself| no_folder(&folder, &itself.body))
    {
        return (Level::Fail, format!("is {what}, not a folder of key files"), advice);
    }
    let (level, message) = match (unused, for_any_name) {
        (Err(FetchError::Absent(_)), _) => {
            return (Level::Ok, "answers; `roomkey explain` tries it with a real token".into(), "");
        }
        (Err(error), _) => return (Level::Fail, format!("cannot be used: {error}"), UNREACHABLE),
        (_, Some(Ok(key))) if key.is_private() => (Level::Fail, ", and with a private key".into()),
        (_, Some(Err(why))) => (Level::Fail, format!(", and not with a key: {why}")),
        _ => (Level::Warn, String::new()),
    };
    let advice = "Check the URL, and make the server answer 404, or no key can ever be withdrawn.";
    (level, format!("answers 200 for a key that it cannot have{message}"), advice)
}

fn no_folder(url: &Url, body: &[u8]) -> Option<(&'static str, &'static str)> {
    let document = json::parse_object(&text::decode_lossy(body).0).unwrap_or_default();
    let is_file = url.path().rsplit('/').next().is_some_and(|name| name.contains('.'));
    if KeySet::read(body).is_ok() {
        Some(("a JWKS", "Give this URL as cache_keys_url, and remove asap_key_server."))
    } else if document.contains_key("jwks_uri") || document.contains_key("token-service") {
        Some(("an identity provider", "Give its issuer as oidc_issuer, and remove asap_key_server."))
    } else if is_file && Key::read(body).is_ok() {
        Some(("one key", "Give the folder's URL, or save the key as public_key_file."))
    } else {
        None
    }
}

async fn probe_key_set(source: &RemoteSource, address: Url, realm: &Realm) -> Probe {
    let set = match source.endpoint().get(address, limits::KEY_SET_BYTES).await {
        Ok(fetched) => KeySet::read(&fetched.body),
        Err(error) => return (Level::Fail, format!("cannot be used: {error}"), UNREACHABLE),
    };
    let set = match set {
        Ok(set) => set,
        Err(why) => {
            let advice = "Give the URL of a JWKS; for an identity provider, oidc_issuer finds its jwks_uri.";
            return (Level::Fail, format!("cannot be used: {why}"), advice);
        }
    };
    let (mut usable, mut skipped) = (Vec::new(), Vec::new());
    for (member, fault) in set.review(&realm.config.keys.algorithms) {
        match fault {
            Some(why) => skipped.push(format!("; skipped {}: {why}", member.name())),
            None => usable.push(member),
        }
    }
    if skipped.len() > MOST_SKIPPED_SHOWN {
        let more = skipped.split_off(MOST_SKIPPED_SHOWN).len();
        skipped.push(format!("; skipped {more} more"));
    }
    let (count, skipped) = (usable.len(), skipped.concat());
    if usable.is_empty() {
        let advice = "Mend the cause that is named, or have the issuer publish the key that it signs with.";
        (Level::Fail, format!("has no signing key that fits{skipped}"), advice)
    } else if usable.iter().all(|member| member.kid.is_none()) {
        let advice = "If the issuer's tokens have a kid, have it publish that with the key.";
        (Level::Warn, format!("has {count} usable key(s), but only for tokens without a kid{skipped}"), advice)
    } else {
        (Level::Ok, format!("has {count} usable key(s){skipped}"), "")
    }
}
