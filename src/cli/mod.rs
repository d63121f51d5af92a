//! The command line. Results go to standard output and messages to standard error.

mod control;
mod dev;
mod doctor;
mod explain;
mod keys;
mod logging;
mod mint;
mod packaging;
mod rehearsal;
mod reload;
mod revoke;
mod serve;
mod setup;
mod shell;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::MintError;
use crate::base::settings::ConfigError;
use crate::base::{files, limits, text};
use crate::config::{Config, Source};
use crate::refusal::{Code, Refusal};
use crate::store::StoreError;

/// Each thread has a heap of its own, and a few already outrun any number of Prosodys.
const MOST_THREADS: usize = 8;

/// Verifies Jitsi Meet tokens for Prosody, serves public keys and answers room checks over HTTP.
#[derive(Parser)]
#[command(name = "roomkey", version, max_term_width = 110)]
#[command(after_help = "Exit status: 0 done or allowed, 1 refused or unhealthy, 2 wrong usage or configuration.")]
struct Cli {
    /// The configuration file [default: Docker's JWT_* variables if set, else ./roomkey.toml, else /etc/roomkey/roomkey.toml]
    #[arg(long, short, global = true, env = "ROOMKEY_CONFIG", value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    config: Option<OsString>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon. SIGHUP reloads the configuration; SIGTERM stops it gracefully
    Serve(serve::Args),
    /// Have the running daemon read its configuration again, and say why if it refuses
    Reload,
    /// Switch this machine's Prosody to roomkey, or back
    Setup(setup::Args),
    /// Make a token that a realm accepts
    Mint(Box<mint::Args>),
    /// Show every check of a token, and what to change. Needs no running daemon
    Explain(explain::Args),
    /// Check the configuration, the keys, the store, the daemon and Prosody
    Doctor(doctor::Args),
    /// Make, host, list and remove public keys
    #[command(subcommand)]
    Keys(keys::Command),
    /// Take tokens back, list what is revoked, or undo it. Works whether the daemon is up or down
    Revoke(revoke::Args),
    /// Write the Prosody shim that matches this binary into a folder
    Shim {
        /// The folder to put first in Prosody's plugin_paths
        folder: PathBuf,
    },
    /// Print the completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the man page, or write one for each command into a folder
    Man {
        /// Where to write the pages
        folder: Option<PathBuf>,
    },
}

/// A command that could not do its job.
enum Failure {
    /// Wrong usage or configuration.
    Usage(String),
    /// Refused, or something is out of order.
    Trouble(String),
}

type Outcome = Result<ExitCode, Failure>;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    // Compose passes on a variable that was left blank.
    let config = config.filter(|file| !file.is_empty()).map(PathBuf::from);
    let mut runtime = match std::thread::available_parallelism().map_or(1, usize::from) {
        cores @ 2.. if matches!(command, Command::Serve(_)) => {
            let mut runtime = tokio::runtime::Builder::new_multi_thread();
            runtime.worker_threads(cores.min(MOST_THREADS));
            runtime
        }
        // With one core, a second thread would only add hand-overs.
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    let outcome = match runtime.enable_all().max_blocking_threads(32).build() {
        Ok(runtime) => {
            let outcome = runtime.block_on(run(command, Source::find(config)));
            // A name look-up cannot be cancelled, and must not hold up the exit.
            runtime.shutdown_background();
            outcome
        }
        Err(error) => Err(Failure::Trouble(format!("cannot start: {error}"))),
    };
    outcome.unwrap_or_else(|failure| {
        let (Failure::Usage(message) | Failure::Trouble(message)) = &failure;
        tell(format!("roomkey: {message}"));
        ExitCode::from(if matches!(failure, Failure::Usage(_)) { 2 } else { 1 })
    })
}

async fn run(command: Command, source: Source) -> Outcome {
    // Once it has been listened for, a write past a limit on file sizes fails as on a full disk, and kills nothing.
    let _ = tokio::signal::unix::signal(rustix::process::Signal::XFSZ.as_raw().into());
    match command {
        Command::Serve(args) => serve::run(args, source).await,
        Command::Reload => reload::run(&source).await,
        Command::Setup(args) => setup::run(args, source).await,
        Command::Mint(args) => mint::run(*args, load(&source)?).await,
        Command::Explain(args) => explain::run(args, load(&source)?).await,
        Command::Doctor(args) => doctor::run(args, &source).await,
        Command::Keys(command) => keys::run(command, &source),
        Command::Revoke(args) => revoke::run(args, load(&source)?).await,
        Command::Shim { folder } => packaging::write_shim(&folder),
        Command::Completions { shell } => packaging::completions(shell),
        Command::Man { folder } => packaging::man(folder.as_deref()),
    }
}

/// The configuration, for a command that can do nothing without one.
fn load(source: &Source) -> Result<Config, Failure> {
    if source.is_blank() {
        return Err(Failure::Usage(
            "no configuration: give --config FILE, or write ./roomkey.toml or /etc/roomkey/roomkey.toml, or set JWT_APP_ID. \
             To try roomkey without one, run `roomkey serve --dev`"
                .into(),
        ));
    }
    Ok(source.load()?)
}

/// Prints a result. A reader that has had enough, as `head` does, is no error.
fn print(line: impl Display) -> Result<(), Failure> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::Trouble(format!("cannot print: {error}")))
        }
        _ => Ok(()),
    }
}

fn print_json(value: &impl serde::Serialize) -> Result<(), Failure> {
    print(serde_json::to_string_pretty(value).expect("results are plain data"))
}

fn tell(message: impl Display) {
    // There is nowhere left to report that standard error is closed.
    let _ = writeln!(io::stderr(), "{message}");
}

/// A file, or standard input for `-`.
fn read_input(path: &Path, limit: usize) -> Result<Vec<u8>, Failure> {
    let (name, bytes) = match path.to_str() {
        Some("-") => ("standard input".into(), files::read_from(io::stdin(), limit)),
        _ => (path.display().to_string(), files::read(path, limit)),
    };
    bytes.map_err(|error| Failure::Usage(format!("cannot read {}: {error}", text::clip(&name))))
}

/// The argument itself, or standard input for `-`.
fn read_argument(argument: &str) -> Result<String, Failure> {
    match argument {
        "-" => Ok(text::decode_lossy(&read_input(Path::new("-"), limits::BODY_BYTES)?).0.into()),
        _ => Ok(argument.into()),
    }
}

/// Seconds, or a time with units such as `90m`.
fn parse_seconds(text: &str) -> Result<u32, String> {
    let with_units = || humantime::parse_duration(text).ok().and_then(|duration| duration.as_secs().try_into().ok());
    text.parse()
        .ok()
        .or_else(with_units)
        .filter(|seconds| *seconds > 0)
        .ok_or_else(|| "expected seconds, or a time such as 90m or 2h".into())
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.0)
    }
}

impl From<MintError> for Failure {
    fn from(error: MintError) -> Self {
        Self::Usage(error.0)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Trouble(error.to_string())
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal.code() {
            Code::BadRequest | Code::RealmUnknown => Self::Usage(refusal.hint().replace("`realm`", "--realm")),
            _ => Self::Trouble(refusal.hint().into()),
        }
    }
}
