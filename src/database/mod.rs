//! Tsurugi's PostgreSQL: it checks passwords, and says what a role may do.

mod connect;
mod options;
mod target;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Semaphore};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error};

use crate::base::budget::Budget;
use crate::base::text::{self, quote};
use crate::profile::tsurugi::Rights;
use crate::refusal::{Code, Refusal};
use connect::{Failure, Login};
pub(crate) use target::Target;

/// For a call, on top of what `connect_timeout` allows for finding a server.
const TIMEOUT: Duration = Duration::from_secs(5);
const LOGINS_AT_ONCE: usize = 8;
/// PostgreSQL cuts a longer name short, and would check the password of whoever has that shorter one.
const LONGEST_NAME: usize = 63;
const LONGEST_PASSWORD: usize = 1024;
const USERS_TRACKED: u64 = 10_000;

/// A right counts only together with the use of its schema. Tables outside the search path get their schema's name.
const RIGHTS: &str = "
    SELECT granted.name, granted.letters
    FROM pg_catalog.pg_roles AS role
    LEFT JOIN LATERAL (
        SELECT CASE WHEN visible THEN class.relname::text ELSE space.nspname || '.' || class.relname END AS name, visible,
            (SELECT coalesce(string_agg(letter, '' ORDER BY place), '')
             FROM (VALUES (1, 'a', 'INSERT'), (2, 'r', 'SELECT'), (3, 'w', 'UPDATE'), (4, 'd', 'DELETE'),
                          (5, 'D', 'TRUNCATE'), (6, 'x', 'REFERENCES'), (7, 't', 'TRIGGER')) AS p (place, letter, privilege)
             WHERE pg_catalog.has_table_privilege(role.oid, class.oid, privilege)
               AND pg_catalog.has_schema_privilege(role.oid, space.oid, 'USAGE')) AS letters
        FROM pg_catalog.pg_class AS class
        JOIN pg_catalog.pg_namespace AS space ON space.oid = class.relnamespace
        CROSS JOIN pg_catalog.pg_table_is_visible(class.oid) AS visible
        WHERE class.relkind IN ('r', 'p', 'f') AND class.relpersistence <> 't'
          AND space.nspname NOT IN ('pg_catalog', 'information_schema')
    ) AS granted ON $2::text IS NULL OR granted.name = $2
    WHERE role.rolname::text = $1
    ORDER BY granted.visible";

pub(crate) struct Database {
    logins: Target,
    metadata: Target,
    kept: Mutex<Option<Arc<Client>>>,
    logins_at_once: Semaphore,
    failures: Budget,
    failures_by_user: moka::sync::Cache<String, Arc<Budget>>,
}

impl Database {
    pub(crate) fn new(logins: Target, metadata: Target) -> Self {
        Self {
            logins,
            metadata,
            kept: Mutex::default(),
            logins_at_once: Semaphore::new(LOGINS_AT_ONCE),
            failures: Budget::new(100, 10.0),
            failures_by_user: moka::sync::Cache::builder()
                .max_capacity(USERS_TRACKED)
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
        }
    }

    pub(crate) async fn check_password(&self, user: &str, password: &str) -> Result<(), Refusal> {
        let fits = |text: &str, longest| (1..=longest).contains(&text.len()) && !text.contains('\0');
        if !fits(user, LONGEST_NAME) || !fits(password, LONGEST_PASSWORD) {
            return Err(login_failed(format!(
                "a user name has 1 to {LONGEST_NAME} bytes and a password 1 to {LONGEST_PASSWORD}, none of them zero"
            )));
        }
        in_time("connection_string_auth", &self.logins, async {
            let _turn = self.logins_at_once.acquire().await;
            let own_failures = self.failures_by_user.get_with_by_ref(user, || Budget::new(10, 0.2).into());
            if !own_failures.take() {
                return Err(too_many_attempts("this user has had 10 failed logins, and gets one more try every 5 s"));
            }
            if !self.failures.take() {
                own_failures.refund();
                return Err(too_many_attempts("this realm has had 100 failed logins, and gets 10 more tries a second"));
            }
            let outcome = self.log_in(user, password).await;
            if outcome.as_ref().err().is_none_or(|refusal| refusal.code() != Code::LoginFailed) {
                own_failures.refund();
                self.failures.refund();
            }
            outcome
        })
        .await
    }

    /// The rights of `role` on every table, or on one.
    pub(crate) async fn rights(&self, role: &str, table: Option<&str>) -> Result<Rights, Refusal> {
        // PostgreSQL takes no zero byte in text, and no name is empty.
        let storable = |name| if str::contains(name, '\0') { "" } else { name };
        let (role_name, table) = (storable(role), table.map(storable));
        let query = async || {
            let rows =
                self.client().await?.query_typed(RIGHTS, &[(&role_name, Type::TEXT), (&table, Type::TEXT)]).await;
            rows.map_err(|error| unavailable("connection_string", &text::causes(&error)))
        };
        let rows = in_time("connection_string", &self.metadata, async {
            // The kept connection may have been closed from the other side.
            match query().await {
                Err(_) if self.kept.lock().await.take().is_some() => query().await,
                outcome => outcome,
            }
        })
        .await;
        if rows.is_err() {
            self.kept.try_lock().iter_mut().for_each(|kept| **kept = None);
        }
        let rows = rows?;
        if rows.is_empty() {
            return Err(Refusal::new(Code::RoleUnknown, "The token's user does not exist").with_hint(format!(
                "the token names the user {}; expected a role of the database (setting: connection_string)",
                quote(role)
            )));
        }
        // Visible tables come last, so a table that is really called "a.b" hides table b of schema a.
        let mut rights: Rights = rows.iter().filter_map(|row| row.get::<_, Option<_>>(0).zip(row.get(1))).collect();
        rights.retain(|_, letters| !letters.is_empty());
        Ok(rights)
    }

    /// Whether the connection for table metadata works.
    pub(crate) async fn reach(&self) -> Result<(), Refusal> {
        in_time("connection_string", &self.metadata, self.client()).await.map(drop)
    }

    async fn log_in(&self, user: &str, password: &str) -> Result<(), Refusal> {
        let refused = |error: Error| match error.code() {
            Some(code) if code.code().starts_with("28") || *code == SqlState::INSUFFICIENT_PRIVILEGE => login_failed(
                format!("PostgreSQL refused the login with SQLSTATE {}; its log has the cause", code.code()),
            ),
            _ => unavailable("connection_string_auth", &text::causes(&error)),
        };
        let mut place = match self.logins.connect(Some(Login { user, password })).await {
            Ok(session) => session.place,
            Err(Failure::Refused(error)) => return Err(refused(error)),
            Err(Failure::NoServer(causes)) => return Err(unavailable("connection_string_auth", &causes)),
        };
        // Under `trust` or `peer` any password gets in. Only a server that asks for one has checked it.
        match self.logins.open(place.user(user)).await {
            Err(error) if text::causes(&error).contains("password missing") => Ok(()),
            Err(error) => Err(refused(error)),
            Ok(_) => Err(unavailable(
                "connection_string_auth",
                "it lets this user in without a password, so it cannot check one; use scram-sha-256 in pg_hba.conf",
            )),
        }
    }

    async fn client(&self) -> Result<Arc<Client>, Refusal> {
        let mut kept = self.kept.lock().await;
        if let Some(client) = kept.as_ref().filter(|client| !client.is_closed()) {
            return Ok(client.clone());
        }
        *kept = None;
        let session = self.metadata.connect(None).await;
        let session = session.map_err(|failure| unavailable("connection_string", &failure.cause()))?;
        Ok(kept.insert(session.client.into()).clone())
    }
}

async fn in_time<T>(
    setting: &str,
    target: &Target,
    work: impl Future<Output = Result<T, Refusal>>,
) -> Result<T, Refusal> {
    let limit = TIMEOUT.saturating_add(target.search_time());
    let late = |_| Err(unavailable(setting, &format!("no answer within {} s", limit.as_secs())));
    tokio::time::timeout(limit, work).await.unwrap_or_else(late)
}

fn login_failed(hint: String) -> Refusal {
    Refusal::new(Code::LoginFailed, "Wrong user name or password").with_hint(hint)
}

fn too_many_attempts(hint: &str) -> Refusal {
    Refusal::new(Code::TooManyAttempts, "Too many failed logins; try again later").with_hint(hint)
}

fn unavailable(setting: &str, why: &str) -> Refusal {
    Refusal::new(Code::DatabaseUnavailable, "The database is unavailable")
        .with_hint(format!("PostgreSQL: {why} (setting: {setting})"))
}
