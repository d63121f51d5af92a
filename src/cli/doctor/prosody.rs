//! What the shim's reports say about the running Prosody.

use std::collections::HashSet;
use std::path::Path;

use super::{Findings, Level};
use crate::cli::Failure;
use crate::cli::setup::{self, Comparison};
use crate::config::Source;
use crate::http::ShimReport;
use crate::realm::Realms;

const NOT_FIRST: &str = "Put the shim's folder first in plugin_paths and restart Prosody, as `roomkey setup --restart` \
                         does; then check roomkey_url and roomkey_api_token. \
                         If this realm has no Prosody, use --no-prosody.";

/// The realms that a Prosody should be reporting on. The system's tokens are checked on their site's host.
pub(super) fn expected_realms(realms: &Realms) -> Vec<&str> {
    let with_hosts = realms.sorted().into_iter().filter(|realm| realm.config.system_of.is_none());
    with_hosts.filter(|realm| realm.config.jitsi().is_some()).map(|realm| realm.name()).collect()
}

/// Whether waiting for more reports could change nothing.
pub(super) fn is_complete(realms: &[&str], reports: &[ShimReport]) -> bool {
    realms.iter().all(|realm| loaded(realm, reports).is_ok())
}

pub(super) fn check(realms: &[&str], reports: &[ShimReport], findings: &mut Findings) {
    for realm in realms {
        let subject = format!("Prosody, {realm}");
        match loaded(realm, reports) {
            Ok(message) => findings.ok(&subject, message),
            Err((message, advice)) => findings.add(Level::Fail, &subject, message, advice),
        }
    }
    if let Some(report) = reports.first() {
        check_token_util(report, findings);
    }
    let mut told = HashSet::new();
    for report in reports {
        let subject = format!("Prosody, {}", report.host);
        let mut tell = |level, message: &str, advice| {
            if told.insert(message.to_owned()) {
                findings.add(level, &subject, message, advice);
            }
        };
        for conflict in &report.conflicts {
            tell(Level::Fail, conflict, "Make both sides agree: Prosody decides for guests, and roomkey for tokens.");
        }
        for difference in &report.differences {
            tell(
                Level::Warn,
                difference,
                "Make both sides agree, as `roomkey setup` does: the realm decides, and Prosody's option has no effect.",
            );
        }
        for (message, advice) in open_doors(report) {
            tell(Level::Warn, message, advice);
        }
    }
}

/// The reports hold no secret and no key's URL, and nothing that Prosody has yet to read.
pub(super) fn check_files(source: &Source, named: Option<&Path>, reports: &[ShimReport], findings: &mut Findings) {
    const SUBJECT: &str = "Prosody, its files";
    let asked: Vec<String> = reports.iter().map(|report| report.realm.clone()).collect();
    let Comparison { hazards, changes, differences } = match setup::compare(source, named, &asked) {
        Ok(Some(comparison)) => comparison,
        Ok(None) => return,
        Err(Failure::Usage(why) | Failure::Trouble(why)) => {
            let advice =
                "Run doctor as root, with Prosody's variables, and with --prosody-config if it has another file.";
            return findings.add(Level::Warn, SUBJECT, format!("not compared with the realms: {why}"), advice);
        }
    };
    if hazards.is_empty() && changes.is_empty() && differences.is_empty() {
        findings.ok(SUBJECT, "the realms have their secrets and keys, and no token option beyond theirs");
    }
    for hazard in hazards {
        findings.add(Level::Warn, SUBJECT, hazard, "Run `roomkey setup`, unless you are switching back.");
    }
    for change in changes {
        let advice = "Run `roomkey setup`. If it is the realm that is right, change Prosody's option.";
        findings.add(Level::Warn, SUBJECT, format!("setup would change this: {change}"), advice);
    }
    for difference in differences {
        findings.add(Level::Warn, SUBJECT, difference, "Make both sides agree, unless that is meant.");
    }
}

/// Where the shim runs for a realm, or else what is missing and what to do.
fn loaded(realm: &str, reports: &[ShimReport]) -> Result<String, (&'static str, &'static str)> {
    let own = || reports.iter().filter(|report| report.realm == realm);
    let is_join = |report: &&ShimReport| report.module == "token_verification";
    let is_login =
        |report: &&ShimReport| report.module == "auth_token" || report.module.starts_with("token/util for auth_");
    // One for guests or for JaaS components. Its people join the rooms of another host.
    let has_no_rooms = own().all(|report| report.setup.as_ref().is_some_and(|setup| !setup.has_muc));
    let logs_in_by_itself = |report: &ShimReport| {
        report.setup.as_ref().is_some_and(|setup| setup.authentication == "matrix_user_verification")
    };
    match (own().find(is_login), own().find(is_join), own().next()) {
        (Some(login), Some(join), _) => Ok(format!("the shim is loaded on {} and {}", login.host, join.host)),
        (Some(login), None, _) if has_no_rooms && reports.iter().any(|report| is_join(&report)) => {
            Ok(format!("the shim is loaded on {}, which has no MUC component of its own", login.host))
        }
        (Some(_), None, _) => Err((
            "the shim checks logins, but no MUC component has it, so any good token opens any room",
            "Add \"token_verification\" to modules_enabled of the main MUC component.",
        )),
        (None, Some(join), _) if logs_in_by_itself(join) => {
            Ok(format!("the shim is loaded on {}; Matrix's own module checks the logins", join.host))
        }
        (None, Some(join), _) if join.setup.as_ref().is_some_and(|setup| setup.is_disabled) => {
            Ok(format!("the shim is loaded on {}; its VirtualHost is disabled, so nobody logs in there", join.host))
        }
        (None, Some(_), _) => {
            Err(("the shim checks joins, but not logins", "Set authentication = \"token\" on the VirtualHost."))
        }
        (None, None, Some(other)) if other.setup.as_ref().is_some_and(|setup| setup.authentication != "token") => {
            Ok(format!("{} takes no token at login, and its other modules ask roomkey", other.host))
        }
        (None, None, _) => Err((
            "the shim has not reported: Prosody is down, runs the stock modules, or cannot reach the daemon",
            NOT_FIRST,
        )),
    }
}

fn check_token_util(report: &ShimReport, findings: &mut Findings) {
    const SUBJECT: &str = "Prosody, token/util";
    const STOCK: &str =
        "so revocations do not reach /room-info and the like, and without a key in Prosody anyone can dial out";
    const UPDATE: &str = "Write the whole shim of this version (`roomkey shim DIR`), keep it first in plugin_paths, and restart Prosody.";
    match report.setup.as_ref().map(|setup| (setup.token_util.is_ours, setup.token_util.path.as_deref())) {
        Some((true, path)) => findings.ok(SUBJECT, format!("it is roomkey's, from {}", path.unwrap_or_default())),
        Some((false, Some(path))) => {
            findings.add(Level::Fail, SUBJECT, format!("it is Jitsi's own, from {path}, {STOCK}"), UPDATE)
        }
        Some((false, None)) => {
            findings.add(Level::Fail, SUBJECT, "there is none: the shim lacks its folder token", UPDATE)
        }
        None => findings.add(
            Level::Warn,
            SUBJECT,
            format!("the shim is an earlier one, which leaves Jitsi's own in place, {STOCK}"),
            UPDATE,
        ),
    }
}

/// Settings that work as Jitsi wrote them, and let in more than an operator would think.
fn open_doors(report: &ShimReport) -> Vec<(&'static str, &'static str)> {
    let Some(setup) = &report.setup else { return Vec::new() };
    let mut doors = Vec::new();
    if setup.has("muc_wait_for_host") && setup.allow_empty_token && !setup.host_must_moderate {
        doors.push((
            "allow_empty_token with muc_wait_for_host lets anyone start a meeting: it takes everyone on the main host for a host",
            "Turn allow_empty_token off and give guests a VirtualHost of their own, or set roomkey_host_must_moderate = true.",
        ));
    }
    if report.module == "token/util for muc_end_meeting" && report.key_server.is_none() {
        doors.push((
            "muc_end_meeting has no key server of its own, so any login token ends any meeting",
            "Set prosody_password_public_key_repo_url, and export the realms again.",
        ));
    }
    if report.key_server.as_deref() == Some("") {
        doors.push((
            "a module for the system's tokens has no key server, so it refuses them all",
            "Set prosody_password_public_key_repo_url and export the realms again, or take the module out.",
        ));
    }
    if report.takes_logins_for_the_system {
        doors.push((
            "the system's key server is the one for logins, so any login token kicks people and ends meetings",
            "Give prosody_password_public_key_repo_url a key server of its own, and export the realms again.",
        ));
    }
    doors
}
