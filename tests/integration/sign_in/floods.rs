//! What a flood costs the daemon and the provider.

use std::time::Instant;

use serde_json::json;

use super::bed::{Bed, USUAL_RULES, Visitor, log_out, state};
use super::played::{Played, query_of};
use crate::support::tokens::unsigned;
use crate::support::{at_once, within};

/// A start, and a callback with a code that the provider never gave.
fn made_up_callback(bed: &Bed, visitor: &mut Visitor) -> u16 {
    let state = query_of(visitor.start(&bed.daemon, "room=alpha").header("location"))["state"].clone();
    visitor.finish(&bed.daemon, &format!("code=made-up&state={state}")).status
}

#[test]
fn starts_cost_no_memory_and_no_request() {
    let (bed, mut visitor) = (Bed::start(), Visitor::new());
    let mut flood = |count: usize| {
        for number in 0..count {
            visitor.cookies.clear();
            let wish = json!({"room": format!("room{number}"), "config.subject": "x".repeat(1400)});
            assert_eq!(visitor.start(&bed.daemon, &state(&wish)).status, 302);
        }
        bed.daemon.process().memory("VmRSS")
    };
    let (before, after) = (flood(500), flood(4000));
    assert!(after - before < 4.0, "from {before} to {after} MiB");
    assert!(bed.provider.asked("") <= 2, "{:?}", bed.provider.part().asked);
}

#[test]
fn made_up_codes_reach_the_provider_at_a_bounded_rate() {
    let (bed, started) = (Bed::start(), Instant::now());
    let statuses = at_once(4, |_| {
        let mut visitor = Visitor::new();
        (0..150).map(|_| made_up_callback(&bed, &mut visitor)).collect::<Vec<_>>()
    });
    assert!(bed.provider.asked("/token") as f64 <= 40.0 + 5.0 * started.elapsed().as_secs_f64());
    assert!(statuses.concat().contains(&503) && statuses.concat().iter().all(|status| [401, 503].contains(status)));
    within(10.0, "people get in again", || bed.role_of(json!({})) == "moderator");
}

#[test]
fn one_sender_cannot_shut_the_others_out_and_good_sign_ins_have_no_limit() {
    let bed = Bed::start();
    let from = |address: &str| {
        let mut visitor = Visitor::new();
        visitor.headers.push(("x-forwarded-for", address.into()));
        visitor
    };
    for number in 0..100 {
        made_up_callback(&bed, &mut from(&format!("192.0.2.{number}, 2001:db8::{number}")));
    }
    let statuses = at_once(60, |_| {
        let mut visitor = from("192.0.2.1");
        let callback = visitor.begin(&bed.daemon, &bed.provider, "room=alpha");
        visitor.finish(&bed.daemon, &callback).status
    });
    assert_eq!(statuses, [302; 60]);
}

#[test]
fn logouts_with_made_up_keys_reach_the_provider_at_a_bounded_rate() {
    let (bed, started) = (Bed::start(), Instant::now());
    for kid in 0..500 {
        assert!([400, 503].contains(&log_out(&bed.daemon, &unsigned(&kid.to_string())).status));
    }
    assert!(bed.provider.asked("") as f64 <= 6.0 + started.elapsed().as_secs_f64(), "{:?}", bed.provider.part().asked);
}

#[test]
fn starts_and_logouts_reach_a_failing_provider_at_a_bounded_rate() {
    let provider = Played::start();
    provider.part().answers = [("/openid-configuration", (500, String::new()))].into();
    let (bed, started, mut visitor) = (Bed::with(provider, "", USUAL_RULES), Instant::now(), Visitor::new());
    for kid in 0..200 {
        assert_eq!(visitor.start(&bed.daemon, "room=alpha").status, 503);
        assert_eq!(log_out(&bed.daemon, &unsigned(&kid.to_string())).status, 503);
    }
    assert!(bed.provider.asked("") as f64 <= 6.0 + started.elapsed().as_secs_f64(), "{:?}", bed.provider.part().asked);
    assert_eq!(bed.daemon.get("/v1/inspect").body["refusals"][1]["room"], "alpha");
}
