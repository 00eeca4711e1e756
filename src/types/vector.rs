//! pgvector's `vector` and `halfvec`: a count, two unused bytes, and so many floats of 32 or of 16 bits.

use arrow_array::ArrowPrimitiveType;
use arrow_array::types::Float16Type;

use super::buffers::{Buffers, Fit, Values, mismatch};
use super::{PgType, float};
use crate::model::{Cursor, Error, Result};

type Half = <Float16Type as ArrowPrimitiveType>::Native;

/// The bytes of each element.
pub fn element_width(pg_type: &PgType) -> usize {
    if *pg_type == PgType::Halfvec { 2 } else { 4 }
}

/// The elements of the binary form. Every float of 16 bits is also one of 32.
fn elements<'a>(pg_type: &PgType, bytes: &'a [u8]) -> Result<impl Iterator<Item = f32> + 'a> {
    let width = element_width(pg_type);
    let mut cursor = Cursor::new(bytes);
    let count = usize::from(cursor.u16()?);
    let _unused = cursor.u16()?;
    let floats = cursor.bytes(count * width)?;
    cursor.end()?;
    let (halves, singles) = if width == 2 { (floats, &[][..]) } else { (&[][..], floats) };
    let halves = halves.as_chunks().0.iter().map(|&half| Half::from_be_bytes(half).to_f32());
    Ok(halves.chain(singles.as_chunks().0.iter().map(|&single| f32::from_be_bytes(single))))
}

pub fn print_binary(pg_type: &PgType, bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    out.push(b'[');
    for (index, element) in elements(pg_type, bytes)?.enumerate() {
        out.extend((index > 0).then_some(b','));
        float::print(element, out);
    }
    out.push(b']');
    Ok(())
}

/// Appends the binary form to a list of floats.
pub fn push_binary(buffers: &mut Buffers, pg_type: &PgType, bytes: &[u8]) -> Result<Fit> {
    let elements = elements(pg_type, bytes)?;
    push_list(buffers, |floats| {
        floats.extend(elements);
        Fit::Exact
    })
}

/// Appends the text of a vector to a list of floats. It is in braces if it was such a list before.
pub fn push_text(buffers: &mut Buffers, text: &[u8]) -> Result<Fit> {
    let ([b'[', inner @ .., b']'] | [b'{', inner @ .., b'}']) = text else { return Ok(Fit::Unfit) };
    let inner = str::from_utf8(inner).map_err(Error::malformed_from)?;
    push_list(buffers, |floats| {
        let mut elements = inner.split_terminator(',').map(|element| element.trim().parse::<f32>());
        let pushed = elements.try_for_each(|element| element.map(|element| floats.push(element)));
        if pushed.is_ok() { Fit::Exact } else { Fit::Unfit }
    })
}

fn push_list(buffers: &mut Buffers, fill: impl FnOnce(&mut Vec<f32>) -> Fit) -> Result<Fit> {
    let Values::List(offsets, items) = &mut buffers.values else { return Err(mismatch()) };
    let Values::F32(floats) = &mut items.values else { return Err(mismatch()) };
    let fit = fill(floats);
    offsets.push(floats.len()).map(|()| fit)
}
