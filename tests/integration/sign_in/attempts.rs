//! An attempt belongs to one browser, and to no server.

use serde_json::json;

use super::bed::{Bed, USUAL_RULES, Visitor, sign_in_table, state, token_in};
use crate::support::assert_has;
use crate::support::daemon::{Daemon, secret_realm};
use crate::support::tokens::SECRET;

#[test]
fn a_replica_finishes_what_another_began_and_a_stranger_does_not() {
    let bed = Bed::start();
    let config = secret_realm("") + &sign_in_table(&bed.provider.url, "", USUAL_RULES);
    let (replica, stranger) = (Daemon::run(&config), Daemon::run(&config.replace(SECRET, "another secret")));
    let mut visitor = Visitor::new();
    let callback = visitor.begin(&bed.daemon, &bed.provider, "room=alpha");
    let cookies = visitor.cookies.clone();
    assert_eq!(visitor.finish(&stranger, &callback).status, 400);
    visitor.cookies = cookies;
    assert!(bed.opens(&token_in(&visitor.finish(&replica, &callback)), "", "alpha"));
}

#[test]
fn a_callback_needs_its_own_cookie_and_works_once() {
    let bed = Bed::start();
    let (mut visitor, mut other) = (Visitor::new(), Visitor::new());
    let callback = visitor.begin(&bed.daemon, &bed.provider, "room=alpha");
    other.begin(&bed.daemon, &bed.provider, "room=alpha");
    let (name, value) = visitor.cookies.clone().pop_first().unwrap();
    let (others_value, changed) = (other.cookies.values().next().unwrap().clone(), value.chars().rev().collect());
    assert_eq!(other.finish(&bed.daemon, &callback).status, 400);
    assert_has(bed.hint(), &["no cookie for this state"]);
    for forged in [others_value, changed, String::new()] {
        other.cookies.insert(name.clone(), forged);
        assert_eq!(other.finish(&bed.daemon, &callback).status, 400);
        assert_has(bed.hint(), &["does not open"]);
    }
    for query in [format!("{callback}&code=second"), format!("{callback}&state=second"), "code=alone".into()] {
        assert_eq!(visitor.finish(&bed.daemon, &query).status, 400, "{query}");
    }
    assert_eq!(bed.provider.asked("/token"), 0);

    assert_eq!(visitor.finish(&bed.daemon, &callback).status, 302);
    visitor.cookies.insert(name, value);
    assert_eq!((visitor.finish(&bed.daemon, &callback).status, bed.provider.asked("/token")), (400, 1));
}

#[test]
fn a_stolen_code_is_of_no_use_in_another_attempt() {
    let bed = Bed::start();
    let (stolen, mut thief) = (Visitor::new().begin(&bed.daemon, &bed.provider, "room=alpha"), Visitor::new());
    let own = thief.begin(&bed.daemon, &bed.provider, "room=alpha");
    let code = stolen.split_once('&').unwrap().0;
    assert_eq!(thief.finish(&bed.daemon, &format!("{code}&{}", own.split_once('&').unwrap().1)).status, 401);
    assert_has(bed.hint(), &["invalid_grant", "no <hidden>"]);
}

#[test]
fn tabs_leave_each_other_alone_until_their_cookies_fill_the_header() {
    let bed = Bed::start();
    let mut visitor = Visitor::new();
    visitor.cookies.insert("language".into(), "en".into());
    let begin = |tab: usize| {
        let wish = json!({"room": format!("room{tab}"), "config.subject": "x".repeat(tab * 50), "config.huge": "x".repeat(9000)});
        let callback = visitor.begin(&bed.daemon, &bed.provider, &state(&wish));
        assert!(visitor.cookie_header().len() < 6000, "{}", visitor.cookie_header().len());
        callback
    };
    let callbacks: Vec<String> = (0..30).map(begin).collect();
    assert_eq!(visitor.finish(&bed.daemon, &callbacks[0]).status, 400);
    for tab in [28, 29] {
        let back = visitor.finish(&bed.daemon, &callbacks[tab]);
        assert!(bed.opens(&token_in(&back), "", &format!("room{tab}")));
        assert!(back.header("location").ends_with(&format!("%22&config.subject=%22{}%22", "x".repeat(tab * 50))));
    }
    assert!(visitor.cookies.contains_key("language"));
}
