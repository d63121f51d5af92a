//! Whom outgoing TLS connections trust.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};

use crate::{files, limits, text};

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots.into()
});

/// The certificates of a private CA.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Authority(Vec<Vec<u8>>);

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
