//! How one cluster's WAL is cut into segments and pages.

use super::page::PageHeader;
use crate::model::{Error, Lsn, Result};
use crate::physical::Version;

/// What a segment's first page says about its cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WalFormat {
    pub version: Version,
    /// The cluster's system identifier.
    pub system: u64,
    pub segment_size: u32,
    pub page_size: u32,
}

impl WalFormat {
    pub fn new(major: u32, system: u64, segment_size: u32, page_size: u32) -> Result<Self> {
        if !segment_size.is_power_of_two() || !(1 << 20..=1 << 30).contains(&segment_size) {
            return Err(Error::malformed(format!(
                "{segment_size} bytes is not a size that WAL segments have"
            )));
        }
        if !page_size.is_power_of_two() || !(1 << 10..=1 << 16).contains(&page_size) {
            return Err(Error::malformed(format!("{page_size} bytes is not a size that WAL pages have")));
        }
        Ok(Self { version: Version::new(major)?, system, segment_size, page_size })
    }

    #[inline]
    pub fn segment_start(&self, lsn: Lsn) -> Lsn {
        Lsn(lsn.0 & !(u64::from(self.segment_size) - 1))
    }

    /// Where the segment after that of `lsn` starts.
    pub fn segment_end(&self, lsn: Lsn) -> Lsn {
        Lsn(self.segment_start(lsn).0.saturating_add(self.segment_size.into()))
    }

    #[inline]
    pub fn page_start(&self, lsn: Lsn) -> Lsn {
        Lsn(lsn.0 & !(u64::from(self.page_size) - 1))
    }

    #[inline]
    pub fn page_end(&self, lsn: Lsn) -> Lsn {
        Lsn(self.page_start(lsn).0.saturating_add(self.page_size.into()))
    }

    /// Where a record starts that follows one which ends at `end`.
    pub fn next_record(&self, end: Lsn) -> Lsn {
        let header = if self.page_start(end) == end { PageHeader::length(self, end) } else { 0 };
        Lsn(end.0.saturating_add(header as u64))
    }

    pub fn segment_name(&self, timeline: u32, lsn: Lsn) -> String {
        format!("{timeline:08X}{:08X}{:08X}", lsn.0 >> 32, lsn.0 as u32 / self.segment_size)
    }
}

/// The three numbers in a segment's name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentName {
    high: u32,
    low: u32,
    pub timeline: u32,
}

impl SegmentName {
    /// The least name that a segment with `lsn` has, on any timeline.
    pub fn least_with(lsn: Lsn, segment_size: u32) -> Self {
        Self { high: (lsn.0 >> 32) as u32, low: lsn.0 as u32 / segment_size.max(1), timeline: 0 }
    }

    /// Parses a file's name. Also returns its suffix, such as `.partial`.
    pub fn parse(name: &str) -> Option<(Self, &str)> {
        let (digits, suffix) = name.split_at_checked(24)?;
        if !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return None;
        }
        let number = |at: usize| u32::from_str_radix(&digits[at..at + 8], 16).ok();
        Some((Self { timeline: number(0)?, high: number(8)?, low: number(16)? }, suffix))
    }

    /// Where the segment starts; `None` if segments of that size have no such name.
    pub fn start(self, format: &WalFormat) -> Option<Lsn> {
        Some(Lsn(u64::from(self.high) << 32 | u64::from(self.low.checked_mul(format.segment_size)?)))
    }
}
