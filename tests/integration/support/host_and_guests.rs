//! A site on which tokens make moderators, and whose guest host is in the allowlist.

use std::path::Path;

use serde_json::{Value, json};

use super::daemon::{Daemon, secret_realm};
use super::prosody::{Prosody, hosts};
use super::site::{ALPHA, BETA, Site};
use super::tokens::token;
use super::within;
use super::xmpp::Client;

/// It lets only members in.
pub const LOCKED: &str = "locked@conference.meet.test";

pub fn start(programs: &Path, top: &str, realm: &str, options: &str) -> Site {
    let daemon = Daemon::run(&format!("{top}\n{}", secret_realm(realm)));
    let muc =
        "modules_enabled = { 'token_verification', 'owners' }; token_verification_allowlist = { 'guest.meet.test' }";
    let hosts = hosts("meet.test", "modules_enabled = { 'checks' }", "")
        .replace("modules_enabled = { \"token_verification\" }", muc);
    let side_rooms = "Component 'breakout.meet.test' 'muc' modules_enabled = { 'owners' }";
    let prosody =
        Prosody::start(programs, &format!("roomkey_url = {:?}\n{options}\n{hosts}{side_rooms}", daemon.url("")));
    Site { focus: Client::focus(&prosody, &[ALPHA, BETA, LOCKED]), prosody, daemon }
}

pub fn token_for(jti: &str, room: &str, moderator: bool) -> String {
    token(json!({"jti": jti, "room": room, "context": {"user": {"id": jti, "moderator": moderator}}}))
}

pub fn name_of(client: &Client) -> &str {
    client.jid.split('/').next().unwrap()
}

/// Whether the client's name owns the room or moderates in it, by the probe's `rooms`.
pub fn has_power(rooms: &Value, room: &str, name: &str) -> bool {
    let roles = rooms[room]["roles"].as_object().into_iter().flatten();
    rooms[room]["affiliations"][name] == "owner"
        || roles.into_iter().any(|(jid, role)| jid.starts_with(name) && role == "moderator")
}

impl Site {
    pub fn moderates(&self, client: &Client, room: &str) -> bool {
        has_power(&self.prosody.probe()["rooms"], room, name_of(client))
    }

    /// Returns once the shim has acted on it, which it does for a bystander's token at the same time.
    pub fn revoke_and_wait(&self, jti: &str) {
        let bystander_s = uuid::Uuid::new_v4().to_string();
        let bystander = self.login(&token(json!({"jti": bystander_s}))).unwrap();
        assert_eq!(self.daemon.revoke(json!({"jti": [jti, bystander_s]})).status, 200);
        within(15.0, "a revoked session closes", || self.prosody.session(&bystander.jid).is_null());
    }
}
