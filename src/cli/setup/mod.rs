//! `roomkey setup`: switches the Prosody of this machine to the shim, all or nothing.

mod changes;
mod comparison;
mod lua;
mod options;
mod plan;
mod prosody;
mod realms;
mod services;
mod shim;
mod switch;
mod undo;
mod unit;
mod variables;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{Failure, Outcome, doctor, print, tell};
use crate::config::Source;
pub(super) use comparison::{Comparison, compare};
use plan::Plan;
use prosody::Prosody;

/// What is shown in place of a secret.
const MASK: &str = "\"********\"";

#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo roomkey setup --dry-run
  sudo roomkey setup --restart
  sudo roomkey setup --undo --restart")]
pub(super) struct Args {
    /// Show the changes, with secrets masked, and make none
    #[arg(long)]
    dry_run: bool,
    /// Then restart Prosody, which ends the meetings in progress, and run doctor
    #[arg(long)]
    restart: bool,
    /// Take the shim out of Prosody's files again
    #[arg(long)]
    undo: bool,
    /// Without the package: also install a systemd unit for the daemon, and start it
    #[arg(long, conflicts_with = "undo")]
    service: bool,
    /// Prosody's main configuration file [default: the one that prosodyctl takes]
    #[arg(long, value_name = "FILE")]
    prosody_config: Option<PathBuf>,
    /// Where to write the shim [default: the package's own is used, else /usr/local/share/roomkey/prosody]
    #[arg(long, value_name = "DIR")]
    shim_dir: Option<PathBuf>,
    /// For the package's removal: fail if a Prosody depends on roomkey
    #[arg(long, hide = true, conflicts_with_all = ["dry_run", "restart", "undo", "service"])]
    check_unused: bool,
}

pub(super) async fn run(args: Args, mut source: Source) -> Outcome {
    // Prosody and the daemon have users of their own, whatever umask root has.
    rustix::process::umask(0o022.into());
    if args.check_unused {
        return undo::check_unused(&args, &source).await;
    }
    let shim_dir = args.shim_dir.as_deref().map(shim::entry_for).transpose()?;
    let prosody = Prosody::find(args.prosody_config.as_deref())?;
    source.file.get_or_insert_with(|| realms::USUAL_FILE.into());
    if args.undo {
        return undo::run(&args, &source, &prosody, shim_dir.as_deref());
    }
    let plan = Plan::make(&args, &source, &prosody, shim_dir.as_deref())
        .await
        .map_err(|failure| with_outcome(failure, true))?;
    plan.show()?;
    if args.dry_run {
        tell("This was a dry run: nothing has changed.");
        return Ok(ExitCode::SUCCESS);
    }
    plan.carry_out().await?;
    if args.restart {
        return doctor::run(doctor::Args::for_prosody(prosody.file.clone()), &source).await;
    }
    print(plan.what_is_left()).map(|()| ExitCode::SUCCESS)
}

/// Once these are caught, Ctrl-C or a dropped SSH session no longer ends the process between two writes.
struct Interruptions {
    _caught: Vec<Signal>,
}

impl Interruptions {
    fn hold() -> Result<Self, Failure> {
        let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
        let caught: io::Result<_> = kinds.into_iter().map(signal).collect();
        Ok(Self { _caught: caught.map_err(|error| Failure::Trouble(format!("cannot handle signals: {error}")))? })
    }
}

fn with_outcome(mut failure: Failure, is_as_before: bool) -> Failure {
    let (Failure::Usage(message) | Failure::Trouble(message)) = &mut failure;
    message.push_str(if is_as_before { "\nNothing has changed." } else { "\nSome changes remain; see above." });
    failure
}

fn sudo_hint(error: &io::Error) -> &'static str {
    let is_closed = error.kind() == io::ErrorKind::PermissionDenied && !rustix::process::geteuid().is_root();
    if is_closed { "; use sudo" } else { "" }
}
