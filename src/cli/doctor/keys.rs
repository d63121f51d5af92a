//! The doctor's look at secrets, key sources and databases.

use std::collections::HashSet;

use super::{Findings, Level};
use crate::keys::jwk::KeySet;
use crate::keys::{FetchError, Key, KidHash, RemoteSource, SourceKind};
use crate::limits;
use crate::realm::{Realm, Realms};
use crate::text::Secret;

/// Secrets from Jitsi's guides and from token debuggers, which every guessing list has.
const PUBLISHED: [&str; 6] = [
    "example_app_secret",
    "my_jitsi_app_secret",
    "your-256-bit-secret",
    "a-string-secret-at-least-256-bits-long",
    "tsurugi-256-bit-secret-sample-key",
    "0123456789abcdef0123456789abcdef",
];

pub(super) async fn check(realms: &Realms, findings: &mut Findings) {
    for (file, problem) in realms.folder.problems() {
        findings.add(
            Level::Warn,
            "key folder",
            format!("{}: {problem}", file.display()),
            "Move the file out, or replace it with `roomkey keys add`.",
        );
    }
    let mut probed = HashSet::new();
    for realm in realms.sorted() {
        let (name, keys) = (realm.name(), &realm.config.keys);
        for warning in realm.config.warnings() {
            let (message, advice) = warning.rsplit_once(": ").unwrap_or((&warning, ""));
            findings.add(Level::Warn, name, message, format!("To mend it, {advice}."));
        }
        keys.secrets.iter().for_each(|secret| check_secret(&format!("{name}: app_secret"), secret.text(), findings));
        if let Some(set) = &keys.local {
            let hosted = realms.folder.all();
            let usable = hosted.iter().filter(|hosted| hosted.set == set.as_str() && fits(realm, &hosted.key)).count();
            match usable {
                0 => findings.add(
                    Level::Fail,
                    name,
                    "local_keys has no key that fits signature_algorithm",
                    "Run `roomkey keys new` or `roomkey keys add`.",
                ),
                _ => findings.ok(name, format!("local_keys has {usable} usable key(s)")),
            }
        }
        for source in realm.sources.iter().filter(|source| probed.insert(source.config())) {
            let (level, message, advice) = match source.config().kind {
                SourceKind::KeyServer => probe_key_server(source).await,
                SourceKind::KeySet => probe_key_set(source, realm).await,
            };
            findings.add(level, name, format!("{} {message}", source.name()), advice);
        }
        if let Some(database) = &realm.config.database {
            match database.reach().await {
                Ok(()) => findings.ok(name, "PostgreSQL answers"),
                Err(refusal) => {
                    findings.add(Level::Fail, name, refusal.hint(), "Start PostgreSQL, or correct connection_string.")
                }
            }
        }
    }
}

pub(super) fn check_secret(subject: &str, secret: &Secret, findings: &mut Findings) {
    const REPLACE: &str =
        "Replace it with the output of `openssl rand -hex 32`; one token is enough to guess a weak secret offline.";
    let text = secret.expose();
    let variety = text.chars().collect::<HashSet<_>>().len();
    if PUBLISHED.contains(&text) {
        findings.add(Level::Fail, subject, "is weak: it is a published example", REPLACE);
    } else if text.len() < 16 || variety < 6 {
        findings.add(Level::Fail, subject, "is weak: it is too short or too uniform", REPLACE);
    } else if text.len() < 32 {
        findings.add(Level::Warn, subject, "is shorter than 32 bytes", REPLACE);
    } else {
        findings.ok(subject, "is long enough");
    }
    if text.trim().trim_matches(['"', '\'']) != text {
        findings.add(
            Level::Warn,
            subject,
            "starts or ends with a space, a newline or a quote",
            "Remove it, unless the issuer's secret has it too.",
        );
    }
}

type Probe = (Level, String, &'static str);
const UNREACHABLE: &str = "Check the URL and the server; for a private CA, set key_server_ca_file.";

async fn probe_key_server(source: &RemoteSource) -> Probe {
    if let Ok(fetched) = source.endpoint().get(None, limits::KEY_SET_BYTES).await {
        if KeySet::read(&fetched.body).is_ok() {
            return (
                Level::Fail,
                "is a JWKS, not a folder of key files".into(),
                "Give this URL as cache_keys_url, and remove asap_key_server.",
            );
        }
        if source.name().ends_with(".pem") && Key::read(&fetched.body).is_ok() {
            return (
                Level::Fail,
                "is one key, not a folder of key files".into(),
                "Give the folder's URL, or save the key as public_key_file.",
            );
        }
    }
    let unused_name = KidHash::of(Secret::random().expose()).file_name();
    match source.endpoint().get(Some(&unused_name), limits::KEY_FILE_BYTES).await {
        Err(FetchError::Absent(_)) => (Level::Ok, "answers; `roomkey explain` tries it with a real token".into(), ""),
        Err(FetchError::Failed(why)) => (Level::Fail, format!("cannot be used: {why}"), UNREACHABLE),
        Ok(_) => (
            Level::Warn,
            "answers 200 for a key that it cannot have".into(),
            "Make it answer 404, or no key can ever be withdrawn.",
        ),
    }
}

async fn probe_key_set(source: &RemoteSource, realm: &Realm) -> Probe {
    let body = match source.endpoint().get(None, limits::KEY_SET_BYTES).await {
        Ok(fetched) => fetched.body,
        Err(FetchError::Absent(status)) => return (Level::Fail, format!("answers {status}"), UNREACHABLE),
        Err(FetchError::Failed(why)) => return (Level::Fail, format!("cannot be used: {why}"), UNREACHABLE),
    };
    let set = match KeySet::read(&body) {
        Ok(set) => set,
        Err(why) => {
            return (
                Level::Fail,
                format!("cannot be used: {why}"),
                "For an identity provider, give the jwks_uri from its openid-configuration.",
            );
        }
    };
    let algorithms = &realm.config.keys.algorithms;
    match set
        .keys()
        .filter(|(kid, key)| !key.is_weak() && algorithms.iter().any(|algorithm| set.find(kid, *algorithm).is_some()))
        .count()
    {
        0 => (
            Level::Fail,
            "has no signing key that fits".into(),
            "Set signature_algorithm to the one that the issuer uses.",
        ),
        usable => (Level::Ok, format!("has {usable} usable key(s)"), ""),
    }
}

fn fits(realm: &Realm, key: &crate::jws::PublicKey) -> bool {
    !key.is_weak() && realm.config.keys.algorithms.iter().any(|algorithm| key.fits(*algorithm))
}
