//! Seeded random histories of sessions and tokens against real Prosody, with the rules on rights checked at each step.
//!
//! 1. A token's claims count only in rooms that it opens.
//! 2. After a revocation nobody holds a right that only that token gave.
//! 3. Whoever renewed with an equal token notices nothing when the old one is revoked.
//! 4. A single-use token never has two sessions.
//! 5. Every session stays watched.

use std::collections::BTreeSet;
use std::path::Path;

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};
use rustix::process::Signal;
use serde_json::Value;

use crate::support::daemon::secret_realm;
use crate::support::host_and_guests::{has_power, name_of, start, token_for};
use crate::support::prosody::each_version;
use crate::support::site::{ALPHA, BETA, Site};
use crate::support::xmpp::Client;

const ROOMS: [&str; 2] = [ALPHA, BETA];
const GUESTS: &str = "guest.meet.test";
const MOST_SESSIONS: usize = 6;

/// Histories run side by side, so each keeps its steps until it fails.
macro_rules! note {
    ($history:ident, $($text:tt)*) => {{
        let line = format!($($text)*);
        $history.steps.push(line)
    }};
}

struct Token {
    text: String,
    room: &'static str,
    moderator: bool,
    revoked: bool,
    /// The line of sessions that has used it.
    line: Option<usize>,
}

struct Session {
    client: Client,
    id: String,
    is_connected: bool,
    /// Shared with the sessions that logged in with its `previd`.
    line: usize,
    token: Option<usize>,
    ever_held: BTreeSet<usize>,
    /// The rooms that it is in, each with whether a later token must open it.
    rooms: Vec<(&'static str, bool)>,
}

struct History {
    site: Site,
    random: TestRng,
    single_use: bool,
    is_daemon_up: bool,
    reloads: usize,
    tokens: Vec<Token>,
    sessions: Vec<Session>,
    /// Which token each name has held.
    held_by_name: BTreeSet<(String, usize)>,
    lines: usize,
    steps: Vec<String>,
}

impl Token {
    fn opens(&self, room: &str) -> bool {
        self.room == "*" || room.starts_with(self.room)
    }
}

impl Session {
    fn is_guest(&self) -> bool {
        self.client.jid.contains(GUESTS)
    }
}

impl Drop for History {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.steps.join("\n"));
        }
    }
}

impl History {
    fn run(programs: &Path, seed: u64, steps: usize) {
        let single_use = seed % 2 == 1;
        let options = "roomkey_api_token = 'token-0'; roomkey_timeout = 20; log = { info = '*console' }";
        let mut history = Self {
            site: start(programs, "api_token = 'token-0'", &format!("single_use = {single_use}"), options),
            random: TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4)),
            single_use,
            is_daemon_up: true,
            reloads: 0,
            tokens: Vec::new(),
            sessions: Vec::new(),
            held_by_name: BTreeSet::new(),
            lines: 0,
            steps: Vec::new(),
        };
        for step in 0..steps {
            note!(history, "seed {seed}, step {step}:");
            history.step();
            history.check();
        }
    }

    fn below(&mut self, count: usize) -> usize {
        self.random.random_range(0..count)
    }

    fn step(&mut self) {
        let count = self.sessions.len();
        let at = self.below(count.max(1));
        match self.below(100) {
            _ if !self.is_daemon_up && self.below(3) == 0 => self.switch_daemon(),
            0..10 if count < MOST_SESSIONS => self.log_in(None),
            _ if count == 0 => self.log_in(None),
            10..20 if count < MOST_SESSIONS => self.log_in(Some(at)),
            0..48 if self.sessions[at].is_connected && self.is_daemon_up => self.join(at),
            48..53 if self.sessions[at].is_connected => self.lose_connection(at),
            53..56 if self.sessions[at].is_connected => self.close(at),
            56..69 if self.is_daemon_up => self.revoke(at),
            69..73 if self.is_daemon_up => self.reload(),
            73..76 => self.switch_daemon(),
            _ => self.resume(at),
        }
    }

    /// A new token, or one that somebody has used.
    fn pick_token(&mut self) -> usize {
        if !self.tokens.is_empty() && self.below(3) == 0 {
            return self.tokens.len() - 1 - self.below(self.tokens.len().min(4));
        }
        let (room, moderator) = (["alpha", "beta", "*", "*"][self.below(4)], self.below(2) == 0);
        let text = token_for(&self.tokens.len().to_string(), room, moderator);
        note!(self, "(token {} is for {room}, moderator {moderator})", self.tokens.len());
        self.tokens.push(Token { text, room, moderator, revoked: false, line: None });
        self.tokens.len() - 1
    }

    /// Whether the daemon takes it for that line, to which it then belongs.
    fn is_taken(&mut self, token: usize, line: usize) -> bool {
        let token = &mut self.tokens[token];
        self.is_daemon_up && !token.revoked && (*token.line.get_or_insert(line) == line || !self.single_use)
    }

    fn hold(&mut self, at: usize, token: usize) {
        let session = &mut self.sessions[at];
        session.token = Some(token);
        session.ever_held.insert(token);
        self.held_by_name.insert((name_of(&session.client).into(), token));
    }

    /// Logs in and binds, perhaps under the name of an earlier session.
    fn log_in(&mut self, earlier: Option<usize>) {
        let is_guest = earlier.map_or(self.random.random_bool(0.3), |at| self.sessions[at].is_guest());
        let own = earlier.and_then(|at| self.sessions[at].token).filter(|_| self.random.random_bool(0.4));
        let token = own.unwrap_or_else(|| self.pick_token());
        note!(self, "a guest: {is_guest}; logs in with {token} and the previd of {earlier:?}");
        self.lines += 1;
        let line = earlier.filter(|_| !is_guest).map_or(self.lines, |at| self.sessions[at].line);
        let is_admitted = is_guest || self.is_taken(token, line);
        let previd = earlier.map_or("none", |at| &self.sessions[at].id);
        let query = [("token", &self.tokens[token].text[..]), ("previd", previd)];
        let host = if is_guest { GUESTS } else { "meet.test" };
        let mut client = Client::connect(&self.site.prosody, crate::support::xmpp::Transport::WebSocket, host, &query);
        let bind = "<bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'/>";
        let bound = client.authenticate().and_then(|()| client.ask("type='set'", bind));
        assert_eq!(bound.is_ok(), is_admitted, "{bound:?}");
        let Ok(bound) = bound else { return };
        client.jid = bound.find("jid").unwrap().text.clone();
        if self.single_use {
            self.sessions.retain(|session| session.line != line);
        }
        let id = client.enable_resuming();
        let (ever_held, rooms) = (BTreeSet::new(), Vec::new());
        self.sessions.push(Session { client, id, is_connected: true, line, token: None, ever_held, rooms });
        if !is_guest {
            self.hold(self.sessions.len() - 1, token);
        }
    }

    fn join(&mut self, at: usize) {
        let room = ROOMS[self.below(2)];
        note!(self, "{at} joins {room}");
        let session = &mut self.sessions[at];
        if session.rooms.iter().any(|(entered, _)| *entered == room) {
            return;
        }
        let opens = session.token.is_none_or(|token| self.tokens[token].opens(room));
        let nick = uuid::Uuid::new_v4().to_string();
        let joined = session.client.join_as(room, &nick);
        assert_eq!(joined.is_ok(), opens || session.is_guest(), "{joined:?}");
        if let Ok(presence) = joined {
            session.rooms.push((room, opens));
            let earns = opens && session.token.is_some_and(|token| self.tokens[token].moderator);
            assert!(!earns || presence.find("item").unwrap().attribute("role") == "moderator");
        }
    }

    fn lose_connection(&mut self, at: usize) {
        note!(self, "{at} loses its connection");
        self.sessions[at].client.drop_connection(&self.site.prosody);
        self.sessions[at].is_connected = false;
    }

    fn close(&mut self, at: usize) {
        note!(self, "{at} closes");
        let Session { client, .. } = self.sessions.remove(at);
        let jid = client.jid.clone();
        client.close();
        crate::support::within(10.0, "it is gone", || self.site.prosody.session(&jid).is_null());
    }

    fn resume(&mut self, at: usize) {
        let own = self.sessions[at].token;
        let token = own.filter(|_| self.random.random_bool(0.3)).unwrap_or_else(|| self.pick_token());
        note!(self, "{at} resumes with {token}");
        let is_good = self.is_taken(token, self.sessions[at].line) || (!self.is_daemon_up && own == Some(token));
        let (session, new) = (&mut self.sessions[at], &self.tokens[token]);
        let resumed = session.client.resume(&self.site.prosody, &session.id, &[("token", &new.text)]);
        assert_eq!(resumed.is_ok(), is_good, "{resumed:?}");
        if !is_good && self.is_daemon_up && session.is_guest() {
            self.sessions.remove(at);
        } else if is_good {
            session.is_connected = true;
            if session.rooms.iter().all(|(room, is_needed)| !is_needed || new.opens(room)) {
                session.rooms.iter_mut().for_each(|(room, is_needed)| *is_needed = new.opens(room));
                self.hold(at, token);
            }
        }
    }

    /// Mostly a token that the session's name has held.
    fn revoke(&mut self, at: usize) {
        let name = name_of(&self.sessions[at].client).to_owned();
        let held: Vec<usize> = self.held_by_name.iter().filter(|held| held.0 == name).map(|held| held.1).collect();
        let token = if held.is_empty() { self.pick_token() } else { held[self.below(held.len())] };
        note!(self, "{token} is revoked");
        let before = self.site.prosody.probe()["rooms"].take();
        self.tokens[token].revoked = true;
        self.site.revoke_and_wait(&token.to_string());
        self.sessions.retain(|session| session.token != Some(token));
        let after = self.site.prosody.probe()["rooms"].take();
        for session in &self.sessions {
            let name = name_of(&session.client);
            let own = session.token.map(|own| &self.tokens[own]);
            for (room, _) in session.rooms.iter().filter(|(_, opens)| *opens) {
                let is_as_good = own.is_some_and(|own| own.moderator || !self.tokens[token].moderator);
                if is_as_good {
                    assert_eq!(
                        has_power(&after, room, name),
                        has_power(&before, room, name),
                        "rule 3: {name} in {room}"
                    );
                }
            }
        }
    }

    fn reload(&mut self) {
        let (before, after) = (format!("token-{}", self.reloads), format!("token-{}", self.reloads + 1));
        self.reloads += 1;
        let realm = secret_realm(&format!("single_use = {}", self.single_use));
        self.site.daemon.configure(&format!("api_token = '{after}'\n{realm}"));
        assert!(self.site.daemon.reload());
        self.site.prosody.reconfigure(&before, &after);
        let modules = [("*", "roomkey"), ("meet.test", "auth_token"), ("conference.meet.test", "token_verification")];
        let (host, module) = modules[self.below(3)];
        note!(self, "the api_token changes, and {module} is reloaded");
        assert_eq!(self.site.prosody.manage("reload", host, module), "true");
    }

    fn switch_daemon(&mut self) {
        note!(self, "the daemon was up: {}", self.is_daemon_up);
        match self.is_daemon_up {
            true => drop(self.site.daemon.stop(Signal::KILL)),
            false => self.site.daemon.start(),
        }
        self.is_daemon_up = !self.is_daemon_up;
    }

    fn check(&self) {
        let probe = self.site.prosody.probe();
        let living: BTreeSet<&String> = probe["sessions"].as_object().unwrap().keys().collect();
        let expected = self.sessions.iter().map(|session| &session.client.jid).chain([&self.site.focus.jid]);
        assert_eq!(living, expected.collect(), "rules 3, 4 and 5: who has a session");
        for session in &self.sessions {
            let jid = &session.client.jid;
            let counts = session.rooms.iter().all(|(_, opens)| *opens);
            let shown =
                session.token.filter(|_| counts).map_or(Value::Null, |token| self.tokens[token].text.clone().into());
            assert_eq!(probe["sessions"][jid]["auth_token"], shown, "rule 1: the claims of {jid}");
            for (room, _) in &session.rooms {
                assert!(probe["rooms"][room]["roles"][jid].is_string(), "rule 3: {jid} is still in {room}");
            }
            let name = name_of(&session.client);
            let held = || self.held_by_name.iter().filter(|held| held.0 == name).map(|held| &self.tokens[held.1]);
            let earns = |room: &str| held().any(|token| token.moderator && !token.revoked && token.opens(room));
            for room in ROOMS {
                assert!(!has_power(&probe["rooms"], room, name) || earns(room), "rules 1 and 2: {name} in {room}");
            }
            let has_features = probe["sessions"][jid]["jitsi_meet_context_features"]["recording"] == true;
            assert!(!has_features || ROOMS.into_iter().any(earns), "rule 2: the features of {jid}");
            let shares = |other: &Session| other.client.jid != *jid && !other.ever_held.is_disjoint(&session.ever_held);
            assert!(!self.single_use || !self.sessions.iter().any(shares), "rule 4: {jid}");
        }
    }
}

#[test]
fn with_tokens_for_many_sessions() {
    each_version(|programs| History::run(programs, 2, 80));
}

#[test]
fn with_single_use_tokens() {
    each_version(|programs| History::run(programs, 1, 80));
}

mod long {
    #[test]
    #[ignore = "long: tests/run --long"]
    fn rights_in_many_histories() {
        let seeds: Vec<u64> =
            std::env::var("ROOMKEY_TEST_SEED").map_or((100..108).collect(), |seed| vec![seed.parse().unwrap()]);
        super::each_version(|programs| {
            crate::support::at_once(seeds.len(), |index| super::History::run(programs, seeds[index], 500));
        });
    }
}
