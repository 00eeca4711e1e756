//! Decodes values as PostgreSQL's send functions write them.

use super::buffers::{Buffers, Fit, Values, mismatch, push_interval, push_range};
use super::interval::Interval;
use super::numeric::MAX_PRECISION;
use super::wire::{self, Shape, fixed};
use super::{Column, PgType, datetime, float, hex, numeric, print};
use crate::model::{Cursor, Result};

/// Appends one value. This is the hot path: everyday types are decoded in line, and the rest behind a call.
#[inline(always)]
pub fn push(buffers: &mut Buffers, pg_type: &PgType, bytes: &[u8]) -> Result<Fit> {
    match (pg_type, &mut buffers.values) {
        (PgType::Bool, Values::Bool(values)) => values.push(fixed(bytes)? != [0]),
        (PgType::Int2, Values::I16(values)) => values.push(i16::from_be_bytes(fixed(bytes)?)),
        (PgType::Int4, Values::I32(values)) => values.push(i32::from_be_bytes(fixed(bytes)?)),
        (PgType::Int8, Values::I64(values)) => values.push(i64::from_be_bytes(fixed(bytes)?)),
        (PgType::Float4, Values::F32(values)) => {
            values.push(float::one_nan32(f32::from_be_bytes(fixed(bytes)?)))
        }
        (PgType::Float8, Values::F64(values)) => {
            values.push(float::one_nan64(f64::from_be_bytes(fixed(bytes)?)))
        }
        (PgType::Decimal { precision, scale }, Values::I128(values)) => {
            let Some(value) = numeric::from_binary(bytes, *precision, *scale)? else { return Ok(Fit::Unfit) };
            values.push(value);
        }
        (PgType::Date, Values::I32(values)) => {
            let (days, fit) = datetime::date_from_binary(i32::from_be_bytes(fixed(bytes)?));
            values.push(days);
            return Ok(fit);
        }
        (PgType::Timestamp | PgType::Timestamptz, Values::I64(values)) => {
            let (microseconds, fit) = datetime::timestamp_from_binary(i64::from_be_bytes(fixed(bytes)?));
            values.push(microseconds);
            return Ok(fit);
        }
        (PgType::Text | PgType::Json | PgType::Enum { .. } | PgType::Bytea, Values::Bytes(offsets, data)) => {
            data.extend_from_slice(bytes);
            offsets.push(data.len())?;
        }
        (PgType::Jsonb, Values::Bytes(offsets, data)) => {
            data.extend_from_slice(wire::versioned_text(bytes)?);
            offsets.push(data.len())?;
        }
        (PgType::Uuid, Values::Bytes(offsets, data)) => {
            hex::print_uuid(fixed(bytes)?, data);
            offsets.push(data.len())?;
        }
        _ => return push_rarer(buffers, pg_type, bytes),
    }
    Ok(Fit::Exact)
}

#[inline(never)]
fn push_rarer(buffers: &mut Buffers, pg_type: &PgType, bytes: &[u8]) -> Result<Fit> {
    match (pg_type, &mut buffers.values) {
        (PgType::Oid, Values::I64(values)) => values.push(u32::from_be_bytes(fixed(bytes)?).into()),
        (PgType::AutoDecimal { scale }, Values::I128(values)) => {
            let Some(value) = numeric::from_binary(bytes, MAX_PRECISION, *scale)? else {
                let mut text = Vec::new();
                numeric::print_binary(bytes, &mut text)?;
                return super::cast::push_rounded(values, &text, MAX_PRECISION, *scale);
            };
            values.push(value);
        }
        (PgType::Money(_), Values::I128(values)) => values.push(i64::from_be_bytes(fixed(bytes)?).into()),
        (PgType::Interval { has_infinity }, Values::Struct(fields)) => {
            let interval = Interval::from_binary(bytes)?;
            if *has_infinity && interval.infinity().is_some() {
                return Ok(Fit::Unfit);
            }
            push_interval(fields, interval)?;
        }
        (PgType::Array { element, depth, .. }, _) => return push_array(buffers, element, *depth, bytes),
        (PgType::Composite { fields, .. }, Values::Struct(children)) => {
            return push_composite(children, fields, bytes);
        }
        (PgType::Range { bound }, _) => return push_one_range(buffers, bound, bytes),
        (PgType::Multirange { bound }, Values::List(offsets, ranges)) => {
            let mut cursor = Cursor::new(bytes);
            let mut fit = Fit::Exact;
            for _ in 0..cursor.u32()? {
                fit = fit.max(push_one_range(ranges, bound, wire::present(&mut cursor)?)?);
                if fit == Fit::Unfit {
                    return Ok(fit);
                }
            }
            cursor.end()?;
            offsets.push(ranges.len())?;
            return Ok(fit);
        }
        (PgType::Cast { from, to }, _) => return super::cast::push_binary(buffers, from, to, bytes),
        (_, Values::Bytes(offsets, data)) => {
            print::value(pg_type, bytes, data)?;
            offsets.push(data.len())?;
        }
        _ => return Err(mismatch()),
    }
    Ok(Fit::Exact)
}

fn push_nested(buffers: &mut Buffers, pg_type: &PgType, value: Option<&[u8]>) -> Result<Fit> {
    match value {
        Some(bytes) => push(buffers, pg_type, bytes),
        None => {
            buffers.push_null();
            Ok(Fit::Exact)
        }
    }
}

fn push_array(buffers: &mut Buffers, element: &PgType, depth: u8, bytes: &[u8]) -> Result<Fit> {
    let mut cursor = Cursor::new(bytes);
    let shape = Shape::read(&mut cursor)?;
    let fit = match shape.lengths() {
        [] => push_dimension(buffers, element, &[0], &mut cursor)?,
        lengths if lengths.len() == usize::from(depth) && shape.starts_at_one() => {
            push_dimension(buffers, element, lengths, &mut cursor)?
        }
        _ => Fit::Unfit,
    };
    if fit != Fit::Unfit {
        cursor.end()?;
    }
    Ok(fit)
}

fn push_dimension(
    buffers: &mut Buffers,
    element: &PgType,
    lengths: &[u32],
    cursor: &mut Cursor<'_>,
) -> Result<Fit> {
    let (Values::List(offsets, items), [length, inner @ ..]) = (&mut buffers.values, lengths) else {
        return Err(mismatch());
    };
    let mut fit = Fit::Exact;
    for _ in 0..*length {
        fit = fit.max(match inner {
            [] => push_nested(items, element, cursor.value()?)?,
            _ => push_dimension(items, element, inner, cursor)?,
        });
        if fit == Fit::Unfit {
            return Ok(fit);
        }
    }
    offsets.push(items.len())?;
    Ok(fit)
}

fn push_composite(children: &mut [Buffers], fields: &[Column], bytes: &[u8]) -> Result<Fit> {
    let mut cursor = wire::composite(bytes, fields.len())?;
    let mut fit = Fit::Exact;
    for (child, field) in children.iter_mut().zip(fields) {
        fit = fit.max(push_nested(child, &field.pg_type, wire::field(&mut cursor)?)?);
    }
    cursor.end()?;
    Ok(fit)
}

fn push_one_range(buffers: &mut Buffers, bound: &PgType, bytes: &[u8]) -> Result<Fit> {
    push_range(buffers, wire::range(bytes)?, |buffers, bytes| push_nested(buffers, bound, Some(bytes)))
}
