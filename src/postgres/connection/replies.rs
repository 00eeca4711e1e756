//! The answer to a command that mixes result sets and `COPY` streams, taken one message at a time.

use super::message::{self, Notice, Row, unexpected};
use super::session::Connection;
use super::wait::Deadline;
use crate::model::Result;

/// A running command whose answer is being read. Dropping it before the end cancels the command.
pub struct Replies(Connection);

/// One message of such an answer.
pub enum Reply<'a> {
    Row(Row),
    /// A result set or the command has ended.
    Complete,
    CopyStart,
    Data(&'a [u8]),
    CopyEnd,
    /// Nothing follows.
    Ready,
}

impl Connection {
    pub fn replies(mut self, command: &str) -> Result<Replies> {
        self.send_query(command)?;
        self.wire.gather(true);
        Ok(Replies(self))
    }
}

impl Replies {
    pub fn next(&mut self) -> Result<Reply<'_>> {
        loop {
            let Some(frame) = self.0.next(Deadline::NEVER)? else { continue };
            return Ok(match frame.tag {
                b'T' => continue,
                b'E' => return Err(self.0.failure(frame, Deadline::NEVER)),
                b'D' => Reply::Row(message::read(b'D', self.0.wire.body(frame), Row::parse_loosely)?),
                b'C' => Reply::Complete,
                b'H' => Reply::CopyStart,
                b'd' => Reply::Data(self.0.wire.body(frame)),
                b'c' => Reply::CopyEnd,
                b'Z' => Reply::Ready,
                tag => return Err(unexpected(tag)),
            });
        }
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        self.0.take_notices()
    }
}
