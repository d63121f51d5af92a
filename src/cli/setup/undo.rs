//! `setup --undo`, and the question whether roomkey may be removed.

use std::collections::BTreeSet;
use std::process::ExitCode;

use super::changes::{self, Journal};
use super::prosody::{Prosody, Survey};
use super::services::Step;
use super::{Args, Interruptions, realms, switch};
use crate::cli::control::{self, Order};
use crate::cli::{Failure, Outcome, print, tell};
use crate::config::Source;

pub(super) fn run(args: &Args, source: &Source, prosody: &Prosody, shim_dir: Option<&str>) -> Outcome {
    let survey = prosody.survey()?;
    let files = switch::plan_undo(prosody, &survey, shim_dir)?;
    if survey.shim_in_force().is_some() {
        let losses = weigh(source, &survey).map_err(|why| super::with_outcome(Failure::Usage(why), true))?;
        losses.iter().for_each(|loss| tell(format!("warning: {loss}")));
    }
    changes::show(&files)?;
    if files.iter().any(changes::Change::is_needed) {
        tell(
            "warning: Jitsi's own modules know nothing of revocations, so revoked tokens will open rooms again until they expire.",
        );
    } else {
        tell("Nothing to change: Prosody's files do not have the shim.");
    }
    if args.dry_run {
        return Ok(ExitCode::SUCCESS);
    }
    let (_held, mut journal) = (Interruptions::hold()?, Journal::default());
    let made = journal.make(&files).and_then(|()| prosody.survey()).and_then(|after| match after.shim_in_force() {
        Some(shim) => Err(Failure::Trouble(format!("Prosody still takes the shim from {}", shim.path))),
        None => Ok(after),
    });
    let after = made.map_err(|failure| super::with_outcome(failure, journal.take_back()))?;
    let restart = Step::restart_of(prosody);
    if args.restart {
        return restart.run().map(|()| ExitCode::SUCCESS);
    }
    if ways_to_the_daemon(&after) != ways_to_the_daemon(&survey) {
        tell(
            "warning: restart Prosody soon. If it only reloads, as for logrotate, the shim loses its options and token logins fail.",
        );
    }
    tell(
        "A running Prosody keeps the shim, and needs the daemon, until it restarts. That ends the meetings in progress:",
    );
    print(restart.line()).map(|()| ExitCode::SUCCESS)
}

/// What changes when Jitsi's modules decide by Prosody's options again. `Err` if other keys, or none, would count.
fn weigh(source: &Source, survey: &Survey) -> Result<Vec<String>, String> {
    if let Some(host) = survey.hosts.iter().find(|host| host.lacks_keys) {
        return Err(format!(
            "Prosody has no app_id, or no secret or key for {}, so Jitsi's own modules would refuse every token and let every guest \
             in. Put the realm's back into Prosody's options first; if it is in a variable, give setup that variable.",
            host.name
        ));
    }
    let lacks =
        |what| format!("Prosody lacks {what}. Without it Jitsi's modules refuse every token, and let every guest in");
    let mut losses = Vec::from_iter(survey.stock_lacks.as_ref().map(lacks));
    match source.file.as_ref().filter(|file| file.exists()).map(|file| realms::merge(source, file, survey)) {
        None => {}
        Some(Err(Failure::Usage(why) | Failure::Trouble(why))) => {
            losses.push(format!("cannot compare the realms with Prosody's options: {why}"))
        }
        Some(Ok(merged)) => {
            if let Some(edit) = merged.edits.iter().find(|edit| edit.changes_keys) {
                return Err(format!(
                    "Prosody has other keys than the realm ({}), so tokens that are refused now would open rooms. Put the realm's into \
                     Prosody's options first; if it is Prosody's that are right, run setup.",
                    edit.line
                ));
            }
            losses.extend(merged.edits.iter().map(|edit| format!("Prosody's option will count again: {}", edit.line)));
            losses.extend(merged.warnings);
            losses.extend(
                merged.own_settings.iter().map(|setting| format!("Jitsi's own modules know nothing of {setting}")),
            );
        }
    }
    Ok(losses)
}

fn ways_to_the_daemon(survey: &Survey) -> BTreeSet<(&str, &Option<String>, &Option<String>)> {
    survey.hosts.iter().map(|host| (host.name.as_str(), &host.roomkey_url, &host.roomkey_api_token)).collect()
}

/// Fails if logins would fail, or revocations stop counting, without the daemon and the shim.
pub(super) async fn check_unused(args: &Args, source: &Source) -> Outcome {
    let survey = Prosody::find(args.prosody_config.as_deref()).and_then(|prosody| prosody.survey());
    // A Prosody that is not there, or cannot read its files, starts with no shim.
    if let Some(shim) = survey.as_ref().ok().and_then(|survey| survey.shim_in_force()) {
        return Err(Failure::Trouble(format!(
            "Prosody takes its token modules from {}. Switch it back first, which ends the meetings in progress and \
             lets revoked tokens in again: sudo roomkey setup --undo --restart",
            shim.path
        )));
    }
    let reports = control::ask(source, Order::ListenForShims).await.unwrap_or_default();
    match reports.iter().flat_map(|report| &report.shim_hosts).next() {
        Some(host) => Err(Failure::Trouble(format!(
            "the running Prosody of {} still asks this daemon. Restart it first, or stop the daemon if its logins may fail",
            crate::base::text::clip(host)
        ))),
        None => Ok(ExitCode::SUCCESS),
    }
}
