//! Starts a session at one address, falling back between TLS and plain text as `sslmode` says.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Once};

use bytes::{BufMut, BytesMut};
use postgres_protocol::message::frontend;

use super::Endpoint;
use super::authenticate::Authentication;
use super::message::{Report, unexpected};
use super::session::Connection;
use super::settings::Demand;
use super::tls::{self, SslMode};
use super::transport::{Address, Transport};
use super::wait::{Deadline, no_answer};
use super::wire::{LARGEST_MESSAGE, Wire};
use crate::model::{Error, ErrorKind, Result, Stop};

const OLDEST_VERSION: u32 = 140_000;
/// Another protocol's text, read as a length, is far above this.
const LARGEST_LOGIN_MESSAGE: usize = 64 << 10;
const CANCEL_REQUEST_CODE: u32 = 80_877_102;

/// One try at logging in.
struct Attempt<'a> {
    endpoint: &'a Endpoint,
    stop: &'a Stop,
    deadline: Deadline,
    /// Whether TLS was begun.
    encrypted: bool,
    /// Whether the failure is one that the other choice of encryption may avoid.
    may_fall_back: bool,
    certificate_sent: Arc<AtomicBool>,
}

/// Logs in at an endpoint that is pinned to one address.
pub fn log_in(endpoint: &Endpoint, replication: bool, deadline: Deadline, stop: &Stop) -> Result<Connection> {
    let over_tcp = matches!(endpoint.host().address, Some(Address::Tcp(_)));
    let mode = if over_tcp { endpoint.settings().tls.mode } else { SslMode::Disable };
    let mut attempt = Attempt::new(endpoint, deadline, stop);
    let first = match attempt.run(mode >= SslMode::Prefer, replication) {
        Ok(connection) => return Ok(connection),
        Err(error) => error,
    };
    let has_other = mode == SslMode::Allow || (mode == SslMode::Prefer && attempt.encrypted);
    if !has_other || !attempt.may_fall_back || first.kind() == ErrorKind::Usage || attempt.deadline.passed() {
        return Err(first);
    }
    stop.check()?;
    let second = match Attempt::new(endpoint, attempt.deadline, stop).run(!attempt.encrypted, replication) {
        Ok(connection) if attempt.encrypted => {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| tracing::warn!("connected to {endpoint} without TLS: {}", first.message()));
            return Ok(connection);
        }
        Ok(connection) => return Ok(connection),
        Err(error) => error,
    };
    stop.check()?;
    let (first_way, second_way) = if attempt.encrypted { ("With", "Without") } else { ("Without", "With") };
    // A try that pg_hba.conf turned away says less than one that got further.
    Err(if first.message() == second.message() {
        first
    } else if second.sqlstate() == Some("28000") {
        first.hint(format!("{second_way} TLS: {}", second.message()))
    } else {
        second.hint(format!("{first_way} TLS: {}", first.message()))
    })
}

/// Asks the server to cancel a session's statement, and waits until it has passed the request on.
pub fn cancel(endpoint: &Endpoint, encrypted: bool, key: [u8; 8], deadline: Deadline) -> Result<()> {
    let stop = Stop::default();
    let mut transport = Attempt::new(endpoint, deadline, &stop).open(encrypted)?;
    let mut request = BytesMut::new();
    request.put_u32(16);
    request.put_u32(CANCEL_REQUEST_CODE);
    request.put_slice(&key);
    transport.write(&request, deadline, &stop)?;
    // The only answer is that the server hangs up.
    while transport.read(&mut [0], deadline.tick()).is_ok() {
        if deadline.passed() {
            return Err(no_answer());
        }
    }
    Ok(())
}

impl<'a> Attempt<'a> {
    fn new(endpoint: &'a Endpoint, deadline: Deadline, stop: &'a Stop) -> Self {
        let certificate_sent = Arc::default();
        Self { endpoint, stop, deadline, encrypted: false, may_fall_back: false, certificate_sent }
    }

    fn run(&mut self, try_tls: bool, replication: bool) -> Result<Connection> {
        let settings = self.endpoint.settings();
        let mut wire = Wire::new(self.open(try_tls)?, LARGEST_LOGIN_MESSAGE, self.stop);
        let physical = self.endpoint.physical.as_deref();
        // Nothing else goes in unasked: PgBouncer refuses parameters that it does not know.
        let parameters = [
            ("user", settings.user.as_str()),
            ("database", &settings.database),
            ("application_name", physical.unwrap_or(&settings.application_name)),
            ("client_encoding", "UTF8"),
        ];
        let options = settings.options.as_deref().map(|options| ("options", options));
        let mode = ("replication", if physical.is_some() { "true" } else { "database" });
        let parameters = parameters.into_iter().chain(options).chain(replication.then_some(mode));
        wire.send(self.deadline, |out| frontend::startup_message(parameters, out))?;
        let mut connection = Connection::new(wire, self.endpoint.clone());
        self.converse(&mut connection, replication)?;
        connection.wire.limit = LARGEST_MESSAGE;
        connection.version = version(connection.parameter("server_version"))?;
        let tls = connection.wire.transport.tls().is_some();
        tracing::debug!(version = connection.version, tls, replication, "connected to {}", self.endpoint);
        Ok(connection)
    }

    fn open(&mut self, try_tls: bool) -> Result<Transport> {
        let settings = self.endpoint.settings();
        let host = self.endpoint.host();
        let address = host.address.as_ref().ok_or_else(no_answer)?;
        let mut transport = Transport::open(address, &settings.tcp, self.deadline, self.stop)?;
        if !try_tls {
            return Ok(transport);
        }
        if !settings.tls.direct && !self.server_takes_tls(&mut transport)? {
            if settings.tls.mode <= SslMode::Prefer {
                return Ok(transport);
            }
            return Err(Error::new(
                ErrorKind::Connection,
                "the server does not offer TLS, which sslmode requires",
            )
            .hint("Set ssl = on in the server, or on a network that you trust use sslmode=prefer."));
        }
        self.encrypted = true;
        self.may_fall_back = true;
        let session = tls::session(&settings.tls, &host.name, &self.certificate_sent)?;
        let secured = transport.secure(session, self.deadline, self.stop);
        if settings.tls.direct {
            let hint = "sslnegotiation=direct takes PostgreSQL 17 or later, with ssl = on.";
            secured.map_err(
                |error| if error.kind() == ErrorKind::Connection { error.hint(hint) } else { error },
            )?;
            if transport.tls().and_then(|session| session.alpn_protocol()).is_none() {
                return Err(not_postgresql(b"").hint(hint));
            }
        } else {
            secured?;
        }
        Ok(transport)
    }

    fn server_takes_tls(&self, transport: &mut Transport) -> Result<bool> {
        let mut request = BytesMut::new();
        frontend::ssl_request(&mut request);
        transport.write(&request, self.deadline, self.stop)?;
        // Room for more than the one byte that is due, so that nothing sent in the clear can pass for
        // a part of the encrypted session.
        let mut answer = [0; 24];
        while !self.deadline.passed() {
            self.stop.check()?;
            let count = transport.read(&mut answer, self.deadline.tick()).map_err(hung_up)?;
            match &answer[..count] {
                [] => {}
                [b'S'] => return Ok(true),
                [b'N'] => return Ok(false),
                // Its text is not shown, since nothing yet says who wrote it.
                [b'E'] | [b'E', 0 | b'c', ..] => {
                    return Err(Error::new(
                        ErrorKind::Connection,
                        "the server answered the request for TLS with an error",
                    )
                    .hint("Its log says why; it may be out of memory or processes."));
                }
                other => return Err(not_postgresql(other)),
            }
        }
        Err(no_answer())
    }

    fn check_certificate_sent(&self) -> Result<()> {
        let required = self.endpoint.settings().tls.certificate_mode == Demand::Require;
        if required && !self.certificate_sent.load(Ordering::Relaxed) {
            return Err(Error::refused(
                "sslcertmode=require, and no client certificate was asked for and sent",
            )
            .hint("Check sslcert, and the server's ssl_ca_file."));
        }
        Ok(())
    }

    /// Follows the server from its first answer to ReadyForQuery.
    fn converse(&mut self, connection: &mut Connection, replication: bool) -> Result<()> {
        let mut authentication = Authentication::new(self.endpoint);
        let mut heard = false;
        while !self.deadline.passed() {
            let frame = match connection.next(self.deadline) {
                Ok(Some(frame)) => frame,
                Ok(None) => break,
                Err(error) if heard => return Err(error),
                Err(error) if error.kind() == ErrorKind::Malformed => {
                    return Err(not_postgresql(connection.wire.unread()));
                }
                Err(error) => return Err(if self.encrypted { error } else { hung_up(error) }),
            };
            self.may_fall_back = false;
            match (frame.tag, authentication.is_done()) {
                (b'R', false) => {
                    self.check_certificate_sent()?;
                    let request = connection.wire.body(frame).to_vec();
                    authentication.answer(&request, &mut connection.wire, &mut self.deadline)?;
                }
                (b'E', done) => {
                    let error = refusal(connection.report(frame)?, authentication.provenance, replication);
                    self.may_fall_back = !done && error.kind() == ErrorKind::Server;
                    return Err(error);
                }
                (b'K', true) => connection.cancel_key = connection.wire.body(frame).try_into().ok(),
                (b'Z', true) => return Ok(()),
                (tag, _) if heard => return Err(unexpected(tag)),
                (tag, _) => return Err(not_postgresql(&[tag])),
            }
            heard = true;
        }
        Err(no_answer())
    }
}

/// The server's reason for refusing a login, with the way out.
fn refusal(report: Report, password_provenance: Option<String>, replication: bool) -> Error {
    let message = report.notice.message.as_str();
    let hint = match (report.notice.sqlstate.as_str(), password_provenance) {
        ("57P03", _) => return report.into_error(ErrorKind::Connection).hint("Try again when it is up."),
        // PgBouncer has one SQLSTATE for everything, and speaks only English.
        (code, Some(provenance)) if code == "28P01" || message.contains("authentication failed") => {
            &format!("Check the user's name, and the password, which came from {provenance}.")
        }
        _ if message.contains("startup parameter") && message.contains("replication") => {
            "This is a connection pooler, and it does not pass replication on. Connect to PostgreSQL's own host and port."
        }
        _ if message.contains("startup parameter") => {
            "This is a connection pooler. Leave out options and PGOPTIONS."
        }
        (code, _) if code == "3D000" || message.starts_with("no such database") => {
            "Name the database in the connection string; psql --list shows those there are."
        }
        ("28000", _) if message.contains("pg_hba.conf entry for replication") => {
            "Add a line to the server's pg_hba.conf whose database is `replication`, which `all` does not cover, and reload it."
        }
        ("28000", _) if message.contains("pg_hba.conf") => {
            "Allow this host, user and database in the server's pg_hba.conf and reload it, or check sslmode."
        }
        ("28000", _) if message.contains("certificate") => {
            "Give this user's certificate with sslcert and sslkey."
        }
        ("28000", _) => "Check the user's name, that the role has LOGIN, and the server's pg_hba.conf.",
        ("42501", _) if replication => {
            "The role needs CONNECT on the database, and REPLICATION: ALTER ROLE … REPLICATION;"
        }
        ("42501", _) => "The role needs: GRANT CONNECT ON DATABASE … TO …;",
        ("53300", _) if replication => "Try again later, or raise max_wal_senders.",
        ("53300", _) => "Try again later, or use fewer connections with -j.",
        _ => return report.into_error(ErrorKind::Server),
    };
    report.into_error(ErrorKind::Server).hint(hint)
}

fn not_postgresql(answer: &[u8]) -> Error {
    let start = answer[..answer.len().min(24)].escape_ascii();
    let seen = if answer.is_empty() { String::new() } else { format!(" (it said \"{start}\")") };
    Error::new(ErrorKind::Connection, format!("what answers there is not PostgreSQL{seen}"))
        .hint("Check the host and the port; PostgreSQL's is usually 5432.")
}

fn hung_up(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Connection => {
            error.hint("It may not be PostgreSQL, or be a proxy with no server behind it. Check the port.")
        }
        _ => error,
    }
}

/// Reads `17.10 (Debian …)` or `18beta1`.
fn version(text: Option<&str>) -> Result<u32> {
    let text = text.unwrap_or_default();
    let number = |text: &str| text.split(|letter: char| !letter.is_ascii_digit()).next()?.parse::<u16>().ok();
    let major = number(text).ok_or_else(|| Error::malformed("the server did not say its version"))?;
    let minor = text.strip_prefix(&format!("{major}.")).and_then(number).unwrap_or(0);
    let version = u32::from(major) * 10_000 + u32::from(minor);
    if version < OLDEST_VERSION {
        return Err(Error::refused(format!("it runs PostgreSQL {text:.40}, which is too old"))
            .hint("pg_arrow needs PostgreSQL 14 or later."));
    }
    Ok(version)
}
