//! The two-way stream of the replication protocol.

use std::time::Duration;

use postgres_protocol::message::frontend;

use super::message::{Notice, unexpected};
use super::session::{Connection, ConnectionState};
use super::wait::Deadline;
use super::wire::Frame;
use crate::model::{Error, ErrorKind, Result, Stop};

const FINISH_LIMIT: Duration = Duration::from_secs(2);

/// A running `START_REPLICATION`. A stop interrupts `receive` but leaves the stream open, so that a last `send` and `finish` still work.
pub struct CopyBoth(Connection);

impl CopyBoth {
    pub(super) fn new(mut connection: Connection) -> Self {
        connection.wire.gather(true);
        Self(connection)
    }

    /// Hands each message on as it comes, for a stream on which the server's commits may wait.
    pub fn promptly(mut self) -> Self {
        self.0.wire.gather(false);
        self
    }

    /// One CopyData payload, or `None` if none came within `wait`.
    #[inline]
    pub fn receive(&mut self, wait: Duration) -> Result<Option<&[u8]>> {
        // Most calls find their message in the buffer, and need not read the clock.
        let frame = if self.buffered() { self.0.wire.take_buffered() } else { self.wait(wait)? };
        Ok(frame.map(|frame| self.0.wire.body(frame)))
    }

    /// Whether `receive` has a payload ready without reading the socket.
    #[inline]
    pub fn buffered(&self) -> bool {
        self.0.wire.peek().is_some_and(|frame| frame.tag == b'd')
    }

    pub fn send(&mut self, payload: &[u8]) -> Result<()> {
        self.check_open()?;
        self.0.send(Deadline::NEVER, |out| frontend::CopyData::new(payload).map(|data| data.write(out)))
    }

    pub fn has_notices(&self) -> bool {
        !self.0.notices.is_empty()
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        self.0.take_notices()
    }

    /// Ends the stream. On success the server has taken all that we sent, and has released the slot.
    pub fn finish(mut self) -> Result<()> {
        self.check_open()?;
        let deadline = Deadline::after(FINISH_LIMIT);
        self.0.set_stop(&Stop::default());
        self.0.send(deadline, |out| {
            frontend::copy_done(out);
            Ok(())
        })?;
        if self.0.answers(deadline, |_, _| Ok(()))? {
            return Ok(());
        }
        let message = format!("{} did not end the stream within {FINISH_LIMIT:?}", self.0.endpoint());
        Err(Error::new(ErrorKind::Connection, message))
    }

    fn wait(&mut self, wait: Duration) -> Result<Option<Frame>> {
        self.check_open()?;
        let Some(frame) = self.0.next(Deadline::after(wait))? else { return Ok(None) };
        match frame.tag {
            b'd' => Ok(Some(frame)),
            b'E' => Err(self.0.failure(frame, Deadline::after(FINISH_LIMIT))),
            // A server that shuts down sends CommandComplete with no CopyDone.
            b'c' | b'C' => Err(self.0.lose(Error::new(ErrorKind::Connection, "the server ended the stream"))),
            tag => Err(unexpected(tag)),
        }
    }

    fn check_open(&self) -> Result<()> {
        if self.0.state == ConnectionState::Running {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Connection, format!("the stream from {} has ended", self.0.endpoint())))
    }
}
