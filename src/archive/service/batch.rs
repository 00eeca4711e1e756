//! The WAL that has come and is not yet in a range. Every record is checked, and a range ends only where one does.

use std::time::Instant;

use super::continuity::gap;
use crate::archive::format::Generation;
use crate::model::{ErrorKind, Lsn, Result, Time};
use crate::physical::{Decoder, Event, WalLevel};

/// The WAL that has been received and not yet stored.
pub(super) struct Batch {
    decoder: Decoder,
    start: Lsn,
    bytes: Vec<u8>,
    /// Where the last whole record starts and ends.
    last: Option<(Lsn, Lsn)>,
    latest_commit: Option<Time>,
    /// The batch has a record for which a session on the server may be waiting.
    pub is_awaited: bool,
    /// Since when the batch has had a whole record.
    pub since: Option<Instant>,
}

/// WAL that ends where a record does, and is to become one range of the archive.
pub(super) struct WholeRecords {
    pub start: Lsn,
    pub wal: Vec<u8>,
    pub last_record: Lsn,
    pub latest_commit: Option<Time>,
}

impl Batch {
    pub fn after(generation: &Generation) -> Result<Self> {
        let decoder = Decoder::new(generation.format()?, generation.end);
        let decoder = generation.last_record.into_iter().fold(decoder, Decoder::following);
        Ok(Self {
            decoder,
            start: generation.end,
            bytes: Vec::new(),
            last: None,
            latest_commit: None,
            is_awaited: false,
            since: None,
        })
    }

    /// After an error, what came before it can still be cut. `first_base` is where the WAL begins to matter.
    pub fn feed(&mut self, wal: &[u8], first_base: Lsn) -> Result<()> {
        self.bytes.extend_from_slice(wal);
        let mut before = self.last;
        let fed = self.decoder.feed(wal, |record| {
            match record.event()? {
                Some(Event::Commit(commit)) => {
                    self.latest_commit = self.latest_commit.max(Some(commit.time));
                    self.is_awaited = true;
                }
                Some(Event::Prepare { .. }) => self.is_awaited = true,
                Some(Event::Abort(abort)) => self.is_awaited |= abort.prepared,
                Some(Event::Parameters(now))
                    if now.wal_level == WalLevel::Minimal && record.lsn >= first_base =>
                {
                    let lsn = record.lsn;
                    return Err(gap(format!(
                        "the server ran with wal_level = minimal from {lsn}, so its WAL lacks changes"
                    )));
                }
                _ => {}
            }
            before = Some((record.lsn, record.end));
            Ok(())
        });
        let last = if fed.is_ok() {
            self.decoder.last_record().map(|lsn| (lsn, self.decoder.boundary()))
        } else {
            before
        };
        self.last =
            last.filter(|&(_, end)| end > self.start && end.since(self.start) <= self.bytes.len() as u64);
        if self.last.is_some() {
            self.since.get_or_insert_with(Instant::now);
        }
        fed.map_err(|error| if error.kind() == ErrorKind::Malformed { gap(error.message()) } else { error })
    }

    /// The size of its whole records.
    pub fn ready_bytes(&self) -> u64 {
        self.last.map_or(0, |(_, end)| end.since(self.start))
    }

    pub fn cut(&mut self) -> Option<WholeRecords> {
        let (last_record, end) = self.last.take()?;
        let rest = self.bytes.split_off(end.since(self.start) as usize);
        let start = std::mem::replace(&mut self.start, end);
        let wal = std::mem::replace(&mut self.bytes, rest);
        self.since = None;
        Some(WholeRecords { start, wal, last_record, latest_commit: self.latest_commit.take() })
    }
}
