//! Joins through the shim.

use serde_json::json;

use crate::support::daemon::{Daemon, secret_realm};
use crate::support::prosody::{Prosody, each_version, hosts};
use crate::support::site::{ALPHA, BETA, CLOSED, Site};
use crate::support::tokens::{claims, now, signed_with, token};
use crate::support::xmpp::Client;
use crate::support::{assert_has, within};

const MISMATCH: &str = "cancel not-allowed: Room and token mismatched";
const GUEST_REFUSED: &str =
    "cancel not-allowed jitsi/room-name-does-not-match: Room name cannot be matched to the one from token.";

#[test]
fn refusals_carry_what_the_client_acts_on() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm("allow_empty_token = true"), "allow_empty_token = true");
        let join = |changes, room| site.login(&token(changes)).unwrap().join(room).unwrap_err();
        let pattern = |room| json!({"room": room, "context": {"room": {"regex": true}}});
        assert_eq!(join(json!({}), BETA), MISMATCH);
        assert_eq!(
            join(json!({"room": "*"}), "new@conference.meet.test"),
            "cancel not-allowed jitsi/room-does-not-exist: Room does not exist"
        );
        assert_eq!(
            join(pattern("(a"), ALPHA),
            "cancel not-allowed jitsi/invalid-regex: Room claim is not a valid Lua pattern"
        );
        assert_eq!(join(pattern("b.*"), ALPHA), GUEST_REFUSED);
        let mut tokenless = site.login_with(&[]).unwrap();
        tokenless.join(ALPHA).unwrap();
        assert_eq!(
            tokenless.join(CLOSED).unwrap_err(),
            "cancel not-allowed jitsi/authentication-required: Authentication required"
        );

        let site = Site::start(
            programs,
            &secret_realm("enable_domain_verification = false"),
            "enable_domain_verification = false",
        );
        let refusal = site.login(&token(json!({}))).unwrap().join(BETA).unwrap_err();
        assert_eq!(refusal, "cancel not-allowed jitsi/room-mismatch: Room does not match the room from token");
    });
}

#[test]
fn a_tenant_unlike_the_url_s_refuses_only_in_a_closed_room() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "");
        let token = token(json!({"room": "*", "context": {"tenant": "Acme"}}));
        let mut differing = site.login(&token).unwrap();
        differing.join(ALPHA).unwrap();
        assert_eq!(site.prosody.session(&differing.jid)["jitsi_meet_tenant_mismatch"], true);
        assert_eq!(differing.join(CLOSED).unwrap_err(), MISMATCH);
        let mut agreeing = site.login_with(&[("token", &token), ("prefix", "acme")]).unwrap();
        agreeing.join(CLOSED).unwrap();
        assert!(site.prosody.session(&agreeing.jid)["jitsi_meet_tenant_mismatch"].is_null());
    });
}

#[test]
fn the_allowlist_and_moderation_follow_a_reload() {
    each_version(|programs| {
        let before = "token_verification_allowlist = { 'anonymous.meet.test', 'ada@meet.test' }";
        let site = Site::start(programs, &secret_realm("asap_require_room_claim = false"), before);
        let anonymous = || Client::login(&site.prosody, "anonymous.meet.test", &[("token", "unverified")]).unwrap();
        let named = |name| {
            site.login_with(&[("token", &token(json!({}))), ("customusername", name)]).unwrap().join_as(BETA, name)
        };
        let configure = |client: &mut Client| {
            client
                .ask(&format!("type='set' to='{ALPHA}'"), "<query xmlns='http://jabber.org/protocol/muc#owner'/>")
                .unwrap_err()
        };
        let mut listed = anonymous();
        listed.join(ALPHA).unwrap();
        assert!(site.prosody.session(&listed.jid)["auth_token"].is_null());
        named("name-ada").unwrap();
        assert_eq!(named("name-bob").unwrap_err(), MISMATCH);
        assert_has(configure(&mut anonymous()), &["forbidden"]);

        site.prosody.reconfigure(before, "token_verification_require_token_for_moderation = true");
        assert_eq!(anonymous().join(ALPHA).unwrap_err(), GUEST_REFUSED);
        for mut client in [anonymous(), site.login(&token(json!({"room": "<absent>"}))).unwrap()] {
            assert_eq!(configure(&mut client), "cancel not-allowed: Room modification disabled for guests");
        }
        assert_has(configure(&mut site.attend(&token(json!({})))), &["forbidden"]);
        assert_has(configure(&mut Client::focus(&site.prosody, &[])), &["bad-request"]);
    });
}

#[test]
fn the_hook_only_reads_a_verdict() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "");
        let any_room = token(json!({"room": "*"}));
        site.login_with(&[("token", &any_room), ("customusername", "replayed")]).unwrap().join(BETA).unwrap();
        let mut sneaking =
            site.login_with(&[("token", &any_room), ("room", "alpha"), ("customusername", "sneaking")]).unwrap();
        sneaking.join(ALPHA).unwrap();
        assert_eq!(sneaking.join(BETA).unwrap_err(), MISMATCH);
    });
}

#[test]
fn other_servers_are_exempt_only_on_a_visitor_node() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "-- visitor");
        assert_eq!(site.guest(&[("customusername", "remote")]).join(ALPHA).unwrap_err(), GUEST_REFUSED);
        site.prosody.reconfigure("-- visitor", "main_domain = 'main.test'");
        site.guest(&[("customusername", "remote")]).join(ALPHA).unwrap();
        assert_eq!(site.guest(&[]).join(ALPHA).unwrap_err(), GUEST_REFUSED);
    });
}

#[test]
fn time_is_checked_at_login_only() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "");
        let brief = token(json!({"room": "*", "exp": now() + 3}));
        let mut client = site.attend(&brief);
        within(5.0, "the token expires", || site.daemon.verdict(&brief) == "401 expired");
        client.leave(ALPHA);
        client.join(BETA).unwrap();
        client.join(ALPHA).unwrap();
        assert_has(site.refusal(&[("token", &brief)]), &["Not acceptable by exp"]);
    });
}

#[test]
fn a_token_that_no_realm_verified_opens_nothing() {
    each_version(|programs| {
        let other = "[realm.\"other.test\"]\napp_id = \"app\"\napp_secret = \"another secret\"\n";
        let daemon = Daemon::run(&(secret_realm("enable_domain_verification = false") + other));
        let config = format!(
            "roomkey_url = {:?}\n{}{}",
            daemon.url(""),
            hosts("meet.test", "enable_domain_verification = false", ""),
            hosts("other.test", "", "")
        );
        let prosody = Prosody::start(programs, &config);
        let _focus = Client::focus(&prosody, &[ALPHA, BETA]);
        let wild = signed_with("another secret", &claims(json!({"room": "*", "sub": "*"})));
        let join = |host, query: &[(&str, &str)], room| Client::login(&prosody, host, query).unwrap().join(room);
        assert_eq!(
            Client::login(&prosody, "meet.test", &[("token", &wild)]).err().unwrap(),
            "not-allowed: Invalid signature"
        );
        let foreign = [("token", &wild[..]), ("customusername", "foreign")];
        assert_has(join("anonymous.meet.test", &foreign, ALPHA).unwrap_err(), &["Invalid signature"]);

        let mut guest = Client::login(&prosody, "anonymous.meet.test", &[("token", &wild)]).unwrap();
        guest.join(ALPHA).unwrap();
        assert!(prosody.session(&guest.jid)["auth_token"].is_null());

        let own = token(json!({}));
        join("anonymous.meet.test", &[("token", &own), ("customusername", "foreign")], ALPHA).unwrap();
        assert_has(
            join("anonymous.meet.test", &[("token", &own), ("customusername", "foreign")], BETA).unwrap_err(),
            &["room-mismatch"],
        );
    });
}

#[test]
fn a_login_on_another_host_is_held_to_the_single_use_and_revocations_of_the_room_s_realm() {
    each_version(|programs| {
        let daemon =
            Daemon::run(&(secret_realm("single_use = true") + &secret_realm("").replace("meet.test", "other.test")));
        let prosody = Prosody::start(
            programs,
            &format!("roomkey_url = {:?}{}{}", daemon.url(""), hosts("meet.test", "", ""), hosts("other.test", "", "")),
        );
        let (_focus, once) = (Client::focus(&prosody, &[ALPHA, BETA]), token(json!({"jti": "once", "room": "*"})));
        let [mut first, mut second] =
            [(); 2].map(|()| Client::login(&prosody, "other.test", &[("token", &once)]).unwrap());
        first.join(ALPHA).and(first.join(BETA)).unwrap();
        assert_has(second.join(ALPHA).unwrap_err(), &["already been used"]);
        daemon.revoke(json!({"realm": "meet.test", "jti": "once"}));
        within(5.0, "the session closes", || first.ping().is_err());
    });
}

#[test]
fn the_log_says_where_the_module_does_not_belong() {
    each_version(|programs| {
        let component = |name| format!("Component {name:?} 'muc'\n modules_enabled = {{ 'token_verification' }}\n");
        let config = hosts("meet.test", "breakout_rooms_muc = 'breakout.meet.test'", "")
            + &component("breakout.meet.test")
            + &component("muc.auth.test");
        let prosody = Prosody::start(programs, &format!("roomkey_url = 'nonsense'\n{config}"));
        assert_has(Client::login(&prosody, "meet.test", &[("token", "t")]).err().unwrap(), &["unavailable"]);
        let warned: Vec<String> =
            prosody.log().lines().filter(|line| line.contains("no room claim can match")).map(String::from).collect();
        assert!(!warned.is_empty() && warned.iter().all(|line| line.starts_with("breakout.meet.test")), "{warned:?}");
        assert_has(prosody.log(), &["auth.test has no token configuration", "roomkey_url must be"]);
    });
}
