//! A stand-in for Jicofo: it makes the rooms that clients ask for, and takes their calls to the telephone network.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, Weak};

use super::prosody::Prosody;
use super::xmpp::{Client, Element};

const FOCUS: &str = "http://jitsi.org/protocol/focus";
const MUC: &str = "http://jabber.org/protocol/muc";

pub struct Jicofo {
    /// Where clients send their conference requests.
    pub address: String,
    dialled: Arc<Mutex<Vec<String>>>,
}

impl Jicofo {
    /// Logs in as `focus` of `host`. Clients reach it through `proxy`, on a site that has Jitsi's `client_proxy`.
    pub fn start(prosody: &Prosody, host: &str, proxy: Option<&str>) -> Self {
        let mut client = Client::account(prosody, "focus", host);
        if let Some(proxy) = proxy {
            client.send(&format!("<presence xmlns='jabber:client' to='{proxy}'/>"));
            // Any answer shows that the presence has been handled.
            let _ = client.ping();
        }
        let jicofo = Self { address: proxy.unwrap_or(&client.jid).into(), dialled: Arc::default() };
        let dialled = Arc::downgrade(&jicofo.dialled);
        std::thread::spawn(move || serve(client, &dialled));
        jicofo
    }

    /// The numbers whose calls got through to it.
    pub fn dialled(&self) -> Vec<String> {
        self.dialled.lock().unwrap().clone()
    }
}

fn serve(mut client: Client, dialled: &Weak<Mutex<Vec<String>>>) {
    let mut rooms = HashSet::new();
    while let (Ok(stanza), Some(dialled)) = (client.next_within(0.5), dialled.upgrade()) {
        let Some(stanza) = stanza else { continue };
        if let Some(room) = stanza.attribute("from").strip_suffix("/focus")
            && stanza.attribute("type") == "unavailable"
        {
            rooms.remove(room);
        } else if let Some(request) = stanza.find("conference").filter(|_| stanza.attribute("type") == "set") {
            let room = request.attribute("room");
            if rooms.insert(room.to_owned()) {
                open(&mut client, room);
            }
            let account = client.jid.split('/').next().unwrap();
            let ready = format!("<conference xmlns='{FOCUS}' room='{room}' ready='true' focusjid='{account}'/>");
            answer(&mut client, &stanza, &ready);
        } else if let Some(dial) = stanza.find("dial") {
            dialled.lock().unwrap().push(dial.attribute("to").into());
            answer(&mut client, &stanza, "<ref xmlns='urn:xmpp:rayo:1' uri='xmpp:call@jigasi.test'/>");
        }
    }
}

/// Jitsi's `muc_meeting_id` holds every other join until the room has been configured.
fn open(client: &mut Client, room: &str) {
    client.send(&format!("<presence xmlns='jabber:client' to='{room}/focus'><x xmlns='{MUC}'/></presence>"));
    client.send(&format!(
        "<iq xmlns='jabber:client' type='set' id='whois' to='{room}'><query xmlns='{MUC}#owner'>\
           <x xmlns='jabber:x:data' type='submit'>\
             <field var='FORM_TYPE'><value>{MUC}#roomconfig</value></field>\
             <field var='muc#roomconfig_whois'><value>anyone</value></field>\
         </x></query></iq>"
    ));
}

fn answer(client: &mut Client, request: &Element, payload: &str) {
    let (id, to) = (request.attribute("id"), request.attribute("from"));
    client.send(&format!("<iq xmlns='jabber:client' type='result' id='{id}' to='{to}'>{payload}</iq>"));
}
