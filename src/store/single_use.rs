//! Gives each single-use `jti` to one session, and puts back the uses that the file or Redis loses.

use std::collections::{HashMap, VecDeque};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::health::{Problem, Trouble, note_repair};
use super::record::{Id, KEPT_AFTER_EXPIRY, Kind};
use super::shared::Shared;
use super::{PAGE, Store, StoreError};
use crate::base::budget::lock;

/// The two together stay under the 5 s after which the shim has refused the login.
const REDIS_WITHIN: Duration = Duration::from_secs(3);
const FILE_WITHIN: Duration = Duration::from_secs(1);
/// By then Redis refuses a request that was still on its way.
const IN_FLIGHT: Duration = Duration::from_secs(2);
const REMEMBERED: usize = 20_000;
/// How many of the file's uses are offered to Redis in each step.
const SAMPLE: usize = 50;

/// The use of a `jti` by a session.
#[derive(Clone)]
pub(super) struct Spend {
    pub(super) id: Id,
    pub(super) session: String,
    pub(super) drop_at: Option<i64>,
}

#[derive(Default)]
pub(super) struct Uses {
    recent: Mutex<Recent>,
    /// Logins that were refused without Redis's answer, so that it may have spent their `jti`.
    abandoned: Mutex<Vec<Abandoned>>,
}

#[derive(Clone)]
struct Abandoned {
    spend: Spend,
    /// Tells it from a retry of the same session, which this node or another may admit.
    attempt: String,
    since: Instant,
}

/// This node's latest uses, in order. A copy that goes back loses the newest first, so that one vouches for the rest.
#[derive(Default)]
struct Recent {
    order: VecDeque<(u64, Id)>,
    by_id: HashMap<Id, Spend>,
    count: u64,
}

/// How far a copy has been seen to hold this node's uses.
#[derive(Default, Clone, Copy)]
pub(super) struct Checked {
    count: u64,
    sampled: Option<Id>,
}

/// Notes a spend as abandoned unless it is settled, also where its caller is cancelled.
struct Attempt<'a>(&'a Uses, Option<(&'a Spend, &'a str)>);

impl Store {
    /// Whether `session` may use the `jti`: it is the first to ask, or it has asked before. An error spends nothing.
    pub(crate) async fn spend(
        &self,
        realm: &str,
        jti: &str,
        session: &str,
        exp: Option<i64>,
    ) -> Result<bool, StoreError> {
        let drop_at = exp.map(|exp| exp + KEPT_AFTER_EXPIRY);
        let spend = Spend { id: Id::of(realm, Kind::Jti, jti), session: session.into(), drop_at };
        if let Some(holder) = self.uses.holder_of(spend.id) {
            return Ok(holder == session);
        }
        let (own, deadline) = (spend.clone(), Instant::now() + REDIS_WITHIN + FILE_WITHIN);
        let in_file = self.locally(move |local| local.write(|file| file.spend(&own, deadline)));
        let holder = match &self.shared {
            None => in_file.await?,
            Some(shared) => {
                let late =
                    |_| Problem::RedisUnreachable.because("Redis is out of reach (setting: redis_url): timed out");
                if timeout(REDIS_WITHIN, self.spend_in(shared, &spend)).await.map_err(late)?? != session {
                    return Ok(false);
                }
                // The file has the last word, since Redis may have lost its data or be newly added. But Redis has the
                // use now, so a file that takes no writes stops no login.
                timeout(FILE_WITHIN, in_file).await.ok().and_then(Result::ok).unwrap_or_else(|| session.into())
            }
        };
        Ok(holder == session && self.uses.remember(spend))
    }

    /// Whether a session on this node has used the `jti`.
    pub(crate) async fn is_spent(&self, realm: &str, jti: &str) -> Result<bool, StoreError> {
        let id = Id::of(realm, Kind::Jti, jti);
        Ok(self.uses.holder_of(id).is_some()
            || self.locally(move |local| local.read(|file| file.holder_of(id))).await?.flatten().is_some())
    }

    pub(super) async fn restore_uses_in_file(&self, checked: &mut Checked) -> Result<(), StoreError> {
        let (latest, count) = self.uses.since(checked.count);
        if latest.is_empty() {
            return Ok(());
        }
        if self.locally(move |local| local.read(|file| file.has_all(&latest))).await? != Some(true) {
            let all = self.uses.since(0).0;
            note_repair("file", self.locally(move |local| local.write(|file| file.respend(&all))).await?);
        }
        checked.count = count;
        Ok(())
    }

    pub(super) async fn restore_uses_in_redis(&self, shared: &Shared, checked: &mut Checked) -> Result<(), Trouble> {
        self.release_abandoned(shared, |_| true).await?;
        let (latest, count) = self.uses.since(checked.count);
        if self.respend(shared, &latest).await? > 0 {
            // If this fails, the next step must not take the newest for proof.
            checked.count = 0;
            self.respend(shared, &self.uses.since(0).0).await?;
        }
        checked.count = count;
        Ok(())
    }

    /// Offers Redis a few of the file's uses, round and round, for those that it has evicted or never had.
    pub(super) async fn sample_uses(&self, shared: &Shared, checked: &mut Checked) -> Result<(), StoreError> {
        let after = checked.sampled;
        let page = self.locally(move |local| local.read(|file| file.spends(after, SAMPLE))).await?.unwrap_or_default();
        self.respend(shared, &page).await?;
        checked.sampled = page.last().filter(|_| page.len() == SAMPLE).map(|spend| spend.id);
        Ok(())
    }

    async fn spend_in(&self, shared: &Shared, spend: &Spend) -> Result<String, Trouble> {
        self.release_abandoned(shared, |abandoned| abandoned.id == spend.id).await?;
        // Asking first means that a frozen Redis is sent nothing that it would act on when it wakes.
        let (now_ms, holder) = shared.holder_of(spend).await?;
        if let Some(holder) = holder {
            return Ok(holder);
        }
        let name = uuid::Uuid::new_v4().simple().to_string();
        let mut attempt = Attempt(&self.uses, Some((spend, &name)));
        let holder = shared.spend(spend, &name, self.leeway(), now_ms).await?;
        attempt.1 = None;
        Ok(holder)
    }

    async fn release_abandoned(&self, shared: &Shared, wanted: impl Fn(&Spend) -> bool) -> Result<(), Trouble> {
        let abandoned: Vec<_> = lock(&self.uses.abandoned).iter().filter(|it| wanted(&it.spend)).cloned().collect();
        for Abandoned { spend, attempt, since } in abandoned {
            let is_final = since.elapsed() > IN_FLIGHT;
            if self.uses.holder_of(spend.id).as_ref() != Some(&spend.session) {
                shared.release(&spend, &attempt).await?;
            }
            lock(&self.uses.abandoned).retain(|other| !is_final || other.attempt != attempt);
        }
        Ok(())
    }

    async fn respend(&self, shared: &Shared, spends: &[Spend]) -> Result<usize, Trouble> {
        let mut lost = 0;
        for page in spends.chunks(PAGE) {
            lost += shared.respend(page, self.leeway()).await?;
        }
        note_repair("redis", lost);
        Ok(lost)
    }
}

impl Uses {
    pub(super) fn purge(&self, cutoff: i64) {
        let Recent { order, by_id, .. } = &mut *lock(&self.recent);
        by_id.retain(|_, spend| spend.drop_at.is_none_or(|at| at > cutoff));
        order.retain(|(_, id)| by_id.contains_key(id));
    }

    fn holder_of(&self, id: Id) -> Option<String> {
        lock(&self.recent).by_id.get(&id).map(|spend| spend.session.clone())
    }

    /// False if another session came first.
    fn remember(&self, spend: Spend) -> bool {
        let Recent { order, by_id, count } = &mut *lock(&self.recent);
        if let Some(earlier) = by_id.get(&spend.id) {
            return earlier.session == spend.session;
        }
        if order.len() == REMEMBERED {
            order.pop_front().map(|(_, oldest)| by_id.remove(&oldest));
        }
        *count += 1;
        order.push_back((*count, spend.id));
        by_id.insert(spend.id, spend);
        true
    }

    /// The uses from the `count`th on, and how many there have been.
    fn since(&self, count: u64) -> (Vec<Spend>, u64) {
        let recent = lock(&self.recent);
        let first = recent.order.partition_point(|(number, _)| *number <= count).saturating_sub(1);
        (recent.order.range(first..).filter_map(|(_, id)| recent.by_id.get(id).cloned()).collect(), recent.count)
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if let Some((spend, attempt)) = self.1 {
            let abandoned = Abandoned { spend: spend.clone(), attempt: attempt.into(), since: Instant::now() };
            lock(&self.0.abandoned).push(abandoned);
        }
    }
}
