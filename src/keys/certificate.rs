//! X.509 certificates, as carriers of a key. Neither their dates nor their signer is checked.

use aws_lc_rs::digest::{self, SHA1_FOR_LEGACY_USE_ONLY, SHA256};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::{Decode, Encode};

use crate::jws::PublicKey;

/// The members by which a header or a JWK names a certificate.
pub(super) const THUMBPRINTS: [&str; 2] = ["x5t", "x5t#S256"];

pub(super) fn public_key(der: &[u8]) -> Option<PublicKey> {
    let certificate = CertificateInner::<Raw>::from_der(der).ok()?;
    PublicKey::from_spki(&certificate.tbs_certificate().subject_public_key_info().to_der().ok()?)
}

pub(super) fn thumbprints(der: &[u8]) -> [String; 2] {
    [&SHA1_FOR_LEGACY_USE_ONLY, &SHA256].map(|hash| URL_SAFE_NO_PAD.encode(digest::digest(hash, der)))
}

/// Some issuers pad a thumbprint, or write it in plain base64.
pub(super) fn plain_thumbprint(text: &str) -> String {
    text.trim_end_matches('=').replace('+', "-").replace('/', "_")
}
