//! For `doctor`: how this machine's Prosody would differ from the daemon if it read its files now.

use std::path::Path;

use super::prosody::Prosody;
use super::realms;
use super::switch::Goal;
use crate::cli::Failure;
use crate::config::Source;

pub(in crate::cli) struct Comparison {
    /// What would go wrong at Prosody's next reload or restart.
    pub(in crate::cli) hazards: Vec<String>,
    /// What `setup` would change in the realms.
    pub(in crate::cli) changes: Vec<String>,
    /// What it would leave unlike Prosody's options.
    pub(in crate::cli) differences: Vec<String>,
}

/// `asked` has the realms on which a running Prosody reports. None if no Prosody here has to do with this daemon.
pub(in crate::cli) fn compare(
    source: &Source,
    named: Option<&Path>,
    asked: &[String],
) -> Result<Option<Comparison>, Failure> {
    let Some(file) = source.file.as_ref().filter(|_| named.is_some() || Prosody::is_installed()) else {
        return Ok(None);
    };
    rustix::process::umask(0o022.into());
    let prosody = Prosody::find(named)?;
    let survey = prosody.survey()?;
    let (shim, config) = (survey.shim_in_force(), source.load()?);
    let goal =
        |realms: &[String]| Goal::new(shim.map(|shim| shim.path.clone()).unwrap_or_default(), realms.into(), &config);
    if !asked.is_empty() && !survey.hosts.iter().any(|host| asked.contains(&host.realm)) {
        return Err(Failure::Usage(format!("{} has none of the hosts that ask this daemon", prosody.file.display())));
    }
    let merged = realms::merge(source, file, &survey)?;
    if asked.is_empty() && !(shim.is_some() && goal(&merged.names).is_asked_by(&survey)) {
        return Ok(None);
    }
    let hazards = match shim {
        Some(_) => goal(asked).lost_options(&survey),
        None => vec!["they no longer have the shim, so revoked tokens open rooms again once Prosody restarts".into()],
    };
    let changes = merged.edits.into_iter().map(|edit| edit.line).collect();
    Ok(Some(Comparison { hazards, changes, differences: merged.warnings }))
}
