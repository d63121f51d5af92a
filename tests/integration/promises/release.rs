//! The record against the first release.

use super::{api, commands, lines, metrics, recorded, shim};
use crate::support::provided;

/// So that taking a line out of the record does not make a break pass.
#[test]
#[ignore = "needs ROOMKEY_TEST_FIRST_RELEASE"]
fn the_record_holds_what_its_binary_shows() {
    let binary = provided("ROOMKEY_TEST_FIRST_RELEASE");
    let released = [
        ("api", api::routes_and_fields(&binary)),
        ("commands", commands::items(&binary)),
        ("metrics", metrics::items(&binary)),
        ("shim", shim::items(&binary)),
    ];
    let mut lacking = String::new();
    for (kind, items) in released {
        assert!(!items.is_empty(), "{kind}");
        lacking += &lines(&(&items - &recorded(kind)));
    }
    assert!(lacking.is_empty(), "released, and not in tests/public:\n{lacking}");
}
