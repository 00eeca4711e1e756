//! Splits a heap tuple into the datums of its columns.

use crate::model::{Error, Result};

/// The size of `HeapTupleHeaderData`, after which the bitmap of NULLs lies.
const HEADER: usize = 23;
const HEAP_HASNULL: u8 = 0x01;
const HEAP_NATTS_MASK: u16 = 0x07FF;
const VARTAG_ONDISK: u8 = 18;

/// How a type's datums are laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// 0 for a varlena, which has its length in its header.
    length: u16,
    /// The alignment, less one.
    mask: u8,
}

impl Shape {
    /// From `typlen` and `typalign`.
    pub fn new(length: i16, align: u8) -> Option<Self> {
        let mask = [0, 1, 3, 7][b"csid".iter().position(|&known| known == align)?];
        (length > 0 || length == -1).then_some(Self { length: length.max(0).cast_unsigned(), mask })
    }

    #[inline]
    pub fn is_varlena(self) -> bool {
        self.length == 0
    }

    #[inline]
    pub fn align(self, offset: usize) -> usize {
        (offset + usize::from(self.mask)) & !usize::from(self.mask)
    }

    /// The datum at or after `offset`, with its header if it has one. `data` starts on a boundary.
    #[inline(always)]
    pub fn next_datum<'a>(self, data: &'a [u8], offset: &mut usize) -> Result<&'a [u8]> {
        let (start, length) = match (self.length, data.get(*offset)) {
            (1.., _) => (self.align(*offset), self.length.into()),
            (0, Some(1)) if data.get(*offset + 1) == Some(&VARTAG_ONDISK) => (*offset, 18),
            // A header of one byte is not aligned, and padding is zero.
            (0, Some(&short @ 2..)) if short & 1 == 1 => (*offset, usize::from(short >> 1)),
            _ => {
                let start = self.align(*offset);
                let header = data.get(start..).and_then(<[u8]>::first_chunk).ok_or_else(ends_early)?;
                match u32::from_le_bytes(*header) {
                    header @ 16.. if header & 1 == 0 => (start, header as usize >> 2),
                    _ => return Err(Error::malformed("a value's header is damaged")),
                }
            }
        };
        *offset = start + length;
        data.get(start..*offset).ok_or_else(ends_early)
    }
}

#[cold]
pub fn ends_early() -> Error {
    Error::malformed("it ends early")
}

/// One column of a tuple.
pub enum Cell<'a> {
    Datum(&'a [u8]),
    Null,
    /// The column was added after the tuple was written.
    Absent,
}

/// A cursor over the columns of a heap tuple.
pub struct Tuple<'a> {
    pub data: &'a [u8],
    /// The bitmap of the columns that are not NULL. It is empty if none is NULL.
    present: &'a [u8],
    columns: usize,
    next: usize,
    offset: usize,
}

impl<'a> Tuple<'a> {
    #[inline]
    pub fn new(tuple: &'a [u8]) -> Result<Self> {
        Self::composite(tuple.get(4..).ok_or_else(ends_early)?)
    }

    /// A composite value is a tuple whose first four bytes are a varlena header. `rest` is what follows
    /// those.
    #[inline]
    pub fn composite(rest: &'a [u8]) -> Result<Self> {
        let (header, after) = rest.split_first_chunk::<{ HEADER - 4 }>().ok_or_else(ends_early)?;
        let [.., low, high, flags, _, data_offset] = *header;
        let columns = usize::from(u16::from_le_bytes([low, high]) & HEAP_NATTS_MASK);
        let bitmap = if flags & HEAP_HASNULL == 0 { 0 } else { columns.div_ceil(8) };
        let split =
            usize::from(data_offset).checked_sub(HEADER).filter(|&gap| gap >= bitmap && data_offset % 8 == 0);
        let (gap, data) = split
            .and_then(|gap| after.split_at_checked(gap))
            .ok_or_else(|| Error::malformed("a tuple's header is damaged"))?;
        Ok(Self { data, present: &gap[..bitmap], columns, next: 0, offset: 0 })
    }

    /// Fails if the catalog knows of fewer columns than the tuple has.
    #[inline]
    pub fn within(self, known: usize) -> Result<Self> {
        if self.columns <= known { Ok(self) } else { Err(too_many(self.columns, known)) }
    }

    /// Reads the next column, which has this shape.
    #[inline(always)]
    pub fn cell(&mut self, shape: Shape) -> Result<Cell<'a>> {
        let column = self.next;
        self.next += 1;
        if column >= self.columns {
            return Ok(Cell::Absent);
        }
        if self.present.get(column / 8).is_some_and(|bits| bits >> (column % 8) & 1 == 0) {
            return Ok(Cell::Null);
        }
        shape.next_datum(self.data, &mut self.offset).map(Cell::Datum)
    }
}

#[cold]
fn too_many(columns: usize, known: usize) -> Error {
    Error::malformed(format!("a tuple has {columns} columns, where the catalog has {known}"))
}
