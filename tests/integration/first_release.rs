//! What was written against the first release keeps working.

use std::process::Command;

use crate::support::daemon::{Daemon, secret_realm};
use crate::support::host_and_guests::token_for;
use crate::support::process::run;
use crate::support::prosody::each_version;
use crate::support::site::{BETA, Site};
use crate::support::{assert_has, provided, repository};

#[test]
#[ignore = "needs ROOMKEY_TEST_FIRST_RELEASE"]
fn its_shim_works_with_this_daemon() {
    each_version(|programs| {
        let daemon = Daemon::run(&secret_realm("single_use = true"));
        run(Command::new(provided("ROOMKEY_TEST_FIRST_RELEASE")).arg("shim").arg(daemon.path("lua"))).ok();
        let paths = format!("plugin_paths = {{ {:?}, {:?} }}", daemon.path("lua"), repository("tests/prosody"));
        let site = Site::around(daemon, programs, &paths);
        let good = token_for("j", "*", true);
        let mut client = site.attend(&good);
        client.join(BETA).unwrap();
        let id = client.enable_resuming();
        client.resume(&site.prosody, &id, &[("token", &token_for("renewed", "*", true))]).unwrap();
        assert_has(site.refusal(&[("token", &good)]), &["already been used"]);
        site.attend(&token_for("narrow", "alpha", false)).join(BETA).unwrap_err();
        assert_has(site.daemon.cli("doctor").ok(), &["the shim is an earlier one"]);
        site.revoke_and_wait("renewed");
        client.ping().unwrap_err();
    });
}
