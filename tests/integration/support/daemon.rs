//! The real `roomkey` binary: its folder, its commands and its API.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use reqwest::blocking::{Client, RequestBuilder};
use reqwest::header::HeaderMap;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::process::{Output, Process, free_port, run};
use super::tokens::SECRET;
use super::{open_api, within};

pub const BINARY: &str = env!("CARGO_BIN_EXE_roomkey");

pub struct Daemon {
    pub folder: TempDir,
    pub port: u16,
    pub http: Client,
    pub variables: Vec<(String, String)>,
    /// A shell command, such as `ulimit`, to run before the daemon.
    pub prelude: String,
    process: Option<Process>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    pub body: Value,
}

/// The realm `meet.test` with a shared secret, and `more` in its table.
pub fn secret_realm(more: &str) -> String {
    format!("[realm.\"meet.test\"]\napp_id = \"app\"\napp_secret = \"{SECRET}\"\n{more}\n")
}

/// The realm `meet.test`, with its keys and all else in `more`.
pub fn key_realm(more: &str) -> String {
    format!("[realm.\"meet.test\"]\napp_id = \"app\"\n{more}\n")
}

pub fn http_client() -> Client {
    let builder =
        Client::builder().no_proxy().timeout(Duration::from_secs(30)).pool_idle_timeout(Duration::from_secs(2));
    // Loading the system's roots would be most of a test's time.
    builder.tls_certs_only([]).build().unwrap()
}

/// Fails if a daemon's answer is not as `/openapi.json` describes it.
pub fn send(request: RequestBuilder) -> Answer {
    let (client, request) = request.build_split();
    let request = request.unwrap();
    let asked = open_api::is_checked(&request).then(|| request.try_clone().expect("the body is no stream"));
    let response = client.execute(request).unwrap();
    // After a redirect, the answer is another server's.
    let asked = asked.filter(|asked| asked.url() == response.url());
    let (status, headers) = (response.status().as_u16(), response.headers().clone());
    let text = response.text().unwrap();
    let answer = Answer { status, headers, body: serde_json::from_str(&text).unwrap_or_default(), text };
    asked.inspect(|asked| open_api::check(asked, &answer));
    answer
}

impl Answer {
    /// The status and the code, as in "401 expired"; just "200" where all is well.
    pub fn verdict(&self) -> String {
        format!("{} {}", self.status, self.body["code"].as_str().unwrap_or_default()).trim_end().into()
    }

    pub fn hint(&self) -> &str {
        self.body["hint"].as_str().unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("<absent>", |value| value.to_str().unwrap())
    }
}

impl Daemon {
    /// A folder with a configuration, and no process yet.
    pub fn prepare(config: &str) -> Self {
        // Some tests hold more connections than the usual soft limit allows.
        let limit = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let daemon = Self {
            folder,
            port: free_port(),
            http: http_client(),
            variables: Vec::new(),
            prelude: ":".into(),
            process: None,
        };
        daemon.configure(config);
        daemon
    }

    pub fn run(config: &str) -> Self {
        let mut daemon = Self::prepare(config);
        daemon.start();
        daemon
    }

    pub fn configure(&self, config: &str) {
        self.write("roomkey.toml", format!("listen = \"127.0.0.1:{}\"\n{config}", self.port));
    }

    pub fn start(&mut self) {
        let mut command = Command::new("sh");
        command.arg("-c").arg(format!("{}; exec $LAUNCHER \"$0\" serve", self.prelude)).arg(BINARY);
        self.process = Some(Process::serve(self.prepared(&mut command), self.path("roomkey.log"), self.port));
        // A prelude that starts the daemon itself may start another release.
        let is_this_build = !self.prelude.ends_with(" serve");
        let config = fs::read_to_string(self.path("roomkey.toml")).unwrap_or_default();
        let public = config.lines().filter(|line| line.starts_with("keys_listen"));
        let public = public.filter_map(|line| line.rsplit(':').next()?.trim_matches(['"', '\'']).parse().ok());
        public.chain([self.port]).for_each(|port| open_api::set_checked(port, is_this_build));
    }

    pub fn stop(&mut self, signal: Signal) -> std::process::ExitStatus {
        self.http = http_client();
        self.process.take().unwrap().end(signal)
    }

    pub fn restart(&mut self) {
        assert!(self.stop(Signal::TERM).success());
        self.start();
    }

    /// Sends SIGHUP, and says whether the configuration was taken.
    pub fn reload(&self) -> bool {
        let outcomes = || ["configuration reloaded", "reload refused"].map(|line| self.log().matches(line).count());
        let before = outcomes();
        self.process().signal(Signal::HUP);
        within(20.0, "the reload ends", || outcomes() != before);
        outcomes()[0] > before[0]
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("roomkey.log")).unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        self.prepared(&mut command).args(words);
        command
    }

    /// Runs a command whose words hold no spaces.
    pub fn cli(&self, line: &str) -> Output {
        run(&mut self.command(&line.split(' ').collect::<Vec<_>>()))
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn get(&self, path: &str) -> Answer {
        send(self.http.get(self.url(path)))
    }

    pub fn post(&self, path: &str, body: Value) -> Answer {
        send(self.http.post(self.url(path)).json(&body))
    }

    pub fn admin(&self, method: &str, path: &str) -> RequestBuilder {
        let token = fs::read_to_string(self.path("state/admin_token")).unwrap();
        self.http.request(method.parse().unwrap(), self.url(path)).bearer_auth(token.trim())
    }

    pub fn revoke(&self, targets: Value) -> Answer {
        send(self.admin("POST", "/v1/revocations").json(&targets))
    }

    /// Checks a token for the room `alpha` of the only realm.
    pub fn verify(&self, token: &str) -> Answer {
        self.post("/v1/verify", json!({"token": token, "room": "alpha"}))
    }

    pub fn verdict(&self, token: &str) -> String {
        self.verify(token).verdict()
    }

    /// A login as the shim asks for it.
    pub fn login(&self, token: &str, session: &str) -> String {
        self.post("/v1/session/login", json!({"realm": "meet.test", "token": token, "session": session})).verdict()
    }

    /// The sum of the samples whose line holds every part.
    pub fn metric(&self, parts: &[&str]) -> f64 {
        let text = self.get("/metrics").text;
        let samples =
            text.lines().filter(|line| !line.starts_with('#') && parts.iter().all(|part| line.contains(part)));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    fn prepared<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command
            .current_dir(self.folder.path())
            .env_clear()
            .env("PATH", std::env::var("PATH").unwrap())
            .envs(self.variables.clone())
    }
}
