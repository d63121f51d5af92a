//! `roomkey setup` against real Prosody, on files laid out as Debian's are.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::support::assert_has;
use crate::support::daemon::{Daemon, key_realm};
use crate::support::process::{Output, free_port, run, shell};
use crate::support::prosody::{Prosody, each_version, hosts, newest_version};
use crate::support::tokens::{SECRET, token};
use crate::support::xmpp::Client;
use crate::support::{repository, utf16_with_crlf};

const API_TOKEN: &str = "b41e07c9d5a2f8361c7e94d0a35b8f62";
const SITE: &str = "etc/conf.avail/site.cfg.lua";
const USUAL: &str = "plugin_paths = { \"/jitsi/\" }";

/// A daemon's folder that also holds Prosody's files.
struct Machine {
    daemon: Daemon,
    programs: PathBuf,
    port: u16,
}

fn token_site(paths: &str) -> String {
    format!("{paths}\n{}", hosts("meet.test", &format!("app_id = 'app'; app_secret = '{SECRET}'"), ""))
}

impl Machine {
    fn new(programs: &Path, main_paths: &str, site: &str) -> Self {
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

    fn setup(&self, flags: &str) -> Output {
        let line = format!("setup --prosody-config etc/prosody.cfg.lua --shim-dir new/shim {flags}");
        let path = format!(
            "{}:{}:{}",
            self.daemon.path("bin").display(),
            self.programs.display(),
            std::env::var("PATH").unwrap()
        );
        run(self.daemon.command(&line.split_whitespace().collect::<Vec<_>>()).env("PATH", path))
    }

    fn read(&self, file: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.daemon.path(file)).unwrap()).into()
    }

    /// The bytes, modes, owners, inodes and links of all under `paths`.
    fn picture(&self, paths: &str) -> String {
        let each = "-printf '%p %m %u %g %i %l\\n' -type f -exec sha256sum {} +";
        shell(self.daemon.folder.path(), &format!("find {paths} {each} 2>&1 | sort"))
    }

    fn everything(&self) -> String {
        self.picture("etc new roomkey.toml")
    }

    fn entry(&self) -> String {
        format!("\"{}/\"", self.daemon.path("new/shim").display())
    }

    fn start_prosody(&self) -> Prosody {
        let folder = tempfile::tempdir().unwrap();
        let main = format!("Include {:?}", self.daemon.path("etc/prosody.cfg.lua"));
        fs::write(folder.path().join("prosody.cfg.lua"), main).unwrap();
        Prosody::launch(&self.programs, folder, self.port)
    }

    #[track_caller]
    fn refuses(&self, flags: &str, code: i32, causes: &[&str]) {
        let before = self.everything();
        assert_has(self.setup(flags).failed(code), causes);
        assert_eq!(self.everything(), before);
    }
}

#[test]
fn setup_switches_a_site_once_and_undo_gives_back_every_byte() {
    each_version(|programs| {
        let paths = format!("plugin_paths = {{ {:?} }}", repository("tests/prosody"));
        let mut machine =
            Machine::new(programs, "plugin_paths = { '/usr/local/lib/prosody/modules' }", &token_site(&paths));
        shell(
            machine.daemon.folder.path(),
            &format!("chmod 640 {SITE}; ln {SITE} etc/twin; chown nobody {SITE} || true"),
        );
        machine.daemon.configure(&format!("api_token = '{API_TOKEN}'\n# Realms go below."));
        machine.daemon.start();
        let (original, prosody_s) = (machine.everything(), machine.picture("etc"));

        let shown = machine.setup("--dry-run");
        assert_has(&shown.stdout, &[SITE, "[realm.\"meet.test\"]", "app_secret = \"*", "roomkey_api_token = \"*"]);
        let shown = shown.stdout + &shown.stderr;
        assert!(!shown.contains(SECRET) && !shown.contains(API_TOKEN), "{shown}");
        assert_eq!(machine.everything(), original);

        let printed = machine.setup("").ok();
        assert!(printed.ends_with("etc/prosody.cfg.lua restart"), "{printed}");
        assert_has(machine.read("etc/twin"), &[&paths.replace('{', &format!("{{ {},", machine.entry()))]);
        assert_has(machine.read("roomkey.toml"), &["# Realms go below.\n\n[realm.\"meet.test\"]\n"]);
        shell(
            machine.daemon.folder.path(),
            &format!("diff -r new/shim {:?}; test -z \"$(find roomkey.toml -perm -004)\"", repository("lua")),
        );
        let prosody = machine.start_prosody();
        Client::login(&prosody, "meet.test", &[("token", &token(json!({})))]).unwrap();
        machine.daemon.cli("doctor").ok();

        let switched = machine.everything();
        assert_has(machine.setup("").stderr, &["Nothing to change"]);
        machine.setup("--undo --dry-run").ok();
        assert_eq!(machine.everything(), switched);
        assert_has(machine.setup("--check-unused").failed(1), &["setup --undo"]);

        assert_has(machine.setup("--undo").stderr, &["revoked tokens will open rooms again"]);
        assert_eq!(machine.picture("etc"), prosody_s);
        assert_has(machine.setup("--check-unused").failed(1), &["still asks this daemon"]);
        drop(prosody);
        machine.setup("--check-unused").ok();
    });
}

#[test]
fn plugin_paths_is_found_as_people_write_it() {
    // The main file's lines, and the site's; § marks where the shim must go.
    let spellings = vec![
        ("", "plugin_paths={§'/jitsi'}"),
        ("", "plugin_paths = {§}"),
        (
            "",
            "-- caf\u{e9} plugin_paths = { '/old' }\r\nplugin_paths = -- why {\r\n{§ -- Jitsi's\r\n\t\"/jitsi/\";\r\n}\r\n",
        ),
        ("", "plugin_paths = --[==[ { ]==] {§ '/jitsi' }\n--[[\nplugin_paths = { '/old' }\n]]"),
        ("", "plugin_paths = { '/a' }; plugin_paths = {§ '/b' }\nif false then plugin_paths = { '/c' } end"),
        ("", "local jitsi = '/jitsi'; note = 'plugin_paths = {'; plugin_paths = {§ jitsi .. '/plugins' }"),
        ("plugin_paths = {§ '/jitsi' }", "VirtualHost 'other.test'\nplugin_paths = { '/ignored' }"),
        ("plugin_paths = {§ '/jitsi' }", "--plugin_paths = { '/jitsi' }"),
    ];
    each_version(|programs| {
        let mut spellings = spellings.clone();
        if programs.to_string_lossy().contains("13") {
            spellings.push(("plugin_paths = {§ '/a' }", "plugin_paths:append { '/jitsi' }"));
            spellings.push(("", "plugin_paths = {§ '/a' }\nplugin_paths { '/jitsi' }"));
        }
        for (main, site) in spellings {
            let machine = Machine::new(programs, &main.replace('§', ""), &token_site(&site.replace('§', "")));
            let before = machine.picture("etc");
            machine.setup("").ok();
            let [main, site] = [main, site].map(|text| text.replace('§', &format!(" {},", machine.entry())));
            assert_has(machine.read("etc/prosody.cfg.lua"), &[&main]);
            assert_has(machine.read(SITE), &[&site]);
            machine.setup("--undo").ok();
            assert_eq!(machine.picture("etc"), before, "{site}");
        }
    });
}

#[test]
fn a_site_without_plugin_paths_gets_one_and_a_stale_address_is_overruled() {
    let site = token_site("roomkey_url = 'http://127.0.0.1:1'");
    let mut machine = Machine::new(&newest_version(), "", &site);
    let before = machine.picture("etc");
    machine.setup("").ok();
    // The daemon moves, and the line that setup added moves with it.
    machine.daemon.port = free_port();
    machine.daemon.configure("");
    assert_has(machine.setup("").stderr, &["No daemon runs yet"]);
    assert_eq!(machine.read("etc/prosody.cfg.lua").matches("roomkey_url").count(), 1);
    machine.daemon.start();
    Client::login(&machine.start_prosody(), "meet.test", &[("token", &token(json!({})))]).unwrap();
    machine.setup("--undo").ok();
    assert_eq!(machine.picture("etc"), before);
}

#[test]
fn undo_takes_out_a_shim_that_was_put_in_by_hand() {
    let machine = Machine::new(&newest_version(), "", "");
    machine.daemon.cli("shim by-hand").ok();
    let paths = |entry: &str| token_site(&format!("plugin_paths = {{\n\t'/own';\n{entry}\t'/jitsi';\n}}"));
    machine.daemon.write(SITE, paths(&format!("\t'{}';\n", machine.daemon.path("by-hand").display())));
    machine.setup("--undo").ok();
    assert_eq!(machine.read(SITE), paths(""));
    let computed = format!("plugin_paths = {{ '{}' .. '/by-hand' }}", machine.daemon.folder.path().display());
    machine.daemon.write(SITE, token_site(&computed));
    machine.refuses("--undo", 2, &["take it out by hand"]);
}

#[test]
fn prosody_s_values_win_and_the_rest_of_the_file_stays() {
    let second = "VirtualHost 'jigasi.test'\nauthentication = 'token'; app_id = 'jaas'; asap_key_server = 'https://me:hunter2@keys.test/a'";
    let machine = Machine::new(&newest_version(), "", &format!("{}{second}", token_site(USUAL)));
    let listen = format!("listen = '127.0.0.1:{}'\n", machine.daemon.port);
    let file = |id: &str, secret: &str| {
        format!(
            "{listen}\n[realm.'meet.test'] # ours\napp_id   = {id} # why\n# rotated yearly\n{secret}\nexp_leeway = 5\n\n[realm.other]\napp_id = 'x'\napp_secret = 'y'\n"
        )
    };
    let added = "\n[realm.\"jigasi.test\"]\napp_id = \"jaas\" # from Prosody\n\
        asap_key_server = \"https://me:hunter2@keys.test/a\" # from Prosody\n";
    machine.daemon.write("old.txt", "old");
    machine.daemon.write("same.txt", SECRET);
    let rotating = format!("app_secret = ['next', '{SECRET}']");
    for (written, expected) in [
        ("app_secret = 'old'", &format!("app_secret = \"{SECRET}\"")[..]),
        ("app_secret_file = 'same.txt'", "app_secret_file = 'same.txt'"),
        (&rotating, &rotating),
    ] {
        machine.daemon.write("roomkey.toml", utf16_with_crlf(&file("'stale'", written)));
        assert!(!machine.setup("").ok().contains("hunter2"));
        let wanted = utf16_with_crlf(&(file("\"app\"", expected) + added));
        assert!(fs::read(machine.daemon.path("roomkey.toml")).unwrap() == wanted, "{}", machine.read("roomkey.toml"));
    }
    machine.daemon.write("roomkey.toml", file("'app'", "app_secret_file = 'old.txt'"));
    machine.setup("").ok();
    assert_has(machine.read("roomkey.toml"), &[&format!("# rotated yearly\napp_secret = \"{SECRET}\"")]);
}

#[test]
fn what_prosody_no_longer_sets_leaves_the_realm_or_is_named() {
    let site = |options: &str| format!("{USUAL}\n{}", hosts("meet.test", options, ""));
    let loose = "app_id = 'app'; allow_empty_token = true; asap_accepted_issuers = { '*' }; asap_key_server = 'https://keys.test'";
    let second = "VirtualHost 'gone.test' authentication = 'token'; app_id = 'x'; app_secret = 'y'";
    let mut machine = Machine::new(&newest_version(), "", &(site(loose) + second));
    machine.setup("").ok();
    let own = "# Our portal alone.\nasap_accepted_audiences = ['jitsi']\n# Why we had guests.\n";
    let edited = machine.read("roomkey.toml").replace("allow_empty_token", &format!("{own}allow_empty_token"));
    machine.daemon.write("roomkey.toml", utf16_with_crlf(&edited));

    machine.daemon.write(SITE, token_site(USUAL));
    let printed = machine.setup("");
    assert_has(&printed.stderr, &["no longer uses [realm.\"gone.test\"]", "keeps its `asap_accepted_audiences`"]);
    assert_has(printed.ok(), &["takes out allow_empty_token", "takes out asap_key_server"]);
    assert_has(machine.read("roomkey.toml").replace(['\0', '\r'], ""), &[own]);
    assert_has(machine.setup("").stderr, &["Nothing to change"]);
    machine.daemon.start();
    let verdict =
        |token: Value| machine.daemon.post("/v1/verify", json!({"realm": "meet.test", "token": token})).verdict();
    assert_eq!(verdict(token(json!({"aud": "jitsi"})).into()), "200");
    assert_eq!(verdict(token(json!({"aud": "other"})).into()), "401 aud_invalid");
    assert_eq!(verdict(token(json!({"aud": "jitsi", "iss": "other"})).into()), "401 iss_invalid");
    assert_eq!(verdict(Value::Null), "401 token_missing");
}

#[test]
fn keys_that_have_moved_to_roomkey_stay_and_so_does_a_rotation() {
    let site = |options: &str| format!("{USUAL}\n{}", hosts("meet.test", options, ""));
    let keys = "asap_key_server = 'https://keys.test'; signature_algorithm = 'RS512'";
    let machine = Machine::new(
        &newest_version(),
        "",
        &site(&format!("app_id = 'app'; asap_accepted_audiences = {{ 'a' }}; {keys}")),
    );
    machine.setup("").ok();
    let whole = machine.read("roomkey.toml");
    for left in ["app_id = 'app'; asap_accepted_audiences = { 'a' }", ""] {
        machine.daemon.write(SITE, site(left));
        machine.setup("").ok();
        assert_eq!(machine.read("roomkey.toml"), whole);
    }

    machine.daemon.write(SITE, site(&format!("app_id = 'app'; app_secret = '{SECRET}'; allow_empty_token = true")));
    machine
        .daemon
        .configure(&format!("realm = {{ 'meet.test' = {{ app_id = 'app', app_secret = ['{SECRET}', 'leaked'] }} }}"));
    let printed = machine.setup("");
    assert_has(&printed.stderr, &["has 1 more in `app_secret` than Prosody's"]);
    assert!(!(printed.stderr.clone() + &printed.ok()).contains("leaked"));
    assert_has(machine.read("roomkey.toml"), &["'leaked']", "allow_empty_token = true"]);
}

#[test]
fn what_cannot_be_switched_is_named_and_left_alone() {
    each_version(|programs| {
        for (site, causes) in [
            (
                token_site("local paths = { '/jitsi' }\nplugin_paths = paths"),
                &["is computed", "site.cfg.lua, line 2", "by hand"][..],
            ),
            (token_site("plugin_paths = { '/jitsi'"), &["prosodyctl cannot use", "site.cfg.lua"]),
            (
                "VirtualHost 'a.test'\nauthentication = 'matrix_user_verification'; app_id = 'x'".into(),
                &["no tokens for roomkey"],
            ),
            (token_site(USUAL).replace(SECRET, ""), &["would not load", "`app_secret` is empty"]),
            (
                format!(
                    "{USUAL}\nmuc_mapper_domain_base = 'a.test'\nVirtualHost 'a.test'\nauthentication = 'anonymous'"
                ),
                &["VirtualHost \"a.test\"", "authentication = \"token\"", "token_verification"],
            ),
        ] {
            Machine::new(programs, "", &site).refuses("", 2, causes);
        }
    });
    let machine = Machine::new(&newest_version(), "", &token_site(USUAL));
    machine.refuses("--restart", 1, &["no daemon runs"]);
    machine.daemon.write("new/shim/mod_auth_token.lua", "-- Jitsi's");
    machine.refuses("", 2, &["a folder of its own"]);
    machine.daemon.write("data/custom_plugins/mod_auth_token.lua", "-- patched");
    machine.refuses("", 2, &["comes ahead of every folder"]);
    machine.daemon.write("roomkey.toml", key_realm("app_secert = 'x'"));
    machine.refuses("", 2, &["app_secert"]);
    machine.daemon.write("roomkey.toml", "```toml\n");
    machine.refuses("", 2, &["roomkey.toml, line 1", "Markdown"]);
    let empty = run(machine.daemon.command(&["setup"]).env("PATH", "/nowhere"));
    assert_has(empty.failed(2), &["prosodyctl, which must be on the PATH"]);
}

#[test]
fn a_failure_after_the_writing_takes_all_of_it_back() {
    let mut machine = Machine::new(&newest_version(), "", &token_site(USUAL));
    machine.daemon.start();
    machine.daemon.configure("max_connections = 99");
    machine.refuses("", 1, &["`max_connections` has changed", "Nothing has changed"]);

    machine.daemon.configure("");
    // The real one, but for the restart, which would leave a Prosody behind.
    let real = machine.programs.join("prosodyctl");
    machine.daemon.write(
        "bin/prosodyctl",
        format!("#!/bin/sh\n[ \"$3\" = restart ] || exec {real:?} \"$@\"\necho >>restarts; exit 1"),
    );
    shell(machine.daemon.folder.path(), "chmod +x bin/prosodyctl");
    machine.refuses("--restart", 1, &["restart` failed", "Nothing has changed"]);
    assert_eq!(machine.read("restarts"), "\n\n");
    assert_has(machine.daemon.verify(&token(json!({}))).hint(), &["no realm is configured"]);
}
