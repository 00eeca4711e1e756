//! Moves bytes over a TCP or Unix socket, in the clear or through TLS.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use rustls::ClientConnection;
use socket2::{SockAddr, Socket, TcpKeepalive, Type};

use super::settings::{Host, Tcp};
use super::wait::{Deadline, TICK, no_answer};
use crate::model::{Error, ErrorKind, Result, Stop};

/// rustls asks for 4 KiB at a time; this much is read ahead of it in one system call.
const CIPHERTEXT_BUFFER: usize = 128 << 10;

/// Where a server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Address {
    pub fn resolve(host: &Host, deadline: Deadline, stop: &Stop) -> Result<Vec<Self>> {
        if let Some(address) = &host.address {
            return Ok(vec![address.clone()]);
        }
        let target = (host.name.clone(), host.port);
        let found = deadline.run(stop, move || target.to_socket_addrs())?.ok_or_else(no_answer)?;
        let found = found.map_err(|cause| {
            Error::new(ErrorKind::Connection, format!("the host name is not known ({cause})"))
                .hint("Check its spelling, or give an address with hostaddr.")
                .caused_by(cause)
        })?;
        Ok(found.map(Self::Tcp).collect())
    }

    fn to_system(&self) -> io::Result<SockAddr> {
        match self {
            Self::Tcp(address) => Ok((*address).into()),
            Self::Unix(path) => match path.to_str().and_then(|path| path.strip_prefix('@')) {
                Some(abstract_name) => SockAddr::unix(format!("\0{abstract_name}")),
                None => SockAddr::unix(path),
            },
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(out),
            Self::Unix(path) => path.display().fmt(out),
        }
    }
}

/// An open socket, with its TLS session if it has one.
pub struct Transport {
    socket: BufReader<Socket>,
    tls: Option<Box<ClientConnection>>,
    /// What the socket is set to, so that a run of equal waits costs no system call.
    read_timeout: Duration,
}

impl Transport {
    pub fn open(address: &Address, tcp: &Tcp, deadline: Deadline, stop: &Stop) -> Result<Self> {
        let target = address.clone();
        let tcp = *tcp;
        let socket = deadline.run(stop, move || dial(&target, &tcp))?.ok_or_else(no_answer)?;
        let socket = socket.map_err(|cause| unreachable(address, &cause).caused_by(cause))?;
        Ok(Self {
            socket: BufReader::with_capacity(CIPHERTEXT_BUFFER, socket),
            tls: None,
            read_timeout: TICK,
        })
    }

    pub fn tls(&self) -> Option<&ClientConnection> {
        self.tls.as_deref()
    }

    /// Runs the handshake. All later traffic goes through `tls`.
    pub fn secure(&mut self, mut tls: ClientConnection, deadline: Deadline, stop: &Stop) -> Result<()> {
        while tls.is_handshaking() || tls.wants_write() {
            stop.check()?;
            if deadline.passed() {
                return Err(no_answer());
            }
            let step = if tls.wants_write() {
                tls.write_tls(self.socket.get_mut())
            } else {
                tls.read_tls(&mut self.socket)
            };
            match step {
                Ok(0) => return Err(closed()),
                Err(cause) if !would_block(&cause) => return Err(broken(cause)),
                _ => {}
            }
            if let Err(cause) = tls.process_new_packets() {
                // The alert tells the server's log why we left.
                let _ = tls.write_tls(self.socket.get_mut());
                return Err(super::tls::explain(&cause));
            }
        }
        self.tls = Some(Box::new(tls));
        Ok(())
    }

    /// Returns how many bytes came within `wait`, which may be none.
    pub fn read(&mut self, into: &mut [u8], wait: Duration) -> Result<usize> {
        // A timeout below a microsecond would mean none at all.
        let wait = Duration::from_millis(wait.as_micros().div_ceil(1000) as u64);
        if wait != self.read_timeout {
            let socket = self.socket.get_ref();
            if wait.is_zero() || self.read_timeout.is_zero() {
                socket.set_nonblocking(wait.is_zero()).map_err(broken)?;
            }
            // macOS refuses this once the peer has gone; the read then says what is left to say.
            let _ = socket.set_read_timeout(Some(wait).filter(|wait| !wait.is_zero()));
            self.read_timeout = wait;
        }
        let read = match &mut self.tls {
            None => self.socket.get_mut().read(into),
            Some(tls) => decrypt(tls, &mut self.socket, into),
        };
        match read {
            Ok(0) => Err(closed()),
            Ok(count) => Ok(count),
            Err(cause) if would_block(&cause) => Ok(0),
            Err(cause) => Err(broken(cause)),
        }
    }

    /// Looks at `stop` only when it has to wait, so that a last message still gets out after a stop.
    pub fn write(&mut self, mut bytes: &[u8], deadline: Deadline, stop: &Stop) -> Result<()> {
        if self.read_timeout.is_zero() {
            self.socket.get_ref().set_nonblocking(false).map_err(broken)?;
            self.socket.get_ref().set_read_timeout(Some(TICK)).map_err(broken)?;
            self.read_timeout = TICK;
        }
        while !bytes.is_empty() || self.tls.as_ref().is_some_and(|tls| tls.wants_write()) {
            let socket = self.socket.get_mut();
            let taken = match &mut self.tls {
                None => socket.write(bytes),
                Some(tls) if tls.wants_write() => tls.write_tls(socket).map(|_| 0),
                Some(tls) => tls.writer().write(bytes),
            };
            match taken {
                Ok(count) => bytes = &bytes[count..],
                Err(cause) if !would_block(&cause) => return Err(broken(cause)),
                Err(_) if deadline.passed() => return Err(no_answer()),
                Err(_) => stop.check()?,
            }
        }
        Ok(())
    }

    /// Sends `last` if that takes no waiting, and ends TLS in order.
    pub fn close(&mut self, last: &[u8]) {
        let stop = Stop::default();
        let _ = self.write(last, Deadline::after(Duration::ZERO), &stop);
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            let _ = tls.write_tls(self.socket.get_mut());
        }
    }
}

/// Decrypts all that has arrived and fits, reading the socket only while there is nothing to return.
fn decrypt(tls: &mut ClientConnection, socket: &mut BufReader<Socket>, into: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    let mut may_wait = true;
    while filled < into.len() {
        match tls.reader().read(&mut into[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(cause) if cause.kind() != io::ErrorKind::WouldBlock => break,
            Err(pause) => {
                if socket.buffer().is_empty() {
                    if filled > 0 {
                        break;
                    } else if !std::mem::take(&mut may_wait) {
                        return Err(pause);
                    } else if socket.fill_buf()?.is_empty() {
                        break;
                    }
                }
                tls.read_tls(socket)?;
                tls.process_new_packets().map_err(io::Error::other)?;
            }
        }
    }
    Ok(filled)
}

fn dial(address: &Address, tcp: &Tcp) -> io::Result<Socket> {
    let target = address.to_system()?;
    let socket = Socket::new(target.domain(), Type::STREAM, None)?;
    if let Address::Tcp(_) = address {
        socket.set_tcp_nodelay(true)?;
        if tcp.keepalives {
            let probes = TcpKeepalive::new().with_time(tcp.idle).with_interval(tcp.interval);
            socket.set_tcp_keepalive(&probes.with_retries(tcp.count))?;
        }
        #[cfg(target_os = "linux")]
        if tcp.user_timeout.is_some() {
            socket.set_tcp_user_timeout(tcp.user_timeout)?;
        }
    }
    socket.connect(&target)?;
    socket.set_read_timeout(Some(TICK))?;
    socket.set_write_timeout(Some(TICK))?;
    Ok(socket)
}

fn would_block(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

fn unreachable(address: &Address, cause: &io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::ConnectionRefused | io::ErrorKind::NotFound => {
            Error::new(ErrorKind::Connection, format!("nothing is listening at {address} ({cause})"))
                .hint("Check that the server is running, and that the host and port are right.")
        }
        _ => Error::new(ErrorKind::Connection, format!("{address} cannot be reached ({cause})"))
            .hint("Check the host, the port and any firewall between."),
    }
}

fn closed() -> Error {
    Error::new(ErrorKind::Connection, "the server closed the connection")
}

fn broken(cause: io::Error) -> Error {
    match cause.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        Some(cause) => super::tls::explain(cause),
        None => Error::new(ErrorKind::Connection, format!("the connection broke ({cause})")).caused_by(cause),
    }
}
