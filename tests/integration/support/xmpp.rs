//! Just enough of an XMPP client to log in, join and resume as lib-jitsi-meet does, over WebSocket or BOSH.

use std::collections::VecDeque;
use std::net::TcpStream;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustix::process::Signal;
use tungstenite::client::IntoClientRequest;
use tungstenite::{Message, WebSocket};

use super::daemon::{http_client, send};
use super::prosody::Prosody;

const SASL: &str = "urn:ietf:params:xml:ns:xmpp-sasl";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    WebSocket,
    Bosh,
}

pub struct Client {
    wire: Wire,
    host: String,
    inbox: VecDeque<Element>,
    pub jid: String,
}

enum Wire {
    WebSocket(Box<WebSocket<TcpStream>>),
    Bosh { http: reqwest::blocking::Client, url: String, sid: String, rid: u32 },
    Closed,
}

#[derive(Debug, Clone, Default)]
pub struct Element {
    pub name: String,
    namespace: String,
    attributes: Vec<(String, String)>,
    pub text: String,
    pub children: Vec<Element>,
}

/// The conditions and the text of an error, as in "not-allowed: token required".
pub type Refused = String;

impl Client {
    /// Opens a stream. A `bearer` entry of `query` goes into the Authorization header instead.
    /// `*RAW` in a value stands for a percent sign that is not encoded.
    pub fn connect(prosody: &Prosody, transport: Transport, host: &str, query: &[(&str, &str)]) -> Self {
        let bearer = query.iter().find(|(name, _)| *name == "bearer").map(|(_, token)| format!("Bearer {token}"));
        let pairs = query.iter().filter(|(name, _)| *name != "bearer");
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish().replace("*RAW", "%");
        let address = format!("127.0.0.1:{}", prosody.port);
        let wire = match transport {
            Transport::WebSocket => {
                let mut request = format!("ws://{address}/xmpp-websocket?{query}").into_client_request().unwrap();
                request.headers_mut().insert("Sec-WebSocket-Protocol", "xmpp".parse().unwrap());
                bearer
                    .into_iter()
                    .for_each(|bearer| drop(request.headers_mut().insert("Authorization", bearer.parse().unwrap())));
                let stream = TcpStream::connect(&address).unwrap();
                stream.set_nodelay(true).and(stream.set_read_timeout(Some(Duration::from_secs(30)))).unwrap();
                Wire::WebSocket(tungstenite::client(request, stream).unwrap().0.into())
            }
            Transport::Bosh => Wire::Bosh {
                http: http_client(),
                url: format!("http://{address}/http-bind?{query}"),
                sid: String::new(),
                rid: 1,
            },
        };
        let mut client = Self { wire, host: host.into(), inbox: VecDeque::new(), jid: String::new() };
        client.open_stream();
        client
    }

    pub fn login_over(
        prosody: &Prosody,
        transport: Transport,
        host: &str,
        query: &[(&str, &str)],
    ) -> Result<Self, Refused> {
        let mut client = Self::connect(prosody, transport, host, query);
        client.authenticate().map(|()| client.bind())
    }

    pub fn login(prosody: &Prosody, host: &str, query: &[(&str, &str)]) -> Result<Self, Refused> {
        Self::login_over(prosody, Transport::WebSocket, host, query)
    }

    /// An admin, as Jicofo is, who has created `rooms`.
    pub fn focus(prosody: &Prosody, rooms: &[&str]) -> Self {
        let mut client = Self::account(prosody, "focus", "auth.test");
        rooms.iter().for_each(|room| drop(client.join_as(room, "focus").unwrap()));
        client
    }

    /// Logs in to an account whose password is its name.
    pub fn account(prosody: &Prosody, user: &str, host: &str) -> Self {
        let mut client = Self::connect(prosody, Transport::WebSocket, host, &[]);
        let credentials = STANDARD.encode(format!("\0{user}\0{user}"));
        client.send(&format!("<auth xmlns='{SASL}' mechanism='PLAIN'>{credentials}</auth>"));
        client.finish_authenticating().unwrap();
        client.bind()
    }

    /// Streams that have yet to log in, each of which waits that long for an answer.
    pub fn crowd(prosody: &Prosody, host: &str, tokens: &[String], patience: Duration) -> Vec<Self> {
        let connect = |token: &String| {
            let client = Self::connect(prosody, Transport::WebSocket, host, &[("token", token), ("room", "alpha")]);
            if let Wire::WebSocket(socket) = &client.wire {
                socket.get_ref().set_read_timeout(Some(patience)).unwrap();
            }
            client
        };
        tokens.iter().map(connect).collect()
    }

    /// Logins that all reach Prosody in one turn of its loop.
    pub fn authenticate_together(prosody: &Prosody, mut crowd: Vec<Self>) -> Vec<Result<Self, Refused>> {
        prosody.process.signal(Signal::STOP);
        crowd.iter_mut().for_each(Self::start_authenticating);
        prosody.process.signal(Signal::CONT);
        let outcome = |mut client: Self| match client.expect(|element| element.namespace == SASL)? {
            success if success.name == "success" => Ok(client),
            failure => Err(failure.as_error()),
        };
        crowd.into_iter().map(outcome).collect()
    }

    pub fn authenticate(&mut self) -> Result<(), Refused> {
        self.start_authenticating();
        self.finish_authenticating()
    }

    pub fn start_authenticating(&mut self) {
        self.send(&format!("<auth xmlns='{SASL}' mechanism='ANONYMOUS'/>"));
    }

    pub fn finish_authenticating(&mut self) -> Result<(), Refused> {
        let outcome = self.expect(|element| element.namespace == SASL)?;
        if outcome.name != "success" {
            return Err(outcome.as_error());
        }
        self.open_stream();
        Ok(())
    }

    pub fn bind(mut self) -> Self {
        let bound = self.ask("type='set'", "<bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'/>").unwrap();
        self.jid = bound.find("jid").unwrap().text.clone();
        self
    }

    pub fn join(&mut self, room: &str) -> Result<(), Refused> {
        self.join_as(room, &self.nick()).map(drop)
    }

    /// Gives the presence with which the room confirms the join.
    pub fn join_as(&mut self, room: &str, nick: &str) -> Result<Element, Refused> {
        let name = "<nick xmlns='http://jabber.org/protocol/nick'>Someone</nick>";
        self.send(&format!("<presence xmlns='jabber:client' to='{room}/{nick}'><x xmlns='http://jabber.org/protocol/muc'/>{name}</presence>"));
        self.expect(|element| element.name == "presence" && element.attribute("from").ends_with(&format!("/{nick}")))?
            .or_error()
    }

    pub fn leave(&mut self, room: &str) {
        let nick = if self.jid.starts_with("focus@") { "focus".into() } else { self.nick() };
        let address = format!("{room}/{nick}");
        self.send(&format!("<presence xmlns='jabber:client' type='unavailable' to='{address}'/>"));
        self.expect(|element| element.attribute("from") == address && element.attribute("type") == "unavailable")
            .unwrap();
    }

    pub fn ask(&mut self, attributes: &str, payload: &str) -> Result<Element, Refused> {
        self.send(&format!("<iq xmlns='jabber:client' id='q' {attributes}>{payload}</iq>"));
        self.expect(|element| element.name == "iq" && element.attribute("id") == "q")?.or_error()
    }

    /// `Err` with the stream's error once the session is closed.
    pub fn ping(&mut self) -> Result<(), Refused> {
        self.ask(&format!("type='get' to='{}'", self.host), "<ping xmlns='urn:xmpp:ping'/>").map(drop)
    }

    /// Gives the id with which to resume.
    pub fn enable_resuming(&mut self) -> String {
        self.send("<enable xmlns='urn:xmpp:sm:3' resume='true'/>");
        self.expect(|element| element.name == "enabled").unwrap().attribute("id").into()
    }

    /// Loses the connection without closing the stream, so that the session hibernates.
    pub fn drop_connection(&mut self, prosody: &Prosody) {
        self.wire = Wire::Closed;
        super::within(10.0, "the session hibernates", || !prosody.session(&self.jid)["hibernating"].is_null());
    }

    /// Takes the session over with a new connection.
    pub fn resume(&mut self, prosody: &Prosody, id: &str, query: &[(&str, &str)]) -> Result<(), Refused> {
        let mut new = Self::connect(prosody, Transport::WebSocket, &self.host, &[query, &[("previd", id)]].concat());
        new.authenticate()?;
        new.send(&format!("<resume xmlns='urn:xmpp:sm:3' h='0' previd='{id}'/>"));
        let outcome = new.expect(|element| matches!(element.name.as_str(), "resumed" | "failed"))?;
        if outcome.name == "failed" {
            return Err(outcome.as_error());
        }
        self.wire = new.wire;
        // Skips what is sent again, up to the answer to a question that has not been asked before.
        let marker = uuid::Uuid::new_v4().to_string();
        self.send(&format!("<iq xmlns='jabber:client' id='{marker}' type='get'><ping xmlns='urn:xmpp:ping'/></iq>"));
        self.expect(|element| element.attribute("id") == marker).map(drop)
    }

    pub fn close(mut self) {
        self.send("<close xmlns='urn:ietf:params:xml:ns:xmpp-framing'/>");
        self.expect(|_| false).unwrap_err();
    }

    fn nick(&self) -> String {
        self.jid.chars().take(8).collect()
    }

    fn open_stream(&mut self) {
        let host = &self.host;
        match &self.wire {
            Wire::Bosh { sid, .. } if sid.is_empty() => self.post(&format!("to='{host}' wait='1' hold='1'"), ""),
            Wire::Bosh { .. } => self.post("xmlns:xmpp='urn:xmpp:xbosh' xmpp:restart='true'", ""),
            _ => self.send(&format!("<open xmlns='urn:ietf:params:xml:ns:xmpp-framing' to='{host}' version='1.0'/>")),
        }
        self.expect(|element| element.name == "features").unwrap();
    }

    pub fn send(&mut self, xml: &str) {
        match &mut self.wire {
            // If the server has closed, reading tells why.
            Wire::WebSocket(socket) => drop(socket.send(Message::text(xml))),
            _ => self.post("", xml),
        }
    }

    fn post(&mut self, attributes: &str, xml: &str) {
        let Wire::Bosh { http, url, sid, rid } = &mut self.wire else { return };
        *rid += 1;
        let session = if sid.is_empty() { String::new() } else { format!("sid='{sid}'") };
        let request = format!(
            "<body xmlns='http://jabber.org/protocol/httpbind' rid='{rid}' {session} {attributes}>{xml}</body>"
        );
        let body = Element::parse(&send(http.post(&*url).header("Content-Type", "text/xml").body(request)).text);
        if sid.is_empty() {
            *sid = body.attribute("sid").into();
        }
        if body.attribute("type") == "terminate" {
            self.wire = Wire::Closed;
        }
        self.inbox.extend(body.children);
    }

    /// The next element over WebSocket, if one comes within `seconds`.
    pub fn next_within(&mut self, seconds: f64) -> Result<Option<Element>, Refused> {
        let Wire::WebSocket(socket) = &mut self.wire else { return Err("closed".into()) };
        if !self.inbox.is_empty() {
            return Ok(self.inbox.pop_front());
        }
        let usual = socket.get_ref().read_timeout().unwrap();
        socket.get_ref().set_read_timeout(Some(Duration::from_secs_f64(seconds))).unwrap();
        let message = socket.read();
        socket.get_ref().set_read_timeout(usual).unwrap();
        match message {
            Ok(Message::Text(text)) => Ok(Some(Element::parse(&text))),
            Ok(Message::Ping(_)) => Ok(None),
            Err(tungstenite::Error::Io(error)) if error.kind() == std::io::ErrorKind::WouldBlock => Ok(None),
            _ => Err("closed".into()),
        }
    }

    /// Skips to the first element that is `wanted`.
    pub fn expect(&mut self, wanted: impl Fn(&Element) -> bool) -> Result<Element, Refused> {
        for _ in 0..10_000 {
            match (self.inbox.pop_front(), &mut self.wire) {
                (Some(element), _) if element.name == "error" => return Err(element.as_error()),
                (Some(element), _) if wanted(&element) => return Ok(element),
                (Some(_), _) => {}
                (None, Wire::WebSocket(socket)) => match socket.read() {
                    Ok(Message::Text(text)) => self.inbox.push_back(Element::parse(&text)),
                    Err(tungstenite::Error::Io(error)) if error.kind() == std::io::ErrorKind::WouldBlock => {
                        panic!("no answer")
                    }
                    _ => self.wire = Wire::Closed,
                },
                (None, Wire::Bosh { rid, .. }) if *rid > 60 => panic!("no answer"),
                (None, Wire::Bosh { .. }) => self.post("", ""),
                (None, Wire::Closed) => return Err("closed".into()),
            }
        }
        panic!("no answer among a great many stanzas");
    }
}

impl Element {
    pub fn attribute(&self, name: &str) -> &str {
        self.attributes.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    pub fn find(&self, name: &str) -> Option<&Self> {
        self.children.iter().find_map(|child| if child.name == name { Some(child) } else { child.find(name) })
    }

    fn parse(xml: &str) -> Self {
        // Prosody leaves the prefix of a WebSocket's stream error undeclared.
        let wrapped = format!("<x xmlns:stream='http://etherx.jabber.org/streams'>{xml}</x>");
        let document = roxmltree::Document::parse(&wrapped).unwrap_or_else(|error| panic!("{error}: {xml}"));
        Self::from_node(document.root_element()).children.pop().unwrap_or_default()
    }

    fn from_node(node: roxmltree::Node<'_, '_>) -> Self {
        Self {
            name: node.tag_name().name().into(),
            namespace: node.tag_name().namespace().unwrap_or_default().into(),
            attributes: node
                .attributes()
                .map(|attribute| (attribute.name().into(), attribute.value().into()))
                .collect(),
            text: node.text().unwrap_or_default().into(),
            children: node.children().filter(roxmltree::Node::is_element).map(Self::from_node).collect(),
        }
    }

    fn or_error(self) -> Result<Self, Refused> {
        match self.find("error").filter(|_| self.attribute("type") == "error") {
            Some(error) => Err(format!("{} {}", error.attribute("type"), error.as_error())),
            None => Ok(self),
        }
    }

    /// Jitsi's own conditions are marked "jitsi/".
    fn as_error(&self) -> Refused {
        let name = |child: &Self| {
            format!("{}{}", if child.namespace == "http://jitsi.org/jitmeet" { "jitsi/" } else { "" }, child.name)
        };
        let conditions: Vec<String> = self.children.iter().filter(|child| child.name != "text").map(name).collect();
        format!("{}: {}", conditions.join(" "), self.find("text").map_or("", |text| &text.text))
    }
}
