//! Starting the daemon and restarting Prosody, with systemd or without.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

use super::prosody::Prosody;
use crate::cli::{Failure, shell};

const INIT_SCRIPT: &str = "/etc/init.d/prosody";

/// A command that is either run, or left for the operator.
pub(super) struct Step(Vec<String>);

impl Step {
    pub(super) fn new(words: &[&str]) -> Self {
        Self(words.iter().map(ToString::to_string).collect())
    }

    pub(super) fn restart_of(prosody: &Prosody) -> Self {
        Self::for_prosody(prosody, "restart")
    }

    pub(super) fn reload_of(prosody: &Prosody) -> Self {
        Self::for_prosody(prosody, "reload")
    }

    /// The unit serves the usual configuration, or one that it names. Any other belongs to another Prosody.
    fn for_prosody(prosody: &Prosody, verb: &str) -> Self {
        let file = prosody.file.to_string_lossy();
        match unit_text("prosody") {
            Some(unit) if prosody.is_usual || unit.contains(&*file) => Self::new(&["systemctl", verb, "prosody"]),
            // The prosodyctl of Prosody 13's package restarts nothing, and points to this.
            _ if prosody.is_usual && Path::new(INIT_SCRIPT).exists() => Self::new(&[INIT_SCRIPT, verb]),
            _ if prosody.is_usual => Self::new(&["prosodyctl", verb]),
            _ => Self::new(&["prosodyctl", "--config", &file, verb]),
        }
    }

    pub(super) fn run(&self) -> Result<(), Failure> {
        let status = Command::new(&self.0[0]).args(&self.0[1..]).stdin(Stdio::null()).stdout(io::stderr()).status();
        match status {
            Ok(status) if status.success() => Ok(()),
            Ok(status) => Err(Failure::Trouble(format!("`{}` failed ({status})", self.words()))),
            Err(error) => Err(Failure::Trouble(format!("cannot run `{}`: {error}", self.words()))),
        }
    }

    /// As the operator would type it.
    pub(super) fn line(&self) -> String {
        format!("{}{}", sudo(), self.words())
    }

    fn words(&self) -> String {
        self.0.iter().map(shell::word).collect::<Vec<_>>().join(" ")
    }
}

/// What this command was started with.
pub(super) fn sudo() -> &'static str {
    if std::env::var_os("SUDO_USER").is_some() { "sudo " } else { "" }
}

pub(super) fn has_systemd() -> bool {
    systemctl(&["show", "--property=Version"]).is_some()
}

/// None without such a unit, or without a running systemd.
pub(super) fn unit_text(name: &str) -> Option<String> {
    systemctl(&["cat", &format!("{name}.service")]).filter(|_| has_systemd())
}

pub(super) fn is_active(name: &str) -> bool {
    systemctl(&["is-active", name]).is_some()
}

fn systemctl(words: &[&str]) -> Option<String> {
    let output = Command::new("systemctl").args(words).output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).into())
}
