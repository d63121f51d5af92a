//! Resuming a session (XEP-0198), with the same token or another.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::daemon::secret_realm;
use crate::support::prosody::each_version;
use crate::support::site::{ALPHA, BETA, Site};
use crate::support::tokens::{now, token};
use crate::support::xmpp::{Client, Transport};
use crate::support::{assert_has, within};

fn token_of(user: &str, room: &str) -> String {
    token(json!({"room": room, "context": {"user": {"id": user}}}))
}

/// Resumes with `token`, and gives the user whose claims the session then has.
fn resume_as(site: &Site, client: &mut Client, id: &str, token: &str) -> Value {
    client.drop_connection(&site.prosody);
    client.resume(&site.prosody, id, &[("token", token), ("room", "alpha")]).unwrap();
    let mut session = site.prosody.session(&client.jid);
    let user = session["jitsi_meet_context_user"]["id"].take();
    assert_eq!(
        session["auth_token"]
            .as_str()
            .map(|token| crate::support::tokens::part(token, 1)["context"]["user"]["id"].take())
            .unwrap_or_default(),
        user
    );
    user
}

#[test]
fn another_token_s_claims_are_adopted_only_if_they_cover_every_room() {
    each_version(|programs| {
        let mut site = Site::start(programs, &secret_realm(""), "");
        let first = token_of("first", "*");
        let mut client = site.login_with(&[("token", &first), ("customusername", "in-breakout")]).unwrap();
        let id = client.enable_resuming();
        client.join(ALPHA).unwrap();
        client.join(BETA).unwrap();
        assert_eq!(site.prosody.session(&client.jid)["jitsi_meet_verified_rooms"], json!({ALPHA: true, BETA: true}));
        assert_eq!(resume_as(&site, &mut client, &id, &first), "first");
        assert_eq!(resume_as(&site, &mut client, &id, &token_of("second", "*")), "second");
        assert_eq!(resume_as(&site, &mut client, &id, &token_of("narrow", "alpha")), "second");

        // As in a breakout room: it has left the room, which lives on.
        client.leave(BETA);
        assert_eq!(resume_as(&site, &mut client, &id, &token_of("narrow", "alpha")), "second");
        site.focus.leave(BETA);
        assert_eq!(resume_as(&site, &mut client, &id, &token_of("elsewhere", "beta")), "second");
        assert_eq!(resume_as(&site, &mut client, &id, &token_of("narrow", "alpha")), "narrow");
        assert_eq!(site.prosody.session(&client.jid)["jitsi_breakout_main_jid"], "main@conference");

        site.focus.join_as(BETA, "focus").unwrap();
        assert_has(client.join(BETA).unwrap_err(), &["mismatched"]);
    });
}

#[test]
fn a_bad_token_resumes_nothing() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm(""), "");
        let good = token_of("first", "alpha");
        let mut client = site.attend(&good);
        let id = client.enable_resuming();
        let expired = token(json!({"exp": now() - 1}));
        assert_has(client.resume(&site.prosody, &id, &[("token", &expired)]).unwrap_err(), &["Not acceptable by exp"]);
        assert_eq!(client.resume(&site.prosody, &id, &[]).unwrap_err(), "not-allowed: token required");
        assert_eq!(resume_as(&site, &mut client, &id, &good), "first");
    });
}

#[test]
fn without_a_token_the_claims_stay() {
    each_version(|programs| {
        let site = Site::start(programs, &secret_realm("allow_empty_token = true"), "allow_empty_token = true");
        let mut client = site.attend(&token_of("first", "alpha"));
        let id = client.enable_resuming();
        client.resume(&site.prosody, &id, &[]).unwrap();
        assert_eq!(site.prosody.session(&client.jid)["jitsi_meet_room"], "alpha");
        client.join(BETA).unwrap_err();
    });
}

#[test]
fn a_guest_logs_in_by_resuming() {
    each_version(|programs| {
        let mut site = Site::start(
            programs,
            &secret_realm("enable_domain_verification = false"),
            "enable_domain_verification = false; probe_reloads = 'roomkey'",
        );
        within(10.0, "the shared module is reloaded", || site.prosody.log().contains("Probe reloaded"));
        let attend = |site: &Site| {
            let mut guest = site.guest(&[]);
            guest.join(ALPHA).unwrap();
            (guest.enable_resuming(), guest)
        };
        let (id, mut guest) = attend(&site);
        assert_eq!(resume_as(&site, &mut guest, &id, &token_of("elsewhere", "beta")), Value::Null);
        guest.resume(&site.prosody, &id, &[("token", &token_of("host", "alpha"))]).unwrap();
        let probe = site.prosody.probe();
        let names: Vec<&Value> = probe["events"].as_array().unwrap().iter().map(|event| &event["name"]).collect();
        assert_eq!(
            (names.len(), names[0], names[5]),
            (6, &json!("pre-jitsi-authentication-fetch-key"), &json!("jitsi-verify-session-rooms"))
        );
        assert_eq!(probe["sessions"][&guest.jid]["jitsi_meet_context_user"]["id"], "host");
        assert_eq!(probe["sessions"][&guest.jid]["_jitsi_auth_done"], true);
        guest.join(BETA).unwrap_err();

        for query in [
            [("token", "forged"), ("customusername", "")],
            [("token", &token_of("host", "alpha")), ("customusername", "banned")],
        ] {
            let (id, mut guest) = attend(&site);
            guest.drop_connection(&site.prosody);
            assert_has(guest.resume(&site.prosody, &id, &query).unwrap_err(), &["policy-violation"]);
            assert!(site.prosody.session(&guest.jid).is_null());
        }

        let (waiting_id, mut waiting) = attend(&site);
        let pretender = site.guest(&[("previd", &waiting_id), ("token", "forged")]);
        assert!(site.prosody.session(&pretender.jid)["auth_token"].is_null());
        site.daemon.revoke(json!({"user": "host"}));
        within(5.0, "the guest who logged in is closed", || guest.ping().is_err());
        site.daemon.stop(Signal::KILL);
        let other = token_of("other", "alpha");
        assert_eq!(waiting.resume(&site.prosody, &waiting_id, &[("token", &other)]).unwrap_err(), "closed");
        site.daemon.start();
        assert_eq!(resume_as(&site, &mut waiting, &waiting_id, &other), "other");
    });
}

#[test]
fn a_stanza_sent_right_behind_the_resume_never_goes_out_without_a_sender() {
    each_version(|programs| {
        let mut site = Site::start(programs, &secret_realm(""), "");
        let good = token(json!({}));
        let id = site.attend(&good).enable_resuming();
        let mut new =
            Client::connect(&site.prosody, Transport::WebSocket, "meet.test", &[("token", &good), ("previd", &id)]);
        new.authenticate().unwrap();
        let message = |id| format!("<message xmlns='jabber:client' id='{id}' to='{}'/>", site.focus.jid);
        new.send(&format!("<resume xmlns='urn:xmpp:sm:3' h='0' previd='{id}'/>{}", message("early")));
        new.expect(|element| element.name == "resumed").unwrap();
        new.send(&message("late"));
        let received = site.focus.expect(|element| matches!(element.attribute("id"), "early" | "late")).unwrap();
        assert_has(received.attribute("from"), &["@meet.test/"]);
    });
}
