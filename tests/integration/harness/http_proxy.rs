//! Goes between the command and an object store, notes each request, and makes some of them fail.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::thread;

use parking_lot::Mutex;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// The path and the query.
    pub target: String,
    /// Each as `name: value`, the name in lower case.
    pub headers: Vec<String>,
    pub body: Arc<[u8]>,
    /// The size of the reply's body, once it has passed.
    pub replied: usize,
}

#[derive(Clone, Debug)]
pub enum Treatment {
    Pass,
    /// This status and S3's code for an error. The store never sees the request.
    Refuse(u16, &'static str),
    /// A status line and headers of the test's own, and a body.
    Answer(&'static str, String),
    /// The connection is closed, and the store never sees the request.
    Drop,
    /// The store carries it out, and then the connection is closed.
    LoseReply,
    /// Half of the reply gets through.
    CutReply,
    /// No answer comes, until the client goes.
    Hang,
}

type Rule = Box<dyn FnMut(&mut Request) -> Treatment + Send>;

struct Shared {
    upstream: u16,
    rule: Mutex<Rule>,
    seen: Mutex<Vec<Request>>,
}

pub struct HttpProxy {
    port: u16,
    shared: Arc<Shared>,
}

impl Request {
    pub fn is(&self, method: &str, part_of_target: &str) -> bool {
        self.method == method && self.target.contains(part_of_target)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find_map(|header| header.strip_prefix(name)?.strip_prefix(": "))
    }

    fn read(client: &mut impl BufRead) -> io::Result<Self> {
        let lines = client.lines().take_while(|line| !matches!(line.as_deref(), Ok("")));
        let mut headers = lines.collect::<io::Result<Vec<_>>>()?.into_iter();
        let first = headers.next().ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut words = first.split(' ').map(String::from);
        let (method, target) = words.next().zip(words.next()).ok_or(io::ErrorKind::InvalidData)?;
        let mut request = Self { method, target, headers: headers.collect(), body: [].into(), replied: 0 };
        let mut body = vec![0; request.header("content-length").map_or(0, |length| length.parse().unwrap())];
        client.read_exact(&mut body)?;
        request.body = body.into();
        Ok(request)
    }

    fn send(&self, port: u16) -> io::Result<Vec<u8>> {
        let mut store = TcpStream::connect(("127.0.0.1", port))?;
        let (method, target, headers) = (&self.method, &self.target, self.headers.join("\r\n"));
        let head = format!("{method} {target} HTTP/1.1\r\n{headers}\r\nconnection: close\r\n\r\n");
        // A store that turns a request down may hang up before it has read it all.
        let _ = store.write_all(&[head.as_bytes(), &self.body].concat());
        let (head, body) = read_reply(store, method)?;
        Ok([head.join("\r\n").as_bytes(), b"\r\n\r\n", &body].concat())
    }
}

/// The lines of its head, and its body in one piece. SeaweedFS can be slow to hang up, so that is not waited for.
pub(super) fn read_reply(socket: TcpStream, method: &str) -> io::Result<(Vec<String>, Vec<u8>)> {
    let (mut socket, mut body) = (BufReader::new(socket), Vec::new());
    let lines = (&mut socket).lines().take_while(|line| !matches!(line.as_deref(), Ok("")));
    let mut head = lines.collect::<io::Result<Vec<_>>>()?;
    let length =
        head.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    let chunked = head.iter().position(|line| line.eq_ignore_ascii_case("transfer-encoding: chunked"));
    match chunked {
        _ if method == "HEAD" => {}
        None => _ = socket.take(length.unwrap_or(0)).read_to_end(&mut body)?,
        Some(at) => {
            let mut line = String::new();
            while socket.read_line(&mut line)? > 0 && line.trim() != "0" {
                // The empty line is the end of the chunk before.
                let size = u64::from_str_radix(line.trim(), 16).unwrap_or(0);
                (&mut socket).take(size).read_to_end(&mut body)?;
                line.clear();
            }
            head[at] = format!("content-length: {}", body.len());
        }
    }
    Ok((head, body))
}

impl HttpProxy {
    pub fn start(upstream: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let rule: Rule = Box::new(|_| Treatment::Pass);
        let shared = Arc::new(Shared { upstream, rule: rule.into(), seen: Mutex::default() });
        let (port, weak) = (listener.local_addr().unwrap().port(), Arc::downgrade(&shared));
        thread::spawn(move || {
            for (client, shared) in listener.incoming().flatten().zip(std::iter::repeat(weak)) {
                let Some(shared) = Weak::upgrade(&shared) else { return };
                thread::spawn(move || shared.serve(client));
            }
        });
        Self { port, shared }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// From now on `rule` decides for each request, and may alter it.
    pub fn treat(&self, rule: impl FnMut(&mut Request) -> Treatment + Send + 'static) {
        *self.shared.rule.lock() = Box::new(rule);
    }

    pub fn heal(&self) {
        self.treat(|_| Treatment::Pass);
    }

    /// The requests since the last call.
    pub fn take(&self) -> Vec<Request> {
        std::mem::take(&mut self.shared.seen.lock())
    }

    /// Lets a request that was dropped arrive after all.
    pub fn deliver(&self, request: &Request) {
        assert!(
            request.send(self.shared.upstream).unwrap().starts_with(b"HTTP/1.1 20"),
            "{}",
            request.target
        );
    }
}

impl Shared {
    fn serve(&self, mut client: TcpStream) -> io::Result<()> {
        let mut request = Request::read(&mut BufReader::new(&client))?;
        let treatment = self.rule.lock()(&mut request);
        let own = |head: &str, body: &str| {
            format!("HTTP/1.1 {head}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len())
                .into_bytes()
        };
        let reply = match &treatment {
            Treatment::Refuse(status, code) => {
                own(&format!("{status} No"), &format!("<Error><Code>{code}</Code></Error>"))
            }
            Treatment::Answer(head, body) => own(head, body),
            Treatment::Drop | Treatment::Hang => Vec::new(),
            _ => request.send(self.upstream)?,
        };
        let head = reply.windows(4).position(|end| end == b"\r\n\r\n").map_or(0, |at| at + 4);
        request.replied = reply.len() - head;
        self.seen.lock().push(request);
        match treatment {
            Treatment::LoseReply => Ok(()),
            Treatment::CutReply => client.write_all(&reply[..(head + reply.len()) / 2]),
            Treatment::Hang => client.read(&mut [0]).map(drop),
            _ => client.write_all(&reply),
        }
    }
}
