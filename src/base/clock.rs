//! Wall-clock time in Unix seconds.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

const END_OF_YEAR_9999: f64 = 253_402_300_799.0;

pub(crate) fn now() -> i64 {
    now_millis() / 1000
}

pub(crate) fn now_millis() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
    elapsed.map_or(0, |elapsed| elapsed.as_millis() as i64)
}

/// RFC 3339 where the time has such a form, else the bare number.
pub(crate) fn date(seconds: f64) -> String {
    if !(0.0..=END_OF_YEAR_9999).contains(&seconds) {
        return format!("{seconds:e}");
    }
    let time = UNIX_EPOCH + Duration::from_secs(seconds as u64);
    humantime::format_rfc3339_seconds(time).to_string()
}
