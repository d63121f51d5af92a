use std::path::Path;

use super::{Config, Document, Source};
use crate::jws::{Algorithm, KeyKind, PrivateKey};

const REALM: &str = "[realm.\"a.test\"]\napp_id = \"app\"\n";

fn load(text: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
    let variables = variables.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    let config = match text {
        "" => Source { file: None, variables }.load(),
        _ => Document::parse("r.toml", text)
            .and_then(|document| Config::build(document, Path::new("/etc/r"), &variables)),
    };
    config.map_err(|error| error.to_string())
}

#[test]
fn errors_give_the_line_and_what_to_do_but_no_secret() {
    let (_, private) = PrivateKey::generate(KeyKind::Ed25519).unwrap();
    for (text, expected) in [
        (
            format!("{REALM}app_secert = \"hunter2\""),
            "line 3: `app_secert` is not a known setting; the nearest is `app_secret`",
        ),
        (format!("{REALM}accepted_issuers = \"hunter2\""), "the nearest is `asap_accepted_issuers`"),
        ("lisen = \"hunter2\"".into(), "line 1: `lisen` is not a known setting; the nearest is `listen`"),
        ("[realms.a]\napp_secret = \"hunter2\"".into(), "the nearest is `realm`"),
        (format!("{REALM}app_secret = hunter2"), "line 3: "),
        (format!("{REALM}app_secret = \"hunter2"), "line 3: "),
        (format!("{REALM}app_secret = [\"hunter2\", 2]"), "line 3: `app_secret` must be a string or a list"),
        (format!("{REALM}app_secret = \"\""), "line 3: `app_secret` is empty"),
        (format!("{REALM}app_secret = [\"hunter2\", \"<no value>\"]"), "<no value>"),
        (format!("{REALM}app_secret = '''{private}'''"), "holds a private key"),
        (format!("{REALM}app_secret_file = \"hunter2\""), "`app_secret_file` cannot be used: No such file"),
        (format!("{REALM}asap_key_server = \"ftp://me:hunter2@a/\""), "must be an http:// or https:// URL"),
        (format!("{REALM}app_secret = \"hunter2\"\nsignature_algorithm = \"none\""), "must be HS256 or"),
        (format!("{REALM}app_secret = \"hunter2\"\nsignature_algorithm = \"RS256\""), "needs `public_key_file`"),
        (format!("{REALM}api_token = \"hunter2\""), "move it above"),
        (REALM.into(), "line 1: `app_secret` must hold a shared secret"),
        ("[realm.a.test]\napp_secret = \"hunter2\"".into(), "name in quotes"),
        ("app_secret = \"hunter2\"".into(), "is a realm's setting"),
        ("listen = \"0.0.0.0:8017\"".into(), "set `api_token`"),
        ("redis_url = \"http://:hunter2@a\"".into(), "`redis_url` must have the form"),
        ("[realm.t]\nprofile = \"tsurugi\"".into(), "must hold a shared secret"),
        ("[realm.t]\nprofile = \"tsurugi\"\napp_secret = \"s\"\nconnection_string = \"hunter2\"".into(), "line 4"),
    ] {
        let error = load(&text, &[]).err().unwrap_or_else(|| panic!("accepted: {text}"));
        assert!(error.contains(expected) && !error.contains("hunter2") && !error.contains("MC4C"), "{text}\n{error}");
    }
}

#[test]
fn a_number_or_a_boolean_in_quotes_is_taken() {
    let with = |more| load(&format!("max_connections = \"99\"\n{REALM}app_secret = 's'\n{more}"), &[]);
    let config = with("single_use = 'true'\nbind_kid_to_tenant = 'false'").unwrap();
    let realm = &config.realms[0];
    assert_eq!((config.server.max_connections, realm.single_use, realm.bind_kid_to_tenant), (99, true, false));
    assert!(with("exp_leeway = '5m'").err().unwrap().contains("`exp_leeway` must be a whole number"));
    assert!(with("single_use = ''").err().unwrap().contains("must be true or false"));
}

#[test]
fn the_site_s_path_is_given_once_for_links_and_sign_in() {
    let sign_in = "[realm.'a.test'.sign_in]\nissuer = 'https://id.test'\nclient_id = 'c'\nrule = [{}]";
    for settings in [format!("site_path = '/meet'\n{sign_in}"), format!("{sign_in}\nsite_url = 'https://a.test/meet/'")]
    {
        let realm =
            load(&format!("{REALM}app_secret = '{}'\n{settings}", "s".repeat(32)), &[]).unwrap().realms.remove(0);
        assert_eq!(realm.jitsi().unwrap().site_path.to_string(), "/meet");
        assert_eq!(realm.sign_in.unwrap().site_url.as_str(), "https://a.test/meet/");
    }
}

#[test]
fn a_public_key_is_never_a_shared_secret() {
    let pem = PrivateKey::generate(KeyKind::Ed25519).unwrap().0.public().to_pem();
    for text in [&pem, pem.lines().nth(1).unwrap()] {
        let with =
            |algorithm| load(&format!("{REALM}app_secret = '''{text}'''\nsignature_algorithm = {algorithm}"), &[]);
        assert!(with("['HS256', 'EdDSA']").err().unwrap().contains("must hold a shared secret"));
        assert!(with("'RS256'").err().unwrap().contains("which takes EdDSA"));
        assert!(with("'EdDSA'").unwrap().realms[0].keys.secrets.is_empty());
    }
}

#[test]
fn an_unused_secret_may_be_docker_s_placeholder() {
    let config =
        load(&format!("{REALM}app_secret = \"<no value>\"\nasap_key_server = \"http://keys.example\""), &[]).unwrap();
    assert_eq!(config.realms[0].keys.algorithms, [Algorithm::Rs256]);
    assert!(config.realms[0].warnings()[0].contains("plain HTTP"));
    assert!(
        load(&format!("{REALM}asap_key_server = \"http://127.0.0.1\""), &[]).unwrap().realms[0].warnings().is_empty()
    );
}

#[test]
fn variables_beat_the_file_and_paths_start_from_its_folder() {
    let variables = [("ROOMKEY_API_TOKEN", "t"), ("ROOMKEY_MAX_CONNECTIONS", "99"), ("ROOMKEY_REDIS_URL", "")];
    let config = load("api_token_file = \"missing\"\nmax_connections = 10\nkeys_dir = \"k\"", &variables).unwrap();
    assert!(config.api_token.unwrap().is("t") && config.server.redis.is_none());
    assert_eq!((config.server.max_connections, config.keys_dir.to_str()), (99, Some("/etc/r/k")));
    assert!(
        load("", &[("ROOMKEY_API_TOKEN", "")]).err().unwrap().starts_with("ROOMKEY_API_TOKEN: `api_token` is empty")
    );
}

#[test]
fn docker_s_variables_have_docker_s_defaults() {
    let base =
        [("JWT_APP_ID", "app"), ("JWT_APP_SECRET", "s"), ("JWT_ASAP_KEYSERVER", ""), ("JWT_ACCEPTED_ISSUERS", "a,,b")];
    let config = load("", &base).unwrap();
    let jitsi = config.realms[0].jitsi().unwrap();
    assert_eq!(config.realms[0].name, "meet.jitsi");
    assert_eq!(jitsi.shared_options().map(|(_, value)| value), [false, false, true]);
    assert_eq!(jitsi.named_options()[1].1, ["a", "b"]);
}
