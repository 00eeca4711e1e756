//! Decodes values as PostgreSQL's output functions write them, under the settings that every session is
//! given.

use std::str::FromStr;

use super::buffers::{Buffers, Fit, Values, mismatch, push_interval, push_range};
use super::interval::Interval;
use super::literal::Literal;
use super::{Column, PgType, datetime, float, hex, money, numeric, print};
use crate::model::{Error, Result};

/// Appends one value.
pub fn push(buffers: &mut Buffers, pg_type: &PgType, text: &[u8]) -> Result<Fit> {
    match (pg_type, &mut buffers.values) {
        (PgType::Bool, Values::Bool(values)) => values.push(match text {
            b"t" => true,
            b"f" => false,
            _ => return Err(not("a boolean")),
        }),
        (PgType::Cast { to, .. }, _) => return super::cast::push(buffers, to, text),
        (PgType::Int2, Values::I16(values)) => values.push(number(text)?),
        (PgType::Int4, Values::I32(values)) => values.push(number(text)?),
        (PgType::Int8, Values::I64(values)) => values.push(number(text)?),
        (PgType::Oid, Values::I64(values)) => values.push(number::<u32>(text)?.into()),
        (PgType::Float4, Values::F32(values)) => values.push(float::one_nan32(number(text)?)),
        (PgType::Float8, Values::F64(values)) => values.push(float::one_nan64(number(text)?)),
        (PgType::Decimal { precision, scale }, Values::I128(values)) => {
            let Some(value) = numeric::from_text(text, *precision, *scale)? else { return Ok(Fit::Unfit) };
            values.push(value);
        }
        (PgType::AutoDecimal { scale }, Values::I128(values)) => {
            return super::cast::push_rounded(values, text, numeric::MAX_PRECISION, *scale);
        }
        (PgType::Money(_), Values::I128(values)) => {
            values.push(money::from_text(text).ok_or_else(|| not("money"))?.into())
        }
        (PgType::Date, Values::I32(values)) => {
            let (days, fit) = datetime::date_from_text(text).ok_or_else(|| not("a date in the ISO style"))?;
            values.push(days);
            return Ok(fit);
        }
        (PgType::Timestamp | PgType::Timestamptz, Values::I64(values)) => {
            let (microseconds, fit) =
                datetime::timestamp_from_text(text).ok_or_else(|| not("a timestamp in the ISO style"))?;
            values.push(microseconds);
            return Ok(fit);
        }
        (PgType::Interval { .. }, _) if matches!(text, b"infinity" | b"-infinity") => return Ok(Fit::Unfit),
        (PgType::Interval { .. }, Values::Struct(fields)) => {
            push_interval(
                fields,
                Interval::from_text(text).ok_or_else(|| not("an interval in the postgres style"))?,
            )?;
        }
        // Only an array with a lower bound other than 1 is printed with its bounds.
        (PgType::Array { .. }, _) if text.starts_with(b"[") => return Ok(Fit::Unfit),
        (PgType::Array { element, depth, delimiter }, _) => {
            return whole(text, |literal| {
                push_dimension(buffers, element, *depth, *delimiter as u8, literal)
            });
        }
        (PgType::Composite { fields, .. }, Values::Struct(children)) => {
            return whole(text, |literal| push_composite(children, fields, literal));
        }
        (PgType::Range { bound }, _) => {
            return whole(text, |literal| push_one_range(buffers, bound, literal));
        }
        (PgType::Multirange { bound }, _) => {
            return whole(text, |literal| {
                push_list(buffers, b',', literal, |ranges, literal| push_one_range(ranges, bound, literal))
            });
        }
        (_, Values::Bytes(offsets, data)) => {
            match (pg_type, text) {
                (PgType::Bytea, _) => {
                    hex::parse_bytea(text, data).ok_or_else(|| not("a bytea in the hex format"))?
                }
                // PostgreSQL 14 prints a byte over 127 as it is, which is not UTF-8.
                (PgType::Char, [byte]) => print::one_byte_char(*byte, data),
                _ => data.extend_from_slice(text),
            }
            offsets.push(data.len())?;
        }
        _ => return Err(mismatch()),
    }
    Ok(Fit::Exact)
}

/// The value itself stays out of the message, since it may be a secret.
#[cold]
fn not(what: &str) -> Error {
    Error::malformed(format!("its text is not {what}"))
}

fn number<T: FromStr>(text: &[u8]) -> Result<T> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or_else(|| not("a number of its type"))
}

fn whole(text: &[u8], read: impl FnOnce(&mut Literal<'_>) -> Result<Fit>) -> Result<Fit> {
    let mut literal = Literal::new(text);
    let fit = read(&mut literal)?;
    if fit != Fit::Unfit {
        literal.end()?;
    }
    Ok(fit)
}

fn push_nested(buffers: &mut Buffers, pg_type: &PgType, text: Option<&[u8]>) -> Result<Fit> {
    match text {
        Some(text) => push(buffers, pg_type, text),
        None => {
            buffers.push_null();
            Ok(Fit::Exact)
        }
    }
}

/// Appends a list in braces.
fn push_list(
    buffers: &mut Buffers,
    delimiter: u8,
    literal: &mut Literal<'_>,
    push_item: impl Fn(&mut Buffers, &mut Literal<'_>) -> Result<Fit>,
) -> Result<Fit> {
    let Values::List(offsets, items) = &mut buffers.values else { return Err(mismatch()) };
    literal.expect(b'{')?;
    let mut fit = Fit::Exact;
    let mut more = !literal.starts_with(b'}');
    while more {
        fit = fit.max(push_item(items, literal)?);
        if fit == Fit::Unfit {
            return Ok(fit);
        }
        more = literal.skip(delimiter);
    }
    literal.expect(b'}')?;
    offsets.push(items.len())?;
    Ok(fit)
}

fn push_dimension(
    buffers: &mut Buffers,
    element: &PgType,
    depth: u8,
    delimiter: u8,
    literal: &mut Literal<'_>,
) -> Result<Fit> {
    push_list(buffers, delimiter, literal, |items, literal| match (depth > 1, literal.starts_with(b'{')) {
        (true, true) => push_dimension(items, element, depth - 1, delimiter, literal),
        (false, false) => push_nested(items, element, literal.element(delimiter)?.as_deref()),
        _ => Ok(Fit::Unfit),
    })
}

fn push_composite(children: &mut [Buffers], fields: &[Column], literal: &mut Literal<'_>) -> Result<Fit> {
    let mut fit = Fit::Exact;
    for (index, (child, field)) in children.iter_mut().zip(fields).enumerate() {
        literal.expect(if index == 0 { b'(' } else { b',' })?;
        fit = fit.max(push_nested(child, &field.pg_type, literal.field()?.as_deref())?);
    }
    literal.expect(b')')?;
    Ok(fit)
}

fn push_one_range(buffers: &mut Buffers, bound: &PgType, literal: &mut Literal<'_>) -> Result<Fit> {
    push_range(buffers, literal.range()?, |buffers, text| push(buffers, bound, &text))
}
