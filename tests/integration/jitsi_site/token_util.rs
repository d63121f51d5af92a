//! Jitsi's modules that check or make tokens for themselves, through `token/util`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;

use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_2048_8192_SHA256, RsaKeyPair, UnparsedPublicKey};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustix::process::Signal;
use serde_json::json;

use super::site::Checker::{RoomkeyAlone, Stock};
use super::site::{HOST, Site, dial, is_kicked, nick, room, stock_and_switched, switched};
use crate::support::daemon::send;
use crate::support::key_server::{KeyServer, Reply};
use crate::support::tokens::{EC, OTHER_RSA, RSA, claims, now, part, signed_with, token};
use crate::support::xmpp::Client;
use crate::support::{assert_has, within};

const SYSTEM_MODULES: [&str; 3] = ["muc_end_meeting", "muc_kick_participant", "system_chat_message"];

fn room_info(site: &Site, token: &str) -> u16 {
    send(site.http("GET", "/room-info?room=alpha", token)).status
}

fn room_size(site: &Site, token: &str) -> u16 {
    send(site.http("GET", &format!("/room-size?room=alpha&domain=meet.test&token={token}"), "")).status
}

fn end_meeting(site: &Site, token: &str) -> u16 {
    send(site.http("POST", &format!("/end-meeting?conference={}", room("alpha")), token)).status
}

fn kick(site: &Site, token: &str, victim: &Client) -> u16 {
    send(site.http("PUT", "/kick-participant?room=alpha", token).json(&json!({"participantId": nick(victim)}))).status
}

fn announce(site: &Site, token: &str) -> u16 {
    let message = json!({"room": room("alpha"), "connectionJIDs": [], "message": "Five minutes left"});
    send(site.http("POST", "/send-system-chat-message", token).json(&message)).status
}

#[track_caller]
fn commands_nothing(site: &Site, token: &str, attendee: &Client) {
    assert_eq!([announce(site, token), kick(site, token, attendee), end_meeting(site, token)], [401, 403, 401]);
}

#[track_caller]
fn is_ended(attendee: &mut Client) {
    attendee.expect(|stanza| stanza.find("destroy").is_some()).unwrap();
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn the_http_routes_take_a_token_until_it_is_revoked() {
    stock_and_switched(RoomkeyAlone, |mut plan| {
        plan.enable(HOST, &["muc_password_check", "muc_size", "muc_end_meeting"]);
        plan.set(HOST, "enable_roomsize_token_verification = true");
        let (checker, mut site) = (plan.checker, plan.start());
        let (good, leaked) = (token(json!({})), token(json!({"jti": "leaked"})));
        let mut attendee = site.attend(&good);
        let opens_nothing = |site: &Site, token: &str| {
            assert_eq!([room_info(site, token), room_size(site, token), end_meeting(site, token)], [403, 403, 401]);
        };
        assert_eq!([room_info(&site, &leaked), room_size(&site, &leaked)], [200, 200]);
        assert_eq!(room_size(&site, &token(json!({"room": "beta"}))), 403);
        opens_nothing(&site, &token(json!({"exp": now() - 60})));
        opens_nothing(&site, &signed_with("another secret, which is just as long", &claims(json!({}))));
        if checker != Stock {
            site.daemon.revoke(json!({"jti": "leaked"}));
            opens_nothing(&site, &leaked);
            site.daemon.stop(Signal::KILL);
            opens_nothing(&site, &good);
            site.daemon.start();
        }
        assert_eq!(end_meeting(&site, &good), 200);
        is_ended(&mut attendee);
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn the_system_key_server_is_a_trust_domain_of_its_own() {
    stock_and_switched(RoomkeyAlone, |mut plan| {
        let (login_keys, system_keys) = (KeyServer::start(), KeyServer::start());
        login_keys.set_key("k", Reply::Body(RSA.public.clone()));
        for kid in ["k", "withdrawn"] {
            system_keys.set_key(kid, Reply::Body(OTHER_RSA.public.clone()));
        }
        plan.use_key_server(&login_keys.url).enable(HOST, &SYSTEM_MODULES).enable(HOST, &["muc_password_check"]);
        plan.global(&format!("prosody_password_public_key_repo_url = {:?}", system_keys.url));
        let (checker, site) = (plan.checker, plan.start());
        let (login, system) = (RSA.token("k", json!({})), OTHER_RSA.token("k", json!({})));
        let [mut attendee, mut victim] = [(); 2].map(|()| site.attend(&login));

        commands_nothing(&site, &login, &attendee);
        assert_has(site.login(&system).err().unwrap(), &["Invalid signature"]);
        assert_eq!([room_info(&site, &login), room_info(&site, &system)], [200, 403]);
        assert_eq!([announce(&site, &system), kick(&site, &system, &victim)], [200, 200]);
        is_kicked(&mut victim);

        if checker != Stock {
            site.doctor();
            let server = format!("asap_key_server = {:?}", system_keys.url);
            site.reconfigure(&server, &format!("{server}\nkey_refresh_seconds = 1"));
            let [leaked, withdrawn] = ["k", "withdrawn"].map(|kid| OTHER_RSA.token(kid, json!({"jti": kid})));
            assert_eq!([announce(&site, &leaked), announce(&site, &withdrawn)], [200, 200]);
            let realm = realm_with(&site, &server);
            site.daemon.cli(&format!("revoke --realm {realm} --token {leaked}")).ok();
            system_keys.set_key("withdrawn", Reply::Status(404));
            for token in [leaked, withdrawn] {
                within(20.0, "the token is refused", || announce(&site, &token) != 200);
                commands_nothing(&site, &token, &attendee);
            }
        }
        assert_eq!(end_meeting(&site, &system), 200);
        is_ended(&mut attendee);
    });
}

/// The name of the realm whose table holds that line.
fn realm_with(site: &Site, line: &str) -> String {
    let config = fs::read_to_string(site.daemon.path("roomkey.toml")).unwrap();
    let table = config.split("[realm.").find(|table| table.contains(line)).unwrap();
    table.split(']').next().unwrap().trim_matches('"').into()
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn the_login_secret_signs_no_system_token() {
    stock_and_switched(RoomkeyAlone, |mut plan| {
        let system_keys = KeyServer::start();
        plan.enable(HOST, &SYSTEM_MODULES);
        plan.global(&format!("prosody_password_public_key_repo_url = {:?}", system_keys.url));
        let site = plan.start();
        commands_nothing(&site, &token(json!({})), &site.attend(&token(json!({}))));
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn tokens_that_only_roomkey_takes_dial_out_and_read_the_room() {
    switched(RoomkeyAlone, |mut plan| {
        plan.enable(HOST, &["filter_iq_rayo", "muc_password_check", "muc_size"]);
        plan.set(HOST, "enable_roomsize_token_verification = true");
        let site = plan.start();
        site.daemon.write("ec.pem", &EC.public);
        site.reconfigure(
            "app_id = \"app\"",
            "app_id = \"app\"\nsignature_algorithm = ['HS256', 'ES256']\npublic_key_file = 'ec.pem'\ndomain_aliases = ['video.example']",
        );
        let context = json!({"features": {"outbound-call": true}});
        let es256 = EC.token("k", json!({"context": context}));
        let alias = token(json!({"context": context, "sub": "video.example"}));
        for (token, number) in [(es256, "1"), (alias, "2")] {
            dial(&mut site.attend(&token), "alpha", number).unwrap();
            assert_eq!([room_info(&site, &token), room_size(&site, &token)], [200, 200]);
        }
        assert_has(dial(&mut site.attend(&EC.token("k", json!({}))), "alpha", "3").unwrap_err(), &["forbidden"]);
        assert_eq!(site.jicofo.dialled(), ["1", "2"]);
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn the_visitors_component_signs_its_calls() {
    stock_and_switched(RoomkeyAlone, |mut plan| {
        let (queue, key) = (TcpListener::bind("127.0.0.1:0").unwrap(), plan.write("asap.key", &RSA.private));
        plan.global(&format!(
            "asap_key_path = {key:?}; asap_key_id = 'site/1'; asap_issuer = 'site'; asap_audience = 'queue'"
        ));
        plan.append(&format!(
            "Component \"visitors.meet.test\" \"visitors_component\"\n    visitors_queue_service = \"http://{}\"",
            queue.local_addr().unwrap()
        ));
        let site = plan.start();
        let _attendee = site.attend(&token(json!({})));

        queue.set_nonblocking(true).unwrap();
        let mut call = None;
        within(20.0, "the queue service is called", || {
            call = queue.accept().ok();
            call.is_some()
        });
        let mut head = BufReader::new(call.unwrap().0).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let token = head.find_map(|line| Some(line.strip_prefix("Authorization: Bearer ")?.to_owned())).unwrap();
        let (header, claims) = (part(&token, 0), part(&token, 1));
        assert_eq!(
            [&header["alg"], &header["kid"], &claims["iss"], &claims["aud"]],
            ["RS256", "site/1", "site", "queue"]
        );
        let pair = RsaKeyPair::from_pkcs8(pem::parse(&RSA.private).unwrap().contents()).unwrap();
        let (signed, signature) = token.rsplit_once('.').unwrap();
        UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, pair.public_key())
            .verify(signed.as_bytes(), &URL_SAFE_NO_PAD.decode(signature).unwrap())
            .unwrap();
    });
}
