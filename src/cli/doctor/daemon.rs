//! The doctor's look at the running daemon, and through it at Prosody.
//!
//! The shim reports to the daemon every two seconds. A fresh report proves what no look at Prosody's files can: that
//! the running process loaded the shim, and reaches the daemon.

use std::net::SocketAddr;
use std::time::{Duration, Instant, UNIX_EPOCH};

use serde::Deserialize;

use super::{Findings, Level, prosody};
use crate::base::text::{self, Secret};
use crate::base::tls;
use crate::config::{Config, Source, read_secret_file};
use crate::http::ShimReport;
use crate::realm::Realms;

const WAIT_FOR_SHIM: Duration = Duration::from_secs(5);

pub(super) struct Daemon {
    address: SocketAddr,
    token: Option<Secret>,
}

#[derive(Deserialize)]
struct Status {
    version: String,
    now_ms: i64,
    loaded_at_ms: i64,
    reload_error: Option<String>,
    store: crate::store::Status,
    realms: Vec<Named>,
    shims: Vec<ShimReport>,
}

#[derive(Deserialize)]
struct Named {
    name: String,
}

/// With the address and the token that the shim gets from `setup`.
pub(in crate::cli) async fn ask_as_the_shim(config: &Config) -> Result<(), String> {
    let daemon = Daemon { address: config.server.local_address(), token: config.api_token.clone() };
    daemon.status().await.map(drop).map_err(|why| format!("{} {why}", daemon.address))
}

impl Daemon {
    pub(super) fn of(config: &Config) -> Self {
        let address = config.server.local_address();
        let configured = config.api_token.clone().or_else(|| config.admin_token.clone());
        Self { address, token: configured.or_else(|| read_secret_file(&config.server.admin_token_path()).ok()) }
    }

    /// Gives the shims' reports.
    pub(super) async fn check(
        &self,
        source: &Source,
        realms: &Realms,
        expects_prosody: bool,
        findings: &mut Findings,
    ) -> Vec<ShimReport> {
        let status = match self.status().await {
            Ok(status) => status,
            Err(why) => {
                let advice = "Start it (`systemctl restart roomkey` or `roomkey serve`). Prosody can be checked only while it runs.";
                findings.add(Level::Fail, "daemon", format!("{} {why}", self.address), advice);
                return Vec::new();
            }
        };
        findings.ok("daemon", format!("roomkey {} answers on {}", status.version, self.address));
        check_is_current(&status, source, realms, findings);
        super::store::check_daemon(&status.store, findings);
        if !expects_prosody {
            return Vec::new();
        }
        let expected = prosody::expected_realms(realms);
        let reports = self.fresh_reports(&expected, status.now_ms).await;
        prosody::check(&expected, &reports, findings);
        reports
    }

    async fn fresh_reports(&self, realms: &[&str], since_ms: i64) -> Vec<ShimReport> {
        let started = Instant::now();
        loop {
            let mut reports = self.status().await.map(|status| status.shims).unwrap_or_default();
            reports.retain(|report| report.heard_at_ms >= since_ms);
            if prosody::is_complete(realms, &reports) || started.elapsed() > WAIT_FOR_SHIM {
                return reports;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    async fn status(&self) -> Result<Status, String> {
        let unreachable = |error: reqwest::Error| format!("does not answer: {}", text::causes(&error.without_url()));
        let client = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(3));
        let client = client.tls_backend_preconfigured(tls::client_config(rustls::RootCertStore::empty().into()));
        let request = client.build().map_err(unreachable)?.get(format!("http://{}/v1/inspect", self.address));
        let request = request.bearer_auth(self.token.as_ref().map_or("", Secret::expose));
        let response = request.send().await.map_err(unreachable)?;
        if response.status() == 401 {
            return Err("runs with another api_token than this configuration has".into());
        }
        serde_json::from_slice(&response.bytes().await.map_err(unreachable)?)
            .map_err(|_| "answers, but is not roomkey".into())
    }
}

fn check_is_current(status: &Status, source: &Source, realms: &Realms, findings: &mut Findings) {
    const RELOAD: &str = "Run `roomkey reload`.";
    let changed_at =
        source.file.as_ref().and_then(|file| file.metadata().ok()?.modified().ok()?.duration_since(UNIX_EPOCH).ok());
    if let Some(error) = &status.reload_error {
        let advice = match error.ends_with("takes a restart") {
            true => "Restart it, or take that change back and run `roomkey reload`.",
            false => {
                "Put that right, and run `roomkey reload`. With that fault a stopped daemon would not start again."
            }
        };
        findings.add(Level::Fail, "daemon", format!("its last reload was refused: {error}"), advice);
    } else if !status
        .realms
        .iter()
        .map(|realm| realm.name.as_str())
        .eq(realms.sorted().iter().map(|realm| realm.name()))
    {
        findings.add(Level::Fail, "daemon", "it runs with other realms than this configuration has", RELOAD);
    } else if changed_at.is_some_and(|changed_at| changed_at.as_millis() as i64 > status.loaded_at_ms) {
        findings.add(Level::Warn, "daemon", "the configuration has changed since the daemon read it", RELOAD);
    }
    if status.version != env!("CARGO_PKG_VERSION") {
        findings.add(Level::Warn, "daemon", "it is another version than this command", "Restart it.");
    }
}
