//! Reads PostgreSQL's big-endian wire values from untrusted bytes.

use super::{Error, Lsn, Result};

/// A position in a slice of bytes. Reading past its end is an error, never a panic.
pub struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// What has not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(length).ok_or_else(ends_early)?;
        self.0 = rest;
        Ok(taken)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk().ok_or_else(ends_early)?;
        self.0 = rest;
        Ok(*taken)
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline]
    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    #[inline]
    pub fn i32(&mut self) -> Result<i32> {
        self.array().map(i32::from_be_bytes)
    }

    #[inline]
    pub fn i64(&mut self) -> Result<i64> {
        self.array().map(i64::from_be_bytes)
    }

    pub fn lsn(&mut self) -> Result<Lsn> {
        self.array().map(u64::from_be_bytes).map(Lsn)
    }

    /// A value behind its 32-bit length, where -1 stands for NULL.
    #[inline]
    pub fn value(&mut self) -> Result<Option<&'a [u8]>> {
        match self.i32()? {
            -1 => Ok(None),
            length => self.bytes(length.cast_unsigned() as usize).map(Some),
        }
    }

    /// UTF-8 text up to a NUL.
    pub fn text(&mut self) -> Result<&'a str> {
        let length = self.0.iter().position(|&byte| byte == 0).ok_or_else(ends_early)?;
        let text = self.bytes(length)?;
        self.u8()?;
        str::from_utf8(text).map_err(|_| Error::malformed("a name is not valid UTF-8"))
    }

    /// Fails unless everything has been read.
    #[inline]
    pub fn end(&self) -> Result<()> {
        match self.0.len() {
            0 => Ok(()),
            extra => Err(Error::malformed(format!("it has {extra} bytes too many"))),
        }
    }
}

#[cold]
fn ends_early() -> Error {
    Error::malformed("it ends early")
}
