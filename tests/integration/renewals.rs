//! Which token is as good as the one before, so that its holder keeps the rights when that one is revoked.

use serde_json::{Value, json};

use crate::support::daemon::{Daemon, secret_realm};
use crate::support::host_and_guests::{LOCKED, name_of, start};
use crate::support::prosody::each_version;
use crate::support::site::ALPHA;
use crate::support::tokens::token;

fn rights(daemon: &Daemon, changes: &Value) -> String {
    let answer = daemon.post("/v1/session/login", json!({"realm": "meet.test", "token": token(changes.clone())}));
    answer.body["rights"].as_str().unwrap().into()
}

#[test]
fn what_makes_an_owner_of_a_moderated_room_counts_as_a_right() {
    assert_eq!(rights(&Daemon::run(&secret_realm("")), &json!({})), "iss=\"app\"\nno lobby\nothers 1\nroom\nsub");
    let pattern = json!({"context": {"room": {"regex": true}}});
    let unverified = Daemon::run(&secret_realm("enable_domain_verification = false"));
    assert_eq!(rights(&unverified, &pattern), "iss=\"app\"\nno lobby\nothers 2\nsub\nsub=\"meet.test\"");
}

#[test]
fn a_better_token_has_the_rights_of_a_lesser_one_and_an_unknown_claim_makes_neither() {
    let daemon = Daemon::run(&secret_realm(""));
    let covers =
        |new, old| rights(&daemon, old).lines().all(|line| rights(&daemon, new).lines().any(|own| own == line));
    let user = |user| json!({"context": {"user": user}});
    let pairs = [
        (json!({"sub": "*"}), json!({}), [true, false]),
        (json!({"sub": "acme"}), json!({"sub": "Acme"}), [true, false]),
        (json!({"room": "alpha"}), json!({"room": "Alpha"}), [true, false]),
        (json!({"room": "caf%c3%a9"}), json!({"room": "café"}), [true, false]),
        (json!({"room": "a%2cb"}), json!({"room": "a,b"}), [true, false]),
        (json!({"room": "r"}), json!({"room": "%72"}), [true, false]),
        (user(json!({"lobby_bypass": true})), user(json!({})), [true, false]),
        (json!({"room": "*"}), json!({}), [true, true]),
        (user(json!({"moderator": true, "team": "a"})), user(json!({"team": "a"})), [true, false]),
        (user(json!({"lobby": true})), user(json!({})), [false, false]),
        (user(json!({"lobby_bypass": "true"})), user(json!({"lobby_bypass": true})), [false, false]),
        (json!({"room": 123}), json!({"room": "1.*", "context": {"room": {"regex": true}}}), [true, false]),
        (user(json!({"role": "visitor"})), user(json!({})), [false, false]),
    ];
    for (one, other, expected) in &pairs {
        assert_eq!([covers(one, other), covers(other, one)], *expected, "{one} and {other}");
    }
}

#[test]
fn a_promotion_may_bring_claims_that_a_participant_s_renewal_may_not() {
    each_version(|programs| {
        let mut site = start(programs, "", "", "");
        let with_user = |jti, user| token(json!({"jti": jti, "room": "*", "context": {"user": user}}));
        let clients = [(true, "team"), (false, "team"), (false, "lobby"), (true, "lobby")].map(|(moderator, claim)| {
            let mut client = site.login(&with_user("old", json!({}))).unwrap();
            let member = format!("<item jid='{}' affiliation='member'/>", name_of(&client));
            let order = format!("<query xmlns='http://jabber.org/protocol/muc#admin'>{member}</query>");
            site.focus.ask(&format!("type='set' to='{LOCKED}'"), &order).unwrap();
            client.join(LOCKED).unwrap();
            let (id, new) = (client.enable_resuming(), with_user("new", json!({"moderator": moderator, claim: true})));
            client.resume(&site.prosody, &id, &[("token", &new)]).unwrap();
            client
        });
        site.revoke_and_wait("old");
        let roles = site.prosody.probe()["rooms"][LOCKED]["roles"].take();
        assert_eq!(clients.each_ref().map(|client| roles[&client.jid].is_string()), [true, false, false, false]);
    });
}

#[test]
fn a_renewal_is_equal_only_if_other_modules_flag_it_alike() {
    each_version(|programs| {
        let site = start(programs, "", "", "");
        // As at a Matrix login, where each token has a new credential, and a service says who is an owner.
        let from_element = |jti: &str| {
            let context = json!({"matrix": {"token": jti, "room_id": "!a:matrix.test"}, "user": {"moderator": true}});
            token(json!({"jti": jti, "session.probe_vouched": true, "context": context}))
        };
        let (old, new) = (from_element("old"), from_element("new"));
        let histories = [["vouched"; 3], ["vouched", "vouched", "not"], ["not", "vouched", "not"], ["not"; 3]];
        let clients = histories.map(|[at_first, at_resume, at_renewal]| {
            let mut client = site.login_with(&[("token", &old), ("customusername", at_first)]).unwrap();
            client.join(ALPHA).unwrap();
            let id = client.enable_resuming();
            client.resume(&site.prosody, &id, &[("token", &old), ("customusername", at_resume)]).unwrap();
            client.resume(&site.prosody, &id, &[("token", &new), ("customusername", at_renewal)]).unwrap();
            client
        });
        site.revoke_and_wait("old");
        assert_eq!(clients.each_ref().map(|client| site.moderates(client, ALPHA)), [true, false, false, true]);
    });
}
