//! The usual site: a daemon and a Prosody for `meet.test`, and a focus who has made some rooms.

use std::path::Path;

use super::daemon::Daemon;
use super::prosody::{Prosody, hosts};
use super::xmpp::{Client, Refused};

pub const ALPHA: &str = "alpha@conference.meet.test";
pub const BETA: &str = "beta@conference.meet.test";
/// The probe module closes it to guests.
pub const CLOSED: &str = "closed@conference.meet.test";

pub struct Site {
    pub focus: Client,
    pub prosody: Prosody,
    pub daemon: Daemon,
}

impl Site {
    /// `options` go into Prosody's global section.
    pub fn start(programs: &Path, config: &str, options: &str) -> Self {
        Self::around(Daemon::run(config), programs, options)
    }

    pub fn around(daemon: Daemon, programs: &Path, options: &str) -> Self {
        let url =
            if options.contains("roomkey_url") { String::new() } else { format!("roomkey_url = {:?}", daemon.url("")) };
        let prosody = Prosody::start(programs, &format!("{url}\n{options}\n{}", hosts("meet.test", "", "")));
        Self { focus: Client::focus(&prosody, &[ALPHA, BETA, CLOSED]), prosody, daemon }
    }

    pub fn login(&self, token: &str) -> Result<Client, Refused> {
        self.login_with(&[("token", token), ("room", "alpha")])
    }

    pub fn login_with(&self, query: &[(&str, &str)]) -> Result<Client, Refused> {
        Client::login(&self.prosody, "meet.test", query)
    }

    /// A client that sits in the room `alpha`.
    #[track_caller]
    pub fn attend(&self, token: &str) -> Client {
        let mut client = self.login(token).unwrap();
        client.join(ALPHA).unwrap();
        client
    }

    pub fn guest(&self, query: &[(&str, &str)]) -> Client {
        Client::login(&self.prosody, "guest.meet.test", query).unwrap()
    }

    #[track_caller]
    pub fn refusal(&self, query: &[(&str, &str)]) -> Refused {
        self.login_with(query).err().expect("the login is refused")
    }
}
