//! The time by which entries are deleted. A deletion cannot be taken back, so it does not follow a step of the clock.
//!
//! It goes on from where the last run left it, at the pace of the monotonic clock. A start after a long stop looks
//! just like a clock that is ahead; both only put the purge off.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::record::KEPT_AFTER_EXPIRY;
use crate::base::{clock, files};

const FILE_NAME: &str = "last_seen";
/// Entries are kept for a day after they lapse, so a clock that is wrong by less deletes nothing that is live.
const HARMLESS: i64 = KEPT_AFTER_EXPIRY / 2;
const BELIEVED_AFTER: Duration = Duration::from_secs(86_400);
const SAVE_EVERY: i64 = 600;

pub(super) struct SteadyClock {
    path: PathBuf,
    /// A time that was believed, and when.
    believed: (i64, Instant),
    doubted_since: Option<Instant>,
    saved: Option<i64>,
}

impl SteadyClock {
    /// `last_write` stands in where no run has left its time.
    pub(super) fn resume(state_dir: &Path, last_write: impl FnOnce() -> Option<i64>) -> Self {
        let path = state_dir.join(FILE_NAME);
        let saved = files::read(&path, 32).ok().and_then(|text| str::from_utf8(&text).ok()?.trim().parse::<u32>().ok());
        let saved = saved.map(i64::from);
        let believed = saved.or_else(last_write).unwrap_or_else(clock::now);
        Self { path, believed: (believed, Instant::now()), doubted_since: None, saved }
    }

    /// The earlier of the two times, and why the clock's is not believed.
    pub(super) fn read(&mut self, wall: i64, at: Instant) -> (i64, Option<String>) {
        let steady = self.believed.0 + (at - self.believed.1).as_secs() as i64;
        if (wall - steady).abs() <= HARMLESS || at - *self.doubted_since.get_or_insert(at) >= BELIEVED_AFTER {
            (self.believed, self.doubted_since) = ((wall, at), None);
            return (wall, None);
        }
        let [says, expected] = [wall, steady].map(|time| clock::date(time as f64));
        let doubt = format!(
            "the clock says {says}, where {expected} was expected: it has stepped, or the daemon was stopped for long"
        );
        (wall.min(steady), Some(doubt))
    }

    /// Leaves the time for the next run. Where the disk takes nothing, that run only purges later.
    pub(super) fn save(&mut self) {
        let steady = self.believed.0 + self.believed.1.elapsed().as_secs() as i64;
        if self.saved.is_none_or(|saved| (steady - saved).abs() >= SAVE_EVERY)
            && files::replace(&self.path, format!("{steady}\n").as_bytes(), files::PRIVATE).is_ok()
        {
            self.saved = Some(steady);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: i64 = 1_700_000_000;
    const YEAR: i64 = 365 * 86_400;

    #[test]
    fn a_step_is_believed_only_once_it_has_lasted_a_day() {
        let folder = tempfile::tempdir().unwrap();
        let mut steady = SteadyClock::resume(folder.path(), || Some(NOW));
        let start = steady.believed.1;
        let mut read = |wall: i64, elapsed: i64| {
            let (time, doubt) = steady.read(wall + elapsed, start + Duration::from_secs(elapsed as u64));
            (time - elapsed, doubt.is_some())
        };
        assert_eq!(read(NOW + YEAR, 0), (NOW, true));
        assert_eq!(read(NOW + YEAR, 86_399), (NOW, true));
        assert_eq!(read(NOW + 60, 86_400), (NOW + 60, false));
        assert_eq!(read(NOW - YEAR, 90_000), (NOW - YEAR, true));
        assert_eq!(read(NOW, 90_001), (NOW, false));
        assert_eq!(read(NOW + YEAR, 100_000), (NOW, true));
        assert_eq!(read(NOW + YEAR, 186_400), (NOW + YEAR, false));
    }

    #[test]
    fn the_first_format_of_the_file_is_read() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("last_seen"), "1700000000\n").unwrap();
        assert_eq!(SteadyClock::resume(folder.path(), || None).believed.0, NOW);
    }

    #[test]
    fn a_run_with_a_wrong_clock_does_not_mislead_the_next() {
        let folder = tempfile::tempdir().unwrap();
        let mut first = SteadyClock::resume(folder.path(), || Some(NOW));
        first.read(NOW + YEAR, Instant::now());
        first.save();
        let mut second = SteadyClock::resume(folder.path(), || Some(NOW + YEAR));
        assert!(second.read(NOW + YEAR, Instant::now()).0 < NOW + 600);
    }
}
