//! A site's files, beside a daemon.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::assert_has;
use crate::support::daemon::Daemon;
use crate::support::process::{Output, free_port, run, shell};
use crate::support::prosody::{Prosody, hosts};
use crate::support::tokens::SECRET;

pub const API_TOKEN: &str = "b41e07c9d5a2f8361c7e94d0a35b8f62";
pub const SITE: &str = "etc/conf.avail/site.cfg.lua";
pub const USUAL: &str = "plugin_paths = { \"/jitsi/\" }";

/// A daemon's folder that also holds Prosody's files.
pub struct Machine {
    pub daemon: Daemon,
    pub programs: PathBuf,
    pub port: u16,
}

pub fn token_site(paths: &str) -> String {
    format!("{paths}\n{}", hosts("meet.test", &format!("app_id = 'app'; app_secret = '{SECRET}'"), ""))
}

impl Machine {
    pub fn new(programs: &Path, main_paths: &str, site: &str) -> Self {
        let (daemon, port) = (Daemon::prepare(""), free_port());
        let (folder, user) = (daemon.folder.path().display(), shell(daemon.folder.path(), "id -un"));
        let main = format!(
            "run_as_root = true; prosody_user = '{user}'; data_path = '{folder}/data'; installer_plugin_path = '{folder}/data/custom_plugins'
             {main_paths}
             modules_enabled = {{ 'saslauth', 'websocket' }}; modules_disabled = {{ 's2s' }}; log = {{ info = '*console' }}
             c2s_ports = {{}}; component_ports = {{}}; https_ports = {{}}; consider_websocket_secure = true
             http_ports = {{ {port} }}; http_interfaces = {{ '127.0.0.1' }}; http_default_host = 'meet.test'
             VirtualHost 'localhost'
             Include 'conf.d/*.cfg.lua'"
        );
        daemon.write("etc/prosody.cfg.lua", main);
        daemon.write(SITE, site);
        shell(daemon.folder.path(), "mkdir data etc/conf.d etc/certs; ln -s ../conf.avail/site.cfg.lua etc/conf.d/");
        Self { daemon, programs: programs.into(), port }
    }

    pub fn setup(&self, flags: &str) -> Output {
        self.setup_with(flags, &[])
    }

    pub fn setup_with(&self, flags: &str, variables: &[(&str, &str)]) -> Output {
        self.run(&format!("setup --prosody-config etc/prosody.cfg.lua --shim-dir new/shim {flags}"), variables)
    }

    pub fn run(&self, line: &str, variables: &[(&str, &str)]) -> Output {
        let path = format!(
            "{}:{}:{}",
            self.daemon.path("bin").display(),
            self.programs.display(),
            std::env::var("PATH").unwrap()
        );
        run(self
            .daemon
            .command(&line.split_whitespace().collect::<Vec<_>>())
            .env("PATH", path)
            .envs(variables.to_vec()))
    }

    pub fn read(&self, file: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.daemon.path(file)).unwrap()).into()
    }

    /// The bytes, modes, owners, inodes and links of all under `paths`.
    pub fn picture(&self, paths: &str) -> String {
        let each = "-printf '%p %m %u %g %i %l\\n' -type f -exec sha256sum {} +";
        shell(self.daemon.folder.path(), &format!("find {paths} {each} 2>&1 | sort"))
    }

    pub fn everything(&self) -> String {
        self.picture("etc new roomkey.toml")
    }

    pub fn entry(&self) -> String {
        format!("\"{}/\"", self.daemon.path("new/shim").display())
    }

    pub fn start_prosody(&self) -> Prosody {
        let folder = tempfile::tempdir().unwrap();
        let main = format!("Include {:?}", self.daemon.path("etc/prosody.cfg.lua"));
        fs::write(folder.path().join("prosody.cfg.lua"), main).unwrap();
        Prosody::launch(&self.programs, folder, self.port)
    }

    #[track_caller]
    pub fn refuses(&self, flags: &str, code: i32, causes: &[&str]) {
        let before = self.everything();
        assert_has(self.setup(flags).failed(code), causes);
        assert_eq!(self.everything(), before);
    }
}
