//! `serve --dev`, `mint`, `explain`, `doctor` and the commands that write files.

use std::process::Command;

use base64::Engine;
use serde_json::{Value, json};

use crate::support::daemon::{BINARY, Daemon, key_realm, secret_realm};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::process::{Process, free_port, run, run_with_input, shell};
use crate::support::prosody::{Prosody, each_version, hosts, newest_version};
use crate::support::site::Site;
use crate::support::tokens::{RSA, SECRET, claims, kid_file, now, part, signature, signed_with, token};
use crate::support::{assert_has, repository, utf16_with_crlf, within};

#[test]
fn dev_mode_needs_no_file_and_its_curl_lines_work() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let mut command = Command::new(BINARY);
    command
        .args(["serve", "--dev", "--listen", &format!("127.0.0.1:{port}")])
        .current_dir(&folder)
        .env("TMPDIR", folder.path());
    let mut daemon = Process::serve(&mut command, folder.path().join("out"), port);
    within(10.0, "it has started", || daemon.log().contains("started"));
    let printed = daemon.log();
    let lines: Vec<&str> = printed.lines().filter(|line| line.starts_with("curl ")).collect();
    assert_eq!(
        lines
            .iter()
            .map(|line| part(line.split('"').find(|word| word.starts_with("eyJ")).unwrap(), 0)["alg"].take())
            .collect::<Vec<_>>(),
        ["HS256", "RS256"]
    );
    for line in lines {
        assert_has(shell(folder.path(), line), &["\"allowed\":true"]);
    }
    let mint = printed.lines().find_map(|line| line.strip_prefix("More tokens: ")).unwrap();
    assert_eq!(part(&shell(folder.path(), mint), 1)["room"], "demo");
    assert!(daemon.end(rustix::process::Signal::INT).success());
    assert_eq!(shell(folder.path(), "ls"), "out");
    assert_has(run(command.args(["--listen", "x"])).failed(2), &["--listen"]);
    assert_has(
        run(Command::new(BINARY).arg("serve").env_clear().current_dir(&folder).args(["--config", "none"])).failed(2),
        &["none"],
    );
}

#[test]
fn mint_writes_what_it_is_asked_to() {
    let daemon = Daemon::run(&secret_realm("asap_accepted_audiences = ['web']"));
    let flags = "--user 7 --name Zoë --email z@meet.test --moderator --feature recording,transcription=false --ttl 2h \
                 --claim context.user.avatar=https://a.test/z.png --claim https://a.test/level=3 --claim jti=mine";
    let printed = daemon.cli(&format!("mint --room alpha --tenant acme {flags}"));
    assert_eq!(printed.stderr, "");
    let minted = part(&printed.ok(), 1);
    let user =
        json!({"id": "7", "name": "Zoë", "email": "z@meet.test", "moderator": true, "avatar": "https://a.test/z.png"});
    let expected = json!({
        "iss": "app", "aud": "web", "sub": "acme", "room": "alpha", "jti": "mine", "https://a.test/level": 3,
        "iat": minted["iat"], "exp": minted["iat"].as_i64().unwrap() + 7200,
        "context": {"user": user, "features": {"recording": true, "transcription": false}},
    });
    assert_eq!(minted, expected);

    let link =
        run(&mut daemon.command(&["mint", "--room", "Café 1?", "--tenant", "acme", "--link", "https://video.test/"]))
            .ok();
    assert!(link.starts_with("https://video.test/acme/Caf%C3%A9%201%3F?jwt=eyJ"), "{link}");
    assert_has(run(&mut daemon.command(&["explain", &link])).ok(), &["Allowed."]);
    let as_json: Value = serde_json::from_str(&daemon.cli("mint --room alpha --link --json").ok()).unwrap();
    assert_eq!(as_json["link"], format!("https://meet.test/alpha?jwt={}", as_json["token"].as_str().unwrap()));
    assert_eq!(daemon.verdict(as_json["token"].as_str().unwrap()), "200");

    daemon.write("other.txt", "other\n");
    assert_has(daemon.cli("mint --room alpha --secret-file other.txt").stderr, &["would refuse", "signature"]);
    for (line, cause) in [
        ("mint", "need a room"),
        ("mint --room a --realm b", "no realm"),
        ("mint --room a --path /a", "for vonage realms"),
    ] {
        assert_has(daemon.cli(line).failed(2), &[cause]);
    }
}

#[test]
fn explain_lists_every_fault_without_a_daemon() {
    let daemon = Daemon::prepare(&secret_realm(""));
    let faults = json!({"iss": "portal", "sub": "video.example", "room": "alpha@conference.meet.test", "nbf": now() * 1000, "exp": now() - 20});
    let faulty = signed_with("wrong", &claims(faults));
    let link = format!("https://video.example/alpha?jwt={faulty}");
    for printed in [
        daemon.cli(&format!("explain {link}")),
        daemon.cli(&format!("explain --room alpha Authorization: Bearer {faulty}")),
        run_with_input(&mut daemon.command(&["explain"]), &utf16_with_crlf(&format!("From the user\n\n{link}\n"))),
    ] {
        let printed = printed.failed(1);
        assert_eq!(printed.matches("FAIL").count(), 6, "{printed}");
        assert_has(
            &printed,
            &["\"portal\"", "expected \"app\" (setting: asap_accepted_issuers", "milliseconds", "clock skew"],
        );
        assert_has(
            &printed,
            &["domain_aliases = [\"video.example\"]", "full room address", "Refused: Invalid signature"],
        );
        assert!(!printed.contains(SECRET) && !printed.contains(signature(&faulty)));
    }
    let endless = token(json!({"exp": now() * 1000}));
    let report: Value = serde_json::from_str(&daemon.cli(&format!("explain --json {endless}")).ok()).unwrap();
    assert_has(report["checks"].to_string(), &["milliseconds"]);
    assert_has(daemon.cli("explain https://meet.test/alpha").failed(1), &["token required"]);
    assert!(!daemon.path("state").exists());
}

#[test]
fn only_the_command_guesses_about_the_secret() {
    let decoded = base64::engine::general_purpose::STANDARD.decode(SECRET).unwrap();
    for (configured, used, guess) in [
        (SECRET.to_owned(), format!("{SECRET}\n").into_bytes(), "stray newline"),
        (SECRET.into(), format!("\"{SECRET}\"").into_bytes(), "quotes"),
        (SECRET.into(), decoded, "base64-decoded"),
        (format!("{SECRET}\n"), SECRET.into(), "app_secret has a stray newline"),
        (format!("'{SECRET}'"), SECRET.into(), "app_secret has quotes"),
    ] {
        let daemon = Daemon::run(&key_realm(&format!("app_secret = {configured:?}")));
        let (slipped, wrong) =
            (signed_with(used, &claims(json!({"exp": 4e9}))), signed_with("wrong", &claims(json!({"exp": 4e9}))));
        assert_has(daemon.cli(&format!("explain {slipped}")).failed(1), &[guess]);
        assert_eq!(daemon.verify(&slipped).text, daemon.verify(&wrong).text);
        assert!(!daemon.post("/v1/explain", json!({"token": slipped})).text.contains(guess));
    }
}

#[test]
fn explain_finds_a_key_file_named_from_a_kid_with_a_newline() {
    let keys = KeyServer::start();
    keys.set_key("k\n", Reply::Body(RSA.public.clone()));
    for source in [format!("asap_key_server = {:?}", keys.url), "local_keys = '.'".into()] {
        let daemon = Daemon::prepare(&key_realm(&source));
        daemon.write(&format!("keys/{}", kid_file("k\n")), &RSA.public);
        let rename = format!("Rename {} to {}", kid_file("k\n"), kid_file("k"));
        assert_has(daemon.cli(&format!("explain {}", RSA.token("k", json!({})))).failed(1), &["newline", &rename]);
    }
}

#[test]
fn doctor_finds_the_usual_slips() {
    let keys = KeyServer::start();
    keys.set("/certs", Reply::Body(json!({"keys": [RSA.jwk("k")]}).to_string()));
    let realm = |name, settings: String| format!("[realm.{name}]\napp_id = 'app'\n{settings}\n");
    let daemon = Daemon::prepare(
        &[
            realm("weak", "app_secret = 'hunter2'".into()),
            realm("mixed_up", format!("asap_key_server = '{}/certs'", keys.url)),
            realm("unfit", format!("cache_keys_url = '{}/certs'\nsignature_algorithm = 'ES256'", keys.url)),
            realm("gone", format!("asap_key_server = 'http://127.0.0.1:{}'", free_port())),
            realm("keyless", "local_keys = '.'".into()),
            realm("sound", format!("asap_key_server = {:?}", keys.url)),
        ]
        .concat(),
    );
    let report: Value = serde_json::from_str(&daemon.cli("doctor --json").failed(1)).unwrap();
    let findings = report["findings"].as_array().unwrap();
    let failures: Vec<&Value> =
        findings.iter().filter(|finding| finding["level"] == "fail").map(|finding| &finding["subject"]).collect();
    assert_eq!(failures, ["gone", "keyless", "mixed_up", "unfit", "weak: app_secret", "daemon"]);
    assert!(findings.iter().all(|finding| (finding["level"] == "ok") == (finding["advice"] == "")));
    assert_has(report.to_string(), &["as cache_keys_url", "chmod o-r"]);
    assert!(!report.to_string().contains("hunter2"));
    daemon.configure("");
    assert_has(daemon.cli("doctor").failed(1), &["there is no realm"]);
    daemon.configure("lisen = 1");
    assert_has(daemon.cli("doctor").failed(2), &["line 2"]);
}

#[test]
fn doctor_sees_whether_prosody_runs_the_shim_and_agrees() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "app_id = 'app'");
        assert_has(site.daemon.cli("doctor").ok(), &["the shim is loaded on meet.test and conference.meet.test"]);
        site.prosody.reconfigure("app_id = 'app'", "app_id = 'other'; allow_empty_token = true");
        assert_has(
            site.daemon.cli("doctor").failed(1),
            &["allow_empty_token is true in Prosody", "app_id is \"other\" in Prosody"],
        );
    });
    let Site { daemon, prosody, focus } = Site::start(&newest_version(), &secret_realm(""), "");
    daemon.cli("doctor").ok();
    drop((focus, prosody));
    // Modules of the same names, ahead of the shim, as the stock ones are when plugin_paths is in the wrong order.
    daemon.write("stock/mod_auth_token.lua", "module:provides('auth', {});");
    daemon.write("stock/mod_token_verification.lua", "");
    let paths = format!(
        "plugin_paths = {{ {:?}, {:?}, {:?} }}",
        daemon.path("stock"),
        repository("lua"),
        repository("tests/prosody")
    );
    let _prosody = Prosody::start(
        &newest_version(),
        &format!("roomkey_url = {:?}\n{paths}{}", daemon.url(""), hosts("meet.test", "", "")),
    );
    assert_has(daemon.cli("doctor").failed(1), &["runs the stock modules", "first in plugin_paths"]);
    daemon.cli("doctor --no-prosody").ok();
}

#[test]
fn prosodyctl_writes_the_site_s_realms_and_overwrites_nothing() {
    each_version(|programs| {
        let (mut daemon, secret) = (Daemon::prepare(""), "q\"uo\\te\n[realm.x] é");
        let options = format!(
            "app_id = 'app'; app_secret = {secret:?}; roomkey_realm = 'main'; enable_domain_verification = 'yes'"
        );
        let prosody = Prosody::start(
            programs,
            &format!(
                "roomkey_url = {:?}; asap_accepted_issuers = {{ 'portal' }}{}",
                daemon.url(""),
                hosts("meet.test", &options, "")
            ),
        );
        let file = daemon.path("exported.toml").display().to_string();
        prosody.control(&["mod_roomkey", "config", &file]).ok();
        assert_has(prosody.control(&["mod_roomkey", "config", &file]).failed(1), &["never overwritten"]);
        assert_eq!(shell(daemon.folder.path(), "stat -c %a exported.toml; cat exported.toml >> roomkey.toml"), "600");
        daemon.start();
        assert_eq!(daemon.verdict(&signed_with(secret, &claims(json!({"iss": "portal"})))), "200");
    });
}

#[test]
fn the_binary_writes_its_shim_man_pages_and_completions() {
    let daemon = Daemon::prepare("");
    daemon.cli("shim shim").ok();
    daemon.cli("shim shim").ok();
    assert_eq!(shell(daemon.folder.path(), &format!("diff -r shim {:?}", repository("lua"))), "");
    daemon.write("stock/mod_auth_token.lua", "stock");
    assert_has(daemon.cli("shim stock").failed(2), &["folder of its own"]);
    assert_has(daemon.cli("man").ok(), &[".TH roomkey 1", "explain"]);
    daemon.write("completions", daemon.cli("completions bash").ok());
    assert_has(
        run(Command::new("bash").args(["-c", "source completions; complete -p roomkey"]).current_dir(&daemon.folder))
            .ok(),
        &["_roomkey"],
    );
}
