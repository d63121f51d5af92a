//! `roomkey reload`.

use std::process::ExitCode;

use super::control::{self, Order, Report};
use super::{Failure, Outcome, tell};
use crate::base::text;
use crate::config::Source;

pub(super) async fn run(source: &Source) -> Outcome {
    if source.is_blank() {
        super::load(source)?;
    }
    let reports = reload(source).await?;
    if reports.is_empty() {
        let place = source.file.as_ref().map_or("these variables".into(), |file| file.display().to_string());
        return Err(Failure::Trouble(format!(
            "no daemon is running with {place}: start it, or give --config the path that the daemon was given"
        )));
    }
    for warning in reports.iter().flat_map(|report| &report.warnings) {
        tell(format!("warning: {}", text::one_line(warning)));
    }
    tell("Reloaded.");
    Ok(ExitCode::SUCCESS)
}

/// Empty if no daemon runs.
pub(super) async fn reload(source: &Source) -> Result<Vec<Report>, Failure> {
    let reports = control::ask(source, Order::Reload).await.map_err(Failure::Trouble)?;
    match reports.iter().find_map(|report| report.error.as_ref()) {
        Some(why) => Err(Failure::Trouble(format!("the daemon refused, and keeps its old configuration: {why}"))),
        None => Ok(reports),
    }
}
