//! A real Prosody, with the shim first in its plugin paths.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::daemon::{http_client, send};
use super::process::{Output, Process, free_port, run};
use super::{provided, repository, within};

pub struct Prosody {
    pub port: u16,
    pub process: Process,
    pub programs: PathBuf,
    pub folder: TempDir,
}

/// Runs a test against each Prosody that `tests/run` provides.
pub fn each_version(test: impl Fn(&Path)) {
    for programs in provided("ROOMKEY_TEST_PROSODY").split(':') {
        println!("with {programs}");
        test(Path::new(programs));
    }
}

pub fn newest_version() -> PathBuf {
    provided("ROOMKEY_TEST_PROSODY").rsplit(':').next().unwrap().into()
}

/// A token host with its guest hosts and its MUC.
pub fn hosts(name: &str, host_options: &str, muc_options: &str) -> String {
    format!(
        r#"
VirtualHost "{name}"
  authentication = "token"
  {host_options}
VirtualHost "guest.{name}"
  authentication = "guest"
VirtualHost "anonymous.{name}"
  authentication = "anonymous"
Component "conference.{name}" "muc"
  modules_enabled = {{ "token_verification" }}
  {muc_options}
"#
    )
}

impl Prosody {
    /// `config` goes on from the global section, and may override it.
    pub fn start(programs: &Path, config: &str) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let (place, shim, helpers) = (folder.path().display(), repository("lua"), repository("tests/prosody"));
        let user = super::process::shell(folder.path(), "id -un; mkdir -p certs data/auth%2etest/accounts");
        fs::write(folder.path().join("data/auth%2etest/accounts/focus.dat"), "return { password = 'focus' };").unwrap();
        let main = format!(
            r#"
run_as_root = true; prosody_user = "{user}"; data_path = "{place}/data"
plugin_paths = {{ {shim:?}, {helpers:?} }}
modules_enabled = {{ "saslauth", "websocket", "bosh", "smacks", "ping", "probe" }}
modules_disabled = {{ "s2s", "s2s_auth_certs", "offline" }}
log = {{ debug = "*console" }}
statistics = "internal"; statistics_interval = "manual"
c2s_ports = {{}}; component_ports = {{}}; https_ports = {{}}
http_ports = {{ {port} }}; http_interfaces = {{ "127.0.0.1" }}; http_default_host = "auth.test"
network_settings = {{ tcp_backlog = 2048, nagle = false }}
consider_websocket_secure = true; consider_bosh_secure = true
admins = {{ "focus@auth.test" }}; component_admins_as_room_owners = true
muc_room_locking = false; muc_tombstones = false; muc_room_cache_size = 1000
storage = {{ smacks_h = "memory", config = "memory", state = "memory", persistent = "memory" }}
Include "site.cfg.lua"
VirtualHost "auth.test"
  authentication = "internal_plain"
"#
        );
        fs::write(folder.path().join("prosody.cfg.lua"), main).unwrap();
        fs::write(folder.path().join("site.cfg.lua"), config).unwrap();
        Self::launch(programs, folder, port)
    }

    /// Runs the `prosody.cfg.lua` in `folder`, which must serve HTTP on `port`.
    pub fn launch(programs: &Path, folder: TempDir, port: u16) -> Self {
        // Debian has two of the libraries that Jitsi's modules need for Lua 5.2 alone.
        super::process::shell(
            folder.path(),
            "mkdir lua; cp /usr/share/lua/5.2/basexx.lua /usr/share/lua/5.2/inspect.lua lua || true",
        );
        let mut command = program(programs, "prosody", folder.path());
        let process = Process::serve(command.arg("-F"), folder.path().join("prosody.log"), port);
        Self { port, process, programs: programs.into(), folder }
    }

    pub fn reconfigure(&self, from: &str, to: &str) {
        let file = self.folder.path().join("site.cfg.lua");
        fs::write(&file, fs::read_to_string(&file).unwrap().replace(from, to)).unwrap();
        let reloads = || self.log().matches("Reloading configuration").count();
        let before = reloads();
        self.process.signal(Signal::HUP);
        within(10.0, "Prosody reloads", || reloads() > before);
    }

    pub fn control(&self, words: &[&str]) -> Output {
        run(program(&self.programs, "prosodyctl", self.folder.path()).args(words))
    }

    pub fn log(&self) -> String {
        self.process.log()
    }

    /// The sessions, the counters, and the events since the last look.
    pub fn probe(&self) -> Value {
        send(http_client().get(format!("http://127.0.0.1:{}/probe", self.port))).body
    }

    /// Has the probe `reload` or `unload` a module, or `ban` those whom it was asked to ban late.
    pub fn manage(&self, action: &str, host: &str, module: &str) -> String {
        send(http_client().get(format!("http://127.0.0.1:{}/manage?{action},{host},{module}", self.port))).text
    }

    pub fn session(&self, jid: &str) -> Value {
        self.probe()["sessions"][jid].take()
    }
}

pub fn program(programs: &Path, name: &str, folder: &Path) -> Command {
    let mut command = Command::new(programs.join(name));
    command.arg("--config").arg(folder.join("prosody.cfg.lua")).current_dir(folder);
    command.env("LUA_PATH", format!("{}/lua/?.lua;;", folder.display()));
    command
}

impl Drop for Prosody {
    fn drop(&mut self) {
        let log = self.log();
        let error = log
            .find("stack traceback")
            .map(|at| &log[log.floor_char_boundary(at.saturating_sub(400))..log.floor_char_boundary(at + 900)]);
        assert!(error.is_none() || std::thread::panicking(), "a Lua error:\n{}", error.unwrap());
    }
}
