//! The whole switch: worked out without touching anything, then made, proved, and kept or taken back.

use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::changes::{self, Change, Journal};
use super::prosody::{Prosody, Survey};
use super::realms::{self, Merged};
use super::services::{self, Step};
use super::switch::{self, Goal};
use super::unit::Unit;
use super::{Args, Interruptions, shim};
use crate::cli::control::{self, Order};
use crate::cli::{Failure, doctor, print, rehearsal, reload, shell, tell};
use crate::config::{Config, Source};

/// A daemon that is active but does not answer is of an earlier version, so a plain start would not do.
const START: &[&str] = &["systemctl", "restart", "roomkey"];

pub(super) struct Plan<'a> {
    source: &'a Source,
    prosody: &'a Prosody,
    restarts: bool,
    /// Whether Prosody's files had this very shim first already.
    was_switched: bool,
    config: Config,
    goal: Goal,
    daemon: Daemon,
    shim_files: Vec<Change>,
    realms: Merged,
    prosody_files: Vec<Change>,
}

enum Daemon {
    Running,
    /// It has a unit, which is left for the operator to start.
    Stopped,
    ToStart,
    ToInstall(Unit),
    /// What answers at its address does not read this file, or is too old for `reload`.
    Foreign,
    Absent,
}

impl<'a> Plan<'a> {
    pub(super) async fn make(
        args: &Args,
        source: &'a Source,
        prosody: &'a Prosody,
        shim_dir: Option<&str>,
    ) -> Result<Self, Failure> {
        let file = source.file.clone().unwrap_or_default();
        let survey = prosody.survey()?;
        if let Some(error) = &survey.export_error {
            return Err(Failure::Usage(format!("cannot read Prosody's token options: {error}")));
        }
        let realms = realms::merge(source, &file, &survey)?;
        if realms.names.is_empty() {
            return Err(without_tokens(&survey));
        }
        realms.warnings.iter().for_each(|warning| tell(format!("warning: {warning}")));
        let config = source.load_from(&file, &realms.change.after).map_err(|error| {
            Failure::Usage(format!("with Prosody's token options in it, the configuration would not load: {error}"))
        })?;
        let daemon = Daemon::find(args, source, &file, &config).await?;
        let (folder, shim_files) = shim::plan(shim_dir, &survey)?;
        let goal = Goal::new(folder, realms.names.clone(), &config);
        let prosody_files = switch::plan(prosody, &survey, &goal)?;
        let (restarts, was_switched) =
            (args.restart, goal.is_first(&survey) && !shim_files.iter().any(Change::is_needed));
        Ok(Self { source, prosody, restarts, was_switched, config, goal, daemon, shim_files, realms, prosody_files })
    }

    pub(super) fn show(&self) -> Result<(), Failure> {
        let written = self.shim_files.iter().filter(|file| file.is_needed()).count();
        if written > 0 {
            print(format!("{}\n  gets {written} file(s) of the shim", self.goal.folder))?;
        }
        let mut others = vec![self.realms.change.clone()];
        others.extend(self.prosody_files.iter().cloned());
        if let Daemon::ToInstall(unit) = &self.daemon {
            others.push(unit.change.clone());
        }
        if written == 0 && !others.iter().any(Change::is_needed) {
            tell("Nothing to change.");
        }
        changes::show(&others)
    }

    pub(super) async fn carry_out(&self) -> Result<(), Failure> {
        let (_held, mut journal) = (Interruptions::hold()?, Journal::default());
        let restart = Step::restart_of(self.prosody);
        let (failure, has_restarted) = match self.write_and_prove(&mut journal).await {
            Err(failure) => (failure, false),
            Ok(()) if !self.restarts => return Ok(()),
            Ok(()) => match restart.run() {
                Ok(()) => return Ok(()),
                Err(failure) => (failure, true),
            },
        };
        if let Daemon::ToInstall(unit) = &self.daemon {
            unit.withdraw();
        }
        let is_as_before = journal.take_back();
        // Both are only to bring back what ran before, and the first failure is the one to report.
        let _ = (reload::reload(self.source).await, has_restarted.then(|| restart.run()));
        Err(super::with_outcome(failure, is_as_before))
    }

    /// Tells what remains to be done, and gives the command for it.
    pub(super) fn what_is_left(&self) -> String {
        let again = |flags: &str| {
            let given = std::env::args_os().skip(1).map(shell::word).collect::<Vec<_>>().join(" ");
            format!("{}{} {given} {flags}", services::sudo(), shell::own_name())
        };
        let mut restart = Step::restart_of(self.prosody).line();
        match self.daemon {
            Daemon::Absent if services::has_systemd() => {
                tell(
                    "No daemon runs yet. This makes it a service, and restarts Prosody, which ends the meetings in progress:",
                );
                return again("--service --restart");
            }
            Daemon::Absent => tell(format!("No daemon runs yet. Start it first: {}", serve_line(self.source))),
            Daemon::Stopped => restart = format!("{} && {restart}", Step::new(START).line()),
            Daemon::Foreign => tell(format!("warning: {}", foreign(self.source, &self.config))),
            Daemon::Running if self.was_switched && self.prosody_files.iter().any(Change::is_needed) => {
                tell("warning: token logins fail until Prosody has read the shim's new options. This ends no meeting:");
                return Step::reload_of(self.prosody).line();
            }
            Daemon::Running if services::has_systemd() && services::unit_text("roomkey").is_none() => {
                tell(format!("To make the daemon a service, with its state, stop it and run: {}", again("--service")));
            }
            _ => {}
        }
        tell(match self.was_switched {
            true => {
                "The shim was in place already. Only if Prosody has not restarted since it came, or since an upgrade:"
            }
            false => {
                "Prosody takes the shim when it restarts, which ends the meetings in progress. Then run `roomkey doctor`."
            }
        });
        restart
    }

    /// Prosody's files come last, so that even a power cut leaves no site that asks for a realm which is not there.
    async fn write_and_prove(&self, journal: &mut Journal) -> Result<(), Failure> {
        journal.make(&self.shim_files)?;
        self.close_to_others(journal)?;
        journal.make(std::slice::from_ref(&self.realms.change))?;
        match &self.daemon {
            Daemon::ToInstall(unit) => unit.install(journal)?,
            _ => rehearsal::as_the_daemon(self.source, &self.config)
                .await
                .map_err(|why| Failure::Trouble(format!("the daemon could not use its configuration, {why}")))?,
        }
        match self.daemon {
            Daemon::Running => drop(reload::reload(self.source).await?),
            Daemon::ToStart => Step::new(START).run()?,
            _ => {}
        }
        if matches!(self.daemon, Daemon::Running | Daemon::ToStart | Daemon::ToInstall(_)) {
            doctor::ask_as_the_shim(&self.config).await.map_err(|why| {
                Failure::Trouble(format!(
                    "Prosody would not reach the daemon: {why}. Give setup the same ROOMKEY_ variables as the daemon \
                     has, or put those settings into the file"
                ))
            })?;
        }
        journal.make(&self.prosody_files)?;
        self.goal.check(&self.prosody.survey()?)?;
        self.prosody.load_shim()
    }

    /// A file that gets a secret is closed to other users, unless the daemon's is among them.
    fn close_to_others(&self, journal: &mut Journal) -> Result<(), Failure> {
        let path = &self.realms.change.path;
        let adds_secret = self.realms.edits.iter().any(|edit| edit.adds_secret);
        let Some(file) = path.metadata().ok().filter(|file| adds_secret && file.mode() & 0o004 != 0) else {
            return Ok(());
        };
        let is_in_group = |user: u32| {
            let groups = rehearsal::groups_of(&user.to_string()).unwrap_or_default();
            file.mode() & 0o040 != 0 && groups.iter().any(|group| group.as_raw() == file.gid())
        };
        if rehearsal::owner_of(&self.config.server.state_dir)
            .is_none_or(|(user, _)| user == file.uid() || is_in_group(user))
        {
            tell(format!("note: {} gets a secret, and so is closed to other users", path.display()));
            return journal.set_access(path, None, file.mode() & 0o7770);
        }
        tell(format!("warning: {} gets a secret, and its mode lets every user read it", path.display()));
        Ok(())
    }
}

impl Daemon {
    async fn find(args: &Args, source: &Source, file: &Path, config: &Config) -> Result<Self, Failure> {
        let is_running = !control::ask(source, Order::Rehearse).await.map_err(Failure::Trouble)?.is_empty();
        let is_taken = || TcpStream::connect_timeout(&config.server.local_address(), Duration::from_secs(2)).is_ok();
        let unit = services::unit_text("roomkey");
        let absolute = std::path::absolute(file).unwrap_or_else(|_| PathBuf::from(file));
        let has_unit = unit.as_ref().is_some_and(|unit| unit.contains(&*absolute.to_string_lossy()));
        let refuse = |why: String| Err(Failure::Trouble(why));
        match (is_running, has_unit) {
            (true, _) if args.service && !services::is_active("roomkey") => {
                refuse("a daemon that was started by hand holds the address: stop it, and run this again".into())
            }
            (true, _) => Ok(Self::Running),
            (false, true) if services::is_active("roomkey") || !is_taken() => {
                Ok(if args.restart || args.service { Self::ToStart } else { Self::Stopped })
            }
            _ if is_taken() && (args.restart || args.service) => refuse(foreign(source, config)),
            _ if is_taken() => Ok(Self::Foreign),
            _ if args.service && unit.is_some() => refuse(format!(
                "roomkey.service is there already, and reads another file than {}: give --config",
                file.display()
            )),
            _ if args.service => Unit::plan(file, config).map(Self::ToInstall),
            _ if args.restart => refuse(format!(
                "no daemon runs, so after a restart Prosody would refuse every token. Add --service to start it as a \
                 systemd unit; or run setup without --restart, and then `{}`",
                serve_line(source)
            )),
            _ => Ok(Self::Absent),
        }
    }
}

fn serve_line(source: &Source) -> String {
    format!("{} serve --config {}", shell::own_name(), shell::word(source.file.clone().unwrap_or_default()))
}

fn foreign(source: &Source, config: &Config) -> String {
    format!(
        "what answers on {} is not a daemon of this version that reads {}: stop it, or restart it with that file",
        config.server.local_address(),
        source.file.clone().unwrap_or_default().display()
    )
}

fn without_tokens(survey: &Survey) -> Failure {
    if let Some(host) = survey.hosts.iter().find(|host| host.authentication == "matrix_user_verification") {
        return Failure::Usage(format!(
            "{} has Matrix check its users, so there are no tokens for roomkey to check. To take tokens as well, use \
             authentication = \"hybrid_matrix_token\" with an app_id and an app_secret",
            host.name
        ));
    }
    let host = survey.base_domain.as_deref().unwrap_or("meet.example.com");
    Failure::Usage(format!(
        "no VirtualHost of Prosody's takes tokens. To have tokens in place of its present logins, set these in the \
         site's file, and run setup again:\n\n\
         VirtualHost \"{host}\"\n    \
             authentication = \"token\"\n    \
             app_id = \"my_app\"\n    \
             app_secret = \"...\"    -- the output of: openssl rand -hex 32\n\n\
         Component \"conference.{host}\" \"muc\"\n    \
             modules_enabled = {{ \"token_verification\" --[[ and those already there ]] }}\n"
    ))
}
