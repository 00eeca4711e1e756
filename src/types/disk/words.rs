//! Reads the little-endian numbers of a stored value, at any offset.

use crate::model::{Error, Result};

#[cold]
pub fn damaged() -> Error {
    Error::malformed("its stored form is damaged")
}

#[inline]
pub fn slice(bytes: &[u8], start: usize, end: usize) -> Result<&[u8]> {
    bytes.get(start..end).ok_or_else(damaged)
}

#[inline]
pub fn tail(bytes: &[u8], start: usize) -> Result<&[u8]> {
    bytes.get(start..).ok_or_else(damaged)
}

#[inline]
pub fn array<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N]> {
    tail(bytes, at)?.first_chunk().copied().ok_or_else(damaged)
}

#[inline]
pub fn u16_at(bytes: &[u8], at: usize) -> Result<usize> {
    array(bytes, at).map(|word| u16::from_le_bytes(word).into())
}

#[inline]
pub fn u32_at(bytes: &[u8], at: usize) -> Result<usize> {
    array(bytes, at).map(|word| u32::from_le_bytes(word) as usize)
}

/// `count` items of `N` bytes.
pub fn items<const N: usize>(bytes: &[u8], at: usize, count: usize) -> Result<&[[u8; N]]> {
    tail(bytes, at)?.as_chunks().0.get(..count).ok_or_else(damaged)
}

/// The payload of an uncompressed varlena that lies inside another value.
#[inline]
pub fn inner(bytes: &[u8]) -> Result<&[u8]> {
    match array(bytes, 0)? {
        [short] if short & 1 == 1 => slice(bytes, 1, usize::from(short >> 1)),
        [long] if long & 2 == 0 => slice(bytes, 4, u32_at(bytes, 0)? >> 2),
        _ => Err(damaged()),
    }
}
