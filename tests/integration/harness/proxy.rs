//! A loopback proxy in front of a test's server, which can corrupt or cut what the server sends.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use parking_lot::Mutex;

use super::db::Db;

/// What becomes of one message from the server.
pub enum Fault {
    /// It is passed on, with any changes made to it.
    None,
    /// This many of its bytes are passed on, and the connection is closed.
    CutAfter(usize),
}

type Tamper = Box<dyn FnMut(&mut Vec<u8>) -> Fault + Send>;

pub struct Proxy {
    state: Arc<State>,
    port: u16,
    url: String,
}

struct State {
    tamper: Mutex<Tamper>,
    clients: Mutex<Vec<TcpStream>>,
    closed: AtomicBool,
    /// The ports of the clients whose connections carry nothing any more, and of those that stream.
    muted: Mutex<Vec<u16>>,
    streaming: Mutex<Vec<u16>>,
}

impl Proxy {
    /// Passes everything on until told otherwise. Its URL turns TLS off, so that messages can be seen.
    pub fn start(db: &Db) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, server) = (listener.local_addr().unwrap().port(), db.server().port());
        let tamper: Mutex<Tamper> = Mutex::new(Box::new(|_| Fault::None));
        let state = {
            let (clients, closed, muted, streaming) = Default::default();
            Arc::new(State { tamper, clients, closed, muted, streaming })
        };
        let shared = Arc::clone(&state);
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.closed.load(Ordering::SeqCst))
            {
                let state = Arc::clone(&shared);
                thread::spawn(move || {
                    let _ = relay(&client, server, &state);
                    let _ = client.shutdown(Shutdown::Both);
                });
            }
        });
        Self {
            state,
            port,
            url: format!("postgres://postgres@127.0.0.1:{port}/{}?sslmode=disable", db.name()),
        }
    }

    pub fn url(&self) -> String {
        self.url.clone()
    }

    /// Shows `tamper` each message from the server, on every connection: its tag, length and body.
    pub fn tamper(&self, tamper: impl FnMut(&mut Vec<u8>) -> Fault + Send + 'static) {
        *self.state.tamper.lock() = Box::new(tamper);
    }

    /// Cuts, in its middle, every message that holds `text`.
    pub fn cut_at(&self, text: &'static str) {
        self.tamper(move |message| match message.windows(text.len()).any(|bytes| bytes == text.as_bytes()) {
            true => Fault::CutAfter(message.len() / 2),
            false => Fault::None,
        });
    }

    /// Holds back the first message that has `text`, and all others meanwhile, until `action` has run.
    pub fn pause_at(&self, text: &'static str, action: impl FnOnce() + Send + 'static) {
        let mut action = Some(action);
        self.tamper(move |message| {
            if let Some(action) =
                action.take_if(|_| message.windows(text.len()).any(|bytes| bytes == text.as_bytes()))
            {
                action();
            }
            Fault::None
        });
    }

    pub fn heal(&self) {
        self.tamper(|_| Fault::None);
    }

    /// The connections that are open now, or only those that stream, carry nothing more, not even their end.
    pub fn mute(&self, only_streams: bool) {
        let ports = |client: &TcpStream| client.peer_addr().ok().map(|address| address.port());
        let all: Vec<u16> = self.state.clients.lock().iter().filter_map(ports).collect();
        self.state.muted.lock().extend(if only_streams { self.state.streaming.lock().clone() } else { all });
    }

    /// Closes the connections that are open now.
    pub fn disconnect(&self) {
        for client in self.state.clients.lock().drain(..) {
            let _ = client.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.closed.store(true, Ordering::SeqCst);
        self.disconnect();
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn relay(mut client: &TcpStream, port: u16, state: &Arc<State>) -> io::Result<()> {
    state.clients.lock().push(client.try_clone()?);
    let server = TcpStream::connect(("127.0.0.1", port))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut from, mut to) = (client.try_clone()?, server.try_clone()?);
    let (peer, shared) = (client.peer_addr()?.port(), Arc::clone(state));
    let is_muted = move |state: &State| state.muted.lock().contains(&peer);
    thread::spawn(move || {
        let mut bytes = [0; 8192];
        while let Ok(count @ 1..) = from.read(&mut bytes) {
            if !is_muted(&shared) && to.write_all(&bytes[..count]).is_err() {
                break;
            }
        }
        if !is_muted(&shared) {
            let _ = to.shutdown(Shutdown::Both);
        }
    });
    let mut server = BufReader::new(server);
    loop {
        let mut message = vec![0; 5];
        server.read_exact(&mut message)?;
        let length = u32::from_be_bytes(message[1..].try_into().unwrap());
        message.resize(1 + length as usize, 0);
        server.read_exact(&mut message[5..])?;
        if message[0] == b'W' {
            state.streaming.lock().push(peer);
        }
        if is_muted(state) {
            continue;
        }
        let fault = state.tamper.lock()(&mut message);
        match fault {
            Fault::None => client.write_all(&message)?,
            Fault::CutAfter(length) => return client.write_all(&message[..length.min(message.len())]),
        }
    }
}
