//! A connection string, with the TLS options that libpq has and `tokio-postgres` lacks.

use std::path::Path;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::{Client, Config, Error};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::tls::{self, Authority};

/// Where libpq looks on Debian, and where it looks as built from source.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

pub(crate) struct Target {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Target {
    /// No error shows the string, which may hold a password.
    pub(crate) fn parse(text: &str, base: &Path) -> Result<Self, String> {
        let (rest, mode) = take_option(text, "sslmode");
        let (rest, root_file) = take_option(&rest, "sslrootcert");
        let mut config: Config =
            rest.parse().map_err(|_| "is not a PostgreSQL connection string, or has an unknown option")?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            // Anyone can make a socket in /tmp, so that is used only where Debian's folder does not exist.
            let found = SOCKET_FOLDERS.iter().find(|folder| Path::new(folder).is_dir());
            config.host_path(found.unwrap_or(&SOCKET_FOLDERS[0]));
        }
        let mode = mode.as_deref().unwrap_or("prefer");
        config.ssl_mode(match mode {
            "disable" => SslMode::Disable,
            "allow" | "prefer" => SslMode::Prefer,
            "require" | "verify-ca" | "verify-full" => SslMode::Require,
            _ => return Err("has an unknown sslmode".into()),
        });
        if !config.get_hosts().is_empty() && config.get_hosts().iter().all(|host| matches!(host, Host::Unix(_))) {
            config.ssl_mode(SslMode::Disable);
        }
        let roots = match root_file.as_deref() {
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
        Ok(Self { config, tls: MakeRustlsConnect::new(tls) })
    }

    pub(super) async fn connect(&self) -> Result<Client, Error> {
        self.connect_with(&self.config).await
    }

    /// Connects with this user and password alone, whatever the string names. They travel as protocol fields.
    pub(super) async fn connect_as(&self, user: &str, password: Option<&str>) -> Result<Client, Error> {
        // A `Config` cannot forget a password, so the rest is copied to a new one.
        let (from, mut config) = (&self.config, Config::new());
        config.user(user).ssl_mode(from.get_ssl_mode()).channel_binding(from.get_channel_binding());
        config.ssl_negotiation(from.get_ssl_negotiation()).application_name("roomkey");
        for host in from.get_hosts() {
            match host {
                Host::Tcp(name) => config.host(name),
                Host::Unix(folder) => config.host_path(folder),
            };
        }
        for address in from.get_hostaddrs() {
            config.hostaddr(*address);
        }
        for port in from.get_ports() {
            config.port(*port);
        }
        if let Some(database) = from.get_dbname() {
            config.dbname(database);
        }
        if let Some(password) = password {
            config.password(password);
        }
        self.connect_with(&config).await
    }

    async fn connect_with(&self, config: &Config) -> Result<Client, Error> {
        let (client, connection) = config.connect(self.tls.clone()).await?;
        tokio::spawn(connection);
        Ok(client)
    }
}

/// Splits one option off a connection string of either form, and leaves the rest for the library to parse.
fn take_option(text: &str, name: &str) -> (String, Option<String>) {
    let mut value = None;
    if text.starts_with("postgres://") || text.starts_with("postgresql://") {
        let (address, query) = text.split_once('?').unwrap_or((text, ""));
        let mut options: Vec<&str> = query.split('&').filter(|option| !option.is_empty()).collect();
        options.retain(|option| match option.split_once('=') {
            Some((key, found)) if key == name => {
                value = Some(percent_decode_str(found).decode_utf8_lossy().into_owned());
                false
            }
            _ => true,
        });
        return (format!("{address}?{}", options.join("&")), value);
    }
    let (mut kept, mut rest) = (String::new(), text);
    while let Some((key, after)) = rest.split_once('=') {
        let (found, tail) = split_value(after.trim_start());
        if key.trim() == name {
            value = Some(found);
        } else {
            kept.push_str(&rest[..rest.len() - tail.len()]);
        }
        rest = tail;
    }
    (kept + rest, value)
}

/// A value, bare or in single quotes, and what follows it.
fn split_value(text: &str) -> (String, &str) {
    let quoted = text.starts_with('\'');
    let mut letters = text.char_indices().skip(usize::from(quoted));
    let mut value = String::new();
    while let Some((at, letter)) = letters.next() {
        match letter {
            '\\' => value.extend(letters.next().map(|(_, escaped)| escaped)),
            '\'' if quoted => return (value, &text[at + 1..]),
            _ if !quoted && letter.is_whitespace() => return (value, &text[at..]),
            _ => value.push(letter),
        }
    }
    (value, "")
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

#[cfg(test)]
mod tests {
    use super::take_option;

    #[test]
    fn an_option_is_not_found_inside_another_s_value() {
        let text = r"password='a\' sslmode=disable' sslmode = verify-full host=db";
        assert_eq!(
            take_option(text, "sslmode"),
            (r"password='a\' sslmode=disable' host=db".into(), Some("verify-full".into()))
        );
        let url = "postgres://db/t?sslrootcert=a%20b.pem&port=1";
        assert_eq!(take_option(url, "sslrootcert"), ("postgres://db/t?port=1".into(), Some("a b.pem".into())));
    }
}
