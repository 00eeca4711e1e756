//! One record: its fixed header, and its checksum.

use crc_fast::{CrcAlgorithm, Digest};

use super::{Body, RecordKind};
use crate::model::{Context, Lsn, Result};
use crate::physical::Version;

/// `SizeOfXLogRecord`
pub const HEADER: usize = 24;
/// PostgreSQL cannot read back a longer record either.
pub const LONGEST: usize = 1 << 30;
/// Where the checksum lies in the header.
pub const CRC: usize = 20;

/// A WAL record whose checksum has been checked.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub lsn: Lsn,
    /// Where it ends, after its padding. For a switch, that is the end of the segment.
    pub end: Lsn,
    /// Where the record before it starts.
    pub previous: Lsn,
    pub xid: u32,
    /// Its resource manager.
    pub rmgr: u8,
    pub info: u8,
    pub crc: u32,
    pub version: Version,
    pub(super) header: &'a [u8; HEADER],
    pub(super) rest: &'a [u8],
}

impl<'a> Record<'a> {
    /// `None` if there are too few bytes for a header.
    #[inline]
    pub(super) fn new(version: Version, lsn: Lsn, end: Lsn, bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<HEADER>()?;
        let word =
            |at: usize| u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
        let previous = Lsn(u64::from(word(12)) << 32 | u64::from(word(8)));
        let info = header[16];
        let rmgr = header[17];
        Some(Self { lsn, end, previous, xid: word(4), rmgr, info, crc: word(CRC), version, header, rest })
    }

    /// A record that has a kind and nothing else.
    #[cfg(test)]
    pub fn bare(version: Version, rmgr: u8, info: u8) -> Self {
        let lsn = Lsn::default();
        let header = &[0; HEADER];
        Self { lsn, end: lsn, previous: lsn, xid: 0, rmgr, info, crc: 0, version, header, rest: &[] }
    }

    /// Its length with its header, and without padding.
    #[inline]
    pub fn length(&self) -> usize {
        HEADER + self.rest.len()
    }

    #[inline]
    pub fn kind(&self) -> RecordKind {
        RecordKind::of(self.rmgr, self.info)
    }

    #[inline]
    pub fn body(&self) -> Result<Body<'a>> {
        Body::parse(self.version, self.rest).context(|| self.damage_context())
    }

    #[cold]
    pub(super) fn damage_context(&self) -> String {
        format!("the WAL record at {} is damaged", self.lsn)
    }
}

/// The length that the record at the start of `bytes` claims.
#[inline]
pub fn claimed_length(bytes: &[u8]) -> Option<usize> {
    bytes.first_chunk().map(|&length| u32::from_le_bytes(length) as usize)
}

/// A CRC-32C digest. Creating one costs more than summing a short record, so it is reused.
#[derive(Clone)]
pub struct Checksum(Digest);

impl Checksum {
    pub fn new() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc32Iscsi))
    }

    #[inline]
    pub fn of(&mut self, header: &[u8; HEADER], rest: &[u8]) -> u32 {
        self.0.update(rest);
        self.0.update(&header[..CRC]);
        self.0.finalize_reset() as u32
    }
}
