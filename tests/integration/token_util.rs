//! Modules that check tokens for themselves, other authentication modules, and sites with more than one token host.

use std::path::Path;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;

use crate::support::daemon::{Daemon, http_client, key_realm, secret_realm, send};
use crate::support::host_and_guests::{start, token_for};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::process::{free_port, shell};
use crate::support::prosody::{Prosody, each_version, hosts, newest_version};
use crate::support::site::{ALPHA, BETA, Site};
use crate::support::tokens::{EC, OTHER_RSA, RSA, SECRET, claims, signed_with, token};
use crate::support::xmpp::{Client, Transport};
use crate::support::{assert_has, repository, with, within};

const CHECKS: &str = "modules_enabled = { 'checks' }";

fn get(prosody: &Prosody, path: &str, query: &[(&str, &str)]) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
    send(http_client().get(format!("http://127.0.0.1:{}/meet.test/{path}?{query}", prosody.port))).text
}

fn dials(client: &mut Client, room: &str) -> bool {
    client.ask("type='set' to='meet.test'", &format!("<dial xmlns='urn:test' room='{room}'/>")).is_ok()
}

/// Switched as the manual says: the realms are those of the export.
fn switched(programs: &Path, config: &str) -> Site {
    let mut daemon = Daemon::prepare("");
    let prosody = Prosody::start(programs, &format!("roomkey_url = {:?}\n{config}", daemon.url("")));
    prosody.control(&["mod_roomkey", "config", &daemon.path("realms.toml").display().to_string()]).ok();
    shell(daemon.folder.path(), "cat realms.toml >> roomkey.toml");
    daemon.start();
    Site { focus: Client::focus(&prosody, &[ALPHA, BETA]), prosody, daemon }
}

fn with_secret(more: &str) -> String {
    format!("app_id = 'app'; app_secret = '{SECRET}'; {more}")
}

#[test]
fn every_module_gets_the_realm_s_verdict_with_no_key_in_prosody() {
    each_version(|programs| {
        let realm = format!(
            "app_secret = '''{}'''\nsignature_algorithm = 'ES256'\ndomain_aliases = ['alias.test']\nsingle_use = true",
            EC.public
        );
        let daemon = Daemon::run(&key_realm(&realm));
        let prosody =
            Prosody::start(programs, &format!("roomkey_url = {:?}{}", daemon.url(""), hosts("meet.test", CHECKS, "")));
        let mut site = Site { focus: Client::focus(&prosody, &[ALPHA, BETA]), prosody, daemon };
        let good = EC.token("k", json!({"sub": "alias.test", "jti": "j"}));
        let check = |site: &Site, room| get(&site.prosody, "check", &[("token", &good), ("room", room)]);
        assert_eq!([check(&site, ALPHA), check(&site, ALPHA)], ["ok", "ok"], "it spends no jti");
        assert_eq!(check(&site, BETA), "nil: Room and token mismatched");
        assert_eq!(check(&site, "alpha@conference.other.test"), "nil: Room and token mismatched");
        assert_has(check(&site, "gamma@conference.meet.test"), &["room-does-not-exist"]);
        assert_eq!(get(&site.prosody, "check", &[("room", ALPHA)]), "not-allowed: token required");
        assert_has(site.daemon.cli("doctor").ok(), &["token/util: it is roomkey's", "lua/token/util.lib.lua"]);

        let mut client = site.attend(&good);
        site.daemon.stop(rustix::process::Signal::KILL);
        assert_eq!([ALPHA, BETA].map(|room| dials(&mut client, room)), [true, false]);
        assert_has(check(&site, ALPHA), &["unavailable"]);
        site.daemon.start();
        site.daemon.revoke(json!({"jti": "j"}));
        assert_eq!(check(&site, ALPHA), "not-allowed: Token has been revoked");
    });
}

#[test]
fn the_setters_hold_for_their_object_alone() {
    each_version(|programs| {
        let site = start(programs, "", "", "");
        let check = |changes, more: &[(&str, &str)]| {
            get(&site.prosody, "check", &[&[("token", &token(changes)[..])], more].concat())
        };
        let own = ("as", "own");
        assert_eq!(check(json!({"iss": "other"}), &[own, ("issuer", "other")]), "ok");
        assert_has(check(json!({}), &[own, ("issuer", "other")]), &["invalid 'iss'"]);
        assert_has(check(json!({"iss": "other"}), &[]), &["invalid 'iss'"]);
        assert_has(check(json!({}), &[own, ("audience", "other")]), &["invalid 'aud'"]);
        let roomless = || json!({"room": "<absent>"});
        assert_eq!(check(roomless(), &[own, ("any_room", "y")]), "ok");
        assert_has(check(roomless(), &[own, ("any_room", "y"), ("room", ALPHA)]), &["room-name-does-not-match"]);
        assert_eq!(check(roomless(), &[]), "not-authorized: room claim is missing");
    });
}

#[test]
fn the_system_s_key_server_is_another_trust_domain() {
    each_version(|programs| {
        let [logins, system, named] = [(); 3].map(|()| KeyServer::start());
        logins.set_key("k", Reply::Body(RSA.public.clone()));
        system.set_key("k", Reply::Body(OTHER_RSA.public.clone()));
        named.set_key("k", Reply::Body(OTHER_RSA.public.clone()));
        let options = format!("app_id = 'app'; asap_key_server = '{}'; {CHECKS}", logins.url);
        let top = format!("prosody_password_public_key_repo_url = '{}/'", system.url);
        let site = switched(programs, &(top + &hosts("meet.test", &options, "")));
        let (login, order) = (RSA.token("k", json!({})), OTHER_RSA.token("k", json!({})));
        let check =
            |token: &str, more: &[(&str, &str)]| get(&site.prosody, "check", &[&[("token", token)], more].concat());
        let (as_system, refused) = ([("as", "system")], "not-allowed: Invalid signature");
        assert_eq!([check(&order, &as_system), check(&login, &as_system)], ["ok", refused]);
        assert_eq!([check(&login, &[]), check(&order, &[])], ["ok", refused]);
        assert_eq!(site.refusal(&[("token", &order)]), refused);
        let as_login = json!({"realm": "meet.test/system", "token": order});
        assert_eq!(site.daemon.post("/v1/session/login", as_login).verdict(), "403 not_permitted");
        assert_eq!(site.daemon.verdict(&login), "200", "a call may still leave the realm out");
        site.daemon.cli("doctor").ok();

        site.daemon.cli(&format!("revoke --token {order}")).ok();
        within(2.0, "it is refused", || check(&order, &as_system) == "not-allowed: Token has been revoked");
        for url in ["", "nonsense", &named.url] {
            let order = OTHER_RSA.token("k", json!({"jti": "new"}));
            assert_eq!(
                check(&order, &[("as", "own"), ("key_server", url)]),
                "not-allowed: could not obtain public key"
            );
        }
        assert_eq!(named.asked(""), 0);

        site.daemon.configure(&key_realm(&format!("asap_key_server = '{}'", logins.url)));
        assert!(site.daemon.reload());
        assert_has(site.daemon.cli("doctor").failed(1), &["no realm has the key server", "system_of"]);
    });
}

#[test]
fn doctor_fails_when_another_token_util_comes_first_and_signing_goes_to_that_one() {
    let daemon = Daemon::run(&secret_realm(""));
    daemon.write(
        "stock/token/util.lib.lua",
        "return { generateAsapToken = function (_, to) return 'Bearer ' .. to; end };",
    );
    let with_paths = |paths: &[&Path], options| {
        let config = format!(
            "roomkey_url = {:?}; plugin_paths = {{ {} }}",
            daemon.url(""),
            paths.iter().map(|path| format!("{path:?},")).collect::<String>()
        );
        Prosody::start(&newest_version(), &(config + &hosts("meet.test", options, "")))
    };
    let (shim, stock, helpers) = (repository("lua"), daemon.path("stock"), repository("tests/prosody"));
    assert_eq!(get(&with_paths(&[&shim, &shim, &stock, &helpers], CHECKS), "sign", &[]), "Bearer audience");
    assert_eq!(get(&with_paths(&[&shim, &helpers], CHECKS), "sign", &[]), "");
    let _prosody = with_paths(&[&stock, &shim, &helpers], "");
    assert_has(daemon.cli("doctor").failed(1), &["it is Jitsi's own", "stock/token/util.lib.lua"]);
}

#[test]
fn doctor_misses_the_logins_of_a_host_unless_that_is_disabled() {
    each_version(|programs| {
        let beside = |options| {
            let old = hosts("old.test", &with_secret(options), "");
            switched(programs, &format!("-- more\n{old}{}", hosts("meet.test", &with_secret(""), "")))
        };
        let disabled = beside("enabled = false").daemon.cli("doctor").ok();
        assert_has(disabled, &["conference.old.test; its VirtualHost is disabled"]);
        let anonymous = beside("authentication = 'anonymous'").daemon.cli("doctor").failed(1);
        assert_has(anonymous, &["old.test: the shim checks joins, but not logins"]);
    });
}

#[test]
fn a_token_taken_in_the_middle_of_a_session_counts_where_it_opens_and_is_watched() {
    each_version(|programs| {
        let site = start(programs, "", "", "");
        let first = token_for("first", "alpha", true);
        let mut client = site.attend(&first);
        let mut take = |token: &str| {
            let taken = client.ask("type='set' to='meet.test'", &format!("<token xmlns='urn:test'>{token}</token>"));
            (taken.is_ok(), site.prosody.session(&client.jid)["auth_token"].take())
        };
        assert_eq!(take("forged"), (false, json!(first)));
        assert_eq!(take(&token_for("elsewhere", "beta", true)), (true, json!(null)));
        let plain = token_for("plain", "*", false);
        assert_eq!(take(&plain), (true, json!(plain)));
        site.revoke_and_wait("first");
        assert!(!site.moderates(&client, ALPHA));
        site.revoke_and_wait("plain");
        client.ping().unwrap_err();
    });
}

#[test]
fn a_placeholder_secret_holds_for_its_one_session() {
    each_version(|programs| {
        let hosts =
            hosts("meet.test", &with_secret("allow_empty_token = true"), "").replacen("\"token\"", "'placeholder'", 1);
        let site = switched(programs, &format!("-- more\n{hosts}"));
        site.daemon.cli("doctor").ok();
        let element_s = |mark| {
            signed_with(
                "notused",
                &claims(json!({"iss": "element.test", "room": "*", "context": {"user": {"mark": mark}}})),
            )
        };
        let mut client = site.login_with(&[("token", &element_s("one")), ("customusername", "element")]).unwrap();
        client.join(ALPHA).and(client.join(BETA)).unwrap();
        let id = client.enable_resuming();
        client.resume(&site.prosody, &id, &[("token", &element_s("two")), ("customusername", "element")]).unwrap();
        assert_eq!(site.prosody.session(&client.jid)["probe_mark"], "two");
        assert_eq!(site.refusal(&[("token", &element_s("one"))]), "not-allowed: Invalid signature");
        assert_eq!(site.daemon.verdict(&element_s("one")), "401 signature_invalid");

        // Refused by Matrix, it tries again on the same connection, now as a guest.
        let query = [("token", &element_s("one")[..]), ("customusername", "stranger")];
        let mut stranger = Client::connect(&site.prosody, Transport::WebSocket, "meet.test", &query);
        assert_has(stranger.authenticate().unwrap_err(), &["not in the Matrix room"]);
        stranger.authenticate().unwrap();
        assert_eq!(site.prosody.session(&stranger.bind().jid), json!({}));

        let mut ordinary = site.attend(&token_for("leaked", "alpha", false));
        site.revoke_and_wait("leaked");
        ordinary.ping().unwrap_err();
    });
}

#[test]
fn nothing_that_reads_as_a_key_or_a_page_is_a_secret() {
    let daemon = Daemon::run(&secret_realm("single_use = true"));
    let bare: String = EC.public.lines().filter(|line| !line.starts_with('-')).collect();
    let log_in = |key: &str| {
        // By hand, since the library that signs the other tokens refuses such secrets.
        let signed = token(json!({"jti": "real"})).rsplit_once('.').unwrap().0.to_owned();
        let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes()), signed.as_bytes());
        let token = format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature));
        daemon
            .post("/v1/session/login", json!({"realm": "meet.test", "token": token, "public_key": key, "session": "s"}))
            .verdict()
    };
    assert_eq!([log_in(&RSA.public), log_in(&bare)], ["401 key_mismatch"; 2]);
    for key in [&RSA.public[..100], &bare[1..], "", "404 Not Found", "<html>", "{}"] {
        assert_eq!(log_in(key), "401 key_unknown", "{key}");
    }
    assert_eq!(log_in("notused"), "200");
    assert_eq!(daemon.login(&token(json!({"jti": "real"})), "other"), "200", "it has not spent a real token's jti");
}

#[test]
fn matrix_s_own_module_needs_no_realm_unless_prosody_has_a_key() {
    each_version(|programs| {
        let matrix = |options| hosts("meet.test", options, "").replacen("\"token\"", "'matrix_user_verification'", 1);
        let keyless = Prosody::start(
            programs,
            &format!("roomkey_url = 'http://127.0.0.1:{}'{}", free_port(), matrix("app_id = 'issuer'")),
        );
        let site = switched(programs, &matrix(&with_secret("enable_domain_verification = false")));
        let _focus = Client::focus(&keyless, &[ALPHA]);
        for prosody in [&keyless, &site.prosody] {
            let mut client = Client::login(prosody, "meet.test", &[]).unwrap();
            client.join(ALPHA).unwrap();
            assert_eq!(prosody.session(&client.jid)["auth_token"], "from Element");
        }
        site.daemon.cli("doctor").ok();
    });
}

#[test]
fn a_second_token_host_s_people_are_checked_by_its_keys_and_the_room_s_rules() {
    each_version(|programs| {
        let keys = KeyServer::start();
        keys.set_key("k", Reply::Body(RSA.public.clone()));
        let others = format!(
            "VirtualHost 'components.test' authentication = 'token'; app_id = 'jitsi'; asap_key_server = '{}'
               asap_accepted_issuers = {{ 'components' }}; asap_require_room_claim = false
             VirtualHost 'open.meet.test' authentication = 'token'; {}",
            keys.url,
            with_secret("allow_empty_token = true")
        );
        let site = switched(programs, &(hosts("meet.test", &with_secret(""), "") + &others));
        assert_has(
            site.daemon.cli("doctor").ok(),
            &["components.test, which has no MUC", "open.meet.test, which has no MUC"],
        );
        let log_in =
            |host, token: &str| Client::login(&site.prosody, host, &[("token", token), ("room", "alpha")]).unwrap();
        let base = claims(json!({"iss": "components", "jti": "j"}));
        let component = |changes| log_in("components.test", &RSA.sign("k", &with(&base, changes)));
        let mut jigasi = component(json!({}));
        assert_eq!([ALPHA, BETA].map(|room| jigasi.join(room).is_ok()), [true, false]);
        for changes in [json!({"sub": "components.test"}), json!({"room": "<absent>"})] {
            component(changes).join(ALPHA).unwrap_err();
        }

        // The main realm's own token gains nothing by going through the guest host.
        let own = token(json!({"jti": "j"}));
        let mut roundabout = log_in("open.meet.test", &own);
        roundabout.join(ALPHA).unwrap();
        site.daemon.revoke(json!({"realm": "meet.test", "jti": "j"}));
        within(10.0, "it is closed", || roundabout.ping().is_err());
        assert_has(log_in("open.meet.test", &own).join(ALPHA).unwrap_err(), &["revoked"]);
        jigasi.ping().unwrap();
        site.daemon.revoke(json!({"realm": "components.test", "jti": "j"}));
        within(10.0, "it is closed", || jigasi.ping().is_err());
    });
}

#[test]
fn doctor_and_the_log_explain_guests() {
    let daemon = Daemon::run(&secret_realm("allow_empty_token = true"));
    daemon.write("stock/mod_muc_wait_for_host.lua", "");
    let paths = format!(
        "plugin_paths = {{ {:?}, {:?}, {:?} }}",
        repository("lua"),
        daemon.path("stock"),
        repository("tests/prosody")
    );
    let hosts = hosts("meet.test", "allow_empty_token = true", "")
        .replace("\"token_verification\"", "'token_verification', 'muc_wait_for_host'");
    let prosody =
        Prosody::start(&newest_version(), &format!("roomkey_url = {:?}; {paths} -- more\n{hosts}", daemon.url("")));
    assert_has(daemon.cli("doctor").ok(), &["WARN", "lets anyone start a meeting"]);
    prosody.reconfigure("-- more", "roomkey_host_must_moderate = true");
    assert!(!daemon.cli("doctor").ok().contains("lets anyone start"));

    prosody.reconfigure("allow_empty_token = true", "");
    let _focus = Client::focus(&prosody, &[ALPHA]);
    let mut jibri = Client::login(&prosody, "anonymous.meet.test", &[]).unwrap();
    jibri.join(ALPHA).and(jibri.join(BETA)).unwrap_err();
    Client::login(&prosody, "meet.test", &[]).err().unwrap();
    Client::login(&prosody, "meet.test", &[("customusername", "veto-early")]).err().unwrap();
    let log = prosody.log();
    assert_has(
        &log,
        &["add its domain to token_verification_allowlist", "Jicofo creates", "option: allow_empty_token"],
    );
    assert!(!log.contains("hint:nil") && !log.contains("hint:none"));
}
