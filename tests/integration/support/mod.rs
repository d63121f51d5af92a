//! Real servers and clients for the tests, all on loopback and all stopped when their handle is dropped.

pub mod browser;
pub mod daemon;
pub mod host_and_guests;
pub mod jicofo;
pub mod key_server;
pub mod line;
pub mod meeting;
pub mod open_api;
pub mod process;
pub mod prosody;
pub mod relay;
pub mod services;
pub mod site;
pub mod tokens;
pub mod xmpp;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde_json::Value;

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A path that `tests/run` provides.
pub fn provided(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set: run the tests with tests/run"))
}

/// Waits for something that is promised within `seconds`.
#[track_caller]
pub fn within(seconds: f64, what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs_f64(seconds);
    loop {
        // Judged by when it was asked, so that a slow answer on a busy machine is no failure.
        let is_last_try = Instant::now() > deadline;
        if holds() {
            return;
        }
        assert!(!is_last_try, "not within {seconds} s: {what}");
        pause(0.03);
    }
}

pub fn pause(seconds: f64) {
    std::thread::sleep(Duration::from_secs_f64(seconds));
}

/// Runs `work` on `count` threads that start together.
pub fn at_once<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let start = std::sync::Barrier::new(count);
    std::thread::scope(|scope| {
        let (start, work) = (&start, &work);
        let run = |index| {
            scope.spawn(move || {
                start.wait();
                work(index)
            })
        };
        (0..count).map(run).collect::<Vec<_>>().into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[track_caller]
pub fn assert_has(text: impl AsRef<str>, parts: &[&str]) {
    for part in parts {
        assert!(text.as_ref().contains(part), "no {part:?} in:\n{}", text.as_ref());
    }
}

/// `base` with the fields of `changes`; the text `"<absent>"` removes one.
pub fn with(base: &Value, changes: Value) -> Value {
    let mut merged = base.as_object().unwrap().clone();
    merged.extend(changes.as_object().unwrap().clone());
    merged.retain(|_, value| value != "<absent>");
    merged.into()
}

pub fn utf16_with_crlf(text: &str) -> Vec<u8> {
    format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect()
}
