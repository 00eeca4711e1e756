//! The header that each page of WAL starts with.

use super::WalFormat;
use crate::model::{Error, Lsn, Result};
use crate::physical::Version;
use crate::physical::fields::Fields;

const SHORT: usize = 24;
/// The length of the header of a segment's first page.
pub const LONG: usize = 40;

const XLP_FIRST_IS_CONTRECORD: u16 = 1;
const XLP_LONG_HEADER: u16 = 2;
const XLP_FIRST_IS_OVERWRITE_CONTRECORD: u16 = 8;
const XLP_ALL_FLAGS: u16 = 0xF;

/// PostgreSQL's `XLogPageHeaderData`, or its long form.
pub struct PageHeader {
    magic: u16,
    info: u16,
    pub timeline: u32,
    pub address: Lsn,
    remaining: u32,
    /// The system identifier, the segment size and the page size.
    long: Option<(u64, u32, u32)>,
}

impl PageHeader {
    #[inline]
    pub fn length(format: &WalFormat, page: Lsn) -> usize {
        if format.segment_start(page) == page { LONG } else { SHORT }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut fields = Fields::new(bytes);
        let magic = fields.u16()?;
        let info = fields.u16()?;
        let timeline = fields.u32()?;
        let address = fields.lsn()?;
        let remaining = fields.u32()?;
        let long = match info & XLP_LONG_HEADER != 0 && bytes.len() >= LONG {
            true => Some((fields.skip(4)?.u64()?, fields.u32()?, fields.u32()?)),
            false => None,
        };
        Ok(Self { magic, info, timeline, address, remaining, long })
    }

    /// The header of a page on which `remaining` bytes of a record are still to come.
    pub fn compose(format: &WalFormat, page: Lsn, timeline: u32, remaining: u32) -> Vec<u8> {
        let length = Self::length(format, page);
        let info = if remaining > 0 { XLP_FIRST_IS_CONTRECORD } else { 0 }
            | if length == LONG { XLP_LONG_HEADER } else { 0 };
        let mut bytes = [
            &format.version.magic().to_le_bytes()[..],
            &info.to_le_bytes(),
            &timeline.to_le_bytes(),
            &page.0.to_le_bytes(),
            &u64::from(remaining).to_le_bytes(),
            &format.system.to_le_bytes(),
            &format.segment_size.to_le_bytes(),
            &format.page_size.to_le_bytes(),
        ]
        .concat();
        bytes.truncate(length);
        bytes
    }

    /// What a segment's first page says of the cluster.
    pub fn format(&self) -> Result<WalFormat> {
        let long = self.long.filter(|_| self.magic >> 12 == 0xD);
        let (system, segment_size, page_size) =
            long.ok_or_else(|| Error::malformed("it does not start as a segment of WAL does"))?;
        let version = Version::of_magic(self.magic).ok_or_else(|| {
            Error::refused(format!(
                "its magic number, {:04X}, is not that of PostgreSQL 14 to 18",
                self.magic
            ))
        })?;
        WalFormat::new(version.major(), system, segment_size, page_size)
    }

    /// Says what is wrong, if this is not the header of `page`.
    pub fn check(&self, format: &WalFormat, page: Lsn) -> Result<(), String> {
        let expected = (format.system, format.segment_size, format.page_size);
        let is_first = Self::length(format, page) == LONG;
        Err(if self.magic != format.version.magic() {
            format!(
                "has the magic number {:04X}, which is not that of PostgreSQL {}",
                self.magic, format.version
            )
        } else if self.address != page {
            format!("has the address {}", self.address)
        } else if self.info & !XLP_ALL_FLAGS != 0 || (self.info & XLP_LONG_HEADER != 0) != is_first {
            format!("has the flags {:04X}", self.info)
        } else {
            match self.long {
                Some((system, ..)) if system != format.system => {
                    format!("is from another cluster: system {system}, not {}", format.system)
                }
                Some(found) if found != expected => "has another size of segment or page".into(),
                _ => return Ok(()),
            }
        })
    }

    /// How many bytes are left of a record that began on an earlier page.
    pub fn continues(&self) -> Option<usize> {
        (self.info & XLP_FIRST_IS_CONTRECORD != 0).then_some(self.remaining as usize)
    }

    /// Whether a crash lost the rest of the record before, and the server went on from here without it.
    pub fn overwrites(&self) -> bool {
        self.info & XLP_FIRST_IS_OVERWRITE_CONTRECORD != 0
    }
}
