//! `meet.test` as Jitsi's Debian packages set it up, from the files of the checkout that JITSI_PLUGINS lies in.

use std::fs;
use std::path::{Path, PathBuf};

use reqwest::blocking::RequestBuilder;
use tempfile::TempDir;

use crate::support::daemon::{Daemon, http_client};
use crate::support::jicofo::Jicofo;
use crate::support::process::{free_port, run, shell};
use crate::support::prosody::{Prosody, each_version, newest_version};
use crate::support::tokens::SECRET;
use crate::support::xmpp::{Client, Refused};
use crate::support::{provided, repository};

pub const HOST: &str = "VirtualHost \"meet.test\"";
pub const GUEST_HOST: &str = "VirtualHost \"guest.meet.test\"";
pub const MUC: &str = "Component \"conference.meet.test\" \"muc\"";
const PACKAGED_PLUGINS: &str = "/usr/share/jitsi-meet/prosody-plugins/";
const SITE_FILE: &str = "conf.avail/meet.test.cfg.lua";

/// Who checks the tokens.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Checker {
    Stock,
    /// After the README's steps, and nothing else.
    Roomkey,
    /// The same, and then the secret is taken out of Prosody's configuration.
    RoomkeyAlone,
    /// The shim's folder comes first, as Docker's override has it on any site, but there is no realm and no daemon.
    Shim,
}

/// The configuration of a site that does not run yet.
pub struct Plan {
    pub checker: Checker,
    programs: PathBuf,
    folder: TempDir,
    site_file: String,
}

pub struct Site {
    pub jicofo: Jicofo,
    pub prosody: Prosody,
    /// Runs only on a switched site.
    pub daemon: Daemon,
}

/// Runs a test on a switched site with each Prosody.
pub fn switched(checker: Checker, test: impl Fn(Plan)) {
    each_version(|programs| test(Plan::new(programs, checker)));
}

/// Runs it on a stock site first, which shows that what it expects is what such a site does.
pub fn stock_and_switched(checker: Checker, test: impl Fn(Plan)) {
    println!("with Jitsi's own token modules");
    test(Plan::new(&newest_version(), Checker::Stock));
    switched(checker, test);
}

/// One of the files that `jitsi-meet-prosody` installs, filled in as that package does.
pub fn packaged(name: &str) -> String {
    let file = Path::new(&provided("JITSI_PLUGINS")).join("../../doc/debian/jitsi-meet-prosody").join(name);
    let text = fs::read_to_string(&file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    text.replace("jitmeet.example.com", "meet.test")
        .replace("focusUser", "focus")
        .replace("\"polls\";", "")
        .replace("\r\n", "\n")
}

pub fn room(name: &str) -> String {
    format!("{name}@conference.meet.test")
}

impl Plan {
    /// With what `jitsi-meet-tokens` changes.
    fn new(programs: &Path, checker: Checker) -> Self {
        let (folder, site_file) = (tempfile::tempdir().unwrap(), packaged("prosody.cfg.lua-jvb.example"));
        let certificates = format!("{}/certs", folder.path().display());
        let mut plan = Self { checker, programs: programs.into(), folder, site_file };
        plan.replace(PACKAGED_PLUGINS, &provided("JITSI_PLUGINS"))
            .replace("/etc/prosody/certs", &certificates)
            .replace("authentication = \"jitsi-anonymous\"", "authentication = \"token\"")
            .replace("--app_id=\"example_app_id\"", "app_id=\"app\"")
            .replace("--app_secret=\"example_app_secret\"", &secret_line())
            .replace("--\"token_verification\"", "\"token_verification\"");
        plan
    }

    #[track_caller]
    pub fn replace(&mut self, from: &str, to: &str) -> &mut Self {
        assert!(self.site_file.contains(from), "Jitsi's site file has no {from:?}");
        self.site_file = self.site_file.replace(from, to);
        self
    }

    pub fn global(&mut self, options: &str) -> &mut Self {
        self.site_file.insert_str(0, &format!("{options}\n"));
        self
    }

    pub fn set(&mut self, section: &str, options: &str) -> &mut Self {
        self.replace(&format!("{section}\n"), &format!("{section}\n    {options}\n"))
    }

    pub fn enable(&mut self, section: &str, modules: &[&str]) -> &mut Self {
        let (start, list) = (self.site_file.find(section).unwrap(), "modules_enabled = {");
        let at = start + self.site_file[start..].find(list).unwrap() + list.len();
        modules.iter().for_each(|module| self.site_file.insert_str(at, &format!("\n        {module:?};")));
        self
    }

    pub fn append(&mut self, sections: &str) -> &mut Self {
        self.site_file += &format!("\n{sections}\n");
        self
    }

    pub fn add_plugins(&mut self, folder: &str) -> &mut Self {
        let jitsi = format!("{:?}", provided("JITSI_PLUGINS"));
        self.replace(&jitsi, &format!("{jitsi}, {folder:?}"))
    }

    pub fn add_guest_host(&mut self) -> &mut Self {
        self.append(
            "VirtualHost \"guest.meet.test\"
                 authentication = \"jitsi-anonymous\"; c2s_require_encryption = false
                 main_muc = \"conference.meet.test\"; modules_enabled = { \"ping\" }",
        )
    }

    /// Keys come from there, and there is no secret.
    pub fn use_key_server(&mut self, url: &str) -> &mut Self {
        self.replace(&secret_line(), &format!("asap_key_server = {url:?}"))
    }

    pub fn write(&self, name: &str, content: &str) -> PathBuf {
        let file = self.folder.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(&file, content).unwrap();
        file
    }

    pub fn start(mut self) -> Site {
        let (mut daemon, port) = (Daemon::prepare(""), free_port());
        if self.checker == Checker::Shim {
            let first = format!("roomkey_url = {:?}\nplugin_paths = {{ {:?},", daemon.url(""), repository("lua"));
            self.replace("plugin_paths = {", &first);
        }
        self.install(port);
        if matches!(self.checker, Checker::Roomkey | Checker::RoomkeyAlone) {
            daemon.start();
            self.switch(&daemon);
        }
        if self.checker == Checker::RoomkeyAlone {
            let switched = fs::read_to_string(self.folder.path().join(SITE_FILE)).unwrap();
            self.write(SITE_FILE, &switched.replace(&secret_line(), ""));
        }
        let prosody = Prosody::launch(&self.programs, self.folder, port);
        let log = prosody.log();
        assert!(!log.contains("Error initializing module") && !log.contains("Unable to load module"), "{log}");
        Site { jicofo: Jicofo::start(&prosody, "auth.meet.test", Some("focus.meet.test")), prosody, daemon }
    }

    /// The main file is that of Prosody's own package, but for its paths, and it talks to nothing but loopback.
    fn install(&self, port: u16) {
        let user = shell(
            self.folder.path(),
            &format!(
                "id -un; mkdir certs conf.d; ln -s ../{SITE_FILE} conf.d/
                 openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=meet.test \
                     -keyout certs/meet.test.key -out certs/meet.test.crt"
            ),
        );
        let place = self.folder.path().display();
        let confined = format!(
            r#"run_as_root = true; prosody_user = "{user}"; data_path = "{place}/data"; pidfile = "{place}/prosody.pid"
log = {{ info = "*console" }}
modules_disabled = {{ "s2s", "s2s_auth_certs", "dialback" }}
c2s_ports = {{}}; component_ports = {{}}; https_ports = {{}}
http_ports = {{ {port} }}; http_interfaces = {{ "127.0.0.1" }}; http_default_host = "meet.test"
"#
        );
        let mut main = fs::read_to_string(self.programs.join("../../etc/prosody/prosody.cfg.lua")).unwrap();
        main.insert_str(main.find("\nVirtualHost").unwrap() + 1, &confined);
        self.write("prosody.cfg.lua", &main);
        self.write(SITE_FILE, &self.site_file);
        self.write("data/auth%2emeet%2etest/accounts/focus.dat", "return { password = 'focus' };");
    }

    /// The README's command, without the restart.
    fn switch(&self, daemon: &Daemon) {
        let mut setup = daemon.command(&["setup", "--shim-dir", "shim", "--prosody-config"]);
        setup.arg(self.folder.path().join("prosody.cfg.lua"));
        run(setup.env("PATH", format!("{}:{}", self.programs.display(), provided("PATH")))).ok();
    }
}

fn secret_line() -> String {
    format!("app_secret=\"{SECRET}\"")
}

impl Site {
    pub fn login(&self, token: &str) -> Result<Client, Refused> {
        Client::login(&self.prosody, "meet.test", &[("token", token)])
    }

    /// Asks Jicofo for the room, as clients do, and joins it. Gives the role.
    pub fn join(&self, client: &mut Client, name: &str) -> Result<String, Refused> {
        let request = format!("<conference xmlns='http://jitsi.org/protocol/focus' room='{}'/>", room(name));
        client.ask("type='set' to='focus.meet.test'", &request).unwrap();
        let presence = client.join_as(&room(name), &nick(client))?;
        Ok(presence.find("item").unwrap().attribute("role").into())
    }

    /// Logs in to `host` and joins the room `name`.
    pub fn enter(&self, host: &str, token: Option<&str>, name: &str) -> Result<Client, Refused> {
        let query: Vec<_> = token.map(|token| ("token", token)).into_iter().chain([("room", name)]).collect();
        let mut client = Client::login(&self.prosody, host, &query)?;
        self.join(&mut client, name).map(|_| client)
    }

    /// Somebody who sits in the room `alpha`.
    #[track_caller]
    pub fn attend(&self, token: &str) -> Client {
        self.enter("meet.test", Some(token), "alpha").unwrap()
    }

    pub fn http(&self, method: &str, path: &str, token: &str) -> RequestBuilder {
        let url = format!("http://127.0.0.1:{}{path}", self.prosody.port);
        http_client().request(method.parse().unwrap(), url).bearer_auth(token)
    }

    /// Changes roomkey's own configuration.
    pub fn reconfigure(&self, from: &str, to: &str) {
        let config = fs::read_to_string(self.daemon.path("roomkey.toml")).unwrap();
        assert!(config.contains(from), "no {from:?} in:\n{config}");
        self.daemon.write("roomkey.toml", config.replace(from, to));
        assert!(self.daemon.reload(), "{}", self.daemon.log());
    }

    /// Gives what `doctor` says of a site that it finds healthy.
    #[track_caller]
    pub fn doctor(&self) -> String {
        self.daemon.cli("doctor").ok()
    }
}

pub fn nick(client: &Client) -> String {
    client.jid[..8].into()
}

/// Whether the client has an owner's rights in the room.
pub fn owns(client: &mut Client, name: &str) -> bool {
    let form = "<query xmlns='http://jabber.org/protocol/muc#owner'/>";
    client.ask(&format!("type='get' to='{}'", room(name)), form).is_ok()
}

pub fn dial(client: &mut Client, name: &str, number: &str) -> Result<(), Refused> {
    let room = room(name);
    let call =
        format!("<dial xmlns='urn:xmpp:rayo:1' to='{number}'><header name='JvbRoomName' value='{room}'/></dial>");
    client.ask(&format!("type='set' to='{room}/focus'"), &call).map(drop)
}

/// Waits for the client's removal from its room.
#[track_caller]
pub fn is_kicked(client: &mut Client) {
    let own = format!("/{}", nick(client));
    let gone =
        client.expect(|stanza| stanza.attribute("type") == "unavailable" && stanza.attribute("from").ends_with(&own));
    let gone = gone.unwrap();
    let mut details = gone.children.iter().flat_map(|child| &child.children);
    assert!(details.any(|status| status.attribute("code") == "307"), "{gone:?}");
}
