//! The Debian package, and the settings of the Docker override against real Prosody.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::support::daemon::{BINARY, Daemon};
use crate::support::process::{run, shell};
use crate::support::prosody::{Prosody, each_version, hosts, newest_version};
use crate::support::tokens::{SECRET, token};
use crate::support::xmpp::Client;
use crate::support::{assert_has, repository};

const API_TOKEN: &str = "b41e07c9d5a2f8361c7e94d0a35b8f62";

#[test]
fn debian_package_is_clean_and_runs_a_login() {
    let package = run(Command::new(repository("deploy/build-deb")).env("ROOMKEY_BINARY", BINARY)).ok();
    run(Command::new("lintian").args(["--allow-root", "--no-override", "--fail-on", "error", &package])).ok();
    let mut daemon = Daemon::prepare("");
    let files = shell(
        daemon.folder.path(),
        &format!("dpkg-deb -R {package:?} root; cd root; find . -type f; cat DEBIAN/postinst"),
    );
    assert_has(
        files,
        &[
            "man1/roomkey.1.gz",
            "man1/roomkey-keys-new.1.gz",
            "completions/roomkey",
            "adduser --system",
            "deb-systemd-helper enable",
        ],
    );

    shell(daemon.folder.path(), &format!("diff -r {:?} root/usr/share/roomkey/prosody", repository("lua")));

    // The unit names programs by their installed paths, which systemd-analyze looks for.
    let unit = shell(daemon.folder.path(), "cat $(find root -name roomkey.service)");
    daemon
        .write("roomkey.service", unit.replace("=/usr/bin/", &format!("={}/", daemon.path("root/usr/bin").display())));
    let verified = run(Command::new("systemd-analyze")
        .args(["verify", "--man=no", "--recursive-errors=no"])
        .arg(daemon.path("roomkey.service")));
    assert!(!verified.stderr.contains("roomkey.service"), "{}", verified.stderr);
    verified.ok();

    let paths = format!(
        "plugin_paths = {{ {:?}, {:?} }}",
        daemon.path("root/usr/share/roomkey/prosody"),
        repository("tests/prosody")
    );
    let site = hosts("meet.test", &format!("app_id = 'app'; app_secret = '{SECRET}'"), "");
    let prosody = Prosody::start(&newest_version(), &format!("{paths}\nroomkey_url = {:?}{site}", daemon.url("")));
    let shipped =
        fs::read_to_string(daemon.path("root/etc/roomkey/roomkey.toml")).unwrap().replace("\"/var/", "\"root/var/");
    prosody.control(&["mod_roomkey", "config", daemon.path("realms.toml").to_str().unwrap()]).ok();
    daemon.configure(&(shipped + &fs::read_to_string(daemon.path("realms.toml")).unwrap()));
    daemon.start();
    Client::login(&prosody, "meet.test", &[("token", &token(json!({})))]).unwrap();
}

#[test]
fn the_docker_override_s_settings_put_the_shim_ahead_of_the_stock_modules() {
    let compose = fs::read_to_string(repository("deploy/docker/docker-compose.override.yml")).unwrap();
    let entries: Vec<&str> = compose.lines().filter_map(|line| line.trim().strip_prefix("- ")).collect();
    let dot_env = [
        ("JWT_APP_ID", "app"),
        ("JWT_APP_SECRET", SECRET),
        ("JWT_ACCEPTED_AUDIENCES", "jitsi,web"),
        ("JWT_ASAP_KEYSERVER", ""),
        ("ROOMKEY_CONFIG", ""),
    ];
    each_version(|programs| {
        let mut daemon = Daemon::prepare("");
        fs::remove_file(daemon.path("roomkey.toml")).unwrap();
        let own = [("ROOMKEY_LISTEN", &format!("127.0.0.1:{}", daemon.port)[..]), ("ROOMKEY_API_TOKEN", API_TOKEN)]
            .map(|(name, value)| (name.into(), value.into()));
        daemon.variables.extend(
            dot_env
                .iter()
                .filter(|(name, _)| entries.contains(name))
                .map(|(name, value)| (name.to_string(), value.to_string()))
                .chain(own),
        );
        daemon.start();

        daemon.cli("shim volume").ok();
        for module in ["auth_token", "token_verification"] {
            daemon.write(&format!("prosody-plugins/mod_{module}.lua"), "error('the stock module was loaded')");
        }
        for mount in entries.iter().filter_map(|entry| entry.strip_prefix("roomkey-shim:/")?.strip_suffix(":ro")) {
            shell(daemon.folder.path(), &format!("mkdir -p $(dirname {mount}); ln -s $PWD/volume {mount}"));
        }
        // As the image's template does: a written-out \n starts a new line.
        let options = entries.iter().find_map(|entry| entry.strip_prefix("GLOBAL_CONFIG=${GLOBAL_CONFIG:-}")).unwrap();
        let options = options
            .replace("${ROOMKEY_API_TOKEN}", API_TOKEN)
            .replace("http://roomkey:8017", &daemon.url(""))
            .replace("\\n", "\n");
        let config = format!(
            "{options}\nplugin_paths = {{ {:?}, {:?}, {:?} }}
             muc_mapper_domain_base = 'meet.jitsi'; muc_mapper_domain_prefix = 'muc'
             VirtualHost 'meet.jitsi'\n authentication = 'token'; enable_domain_verification = false
             Component 'muc.meet.jitsi' 'muc'\n modules_enabled = {{ 'token_verification' }}",
            daemon.path("prosody-plugins-custom"),
            daemon.path("prosody-plugins"),
            repository("tests/prosody"),
        );
        let prosody = Prosody::start(programs, &config);
        let _focus = Client::focus(&prosody, &["alpha@muc.meet.jitsi", "beta@muc.meet.jitsi"]);
        let mut client =
            Client::login(&prosody, "meet.jitsi", &[("token", &token(json!({"sub": "video.example"})))]).unwrap();
        client.join("alpha@muc.meet.jitsi").unwrap();
        assert_has(client.join("beta@muc.meet.jitsi").unwrap_err(), &["room-mismatch"]);
        assert_has(
            Client::login(&prosody, "meet.jitsi", &[("token", &token(json!({"aud": "other"})))]).err().unwrap(),
            &["invalid 'aud' claim"],
        );
        daemon.cli("doctor").ok();
    });
}
