//! Turns stored arrays, composites and ranges into what a server would send.
//!
//! Their offsets and alignments count a header of four bytes, which is not among the bytes here.

use std::ops::Range;

use super::form::{SendBuffers, Slot};
use super::tuple::{Shape, Tuple, ends_early};
use super::varlena::{NoToast, Unpacker};
use crate::model::{Error, Result};
use crate::physical::fields::Fields;
use crate::types::MAX_DIMENSIONS;
use crate::types::disk::check_length;

/// A stored array.
pub struct Array<'a> {
    /// The length of each dimension, and then the lower bound of each.
    bounds: &'a [[u8; 4]],
    count: usize,
    /// The bitmap of the elements that are not NULL. It is empty if none is NULL.
    present: &'a [u8],
    data: &'a [u8],
}

impl<'a> Array<'a> {
    pub fn new(stored: &'a [u8]) -> Result<Self> {
        let mut fields = Fields::new(stored);
        let dimensions = fields.u32()? as usize;
        let data_offset = fields.u32()? as usize;
        if dimensions > MAX_DIMENSIONS {
            return Err(Error::malformed(format!("it has {dimensions} dimensions")));
        }
        let bounds = fields.skip(4)?.bytes(8 * dimensions)?.as_chunks().0;
        let mut lengths = bounds[..dimensions].iter().map(|&length| u32::from_le_bytes(length) as usize);
        let count =
            lengths.try_fold(usize::from(dimensions > 0), usize::checked_mul).ok_or_else(ends_early)?;
        let (present, data) = match data_offset {
            0 => (&[][..], fields.rest()),
            _ => (
                fields.bytes(count.div_ceil(8))?,
                stored.get(data_offset.wrapping_sub(4)..).ok_or_else(ends_early)?,
            ),
        };
        Ok(Self { bounds, count, present, data })
    }

    /// The subscripts of each dimension.
    pub fn dimensions(&self) -> impl Iterator<Item = Range<i64>> + use<'a> {
        let (lengths, lower_bounds) = self.bounds.split_at(self.bounds.len() / 2);
        let number = |bytes: &[u8; 4]| i64::from(i32::from_le_bytes(*bytes));
        lengths
            .iter()
            .zip(lower_bounds)
            .map(move |(length, lower)| number(lower)..number(lower) + number(length))
    }

    /// The elements, with `None` for NULL.
    pub fn datums(&self, shape: Shape) -> impl Iterator<Item = Result<Option<&'a [u8]>>> {
        let mut offset = 0;
        (0..self.count).map(move |index| {
            if self.present.get(index / 8).is_some_and(|bits| bits >> (index % 8) & 1 == 0) {
                return Ok(None);
            }
            offset = shape.align(offset);
            shape.next_datum(self.data, &mut offset).map(Some)
        })
    }
}

/// Writes what `send` writes, preceded by its length.
#[inline]
fn framed(to: &mut SendBuffers<'_>, send: impl FnOnce(&mut SendBuffers<'_>) -> Result<()>) -> Result<()> {
    let at = to.out.len();
    to.out.extend_from_slice(&[0; 4]);
    send(to)?;
    check_length(to.out)?;
    let length = (to.out.len() - at - 4) as u32;
    to.out[at..at + 4].copy_from_slice(&length.to_be_bytes());
    Ok(())
}

fn value(slot: &Slot, datum: Option<&[u8]>, to: &mut SendBuffers<'_>) -> Result<()> {
    match datum {
        // A field of a composite can be compressed by itself.
        Some(datum) => {
            framed(to, |to| slot.form.send(Unpacker::default().payload(slot.shape, datum, &NoToast)?, to))
        }
        None => {
            to.out.extend_from_slice(&(-1_i32).to_be_bytes());
            check_length(to.out)
        }
    }
}

pub fn array(element: &Slot, stored: &[u8], to: &mut SendBuffers<'_>) -> Result<()> {
    let array = Array::new(stored)?;
    let (lengths, lower_bounds) = array.bounds.split_at(array.bounds.len() / 2);
    to.out.extend([lengths.len() as u32, 0, 0].map(u32::to_be_bytes).as_flattened());
    for (length, lower) in lengths.iter().zip(lower_bounds) {
        to.out.extend(length.iter().rev().chain(lower.iter().rev()));
    }
    array.datums(element.shape).try_for_each(|datum| value(element, datum?, to))
}

pub fn composite(slots: &[Slot], stored: &[u8], to: &mut SendBuffers<'_>) -> Result<()> {
    let mut tuple = Tuple::composite(stored)?.within(slots.len())?;
    match slots.iter().filter(|slot| slot.is_read()).count() as u32 {
        // A composite without fields is sent as text.
        0 => to.out.extend_from_slice(b"()"),
        count => to.out.extend_from_slice(&count.to_be_bytes()),
    }
    for slot in slots {
        let datum = slot.datum(&mut tuple)?;
        if slot.is_read() {
            to.out.extend_from_slice(&[0; 4]);
            value(slot, datum, to)?;
        }
    }
    Ok(())
}

/// A stored range is its type, its bounds and its flags.
pub fn range(bound: &Slot, stored: &[u8], to: &mut SendBuffers<'_>) -> Result<()> {
    let [_, _, _, _, data @ .., flags] = stored else { return Err(ends_early()) };
    bounds(bound, *flags, data, &mut 0, to)
}

fn bounds(bound: &Slot, flags: u8, data: &[u8], offset: &mut usize, to: &mut SendBuffers<'_>) -> Result<()> {
    const EMPTY: u8 = 0x01;
    const UNBOUNDED: [u8; 2] = [0x08, 0x10];
    to.out.push(flags);
    let mut present = UNBOUNDED.iter().filter(|&unbounded| flags & (EMPTY | unbounded) == 0);
    present.try_for_each(|_| value(bound, Some(bound.shape.next_datum(data, offset)?), to))
}

/// A stored multirange is its type, a count, the offset of each range but the first, the flags of each, and
/// the bounds of each.
pub fn multirange(bound: &Slot, stored: &[u8], to: &mut SendBuffers<'_>) -> Result<()> {
    let mut fields = Fields::new(stored);
    let count = fields.skip(4)?.u32()?;
    let flags = fields.skip(4 * count.saturating_sub(1) as usize)?.bytes(count as usize)?;
    let data =
        stored.get(bound.shape.align(4 + stored.len() - fields.rest().len()) - 4..).unwrap_or_default();
    to.out.extend_from_slice(&count.to_be_bytes());
    let mut offset = 0;
    flags.iter().try_for_each(|&flags| {
        offset = bound.shape.align(offset);
        framed(to, |to| bounds(bound, flags, data, &mut offset, to))
    })
}
