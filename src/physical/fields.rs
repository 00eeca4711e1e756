//! Reads the fields of PostgreSQL's C structures from untrusted bytes.

use crate::model::{Cursor, Lsn, Result, Time};

/// A cursor over the little-endian fields of a C structure.
pub struct Fields<'a>(Cursor<'a>);

impl<'a> Fields<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(Cursor::new(bytes))
    }

    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.0.rest()
    }

    #[inline]
    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.bytes(length)
    }

    pub fn skip(&mut self, length: usize) -> Result<&mut Self> {
        self.bytes(length)?;
        Ok(self)
    }

    /// Reads a count, and an array of so many items.
    pub fn counted(&mut self, item_length: usize) -> Result<&'a [u8]> {
        let count = self.u32()? as usize;
        self.bytes(count.saturating_mul(item_length))
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8> {
        self.0.u8()
    }

    #[inline]
    pub fn u16(&mut self) -> Result<u16> {
        self.0.array().map(u16::from_le_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32> {
        self.0.array().map(u32::from_le_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Result<u64> {
        self.0.array().map(u64::from_le_bytes)
    }

    #[inline]
    pub fn lsn(&mut self) -> Result<Lsn> {
        self.u64().map(Lsn)
    }

    /// A `TimestampTz`.
    pub fn time(&mut self) -> Result<Time> {
        Time::from_postgres(self.u64()?.cast_signed())
    }
}
