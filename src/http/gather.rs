//! Sends the answers to costly requests together.
//!
//! A client falls asleep during a public-key check, and waking it costs up to a third as much as the check. So the
//! other requests that are ready go first, and one wake serves them all. A request that comes after a lull is
//! answered at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// More than a verdict with a shared secret takes, and less than one with a public key.
const COSTLY: Duration = Duration::from_micros(10);
/// Longer than a busy daemon takes from one costly verdict to the next, even with a batch of answers in between.
const LULL: Duration = Duration::from_micros(500);
/// Of the event loop, so that a flood holds no answer for long.
const MOST_TURNS: usize = 3;

pub(super) struct Gathering {
    made: Instant,
    /// When the latest costly verdict ended, since `made`.
    latest_micros: AtomicU64,
    held: AtomicUsize,
    release: Notify,
}

impl Gathering {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { made: Instant::now(), latest_micros: 0.into(), held: 0.into(), release: Notify::new() })
    }

    /// Returns when the answer to a verdict that `took` this long should go out.
    pub(super) async fn hold(self: &Arc<Self>, started: Instant, took: Duration) {
        if took <= COSTLY {
            return;
        }
        let started = started - self.made;
        let previous = self.latest_micros.swap((started + took).as_micros() as u64, Ordering::Relaxed);
        if started > Duration::from_micros(previous) + LULL {
            return;
        }
        // Made before the count goes up, so that the release which clears that count is never missed.
        let released = self.release.notified();
        if self.held.fetch_add(1, Ordering::SeqCst) == 0 {
            // A task of its own, since the first request may be dropped with its connection.
            tokio::spawn(self.clone().release_once_quiet());
        }
        released.await;
    }

    async fn release_once_quiet(self: Arc<Self>) {
        for _ in 0..MOST_TURNS {
            let before = self.held.load(Ordering::SeqCst);
            tokio::task::yield_now().await;
            if self.held.load(Ordering::SeqCst) == before {
                break;
            }
        }
        self.held.store(0, Ordering::SeqCst);
        self.release.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;

    const SLOW: Duration = Duration::from_millis(1);
    const PATIENCE: Duration = Duration::from_secs(60);

    #[tokio::test]
    async fn only_a_costly_verdict_soon_after_another_is_held() {
        let gathering = Gathering::new();
        let is_held = async |started, took| {
            tokio::select! {
                biased;
                () = gathering.hold(gathering.made + started, took) => false,
                () = async {} => true,
            }
        };
        assert!(!is_held(PATIENCE, SLOW).await);
        assert!(is_held(PATIENCE + SLOW + LULL, SLOW).await);
        assert!(!is_held(PATIENCE + 2 * SLOW + LULL, COSTLY).await);
        assert!(!is_held(2 * PATIENCE, SLOW).await);
    }

    #[tokio::test]
    async fn an_answer_goes_out_though_the_first_was_dropped_and_others_never_stop_coming() {
        let gathering = Gathering::new();
        let begin_and_drop = async || {
            tokio::select! {
                biased;
                () = gathering.hold(gathering.made, SLOW) => panic!("it was not held"),
                () = async {} => {}
            }
        };
        begin_and_drop().await;
        let flood = async {
            for _ in 0..100 {
                begin_and_drop().await;
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            () = gathering.hold(gathering.made, SLOW) => {}
            () = flood => panic!("it was held as long as the flood went on"),
        }
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 4)]
    async fn no_answer_is_left_waiting_among_threads() {
        let (gathering, mut clients) = (Gathering::new(), tokio::task::JoinSet::new());
        for _ in 0..8 {
            let gathering = gathering.clone();
            clients.spawn(async move {
                for _ in 0..5000 {
                    gathering.hold(gathering.made, SLOW).await;
                }
            });
        }
        assert!(timeout(PATIENCE, clients.join_all()).await.is_ok());
    }
}
