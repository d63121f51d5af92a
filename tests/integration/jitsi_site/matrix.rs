//! Sites for Element's users, whose tokens carry a Matrix credential and are signed with a placeholder.

use serde_json::json;

use super::site::Checker::{Roomkey, Shim, Stock};
use super::site::{HOST, MUC, Plan, Site, is_kicked, owns, stock_and_switched};
use crate::support::key_server::{KeyServer, Reply};
use crate::support::tokens::{claims, signed_with, token};
use crate::support::xmpp::{Client, Refused};
use crate::support::{assert_has, provided};

const MATRIX_ROOM: &str = "!standup:matrix.test";
/// Element names the meeting by the base32 of that.
const MEETING: &str = "EFZXIYLOMR2XAOTNMF2HE2LYFZ2GK43U";
const PLACEHOLDER: &str = "notused";

/// Has the site ask a stand-in for Matrix's user verification service.
fn use_matrix(plan: &mut Plan, authentication: &str) -> KeyServer {
    let service = KeyServer::start();
    plan.replace("authentication = \"token\"", &format!("authentication = {authentication:?}"));
    plan.set(HOST, &format!("uvs_base_url = {:?}; uvs_sync_power_levels = true", service.url));
    service
}

/// An administrator of the Matrix room gets in, and nobody who is not its member.
fn admits_members(site: &Site, service: &KeyServer) -> Client {
    let enter = |is_member: bool| -> Result<Client, Refused> {
        let levels = json!({"user": 100, "room": {"state_default": 50}});
        let answer = json!({"results": {"user": true, "room_membership": is_member}, "power_levels": levels});
        service.set("/verify/user_in_room", Reply::Body(answer.to_string()));
        let context = json!({"matrix": {"token": "openid", "room_id": MATRIX_ROOM}, "user": {"name": "Ada"}});
        let claims = json!({"iss": "element.test", "aud": "https://meet.test", "sub": "meet.test", "room": "*", "context": context});
        let query = [("token", &*signed_with(PLACEHOLDER, &claims)), ("room", MEETING)];
        let mut client = Client::login(&site.prosody, "meet.test", &query)?;
        site.join(&mut client, &MEETING.to_lowercase()).map(|_| client)
    };
    assert_has(enter(false).err().unwrap(), &["not in room"]);
    enter(true).unwrap()
}

#[test]
#[ignore = "needs JITSI_PLUGINS and JITSI_CONTRIB"]
fn hybrid_matrix_token_admits_element_s_users_and_token_holders() {
    stock_and_switched(Roomkey, |mut plan| {
        let service = use_matrix(&mut plan, "hybrid_matrix_token");
        plan.add_plugins(&format!("{}/auth_hybrid_matrix_token", provided("JITSI_CONTRIB")));
        let (checker, site) = (plan.checker, plan.start());
        let mut administrator = admits_members(&site, &service);

        let mut holder = site.attend(&token(json!({"jti": "leaked"})));
        assert_has(site.join(&mut holder, "beta").unwrap_err(), &["not-allowed"]);
        assert_has(site.login(&signed_with(PLACEHOLDER, &claims(json!({})))).err().unwrap(), &["Invalid signature"]);
        if checker != Stock {
            site.doctor();
            site.daemon.cli("revoke --jti leaked").ok();
            is_kicked(&mut holder);
            administrator.ping().unwrap();
        }
    });
}

#[test]
#[ignore = "needs JITSI_PLUGINS and MATRIX_PLUGINS"]
fn matrix_user_verification_admits_element_s_users() {
    // The module puts no room on the session. So stock's token_verification must be without a key, which
    // switches it off, or must not look at the domain.
    for (has_secret, checker) in [(true, Roomkey), (false, Shim)] {
        stock_and_switched(checker, |mut plan| {
            let service = use_matrix(&mut plan, "matrix_user_verification");
            plan.add_plugins(&provided("MATRIX_PLUGINS")).enable(MUC, &["matrix_power_sync"]);
            if has_secret {
                plan.set(HOST, "enable_domain_verification = false");
            } else {
                plan.replace("app_secret=", "--app_secret=");
            }
            let site = plan.start();
            assert!(owns(&mut admits_members(&site, &service), &MEETING.to_lowercase()));
        });
    }
}
