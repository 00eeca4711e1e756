//! Reads the values of an Arrow array back, to print them as PostgreSQL does or as JSON.

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Date32Type, Decimal128Type, Float32Type, Float64Type, Int16Type, Int32Type, Int64Type,
    TimestampMicrosecondType,
};
use arrow_array::{Array, ArrowPrimitiveType, BinaryArray, BooleanArray, StringArray};
use arrow_buffer::NullBuffer;
use arrow_schema::Fields;

use super::buffers::{Range, mismatch};
use super::datetime::{self, Style};
use super::float::{self, Float};
use super::interval::Interval;
use super::literal::{self, Place};
use super::numeric::{print_decimal, print_integer, print_trimmed};
use super::{MoneyFormat, PgType, hex};
use crate::model::Result;

/// An array, matched with its PostgreSQL type once so that each value is cheap to reach.
pub struct Cells<'a> {
    nulls: Option<&'a NullBuffer>,
    values: Values<'a>,
}

enum Values<'a> {
    Bool(&'a BooleanArray),
    Int2(&'a [i16]),
    Int4(&'a [i32]),
    Int8(&'a [i64]),
    Float4(&'a [f32]),
    Float8(&'a [f64]),
    Decimal(&'a [i128], u8),
    /// Its scale says nothing of how the source printed it.
    AutoDecimal(&'a [i128], u8),
    Money(&'a [i128], &'a MoneyFormat),
    Text(&'a StringArray),
    Bytea(&'a BinaryArray),
    Date(&'a [i32]),
    Timestamp {
        values: &'a [i64],
        zoned: bool,
    },
    /// Without a `place` the items are never quoted: they are ranges, or the rows of a deeper array.
    List {
        offsets: &'a [i32],
        items: Box<Cells<'a>>,
        delimiter: u8,
        place: Option<Place>,
    },
    Struct {
        kind: StructKind,
        fields: &'a Fields,
        children: Vec<Cells<'a>>,
    },
}

#[derive(Clone, Copy)]
enum StructKind {
    Interval,
    Composite,
    Range,
}

impl<'a> Cells<'a> {
    pub fn new(pg_type: &'a PgType, array: &'a dyn Array) -> Result<Self> {
        Self::of(pg_type, array).ok_or_else(mismatch)
    }

    fn of(pg_type: &'a PgType, array: &'a dyn Array) -> Option<Self> {
        let values = match pg_type {
            PgType::Cast { to, .. } => return Self::of(to, array),
            PgType::Bool => Values::Bool(array.as_boolean_opt()?),
            PgType::Int2 => Values::Int2(primitive::<Int16Type>(array)?),
            PgType::Int4 => Values::Int4(primitive::<Int32Type>(array)?),
            PgType::Int8 | PgType::Oid => Values::Int8(primitive::<Int64Type>(array)?),
            PgType::Float4 => Values::Float4(primitive::<Float32Type>(array)?),
            PgType::Float8 => Values::Float8(primitive::<Float64Type>(array)?),
            PgType::Decimal { scale, .. } => Values::Decimal(primitive::<Decimal128Type>(array)?, *scale),
            PgType::AutoDecimal { scale } => Values::AutoDecimal(primitive::<Decimal128Type>(array)?, *scale),
            PgType::Money(format) => Values::Money(primitive::<Decimal128Type>(array)?, format),
            PgType::Bytea => Values::Bytea(array.as_binary_opt()?),
            PgType::Date => Values::Date(primitive::<Date32Type>(array)?),
            PgType::Timestamp | PgType::Timestamptz => Values::Timestamp {
                values: primitive::<TimestampMicrosecondType>(array)?,
                zoned: matches!(pg_type, PgType::Timestamptz),
            },
            PgType::Interval { .. } => {
                return Self::of_struct(
                    StructKind::Interval,
                    &[&PgType::Int4, &PgType::Int4, &PgType::Int8],
                    array,
                );
            }
            PgType::Array { element, depth, delimiter } => {
                return Self::of_array(element, *depth, *delimiter as u8, array);
            }
            PgType::Composite { fields, .. } => {
                let types: Vec<_> = fields.iter().map(|field| &field.pg_type).collect();
                return Self::of_struct(StructKind::Composite, &types, array);
            }
            PgType::Range { bound } => return Self::of_range(bound, array),
            PgType::Multirange { bound } => {
                return Self::of_list(array, b',', None, |ranges| Self::of_range(bound, ranges));
            }
            _ => Values::Text(array.as_string_opt()?),
        };
        Some(Self { nulls: array.nulls(), values })
    }

    fn of_array(element: &'a PgType, depth: u8, delimiter: u8, array: &'a dyn Array) -> Option<Self> {
        match depth {
            ..=1 => Self::of_list(array, delimiter, Some(Place::Element { delimiter }), |items| {
                Self::of(element, items)
            }),
            _ => Self::of_list(array, delimiter, None, |rows| {
                Self::of_array(element, depth - 1, delimiter, rows)
            }),
        }
    }

    fn of_list(
        array: &'a dyn Array,
        delimiter: u8,
        place: Option<Place>,
        items: impl FnOnce(&'a dyn Array) -> Option<Self>,
    ) -> Option<Self> {
        let list = array.as_list_opt::<i32>()?;
        let items = Box::new(items(list.values().as_ref())?);
        Some(Self {
            nulls: array.nulls(),
            values: Values::List { offsets: list.value_offsets(), items, delimiter, place },
        })
    }

    fn of_range(bound: &'a PgType, array: &'a dyn Array) -> Option<Self> {
        Self::of_struct(
            StructKind::Range,
            &[bound, bound, &PgType::Bool, &PgType::Bool, &PgType::Bool],
            array,
        )
    }

    fn of_struct(kind: StructKind, types: &[&'a PgType], array: &'a dyn Array) -> Option<Self> {
        let array = array.as_struct_opt().filter(|array| array.num_columns() == types.len())?;
        let children =
            types.iter().zip(array.columns()).map(|(pg_type, child)| Self::of(pg_type, child.as_ref()));
        let values =
            Values::Struct { kind, fields: array.fields(), children: children.collect::<Option<_>>()? };
        Some(Self { nulls: array.nulls(), values })
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.is_some_and(|nulls| nulls.is_null(row))
    }

    /// Prints a value that is not NULL, as its type's output function does.
    pub fn print(&self, row: usize, out: &mut Vec<u8>) -> Result<()> {
        match &self.values {
            Values::Bool(values) => out.push(if values.value(row) { b't' } else { b'f' }),
            Values::Int2(values) => print_integer(values[row], out),
            Values::Int4(values) => print_integer(values[row], out),
            Values::Int8(values) => print_integer(values[row], out),
            Values::Float4(values) => float::print(values[row], out),
            Values::Float8(values) => float::print(values[row], out),
            Values::Decimal(values, scale) => print_decimal(values[row], *scale, out),
            Values::AutoDecimal(values, scale) => print_trimmed(values[row], *scale, out),
            Values::Money(values, format) => format.print(values[row], out),
            Values::Text(values) => out.extend_from_slice(values.value(row).as_bytes()),
            Values::Bytea(values) => hex::print_bytea(values.value(row), out),
            Values::Date(values) => datetime::print_date(values[row], out),
            Values::Timestamp { values, zoned } => {
                datetime::print_timestamp(values[row], Style::postgres(*zoned), out)
            }
            Values::List { offsets, items, delimiter, place } => {
                out.push(b'{');
                for (index, item) in (offsets[row] as usize..offsets[row + 1] as usize).enumerate() {
                    out.extend((index > 0).then_some(*delimiter));
                    items.print_nested(item, *place, b"NULL", out)?;
                }
                out.push(b'}');
            }
            Values::Struct { kind: StructKind::Composite, .. } => self.print_composite(row, |_| None, out)?,
            Values::Struct { kind: StructKind::Interval, children, .. } => {
                interval(children, row).ok_or_else(mismatch)?.print(out);
            }
            Values::Struct { kind: StructKind::Range, children, .. } => {
                literal::print_range(range(children, row).ok_or_else(mismatch)?, out, |bound, out| {
                    bound.print(row, out)
                })?;
            }
        }
        Ok(())
    }

    /// Prints a composite that is not NULL, with the text that `rescued` has for a field in that field's
    /// place.
    pub fn print_composite<'t>(
        &self,
        row: usize,
        rescued: impl Fn(usize) -> Option<&'t str>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let Values::Struct { children, .. } = &self.values else { return Err(mismatch()) };
        out.push(b'(');
        for (index, child) in children.iter().enumerate() {
            out.extend((index > 0).then_some(b','));
            match rescued(index) {
                Some(text) => {
                    let start = out.len();
                    out.extend_from_slice(text.as_bytes());
                    literal::quote(out, start, Place::Field);
                }
                None => child.print_nested(row, Some(Place::Field), b"", out)?,
            }
        }
        out.push(b')');
        Ok(())
    }

    fn print_nested(&self, row: usize, place: Option<Place>, null: &[u8], out: &mut Vec<u8>) -> Result<()> {
        if self.is_null(row) {
            out.extend_from_slice(null);
            return Ok(());
        }
        let start = out.len();
        self.print(row, out)?;
        if let Some(place) = place {
            literal::quote(out, start, place);
        }
        Ok(())
    }

    /// Prints a value, or NULL, as JSON of the same shape as its Arrow type.
    pub fn print_json(&self, row: usize, out: &mut Vec<u8>) -> Result<()> {
        match &self.values {
            _ if self.is_null(row) => out.extend_from_slice(b"null"),
            Values::Bool(values) => out.extend_from_slice(if values.value(row) { b"true" } else { b"false" }),
            Values::Int2(_)
            | Values::Int4(_)
            | Values::Int8(_)
            | Values::Decimal(..)
            | Values::AutoDecimal(..) => self.print(row, out)?,
            Values::Float4(values) => print_json_float(values[row], out),
            Values::Float8(values) => print_json_float(values[row], out),
            Values::Money(values, format) => print_decimal(values[row], format.scale, out),
            Values::Text(values) => print_json_string(values.value(row), out)?,
            Values::Bytea(values) => in_quotes(out, |out| {
                out.push(b'\\');
                hex::print_bytea(values.value(row), out);
            }),
            Values::Date(values) => in_quotes(out, |out| datetime::print_date(values[row], out)),
            Values::Timestamp { values, zoned } => {
                in_quotes(out, |out| datetime::print_timestamp(values[row], Style::iso_8601(*zoned), out));
            }
            Values::List { offsets, items, .. } => {
                out.push(b'[');
                for (index, item) in (offsets[row] as usize..offsets[row + 1] as usize).enumerate() {
                    out.extend((index > 0).then_some(b','));
                    items.print_json(item, out)?;
                }
                out.push(b']');
            }
            Values::Struct { fields, children, .. } => {
                out.push(b'{');
                for (index, (field, child)) in fields.iter().zip(children).enumerate() {
                    out.extend((index > 0).then_some(b','));
                    print_json_string(field.name(), out)?;
                    out.push(b':');
                    child.print_json(row, out)?;
                }
                out.push(b'}');
            }
        }
        Ok(())
    }
}

fn primitive<T: ArrowPrimitiveType>(array: &dyn Array) -> Option<&[T::Native]> {
    Some(array.as_primitive_opt::<T>()?.values())
}

fn interval(children: &[Cells<'_>], row: usize) -> Option<Interval> {
    let [months, days, microseconds] = children else { return None };
    match (&months.values, &days.values, &microseconds.values) {
        (Values::Int4(months), Values::Int4(days), Values::Int8(microseconds)) => {
            Some(Interval { months: months[row], days: days[row], microseconds: microseconds[row] })
        }
        _ => None,
    }
}

fn range<'c, 'a>(children: &'c [Cells<'a>], row: usize) -> Option<Range<&'c Cells<'a>>> {
    let [lower, upper, lower_inclusive, upper_inclusive, empty] = children else { return None };
    let flag = |cells: &Cells<'_>| matches!(cells.values, Values::Bool(flags) if flags.value(row));
    Some(Range {
        bounds: [lower, upper].map(|bound| (!bound.is_null(row)).then_some(bound)),
        inclusive: [flag(lower_inclusive), flag(upper_inclusive)],
        empty: flag(empty),
    })
}

fn in_quotes(out: &mut Vec<u8>, print: impl FnOnce(&mut Vec<u8>)) {
    out.push(b'"');
    print(out);
    out.push(b'"');
}

/// Keeps the `.0` of a whole number, without which readers take it for an integer and lose the sign of zero.
fn print_json_float<F: Float>(value: F, out: &mut Vec<u8>) {
    if value.into().is_finite() {
        out.extend_from_slice(ryu::Buffer::new().format_finite(value).as_bytes());
    } else {
        in_quotes(out, |out| float::print(value, out));
    }
}

fn print_json_string(text: &str, out: &mut Vec<u8>) -> Result<()> {
    Ok(serde_json::to_writer(out, text).map_err(std::io::Error::from)?)
}
