//! The edits of Prosody's files, and the way back.

use serde_json::json;

use super::machine::{API_TOKEN, Machine, SITE, USUAL, token_site};
use crate::support::daemon::key_realm;
use crate::support::process::{free_port, run, shell};
use crate::support::prosody::{each_version, hosts, newest_version};
use crate::support::tokens::{SECRET, token};
use crate::support::xmpp::Client;
use crate::support::{assert_has, repository};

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

#[test]
fn an_error_in_prosody_s_files_shows_none_of_their_text() {
    each_version(|programs| {
        let machine = Machine::new(programs, "", &format!("{}app_secret = \"hunter2\n", token_site(USUAL)));
        let error = machine.setup("--dry-run").failed(2);
        assert!(error.contains("unfinished string") && !error.contains("hunter2"), "{error}");
        machine.daemon.write(SITE, token_site("plugin_paths = '/jitsi'"));
        machine.refuses("", 2, &["plugin_paths must be a list"]);
    });
}

#[test]
fn a_patched_token_module_is_not_put_out_of_use_without_a_word() {
    for (place, name) in [
        ("own/mod_auth_token", "mod_auth_token.lua"),
        ("own/auth_token", "mod_auth_token.lua"),
        ("jitsi/mod_auth_token", "mod_auth_token.lua"),
        ("own", "mod_token_verification.lua"),
        ("own", "token/util.lib.lua"),
        ("own", "luajwtjitsi.lib.lua"),
    ] {
        let machine = Machine::new(&newest_version(), "", "");
        let [own, jitsi, community] = ["own", "jitsi", "community"].map(|folder| machine.daemon.path(folder));
        machine.daemon.write(SITE, token_site(&format!("plugin_paths = {{ {own:?}, {jitsi:?}, {community:?} }}")));
        for file in ["jitsi/util.lib.lua", "jitsi/mod_muc_meeting_id.lua", "community/mod_jitsi_session.lua"] {
            machine.daemon.write(file, "");
        }
        machine.daemon.write(&format!("community/{name}"), "-- another of that name, which never runs");
        machine.daemon.write(&format!("jitsi/{name}"), "-- Jitsi's");
        let patched = format!("{place}/{name}");
        machine.daemon.write(&patched, "-- with a ban");
        machine.refuses("", 2, &[&format!("{patched} differs from Jitsi's own")]);
        machine.daemon.write(&patched, "-- Jitsi's");
        machine.setup("").ok();
        machine.daemon.write(&patched, "-- with a ban");
        assert_has(machine.setup("").stderr, &["warning", "differs from Jitsi's own"]);
    }
}

#[test]
fn undo_waits_until_prosody_has_a_key_again() {
    let machine = Machine::new(&newest_version(), "", &token_site(USUAL));
    machine.setup("").ok();
    let switched = machine.read(SITE);
    machine.daemon.write(SITE, switched.replace(&format!("app_secret = '{SECRET}'"), ""));
    machine.refuses("--undo", 2, &["no secret or key for meet.test", "let every guest in"]);
    machine.daemon.write(SITE, switched.replace("app_id = 'app';", ""));
    machine.refuses("--undo", 2, &["no app_id"]);
    if machine.programs.to_string_lossy().contains("13") {
        machine.daemon.write(SITE, switched.replace(&format!("'{SECRET}'"), "Credential('jwt')"));
        machine.setup("--undo --dry-run").ok();
    }
    machine.daemon.write(SITE, switched);
    machine.setup("--undo").ok();
}

#[test]
fn prosody_is_pointed_only_at_a_daemon_that_answers_it() {
    let site = format!("{USUAL}\n{}", hosts("meet.test", &format!("app_id = 'app'; app_secret = '{SECRET}'"), ""));
    let mut machine = Machine::new(&newest_version(), "", &site);
    machine.daemon.start();
    let (before, elsewhere) = (machine.everything(), format!("127.0.0.1:{}", free_port()));
    assert_has(machine.setup_with("", &[("ROOMKEY_LISTEN", &elsewhere)]).failed(1), &["would not reach the daemon"]);
    assert_eq!(machine.everything(), before);

    machine.setup("").ok();
    assert_has(machine.setup("").stderr, &["in place already"]);
    machine.daemon.write("roomkey.toml", format!("api_token = '{API_TOKEN}'\n{}", machine.read("roomkey.toml")));
    let printed = machine.setup("");
    assert_has(&printed.stderr, &["token logins fail until"]);
    assert!(printed.ok().ends_with("prosody.cfg.lua reload"));
}
