//! Just enough HTTP to answer a scraper or a probe: one GET for each connection, in bounded time and memory.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::model::{Error, Result, Stop};

const LONGEST_REQUEST: usize = 16 << 10;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);
const MOST_CLIENTS: usize = 64;

/// A response: its status line, and plain text.
pub(super) struct Answer {
    pub status: &'static str,
    pub body: String,
}

/// Listens until it is dropped.
pub(super) struct Listener {
    address: SocketAddr,
    closed: Stop,
}

impl Listener {
    pub fn start(
        address: SocketAddr,
        answer: impl Fn(&str) -> Answer + Send + Sync + 'static,
    ) -> Result<Self> {
        let listener = TcpListener::bind(address).map_err(|cause| {
            Error::refused(format!("cannot listen on {address}: {cause}"))
                .hint("Give --listen another address or port.")
                .caused_by(cause)
        })?;
        let address = listener.local_addr()?;
        let closed = Stop::default();
        let answer = Arc::new(answer);
        tracing::info!("serving /metrics and /health on http://{address}");
        let ending = closed.clone();
        let accept = move || {
            for client in listener.incoming().take_while(|_| !ending.requested()) {
                match client {
                    Ok(client) if Arc::strong_count(&answer) <= MOST_CLIENTS => {
                        let answer = Arc::clone(&answer);
                        let _ = std::thread::Builder::new().spawn(move || serve(client, &*answer));
                    }
                    Ok(_) => {}
                    Err(_) => std::thread::sleep(Duration::from_millis(100)),
                }
            }
        };
        std::thread::Builder::new().name("listener".into()).spawn(accept)?;
        Ok(Self { address, closed })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.closed.request();
        // Wakes the thread that accepts.
        match self.address {
            SocketAddr::V4(any) if any.ip().is_unspecified() => {
                self.address.set_ip(Ipv4Addr::LOCALHOST.into())
            }
            SocketAddr::V6(any) if any.ip().is_unspecified() => {
                self.address.set_ip(Ipv6Addr::LOCALHOST.into())
            }
            _ => {}
        }
        let _ = TcpStream::connect_timeout(&self.address, Duration::from_millis(100));
    }
}

fn serve(mut client: TcpStream, answer: &impl Fn(&str) -> Answer) -> io::Result<()> {
    let started = Instant::now();
    let mut request = Vec::new();
    let mut more = [0; 2048];
    client.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    let is_whole = |request: &[u8]| {
        request.windows(2).any(|pair| pair == b"\n\n") || request.windows(3).any(|some| some == b"\n\r\n")
    };
    while !is_whole(&request) && request.len() <= LONGEST_REQUEST {
        // A timeout of zero is an error, which ends the connection.
        client.set_read_timeout(Some(CLIENT_TIMEOUT.saturating_sub(started.elapsed())))?;
        match client.read(&mut more)? {
            0 => return Ok(()),
            count => request.extend_from_slice(&more[..count]),
        }
    }
    let text = String::from_utf8_lossy(&request);
    let mut words = text.split_ascii_whitespace();
    let method = words.next().unwrap_or_default();
    let target = words.next().unwrap_or_default();
    let Answer { status, body } = match method {
        _ if !is_whole(&request) => {
            Answer { status: "431 Request Header Fields Too Large", body: String::new() }
        }
        "GET" | "HEAD" => answer(target.split('?').next().unwrap_or_default()),
        _ => Answer { status: "405 Method Not Allowed", body: String::new() },
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    client.write_all((head + if method == "HEAD" { "" } else { &body }).as_bytes())
}
