//! Asks the Sentinels which server is the master.
//!
//! The `redis` crate takes the first Sentinel's word, and keeps a connection for as long as it works. Either would
//! leave a node on a master that the others have replaced.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, RedisResult};
use tokio::task::JoinSet;

use super::RedisConfig;
use crate::base::budget::lock;
use crate::base::text;

const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) type Address = (String, u16);

pub(super) struct Sentinels {
    master_name: String,
    all: Vec<Arc<Sentinel>>,
}

pub(super) struct Verdict {
    pub(super) master: Address,
    /// Why it may be out of date. A majority can fail over without the rest, who then go on naming the old master.
    pub(super) doubt: Option<String>,
}

/// Ordered by age.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Answer {
    epoch: u64,
    master: Address,
    /// How many Sentinels watch that master, this one included.
    watchers: usize,
}

struct Sentinel {
    client: Client,
    connection: Mutex<Option<MultiplexedConnection>>,
}

impl Sentinels {
    pub(super) fn of(config: &RedisConfig) -> Option<Self> {
        let clients = config.sentinel_clients().filter(|clients| !clients.is_empty())?;
        let all = clients.into_iter().map(|client| Arc::new(Sentinel { client, connection: Mutex::default() }));
        Some(Self { master_name: config.master_name()?, all: all.collect() })
    }

    /// The master with the highest epoch among the first majority to answer.
    pub(super) async fn master(&self) -> Result<Verdict, String> {
        let mut asked = JoinSet::new();
        for sentinel in &self.all {
            let (sentinel, name) = (sentinel.clone(), self.master_name.clone());
            asked.spawn(async move { sentinel.ask(&name).await.map_err(|error| sentinel.blame(&error)) });
        }
        let (mut answers, mut failures) = (Vec::new(), Vec::new());
        while answers.len() <= self.all.len() / 2 {
            match asked.join_next().await {
                Some(Ok(Ok(answer))) => answers.push(answer),
                Some(Ok(Err(why))) => failures.push(why),
                Some(Err(error)) => failures.push(error.to_string()),
                None => break,
            }
        }
        // The slower ones still get their connection, for when they are needed.
        asked.detach_all();
        let count = format!(
            "{} of {} Sentinels name the master {} (setting: redis_sentinels): {}",
            answers.len(),
            self.all.len(),
            text::quote(&self.master_name),
            failures.join("; ")
        );
        let doubt = (answers.len() <= self.all.len() / 2).then(|| count.clone());
        answers.into_iter().max().map(|Answer { master, .. }| Verdict { master, doubt }).ok_or(count)
    }

    /// Why each of those that name no master does not, and whether some are not listed.
    pub(super) async fn failures(&self) -> Vec<String> {
        let (mut failures, mut watchers) = (Vec::new(), 0);
        for sentinel in &self.all {
            match sentinel.ask(&self.master_name).await {
                Ok(answer) => watchers = answer.watchers.max(watchers),
                Err(error) => failures.push(sentinel.blame(&error)),
            }
        }
        // No cause for doubt in a running node: Sentinels also count those that are gone for good.
        if watchers > self.all.len() {
            failures.push(format!(
                "redis_sentinels lists {} of the {watchers} Sentinels, so a node can miss a fail-over; if the rest are gone, run SENTINEL RESET",
                self.all.len()
            ));
        }
        failures
    }
}

impl Sentinel {
    async fn ask(&self, name: &str) -> RedisResult<Answer> {
        let kept = lock(&self.connection).clone();
        if let Some(connection) = kept {
            match ask_over(connection, name).await {
                Err(error) if error.is_connection_dropped() && !error.is_timeout() => {}
                Err(error) => {
                    *lock(&self.connection) = None;
                    return Err(error);
                }
                answer => return answer,
            }
        }
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(Some(TIMEOUT)).set_response_timeout(Some(TIMEOUT));
        let connection = self.client.get_multiplexed_async_connection_with_config(&config).await?;
        *lock(&self.connection) = Some(connection.clone());
        ask_over(connection, name).await
    }

    fn blame(&self, error: &redis::RedisError) -> String {
        format!("{}: {}", self.client.get_connection_info().addr(), text::one_line(&error.to_string()))
    }
}

/// During a fail-over, `MASTER` has the new epoch with the old address. So the address is asked for after it.
async fn ask_over(mut connection: MultiplexedConnection, name: &str) -> RedisResult<Answer> {
    let state: HashMap<String, String> =
        redis::cmd("SENTINEL").arg("MASTER").arg(name).query_async(&mut connection).await?;
    let master = redis::cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name).query_async(&mut connection).await?;
    let number = |field| state.get(field).and_then(|text| text.parse::<u64>().ok()).unwrap_or(0);
    Ok(Answer { epoch: number("config-epoch"), master, watchers: number("num-other-sentinels") as usize + 1 })
}
