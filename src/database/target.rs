//! A connection string, read as libpq reads it.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{Host, LoadBalanceHosts, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::connect::Login;
use super::options::take_option;
use super::tls;

/// Where libpq looks on Debian, and where it looks as built from source.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];
const DEFAULT_PORT: u16 = 5432;
/// Without `connect_timeout`, libpq waits minutes for a host that drops packets. A call here has seconds for all hosts.
const SOCKET_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Target {
    config: Config,
    pub(super) servers: Vec<Server>,
    /// One pass through the servers for each.
    pub(super) wanted: &'static [Wanted],
    pub(super) tls: MakeRustlsConnect,
}

pub(super) struct Server {
    pub(super) host: Host,
    /// Its `hostaddr`, which saves looking the name up.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
}

/// A kind of server that `target_session_attrs` can ask for.
#[derive(Clone, Copy)]
pub(super) enum Wanted {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
}

impl Target {
    /// No error shows the string, which may hold a password.
    pub(crate) fn parse(text: &str, base: &Path) -> Result<Self, String> {
        let mut rest = text.to_owned();
        let [mode, root_file, attributes, hosts, addresses, ports] =
            ["sslmode", "sslrootcert", "target_session_attrs", "host", "hostaddr", "port"].map(|name| {
                let value;
                (rest, value) = take_option(&rest, name);
                value
            });
        let mut config: Config =
            rest.parse().map_err(|_| "is not a PostgreSQL connection string, or has an unknown option")?;
        let mode = mode.as_deref().unwrap_or("prefer");
        config.ssl_mode(match mode {
            "disable" => SslMode::Disable,
            "allow" | "prefer" => SslMode::Prefer,
            "require" | "verify-ca" | "verify-full" => SslMode::Require,
            _ => return Err("has an unknown sslmode".into()),
        });
        Ok(Self {
            servers: read_servers(&config, hosts.as_deref(), addresses.as_deref(), ports.as_deref())?,
            wanted: match attributes.as_deref().unwrap_or("any") {
                "any" => &[Wanted::Any],
                "read-write" => &[Wanted::ReadWrite],
                "read-only" => &[Wanted::ReadOnly],
                "primary" => &[Wanted::Primary],
                "standby" => &[Wanted::Standby],
                "prefer-standby" => &[Wanted::Standby, Wanted::Any],
                _ => return Err("has an unknown target_session_attrs".into()),
            },
            tls: tls::connector(mode, root_file.as_deref(), base)?,
            config,
        })
    }

    pub(super) fn connect_timeout(&self) -> Option<Duration> {
        self.config.get_connect_timeout().copied()
    }

    pub(super) fn balances_load(&self) -> bool {
        self.config.get_load_balance_hosts() == LoadBalanceHosts::Random
    }

    /// The string's options for one address, without its user and password. A `Config` can forget neither a host nor a
    /// password, so the rest is copied to a new one.
    pub(super) fn place(&self, server: &Server, address: Option<IpAddr>) -> Config {
        let (from, mut config) = (&self.config, Config::new());
        match &server.host {
            Host::Tcp(name) => config.host(name).ssl_mode(from.get_ssl_mode()),
            Host::Unix(folder) => config.host_path(folder).ssl_mode(SslMode::Disable),
        };
        config.port(server.port).application_name(from.get_application_name().unwrap_or("roomkey"));
        config.channel_binding(from.get_channel_binding()).ssl_negotiation(from.get_ssl_negotiation());
        config.keepalives(from.get_keepalives()).keepalives_idle(from.get_keepalives_idle());
        let socket_timeout = (self.servers.len() > 1 && self.connect_timeout().is_none()).then_some(SOCKET_TIMEOUT);
        set(&mut config, Config::connect_timeout, socket_timeout);
        set(&mut config, Config::hostaddr, address);
        set(&mut config, Config::dbname, from.get_dbname());
        set(&mut config, Config::options, from.get_options());
        set(&mut config, Config::tcp_user_timeout, from.get_tcp_user_timeout().copied());
        set(&mut config, Config::keepalives_interval, from.get_keepalives_interval());
        set(&mut config, Config::keepalives_retries, from.get_keepalives_retries());
        config
    }

    /// With a `login`, nothing is left of the string's own user and password.
    pub(super) fn with_credentials(&self, mut place: Config, login: Option<Login<'_>>) -> Config {
        let (user, password) = match login {
            Some(login) => (Some(login.user), Some(login.password.as_bytes())),
            None => (self.config.get_user(), self.config.get_password()),
        };
        set(&mut place, Config::user, user);
        set(&mut place, Config::password, password);
        place
    }
}

fn set<T>(config: &mut Config, setter: fn(&mut Config, T) -> &mut Config, value: Option<T>) {
    if let Some(value) = value {
        setter(config, value);
    }
}

/// An option replaces what a URL has before its path, which is all that `config` still holds.
fn read_servers(
    config: &Config,
    hosts: Option<&str>,
    addresses: Option<&str>,
    ports: Option<&str>,
) -> Result<Vec<Server>, String> {
    let host = |name: &str| if name.starts_with('/') { Host::Unix(name.into()) } else { Host::Tcp(name.into()) };
    let hosts = hosts.map_or_else(|| config.get_hosts().to_vec(), |list| list.split(',').map(host).collect());
    let addresses = addresses.map_or(Ok(Vec::new()), |list| read_list::<IpAddr>(list, "hostaddr"))?;
    let in_url = || Ok(config.get_ports().iter().copied().map(Some).collect());
    let ports = ports.map_or_else(in_url, |list| read_list::<u16>(list, "port"))?;
    let count = hosts.len().max(addresses.len()).max(1);
    if ![0, count].contains(&hosts.len()) || ![0, count].contains(&addresses.len()) {
        return Err("must have one hostaddr for each host".into());
    }
    if ![0, 1, count].contains(&ports.len()) {
        return Err("must have one port, or one for each host".into());
    }
    let server = |index: usize| {
        let address = addresses.get(index).copied().flatten();
        let host = match (hosts.get(index), address) {
            (Some(Host::Tcp(name)), _) if !name.is_empty() => Host::Tcp(name.clone()),
            // TLS needs a name, even where none is checked.
            (_, Some(address)) => Host::Tcp(address.to_string()),
            (Some(Host::Unix(folder)), None) => Host::Unix(folder.clone()),
            _ => Host::Unix(socket_folder().into()),
        };
        Server { host, address, port: ports.get(index).or(ports.first()).copied().flatten().unwrap_or(DEFAULT_PORT) }
    };
    Ok((0..count).map(server).collect())
}

/// An empty item stands for the default.
fn read_list<T: std::str::FromStr>(list: &str, option: &str) -> Result<Vec<Option<T>>, String> {
    let items = list.split(',').map(|item| (!item.is_empty()).then(|| item.parse()).transpose());
    items.collect::<Result<_, _>>().map_err(|_| format!("has a {option} that is not valid"))
}

/// Anyone can make a socket in /tmp, so that is used only where Debian's folder does not exist.
fn socket_folder() -> &'static str {
    SOCKET_FOLDERS.into_iter().find(|folder| Path::new(folder).is_dir()).unwrap_or(SOCKET_FOLDERS[0])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(text: &str) -> Result<String, String> {
        let show = |server: &Server| match &server.host {
            Host::Tcp(name) => format!("{name}:{}", server.port),
            Host::Unix(folder) => format!("{}:{}", folder.display(), server.port),
        };
        Ok(Target::parse(text, Path::new(""))?.servers.iter().map(show).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn hosts_are_listed_as_libpq_lists_them() {
        for (text, expected) in [
            ("host=a,/run/b port=1", "a:1 /run/b:1"),
            ("dbname=t host=a,b port=,2 user=u", "a:5432 b:2"),
            ("host=old host=new", "new:5432"),
            ("hostaddr=127.0.0.1,::1", "127.0.0.1:5432 ::1:5432"),
            ("postgres://u:p@a:1,b/t", "a:1 b:5432"),
            ("postgres://old/t?host=a,b&port=1,2", "a:1 b:2"),
        ] {
            assert_eq!(servers(text).as_deref(), Ok(expected), "{text}");
        }
        for text in ["host=a,b port=1,2,3", "host=a,b hostaddr=::1", "port=x", "target_session_attrs=writer"] {
            assert!(servers(text).is_err(), "{text}");
        }
    }
}
