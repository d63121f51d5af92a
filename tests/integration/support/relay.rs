//! Sits between the shim and the daemon, to count what passes and to cut connections at the worst moment.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

pub struct Relay {
    pub url: String,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    /// What the shim sent, for each connection.
    sent: Mutex<Vec<String>>,
    cut_next_login: AtomicBool,
    watch_status: Mutex<Option<u16>>,
}

impl Relay {
    pub fn start(daemon_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = Arc::downgrade(&relay.state);
        std::thread::spawn(move || {
            for (shim, state) in listener.incoming().flatten().map_while(|stream| Some((stream, state.upgrade()?))) {
                std::thread::spawn(move || pass(shim, daemon_port, &state));
            }
        });
        relay
    }

    pub fn connections(&self) -> usize {
        self.state.sent.lock().unwrap().len()
    }

    pub fn requests(&self, route: &str) -> usize {
        self.state
            .sent
            .lock()
            .unwrap()
            .iter()
            .map(|sent| sent.matches(&format!("POST /v1/session/{route} ")).count())
            .sum()
    }

    /// As a proxy does that was set up for logins alone.
    pub fn answer_watch_with(&self, status: Option<u16>) {
        *self.state.watch_status.lock().unwrap() = status;
    }

    /// As when the daemon closes an idle connection just as a request is on its way.
    pub fn cut_next_login(&self) {
        self.state.cut_next_login.store(true, Ordering::SeqCst);
    }
}

fn pass(mut shim: TcpStream, daemon_port: u16, state: &State) -> std::io::Result<()> {
    let mut daemon = TcpStream::connect(("127.0.0.1", daemon_port))?;
    let (mut answers, mut back) = (daemon.try_clone()?, shim.try_clone()?);
    std::thread::spawn(move || std::io::copy(&mut answers, &mut back).and_then(|_| back.shutdown(Shutdown::Both)));
    let index = {
        let mut sent = state.sent.lock().unwrap();
        sent.push(String::new());
        sent.len() - 1
    };
    let mut buffer = [0; 65_536];
    loop {
        let length = shim.read(&mut buffer)?;
        let text = String::from_utf8_lossy(&buffer[..length]);
        state.sent.lock().unwrap()[index].push_str(&text);
        if length == 0 || (text.contains("/login ") && state.cut_next_login.swap(false, Ordering::SeqCst)) {
            return daemon.shutdown(Shutdown::Both).and(shim.shutdown(Shutdown::Both));
        }
        if let Some(status) = state.watch_status.lock().unwrap().filter(|_| text.contains("/watch ")) {
            shim.write_all(format!("HTTP/1.1 {status} No\r\ncontent-length: 0\r\n\r\n").as_bytes())?;
            continue;
        }
        daemon.write_all(&buffer[..length])?;
    }
}
