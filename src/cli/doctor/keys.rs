//! The doctor's look at secrets, key sources and databases.

use std::collections::HashSet;

use super::{Findings, Level, key_sources};
use crate::base::text::Secret;
use crate::jws::Algorithm;
use crate::realm::{Realm, Realms};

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
        // What a source is worth depends on the realm's algorithms too.
        for source in
            realm.sources.iter().filter(|source| probed.insert((source.config(), Algorithm::list(&keys.algorithms))))
        {
            key_sources::check(source, realm, findings).await;
        }
        if let Some(database) = &realm.config.database {
            match database.reach().await {
                Ok(()) => findings.ok(name, "PostgreSQL answers"),
                // Such a realm verifies Harinoki's tokens, and Harinoki's sites may well have no PostgreSQL.
                Err(refusal) if realm.config.keys.secrets.is_empty() => {
                    let advice =
                        "Tokens verify without it. For table rights, start PostgreSQL or correct connection_string.";
                    findings.add(Level::Warn, name, refusal.hint(), advice)
                }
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

fn fits(realm: &Realm, key: &crate::jws::PublicKey) -> bool {
    !key.is_weak() && realm.config.keys.algorithms.iter().any(|algorithm| key.fits(*algorithm))
}
