//! Takes apart the binary forms of arrays, composites and ranges.

use super::buffers::Range;
use crate::model::{Cursor, Error, Result};

/// PostgreSQL's `MAXDIM`.
pub const MAX_DIMENSIONS: usize = 6;

/// The whole of a value of fixed size.
#[inline]
pub fn fixed<const N: usize>(bytes: &[u8]) -> Result<[u8; N]> {
    bytes.try_into().map_err(|_| wrong_length(bytes.len(), N))
}

#[cold]
fn wrong_length(found: usize, expected: usize) -> Error {
    Error::malformed(format!("it has {found} bytes, not {expected}"))
}

/// The text behind the version byte of `jsonb`, `jsonpath` and `ltree`.
#[inline]
pub fn versioned_text(bytes: &[u8]) -> Result<&[u8]> {
    bytes.strip_prefix(&[1]).ok_or_else(|| Error::malformed("its binary form is not of version 1"))
}

/// An array's shape, which its elements follow in row-major order. An empty array has no dimensions.
#[derive(Default)]
pub struct Shape {
    dimensions: usize,
    lengths: [u32; MAX_DIMENSIONS],
    lower_bounds: [i32; MAX_DIMENSIONS],
}

impl Shape {
    pub fn read(array: &mut Cursor<'_>) -> Result<Self> {
        let mut shape = Self { dimensions: array.u32()? as usize, ..Self::default() };
        if shape.dimensions > MAX_DIMENSIONS {
            return Err(Error::malformed(format!("it has {} dimensions", shape.dimensions)));
        }
        let _has_nulls = array.u32()?;
        let _element_type = array.u32()?;
        for dimension in 0..shape.dimensions {
            shape.lengths[dimension] = array.u32()?;
            shape.lower_bounds[dimension] = array.i32()?;
        }
        Ok(if shape.lengths().contains(&0) { Self::default() } else { shape })
    }

    pub fn lengths(&self) -> &[u32] {
        &self.lengths[..self.dimensions]
    }

    pub fn lower_bounds(&self) -> &[i32] {
        &self.lower_bounds[..self.dimensions]
    }

    pub fn starts_at_one(&self) -> bool {
        self.lower_bounds().iter().all(|&bound| bound == 1)
    }
}

/// Opens a composite, for [`field`] to read.
pub fn composite(bytes: &[u8], fields: usize) -> Result<Cursor<'_>> {
    let mut composite = Cursor::new(bytes);
    match composite.u32()? as usize {
        found if found == fields => Ok(composite),
        found => Err(Error::malformed(format!("it has {found} fields where its type has {fields}"))),
    }
}

pub fn field<'a>(composite: &mut Cursor<'a>) -> Result<Option<&'a [u8]>> {
    let _type = composite.u32()?;
    composite.value()
}

/// Reads a length and a value, where NULL is not allowed.
pub fn present<'a>(cursor: &mut Cursor<'a>) -> Result<&'a [u8]> {
    cursor.value()?.ok_or_else(|| Error::malformed("a part of it that must be there is NULL"))
}

pub fn range(bytes: &[u8]) -> Result<Range<&[u8]>> {
    const EMPTY: u8 = 0x01;
    const INCLUSIVE: [u8; 2] = [0x02, 0x04];
    const UNBOUNDED: [u8; 2] = [0x08, 0x10];

    let mut cursor = Cursor::new(bytes);
    let flags = cursor.u8()?;
    let mut range = Range { empty: flags & EMPTY != 0, ..Range::default() };
    for side in 0..2 {
        if flags & (EMPTY | UNBOUNDED[side]) == 0 {
            range.bounds[side] = Some(present(&mut cursor)?);
            range.inclusive[side] = flags & INCLUSIVE[side] != 0;
        }
    }
    cursor.end()?;
    Ok(range)
}
