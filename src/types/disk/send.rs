//! Turns a stored value into what its type's send function gives.

use super::words::{array, damaged, items, slice, tail, u16_at, u32_at};
use super::{Encoding, Nesting, jsonb};
use crate::model::{Error, Result};
use crate::types::buffers::mismatch;
use crate::types::{PgType, numeric, vector};

pub fn send(
    pg_type: &PgType,
    stored: &[u8],
    encoding: Encoding,
    nesting: &mut Nesting,
    out: &mut Vec<u8>,
) -> Result<()> {
    use PgType::*;
    match pg_type {
        Bool | Char => swap_bytes(stored, &[1], out),
        Int2 => swap_bytes(stored, &[2], out),
        Int4 | Oid | Float4 | Date | Xid => swap_bytes(stored, &[4], out),
        Int8 | Float8 | Money(_) | Time | Timestamp | Timestamptz | PgLsn | Xid8 => {
            swap_bytes(stored, &[8], out)
        }
        Timetz => swap_bytes(stored, &[8, 4], out),
        Interval { .. } => swap_bytes(stored, &[8, 4, 4], out),
        Tid => swap_bytes(stored, &[2, 2, 2], out),
        Point => swap_bytes(stored, &[8, 8], out),
        Decimal { .. } | Numeric => numeric::send_stored(stored, out),
        Text | Json => encoding.append(stored, out),
        Bytea | Uuid | Macaddr => {
            out.extend_from_slice(stored);
            Ok(())
        }
        Inet | Cidr => {
            let [family, mask] = array(stored, 0)?;
            let length = if family == 2 { 4 } else { 16 };
            out.extend([family, mask, u8::from(*pg_type == Cidr), length]);
            out.extend_from_slice(slice(stored, 2, 2 + usize::from(length))?);
            Ok(())
        }
        Bit => {
            out.extend(array::<4>(stored, 0)?.iter().rev());
            out.extend_from_slice(tail(stored, 4)?);
            Ok(())
        }
        Jsonb | Ltree => {
            out.push(1);
            let start = out.len();
            match pg_type {
                Jsonb => jsonb::print(stored, nesting, out)?,
                _ => ltree(stored, out)?,
            }
            encoding.convert(out, start)
        }
        Tsvector => tsvector(stored, encoding, out),
        Hstore => hstore(stored, encoding, out),
        Vector | Halfvec => {
            swap_bytes(slice(stored, 0, 4)?, &[2, 2], out)?;
            let elements = tail(stored, 4)?.chunks(vector::element_width(pg_type));
            elements.for_each(|element| out.extend(element.iter().rev()));
            Ok(())
        }
        _ => Err(mismatch()),
    }
}

/// Reverses the bytes of each number that the value is made of.
#[inline(always)]
fn swap_bytes(stored: &[u8], widths: &[usize], out: &mut Vec<u8>) -> Result<()> {
    let mut at = 0;
    for width in widths {
        out.extend(slice(stored, at, at + width)?.iter().rev());
        at += width;
    }
    if at == stored.len() { Ok(()) } else { Err(damaged()) }
}

/// A stored `ltree` is a count of labels, and then each label after its length, aligned to eight bytes.
fn ltree(stored: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let mut at = 4;
    for level in 0..u16_at(stored, 0)? {
        if level > 0 {
            out.push(b'.');
        }
        let length = u16_at(stored, at)?;
        out.extend_from_slice(slice(stored, at + 2, at + 2 + length)?);
        at += (2 + length).next_multiple_of(8);
    }
    Ok(())
}

/// A stored `tsvector` is a count, an entry for each word, and then the words, each before its positions.
fn tsvector(stored: &[u8], encoding: Encoding, out: &mut Vec<u8>) -> Result<()> {
    let count = u32_at(stored, 0)?;
    let entries = items::<4>(stored, 4, count)?;
    let words = tail(stored, 4 + 4 * count)?;
    out.extend((count as u32).to_be_bytes());
    let mut read = 0;
    for entry in entries {
        let entry = u32::from_le_bytes(*entry) as usize;
        let start = entry >> 12;
        let end = (entry >> 12) + (entry >> 1 & 0x7FF);
        encoding.append(slice(words, start, end)?, out)?;
        out.push(0);
        let at = end.next_multiple_of(2);
        let positions = if entry & 1 == 1 { items::<2>(words, at + 2, u16_at(words, at)?)? } else { &[] };
        out.extend((positions.len() as u16).to_be_bytes());
        out.extend(positions.iter().flat_map(|&[low, high]| [high, low]));
        // Words that overlap could make a small value into a huge one.
        read += end - start + 2 * positions.len();
        if read > words.len() {
            return Err(damaged());
        }
    }
    Ok(())
}

/// A stored `hstore` is a count of pairs, where each key and each value ends, and then the keys and values.
fn hstore(stored: &[u8], encoding: Encoding, out: &mut Vec<u8>) -> Result<()> {
    const NEW_VERSION: usize = 0x8000_0000;
    const IS_NULL: u32 = 0x4000_0000;
    let header = u32_at(stored, 0)?;
    let count = header & 0x0FFF_FFFF;
    if count > 0 && header & NEW_VERSION == 0 {
        return Err(Error::refused("it is an hstore in the format from before PostgreSQL 9.0")
            .hint("Read the table through a server."));
    }
    let entries = items::<4>(stored, 4, 2 * count)?;
    let texts = tail(stored, 4 + 8 * count)?;
    out.extend((count as u32).to_be_bytes());
    let mut start = 0;
    for entry in entries {
        let entry = u32::from_le_bytes(*entry);
        let at = out.len();
        let end = (entry & (IS_NULL - 1)) as usize;
        let text = slice(texts, start, end)?;
        out.extend((-1_i32).to_be_bytes());
        if entry & IS_NULL == 0 {
            encoding.append(text, out)?;
            let length = (out.len() - at - 4) as u32;
            out[at..at + 4].copy_from_slice(&length.to_be_bytes());
        }
        start = end;
    }
    Ok(())
}
