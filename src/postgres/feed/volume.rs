//! Counts what a slot has sent, and works out from that what reading it through SQL would cost.

use std::time::Duration;

use crate::model::{Lsn, Result};
use crate::schema::pgoutput::commit_end;

/// A chunk with fewer messages holds a huge transaction, wide rows, or other people's work. The protocol then costs no
/// more, and reads nothing twice.
pub(super) const SPARSE: u64 = 20_000;
const MOST_CHUNK_MESSAGES: u64 = 1 << 20;
/// What a chunk is meant to take in the server's temporary file, which has about this much more for each message.
const CHUNK_BYTES: u64 = 300_000_000;
const ROW_OVERHEAD: u64 = 40;

/// Below this many transactions a second, a WAL sender costs less than a hundredth of a core.
const BUSY_RATE: f64 = 100.0;
/// Passing over WAL once more costs about a sixtieth of sending it through the protocol.
const MOST_REREADS: u64 = 50;
/// For page images and other people's WAL: passing over this much costs as much as sending one message.
const REREAD_PER_MESSAGE: u64 = 20 << 10;

/// A count of messages.
#[derive(Clone, Copy, Default)]
pub(super) struct Volume {
    pub messages: u64,
    pub transactions: u64,
    pub bytes: u64,
}

impl Volume {
    /// Returns where the transaction ends, if the message is a Commit.
    #[inline]
    pub fn count(&mut self, message: &[u8]) -> Result<Option<Lsn>> {
        let end = commit_end(message)?;
        self.messages += 1;
        self.transactions += u64::from(end.is_some());
        self.bytes += message.len() as u64;
        Ok(end)
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            messages: self.messages - earlier.messages,
            transactions: self.transactions - earlier.transactions,
            bytes: self.bytes - earlier.bytes,
        }
    }
}

/// How many messages the next chunk is to have. It follows the width of the rows, so that few chunks are cancelled.
#[derive(Clone, Copy)]
pub(super) struct ChunkSize(pub u64);

impl Default for ChunkSize {
    fn default() -> Self {
        Self(MOST_CHUNK_MESSAGES)
    }
}

impl ChunkSize {
    /// For messages like those `seen`. Says whether chunks of them pay.
    pub fn fit(&mut self, seen: Volume) -> bool {
        if seen.messages < SPARSE {
            return false;
        }
        let width = seen.bytes / seen.messages + ROW_OVERHEAD;
        self.0 = (CHUNK_BYTES / width).min(2 * self.0).clamp(SPARSE / 2, MOST_CHUNK_MESSAGES);
        self.0 >= SPARSE
    }

    /// After a chunk that was too large. The wide rows may lie anywhere in it.
    pub fn shrink(&mut self) {
        self.0 = (self.0 / 4).max(SPARSE / 2);
    }
}

/// What has come in some time.
#[derive(Clone, Copy)]
pub(super) struct Load {
    pub time: Duration,
    pub volume: Volume,
    pub wal_bytes: u64,
}

impl Load {
    pub fn is_busy(&self) -> bool {
        self.volume.transactions as f64 >= BUSY_RATE * self.time.as_secs_f64()
    }

    /// Whether batches cost the server less than the protocol, if they read so much WAL again in that time.
    pub fn do_batches_pay(&self, reread_bytes: u64) -> bool {
        self.is_busy()
            && reread_bytes <= MOST_REREADS.saturating_mul(self.wal_bytes)
            && reread_bytes <= REREAD_PER_MESSAGE * self.volume.messages
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(messages: u64, width: u64) -> Volume {
        Volume { messages, transactions: messages / 6, bytes: messages * width }
    }

    #[test]
    fn a_chunk_follows_the_width_of_rows_and_grows_back_slowly() {
        let mut size = ChunkSize::default();
        assert!(size.fit(rows(1 << 20, 200)) && size.0 == MOST_CHUNK_MESSAGES);
        assert!(size.fit(rows(SPARSE, 2960)) && size.0 == 100_000);
        assert!(!size.fit(rows(3, 1 << 20)) && size.0 == 100_000);
        size.shrink();
        assert!(size.fit(rows(SPARSE, 200)) && size.0 == 50_000);
        assert!(!size.fit(rows(SPARSE, 250_000)));
        assert!(size.fit(rows(SPARSE, 200)));
    }

    #[test]
    fn batches_pay_under_load_unless_they_must_read_far_back() {
        let second = |messages, wal_bytes| Load {
            time: Duration::from_secs(1),
            volume: rows(messages, 80),
            wal_bytes,
        };
        assert!(second(12_000, 1 << 20).do_batches_pay(7 << 20));
        assert!(!second(300, 1 << 20).do_batches_pay(0), "few transactions");
        assert!(!second(12_000, 1 << 20).do_batches_pay(100 << 20), "an old transaction");
        assert!(!second(1200, 50 << 20).do_batches_pay(350 << 20), "a busy neighbour");
    }
}
