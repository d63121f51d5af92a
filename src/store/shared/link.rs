//! The connection to whichever server is the master now.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, FromRedisValue, InfoDict, ScriptInvocation, Value};

use super::sentinel::{Address, Sentinels};
use super::{RedisConfig, describe, unreachable};
use crate::base::budget::lock;
use crate::store::health::{Problem, Trouble};

const TIMEOUT: Duration = Duration::from_millis(1500);
/// A name, a proxy or a floating address can move to another server while the old one still answers.
const REDIAL_AFTER: Duration = Duration::from_secs(4);
/// Longer than a poll takes to come round: a write that no replica confirms has been read by the running nodes.
const WAIT_FOR_REPLICA_MS: u64 = 250;

pub(in crate::store) struct Link {
    route: ArcSwap<Route>,
    connection: Mutex<Option<Arc<Connection>>>,
    /// Why the connection may not be to the master.
    doubt: Mutex<Option<String>>,
}

struct Route {
    config: RedisConfig,
    sentinels: Option<Sentinels>,
}

pub(super) struct Connection {
    redis: MultiplexedConnection,
    /// As the Sentinels gave it.
    address: Option<Address>,
    made: Instant,
    expects_replica: bool,
    writes: AtomicU64,
    /// How many of the writes the last `WAIT` covered, and whether a replica had them.
    waited: tokio::sync::Mutex<(u64, bool)>,
}

impl Link {
    pub(super) fn new(config: RedisConfig) -> Self {
        Self { route: ArcSwap::from_pointee(Route::of(config)), connection: Mutex::default(), doubt: Mutex::default() }
    }

    /// For the connections made from now on.
    pub(in crate::store) fn configure(&self, config: RedisConfig) {
        self.route.store(Route::of(config).into());
    }

    pub(in crate::store) fn doubt(&self) -> Option<Trouble> {
        let why = lock(&self.doubt).clone()?;
        Some(Problem::MasterUnconfirmed.because(format!("cannot tell whether this Redis is still the master: {why}")))
    }

    /// Moves to another server if the master has. Where that cannot be found out, the old connection stays, in doubt.
    pub(in crate::store) async fn reconsider(&self) {
        let Some(current) = lock(&self.connection).clone() else { return };
        let outcome = match self.locate().await {
            Ok(None) if current.made.elapsed() < REDIAL_AFTER => return,
            Ok(address @ Some(_)) if address == current.address => return,
            Ok(address) => {
                if let Some((host, port)) = &address {
                    tracing::warn!(host, port, "the Sentinels name another master");
                    self.discard(&current);
                }
                self.dial(address).await.map(drop)
            }
            Err(trouble) => Err(trouble),
        };
        if let Err(trouble) = outcome {
            *lock(&self.doubt) = Some(trouble.why);
        }
    }

    /// Every operation can be repeated safely, so a connection that broke while idle, or whose server has become a
    /// replica, costs no caller.
    pub(super) async fn run<T: FromRedisValue>(
        &self,
        call: &ScriptInvocation<'_>,
    ) -> Result<(T, Arc<Connection>), Trouble> {
        let mut kept = lock(&self.connection).clone();
        loop {
            let is_fresh = kept.is_none();
            let connection = match kept.take() {
                Some(connection) => connection,
                None => self.dial(self.locate().await?).await?,
            };
            let error = match call.invoke_async(&mut connection.redis.clone()).await {
                Ok(answer) => return Ok((answer, connection)),
                Err(error) => error,
            };
            let was_dropped = error.is_connection_dropped() && !error.is_timeout();
            let trouble = describe(error);
            if matches!(trouble.problem, Problem::RedisUnreachable | Problem::RedisReadOnly) {
                self.discard(&connection);
            }
            if is_fresh || !(was_dropped || trouble.problem == Problem::RedisReadOnly) {
                return Err(trouble);
            }
        }
    }

    /// Waits a moment for a replica to have what was written. A replica that lags fails nothing, or it would be a
    /// second thing that can stop all writes; but then the Sentinels must be sure of the master.
    pub(super) async fn replicate(&self, connection: &Connection) -> Result<(), Trouble> {
        if !connection.expects_replica {
            return Ok(());
        }
        // `WAIT` holds up the whole connection, so the writers who queue here share the next one.
        let write = connection.writes.fetch_add(1, Ordering::SeqCst) + 1;
        let mut waited = connection.waited.lock().await;
        if waited.0 < write {
            let covered = connection.writes.load(Ordering::SeqCst);
            let mut wait = redis::cmd("WAIT");
            *waited = match wait.arg(1).arg(WAIT_FOR_REPLICA_MS).query_async(&mut connection.redis.clone()).await {
                Ok(Value::Int(replicas)) => (covered, replicas > 0),
                Err(error) if error.is_io_error() => return Err(describe(error)),
                // Access rules or a proxy may forbid the command.
                _ => (covered, false),
            };
        }
        self.doubt().filter(|_| !waited.1 && connection.address.is_some()).map_or(Ok(()), Err)
    }

    pub(super) async fn info(&self, section: &str) -> Option<InfoDict> {
        let connection = lock(&self.connection).clone()?;
        redis::cmd("INFO").arg(section).query_async(&mut connection.redis.clone()).await.ok()
    }

    pub(super) async fn failing_sentinels(&self) -> Vec<String> {
        match &self.route.load_full().sentinels {
            Some(sentinels) => sentinels.failures().await,
            None => Vec::new(),
        }
    }

    /// `None` without Sentinels.
    async fn locate(&self) -> Result<Option<Address>, Trouble> {
        let route = self.route.load_full();
        let Some(sentinels) = &route.sentinels else { return Ok(None) };
        let verdict = sentinels.master().await.map_err(|why| Problem::RedisUnreachable.because(why))?;
        *lock(&self.doubt) = verdict.doubt;
        Ok(Some(verdict.master))
    }

    async fn dial(&self, address: Option<Address>) -> Result<Arc<Connection>, Trouble> {
        let route = self.route.load_full();
        let client = match &address {
            Some((host, port)) => {
                route.config.client_at(host, *port).ok_or_else(|| unreachable(&"the Sentinels name no usable host"))?
            }
            None => route.config.client().map_err(describe)?,
        };
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(Some(TIMEOUT)).set_response_timeout(Some(TIMEOUT));
        let mut redis = client.get_multiplexed_async_connection_with_config(&config).await.map_err(describe)?;
        let has_replica = match redis::cmd("INFO").arg("replication").query_async::<InfoDict>(&mut redis).await {
            Ok(info) => info.get::<u32>("connected_slaves").is_some_and(|count| count > 0),
            Err(error) if error.is_io_error() => return Err(describe(error)),
            // Access rules may forbid the command.
            Err(_) => false,
        };
        if address.is_none() {
            *lock(&self.doubt) = None;
        }
        let connection = Arc::new(Connection {
            redis,
            expects_replica: has_replica || address.is_some(),
            address,
            made: Instant::now(),
            writes: 0.into(),
            waited: (0, false).into(),
        });
        *lock(&self.connection) = Some(connection.clone());
        Ok(connection)
    }

    fn discard(&self, connection: &Arc<Connection>) {
        lock(&self.connection).take_if(|kept| Arc::ptr_eq(kept, connection));
    }
}

impl Route {
    fn of(config: RedisConfig) -> Self {
        Self { sentinels: Sentinels::of(&config), config }
    }
}
