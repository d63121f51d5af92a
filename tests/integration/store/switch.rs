//! Stands between a node and Redis, as a proxy or a floating address does, and fails as a network does.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use crate::support::pause;

pub struct Switch {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    target: Option<u16>,
    connections: Vec<TcpStream>,
    trap: Option<Trap>,
    is_stalled: bool,
}

/// What is held up once a login asks Redis to spend a `jti`.
#[derive(Clone, Copy, PartialEq)]
pub enum Trap {
    Request,
    Answer,
}

impl Switch {
    pub fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let switch = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        switch.point(Some(target));
        let state = Arc::downgrade(&switch.state);
        std::thread::spawn(move || {
            for (near, state) in listener.incoming().flatten().map_while(|near| Some((near, state.upgrade()?))) {
                // With no server to reach, the connection just closes.
                let _ = join(near, &state);
            }
        });
        switch
    }

    /// Where new connections go. Those that are open stay.
    pub fn point(&self, target: Option<u16>) {
        self.state.lock().unwrap().target = target;
    }

    /// Like [`point`](Self::point), and ends those that are open.
    pub fn cut_over(&self, target: Option<u16>) {
        let mut state = self.state.lock().unwrap();
        state.target = target;
        for connection in state.connections.drain(..) {
            // Fails for one that has ended already.
            let _ = connection.shutdown(Shutdown::Both);
        }
    }

    pub fn set_trap(&self, trap: Trap) {
        self.state.lock().unwrap().trap = Some(trap);
    }

    /// Delivers what was held up.
    pub fn resume(&self) {
        let mut state = self.state.lock().unwrap();
        (state.trap, state.is_stalled) = (None, false);
    }
}

impl Drop for Switch {
    fn drop(&mut self) {
        self.resume();
        self.cut_over(None);
        // Wakes the accept loop, which then finds the switch gone.
        self.state = Arc::default();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn join(near: TcpStream, state: &Arc<Mutex<State>>) -> io::Result<()> {
    let mut locked = state.lock().unwrap();
    let Some(target) = locked.target else { return Ok(()) };
    let far = TcpStream::connect(("127.0.0.1", target))?;
    locked.connections.push(near.try_clone()?);
    for (from, to, way) in [(near.try_clone()?, far.try_clone()?, Trap::Request), (far, near, Trap::Answer)] {
        let state = state.clone();
        std::thread::spawn(move || (pass(&from, &to, way, &state), to.shutdown(Shutdown::Both)));
    }
    Ok(())
}

fn pass(mut from: &TcpStream, mut to: &TcpStream, way: Trap, state: &Mutex<State>) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 65_536];
    loop {
        let length = from.read(&mut buffer)?;
        if length == 0 {
            return Ok(());
        }
        let is_held = || {
            let mut state = state.lock().unwrap();
            state.is_stalled |=
                state.trap.is_some() && String::from_utf8_lossy(&buffer[..length]).contains("\"deadline\":1");
            state.is_stalled && state.trap == Some(way)
        };
        while is_held() {
            pause(0.01);
        }
        to.write_all(&buffer[..length])?;
    }
}
