//! `roomkey serve`: starts the daemon and follows its signals.

use std::collections::BTreeSet;
use std::process::ExitCode;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use super::control::{self, Order, Report};
use super::dev::Playground;
use super::logging::Log;
use super::{Failure, Outcome, rehearsal};
use crate::base::clock;
use crate::base::settings::ConfigError;
use crate::config::Source;
use crate::http::{App, Server};

/// A shim reports every two seconds.
const BETWEEN_REPORTS: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Try roomkey with no file: on loopback, with a random secret and a fresh key pair, and print sample tokens
    #[arg(long)]
    dev: bool,
    /// The address to listen on, in place of the setting `listen`
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<String>,
}

pub(super) async fn run(args: Args, mut source: Source) -> Outcome {
    let listen_to = |kind| signal(kind).map_err(|error| Failure::Trouble(format!("cannot handle signals: {error}")));
    let (mut reloads, mut terminations) = (listen_to(SignalKind::hangup())?, listen_to(SignalKind::terminate())?);
    let mut interrupts = listen_to(SignalKind::interrupt())?;
    let playground = args.dev.then(|| Playground::prepare(&mut source)).transpose()?;
    let as_commands_see_it = source.clone();
    source.variables.extend(args.listen.map(|address| ("ROOMKEY_LISTEN".into(), address)));
    let config = super::load(&source)?;
    let log = Log::start(config.log_level, config.server.json_logs);
    source.warnings().iter().for_each(|(warning, advice)| tracing::warn!(advice, "{warning}"));
    let (server_config, realms) = (config.server.clone(), config.realms.len());
    let app = App::start(config).await?;
    let mut orders = control::listen(&as_commands_see_it);
    let server = Server::bind(&server_config).map_err(Failure::Trouble)?;
    if let Some((playground, address)) = playground.as_ref().zip(server.address()) {
        playground.introduce(&source, address)?;
    }
    tracing::info!(version = env!("CARGO_PKG_VERSION"), realms, "started");
    notify(NotifyState::Ready);
    let until_stopped = async {
        loop {
            tokio::select! {
                _ = reloads.recv() => drop(reload(&app, &source, &log).await),
                Some((order, reply)) = orders.recv() => drop(reply.send(obey(order, &app, &source, &log).await)),
                _ = terminations.recv() => break,
                _ = interrupts.recv() => break,
            }
        }
        notify(NotifyState::Stopping);
        tracing::info!("stopping");
    };
    server.run(app.clone(), until_stopped).await;
    Ok(ExitCode::SUCCESS)
}

async fn obey(order: Order, app: &App, source: &Source, log: &Log) -> Report {
    match order {
        Order::Reload => match reload(app, source, log).await {
            Ok(warnings) => Report { warnings, ..Report::default() },
            Err(error) => Report { error: Some(error.0), ..Report::default() },
        },
        Order::Rehearse => {
            let source = source.clone();
            let outcome = tokio::task::spawn_blocking(move || rehearsal::rehearse(&source)).await;
            Report { error: outcome.unwrap_or_else(|error| Err(error.to_string())).err(), ..Report::default() }
        }
        Order::ListenForShims => {
            let since_ms = clock::now_millis();
            tokio::time::sleep(BETWEEN_REPORTS).await;
            Report { shim_hosts: app.shim_hosts(since_ms), ..Report::default() }
        }
    }
}

async fn reload(app: &App, source: &Source, log: &Log) -> Result<BTreeSet<String>, ConfigError> {
    let source = source.clone();
    let config = tokio::task::spawn_blocking(move || source.load())
        .await
        .unwrap_or_else(|error| Err(ConfigError(error.to_string())));
    let level = config.as_ref().ok().map(|config| config.log_level);
    let outcome = app.reload(config).await;
    match &outcome {
        Ok(warnings) => {
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            tracing::info!("configuration reloaded");
            level.into_iter().for_each(|level| log.set_level(level));
        }
        Err(error) => tracing::error!(why = error.0, "reload refused; the old configuration stays in force"),
    }
    outcome
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot tell systemd");
    }
}
