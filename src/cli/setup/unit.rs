//! `setup --service`: the package's systemd unit, for a binary that came without it.
//!
//! The unit follows the configuration and the state to where they are. Nothing is moved, so no revocation is left behind.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::changes::{Change, Journal};
use super::realms::USUAL_FILE;
use super::services::{self, Step};
use crate::cli::{Failure, rehearsal, shell};
use crate::config::Config;

const PACKAGED: &str = include_str!("../../../deploy/debian/roomkey.service");
const PLACE: &str = "/etc/systemd/system/roomkey.service";
const HOME: &str = "/var/lib/roomkey";

pub(super) struct Unit {
    pub(super) change: Change,
    config_file: PathBuf,
    /// None for the usual one, which systemd makes and gives to the user `roomkey`.
    own_state_dir: Option<PathBuf>,
}

impl Unit {
    pub(super) fn plan(config_file: &Path, config: &Config) -> Result<Self, Failure> {
        let program = std::env::current_exe().map_err(|error| Failure::Trouble(error.to_string()))?;
        if !services::has_systemd() {
            return Err(Failure::Usage("--service needs systemd, which does not run here".into()));
        }
        if ["/home", "/root", "/tmp", "/var/tmp"].iter().any(|hidden| program.starts_with(hidden)) {
            let install = format!("{}install {} /usr/local/bin/", services::sudo(), shell::word(&program));
            return Err(Failure::Usage(format!(
                "a service cannot run this program from where it is: `{install}`, and use that"
            )));
        }
        let [program, file, state, keys] =
            [&program, config_file, &config.server.state_dir, &config.keys_dir].map(quoted);
        let mut unit = PACKAGED.replace("/usr/bin/roomkey", &program?).replace(USUAL_FILE, &file?);
        let own_state_dir = Some(config.server.state_dir.clone()).filter(|folder| !folder.starts_with(HOME));
        let mut user = "roomkey".into();
        if let Some(folder) = &own_state_dir {
            let folder = std::path::absolute(folder).unwrap_or_default();
            let (owner, group) =
                folder.ancestors().find_map(|at| at.metadata().ok()).map_or((0, 0), |at| (at.uid(), at.gid()));
            user = rehearsal::name_of(owner);
            unit = unit
                .replace("User=roomkey\nGroup=roomkey", &format!("User={user}\nGroup={group}"))
                .replace(
                    "StateDirectory=roomkey\nStateDirectoryMode=0750",
                    &format!("ReadWritePaths={} -{}", state?, keys?),
                )
                .replace("ProtectHome=yes", "ProtectHome=read-only")
                // That user may be a person, whose other programs must keep their shared memory.
                .replace("RemoveIPC=yes\n", "")
                .replace(" -\"", " \"-");
        }
        let notes = vec![format!("runs the daemon as {user}, with its state in {}", config.server.state_dir.display())];
        let change = Change { after: unit.into(), notes, ..Change::open(PLACE.into())? };
        Ok(Self { change, config_file: config_file.into(), own_state_dir })
    }

    pub(super) fn install(&self, journal: &mut Journal) -> Result<(), Failure> {
        match &self.own_state_dir {
            Some(folder) => journal.make_folder(folder)?,
            None => self.admit_system_user(journal)?,
        }
        journal.make(std::slice::from_ref(&self.change))?;
        Step::new(&["systemctl", "daemon-reload"]).run()?;
        Step::new(&["systemctl", "enable", "--now", "--quiet", "roomkey"]).run()
    }

    /// To be called while the unit's file is still there.
    pub(super) fn withdraw(&self) {
        // It fails where the unit never got that far, and systemctl says so itself.
        let _ = Step::new(&["systemctl", "disable", "--now", "--quiet", "roomkey"]).run();
    }

    fn admit_system_user(&self, journal: &mut Journal) -> Result<(), Failure> {
        if rehearsal::groups_of("roomkey").is_none() {
            let flags =
                ["--system", "--user-group", "--no-create-home", "--home-dir", HOME, "--shell", "/usr/sbin/nologin"];
            Step::new(&[&["useradd"], &flags[..], &["roomkey"]].concat()).run()?;
        }
        let group = rehearsal::groups_of("roomkey").and_then(|groups| Some(groups.first()?.as_raw()));
        journal.set_access(&self.config_file, group, 0o640)
    }
}

fn quoted(path: &Path) -> Result<String, Failure> {
    let absolute = std::path::absolute(path).unwrap_or_default();
    let is_plain = |text: &&str| !text.contains(['"', '\'', '\\', '%', '$']) && !text.contains(char::is_control);
    match absolute.to_str().filter(is_plain) {
        Some(text) if text.contains(' ') => Ok(format!("\"{text}\"")),
        Some(text) => Ok(text.into()),
        None => Err(Failure::Usage(format!("a unit cannot name the path {}: choose a plainer one", path.display()))),
    }
}
