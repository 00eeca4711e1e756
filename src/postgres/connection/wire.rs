//! Cuts the server's bytes into messages, in place in one reusable buffer.

use std::io;
use std::time::Duration;

use bytes::BytesMut;

use super::transport::Transport;
use super::wait::Deadline;
use crate::model::{Error, ErrorKind, Result, Stop};

/// A tag, then a length that counts itself.
const HEADER: usize = 5;
const BUFFER: usize = 256 << 10;
/// A buffer up to this size is kept, so that a table of large rows does not allocate for each.
const KEPT_BUFFER: usize = 4 << 20;
const GATHER: Duration = Duration::from_micros(700);
const GATHER_BYTES: usize = 32 << 10;
/// PostgreSQL builds a message in one allocation, and those end at 1 GiB.
pub const LARGEST_MESSAGE: usize = (1 << 30) + (1 << 20);

/// Where a message lies in the buffer, until the next one is asked for.
#[derive(Clone, Copy)]
pub struct Frame {
    pub tag: u8,
    start: usize,
    end: usize,
}

/// A socket with the buffers of its incoming and outgoing messages.
pub struct Wire {
    pub transport: Transport,
    pub stop: Stop,
    /// Longer messages are refused by their header.
    pub limit: usize,
    gathers: bool,
    last_read: usize,
    buffer: Vec<u8>,
    /// The unread bytes are `start..end`.
    start: usize,
    end: usize,
    outgoing: BytesMut,
}

impl Wire {
    pub fn new(transport: Transport, limit: usize, stop: &Stop) -> Self {
        let buffer = vec![0; BUFFER];
        let outgoing = BytesMut::new();
        Self {
            transport,
            stop: stop.clone(),
            limit,
            gathers: false,
            last_read: 0,
            buffer,
            start: 0,
            end: 0,
            outgoing,
        }
    }

    /// Pauses after each short read. In a long stream, waking for each of the server's small writes costs both sides.
    pub fn gather(&mut self, on: bool) {
        self.gathers = on;
        self.last_read = GATHER_BYTES;
    }

    pub fn send(
        &mut self,
        deadline: Deadline,
        encode: impl FnOnce(&mut BytesMut) -> io::Result<()>,
    ) -> Result<()> {
        self.outgoing.clear();
        encode(&mut self.outgoing)
            .map_err(|cause| Error::usage(format!("it cannot be sent: {cause}")).caused_by(cause))?;
        self.transport.write(&self.outgoing, deadline, &self.stop)
    }

    #[inline]
    fn header(&self) -> Option<(u8, usize)> {
        let [tag, length @ ..] = *self.unread().first_chunk::<HEADER>()?;
        Some((tag, u32::from_be_bytes(length) as usize))
    }

    /// The next message, if all of it is here.
    #[inline]
    pub fn peek(&self) -> Option<Frame> {
        let (tag, length) = self.header()?;
        let whole = length >= 4 && length < self.end - self.start;
        whole.then(|| Frame { tag, start: self.start + HEADER, end: self.start + 1 + length })
    }

    /// Takes the next message, if all of it is here.
    #[inline]
    pub fn take_buffered(&mut self) -> Option<Frame> {
        self.peek().inspect(|frame| self.start = frame.end)
    }

    /// Takes the next message, or `None` at the deadline. Even a deadline that has passed gets one read.
    #[inline]
    pub fn next(&mut self, deadline: Deadline) -> Result<Option<Frame>> {
        match self.take_buffered() {
            Some(frame) => Ok(Some(frame)),
            None => self.wait(deadline),
        }
    }

    #[inline]
    pub fn body(&self, frame: Frame) -> &[u8] {
        &self.buffer[frame.start..frame.end]
    }

    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    #[cfg(test)]
    pub fn capacity(&self) -> usize {
        self.buffer.capacity()
    }

    #[inline(never)]
    fn wait(&mut self, deadline: Deadline) -> Result<Option<Frame>> {
        loop {
            self.stop.check()?;
            self.make_room()?;
            if self.gathers && (1..GATHER_BYTES).contains(&self.last_read) {
                std::thread::sleep(GATHER);
            }
            self.last_read = self.transport.read(&mut self.buffer[self.end..], deadline.tick())?;
            self.end += self.last_read;
            let frame = self.take_buffered();
            if frame.is_some() || deadline.passed() {
                return Ok(frame);
            }
        }
    }

    /// Leaves space after the part of a message that is here.
    fn make_room(&mut self) -> Result<()> {
        let needed = match self.header() {
            None => HEADER,
            Some((_, length)) if (4..=self.limit).contains(&length) => length + 1,
            Some((_, length)) => {
                return Err(Error::malformed(format!("the server announced a message of {length} bytes")));
            }
        };
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            self.end -= self.start;
            self.start = 0;
        }
        if self.buffer.len() > KEPT_BUFFER && needed <= BUFFER {
            let mut smaller = vec![0; BUFFER];
            smaller[..self.end].copy_from_slice(self.unread());
            self.buffer = smaller;
        } else if self.end == self.buffer.len() {
            // Only bytes that have arrived earn more memory, never the length that was announced.
            let more = (needed - self.end).min(self.end);
            self.buffer.try_reserve_exact(more).map_err(|_| {
                Error::new(ErrorKind::Io, format!("there is no memory for a message of {needed} bytes"))
            })?;
            self.buffer.resize(self.end + more, 0);
        }
        Ok(())
    }
}
