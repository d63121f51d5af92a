//! Goes through a connection string's hosts as libpq does.
//!
//! `tokio-postgres` tries the next host after any error, so a password that one server refused would get a second
//! chance on a replica that has not heard of the change. It is therefore given one address at a time.

use std::net::IpAddr;
use std::time::Duration;

use tokio_postgres::config::Host;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, Error, SimpleQueryMessage};

use super::target::{Server, Target, Wanted};
use crate::base::text;

const STATE: &str = "SELECT pg_catalog.pg_is_in_recovery(), pg_catalog.current_setting('transaction_read_only')";

/// A user and a password in place of the string's own. They travel as protocol fields.
#[derive(Clone, Copy)]
pub(super) struct Login<'a> {
    pub(super) user: &'a str,
    pub(super) password: &'a str,
}

pub(super) struct Session {
    pub(super) client: Client,
    /// The one address that answered, with no user or password.
    pub(super) place: Config,
}

pub(super) enum Failure {
    /// A server answered and said no, which is final.
    Refused(Error),
    /// What was wrong with each host.
    NoServer(String),
}

enum Miss {
    TryNextAddress(String),
    TryNextHost(String),
    Final(Error),
}

impl Target {
    pub(super) async fn connect(&self, login: Option<Login<'_>>) -> Result<Session, Failure> {
        let servers = self.in_order(self.servers.iter().zip(1..).collect());
        let mut causes = Vec::new();
        for wanted in self.wanted {
            causes.clear();
            for (server, number) in &servers {
                match self.try_host(server, login, *wanted).await {
                    Ok(session) => return Ok(session),
                    Err(Miss::Final(error)) => return Err(Failure::Refused(error)),
                    // By number, since a slip in the string can put a password where the host belongs.
                    Err(Miss::TryNextAddress(why) | Miss::TryNextHost(why)) => {
                        causes.push(format!("host {number}: {why}"));
                    }
                }
            }
        }
        Err(Failure::NoServer(causes.join("; ")))
    }

    /// The time that `connect_timeout` lets a search through all hosts take.
    pub(super) fn search_time(&self) -> Duration {
        let tries = u32::try_from(self.servers.len() * self.wanted.len()).unwrap_or(u32::MAX);
        self.connect_timeout().unwrap_or_default().saturating_mul(tries)
    }

    pub(super) async fn open(&self, config: &Config) -> Result<Client, Error> {
        let (client, connection) = config.connect(self.tls.clone()).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    async fn try_host(&self, server: &Server, login: Option<Login<'_>>, wanted: Wanted) -> Result<Session, Miss> {
        let mut outcome = Err(Miss::TryNextHost("its name has no address".into()));
        for address in self.in_order(self.within_timeout(addresses(server)).await?) {
            outcome = self.within_timeout(self.try_address(self.place(server, address), login, wanted)).await;
            if !matches!(outcome, Err(Miss::TryNextAddress(_))) {
                break;
            }
        }
        outcome
    }

    async fn try_address(&self, place: Config, login: Option<Login<'_>>, wanted: Wanted) -> Result<Session, Miss> {
        let client = self.open(&self.with_credentials(place.clone(), login)).await.map_err(|error| {
            // The library tells the kind of an error only in words.
            if error.to_string() == "error connecting to server" {
                Miss::TryNextAddress(text::causes(&error))
            } else if error.code() == Some(&SqlState::CANNOT_CONNECT_NOW) {
                Miss::TryNextHost(text::causes(&error))
            } else {
                Miss::Final(error)
            }
        })?;
        match is_wanted(&client, wanted).await {
            Ok(true) => Ok(Session { client, place }),
            Ok(false) => Err(Miss::TryNextHost("it is not what target_session_attrs asks for".into())),
            Err(error) => Err(Miss::TryNextHost(text::causes(&error))),
        }
    }

    /// As in libpq, `connect_timeout` covers all of one attempt, where the library's covers only the socket.
    async fn within_timeout<T>(&self, attempt: impl Future<Output = Result<T, Miss>>) -> Result<T, Miss> {
        let Some(limit) = self.connect_timeout() else { return attempt.await };
        let late =
            |_| Err(Miss::TryNextAddress(format!("no answer within its connect_timeout of {} s", limit.as_secs())));
        tokio::time::timeout(limit, attempt).await.unwrap_or_else(late)
    }

    fn in_order<T>(&self, mut items: Vec<T>) -> Vec<T> {
        if self.balances_load() {
            items.sort_by_cached_key(|_| uuid::Uuid::new_v4());
        }
        items
    }
}

impl Failure {
    pub(super) fn cause(&self) -> String {
        match self {
            Self::Refused(error) => text::causes(error),
            Self::NoServer(causes) => causes.clone(),
        }
    }
}

/// `None` stands for a Unix socket.
async fn addresses(server: &Server) -> Result<Vec<Option<IpAddr>>, Miss> {
    match (&server.host, server.address) {
        (Host::Tcp(name), None) => match tokio::net::lookup_host((name.as_str(), server.port)).await {
            Ok(found) => Ok(found.map(|address| Some(address.ip())).collect()),
            Err(error) => Err(Miss::TryNextHost(text::causes(&error))),
        },
        (_, address) => Ok(vec![address]),
    }
}

async fn is_wanted(client: &Client, wanted: Wanted) -> Result<bool, Error> {
    let (column, value) = match wanted {
        Wanted::Any => return Ok(true),
        Wanted::Primary => (0, "f"),
        Wanted::Standby => (0, "t"),
        Wanted::ReadWrite => (1, "off"),
        Wanted::ReadOnly => (1, "on"),
    };
    let answer = client.simple_query(STATE).await?;
    Ok(answer.iter().any(|message| matches!(message, SimpleQueryMessage::Row(row) if row.get(column) == Some(value))))
}
