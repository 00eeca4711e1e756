//! Reads a generation's WAL out of its ranges.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::io::Read;
use std::thread::JoinHandle;

use super::generation::Content;
use super::{Generation, PRIVATE, Range, open, with_advice};
use crate::model::{Error, ErrorKind, Lsn, Result};
use crate::physical::{WalFormat, WalSource};
use crate::store::{CommitLog, Store, Stored};

/// How much WAL is unpacked ahead of a reader that goes from range to range. Each range has a thread.
const AHEAD_BYTES: u64 = 48 << 20;
const AHEAD_RANGES: usize = 16;

/// A generation's WAL. Each range's checksum is checked before any of it is given out.
pub struct WalReader<'a> {
    store: &'a Store,
    generation: Cow<'a, Generation>,
    format: WalFormat,
    /// The start and the bytes of the range that was last read from.
    held: (Lsn, Vec<u8>),
    /// The ranges that follow it, each with the thread that unpacks it.
    ahead: VecDeque<(Lsn, JoinHandle<Result<Vec<u8>>>)>,
}

impl<'a> WalReader<'a> {
    pub(super) fn new(store: &'a Store, generation: &'a Generation) -> Result<Self> {
        Ok(Self {
            store,
            format: generation.format()?,
            generation: Cow::Borrowed(generation),
            held: Default::default(),
            ahead: VecDeque::new(),
        })
    }

    fn fetch(&mut self, at: Lsn) -> Result<()> {
        let (start, mut spare) = std::mem::take(&mut self.held);
        let is_next = !spare.is_empty() && start.advance(spare.len() as u64) == at;
        let started = self.ahead.pop_front_if(|(start, _)| *start == at);
        if started.is_none() {
            self.ahead.clear();
        }
        let Some(first) = self.generation.range_at(at) else {
            let number = self.generation.number;
            let start = self.generation.start;
            let message =
                format!("generation {number} of {} has no WAL at {at}: it starts at {start}", self.store);
            return Err(Error::malformed(message));
        };
        let range = &self.generation.ranges[first];
        let later = &self.generation.ranges[first + 1..];
        let near =
            later.iter().take(AHEAD_RANGES).take_while(|range| is_next && range.end.since(at) <= AHEAD_BYTES);
        for range in near.skip(self.ahead.len()) {
            let store = self.store.clone();
            let own = range.clone();
            let room = std::mem::take(&mut spare);
            let thread = std::thread::Builder::new().spawn(move || unpack(&store, &own, room))?;
            self.ahead.push_back((range.start, thread));
        }
        let bytes = match started {
            Some((_, thread)) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            None => unpack(self.store, range, spare),
        };
        self.held = (range.start, bytes.inspect_err(|_| self.ahead.clear())?);
        Ok(())
    }

    /// Reloads the generation if the range at `at` has been merged into another since the archive was opened,
    /// as can happen to a reader without a pin. Returns whether it has.
    fn reload_if_merged(&mut self, at: Lsn) -> bool {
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
        while !holds(&self.held) {
            match self.fetch(at) {
                Err(error) if error.kind() == ErrorKind::Malformed && self.reload_if_merged(at) => {}
                other => other.map_err(with_advice)?,
            }
        }
        let left = usize::try_from(self.generation.end.since(at)).unwrap_or(usize::MAX);
        let bytes = &self.held.1[at.since(self.held.0) as usize..];
        Ok(&bytes[..bytes.len().min(left)])
    }
}

/// All of an object, checked.
pub(super) fn fetch(store: &Store, stored: &Stored) -> Result<bytes::Bytes> {
    let object = store.open_stored(stored, true)?;
    Ok(object.range(0, object.length() as usize)?)
}

/// The WAL from the range's start to its end, in the memory of `bytes`.
pub(super) fn unpack(store: &Store, range: &Range, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    let doing = || format!("cannot read the WAL from {} to {}", range.start, range.end);
    let packed = match &range.content {
        Content::Object(stored) => fetch(store, stored),
        Content::Inline(text) => z85::decode(&**text).map(Into::into).map_err(Error::malformed_from),
    };
    let packed = packed.map_err(|error| error.context(doing()))?;
    bytes.clear();
    bytes.reserve(range.length().min(AHEAD_BYTES) as usize);
    // In one step nothing is copied, but the frame must fit.
    if zstd::bulk::Decompressor::new()?.decompress_to_buffer(&packed, &mut bytes).is_err() {
        bytes.clear();
        zstd::Decoder::with_buffer(&packed[..])
            .and_then(|decoder| decoder.take(range.length()).read_to_end(&mut bytes))
            .map_err(|error| Error::malformed(error).context(doing()))?;
    }
    bytes.truncate(usize::try_from(range.length()).unwrap_or(usize::MAX));
    match bytes.len() as u64 == range.length() {
        true => Ok(bytes),
        false => Err(Error::malformed("it is cut short").context(doing())),
    }
}
