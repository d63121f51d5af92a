//! Where a token's claims count, and what is left of them after a revocation.

use rustix::process::Signal;
use serde_json::json;

use crate::support::daemon::secret_realm;
use crate::support::host_and_guests::{LOCKED, name_of, start, token_for};
use crate::support::prosody::each_version;
use crate::support::relay::Relay;
use crate::support::site::{ALPHA, BETA, Site};
use crate::support::tokens::{now, token};
use crate::support::xmpp::{Client, Element, Transport};
use crate::support::{assert_has, pause, within};

fn resume_with(site: &Site, client: &mut Client, id: &str, token: &str) {
    client.resume(&site.prosody, id, &[("token", token)]).unwrap();
}

fn is_kick(element: &Element) -> bool {
    element.find("x").is_some_and(|x| x.children.iter().any(|child| child.attribute("code") == "307"))
}

#[test]
fn claims_count_only_in_the_rooms_that_they_open() {
    each_version(|programs| {
        let mut site = start(programs, "", "", "");
        let for_alpha = token_for("a", "alpha", true);
        let mut guest = site.guest(&[]);
        let id = guest.enable_resuming();
        resume_with(&site, &mut guest, &id, &for_alpha);
        guest.join(BETA).unwrap();
        guest.join(ALPHA).unwrap();
        assert_eq!([ALPHA, BETA].map(|room| site.moderates(&guest, room)), [true, false]);
        let shown = site.prosody.session(&guest.jid);
        assert!(shown["auth_token"].is_null() && shown["jitsi_meet_context_features"] == json!({}), "{shown}");

        // It is renewed like any other, and shows once it opens all of the rooms.
        resume_with(&site, &mut guest, &id, &token_for("b", "alpha", true));
        site.revoke_and_wait("a");
        assert_eq!([ALPHA, BETA].map(|room| site.moderates(&guest, room)), [true, false]);
        let for_all = token_for("c", "*", false);
        resume_with(&site, &mut guest, &id, &for_all);
        assert_eq!(site.prosody.session(&guest.jid)["auth_token"], for_all);

        let mut seated = site.guest(&[]);
        let id = seated.enable_resuming();
        seated.join(BETA).unwrap();
        resume_with(&site, &mut seated, &id, &token_for("d", "alpha", true));
        assert!(site.prosody.session(&seated.jid)["auth_token"].is_null());
        site.focus.ping().unwrap();

        let mut visitor = site.guest(&[]);
        let (id, for_alpha) = (visitor.enable_resuming(), token_for("e", "alpha", false));
        resume_with(&site, &mut visitor, &id, &for_alpha);
        visitor.join(BETA).unwrap();
        assert!(site.prosody.session(&visitor.jid)["auth_token"].is_null());
        let destroy = "<query xmlns='http://jabber.org/protocol/muc#owner'><destroy/></query>";
        site.focus.ask(&format!("type='set' to='{BETA}'"), destroy).unwrap();
        within(15.0, "it shows once that room has ended", || {
            site.prosody.session(&visitor.jid)["auth_token"] == for_alpha
        });
    });
}

#[test]
fn modules_ahead_of_the_check_see_the_claims_in_just_those_rooms_too() {
    each_version(|programs| {
        let site = start(programs, "", "", "");
        let guest_with = |mark| {
            let mut guest = site.guest(&[]);
            let id = guest.enable_resuming();
            resume_with(&site, &mut guest, &id, &token(json!({"context": {"user": {"mark": mark}}})));
            guest.join(BETA).unwrap();
            guest
        };
        assert!(!site.moderates(&guest_with("early"), BETA));
        assert_has(guest_with("unwanted").join(ALPHA).unwrap_err(), &["not-acceptable"]);
    });
}

#[test]
fn so_do_those_that_another_module_took_by_itself_from_a_listed_host() {
    each_version(|programs| {
        let site = start(programs, "", "", "");
        site.prosody.reconfigure("{ 'guest.meet.test' }", "{ 'anonymous.meet.test' }");
        let taken = |token: &str| {
            Client::login(&site.prosody, "anonymous.meet.test", &[("token", token), ("customusername", "foreign")])
                .unwrap()
        };
        let mut known = taken(&token_for("leaked", "alpha", true));
        known.join(BETA).and(known.join(ALPHA)).unwrap();
        assert_eq!([ALPHA, BETA].map(|room| site.moderates(&known, room)), [true, false]);
        site.revoke_and_wait("leaked");
        known.ping().unwrap_err();

        let mut unknown = taken("a token of some other kind");
        unknown.join(ALPHA).unwrap();
        assert!(!site.moderates(&unknown, ALPHA));
    });
}

#[test]
fn a_revocation_takes_the_rights_that_the_token_left_with_a_name() {
    each_version(|programs| {
        let site = start(programs, "", "", "");
        let plain = token_for("plain", "*", false);
        let moderate = |jti, room| {
            let mut client = site.login(&token_for(jti, "*", true)).unwrap();
            client.join(room).unwrap();
            (client.enable_resuming(), client)
        };
        let (id, mut first) = moderate("leaked", ALPHA);
        let mut second = site.login_with(&[("token", &plain), ("previd", &id)]).unwrap();
        second.join(ALPHA).unwrap();
        assert_eq!(name_of(&second), name_of(&first));

        let (id, mut lessened) = moderate("leaked", ALPHA);
        let side_room = "side@breakout.meet.test";
        lessened.join(side_room).unwrap();
        resume_with(&site, &mut lessened, &id, &plain);
        let (id, mut locked_in) = moderate("leaked", LOCKED);
        resume_with(&site, &mut locked_in, &id, &plain);
        let (id, mut renewed) = moderate("leaked", LOCKED);
        resume_with(&site, &mut renewed, &id, &token_for("equal", "*", true));
        let (id, gone) = moderate("leaked", BETA);
        let heir = site.login_with(&[("token", &plain), ("previd", &id)]).unwrap();
        gone.close();
        assert!(site.moderates(&second, ALPHA) && site.moderates(&lessened, side_room) && site.moderates(&heir, BETA));

        site.revoke_and_wait("leaked");
        first.expect(is_kick).unwrap();
        assert_eq!(first.ping().unwrap_err(), "policy-violation: Token has been revoked");
        for (client, room) in [(&second, ALPHA), (&lessened, ALPHA), (&lessened, side_room), (&heir, BETA)] {
            assert!(!site.moderates(client, room), "{room}");
            assert!(site.prosody.session(&client.jid)["jitsi_meet_context_features"].is_null());
        }
        let kick = format!(
            "<query xmlns='http://jabber.org/protocol/muc#admin'><item nick='{}' role='none'/></query>",
            &lessened.jid[..8]
        );
        assert_has(second.ask(&format!("type='set' to='{ALPHA}'"), &kick).unwrap_err(), &["not-allowed"]);
        let roles = site.prosody.probe()["rooms"][ALPHA]["roles"].take();
        assert_eq!([&roles[&second.jid], &roles[&lessened.jid]], ["participant"; 2]);
        locked_in.expect(is_kick).unwrap();
        assert_has(locked_in.join(LOCKED).unwrap_err(), &["registration-required"]);
        assert!(site.moderates(&renewed, LOCKED));
        let main_room_of = |client: &Client| site.prosody.session(&client.jid)["jitsi_breakout_main_jid"].take();
        assert_eq!([&locked_in, &lessened, &renewed].map(main_room_of), [json!(null), json!(ALPHA), json!(LOCKED)]);
        assert_eq!(site.prosody.session(&renewed.jid)["jitsi_meet_context_features"]["recording"], true);
    });
}

#[test]
fn rights_that_a_module_passes_on_or_gives_again_go_with_the_token() {
    each_version(|programs| {
        let site = start(programs, "", "", "");
        let (leaked, plain) = (token_for("leaked", "*", true), token_for("plain", "*", false));
        let enter = |query: &[(&str, &str)], nick| {
            let mut client = site.login_with(query).unwrap();
            client.join_as(ALPHA, nick).unwrap();
            client
        };
        let _first = enter(&[("token", &leaked)], "first");
        let second = enter(&[("token", &plain), ("customusername", "flip-first")], "second");
        let third = enter(&[("token", &plain), ("customusername", "flip-second")], "third");
        let equal = enter(&[("token", &token_for("equal", "*", true)), ("customusername", "flip-first")], "equal");
        let mut insisted = enter(&[("token", &leaked), ("customusername", "insisting")], "insisted");
        let id = insisted.enable_resuming();
        resume_with(&site, &mut insisted, &id, &plain);
        let mut renewed = enter(&[("token", &leaked)], "renewed");
        let renewed_id = renewed.enable_resuming();
        resume_with(&site, &mut renewed, &renewed_id, &token_for("equal", "*", true));
        let heir = enter(&[("token", &plain), ("customusername", "flip-renewed")], "heir");
        let moderators = || [&second, &third, &equal, &insisted, &heir].map(|client| site.moderates(client, ALPHA));
        assert_eq!(moderators(), [true; 5]);
        site.revoke_and_wait("leaked");
        pause(0.5);
        assert_eq!(moderators(), [false, false, true, false, true]);

        // A join earns it again at once, even one that is replayed from a timer.
        let new = token_for("new", "*", true);
        let earning = enter(&[("token", &new), ("previd", &id), ("customusername", "replayed")], "earning");
        assert_eq!(site.prosody.probe()["rooms"][ALPHA]["affiliations"][name_of(&earning)], "owner");
    });
}

#[test]
fn a_token_for_another_room_never_stands_in_for_the_revoked_one() {
    each_version(|programs| {
        let mut site = start(programs, "", "", "");
        let (plain, elsewhere) = (token_for("plain", "*", false), token_for("elsewhere", "alpha", true));
        // One session once was in an earlier room of that name, and another has tried to resume in this one.
        let mut former = site.login(&plain).unwrap();
        let id = former.enable_resuming();
        former.join(BETA).unwrap();
        former.leave(BETA);
        site.focus.leave(BETA);
        resume_with(&site, &mut former, &id, &elsewhere);
        site.focus.join_as(BETA, "focus").unwrap();
        let mut leaked = site.login_with(&[("token", &token_for("leaked", "*", true)), ("previd", &id)]).unwrap();
        leaked.join(BETA).unwrap();
        let id = leaked.enable_resuming();
        let mut failing = Client::connect(
            &site.prosody,
            Transport::WebSocket,
            "meet.test",
            &[("token", &elsewhere), ("previd", &id)],
        );
        failing.authenticate().unwrap();
        // Prosody 0.12 would end the earlier session over this.
        if programs == crate::support::prosody::newest_version() {
            failing.send(&format!("<resume xmlns='urn:xmpp:sm:3' h='9999' previd='{id}'/>"));
            failing.expect(|element| element.name == "failed").unwrap();
        }
        let mut failing = failing.bind();
        failing.join(ALPHA).unwrap();
        site.revoke_and_wait("leaked");
        assert_eq!([ALPHA, BETA].map(|room| site.moderates(&former, room)), [true, false]);
    });
}

#[test]
fn a_moderator_s_features_do_not_outlive_the_token_when_the_room_is_gone() {
    each_version(|programs| {
        let mut site = start(programs, "", "", "");
        let plain = token_for("plain", "*", false);
        let mut first = site.attend(&token_for("leaked", "alpha", true));
        let id = first.enable_resuming();
        let mut second = site.login_with(&[("token", &plain), ("previd", &id)]).unwrap();
        second.join_as(ALPHA, "second").unwrap();
        let destroy = "<query xmlns='http://jabber.org/protocol/muc#owner'><destroy/></query>";
        site.focus.ask(&format!("type='set' to='{ALPHA}'"), destroy).unwrap();
        resume_with(&site, &mut first, &id, &plain);
        let records =
            |client: &Client| site.prosody.session(&client.jid)["jitsi_meet_context_features"]["recording"] == true;
        assert_eq!([&first, &second].map(records), [false, true]);
        site.revoke_and_wait("leaked");
        assert!(!records(&second));
    });
}

#[test]
fn reports_that_are_too_long_stop_neither_logins_nor_the_watch() {
    let options = format!("app_id = '{}'", "a".repeat(200_000));
    let site = start(&crate::support::prosody::newest_version(), "", "", &options);
    site.revoke_and_wait("any");
    site.attend(&token(json!({})));
}

#[test]
fn a_name_that_a_module_gives_keeps_nothing_from_a_session_that_is_long_gone() {
    each_version(|programs| {
        let site = start(programs, "", "", "");
        let as_ada = |token: &str| site.login_with(&[("token", token), ("customusername", "name-ada")]).unwrap();
        let mut first = as_ada(&token_for("leaked", "alpha", true));
        first.join_as(ALPHA, "ada").unwrap();
        first.close();
        site.revoke_and_wait("unrelated");
        site.revoke_and_wait("leaked");
        assert!(!site.moderates(&as_ada(&token_for("plain", "alpha", false)), ALPHA));
    });
}

#[test]
fn over_bosh_the_kick_arrives_and_the_session_can_do_no_more() {
    each_version(|programs| {
        let site = start(programs, "", "", "");
        let query = [("token", &token_for("leaked", "*", true)[..])];
        let mut client = Client::login_over(&site.prosody, Transport::Bosh, "meet.test", &query).unwrap();
        client.join(ALPHA).unwrap();
        site.daemon.revoke(json!({"jti": "leaked"}));
        client.expect(is_kick).unwrap();
        client.ping().unwrap_err();
        within(5.0, "the session closes", || site.prosody.session(&client.jid).is_null());
    });
}

#[test]
fn sessions_stay_watched_through_reloads_and_unloading() {
    each_version(|programs| {
        let mut site = start(programs, "api_token = 'first'", "", "roomkey_api_token = 'first'; --realm");
        let mut clients = ["token", "url", "realm", "modules"].map(|jti| site.attend(&token_for(jti, "alpha", false)));
        let closes = |site: &Site, client: &mut Client, jti| {
            site.daemon.revoke(json!({"jti": jti}));
            within(15.0, jti, || client.ping().is_err());
        };
        site.daemon.configure(&format!("api_token = 'second'\n{}", secret_realm("")));
        assert!(site.daemon.reload());
        within(10.0, "the log says so", || site.prosody.log().contains("No revocation is seen"));
        site.prosody.reconfigure("first", "second");
        closes(&site, &mut clients[0], "token");

        let old_url = site.daemon.url("");
        site.daemon.stop(Signal::TERM);
        site.daemon.port = crate::support::process::free_port();
        site.daemon.configure(&secret_realm(""));
        site.daemon.start();
        site.prosody.reconfigure(&old_url, &site.daemon.url(""));
        closes(&site, &mut clients[1], "url");

        site.daemon.configure(&secret_realm("muc_mapper_domain_base = 'meet.test'").replace("\"meet.test\"", "main"));
        assert!(site.daemon.reload());
        site.prosody.reconfigure("--realm", "roomkey_realm = 'main'");
        closes(&site, &mut clients[2], "realm");

        for (host, module) in
            [("conference.meet.test", "token_verification"), ("meet.test", "auth_token"), ("*", "roomkey")]
        {
            assert_eq!(site.prosody.manage("unload", host, module), "true", "{module}");
        }
        closes(&site, &mut clients[3], "modules");
    });
}

#[test]
fn logins_stop_while_only_the_watch_is_turned_away() {
    each_version(|programs| {
        let daemon = crate::support::daemon::Daemon::run(&secret_realm(""));
        let relay = Relay::start(daemon.port);
        let site = Site::around(daemon, programs, &format!("roomkey_url = {:?}", relay.url));
        let good = token(json!({}));
        for status in [403, 502] {
            relay.answer_watch_with(Some(status));
            within(20.0, "logins stop", || site.login(&good).is_err());
            assert_has(site.prosody.log(), &["sessions cannot be watched", &format!("status {status}")]);
            relay.answer_watch_with(None);
            site.login(&good).unwrap();
        }
    });
}

#[test]
fn what_other_modules_do_at_a_resuming_login_reaches_the_session_that_lives_on() {
    each_version(|programs| {
        let site = start(programs, "", "", "");
        let marked = |mark| token(json!({"context": {"user": {"mark": mark, "moderator": true}}}));
        for host in ["meet.test", "guest.meet.test"] {
            let mut client = Client::login(&site.prosody, host, &[("token", &marked(json!("first")))]).unwrap();
            let id = client.enable_resuming();
            for mark in [json!("second"), json!("second"), json!(null)] {
                resume_with(&site, &mut client, &id, &marked(mark.clone()));
                client.join(ALPHA).unwrap();
                resume_with(&site, &mut client, &id, &marked(mark.clone()));
                let session = site.prosody.session(&client.jid);
                assert_eq!(session["probe_mark"], mark);
                assert_eq!(session["jitsi_meet_context_features"]["recording"], true);
                client.leave(ALPHA);
            }
            client
                .resume(&site.prosody, &id, &[("token", &marked(json!("late"))), ("customusername", "banned-late")])
                .unwrap();
            site.prosody.manage("ban", "", "");
            within(5.0, "the ban closes the session", || site.prosody.session(&client.jid).is_null());
        }
    });
}

#[test]
fn during_an_outage_only_the_admitted_token_resumes() {
    each_version(|programs| {
        let mut site = start(programs, "", "", "roomkey_timeout = 1");
        let (good, other) = (token_for("good", "alpha", true), token_for("other", "alpha", true));
        let mut clients = ["meet.test", "guest.meet.test"].map(|host| {
            let mut client = Client::login(&site.prosody, host, &[("token", &good)]).unwrap();
            let id = client.enable_resuming();
            resume_with(&site, &mut client, &id, &good);
            client.join(ALPHA).unwrap();
            (id, client)
        });
        let expires_at = now() + 5;
        let brief = token(json!({"exp": expires_at}));
        let mut outlasting = site.attend(&brief);
        let outlasting_id = outlasting.enable_resuming();

        site.daemon.stop(Signal::KILL);
        for (id, client) in &mut clients {
            client.drop_connection(&site.prosody);
            assert_eq!(client.resume(&site.prosody, id, &[("token", &other)]).unwrap_err(), "closed");
            let banned = client.resume(&site.prosody, id, &[("token", &good), ("customusername", "veto-early")]);
            assert_has(banned.unwrap_err(), &["vetoed"]);
            if !client.jid.contains("@guest.") {
                resume_with(&site, client, id, &good);
                assert_eq!(site.prosody.session(&client.jid)["auth_token"], good);
            }
        }
        let query = [("token", &good[..]), ("previd", &clients[0].0)];
        let mut second = Client::connect(&site.prosody, Transport::WebSocket, "meet.test", &query);
        second.authenticate().unwrap();
        let bound = second.ask("type='set'", "<bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'/>");
        assert_has(bound.unwrap_err(), &["internal-server-error"]);
        pause((expires_at - now()).max(0) as f64);
        assert_eq!(outlasting.resume(&site.prosody, &outlasting_id, &[("token", &brief)]).unwrap_err(), "closed");

        site.daemon.start();
        site.revoke_and_wait("good");
        clients[0].1.ping().unwrap_err();
        outlasting.ping().unwrap();
    });
}

#[test]
fn with_the_option_only_a_moderator_of_that_room_is_its_host() {
    each_version(|programs| {
        let site = start(programs, "", "", "-- option");
        let is_host = |moderator| {
            let query = [("token", &token_for("j", "alpha", moderator)[..]), ("customusername", "would-host")];
            site.login_with(&query).unwrap().join(ALPHA).is_ok()
        };
        assert_eq!([true, false].map(is_host), [true, true]);
        site.prosody.reconfigure("-- option", "roomkey_host_must_moderate = true");
        assert_eq!([true, false].map(is_host), [true, false]);
        let mut guest = site.guest(&[("customusername", "would-host")]);
        let id = guest.enable_resuming();
        resume_with(&site, &mut guest, &id, &token_for("j", "alpha", true));
        assert_eq!([BETA, ALPHA].map(|room| guest.join(room).is_ok()), [false, true]);
    });
}
