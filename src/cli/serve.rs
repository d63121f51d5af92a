//! `roomkey serve`: starts the daemon and follows its signals.

use std::process::ExitCode;

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

use super::dev::Playground;
use super::logging::Log;
use super::{Failure, Outcome};
use crate::config::Source;
use crate::http::{App, Server};
use crate::settings::ConfigError;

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
    source.variables.extend(args.listen.map(|address| ("ROOMKEY_LISTEN".into(), address)));
    let config = super::load(&source)?;
    let log = Log::start(config.log_level, config.server.json_logs);
    let (server_config, realms) = (config.server.clone(), config.realms.len());
    let app = App::start(config).await?;
    let server = Server::bind(&server_config).map_err(Failure::Trouble)?;
    if let Some((playground, address)) = playground.as_ref().zip(server.address()) {
        playground.introduce(&source, address)?;
    }
    tracing::info!(version = env!("CARGO_PKG_VERSION"), realms, "started");
    notify(NotifyState::Ready);
    let until_stopped = async {
        loop {
            tokio::select! {
                _ = reloads.recv() => reload(&app, &source, &log).await,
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

async fn reload(app: &App, source: &Source, log: &Log) {
    let source = source.clone();
    let config = tokio::task::spawn_blocking(move || source.load())
        .await
        .unwrap_or_else(|error| Err(ConfigError(error.to_string())));
    let level = config.as_ref().ok().map(|config| config.log_level);
    match app.reload(config).await {
        Ok(()) => {
            tracing::info!("configuration reloaded");
            level.into_iter().for_each(|level| log.set_level(level));
        }
        Err(error) => tracing::error!(why = error.0, "reload refused; the old configuration stays in force"),
    }
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot tell systemd");
    }
}
