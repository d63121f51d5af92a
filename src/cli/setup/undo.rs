//! `setup --undo`, and the question whether roomkey may be removed.

use std::process::ExitCode;

use super::changes::{self, Journal};
use super::prosody::Prosody;
use super::services::Step;
use super::{Args, Interruptions, switch};
use crate::cli::control::{self, Order};
use crate::cli::{Failure, Outcome, print, tell};
use crate::config::Source;

pub(super) fn run(args: &Args, prosody: &Prosody, shim_dir: Option<&str>) -> Outcome {
    let survey = prosody.survey()?;
    let files = switch::plan_undo(prosody, &survey, shim_dir)?;
    let keyless = survey.hosts.iter().find(|host| host.lacks_keys).filter(|_| survey.shim_in_force().is_some());
    if let Some(host) = keyless {
        let why = format!(
            "Prosody has no app_id, or no secret or key for {}, so Jitsi's own modules would refuse every token and let every guest \
             in. Put the realm's back into Prosody's options first; if it is in a variable, give setup that variable.",
            host.name
        );
        return Err(super::with_outcome(Failure::Usage(why), true));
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
    let made = journal.make(&files).and_then(|()| match prosody.survey()?.shim_in_force() {
        Some(shim) => Err(Failure::Trouble(format!("Prosody still takes the shim from {}", shim.path))),
        None => Ok(()),
    });
    if let Err(failure) = made {
        return Err(super::with_outcome(failure, journal.take_back()));
    }
    let restart = Step::restart_of(prosody);
    if args.restart {
        return restart.run().map(|()| ExitCode::SUCCESS);
    }
    tell(
        "A running Prosody keeps the shim, and needs the daemon, until it restarts. That ends the meetings in progress:",
    );
    print(restart.line()).map(|()| ExitCode::SUCCESS)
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
