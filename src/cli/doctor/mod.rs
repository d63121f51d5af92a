//! `roomkey doctor`: each finding says what to do.

mod daemon;
mod key_sources;
mod keys;
mod prosody;
mod sign_in;
mod store;

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::ExitCode;

use serde::Serialize;
use serde_json::json;

use super::{Failure, Outcome, print, print_json, rehearsal};
use crate::base::text;
use crate::config::{Config, Source};
use crate::realm::Realms;
pub(super) use daemon::ask_as_the_shim;

#[derive(clap::Args, Default)]
pub(super) struct Args {
    /// Do not expect a Prosody, as on a host that only serves keys or forward auth
    #[arg(long)]
    no_prosody: bool,
    /// Prosody's main configuration file [default: the one that prosodyctl takes]
    #[arg(long, value_name = "FILE", conflicts_with = "no_prosody")]
    prosody_config: Option<PathBuf>,
    /// For sign-in: Jicofo's configuration, which has a say in who moderates [default: /etc/jitsi/jicofo/jicofo.conf]
    #[arg(long, value_name = "FILE", conflicts_with = "no_prosody")]
    jicofo_config: Option<PathBuf>,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    pub(super) fn for_prosody(file: PathBuf) -> Self {
        Self { prosody_config: Some(file), ..Self::default() }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    Warn,
    Fail,
}

#[derive(Serialize)]
struct Finding {
    level: Level,
    subject: String,
    message: String,
    advice: String,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn ok(&mut self, subject: &str, message: impl AsRef<str>) {
        self.add(Level::Ok, subject, message, "");
    }

    fn add(&mut self, level: Level, subject: &str, message: impl AsRef<str>, advice: impl Into<String>) {
        self.0.push(Finding {
            level,
            subject: text::one_line(subject),
            message: text::one_line(message.as_ref()),
            advice: advice.into(),
        });
    }
}

pub(super) async fn run(args: Args, source: &Source) -> Outcome {
    let mut findings = Findings::default();
    let examined = async { examine(&args, source, super::load(source)?, &mut findings).await }.await;
    if let Err(Failure::Usage(why) | Failure::Trouble(why)) = &examined {
        findings.add(
            Level::Fail,
            "configuration",
            why,
            "Put that right, and run doctor again; if it is about access, as root.",
        );
    }
    let healthy = findings.0.iter().all(|finding| finding.level != Level::Fail);
    if args.json {
        print_json(&json!({"healthy": healthy, "findings": findings.0}))?;
    }
    for Finding { level, subject, message, advice } in findings.0.iter().filter(|_| !args.json) {
        match level {
            Level::Ok => print(format!("ok    {subject}: {message}"))?,
            Level::Warn => print(format!("WARN  {subject}: {message}\n      > {advice}"))?,
            Level::Fail => print(format!("FAIL  {subject}: {message}\n      > {advice}"))?,
        }
    }
    Ok(ExitCode::from(if examined.is_err() { 2 } else { u8::from(!healthy) }))
}

async fn examine(args: &Args, source: &Source, config: Config, findings: &mut Findings) -> Result<(), Failure> {
    let place = source.file.as_ref().map_or("the environment".into(), |file| file.display().to_string());
    findings.ok("configuration", format!("{place} is valid, with {} realm(s)", config.realms.len()));
    if config.realms.is_empty() && !args.no_prosody {
        let advice = "Run `roomkey setup`. If this host only serves keys, use --no-prosody.";
        findings.add(Level::Fail, "configuration", "there is no realm, so every token is refused", advice);
    }
    if let Err(why) = rehearsal::as_the_daemon(source, &config).await {
        let advice =
            "Give that user access, and run `roomkey reload`. Until then a restart may leave the site without logins.";
        findings.add(Level::Fail, "configuration", format!("the daemon cannot use it, {why}"), advice);
    }
    for (message, advice) in source.warnings() {
        findings.add(Level::Warn, "configuration", message, advice);
    }
    check_file_mode(source, findings);
    for (name, token) in [("api_token", &config.api_token), ("admin_token", &config.admin_token)] {
        token.iter().for_each(|token| keys::check_secret(name, token, findings));
    }
    let daemon = daemon::Daemon::of(&config);
    let server = config.server.clone();
    let realms = Realms::passing(config, None)?;
    keys::check(&realms, findings).await;
    store::check(&server, findings).await;
    let reports = daemon.check(source, &realms, !args.no_prosody, findings).await;
    sign_in::check(&realms, findings).await;
    if !args.no_prosody {
        prosody::check_files(source, args.prosody_config.as_deref(), &reports, findings);
        let jicofo = sign_in::Jicofo::read(args.jicofo_config.as_deref(), &source.variables);
        sign_in::check_moderators(&realms, &reports, &jicofo, findings);
    }
    Ok(())
}

fn check_file_mode(source: &Source, findings: &mut Findings) {
    let Some(file) = &source.file else { return };
    let is_open = file.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o004 != 0);
    let sets_secret = |line: &str| {
        line.split_once('=')
            .is_some_and(|(key, _)| ["app_secret", "api_token", "admin_token", "client_secret"].contains(&key.trim()))
    };
    if is_open && std::fs::read(file).is_ok_and(|bytes| text::decode_lossy(&bytes).0.lines().any(sets_secret)) {
        let advice = format!("Run `chmod o-r {}`.", file.display());
        findings.add(
            Level::Warn,
            "configuration",
            "the file holds a secret, and its mode lets every user read it",
            advice,
        );
    }
}
