//! Meetings with Jitsi's client library.

use rustix::process::Signal;
use serde_json::{Value, json};

use super::site::Checker::{Roomkey, RoomkeyAlone, Stock};
use super::site::{HOST, MUC, stock_and_switched, switched};
use crate::support::browser::Browser;
use crate::support::meeting::{BAD_TOKEN, CONNECTED, JOINED, NOT_ALLOWED, Person, Web};
use crate::support::tokens::token;
use crate::support::xmpp::Transport::{Bosh, WebSocket};
use crate::support::{assert_has, within};

const MEMBERS_ONLY: &str = "CONFERENCE_FAILED conference.connectionError.membersOnly";

fn link(claims: Value) -> String {
    format!("/alpha?jwt={}", token(claims))
}

/// "ringing", or the condition of the error.
fn dial(person: &Person, number: &str) -> Value {
    let outcome = "() => 'ringing', error => error.querySelector('error > *').tagName";
    person.tab.evaluate(&format!("app.conference.dial({number:?}).then({outcome})"))
}

/// Gives an expression's value, once it has one.
#[track_caller]
fn once(person: &Person, expression: &str) -> Value {
    within(30.0, expression, || person.tab.evaluate(&format!("Boolean({expression})")) == true);
    person.tab.evaluate(expression)
}

/// As the web app moves between a meeting's rooms.
#[track_caller]
fn move_to(person: &Person, room: &str) {
    let (name, domain) = room.split_once('@').unwrap();
    person.tab.evaluate(&format!("app.conference.leave().then(() => app.join({name:?}, {domain:?}))"));
    person.tab.gets(&[JOINED]);
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn a_client_joins_dials_out_survives_an_outage_and_is_removed_by_a_revocation() {
    let browser = Browser::start();
    switched(RoomkeyAlone, |mut plan| {
        plan.enable(HOST, &["filter_iq_rayo"]);
        let mut site = plan.start();
        assert_has(site.doctor(), &["token/util"]);
        let web = Web::start(&site.prosody, &site.jicofo);
        let may_dial = link(json!({"jti": "leaked", "context": {"features": {"outbound-call": true}}}));
        let callers = [WebSocket, Bosh].map(|transport| web.attend(&browser, transport, &may_dial));
        let minted = site.daemon.cli("mint --room alpha --name Ada").ok();
        let other = web.attend(&browser, WebSocket, &format!("/alpha?jwt={minted}"));
        let calls = |numbers: [&str; 3]| {
            [dial(&callers[0], numbers[0]), dial(&callers[1], numbers[1]), dial(&other, numbers[2])]
        };
        assert_eq!(calls(["1", "2", "3"]), ["ringing", "ringing", "forbidden"]);

        site.daemon.stop(Signal::KILL);
        for (caller, transport) in callers.iter().zip([WebSocket, Bosh]) {
            web.visit(&browser, transport, &may_dial).is_told_of_a_server_fault();
            caller.survives_a_cut();
        }
        assert_eq!(calls(["4", "5", "6"]), ["ringing", "ringing", "forbidden"]);
        assert_eq!(site.jicofo.dialled(), ["1", "2", "4", "5"]);

        site.daemon.start();
        site.daemon.cli("revoke --jti leaked").ok();
        callers.iter().for_each(|caller| caller.tab.gets(&["KICKED"]));
        once(&other, "app.conference.getParticipants().length === 0");
        other.tab.is_heard();
        web.visit(&browser, WebSocket, &may_dial).tab.gets(&[BAD_TOKEN]);
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn a_tenant_s_token_opens_that_tenant_s_room() {
    let browser = Browser::start();
    stock_and_switched(Roomkey, |mut plan| {
        plan.enable(HOST, &["filter_iq_rayo"]);
        let site = plan.start();
        let web = Web::start(&site.prosody, &site.jicofo);
        let link = link(json!({"sub": "my_team", "context": {"features": {"outbound-call": true}}}));
        let member = web.attend(&browser, WebSocket, &format!("/my.team{link}"));
        assert_eq!(dial(&member, "1"), "ringing");
        for elsewhere in ["/other", ""] {
            web.visit(&browser, WebSocket, &format!("{elsewhere}{link}")).tab.gets(&[CONNECTED, NOT_ALLOWED]);
        }
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS"]
fn people_pass_through_the_lobby_and_breakout_rooms_and_a_revocation_finds_them_there() {
    let browser = Browser::start();
    stock_and_switched(Roomkey, |mut plan| {
        plan.enable(MUC, &["token_affiliation"]);
        let (checker, site) = (plan.checker, plan.start());
        let web = Web::start(&site.prosody, &site.jicofo);
        let host = web.attend(&browser, WebSocket, &link(json!({"context": {"user": {"moderator": true}}})));
        once(&host, "app.conference.isModerator() && app.conference.isLobbySupported()");
        host.tab.evaluate("app.conference.enableLobby().then(() => null)");
        once(&host, "app.conference.room.lobby.lobbyRoom?.joined");
        let knock = |link: &str| {
            let person = web.visit(&browser, WebSocket, link);
            person.tab.gets(&[CONNECTED, MEMBERS_ONLY]);
            person.tab.evaluate("void app.conference.joinLobby('Someone')");
            person
        };
        let (leaked, knocking) =
            (link(json!({"jti": "leaked"})), "Object.keys(app.conference.room.lobby.lobbyRoom.members)");
        web.visit(&browser, WebSocket, &link(json!({"room": "beta"}))).tab.gets(&[CONNECTED, NOT_ALLOWED]);
        let member = knock(&leaked);
        let id = once(&host, &format!("{knocking}[0]?.split('/')[1]"));
        host.tab.evaluate(&format!("app.conference.lobbyApproveAccess({id})"));
        member.tab.gets(&[JOINED]);

        host.tab.evaluate("app.conference.getBreakoutRooms().createBreakoutRoom('Aside')");
        let aside = once(
            &member,
            "Object.values(app.conference.getBreakoutRooms()._rooms).find(room => !room.isMainRoom)?.jid",
        );
        for room in [aside.as_str().unwrap(), "alpha@conference.meet.test", aside.as_str().unwrap()] {
            move_to(&member, room);
        }
        if checker != Stock {
            member.survives_a_cut();
            let _waiting = knock(&leaked);
            once(&host, &format!("{knocking}.length === 1"));
            site.daemon.cli("revoke --jti leaked").ok();
            member.tab.gets(&["KICKED"]);
            once(&host, &format!("{knocking}.length === 0"));
        }
    });
}
