use super::lua::between_quotes;
use crate::config::{Config, RealmConfig, Source};
use crate::jws::Algorithm;

fn source(more: &[(&str, &str)]) -> Source {
    let base = [("JWT_APP_ID", "app"), ("JWT_APP_SECRET", "s"), ("JWT_ASAP_KEYSERVER", "")];
    Source {
        file: None,
        variables: base.iter().chain(more).map(|(name, value)| (name.to_string(), value.to_string())).collect(),
    }
}

fn realm<'a>(config: &'a Config, name: &str) -> &'a RealmConfig {
    config.realms.iter().find(|realm| realm.name == name).unwrap()
}

/// `allow_empty_token`, `enable_domain_verification` and `asap_require_room_claim`.
fn flags(realm: &RealmConfig) -> [bool; 3] {
    realm.jitsi().unwrap().shared_options().map(|(_, value)| value)
}

fn list(realm: &RealmConfig, wanted: &str) -> Vec<String> {
    realm.jitsi().unwrap().named_options().iter().find(|(name, _)| *name == wanted).unwrap().1.to_vec()
}

#[test]
fn a_flag_is_true_unless_go_reads_it_as_false() {
    for (text, meaning, is_misleading) in [
        ("", false, false),
        ("0", false, false),
        ("\"false\"", false, false),
        ("F", false, false),
        ("''", false, false),
        ("1", true, false),
        ("yes", true, false),
        ("no", true, true),
        ("off", true, true),
        ("fAlse", true, true),
        ("0 ", true, true),
    ] {
        let source = source(&[("JWT_ALLOW_EMPTY", text), ("JWT_ENABLE_DOMAIN_VERIFICATION", text)]);
        assert_eq!(flags(realm(&source.load().unwrap(), "meet.jitsi")), [meaning, meaning, true], "{text}");
        assert_eq!(!source.warnings().is_empty(), is_misleading, "{text}");
    }
    assert!(source(&[("JWT_APP_SECRET", "false")]).load().is_err());
}

#[test]
fn a_list_is_split_at_commas_and_nothing_is_trimmed() {
    for (text, entries) in [("a,,b,", &["a", "b"][..]), ("a, *", &["a", " *"]), (",", &[""])] {
        let source = source(&[("JWT_ACCEPTED_ISSUERS", text)]);
        assert_eq!(list(&source.load().unwrap().realms[0], "asap_accepted_issuers"), entries);
        assert_eq!(!source.warnings().is_empty(), text.contains(' '));
    }
}

#[test]
fn text_is_read_as_lua_reads_it_between_quotes() {
    for (written, read) in [
        (r"a\\b\n\x41\0651\u{e9}\z  c\'", "a\\b\nAA1éc'"),
        (r"a\q", r"a\q"),
        ("a\"b", "a\"b"),
        (r"a\", r"a\"),
        (r"\é\999", r"\é\999"),
    ] {
        assert_eq!(between_quotes(written), read);
    }
}

#[test]
fn a_hybrid_host_has_no_key_server() {
    let keys = ("JWT_ASAP_KEYSERVER", "https://keys.test");
    let algorithms = |kind| source(&[keys, ("AUTH_TYPE", kind)]).load().unwrap().realms.remove(0).keys.algorithms;
    assert_eq!(
        (algorithms("jwt"), algorithms("hybrid_matrix_token")),
        (vec![Algorithm::Rs256], vec![Algorithm::Hs256])
    );
}

#[test]
fn options_in_lua_count_where_prosody_would_have_them() {
    let config = source(&[
        (
            "GLOBAL_CONFIG",
            r#"allow_empty_token = true\nnote = "app_id = x" -- app_id = y\nasap_accepted_audiences = {"a", 'b'};"#,
        ),
        ("XMPP_CONFIGURATION", r#"asap_require_room_claim=false,limit=3,Component "x" "muc",app_id="other""#),
        ("ENABLE_JAAS_COMPONENTS", "1"),
        ("PUBLIC_URL", "https://meet.test/"),
    ]);
    let config = config.load().unwrap();
    let (main, jaas) = (realm(&config, "meet.jitsi"), realm(&config, "jigasi.meet.jitsi"));
    assert_eq!((flags(main), flags(jaas)), ([false, false, false], [true, true, true]));
    assert_eq!([list(main, "app_id"), list(main, "asap_accepted_audiences")].concat(), ["app", "a", "b"]);
    assert_eq!(list(jaas, "asap_accepted_audiences"), ["jigasi.meet.test"]);
    for computed in ["app_secret = ENV_SECRET", "app_secret = 'hunter2' .. x", "app_secret = 'hunter2' or x"] {
        let error = source(&[("XMPP_CONFIGURATION", computed)]).load().err().unwrap().0;
        assert!(
            error.starts_with("XMPP_CONFIGURATION: `app_secret` is not set to a plain value")
                && !error.contains("hunter2")
        );
    }
}

#[test]
fn only_a_statement_of_the_host_s_own_sets_an_option() {
    let load = |lua: &str| source(&[("GLOBAL_CONFIG", lua)]).load();
    for harmless in [
        "plugin = { asap_require_room_claim = false; inner = { app_id = x } }",
        "local asap_require_room_claim = false",
        "plugin.asap_require_room_claim = false",
        r"--[=[ ]]\nasap_require_room_claim = false ]=]",
        r"note = [[\nasap_require_room_claim = false\n]]",
        "if asap_require_room_claim == false then limit = 1 end",
    ] {
        let config = load(&format!("{harmless} asap_accepted_audiences = {{ 'a' }}")).unwrap();
        assert_eq!(flags(&config.realms[0]), [false, false, true], "{harmless}");
        assert_eq!(list(&config.realms[0], "asap_accepted_audiences"), ["a"], "{harmless}");
    }
    for (unclear, key) in [
        ("if ENV_DEV then asap_require_room_claim = false end", "asap_require_room_claim"),
        ("for _ in x do if y then end app_id = 'b' end", "app_id"),
        ("asap_accepted_issuers:append{ 'b' }", "asap_accepted_issuers"),
        ("asap_accepted_issuers { 'b' }", "asap_accepted_issuers"),
    ] {
        assert!(load(unclear).err().unwrap().0.contains(&format!("`{key}` is not set to a plain value")), "{unclear}");
    }
    let warnings = |lua| source(&[("GLOBAL_CONFIG", lua)]).warnings().len();
    assert_eq!([r"a = 1\nInclude 'tokens.lua'", "note = 'Include' -- Include"].map(warnings), [1, 0]);
    let sections = [r"VirtualHost 'meet.jitsi'\napp_secret = 'x'", r"app_id = 'a'\nVirtualHost 'b.test' -- app_id"];
    assert_eq!(sections.map(warnings), [1, 0]);
}

#[test]
fn the_main_host_s_realm_stays_the_default_beside_others() {
    let config = source(&[("ENABLE_JAAS_COMPONENTS", "1")]).load().unwrap();
    assert_eq!(["meet.jitsi", "jigasi.meet.jitsi"].map(|name| realm(&config, name).may_be_default), [true, false]);
}

#[test]
fn the_system_s_key_server_gets_a_realm_of_its_own() {
    let config =
        source(&[("GLOBAL_CONFIG", "prosody_password_public_key_repo_url = 'https://system.test'")]).load().unwrap();
    let system = &realm(&config, "meet.jitsi/system").keys;
    assert!(system.secrets.is_empty() && system.sources[0].url.as_str() == "https://system.test/");
    assert!(realm(&config, "meet.jitsi").keys.sources.is_empty());
}

#[test]
fn the_public_url_s_path_is_the_site_s() {
    for (url, path) in [("https://a.test/meet/", "/meet"), ("https://a.test:8443", ""), ("a.test:8443", "")] {
        let config = source(&[("PUBLIC_URL", url)]).load().unwrap();
        assert_eq!(config.realms[0].jitsi().unwrap().site_path.to_string(), path);
    }
}
