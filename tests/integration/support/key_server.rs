//! A key server that misbehaves on request, and counts what it is asked.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::pause;
use super::tokens::kid_file;

#[derive(Clone)]
pub enum Reply {
    Body(String),
    /// A body with a `Cache-Control` header.
    Cached(String, &'static str),
    /// Any status, header lines that each end in CRLF, and a body.
    Whole(u16, String, String),
    /// A body after so many seconds.
    Slow(String, f64),
    Status(u16),
    Hang,
    Endless,
}

#[derive(Default)]
struct State {
    files: HashMap<String, Reply>,
    outage: Option<Reply>,
    asked: Vec<String>,
}

pub struct KeyServer {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl KeyServer {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = Arc::downgrade(&server.state);
        std::thread::spawn(move || {
            for (stream, state) in listener.incoming().flatten().map_while(|stream| Some((stream, state.upgrade()?))) {
                std::thread::spawn(move || answer(stream, &state));
            }
        });
        server
    }

    pub fn set(&self, path: &str, reply: Reply) {
        self.state.lock().unwrap().files.insert(path.into(), reply);
    }

    pub fn set_key(&self, kid: &str, reply: Reply) {
        self.set(&format!("/{}", kid_file(kid)), reply);
    }

    /// Answers everything in this way, until it is called with `None`.
    pub fn outage(&self, reply: Option<Reply>) {
        self.state.lock().unwrap().outage = reply;
    }

    /// How many requests had `part` in their path.
    pub fn asked(&self, part: &str) -> usize {
        self.state.lock().unwrap().asked.iter().filter(|path| path.contains(part)).count()
    }
}

impl Drop for KeyServer {
    fn drop(&mut self) {
        // Wakes the accept loop, which then finds the state gone.
        self.state = Arc::default();
        let _ = TcpStream::connect(&self.url["http://".len()..]);
    }
}

fn answer(mut stream: TcpStream, state: &Mutex<State>) -> std::io::Result<()> {
    stream.set_read_timeout(Some(Duration::from_secs(20)))?;
    let head: Vec<String> =
        BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let Some(path) = head.first().and_then(|line| line.split(' ').nth(1)) else { return Ok(()) };
    let reply = {
        let mut state = state.lock().unwrap();
        state.asked.push(path.into());
        state.outage.clone().or_else(|| state.files.get(path).cloned()).unwrap_or(Reply::Status(404))
    };
    let (status, headers, body) = match reply {
        Reply::Body(body) => (200, String::new(), body),
        Reply::Cached(body, control) => (200, format!("Cache-Control: {control}\r\n"), body),
        Reply::Whole(status, headers, body) => (status, headers, body),
        Reply::Slow(body, seconds) => {
            pause(seconds);
            (200, String::new(), body)
        }
        Reply::Status(status) => (status, String::new(), "<html>no</html>".into()),
        Reply::Hang => return stream.read(&mut [0]).map(drop),
        Reply::Endless => {
            stream.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n")?;
            return std::io::copy(&mut std::io::repeat(b'x').take(1 << 30), &mut stream).map(drop);
        }
    };
    stream.write_all(
        format!("HTTP/1.1 {status} X\r\nConnection: close\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len())
            .as_bytes(),
    )
}
