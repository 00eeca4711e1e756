//! Composes WAL records, and lays them out on pages.

use super::body::XLR_BLOCK_ID_DATA_SHORT;
use super::page::PageHeader;
use super::record::{CRC, Checksum, HEADER};
use super::{Record, RecordKind, WalFormat};
use crate::model::{Lsn, Time};
use crate::physical::WalLevel;

/// Bytes to put at a position, all within one page.
pub type Patch = (Lsn, Vec<u8>);

/// Where a server that is promoted leaves one timeline for another.
pub struct Promotion {
    /// Where the last record of the old timeline starts.
    pub last_record: Lsn,
    /// Where that record ends.
    pub end: Lsn,
    pub old_timeline: u32,
    pub new_timeline: u32,
}

/// The record with which a promoted server opens its new timeline.
pub fn end_of_recovery(format: &WalFormat, promotion: &Promotion, wal_level: WalLevel) -> Vec<Patch> {
    let &Promotion { last_record, end, old_timeline, new_timeline } = promotion;
    let time = Time::now().to_postgres();
    let mut main =
        [&time.to_le_bytes()[..], &new_timeline.to_le_bytes(), &old_timeline.to_le_bytes()].concat();
    if format.version.major() >= 17 {
        main.extend((wal_level as u64).to_le_bytes());
    }
    let rest = [&[XLR_BLOCK_ID_DATA_SHORT, main.len() as u8], &main[..]].concat();
    lay_out(format, end, &seal(RecordKind::END_OF_RECOVERY, 0, last_record, &rest), Some(new_timeline))
}

/// Replaces a record with a NOOP of the same length, so that no other record moves.
pub fn blank(format: &WalFormat, record: &Record<'_>) -> Vec<Patch> {
    lay_out(format, record.lsn, &seal(RecordKind::NOOP, record.xid, record.previous, record.rest), None)
}

/// Lets the fuzz targets get arbitrary bytes past a record's checksum and the pages' headers.
#[cfg(any(test, fuzzing))]
impl Record<'_> {
    /// Its resource manager, its flags, and all that follows its fixed header.
    pub fn contents(&self) -> Vec<u8> {
        [&[self.rmgr, self.info], self.rest].concat()
    }

    /// The WAL from `at` on, if a record with these [`contents`](Self::contents) follows the one at
    /// `previous`.
    pub fn forge(format: &WalFormat, previous: Lsn, at: Lsn, contents: &[u8]) -> Vec<u8> {
        let [rmgr, code, ref rest @ ..] = *contents else { return Vec::new() };
        let record = seal(RecordKind { rmgr, code }, 0, previous, rest);
        lay_out(format, at, &record, Some(1)).into_iter().flat_map(|(_, bytes)| bytes).collect()
    }
}

/// A whole record, without its padding.
pub(super) fn seal(kind: RecordKind, xid: u32, previous: Lsn, rest: &[u8]) -> Vec<u8> {
    let mut header = [0; HEADER];
    header[..4].copy_from_slice(&((HEADER + rest.len()) as u32).to_le_bytes());
    header[4..8].copy_from_slice(&xid.to_le_bytes());
    header[8..16].copy_from_slice(&previous.0.to_le_bytes());
    header[16] = kind.code;
    header[17] = kind.rmgr;
    let crc = Checksum::new().of(&header, rest);
    header[CRC..].copy_from_slice(&crc.to_le_bytes());
    [&header, rest].concat()
}

/// Splits a record at page boundaries. With a `timeline` the record is new, and also gets its padding and the
/// headers of the pages that it opens.
pub(super) fn lay_out(format: &WalFormat, mut at: Lsn, record: &[u8], timeline: Option<u32>) -> Vec<Patch> {
    let mut patches = Vec::new();
    let mut rest = record;
    while !rest.is_empty() {
        if format.page_start(at) == at {
            let remaining = if rest.len() < record.len() { rest.len() as u32 } else { 0 };
            patches
                .extend(timeline.map(|timeline| (at, PageHeader::compose(format, at, timeline, remaining))));
            at = at.advance(PageHeader::length(format, at) as u64);
        }
        let (piece, later) = rest.split_at(rest.len().min(format.page_end(at).since(at) as usize));
        let mut piece = piece.to_vec();
        if timeline.is_some() {
            piece.resize(piece.len().next_multiple_of(8), 0);
        }
        patches.push((at, piece));
        at = format.page_end(at);
        rest = later;
    }
    patches
}
