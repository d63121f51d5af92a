//! How far a server's certificate is checked under each `sslmode`.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::base::tls::{self, Authority};

pub(super) fn connector(mode: &str, root_file: Option<&str>, base: &Path) -> Result<MakeRustlsConnect, String> {
    let roots = match root_file {
        None if !mode.starts_with("verify") => None,
        None | Some("system") => Some(tls::system_roots()),
        Some(file) => {
            let authority =
                Authority::read(&base.join(file)).map_err(|why| format!("has an unusable sslrootcert: {why}"))?;
            Some(authority.added_to(RootCertStore::empty()))
        }
    };
    let mut tls = tls::client_config(roots.clone().unwrap_or_else(|| RootCertStore::empty().into()));
    // Against the system's roots, a check without the name would accept anyone's certificate.
    let checks_name = mode == "verify-full" || (roots.is_some() && root_file.is_none_or(|file| file == "system"));
    if !checks_name {
        let algorithms = tls.crypto_provider().signature_verification_algorithms;
        tls.dangerous().set_certificate_verifier(Arc::new(AnyName { roots, algorithms }));
    }
    Ok(MakeRustlsConnect::new(tls))
}

/// libpq's modes below `verify-full`: the host name is not checked, and the issuer only if there are `roots`.
#[derive(Debug)]
struct AnyName {
    roots: Option<Arc<RootCertStore>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let certificate = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(&certificate, roots, intermediates, now, self.algorithms.all)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
