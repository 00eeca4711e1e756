//! The client against a scripted server, for what a real one does not do on request.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use super::{Connection, Endpoint};
use crate::model::{Error, ErrorKind, Result, Stop};

const KEY: &[u8] = b"pid.key.";
const LONG: Duration = Duration::from_secs(30);

fn message(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

fn report(tag: u8, severity: &str, sqlstate: &str) -> Vec<u8> {
    message(tag, format!("Straduit\0V{severity}\0C{sqlstate}\0Mwhat\0Dwhy\0Hhow\0\0").as_bytes())
}

fn ready() -> Vec<u8> {
    message(b'Z', b"I")
}

fn welcome(version: &str) -> Vec<u8> {
    let version = message(b'S', format!("server_version\0{version}\0").as_bytes());
    [message(b'R', &[0; 4]), version, message(b'K', KEY), ready()].concat()
}

/// The server's side of one connection.
struct Peer {
    socket: TcpStream,
    listener: TcpListener,
    startup: Vec<u8>,
}

fn untagged(socket: &mut TcpStream) -> Vec<u8> {
    let mut length = [0; 4];
    socket.read_exact(&mut length).unwrap();
    let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
    socket.read_exact(&mut body).unwrap();
    body
}

impl Peer {
    fn say(&mut self, messages: &[Vec<u8>]) {
        self.socket.write_all(&messages.concat()).unwrap();
    }

    fn hear(&mut self, tag: u8) -> Vec<u8> {
        let mut heard = [0];
        self.socket.read_exact(&mut heard).unwrap();
        assert_eq!(heard[0] as char, tag as char);
        untagged(&mut self.socket)
    }

    fn answer(&mut self, messages: &[Vec<u8>]) {
        self.hear(b'Q');
        self.say(messages);
    }

    fn hear_cancel(&self) {
        assert_eq!(untagged(&mut self.listener.accept().unwrap().0), [b"\x04\xd2\x16\x2e", KEY].concat());
    }
}

/// Returns the way to the server, and a call that waits for its end. After its script it says no more.
fn serve(settings: &str, script: impl FnOnce(&mut Peer) + Send + 'static) -> (Endpoint, impl FnOnce()) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let text = format!("host=127.0.0.1 port={port} user=ann password=secret sslmode=disable {settings}");
    let server = thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        socket.set_nodelay(true).unwrap();
        let mut peer = Peer { startup: untagged(&mut socket), socket, listener };
        script(&mut peer);
        let _ = peer.socket.shutdown(Shutdown::Write);
        // Takes requests to cancel, up to an empty one.
        while !untagged(&mut peer.listener.accept().unwrap().0).is_empty() {}
    });
    let end = move || {
        TcpStream::connect(("127.0.0.1", port)).unwrap().write_all(&4u32.to_be_bytes()).unwrap();
        server.join().unwrap();
    };
    (Endpoint::parse_in(&text, None, |_| None, None).unwrap(), end)
}

/// Runs both sides of a session to their ends.
fn session(script: impl FnOnce(&mut Peer) + Send + 'static, client: impl FnOnce(Connection)) {
    let (endpoint, end) = serve("", |peer| {
        peer.say(&[welcome("17.10 (Debian)")]);
        script(peer);
    });
    client(endpoint.connect(&Stop::default()).unwrap());
    end();
}

fn login_error(settings: &str, script: impl FnOnce(&mut Peer) + Send + 'static) -> String {
    let (endpoint, end) = serve(settings, script);
    let error = endpoint.connect_replication(&Stop::default()).err().unwrap();
    end();
    error.to_string()
}

fn kind<T>(result: Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

#[test]
fn startup_says_only_what_a_pooler_accepts() {
    let startup =
        b"\0\x03\0\0user\0ann\0database\0ann\0application_name\0pg_arrow\0client_encoding\0UTF8\0\0";
    let script = move |peer: &mut Peer| {
        assert_eq!(peer.startup, startup);
        peer.hear(b'X');
    };
    session(script, |connection| assert_eq!(connection.server_version(), 170_010));
}

#[test]
fn a_bad_login_is_refused_in_words() {
    let says = |bytes: Vec<u8>| move |peer: &mut Peer| peer.say(&[bytes]);
    let pooler = message(b'E', b"SERROR\0C08P01\0Munsupported startup parameter: replication\0\0");
    assert!(login_error("", says(pooler)).contains("PostgreSQL's own host and port"));
    assert!(login_error("", says(welcome("13.9"))).contains("14 or later"));
    assert!(login_error("", says(ready())).contains("not PostgreSQL"));
    assert!(login_error("", says(message(b'R', b"\0\0\0\x07"))).contains("GSSAPI"));
    assert!(login_error("", says(message(b'R', b"\0\0\0\x05ab"))).contains("malformed"));
    assert!(
        login_error("", says(message(b'R', b"\0\0\0\x0aSCRAM-SHA-256-PLUS\0\0"))).contains("without TLS")
    );
}

#[test]
fn a_server_that_skips_its_part_of_scram_is_refused() {
    for (last, word) in [(b"\0\0\0\0".as_slice(), "out of turn"), (b"\0\0\0\x0cv=AAAA", "SCRAM is wrong")] {
        let error = login_error("", move |peer| {
            peer.say(&[message(b'R', b"\0\0\0\x0aSCRAM-SHA-256\0\0")]);
            let first = String::from_utf8(peer.hear(b'p')).unwrap();
            let nonce = first.split_once(",r=").unwrap().1;
            peer.say(&[message(b'R', format!("\0\0\0\x0br={nonce}x,s=AAAA,i=1").as_bytes())]);
            peer.hear(b'p');
            peer.say(&[message(b'R', last), welcome("17.1")]);
        });
        assert!(error.contains(word), "{error}");
    }
}

#[test]
fn no_password_goes_to_a_method_that_is_forbidden() {
    for setting in ["require_auth=scram-sha-256", "channel_binding=require"] {
        login_error(setting, |peer| {
            peer.say(&[message(b'R', b"\0\0\0\x03")]);
            assert_eq!(peer.socket.read(&mut [0]).unwrap(), 0);
        });
    }
}

#[test]
fn an_error_leaves_the_connection_usable_unless_it_is_fatal() {
    let script = |peer: &mut Peer| {
        peer.answer(&[report(b'E', "ERROR", "22012"), ready()]);
        peer.answer(&[message(b'D', b"\0\x03\0\0\0\x0242\xff\xff\xff\xff\0\0\0\x01t"), ready()]);
        peer.answer(&[report(b'E', "FATAL", "57P01")]);
    };
    session(script, |mut connection| {
        let error = connection.execute("").unwrap_err();
        assert_eq!((error.kind(), error.sqlstate()), (ErrorKind::Server, Some("22012")));
        assert_eq!(error.to_string(), "what\n  why\n  how");
        assert_eq!(kind(connection.execute("a\0b")), Some(ErrorKind::Usage));
        let row = connection.query_one("").unwrap();
        assert_eq!(
            (row.get(0).ok(), row.optional::<u8>(1).ok(), row.flag(2).ok()),
            (Some(42), Some(None), Some(true))
        );
        assert!((1..4).all(|index| kind(row.get::<u8>(index)) == Some(ErrorKind::Malformed)));
        let error = connection.execute("").unwrap_err();
        assert_eq!((error.kind(), error.sqlstate()), (ErrorKind::Connection, Some("57P01")));
        assert_eq!(kind(connection.execute("")), Some(ErrorKind::Connection));
    });
}

#[test]
fn a_flood_of_notices_does_not_push_out_a_warning() {
    let script = |peer: &mut Peer| {
        let flood = [report(b'N', "NOTICE", "00000"), report(b'N', "WARNING", "01000")].concat().repeat(5000);
        peer.answer(&[flood, report(b'N', "WARNING", "55000"), ready()]);
    };
    session(script, |mut connection| {
        connection.execute("").unwrap();
        let notices = connection.take_notices();
        assert!(notices.len() < 200 && notices.iter().any(|notice| notice.sqlstate == "55000"));
        assert_eq!(connection.take_notices(), []);
    });
}

#[test]
fn payloads_arrive_whole_however_the_bytes_are_cut_and_the_buffer_shrinks_again() {
    let mut random = fastrand::Rng::with_seed(1);
    let sizes = (0..3000).map(|n| if n % 1000 == 500 { 3 << (n / 1000 + 19) } else { random.usize(..400) });
    let payloads: Vec<_> = sizes.enumerate().map(|(n, size)| vec![n as u8; size]).collect();
    let data: Vec<_> = payloads.iter().map(|payload| message(b'd', payload)).collect();
    let bytes = [message(b'H', b"\0\0\0"), data.concat(), message(b'c', b""), ready()].concat();
    let script = move |peer: &mut Peer| {
        peer.hear(b'Q');
        let mut rest = bytes.as_slice();
        while !rest.is_empty() {
            let longest = 1 << random.u32(..16);
            peer.socket
                .write_all(rest.split_off(..random.usize(1..=longest).min(rest.len())).unwrap())
                .unwrap();
        }
    };
    session(script, |mut connection| {
        let mut expected = payloads.iter();
        let each = |payload: &[u8]| {
            assert!(expected.next().unwrap() == payload);
            Ok(())
        };
        connection.copy_out("", each).unwrap();
        assert_eq!(expected.len(), 0);
        assert!(connection.wire.capacity() < 1 << 20);
    });
}

#[test]
fn an_announced_length_earns_no_memory() {
    for (header, expected) in [
        (b"d\x40\0\0\0", ErrorKind::Connection),
        (b"d\x7f\0\0\0", ErrorKind::Malformed),
        (b"d\xff\xff\xff\xff", ErrorKind::Malformed),
        (b"d\0\0\0\x03", ErrorKind::Malformed),
    ] {
        let script =
            |peer: &mut Peer| peer.answer(&[message(b'H', b"\0\0\0"), header.to_vec(), vec![0; 1000]]);
        session(script, |mut connection| {
            assert_eq!(kind(connection.copy_out("", |_| Ok(()))), Some(expected));
            assert!(connection.wire.capacity() < 1 << 20);
        });
    }
}

#[test]
fn a_truncated_answer_is_an_error_and_a_damaged_one_no_panic() {
    let column = message(b'T', b"\0\x01n\0\0\0\0\x01\0\x02\0\0\0\x17\0\x04\xff\xff\xff\xff\0\0");
    let rows =
        [column.clone(), report(b'N', "NOTICE", "00000"), message(b'D', b"\0\x01\0\0\0\x011"), ready()];
    let described = [message(b'1', b""), column, ready()];
    let copy = [message(b'H', b"\0\0\0"), message(b'd', b"1\n"), message(b'c', b""), ready()];
    let whole = [welcome("18beta1"), rows.concat(), described.concat(), copy.concat()].concat();
    let succeeds = |bytes: Vec<u8>| {
        let (endpoint, end) = serve("", move |peer| peer.say(&[bytes]));
        let outcome = endpoint.connect(&Stop::default()).and_then(|mut connection| {
            connection.query_one("")?;
            connection.describe("")?;
            connection.copy_out("", |_| Ok(()))
        });
        end();
        outcome.is_ok()
    };
    assert!(succeeds(whole.clone()));
    let mut random = fastrand::Rng::with_seed(2);
    for at in 0..whole.len() {
        assert!(!succeeds(whole[..at].to_vec()), "cut at {at}");
        let mut damaged = whole.clone();
        damaged[at] = random.choice([0, 1, 0x7f, 0xff, b'E', b'Z']).unwrap();
        succeeds(damaged);
    }
}

#[test]
fn a_stop_or_a_failing_consumer_cancels_the_statement() {
    let stop = Stop::default();
    let raised = stop.clone();
    let script = move |peer: &mut Peer| {
        peer.answer(&[message(b'H', b"\0\0\0"), message(b'd', b"1")]);
        peer.hear_cancel();
        peer.say(&[message(b'd', b"2"), report(b'E', "ERROR", "57014"), ready()]);
        peer.hear(b'Q');
        raised.request();
        peer.hear_cancel();
        peer.say(&[report(b'E', "ERROR", "57014"), ready()]);
        peer.answer(&[ready()]);
    };
    session(script, |mut connection| {
        connection.set_stop(&stop);
        assert_eq!(kind(connection.copy_out("", |_| Err(Error::refused("full")))), Some(ErrorKind::Refused));
        assert_eq!(kind(connection.execute("")), Some(ErrorKind::Interrupted));
        connection.set_stop(&Stop::default());
        connection.execute("").unwrap();
    });
}

#[test]
fn a_stop_ends_a_login_that_hangs() {
    let stop = Stop::default();
    let raised = stop.clone();
    let (endpoint, end) = serve("", move |peer| {
        raised.request();
        assert_eq!(peer.socket.read(&mut [0]).unwrap(), 0);
    });
    assert_eq!(kind(endpoint.connect(&stop)), Some(ErrorKind::Interrupted));
    end();
}

#[test]
fn a_late_answer_is_none_and_dropping_cancels() {
    let script = |peer: &mut Peer| {
        peer.hear(b'Q');
        peer.hear_cancel();
        peer.hear(b'X');
    };
    session(script, |mut connection| {
        assert_eq!(
            connection.rows("", super::wait::Deadline::after(Duration::from_millis(20))).unwrap(),
            None
        );
        assert_eq!(kind(connection.execute("")), Some(ErrorKind::Connection));
    });
}

#[test]
fn a_stream_can_say_its_last_word_after_a_stop() {
    let script = |peer: &mut Peer| {
        peer.answer(&[
            message(b'W', b"\0\0\0"),
            message(b'd', b"1"),
            report(b'N', "WARNING", "55000"),
            message(b'd', b"2"),
        ]);
        assert_eq!(peer.hear(b'd'), b"status");
        peer.hear(b'c');
        peer.say(&[message(b'd', b"3"), message(b'c', b""), message(b'C', b"COPY 0\0"), ready()]);
        peer.hear(b'X');
    };
    session(script, |mut connection| {
        let stop = Stop::default();
        connection.set_stop(&stop);
        let mut stream = connection.copy_both("").unwrap();
        assert_eq!(stream.receive(LONG).unwrap(), Some(&b"1"[..]));
        assert_eq!(stream.receive(LONG).unwrap(), Some(&b"2"[..]));
        assert!(!stream.buffered() && stream.take_notices().len() == 1);
        for wait in [0, 1, 0, 150].map(Duration::from_millis) {
            let started = Instant::now();
            assert!(stream.receive(wait).unwrap().is_none() && started.elapsed() >= wait);
        }
        stop.request();
        assert_eq!(kind(stream.receive(LONG)), Some(ErrorKind::Interrupted));
        stream.send(b"status").unwrap();
        stream.finish().unwrap();
    });
}

#[test]
fn the_end_of_a_stream_is_a_lost_connection() {
    for ending in [message(b'c', b""), message(b'C', b"COPY 0\0"), report(b'E', "FATAL", "57P01"), vec![b'd']]
    {
        let script = move |peer: &mut Peer| peer.answer(&[message(b'W', b"\0\0\0"), ending]);
        session(script, |connection| {
            assert_eq!(kind(connection.copy_both("").unwrap().receive(LONG)), Some(ErrorKind::Connection));
        });
    }
}
