//! Holds the messages of a `COPY` between the socket and their consumer.

use super::pace::PIECE_BYTES;
use crate::journal::{Scratch, Spool};
use crate::model::{Result, Stop};

/// Takes each CopyData message, and `None` at the end of each `COPY`.
pub(super) type Messages<'a> = &'a mut dyn FnMut(Option<&[u8]>) -> Result<()>;

/// Some consecutive messages: in memory if they are about a piece's worth, or else in a file that has no name.
pub(super) struct Parcel {
    spool: Spool,
    scratch: Scratch,
    pub bytes: u64,
}

impl Default for Parcel {
    fn default() -> Self {
        Self {
            spool: Spool::new(2 * PIECE_BYTES as usize),
            scratch: Scratch::new(&std::env::temp_dir()),
            bytes: 0,
        }
    }
}

impl Parcel {
    #[inline]
    pub fn push(&mut self, message: Option<&[u8]>) -> Result<()> {
        // The end of a `COPY` is kept as an empty message.
        let message = message.unwrap_or_default();
        self.bytes += message.len() as u64;
        let pushed = self.spool.push(&mut self.scratch, &[message]);
        pushed.map_err(|error| error.hint("Rows wait there for their consumer. TMPDIR names another folder."))
    }

    /// Hands the messages over, and leaves the parcel empty.
    pub fn deliver(&mut self, stop: &Stop, each: Messages<'_>) -> Result<()> {
        self.spool.read(stop, |message| each(Some(message).filter(|message| !message.is_empty())))?;
        self.clear();
        Ok(())
    }

    /// Keeps the memory, for the next messages.
    pub fn clear(&mut self) {
        self.spool.clear();
        self.bytes = 0;
    }
}
