//! How Prosody's token options get into roomkey's file, and stay in step.

use std::fs;

use serde_json::{Value, json};

use super::machine::{API_TOKEN, Machine, SITE, USUAL, token_site};
use crate::support::prosody::{each_version, hosts, newest_version};
use crate::support::tokens::{SECRET, token};
use crate::support::{assert_has, repository, utf16_with_crlf};

fn site(options: &str) -> String {
    format!("{USUAL}\n{}", hosts("meet.test", options, ""))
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
fn an_option_that_comes_from_a_variable_is_never_guessed() {
    each_version(|programs| {
        let fixed = format!("app_id = 'app'; app_secret = '{SECRET}'; note = ENV_UNRELATED;");
        for (options, key) in [
            ("app_secret = ENV_OF_THE_UNIT or 'for development'", "app_secret"),
            ("app_secret = ENV_OF_THE_UNIT == 'production' and 'real' or 'for development'", "app_secret"),
            ("asap_accepted_audiences = { ENV_OF_THE_UNIT }", "asap_accepted_audiences"),
            ("allow_empty_token = ENV_OF_THE_UNIT ~= '0'", "allow_empty_token"),
        ] {
            let machine = Machine::new(programs, "", &site(&format!("{fixed} {options}")));
            machine.refuses("", 2, &[&format!("`{key}`"), "sudo OF_THE_UNIT=... roomkey setup"]);
            machine.setup_with("", &[("OF_THE_UNIT", "0")]).ok();
            let given = machine.read("roomkey.toml");
            assert_has(machine.setup("").stderr, &["OF_THE_UNIT, which is not set here, so it stays"]);
            assert_eq!(machine.read("roomkey.toml"), given);
        }
    });
}

#[test]
fn a_word_that_is_no_boolean_is_false_and_realms_in_braces_get_one_more() {
    let options = format!("app_id = 'app'; app_secret = '{SECRET}'; enable_domain_verification = 'disabled'");
    let mut machine = Machine::new(&newest_version(), "", &site(&options));
    machine.daemon.configure("realm = { other = { app_id = 'x', app_secret = 'y' } }");
    machine.setup("").ok();
    machine.daemon.start();
    let question = json!({"realm": "meet.test", "room": "alpha", "token": token(json!({"sub": "elsewhere.test"}))});
    assert_eq!(machine.daemon.post("/v1/verify", question).verdict(), "200");
}

#[test]
fn doctor_notices_a_change_in_prosody_that_the_realm_has_not_followed() {
    let paths = format!("plugin_paths = {{ {:?} }}", repository("tests/prosody"));
    let mut machine = Machine::new(&newest_version(), "", &token_site(&paths));
    machine.daemon.start();
    machine.setup("").ok();
    let tighter = machine
        .read(SITE)
        .replace(SECRET, "a new one, since the old one leaked'; asap_accepted_audiences = { 'jitsi' } --");
    machine.daemon.write(SITE, tighter);
    let (prosody, main_file) = (machine.start_prosody(), machine.daemon.path("etc/prosody.cfg.lua"));
    let run_doctor = || machine.run("doctor", &[("PROSODY_CONFIG", main_file.to_str().unwrap())]);
    let doctor = || run_doctor().ok();
    let report = doctor();
    assert_has(
        &report,
        &["asap_accepted_audiences is [\"jitsi\"] in Prosody", "app_secret = \"********\", in place of"],
    );
    assert!(!report.contains("leaked"), "{report}");
    machine.setup("").ok();
    let report = doctor();
    assert!(report.contains("the realms have their secrets and keys") && !report.contains("asap_accepted"), "{report}");

    let by_hand = machine.read("roomkey.toml").replace("app_id", "asap_accepted_issuers = ['*']\napp_id");
    machine.daemon.write("roomkey.toml", by_hand);
    assert_has(doctor(), &["keeps its `asap_accepted_issuers`"]);
    let elsewhere = machine.read(SITE).replace(&machine.daemon.url(""), "http://127.0.0.1:1");
    machine.daemon.write(SITE, elsewhere);
    drop(prosody);
    assert!(!run_doctor().failed(1).contains("its files"));
}

#[test]
fn doctor_says_what_prosody_s_next_start_would_bring_or_that_it_cannot_tell() {
    let paths = format!("plugin_paths = {{ {:?} }}", repository("tests/prosody"));
    let mut machine = Machine::new(&newest_version(), "", &token_site(&paths));
    machine.daemon.configure(&format!("api_token = '{API_TOKEN}'"));
    machine.daemon.start();
    machine.setup("").ok();
    let (switched, _prosody) = (machine.read(SITE), machine.start_prosody());
    let with_option = |option| switched.replace("app_id", &format!("{option}; app_id"));
    for (site, warning) in [
        (token_site(&paths), "they no longer have the shim"),
        (switched.replace(API_TOKEN, "another"), "meet.test lacks this daemon's roomkey_api_token"),
        (
            with_option("token_regex_enabled = false"),
            "setup would change this: [realm.\"meet.test\"] token_regex_enabled",
        ),
        (with_option("allow_empty_token = ENV_OPEN == 'yes'"), "not compared with the realms: `allow_empty_token`"),
        (paths.clone(), "has none of the hosts that ask this daemon"),
    ] {
        machine.daemon.write(SITE, site);
        let report = machine.run("doctor --prosody-config etc/prosody.cfg.lua", &[]).ok();
        assert_has(report, &["WARN  Prosody, its files", warning]);
    }

    machine.daemon.configure(&format!("api_token = '{API_TOKEN}'"));
    assert_has(machine.run("reload", &[]).stderr, &["warning: the realm \"meet.test\" is gone", "Reloaded"]);
    machine.daemon.configure("api_token = 'one that Prosody does not have'");
    assert_has(machine.run("reload", &[]).stderr, &["warning: api_token has changed"]);
    assert!(!machine.run("reload", &[]).stderr.contains("warning"));
}

#[test]
fn a_secret_in_a_file_that_only_prosody_s_unit_names_is_never_guessed() {
    let with_secret = |source| Machine::new(&newest_version(), "", &site(&format!("app_id = 'app'; {source}")));
    let machine = with_secret("app_secret = Lua.io.open(ENV_SECRET_FILE or '/etc/passwd'):read()");
    machine.refuses("", 2, &["`app_secret`", "sudo SECRET_FILE=... roomkey setup"]);
    let machine = with_secret("app_secret = ENV_MODE and Lua.assert(#ENV_MODE > 9) and 'real' or 'for development'");
    assert_has(machine.setup("").stderr, &["cannot tell whether a token option depends on the variable MODE"]);
    if machine.programs.to_string_lossy().contains("13") {
        with_secret("app_secret = Credential('jwt')").refuses("", 2, &["`app_secret`", "CREDENTIALS_DIRECTORY"]);
    }
}

#[test]
fn undo_brings_back_no_old_secret_and_names_what_else_is_lost() {
    let machine = Machine::new(&newest_version(), "", &token_site(USUAL));
    machine.setup("").ok();
    let switched = machine.read("roomkey.toml");
    machine.daemon.write("roomkey.toml", switched.replace(SECRET, "a new one, since the old one leaked"));
    machine.refuses("--undo", 2, &["Prosody has other keys than the realm", "app_secret = \"********\""]);

    machine.daemon.write("roomkey.toml", switched + "max_lifetime = 600\nasap_accepted_audiences = ['ours']\n");
    assert_has(machine.setup("--undo --dry-run").stderr, &["Prosody lacks mod_auth_token.lua"]);
    machine.daemon.write("jitsi/mod_token_verification.lua", "");
    machine.daemon.write("jitsi/mod_auth_token.lua", "local jid = require 'util.jid';\nlocal gone = require 'gone';");
    machine
        .daemon
        .write(SITE, machine.read(SITE).replace("\"/jitsi/\"", &format!("{:?}", machine.daemon.path("jitsi"))));
    let undone = machine.setup("--undo");
    let losses =
        ["nothing of `max_lifetime`", "`asap_accepted_audiences`", "the Lua library gone", "If it only reloads"];
    assert_has(&undone.stderr, &losses);
    undone.ok();
}
