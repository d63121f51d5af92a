//! What Jitsi's modules make of a token's claims: moderators and hosts.

use serde_json::{Value, json};

use super::site::Checker::{Roomkey, Stock};
use super::site::{GUEST_HOST, HOST, MUC, Plan, Site, dial, is_kicked, nick, owns, room, stock_and_switched, switched};
use crate::support::tokens::token;
use crate::support::xmpp::{Client, Refused};
use crate::support::{assert_has, with, within};

fn moderator(claims: Value) -> String {
    let context = json!({"user": {"moderator": true}, "features": {"outbound-call": true}});
    token(with(&json!({"context": context}), claims))
}

fn plain() -> String {
    token(json!({"context": {}}))
}

fn site_where_tokens_decide(mut plan: Plan) -> Site {
    plan.enable(MUC, &["token_affiliation"]).enable(HOST, &["filter_iq_rayo"]).add_guest_host();
    // It sees only the stanzas of its own host's sessions.
    plan.enable(GUEST_HOST, &["filter_iq_rayo"]);
    plan.set(MUC, "token_verification_allowlist = { \"guest.meet.test\" }");
    plan.start()
}

fn site_that_waits_for_a_host(mut plan: Plan) -> Site {
    plan.enable(MUC, &["muc_wait_for_host"]).enable(HOST, &["persistent_lobby"]).add_guest_host();
    plan.set(HOST, "enable_domain_verification = false");
    plan.start()
}

fn kick(actor: &mut Client, victim: &Client) -> Result<(), Refused> {
    let order = format!(
        "<query xmlns='http://jabber.org/protocol/muc#admin'><item nick='{}' role='none'/></query>",
        nick(victim)
    );
    actor.ask(&format!("type='set' to='{}'", room("alpha")), &order).map(drop)
}

#[track_caller]
fn must_wait(outcome: Result<Client, Refused>) {
    assert_has(outcome.err().expect("the join is put off"), &["registration-required"]);
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn an_allowlisted_guest_moderates_only_the_room_of_the_token_that_they_resume_with() {
    switched(Roomkey, |plan| {
        let site = site_where_tokens_decide(plan);
        let guest_with_token = || {
            let mut guest = Client::login(&site.prosody, "guest.meet.test", &[]).unwrap();
            let id = guest.enable_resuming();
            guest.resume(&site.prosody, &id, &[("token", &moderator(json!({"room": "standup"})))]).unwrap();
            guest
        };
        assert_eq!(site.join(&mut guest_with_token(), "standup").unwrap(), "moderator");

        let mut guest = guest_with_token();
        assert_eq!(site.join(&mut guest, "board").unwrap(), "participant");
        assert!(!owns(&mut guest, "board"));
        assert_has(dial(&mut guest, "board", "1").unwrap_err(), &["forbidden"]);

        // The other way round: first in the room, then the token, then into the room again.
        let mut guest = site.enter("guest.meet.test", None, "board").unwrap();
        let id = guest.enable_resuming();
        guest.resume(&site.prosody, &id, &[("token", &moderator(json!({"room": "standup"})))]).unwrap();
        assert_has(dial(&mut guest, "board", "2").unwrap_err(), &["forbidden"]);
        guest.leave(&room("board"));
        assert_eq!(site.join(&mut guest, "board").unwrap(), "participant");
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn a_revoked_moderator_s_rights_pass_to_no_other_token() {
    switched(Roomkey, |plan| {
        let site = site_where_tokens_decide(plan);
        let (leaked, mut bystander) = (moderator(json!({"jti": "leaked"})), site.attend(&plain()));
        let mut witness = site.attend(&leaked);
        assert!(owns(&mut witness, "alpha"));

        let mut lessened = site.attend(&leaked);
        let id = lessened.enable_resuming();
        lessened.resume(&site.prosody, &id, &[("token", &plain())]).unwrap();

        let mut first = site.attend(&leaked);
        let query = [("token", &*plain()), ("previd", &first.enable_resuming()), ("room", "alpha")];
        let mut second = Client::login(&site.prosody, "meet.test", &query).unwrap();
        second.join_as(&room("alpha"), "5ec0d000").unwrap();

        site.daemon.cli("revoke --jti leaked").ok();
        is_kicked(&mut witness);
        is_kicked(&mut first);
        for heir in [&mut lessened, &mut second] {
            within(5.0, "the owner's rights are gone", || !owns(heir, "alpha"));
            assert!(kick(heir, &bystander).is_err());
            assert!(dial(heir, "alpha", "1").is_err());
        }
        bystander.leave(&room("alpha"));
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn a_moderator_who_renewed_notices_nothing_when_the_old_token_is_revoked() {
    switched(Roomkey, |plan| {
        let site = site_where_tokens_decide(plan);
        let [mut renewed, mut witness] = [(); 2].map(|()| site.attend(&moderator(json!({"jti": "old"}))));
        let id = renewed.enable_resuming();
        renewed.resume(&site.prosody, &id, &[("token", &moderator(json!({"jti": "new"})))]).unwrap();
        site.daemon.cli("revoke --jti old").ok();
        is_kicked(&mut witness);
        assert!(owns(&mut renewed, "alpha"));
        dial(&mut renewed, "alpha", "1").unwrap();
        kick(&mut renewed, &site.attend(&plain())).unwrap();
        site.daemon.cli("revoke --jti new").ok();
        is_kicked(&mut renewed);
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn features_that_a_moderator_granted_outlast_a_resume() {
    switched(Roomkey, |plan| {
        let site = site_where_tokens_decide(plan);
        let (mut host, token) = (site.attend(&moderator(json!({}))), token(json!({"context": {"features": {}}})));
        let mut member = site.attend(&token);
        assert_has(dial(&mut member, "alpha", "1").unwrap_err(), &["forbidden"]);
        let bare = member.jid.split('/').next().unwrap();
        let grant = format!(
            "<query xmlns='http://jabber.org/protocol/muc#admin'><item jid='{bare}' affiliation='owner'/></query>"
        );
        host.ask(&format!("type='set' to='{}'", room("alpha")), &grant).unwrap();
        dial(&mut member, "alpha", "2").unwrap();
        let id = member.enable_resuming();
        member.resume(&site.prosody, &id, &[("token", &token)]).unwrap();
        dial(&mut member, "alpha", "3").unwrap();
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn any_token_starts_a_meeting_that_waits_for_a_host() {
    stock_and_switched(Roomkey, |plan| {
        let site = site_that_waits_for_a_host(plan);
        must_wait(site.enter("guest.meet.test", None, "alpha"));
        must_wait(site.enter("guest.meet.test", Some("unverified"), "alpha"));
        let mut host = site.attend(&plain());
        let mut guest = site.enter("guest.meet.test", None, "alpha").unwrap();
        assert_eq!([owns(&mut host, "alpha"), owns(&mut guest, "alpha")], [true, false]);
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn only_a_moderator_s_token_starts_it_if_the_host_must_moderate() {
    switched(Roomkey, |mut plan| {
        plan.global("roomkey_host_must_moderate = true; wait_for_host_disable_auto_owners = true");
        plan.enable(MUC, &["token_affiliation"]);
        let site = site_that_waits_for_a_host(plan);
        let no_moderator = token(json!({"context": {"user": {"moderator": false}}}));
        for _ in 0..2 {
            must_wait(site.enter("meet.test", Some(&no_moderator), "alpha"));
            must_wait(site.enter("meet.test", Some(&plain()), "alpha"));
            must_wait(site.enter("guest.meet.test", None, "alpha"));
        }
        let host = site.attend(&moderator(json!({})));
        let mut present = [host, site.attend(&no_moderator), site.enter("guest.meet.test", None, "alpha").unwrap()];
        assert_eq!(present.each_mut().map(|client| owns(client, "alpha")), [true, false, false]);
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn the_doctor_says_when_anyone_can_start_a_meeting() {
    stock_and_switched(Roomkey, |mut plan| {
        plan.set(HOST, "allow_empty_token = true");
        let (checker, site) = (plan.checker, site_that_waits_for_a_host(plan));
        assert!(owns(&mut site.enter("meet.test", None, "alpha").unwrap(), "alpha"));
        if checker != Stock {
            let report = site.daemon.cli("doctor");
            assert_has(report.stdout + &report.stderr, &["muc_wait_for_host", "allow_empty_token"]);
        }
    });
}
