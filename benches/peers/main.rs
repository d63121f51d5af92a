//! roomkey beside its peers, as ratios from interleaved runs. `benches/run` starts it.
#![expect(clippy::unwrap_used, reason = "in a benchmark, a panic is the report")]

mod http;
mod login;
mod storm;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/integration/support/mod.rs"]
mod support;

use serde_json::{Value, json};

use support::tokens::{claims, now};

fn main() {
    let parts: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with("--")).collect();
    let is_wanted = |part: &str| parts.is_empty() || parts.iter().any(|wanted| wanted == part);
    if is_wanted("http") {
        http::run();
    }
    if is_wanted("login") {
        login::run();
    }
    if is_wanted("storm") {
        storm::run();
    }
}

/// About 600 bytes, as a portal issues them.
fn realistic_claims(index: usize) -> Value {
    let id = uuid::Uuid::new_v4().to_string();
    let user = json!({
        "id": id, "name": format!("Participant Number {index}"), "email": format!("participant.{index}@people.example.com"),
        "avatar": format!("https://avatars.example.com/v2/users/{id}/picture-256.png"), "moderator": index.is_multiple_of(10),
    });
    let features = json!({"livestreaming": false, "outbound-call": false, "recording": true, "transcription": true});
    let context = json!({"user": user, "features": features, "group": "engineering-platform", "room": {"lobby_enabled": false, "subject": "Weekly planning"}});
    claims(json!({"iat": now(), "nbf": now(), "jti": uuid::Uuid::new_v4().to_string(), "context": context}))
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let values = sorted(values);
    values[values.len() / 2]
}

/// Where the true median lies with 95% confidence, whatever the distribution.
fn interval_of_median(values: impl IntoIterator<Item = f64>) -> String {
    let values = sorted(values);
    let (middle, reach) = (values.len() / 2, (0.98 * (values.len() as f64).sqrt()).ceil() as usize);
    format!("{:.2} to {:.2}", values[middle - reach], values[middle + reach])
}

fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values
}
