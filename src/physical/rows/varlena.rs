//! Gets a datum's payload: without its header, decompressed, and fetched if it is out of line.

use super::tuple::Shape;
use crate::model::{Error, Result};
use crate::physical::fields::Fields;
use crate::physical::pglz;

/// The size in a word whose top two bits are the method of compression.
const SIZE: u32 = 0x3FFF_FFFF;
/// Neither method expands one byte to more than this many.
const MAX_RATIO: usize = 256;

/// Where out-of-line values come from.
pub trait Toast: Sync {
    /// Appends the `length` stored bytes of a value, by its `va_toastrelid` and `va_valueid`.
    fn fetch(&self, relation: u32, value: u32, length: usize, out: &mut Vec<u8>) -> Result<()>;
}

/// For the places where a value is never out of line.
pub struct NoToast;

impl Toast for NoToast {
    fn fetch(&self, _: u32, _: u32, _: usize, _: &mut Vec<u8>) -> Result<()> {
        Err(Error::malformed("a value points to TOAST where none can"))
    }
}

/// The buffers in which values are fetched and decompressed.
#[derive(Default)]
pub struct Unpacker {
    fetched: Vec<u8>,
    expanded: Vec<u8>,
}

impl Unpacker {
    /// `datum` is as [`Shape::next_datum`] gives it.
    #[inline(always)]
    pub fn payload<'a>(&'a mut self, shape: Shape, datum: &'a [u8], toast: &dyn Toast) -> Result<&'a [u8]> {
        match datum {
            _ if !shape.is_varlena() => Ok(datum),
            [short @ 2..=255, payload @ ..] if short & 1 == 1 => Ok(payload),
            [long, _, _, _, payload @ ..] if long & 3 == 0 => Ok(payload),
            _ => self.unpack(datum, toast),
        }
    }

    #[inline(never)]
    fn unpack(&mut self, datum: &[u8], toast: &dyn Toast) -> Result<&[u8]> {
        let mut fields = Fields::new(datum);
        if fields.u8()? != 1 {
            return expand(fields.skip(3)?.rest(), &mut self.expanded);
        }
        let with_header = fields.skip(1)?.u32()? as usize;
        let stored = (fields.u32()? & SIZE) as usize;
        let value = fields.u32()?;
        let relation = fields.u32()?;
        self.fetched.clear();
        toast.fetch(relation, value, stored, &mut self.fetched)?;
        let payload =
            if stored + 4 < with_header { expand(&self.fetched, &mut self.expanded)? } else { &self.fetched };
        if payload.len() + 4 != with_header {
            return Err(Error::malformed(format!(
                "the TOAST value {value} is not of the size that its row says"
            )));
        }
        Ok(payload)
    }
}

fn expand<'a>(compressed: &[u8], out: &'a mut Vec<u8>) -> Result<&'a [u8]> {
    let mut fields = Fields::new(compressed);
    let word = fields.u32()?;
    let size = (word & SIZE) as usize;
    let input = fields.rest();
    if size > input.len() * MAX_RATIO {
        return Err(Error::malformed("its compressed data is too short for its size"));
    }
    // The buffer only grows, so that it is not cleared for each value.
    if out.len() < size {
        out.resize(size, 0);
    }
    let out = &mut out[..size];
    match word >> 30 {
        0 => pglz::decompress(input, out)?,
        1 if lz4_flex::block::decompress_into(input, out).is_ok_and(|filled| filled == size) => {}
        1 => return Err(Error::malformed("its lz4 data is damaged")),
        other => return Err(Error::malformed(format!("it is compressed by the unknown method {other}"))),
    }
    Ok(out)
}
