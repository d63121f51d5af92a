//! Sites with more hosts than the one for tokens.

use serde_json::{Value, json};

use super::site::Checker::{Roomkey, Stock};
use super::site::{HOST, MUC, is_kicked, packaged, room, stock_and_switched};
use crate::support::daemon::send;
use crate::support::key_server::{KeyServer, Reply};
use crate::support::tokens::{RSA, SECRET, token};
use crate::support::xmpp::Client;
use crate::support::{assert_has, with, within};

const JAAS: &str = "jigasi.meet.jitsi";

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn the_jaas_host_has_keys_and_revocations_of_its_own() {
    stock_and_switched(Roomkey, |mut plan| {
        let (keys, file) = (KeyServer::start(), packaged("jaas.cfg.lua"));
        keys.set_key("jaas", Reply::Body(RSA.public.clone()));
        let public_server = file.lines().find(|line| line.contains("asap_key_server")).unwrap();
        plan.append(&file.replace(public_server, &format!("asap_key_server = {:?}", keys.url)));
        let (checker, site) = (plan.checker, plan.start());
        let component = |claims: Value| {
            RSA.token("jaas", with(&json!({"iss": "jaas-components", "aud": "jigasi.meet.test", "jti": "1"}), claims))
        };
        let (dial_in, ordinary) = (component(json!({})), token(json!({"jti": "1"})));

        let mut attendee = site.attend(&ordinary);
        let mut caller = site.enter(JAAS, Some(&dial_in), "alpha").unwrap();
        for claims in [json!({"room": "beta"}), json!({"sub": "other.test"})] {
            assert_has(site.enter(JAAS, Some(&component(claims)), "alpha").err().unwrap(), &["cancel not-allowed"]);
        }
        assert!(site.login(&dial_in).is_err() && Client::login(&site.prosody, JAAS, &[("token", &ordinary)]).is_err());
        // That host's module serves the route, under the main host's name.
        let room_info = |token| send(site.http("GET", "/room-info?room=alpha", token)).status;
        assert_eq!([room_info(&dial_in), room_info(&ordinary)], [200, 403]);

        if checker != Stock {
            site.doctor();
            site.daemon.cli(&format!("revoke --realm {JAAS} --jti 1")).ok();
            is_kicked(&mut caller);
            assert_eq!(room_info(&dial_in), 403);
            attendee.leave(&room("alpha"));
            site.join(&mut attendee, "alpha").unwrap();
        }
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn a_guest_host_may_take_tokens_too() {
    stock_and_switched(Roomkey, |mut plan| {
        plan.set(HOST, "enable_domain_verification = false").append(&format!(
            "VirtualHost \"guest.meet.test\"
                 authentication = \"token\"; allow_empty_token = true; c2s_require_encryption = false
                 app_id = \"app\"; app_secret = \"{}\"",
            SECRET
        ));
        let (checker, site) = (plan.checker, plan.start());
        let enter = |token: Option<&str>| site.enter("guest.meet.test", token, "alpha");
        enter(None).unwrap();
        enter(Some(&token(json!({})))).unwrap();
        assert_has(enter(Some(&token(json!({"room": "beta"})))).err().unwrap(), &["room-mismatch"]);
        assert_has(enter(Some("forged")).err().unwrap(), &["not-allowed"]);
        assert_has(site.enter("meet.test", None, "alpha").err().unwrap(), &["token required"]);
        if checker != Stock {
            site.doctor();
        }
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn a_recorder_needs_the_allowlist_and_the_log_says_so() {
    stock_and_switched(Roomkey, |mut plan| {
        for account in ["listed", "unlisted"] {
            let file = format!("data/recorder%2emeet%2etest/accounts/{account}.dat");
            plan.write(&file, &format!("return {{ password = {account:?} }};"));
        }
        plan.set(MUC, "token_verification_allowlist = { \"listed@recorder.meet.test\" }");
        let (checker, site) = (plan.checker, plan.start());
        let _attendee = site.attend(&token(json!({})));
        let join =
            |account| Client::account(&site.prosody, account, "recorder.meet.test").join_as(&room("alpha"), account);
        join("listed").unwrap();
        assert_has(join("unlisted").unwrap_err(), &["not-allowed"]);
        if checker != Stock {
            within(5.0, "the log names the cure", || site.prosody.log().contains("token_verification_allowlist"));
            assert!(!site.prosody.log().contains("hint:none"));
        }
    });
}
