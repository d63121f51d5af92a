//! `explain --claims` and `doctor`.

use serde_json::{Value, json};

use super::bed::{Bed, USUAL_RULES, sign_in_table};
use super::played::Played;
use crate::support::daemon::{Daemon, secret_realm};
use crate::support::process::run;
use crate::support::prosody::{Prosody, hosts, newest_version};
use crate::support::tokens::RSA;
use crate::support::{assert_has, provided, repository, utf16_with_crlf};

#[test]
fn explain_tries_the_rules_with_no_provider() {
    let provider = Played::start();
    let daemon = Daemon::prepare(&(secret_realm("") + &sign_in_table(&provider.url, "", USUAL_RULES)));
    let explain = |claims: &str| {
        run(&mut daemon.command(&["explain", "--room", "Alpha", "--tenant", "acme", "--claims", claims]))
    };
    let staff = json!({"email": "bob@example.com", "email_verified": true});
    daemon.write("claims.json", utf16_with_crlf(&format!("{staff:#}\n")));
    for claims in [&staff.to_string(), "claims.json", &RSA.sign("one", &staff)] {
        let parts = [
            "\"alpha\" of the tenant \"acme\"",
            "rule 1   wants groups = \"hosts\"",
            "rule 2   fits",
            "\"moderator\":false",
        ];
        assert_has(explain(claims).ok(), &parts);
    }
    assert_has(
        explain(r#"{"email": "bob@example.com"}"#).failed(1),
        &["rule 2   wants email_verified", "sign_in_denied"],
    );
    assert_has(explain("{groups: hosts}").failed(2), &["--claims is not a JSON object"]);
    assert_has(daemon.cli("explain --claims {}").failed(2), &["--room"]);
    let answer: Value =
        serde_json::from_str(&daemon.cli(r#"explain --json --room a --claims {"groups":["hosts"]}"#).ok()).unwrap();
    assert_eq!(
        [&answer["rules"], &answer["context"]["user"]["moderator"]],
        [&json!([{"rule": 1, "wanted": []}]), &json!(true)]
    );
    assert_eq!(provider.asked(""), 0);
}

#[test]
fn doctor_checks_the_provider_and_says_what_it_needs() {
    let bed = Bed::with(Played::start(), "", &["features = ['recordng']"]);
    let doctor = || bed.daemon.cli("doctor --no-prosody");
    let needs =
        ["redirect URI https://meet.test/_sign-in/callback", "start?state={state}", "jwks_uri has 1 usable key"];
    assert_has(doctor().ok(), &[&needs[..], &["no back-channel logout", "whether recording is meant"]].concat());
    bed.provider.part().discovery = json!({"backchannel_logout_supported": true, "code_challenge_methods_supported": ["plain"], "scopes_supported": ["openid", "email"]});
    assert_has(doctor().ok(), &["_sign-in/backchannel-logout", "does not list PKCE", "the scope \"profile\""]);
    bed.provider.part().keys = json!({});
    assert_has(doctor().failed(1), &["FAIL  meet.test: sign-in: the provider's jwks_uri", "id_token_algorithm"]);
    bed.provider.part().issuer.push('/');
    assert_has(doctor().failed(1), &["FAIL  meet.test: sign-in", "its `issuer` is"]);
}

#[test]
fn doctor_says_who_will_moderate_with_jitsi_s_modules() {
    let bed = Bed::start();
    let paths = [repository("lua"), repository("tests/prosody"), provided("JITSI_PLUGINS").into()]
        .map(|path| format!("{path:?}"));
    let doctor = |modules: &str, options: &str, jicofo: &str| {
        let hosts = hosts("meet.test", "", options)
            .replace("\"token_verification\"", &format!("\"token_verification\", {modules}"));
        let global = format!("plugin_paths = {{ {} }}; muc_mapper_domain_base = 'meet.test'", paths.join(", "));
        let _prosody =
            Prosody::start(&newest_version(), &format!("{global}\nroomkey_url = {:?}\n{hosts}", bed.daemon.url("")));
        bed.daemon.write("jicofo.conf", jicofo);
        bed.daemon.cli("doctor --jicofo-config jicofo.conf").stdout
    };
    let faults =
        ["lacks token_affiliation", "everyone who signs in a moderator", "has muc_allowners", "auto-owner is on"];
    assert_has(doctor("'muc_wait_for_host', 'muc_allowners'", "", "jicofo {}"), &faults);
    let options = "wait_for_host_disable_auto_owners = true; roomkey_host_must_moderate = true";
    let sound =
        doctor("'muc_wait_for_host', 'token_affiliation'", options, "jicofo.conference.enable-auto-owner = false");
    assert_has(&sound, &["the rules decide who moderates", "auto-owner is off"]);
    assert!(!sound.contains("WARN  meet.test: sign-in"), "{sound}");
}
