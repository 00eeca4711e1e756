//! Which transactions have committed, and so which tuples are rows.
//!
//! The WAL knows of those that ended after the base began, subtransactions and prepared ones included, and the
//! base's commit log of the others. Hint bits are never ahead of the position, since no page is.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use roaring::RoaringTreemap;

use super::page::{PAGE, set_short, set_word, short, word};
use crate::model::change::widen_xid;
use crate::model::{Error, Result};
use crate::physical::fields::Fields;
use crate::physical::{Checkpoint, Ending, Files};

/// Offsets in `HeapTupleHeaderData`.
pub const XMIN: usize = 0;
pub const XMAX: usize = 4;
pub const INFOMASK2: usize = 18;
pub const INFOMASK: usize = 20;

const HEAP_XMAX_KEYSHR_LOCK: usize = 0x0010;
const HEAP_XMAX_EXCL_LOCK: usize = 0x0040;
const HEAP_XMAX_LOCK_ONLY: usize = 0x0080;
const HEAP_XMIN_COMMITTED: usize = 0x0100;
const HEAP_XMIN_INVALID: usize = 0x0200;
const HEAP_XMAX_COMMITTED: usize = 0x0400;
const HEAP_XMAX_INVALID: usize = 0x0800;
const HEAP_XMAX_IS_MULTI: usize = 0x1000;
const FIRST_NORMAL_XID: u32 = 3;
/// Lower statuses of a multixact's member are locks.
const NO_KEY_UPDATE: u32 = 4;
/// Four members, after a byte of status for each.
const GROUP_BYTES: u64 = 20;
const MOST_MEMBERS: u32 = 1 << 20;
const SEGMENT_BYTES: u64 = 32 * PAGE as u64;
const SEGMENTS_KEPT: usize = 128;

/// `infobits` are as a record has them.
pub fn set_xmax(tuple: &mut [u8], xmax: u32, infobits: u8) {
    let mut mask = short(tuple, INFOMASK) & !(HEAP_XMAX_COMMITTED | HEAP_XMAX_INVALID);
    for (bit, flag) in [HEAP_XMAX_IS_MULTI, HEAP_XMAX_LOCK_ONLY, HEAP_XMAX_EXCL_LOCK, HEAP_XMAX_KEYSHR_LOCK]
        .into_iter()
        .enumerate()
    {
        mask = if infobits >> bit & 1 == 1 { mask | flag } else { mask & !flag };
    }
    set_short(tuple, INFOMASK, mask);
    set_word(tuple, XMAX, xmax);
}

/// A log's folder, and a file's number in it.
type Segment = (&'static str, u64);

pub struct Xacts {
    files: Arc<dyn Files>,
    /// The one with which the base began, once the WAL has come to it.
    first: Option<Checkpoint>,
    /// A recent id, with its epoch.
    near: u64,
    committed: RoaringTreemap,
    /// The pages of the commit log that were begun while the checkpoint ran, and that the base may lack.
    begun: Vec<u32>,
    /// For the multixacts of the WAL that have one, the member that updates or deletes.
    updaters: HashMap<u32, u32>,
    /// Where the members lie of those that the base may lack, though they are older than its checkpoint.
    offsets: HashMap<u32, u32>,
    segments: Mutex<HashMap<Segment, Arc<[u8]>>>,
}

/// Judges the tuples of one scan.
pub struct Judge<'a> {
    xacts: &'a Xacts,
    /// Sorted ids that count as not committed.
    without: &'a [u32],
    last: (u32, bool),
}

impl Xacts {
    pub fn new(files: &Arc<dyn Files>, near: u64) -> Self {
        let (first, committed, begun, updaters, offsets, segments) = Default::default();
        Self { files: Arc::clone(files), first, near, committed, begun, updaters, offsets, segments }
    }

    pub fn whole(&self, xid: u32) -> u64 {
        widen_xid(xid, self.near)
    }

    /// Whether it may have written before the WAL that is replayed.
    pub fn is_early(&self, xid: u32) -> bool {
        self.first.is_none_or(|first| self.whole(xid) < first.next_xid)
    }

    pub fn checkpoint(&mut self, checkpoint: Checkpoint) {
        self.first.get_or_insert(checkpoint);
        self.near = checkpoint.next_xid;
    }

    pub fn commit(&mut self, commit: &Ending) {
        self.near = self.near.max(self.whole(commit.xid));
        for &xid in commit.subxids.iter().chain([&commit.xid]) {
            self.committed.insert(widen_xid(xid, self.near));
        }
    }

    pub fn begin_page(&mut self, page: u32) {
        self.begun.extend(self.first.is_none().then_some(page));
    }

    /// `xl_multixact_create`
    pub fn create_multi(&mut self, fields: &mut Fields<'_>) -> Result<()> {
        let (multi, offset, members) = (fields.u32()?, fields.u32()?, fields.counted(8)?);
        self.updaters.extend(
            members
                .chunks(8)
                .find(|member| word(member, 4) >= NO_KEY_UPDATE)
                .map(|member| (multi, word(member, 0))),
        );
        if self.first.is_none_or(|first| precedes(multi, first.next_multi.0)) {
            self.offsets.insert(multi, offset);
        }
        Ok(())
    }

    pub fn judge<'a>(&'a self, without: &'a [u32]) -> Judge<'a> {
        Judge { xacts: self, without, last: (0, false) }
    }

    /// Some bytes of one of the base's logs. `None` past what had been written of it.
    fn read<const N: usize>(&self, folder: &'static str, at: u64) -> Result<Option<[u8; N]>> {
        let (mut segments, key) = (self.segments.lock(), (folder, at / SEGMENT_BYTES));
        if !segments.contains_key(&key) {
            if segments.len() >= SEGMENTS_KEPT {
                segments.clear();
            }
            segments.insert(
                key,
                self.files.whole(&format!("{folder}/{:04X}", key.1))?.unwrap_or_default().into(),
            );
        }
        Ok(segments[&key].get((at % SEGMENT_BYTES) as usize..).and_then(|rest| rest.first_chunk()).copied())
    }

    fn lacks(&self, folder: &str, at: u64, what: String) -> Error {
        let name = self.files.name(&format!("{folder}/{:04X}", at / SEGMENT_BYTES));
        Error::malformed(format!("{name} is missing or cut short, and has {what}"))
    }

    fn is_committed(&self, xid: u32) -> Result<bool> {
        if xid < FIRST_NORMAL_XID || self.committed.contains(self.whole(xid)) {
            return Ok(xid != 0);
        }
        if !self.is_early(xid) {
            return Ok(false);
        }
        let at = u64::from(xid / 4);
        match self.read("pg_xact", at)? {
            Some([statuses]) => Ok(statuses >> (xid % 4 * 2) & 3 == 1),
            None if self.begun.contains(&(xid / (4 * PAGE as u32))) => Ok(false),
            None => Err(self.lacks("pg_xact", at, format!("the fate of transaction {xid}"))),
        }
    }

    /// 0 if no member updates or deletes.
    fn updater(&self, multi: u32) -> Result<u32> {
        let (next, end) = self.first.map(|first| first.next_multi).unwrap_or_default();
        if let Some(&updater) = self.updaters.get(&multi) {
            return Ok(updater);
        } else if !precedes(multi, next) || self.offsets.contains_key(&multi) {
            return Ok(0);
        }
        let what = || format!("multixact {multi}");
        let offset = |multi: u32| match self.offsets.get(&multi) {
            _ if multi == next => Ok(end),
            Some(&offset) => Ok(offset),
            None => {
                let (folder, at) = ("pg_multixact/offsets", u64::from(multi) * 4);
                self.read(folder, at)?.map(u32::from_le_bytes).ok_or_else(|| self.lacks(folder, at, what()))
            }
        };
        // One that a crash has cut off has no offset, and no members.
        let mut later =
            (1..MOST_MEMBERS).map(|step| multi.wrapping_add(step)).map(|later| (later, offset(later)));
        let (start, end) =
            (offset(multi)?, later.find(|(later, offset)| *later == next || !matches!(offset, Ok(0))));
        let count = end
            .map(|(_, end)| end)
            .transpose()?
            .map(|end| end.wrapping_sub(start))
            .filter(|&count| start != 0 && count < MOST_MEMBERS);
        let count = count.ok_or_else(|| {
            Error::malformed(format!("{} is damaged at {}", self.files.name("pg_multixact/offsets"), what()))
        })?;
        for member in (0..count).map(|step| u64::from(start.wrapping_add(step))) {
            let (groups, place) = (PAGE as u64 / GROUP_BYTES, (member % 4) as usize);
            let (folder, at) = (
                "pg_multixact/members",
                member / 4 / groups * PAGE as u64 + member / 4 % groups * GROUP_BYTES,
            );
            let group: [u8; GROUP_BYTES as usize] =
                self.read(folder, at)?.ok_or_else(|| self.lacks(folder, at, what()))?;
            if u32::from(group[place]) >= NO_KEY_UPDATE {
                return Ok(word(&group, 4 + 4 * place));
            }
        }
        Ok(0)
    }
}

fn precedes(one: u32, other: u32) -> bool {
    one.wrapping_sub(other).cast_signed() < 0
}

impl Judge<'_> {
    #[inline]
    pub fn is_row(&mut self, tuple: &[u8]) -> Result<bool> {
        let mask = short(tuple, INFOMASK);
        // Both hints together say that it is frozen.
        if mask & HEAP_XMIN_COMMITTED == 0
            && (mask & HEAP_XMIN_INVALID != 0 || !self.counts(word(tuple, XMIN))?)
        {
            return Ok(false);
        }
        let is_lock = mask & HEAP_XMAX_LOCK_ONLY != 0
            || mask & (HEAP_XMAX_IS_MULTI | HEAP_XMAX_EXCL_LOCK | HEAP_XMAX_KEYSHR_LOCK)
                == HEAP_XMAX_EXCL_LOCK;
        Ok(match word(tuple, XMAX) {
            _ if mask & HEAP_XMAX_INVALID != 0 || is_lock => true,
            multi if mask & HEAP_XMAX_IS_MULTI != 0 => !self.counts(self.xacts.updater(multi)?)?,
            xmax => mask & HEAP_XMAX_COMMITTED == 0 && !self.counts(xmax)?,
        })
    }

    fn counts(&mut self, xid: u32) -> Result<bool> {
        if self.last.0 != xid {
            self.last = (xid, self.without.binary_search(&xid).is_err() && self.xacts.is_committed(xid)?);
        }
        Ok(self.last.1)
    }
}
