//! Runs statements on a connection that has logged in.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use bytes::BytesMut;
use postgres_protocol::message::frontend;

use super::message::{self, Notice, Notices, Report, ResultColumn, Row, unexpected};
use super::wait::{Deadline, no_answer};
use super::wire::{Frame, Wire};
use super::{CopyBoth, Endpoint, login};
use crate::model::{Cursor, Error, ErrorKind, Result, Stop};

/// How long a cancelled statement gets to end before its connection is given up.
const CANCEL_LIMIT: Duration = Duration::from_secs(1);
/// PostgreSQL reports about fifteen.
const PARAMETERS_KEPT: usize = 256;

/// Whether a connection can take a statement.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ConnectionState {
    Ready,
    /// The server has not said ReadyForQuery since our last statement.
    Running,
    /// Nothing runs that could be cancelled, and nothing more can be asked.
    Lost,
}

#[derive(PartialEq)]
enum CopyProgress {
    NotStarted,
    Copying,
    Complete,
}

/// A session on a server. Dropping it cancels a statement that still runs.
pub struct Connection {
    pub(super) wire: Wire,
    pub(super) state: ConnectionState,
    pub(super) version: u32,
    /// The body of BackendKeyData.
    pub(super) cancel_key: Option<[u8; 8]>,
    endpoint: Endpoint,
    parameters: HashMap<String, String>,
    pub(super) notices: Notices,
}

impl Connection {
    pub(super) fn new(wire: Wire, endpoint: Endpoint) -> Self {
        Self {
            wire,
            state: ConnectionState::Lost,
            version: 0,
            cancel_key: None,
            endpoint,
            parameters: HashMap::new(),
            notices: Notices::default(),
        }
    }

    /// Leads to the very host and address that answered, for connections that must share a snapshot.
    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// As `server_version_num`: 170010 for 17.10.
    pub fn server_version(&self) -> u32 {
        self.version
    }

    /// The latest value of a setting that the server reports by itself.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str)
    }

    /// Whether the database takes any bytes for text.
    pub fn has_unchecked_text(&self) -> bool {
        self.parameter("server_encoding") == Some("SQL_ASCII")
    }

    /// Whether the text that we get is not the bytes that the database has.
    pub fn converts_text(&self) -> bool {
        !matches!(self.parameter("server_encoding"), Some("UTF8" | "SQL_ASCII"))
    }

    /// Whether the server process that answers is the one that greeted us, with no pooler in between.
    pub fn is_direct(&mut self) -> Result<bool> {
        let pid: u32 = self.query_one(&in_own_transaction("SELECT pg_catalog.pg_backend_pid()"))?.get(0)?;
        Ok(self.cancel_key.is_some_and(|key| key.starts_with(&pid.to_be_bytes())))
    }

    /// Changes the session's default isolation, unless a pooler would pass that on to the application. See
    /// [`BEGIN_STATEMENTS`].
    pub(super) fn avoid_serializable(&mut self, deadline: Deadline) -> Result<()> {
        let Some(pid) = self.cancel_key.as_ref().and_then(|key| key.first_chunk()) else { return Ok(()) };
        let change = format!(
            "SELECT pg_catalog.set_config('default_transaction_isolation', 'read committed', false)
             WHERE pg_catalog.pg_backend_pid() OPERATOR(pg_catalog.=) {}",
            i32::from_be_bytes(*pid)
        );
        self.rows(&in_own_transaction(&change), deadline)?.map(drop).ok_or_else(no_answer)
    }

    /// Whether it can take another statement.
    pub fn is_usable(&self) -> bool {
        self.state == ConnectionState::Ready
    }

    pub fn stop(&self) -> &Stop {
        &self.wire.stop
    }

    pub fn set_stop(&mut self, stop: &Stop) {
        self.wire.stop = stop.clone();
    }

    /// Lifts the limit on waiting notices, for a caller that takes them at every message.
    pub fn keep_all_notices(&mut self) {
        self.notices.keeps_all = true;
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        self.notices.drain()
    }

    /// Runs one or more statements, and discards their rows.
    pub fn execute(&mut self, sql: &str) -> Result<()> {
        self.send_query(sql)?;
        self.answers(Deadline::NEVER, |tag, _| no_copy(tag)).map(drop)
    }

    /// Runs one or more statements, and returns the rows of all.
    pub fn query(&mut self, sql: &str) -> Result<Vec<Row>> {
        self.rows(sql, Deadline::NEVER).map(Option::unwrap_or_default)
    }

    /// For a quick statement, where no answer means that the connection has gone silent.
    pub fn query_within(&mut self, sql: &str, limit: Duration) -> Result<Vec<Row>> {
        let silent = || Error::new(ErrorKind::Connection, format!("it has been silent for {limit:?}"));
        self.rows(sql, Deadline::after(limit))?.ok_or_else(|| self.lose(silent()))
    }

    pub fn query_one(&mut self, sql: &str) -> Result<Row> {
        let [row] = self.query(sql)?.try_into().map_err(|rows: Vec<Row>| {
            Error::malformed(format!("the server answered with {} rows where one was expected", rows.len()))
        })?;
        Ok(row)
    }

    /// The columns that one statement would return, without running it.
    pub fn describe(&mut self, sql: &str) -> Result<Vec<ResultColumn>> {
        self.begin(|out| {
            frontend::parse("", sql, [], out)?;
            frontend::describe(b'S', "", out)?;
            frontend::sync(out);
            Ok(())
        })?;
        let mut columns = Vec::new();
        self.answers(Deadline::NEVER, |tag, body| match tag {
            b'T' => message::read(tag, body, ResultColumn::parse_all).map(|found| columns = found),
            b'1' | b't' | b'n' => Ok(()),
            _ => Err(unexpected(tag)),
        })?;
        Ok(columns)
    }

    /// Runs `COPY … TO STDOUT`, and lends each CopyData payload to `each`.
    pub fn copy_out(&mut self, sql: &str, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.copy_out_with_rows(sql, |payload| payload.map_or(Ok(()), &mut each)).map(drop)
    }

    /// As [`Self::copy_out`], for any number of `COPY`s among other statements, whose rows it returns. `each` gets
    /// `None` at the end of each `COPY`.
    pub fn copy_out_with_rows(
        &mut self,
        sql: &str,
        mut each: impl FnMut(Option<&[u8]>) -> Result<()>,
    ) -> Result<Vec<Row>> {
        self.send_query(sql)?;
        let mut rows = Vec::new();
        let mut progress = CopyProgress::NotStarted;
        self.wire.gather(true);
        let answered = self.answers(Deadline::NEVER, |tag, body| {
            match (tag, progress == CopyProgress::Copying) {
                (b'd', true) => return each(Some(body)),
                (b'H', false) => progress = CopyProgress::Copying,
                (b'c', true) => progress = each(None).map(|()| CopyProgress::Complete)?,
                (b'D', false) => rows.push(message::read(tag, body, Row::parse)?),
                (_, false) => no_copy(tag)?,
                (_, true) => return Err(unexpected(tag)),
            }
            Ok(())
        });
        self.wire.gather(false);
        answered?;
        if progress == CopyProgress::Complete {
            Ok(rows)
        } else {
            Err(Error::malformed("the server answered without a whole COPY"))
        }
    }

    /// Runs `START_REPLICATION`.
    pub fn copy_both(mut self, sql: &str) -> Result<CopyBoth> {
        self.send_query(sql)?;
        while let Some(frame) = self.next(Deadline::NEVER)? {
            match frame.tag {
                b'W' => return Ok(CopyBoth::new(self)),
                b'E' => return Err(self.failure(frame, Deadline::NEVER)),
                b'Z' => break,
                tag => no_copy(tag)?,
            }
        }
        Err(Error::malformed("the server answered without starting a stream"))
    }

    pub(super) fn rows(&mut self, sql: &str, deadline: Deadline) -> Result<Option<Vec<Row>>> {
        self.send_query(sql)?;
        let mut rows = Vec::new();
        let parse = if self.endpoint.physical.is_some() { Row::parse_loosely } else { Row::parse };
        let in_time = self.answers(deadline, |tag, body| match tag {
            b'D' => message::read(tag, body, parse).map(|row| rows.push(row)),
            _ => no_copy(tag),
        })?;
        Ok(in_time.then_some(rows))
    }

    pub(super) fn send_query(&mut self, sql: &str) -> Result<()> {
        // Only the first word, since the rest can quote the values of rows.
        let verb =
            || sql.trim_start().split(|letter: char| !letter.is_ascii_alphabetic() && letter != '_').next();
        tracing::trace!(bytes = sql.len(), "sending {}", verb().unwrap_or_default());
        self.begin(|out| frontend::query(sql, out))
    }

    pub(super) fn begin(&mut self, encode: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<()> {
        self.wire.stop.check()?;
        if self.state != ConnectionState::Ready {
            let message = format!("the connection to {} was lost earlier", self.endpoint);
            return Err(Error::new(ErrorKind::Connection, message));
        }
        self.send(Deadline::NEVER, encode)?;
        self.state = ConnectionState::Running;
        Ok(())
    }

    pub(super) fn send(
        &mut self,
        deadline: Deadline,
        encode: impl FnOnce(&mut BytesMut) -> io::Result<()>,
    ) -> Result<()> {
        match self.wire.send(deadline, encode) {
            Err(error) if error.kind() == ErrorKind::Connection => {
                Err(self.read_final_error().unwrap_or_else(|| self.lose(error)))
            }
            // Half a message may be out.
            Err(error) if error.kind() == ErrorKind::Interrupted => Err(self.lose(error)),
            other => other,
        }
    }

    /// A server that ends a session says why first, and we may notice the end by writing.
    fn read_final_error(&mut self) -> Option<Error> {
        while let Ok(Some(frame)) = self.wire.next(Deadline::after(Duration::ZERO)) {
            if frame.tag == b'E' {
                let error = self.report(frame).ok()?.into_error(ErrorKind::Connection);
                return Some(self.lose(error));
            }
        }
        None
    }

    /// Passes each message to `each` up to ReadyForQuery, and says whether that came in time.
    #[inline]
    pub(super) fn answers(
        &mut self,
        deadline: Deadline,
        mut each: impl FnMut(u8, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        let error = loop {
            let frame = match self.next(deadline) {
                Ok(Some(frame)) => frame,
                Ok(None) => return Ok(false),
                Err(error) => break error,
            };
            match frame.tag {
                b'Z' => return Ok(true),
                b'E' => break self.failure(frame, deadline),
                tag => match each(tag, self.wire.body(frame)) {
                    Ok(()) if deadline.passed() => return Ok(false),
                    Ok(()) => {}
                    Err(error) => break error,
                },
            }
        };
        self.abandon();
        Err(error)
    }

    /// The next message that is part of an answer. The others can come at any time and are dealt with here.
    #[inline]
    pub(super) fn next(&mut self, deadline: Deadline) -> Result<Option<Frame>> {
        loop {
            match self.wire.next(deadline) {
                Ok(Some(frame)) if matches!(frame.tag, b'N' | b'S' | b'A') => {
                    self.note_asynchronous(frame)?;
                    if deadline.passed() {
                        return Ok(None);
                    }
                }
                Ok(Some(frame)) if frame.tag == b'Z' => {
                    self.state = ConnectionState::Ready;
                    return Ok(Some(frame));
                }
                Err(error) if error.kind() == ErrorKind::Connection => return Err(self.lose(error)),
                other => return other,
            }
        }
    }

    fn note_asynchronous(&mut self, frame: Frame) -> Result<()> {
        if frame.tag == b'N' {
            self.notices.add(self.report(frame)?);
        } else if frame.tag == b'S' {
            let (name, value) = message::read(frame.tag, self.wire.body(frame), |body| {
                let mut body = Cursor::new(body);
                Ok((body.text()?, body.rest().strip_suffix(b"\0").unwrap_or_default()))
            })?;
            if self.parameters.len() < PARAMETERS_KEPT || self.parameters.contains_key(name) {
                self.parameters.insert(name.to_owned(), String::from_utf8_lossy(value).into_owned());
            }
        }
        Ok(())
    }

    pub(super) fn report(&self, frame: Frame) -> Result<Report> {
        message::read(frame.tag, self.wire.body(frame), Report::parse)
    }

    /// Makes an error of an ErrorResponse, and waits until the server is ready again.
    pub(super) fn failure(&mut self, frame: Frame, deadline: Deadline) -> Error {
        let report = match self.report(frame) {
            Ok(report) => report,
            Err(error) => return error,
        };
        // A pooler calls it an ERROR even when it hangs up.
        if report.is_fatal() || self.drain(deadline).is_err_and(|error| error.kind() == ErrorKind::Connection)
        {
            return self.lose(report.into_error(ErrorKind::Connection));
        }
        report.into_error(ErrorKind::Server)
    }

    fn drain(&mut self, deadline: Deadline) -> Result<()> {
        while self.state == ConnectionState::Running && !deadline.passed() {
            self.next(deadline)?;
        }
        Ok(())
    }

    /// Cancels the statement that still runs, if any. The connection stays usable if it ends promptly.
    fn abandon(&mut self) {
        if self.state != ConnectionState::Running {
            return;
        }
        let deadline = Deadline::after(CANCEL_LIMIT);
        let stop = std::mem::take(&mut self.wire.stop);
        // A request still on its way could hit the next statement. One that came before the statement began
        // is ignored, so a statement that runs on stays `Running`, and dropping asks again.
        if !self.cancel(deadline) || self.drain(deadline).is_err() {
            self.state = ConnectionState::Lost;
        }
        self.wire.stop = stop;
    }

    /// Says whether the server has taken the request.
    fn cancel(&self, deadline: Deadline) -> bool {
        let encrypted = self.wire.transport.tls().is_some();
        self.cancel_key.is_some_and(|key| login::cancel(&self.endpoint, encrypted, key, deadline).is_ok())
    }

    pub(super) fn lose(&mut self, error: Error) -> Error {
        self.state = ConnectionState::Lost;
        // Until the login is done, the endpoint puts the server's name in front.
        if self.version == 0 { error } else { error.context(format_args!("lost {}", self.endpoint)) }
    }
}

/// Begins a transaction in which each statement has its own snapshot. It names its isolation, since a standby refuses
/// every query of a session whose default is serializable.
pub const BEGIN_STATEMENTS: &str = "BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY;";

/// For a query that comes before the session has our settings.
pub(super) fn in_own_transaction(query: &str) -> String {
    format!("BEGIN ISOLATION LEVEL READ COMMITTED; {query}; COMMIT")
}

/// Accepts the messages that an ordinary statement is answered with.
fn no_copy(tag: u8) -> Result<()> {
    if matches!(tag, b'T' | b'D' | b'C' | b'I') { Ok(()) } else { Err(unexpected(tag)) }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.state == ConnectionState::Running {
            self.cancel(Deadline::after(CANCEL_LIMIT));
        }
        // In the middle of a login the server would log Terminate as a protocol violation.
        let mut last = BytesMut::new();
        if self.cancel_key.is_some() || self.state != ConnectionState::Lost {
            frontend::terminate(&mut last);
        }
        self.wire.transport.close(&last);
    }
}
