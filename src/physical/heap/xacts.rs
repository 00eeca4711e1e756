//! Which transactions have committed, and so which tuples are visible.
//!
//! The WAL knows of the transactions that ended after the base backup began, subtransactions and prepared
//! ones included. The backup's commit log knows of the others. Hint bits are never ahead of the position,
//! since no page is.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use roaring::RoaringTreemap;

use super::page::{PAGE, set_short, set_word, short, word};
use crate::model::change::widen_xid;
use crate::model::{Error, Result};
use crate::physical::fields::Fields;
use crate::physical::{Checkpoint, Files, TransactionEnd};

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

/// Sets a tuple's `xmax`. `infobits` are as a WAL record has them.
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

/// The outcome of every transaction and multixact, as of the replay's position.
pub struct Xacts {
    files: Arc<dyn Files>,
    /// The checkpoint with which the backup began, once the replay has reached it.
    first: Option<Checkpoint>,
    /// A recent transaction id, with its epoch.
    near: u64,
    committed: RoaringTreemap,
    /// The pages of the commit log that were initialized while that checkpoint ran, and that the backup may
    /// lack.
    begun: Vec<u32>,
    /// For each multixact that the WAL has created, the member that updates or deletes, if there is one.
    updaters: HashMap<u32, u32>,
    /// The member offsets of multixacts that the backup may lack, though they are older than its checkpoint.
    offsets: HashMap<u32, u32>,
    segments: Mutex<HashMap<Segment, Arc<[u8]>>>,
}

/// Decides which tuples of one scan are visible.
pub struct Visibility<'a> {
    xacts: &'a Xacts,
    /// Sorted ids that count as not committed.
    without: &'a [u32],
    /// The last transaction that was looked up, and whether it counts as committed.
    last: (u32, bool),
}

impl Xacts {
    pub fn new(files: &Arc<dyn Files>, near: u64) -> Self {
        Self {
            files: Arc::clone(files),
            first: None,
            near,
            committed: RoaringTreemap::new(),
            begun: Vec::new(),
            updaters: HashMap::new(),
            offsets: HashMap::new(),
            segments: Mutex::default(),
        }
    }

    /// A transaction's id with its epoch.
    pub fn whole(&self, xid: u32) -> u64 {
        widen_xid(xid, self.near)
    }

    /// Whether the transaction may have written before the replay began.
    pub fn is_early(&self, xid: u32) -> bool {
        self.first.is_none_or(|first| self.whole(xid) < first.next_xid)
    }

    pub fn checkpoint(&mut self, checkpoint: Checkpoint) {
        self.first.get_or_insert(checkpoint);
        self.near = checkpoint.next_xid;
    }

    pub fn commit(&mut self, commit: &TransactionEnd) {
        self.near = self.near.max(self.whole(commit.xid));
        for &xid in commit.subxids.iter().chain([&commit.xid]) {
            self.committed.insert(widen_xid(xid, self.near));
        }
    }

    pub fn begin_page(&mut self, page: u32) {
        self.begun.extend(self.first.is_none().then_some(page));
    }

    /// Applies an `xl_multixact_create`.
    pub fn create_multi(&mut self, fields: &mut Fields<'_>) -> Result<()> {
        let multi = fields.u32()?;
        let offset = fields.u32()?;
        let members = fields.counted(8)?;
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

    pub fn visibility<'a>(&'a self, without: &'a [u32]) -> Visibility<'a> {
        Visibility { xacts: self, without, last: (0, false) }
    }

    /// Reads bytes of the backup's `pg_xact` or `pg_multixact`. `None` past what had been written.
    fn read<const N: usize>(&self, folder: &'static str, at: u64) -> Result<Option<[u8; N]>> {
        let mut segments = self.segments.lock();
        let key = (folder, at / SEGMENT_BYTES);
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

    fn missing_segment(&self, folder: &str, at: u64, what: String) -> Error {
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
            None => Err(self.missing_segment("pg_xact", at, format!("the fate of transaction {xid}"))),
        }
    }

    /// The member of a multixact that updates or deletes, or 0.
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
                let folder = "pg_multixact/offsets";
                let at = u64::from(multi) * 4;
                self.read(folder, at)?
                    .map(u32::from_le_bytes)
                    .ok_or_else(|| self.missing_segment(folder, at, what()))
            }
        };
        // A multixact that a crash has cut off has no offset, and no members.
        let mut later =
            (1..MOST_MEMBERS).map(|step| multi.wrapping_add(step)).map(|later| (later, offset(later)));
        let start = offset(multi)?;
        let end = later.find(|(later, offset)| *later == next || !matches!(offset, Ok(0)));
        let count = end
            .map(|(_, end)| end)
            .transpose()?
            .map(|end| end.wrapping_sub(start))
            .filter(|&count| start != 0 && count < MOST_MEMBERS);
        let count = count.ok_or_else(|| {
            Error::malformed(format!("{} is damaged at {}", self.files.name("pg_multixact/offsets"), what()))
        })?;
        for member in (0..count).map(|step| u64::from(start.wrapping_add(step))) {
            let groups = PAGE as u64 / GROUP_BYTES;
            let place = (member % 4) as usize;
            let folder = "pg_multixact/members";
            let at = member / 4 / groups * PAGE as u64 + member / 4 % groups * GROUP_BYTES;
            let group: [u8; GROUP_BYTES as usize] =
                self.read(folder, at)?.ok_or_else(|| self.missing_segment(folder, at, what()))?;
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

impl Visibility<'_> {
    #[inline]
    pub fn is_visible(&mut self, tuple: &[u8]) -> Result<bool> {
        let mask = short(tuple, INFOMASK);
        // Both hint bits together say that the tuple is frozen.
        if mask & HEAP_XMIN_COMMITTED == 0
            && (mask & HEAP_XMIN_INVALID != 0 || !self.has_committed(word(tuple, XMIN))?)
        {
            return Ok(false);
        }
        let is_lock = mask & HEAP_XMAX_LOCK_ONLY != 0
            || mask & (HEAP_XMAX_IS_MULTI | HEAP_XMAX_EXCL_LOCK | HEAP_XMAX_KEYSHR_LOCK)
                == HEAP_XMAX_EXCL_LOCK;
        Ok(match word(tuple, XMAX) {
            _ if mask & HEAP_XMAX_INVALID != 0 || is_lock => true,
            multi if mask & HEAP_XMAX_IS_MULTI != 0 => !self.has_committed(self.xacts.updater(multi)?)?,
            xmax => mask & HEAP_XMAX_COMMITTED == 0 && !self.has_committed(xmax)?,
        })
    }

    fn has_committed(&mut self, xid: u32) -> Result<bool> {
        if self.last.0 != xid {
            self.last = (xid, self.without.binary_search(&xid).is_err() && self.xacts.is_committed(xid)?);
        }
        Ok(self.last.1)
    }
}
