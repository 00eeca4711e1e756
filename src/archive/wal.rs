//! Reads a generation's WAL out of its ranges.

use std::borrow::Cow;
use std::io::Read;

use rayon::prelude::*;

use super::generation::Content;
use super::{Generation, PRIVATE, Range, open, with_advice};
use crate::model::{Error, ErrorKind, Lsn, Result};
use crate::physical::{WalFormat, WalSource};
use crate::store::{CommitLog, Store, Stored};

/// A reader that goes from range to range unpacks this much at a time, on several threads.
const AHEAD_BYTES: u64 = 48 << 20;
const AHEAD_RANGES: usize = 16;

/// Each range's checksum is checked before any of it is given out.
pub struct WalReader<'a> {
    store: &'a Store,
    generation: Cow<'a, Generation>,
    format: WalFormat,
    /// Unpacked ranges in order, each with its start.
    held: Vec<(Lsn, Vec<u8>)>,
}

impl<'a> WalReader<'a> {
    pub(super) fn new(store: &'a Store, generation: &'a Generation) -> Result<Self> {
        Ok(Self {
            store,
            format: generation.format()?,
            generation: Cow::Borrowed(generation),
            held: Vec::new(),
        })
    }

    fn fetch(&mut self, at: Lsn) -> Result<()> {
        let is_next = self.held.last().is_some_and(|(start, bytes)| start.0 + bytes.len() as u64 == at.0);
        self.held.clear();
        let Some(first) = self.generation.range_at(at) else {
            let (number, start) = (self.generation.number, self.generation.start);
            let message =
                format!("generation {number} of {} has no WAL at {at}: it starts at {start}", self.store);
            return Err(Error::malformed(message));
        };
        let (ranges, store) = (&self.generation.ranges[first..], self.store);
        let ahead = ranges
            .iter()
            .take(AHEAD_RANGES)
            .take_while(|range| is_next && range.end.since(at) <= AHEAD_BYTES);
        let ranges = &ranges[..ahead.count().max(1)];
        let unpacked: Vec<_> = store.spread(|| ranges.par_iter().map(|range| unpack(store, range)).collect());
        for (range, bytes) in ranges.iter().zip(unpacked) {
            match bytes {
                Ok(bytes) => self.held.push((range.start, bytes)),
                Err(error) if self.held.is_empty() => return Err(error),
                // The reader may stop before it.
                Err(_) => break,
            }
        }
        Ok(())
    }

    /// Without a pin, a range can have been merged into another since the archive was opened.
    fn finds_moved(&mut self, at: Lsn) -> bool {
        let Ok((state, _)) = open::load(self.store, &CommitLog::new(self.store, PRIVATE)) else {
            return false;
        };
        let object = |generation: &Generation| generation.ranges[generation.range_at(at)?].object().cloned();
        let moved = state.generations.into_iter().find(|now| {
            now.number == self.generation.number
                && object(now).is_some_and(|now| Some(now) != object(&self.generation))
        });
        let end = self.generation.end;
        moved.map(|now| self.generation = Cow::Owned(Generation { end, ..now })).is_some()
    }
}

impl WalSource for WalReader<'_> {
    fn format(&self) -> WalFormat {
        self.format
    }

    fn read(&mut self, at: Lsn) -> Result<&[u8]> {
        if at >= self.generation.end {
            return Ok(&[]);
        }
        let holds = |(start, bytes): &(Lsn, Vec<u8>)| *start <= at && at.since(*start) < bytes.len() as u64;
        while !self.held.iter().any(holds) {
            match self.fetch(at) {
                Err(error) if error.kind() == ErrorKind::Malformed && self.finds_moved(at) => {}
                other => other.map_err(with_advice)?,
            }
        }
        let left = usize::try_from(self.generation.end.since(at)).unwrap_or(usize::MAX);
        let held = self.held.iter().find(|held| holds(held));
        let bytes = held.map_or(&[][..], |(start, bytes)| &bytes[at.since(*start) as usize..]);
        Ok(&bytes[..bytes.len().min(left)])
    }
}

/// All of an object, checked.
pub(super) fn fetch(store: &Store, stored: &Stored) -> Result<bytes::Bytes> {
    let object = store.open_stored(stored, true)?;
    Ok(object.range(0, object.length() as usize)?)
}

/// The WAL from the range's start to its end.
pub(super) fn unpack(store: &Store, range: &Range) -> Result<Vec<u8>> {
    let doing = || format!("cannot read the WAL from {} to {}", range.start, range.end);
    let packed = match &range.content {
        Content::Object(stored) => fetch(store, stored),
        Content::Inline(text) => z85::decode(&**text).map(Into::into).map_err(Error::malformed),
    };
    let packed = packed.map_err(|error| error.context(doing()))?;
    let mut bytes = Vec::with_capacity(range.length().min(AHEAD_BYTES) as usize);
    zstd::Decoder::with_buffer(&packed[..])
        .and_then(|decoder| decoder.take(range.length()).read_to_end(&mut bytes))
        .map_err(|error| Error::malformed(error).context(doing()))?;
    match bytes.len() as u64 == range.length() {
        true => Ok(bytes),
        false => Err(Error::malformed("it is cut short").context(doing())),
    }
}
