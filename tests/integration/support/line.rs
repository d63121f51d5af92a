//! One person's network, which can blink.

use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

pub struct Line {
    pub port: u16,
    connections: Arc<Mutex<Vec<TcpStream>>>,
}

impl Line {
    pub fn to(server_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let line = Self { port: listener.local_addr().unwrap().port(), connections: Arc::default() };
        let connections = Arc::downgrade(&line.connections);
        std::thread::spawn(move || -> io::Result<()> {
            for (near, connections) in
                listener.incoming().flatten().map_while(|near| Some((near, connections.upgrade()?)))
            {
                let far = TcpStream::connect(("127.0.0.1", server_port))?;
                connections.lock().unwrap().push(near.try_clone()?);
                pass(near.try_clone()?, far.try_clone()?);
                pass(far, near);
            }
            Ok(())
        });
        line
    }

    /// Ends the connections that are open, with no word to either side. New ones work.
    pub fn cut(&self) {
        for connection in self.connections.lock().unwrap().drain(..) {
            // Fails for one that has ended already.
            let _ = connection.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.cut();
        // Wakes the accept loop, which then finds the line gone.
        self.connections = Arc::default();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream) {
    std::thread::spawn(move || {
        let _ = (to.set_nodelay(true), io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both));
    });
}
