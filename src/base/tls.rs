//! Whom outgoing TLS connections trust, and who they say we are.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore};

use crate::base::text::Secret;
use crate::base::{files, limits, text};

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots.into()
});

/// The certificates of a private CA.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Authority(Vec<Vec<u8>>);

/// A client certificate, with any that lead from it to its CA, and its key.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) chain_pem: String,
    pub(crate) key_pem: Secret,
}

impl Authority {
    pub(crate) fn read(path: &Path) -> Result<Self, String> {
        let bytes = files::read(path, limits::KEY_SET_BYTES).map_err(|error| error.to_string())?;
        let blocks = text::pem_blocks(&text::decode_lossy(&bytes).0).unwrap_or_default();
        let certificates = blocks.into_iter().filter(|block| block.tag() == "CERTIFICATE").map(pem::Pem::into_contents);
        let authority = Self(certificates.chain([bytes]).filter(|der| is_usable(der)).collect());
        if authority.0.is_empty() { Err("it holds no certificate".into()) } else { Ok(authority) }
    }

    pub(crate) fn to_pem(&self) -> String {
        self.0.iter().map(|der| pem::encode(&pem::Pem::new("CERTIFICATE", der.clone()))).collect()
    }

    /// `roots` and this authority.
    pub(crate) fn added_to(&self, mut roots: RootCertStore) -> Arc<RootCertStore> {
        roots.add_parsable_certificates(self.0.iter().map(|der| CertificateDer::from(&der[..])));
        roots.into()
    }
}

impl Identity {
    /// The certificates of `chain`, with the key in the file.
    pub(crate) fn read(chain: Authority, path: &Path) -> Result<Self, String> {
        let bytes = files::read(path, limits::KEY_SET_BYTES).map_err(|error| error.to_string())?;
        let blocks = text::pem_blocks(&text::decode_lossy(&bytes).0).unwrap_or_default();
        let keys = blocks.into_iter().filter(|block| block.tag().ends_with("PRIVATE KEY")).map(pem::Pem::into_contents);
        let key = keys.chain([bytes]).find_map(|der| PrivateKeyDer::try_from(der).ok());
        let key = key.ok_or("it holds no private key, or one that needs a password")?;
        let tag = match key {
            PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
            PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
            _ => "PRIVATE KEY",
        };
        let key_pem = Secret::new(pem::encode(&pem::Pem::new(tag, key.secret_der())));
        let certificates = chain.0.iter().cloned().map(CertificateDer::from).collect();
        match CertifiedKey::from_der(certificates, key, &rustls::crypto::aws_lc_rs::default_provider()) {
            Ok(_) => Ok(Self { chain_pem: chain.to_pem(), key_pem }),
            Err(rustls::Error::InconsistentKeys(_)) => Err("its key is not that of the first certificate".into()),
            Err(rustls::Error::InvalidCertificate(why)) => {
                Err(format!("the certificate must be X.509 version 3, so issue it with an extension: {why}"))
            }
            Err(error) => Err(error.to_string()),
        }
    }
}

pub(crate) fn system_roots() -> Arc<RootCertStore> {
    SYSTEM_ROOTS.clone()
}

pub(crate) fn client_config(roots: Arc<RootCertStore>) -> ClientConfig {
    ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .expect("the default provider speaks the default versions")
        .with_root_certificates(roots)
        .with_no_client_auth()
}

fn is_usable(der: &[u8]) -> bool {
    RootCertStore::empty().add(der.into()).is_ok()
}
