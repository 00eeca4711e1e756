//! Turns a value's binary form into the text that PostgreSQL prints for it.

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::datetime::{self, Style};
use super::interval::Interval;
use super::literal::{self, Place};
use super::numeric::{self, print_integer};
use super::wire::{self, Shape, fixed};
use super::{PgType, float, hex, vector};
use crate::model::{Cursor, Error, Lsn, Result};

/// The longest text that PostgreSQL prints. Some short binary values have a very long text.
const MAX_TEXT_BYTES: usize = 1 << 30;

pub fn value(pg_type: &PgType, bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let mut cursor = Cursor::new(bytes);
    match pg_type {
        PgType::Cast { from, .. } => return value(from, bytes, out),
        PgType::Bool => out.push(if fixed(bytes)? == [0] { b'f' } else { b't' }),
        PgType::Int2 => print_integer(i16::from_be_bytes(fixed(bytes)?), out),
        PgType::Int4 => print_integer(i32::from_be_bytes(fixed(bytes)?), out),
        PgType::Int8 => print_integer(i64::from_be_bytes(fixed(bytes)?), out),
        PgType::Oid | PgType::Xid => print_integer(u32::from_be_bytes(fixed(bytes)?), out),
        PgType::Xid8 => print_integer(u64::from_be_bytes(fixed(bytes)?), out),
        PgType::Float4 => float::print(f32::from_be_bytes(fixed(bytes)?), out),
        PgType::Float8 => float::print(f64::from_be_bytes(fixed(bytes)?), out),
        PgType::Decimal { .. } | PgType::Numeric | PgType::AutoDecimal { .. } => {
            numeric::print_binary(bytes, out)?
        }
        PgType::Money(format) => format.print(i64::from_be_bytes(fixed(bytes)?).into(), out),
        PgType::Text | PgType::Json | PgType::Enum { .. } => out.extend_from_slice(bytes),
        PgType::Jsonb | PgType::Jsonpath | PgType::Ltree => {
            out.extend_from_slice(wire::versioned_text(bytes)?)
        }
        PgType::Char => one_byte_char(u8::from_be_bytes(fixed(bytes)?), out),
        PgType::Bytea => hex::print_bytea(bytes, out),
        PgType::Uuid => hex::print_uuid(fixed(bytes)?, out),
        PgType::Date => datetime::print_binary_date(i32::from_be_bytes(fixed(bytes)?), out),
        PgType::Time => datetime::print_time(u64::from_be_bytes(fixed(bytes)?), out),
        PgType::Timetz => {
            datetime::print_time(u64::from_be_bytes(cursor.array()?), out);
            datetime::print_zone(i32::from_be_bytes(fixed(cursor.rest())?), out);
        }
        PgType::Timestamp | PgType::Timestamptz => {
            let style = Style::postgres(matches!(pg_type, PgType::Timestamptz));
            datetime::print_binary_timestamp(i64::from_be_bytes(fixed(bytes)?), style, out);
        }
        PgType::Interval { has_infinity } => {
            let interval = Interval::from_binary(bytes)?;
            match interval.infinity().filter(|_| *has_infinity) {
                Some(infinity) => out.extend_from_slice(infinity.as_bytes()),
                None => interval.print(out),
            }
        }
        PgType::Inet | PgType::Cidr => address(cursor, matches!(pg_type, PgType::Cidr), out)?,
        PgType::Macaddr => {
            out.extend(hex::pair(cursor.u8()?));
            cursor.rest().iter().for_each(|&byte| out.extend([b':'].into_iter().chain(hex::pair(byte))));
        }
        PgType::Bit => {
            let length = cursor.u32()? as usize;
            let bits = cursor.bytes(length.div_ceil(8))?;
            cursor.end()?;
            out.extend((0..length).map(|bit| b'0' + (bits[bit / 8] >> (7 - bit % 8) & 1)));
        }
        PgType::PgLsn => write!(out, "{}", Lsn(u64::from_be_bytes(fixed(bytes)?)))?,
        PgType::Tid => write!(out, "({},{})", cursor.u32()?, u16::from_be_bytes(fixed(cursor.rest())?))?,
        PgType::Point => {
            out.push(b'(');
            float::print(f64::from_be_bytes(cursor.array()?), out);
            out.push(b',');
            float::print(f64::from_be_bytes(fixed(cursor.rest())?), out);
            out.push(b')');
        }
        PgType::Tsvector => tsvector(cursor, out)?,
        PgType::Hstore => hstore(cursor, out)?,
        PgType::Vector | PgType::Halfvec => vector::print_binary(pg_type, bytes, out)?,
        PgType::Array { element, delimiter, .. } => array(element, *delimiter as u8, cursor, out)?,
        PgType::Composite { fields, .. } => {
            let mut cursor = wire::composite(bytes, fields.len())?;
            for (index, field) in fields.iter().enumerate() {
                out.push(if index == 0 { b'(' } else { b',' });
                if let Some(bytes) = wire::field(&mut cursor)? {
                    nested(&field.pg_type, bytes, Place::Field, out)?;
                }
            }
            cursor.end()?;
            out.push(b')');
        }
        PgType::Range { bound } => range(bound, bytes, out)?,
        PgType::Multirange { bound } => {
            out.push(b'{');
            for index in 0..cursor.u32()? {
                separate(index, b",", out);
                range(bound, wire::present(&mut cursor)?, out)?;
                check_length(out)?;
            }
            cursor.end()?;
            out.push(b'}');
        }
        PgType::Other => {
            return Err(Error::malformed("it came in binary, and its type can be read only as text"));
        }
    }
    Ok(())
}

/// Prints a `"char"` as PostgreSQL does from 15 on.
pub fn one_byte_char(byte: u8, out: &mut Vec<u8>) {
    match byte {
        0 => {}
        1..128 => out.push(byte),
        128.. => out.extend([b'\\', b'0' + (byte >> 6), b'0' + (byte >> 3 & 7), b'0' + (byte & 7)]),
    }
}

fn separate(index: u32, separator: &[u8], out: &mut Vec<u8>) {
    if index > 0 {
        out.extend_from_slice(separator);
    }
}

pub fn check_length(out: &[u8]) -> Result<()> {
    if out.len() <= MAX_TEXT_BYTES { Ok(()) } else { Err(Error::refused("its text is longer than 1 GiB")) }
}

fn address(mut cursor: Cursor<'_>, always_masked: bool, out: &mut Vec<u8>) -> Result<()> {
    let [_family, mask, _is_cidr, length] = cursor.array()?;
    if length == 4 {
        write!(out, "{}", Ipv4Addr::from(fixed::<4>(cursor.rest())?))?;
    } else {
        let address = Ipv6Addr::from(fixed::<16>(cursor.rest())?);
        match address.to_bits() {
            // PostgreSQL still prints the IPv4-compatible form, which Rust has dropped.
            bits @ 0x1_0000..=0xFFFF_FFFF => write!(out, "::{}", Ipv4Addr::from_bits(bits as u32))?,
            _ => write!(out, "{address}")?,
        }
    }
    if always_masked || usize::from(mask) != cursor.rest().len() * 8 {
        write!(out, "/{mask}")?;
    }
    Ok(())
}

fn tsvector(mut cursor: Cursor<'_>, out: &mut Vec<u8>) -> Result<()> {
    for index in 0..cursor.u32()? {
        separate(index, b" ", out);
        out.push(b'\'');
        // The word ends with a NUL, and need not be UTF-8.
        while let byte @ 1.. = cursor.u8()? {
            out.extend(std::iter::repeat_n(byte, if matches!(byte, b'\'' | b'\\') { 2 } else { 1 }));
        }
        out.push(b'\'');
        for index in 0..cursor.u16()? {
            out.push(if index == 0 { b':' } else { b',' });
            let position = cursor.u16()?;
            print_integer(position & 0x3FFF, out);
            out.extend_from_slice(["", "C", "B", "A"][usize::from(position >> 14)].as_bytes());
        }
    }
    cursor.end()
}

fn hstore(mut cursor: Cursor<'_>, out: &mut Vec<u8>) -> Result<()> {
    let quoted = |text: &[u8], out: &mut Vec<u8>| {
        let start = out.len();
        out.extend_from_slice(text);
        literal::enclose(out, start, |byte| matches!(byte, b'"' | b'\\').then_some(b'\\'));
    };
    for index in 0..cursor.u32()? {
        separate(index, b", ", out);
        quoted(wire::present(&mut cursor)?, out);
        out.extend_from_slice(b"=>");
        match cursor.value()? {
            Some(text) => quoted(text, out),
            None => out.extend_from_slice(b"NULL"),
        }
    }
    cursor.end()
}

fn nested(pg_type: &PgType, bytes: &[u8], place: Place, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    value(pg_type, bytes, out)?;
    literal::quote(out, start, place);
    check_length(out)
}

fn array(element: &PgType, delimiter: u8, mut cursor: Cursor<'_>, out: &mut Vec<u8>) -> Result<()> {
    let shape = Shape::read(&mut cursor)?;
    if !shape.starts_at_one() {
        for (&lower, &length) in shape.lower_bounds().iter().zip(shape.lengths()) {
            write!(out, "[{lower}:{}]", i64::from(lower) + i64::from(length) - 1)?;
        }
        out.push(b'=');
    }
    dimension(element, delimiter, shape.lengths(), &mut cursor, out)?;
    cursor.end()
}

fn dimension(
    element: &PgType,
    delimiter: u8,
    lengths: &[u32],
    cursor: &mut Cursor<'_>,
    out: &mut Vec<u8>,
) -> Result<()> {
    let (&length, inner) = lengths.split_first().unwrap_or((&0, &[]));
    out.push(b'{');
    for index in 0..length {
        separate(index, &[delimiter], out);
        if !inner.is_empty() {
            dimension(element, delimiter, inner, cursor, out)?;
        } else if let Some(bytes) = cursor.value()? {
            nested(element, bytes, Place::Element { delimiter }, out)?;
        } else {
            out.extend_from_slice(b"NULL");
        }
    }
    out.push(b'}');
    Ok(())
}

fn range(bound: &PgType, bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    literal::print_range(wire::range(bytes)?, out, |bytes, out| value(bound, bytes, out))
}
