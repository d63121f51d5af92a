//! A token bucket, for work that outsiders can ask for.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

#[derive(Debug)]
pub(crate) struct Budget {
    burst: f64,
    per_second: f64,
    left: Mutex<(f64, Instant)>,
}

impl Budget {
    pub(crate) fn new(burst: u32, per_second: f64) -> Self {
        let burst = f64::from(burst);
        let left = Mutex::new((burst, Instant::now()));
        Self { burst, per_second, left }
    }

    pub(crate) fn take(&self) -> bool {
        self.take_at(Instant::now())
    }

    /// Returns what was taken for work that turned out to be wanted.
    pub(crate) fn refund(&self) {
        let mut left = lock(&self.left);
        left.0 = (left.0 + 1.0).min(self.burst);
    }

    fn take_at(&self, now: Instant) -> bool {
        let mut left = lock(&self.left);
        let earned = now.saturating_duration_since(left.1).as_secs_f64() * self.per_second;
        *left = ((left.0 + earned).min(self.burst), now.max(left.1));
        let granted = left.0 >= 1.0;
        if granted {
            left.0 -= 1.0;
        }
        granted
    }
}

/// Locks without regard to poison: no critical section here leaves its data half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn grants_the_burst_then_the_rate() {
        let budget = Budget::new(3, 2.0);
        let start = Instant::now();
        let granted = |at| (0..10).filter(|_| budget.take_at(at)).count();
        assert_eq!(granted(start), 3);
        assert_eq!(granted(start + Duration::from_secs(1)), 2);
        assert_eq!(granted(start + Duration::from_secs(100)), 3);
        budget.refund();
        assert_eq!(granted(start + Duration::from_secs(100)), 1);
    }
}
