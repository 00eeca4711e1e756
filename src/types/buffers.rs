//! The growing buffers of one Arrow array, which can also take back a value that turned out not to fit.

use std::mem::take;
use std::sync::Arc;

use arrow_array::types::{
    Date32Type, Decimal128Type, Float32Type, Float64Type, Int16Type, Int32Type, Int64Type,
    TimestampMicrosecondType,
};
use arrow_array::{
    ArrayRef, ArrowPrimitiveType, BinaryArray, BooleanArray, ListArray, PrimitiveArray, StringArray,
    StructArray,
};
use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder, Buffer, NullBuffer, OffsetBuffer};
use arrow_schema::DataType;

use crate::model::{Error, Result};

/// How well a value fitted its column, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    Exact,
    /// A date, a time or a number in it was stored as the nearest one that its column holds.
    Clamped,
    /// It cannot be stored. Parts of it may have been, until [`Buffers::truncate`].
    Unfit,
}

/// The values and the NULLs of one array that is being built.
pub struct Buffers {
    pub values: Values,
    /// The positions of the NULLs. Unlike a bitmap, this costs nothing for a value that is not NULL.
    nulls: Vec<u32>,
}

/// An array's values, by their physical type.
pub enum Values {
    Bool(Vec<bool>),
    I16(Vec<i16>),
    I32(Vec<i32>),
    I64(Vec<i64>),
    I128(Vec<i128>),
    F32(Vec<f32>),
    F64(Vec<f64>),
    Bytes(Offsets, Vec<u8>),
    List(Offsets, Box<Buffers>),
    Struct(Vec<Buffers>),
}

/// Zero, then where each value ends.
pub struct Offsets(Vec<i32>);

impl Default for Offsets {
    fn default() -> Self {
        Self(vec![0])
    }
}

impl Offsets {
    #[inline]
    pub fn push(&mut self, end: usize) -> Result<()> {
        self.0.push(i32::try_from(end).map_err(|_| too_large())?);
        Ok(())
    }

    fn end(&self) -> i32 {
        self.0.last().copied().unwrap_or_default()
    }

    /// Keeps `len` values, and returns where they end.
    fn truncate(&mut self, len: usize) -> usize {
        self.0.truncate(len + 1);
        self.end() as usize
    }

    fn finish(&mut self) -> OffsetBuffer<i32> {
        let offsets = take_values(&mut self.0);
        self.0.push(0);
        OffsetBuffer::new(offsets.into())
    }
}

/// Takes the values, and leaves room for as many again unless that is much, so that the next batch need not
/// grow.
fn take_values<T>(values: &mut Vec<T>) -> Vec<T> {
    let room = if size_of_val(&values[..]) <= 1 << 20 { values.len() + values.len() / 8 } else { 0 };
    std::mem::replace(values, Vec::with_capacity(room))
}

#[cold]
fn too_large() -> Error {
    Error::refused("the value takes more than the 2 GiB that an Arrow array can hold")
}

/// The error of a decoder that meets buffers made for another type.
#[cold]
pub fn mismatch() -> Error {
    Error::malformed("its type does not match its Arrow array")
}

impl Buffers {
    pub fn new(data_type: &DataType) -> Self {
        let values = match data_type {
            DataType::Boolean => Values::Bool(Vec::new()),
            DataType::Int16 => Values::I16(Vec::new()),
            DataType::Int32 | DataType::Date32 => Values::I32(Vec::new()),
            DataType::Int64 | DataType::Timestamp(..) => Values::I64(Vec::new()),
            DataType::Decimal128(..) => Values::I128(Vec::new()),
            DataType::Float32 => Values::F32(Vec::new()),
            DataType::Float64 => Values::F64(Vec::new()),
            DataType::List(element) => {
                Values::List(Offsets::default(), Box::new(Self::new(element.data_type())))
            }
            DataType::Struct(fields) => {
                Values::Struct(fields.iter().map(|field| Self::new(field.data_type())).collect())
            }
            _ => Values::Bytes(Offsets::default(), Vec::new()),
        };
        Self { values, nulls: Vec::new() }
    }

    pub fn len(&self) -> usize {
        match &self.values {
            Values::Bool(values) => values.len(),
            Values::I16(values) => values.len(),
            Values::I32(values) => values.len(),
            Values::I64(values) => values.len(),
            Values::I128(values) => values.len(),
            Values::F32(values) => values.len(),
            Values::F64(values) => values.len(),
            Values::Bytes(offsets, _) | Values::List(offsets, _) => offsets.0.len() - 1,
            Values::Struct(fields) => fields.first().map_or(0, Self::len),
        }
    }

    /// The bytes that every value takes, NULL too.
    pub fn width(&self) -> usize {
        match &self.values {
            Values::Bool(_) => 1,
            Values::I16(_) => 2,
            Values::I32(_) | Values::F32(_) | Values::Bytes(..) | Values::List(..) => 4,
            Values::I64(_) | Values::F64(_) => 8,
            Values::I128(_) => 16,
            Values::Struct(fields) => fields.iter().map(Self::width).sum(),
        }
    }

    /// The bytes held beyond each value's [`Self::width`].
    #[inline]
    pub fn variable_bytes(&self) -> usize {
        match &self.values {
            Values::Bytes(_, data) => data.len(),
            Values::List(_, elements) => elements.len() * elements.width() + elements.variable_bytes(),
            Values::Struct(fields) => fields.iter().map(Self::variable_bytes).sum(),
            _ => 0,
        }
    }

    pub fn push_null(&mut self) {
        self.nulls.push(self.len() as u32);
        match &mut self.values {
            Values::Bool(values) => values.push(false),
            Values::I16(values) => values.push(0),
            Values::I32(values) => values.push(0),
            Values::I64(values) => values.push(0),
            Values::I128(values) => values.push(0),
            Values::F32(values) => values.push(0.0),
            Values::F64(values) => values.push(0.0),
            Values::Bytes(offsets, _) | Values::List(offsets, _) => offsets.0.push(offsets.end()),
            Values::Struct(fields) => fields.iter_mut().for_each(Self::push_null),
        }
    }

    /// Keeps the first `len` values, and nothing of an unfinished one.
    pub fn truncate(&mut self, len: usize) {
        self.nulls.truncate(self.nulls.partition_point(|&position| (position as usize) < len));
        match &mut self.values {
            Values::Bool(values) => values.truncate(len),
            Values::I16(values) => values.truncate(len),
            Values::I32(values) => values.truncate(len),
            Values::I64(values) => values.truncate(len),
            Values::I128(values) => values.truncate(len),
            Values::F32(values) => values.truncate(len),
            Values::F64(values) => values.truncate(len),
            Values::Bytes(offsets, data) => data.truncate(offsets.truncate(len)),
            Values::List(offsets, elements) => elements.truncate(offsets.truncate(len)),
            Values::Struct(fields) => fields.iter_mut().for_each(|field| field.truncate(len)),
        }
    }

    /// Hands the buffers over as an array of the type that they were made for. Text is checked here, all at
    /// once.
    pub fn finish(&mut self, data_type: &DataType) -> Result<ArrayRef> {
        let nulls = self.take_nulls();
        Ok(match (&mut self.values, data_type) {
            (Values::Bool(values), _) => {
                let values = take(values);
                Arc::new(BooleanArray::new(
                    BooleanBuffer::collect_bool(values.len(), |row| values[row]),
                    nulls,
                ))
            }
            (Values::I16(values), _) => primitive::<Int16Type>(values, nulls, data_type),
            (Values::I32(values), DataType::Date32) => primitive::<Date32Type>(values, nulls, data_type),
            (Values::I32(values), _) => primitive::<Int32Type>(values, nulls, data_type),
            (Values::I64(values), DataType::Int64) => primitive::<Int64Type>(values, nulls, data_type),
            (Values::I64(values), _) => primitive::<TimestampMicrosecondType>(values, nulls, data_type),
            (Values::I128(values), _) => primitive::<Decimal128Type>(values, nulls, data_type),
            (Values::F32(values), _) => primitive::<Float32Type>(values, nulls, data_type),
            (Values::F64(values), _) => primitive::<Float64Type>(values, nulls, data_type),
            (Values::Bytes(offsets, data), DataType::Binary) => {
                Arc::new(BinaryArray::try_new(offsets.finish(), Buffer::from_vec(take_values(data)), nulls)?)
            }
            (Values::Bytes(offsets, data), _) => Arc::new(
                StringArray::try_new(offsets.finish(), Buffer::from_vec(take_values(data)), nulls)
                    .map_err(|_| not_utf8())?,
            ),
            (Values::List(offsets, elements), DataType::List(field)) => {
                let elements = elements.finish(field.data_type())?;
                Arc::new(ListArray::try_new(Arc::clone(field), offsets.finish(), elements, nulls)?)
            }
            (Values::Struct(children), DataType::Struct(fields)) => {
                let children =
                    children.iter_mut().zip(fields).map(|(child, field)| child.finish(field.data_type()));
                Arc::new(StructArray::try_new(fields.clone(), children.collect::<Result<_>>()?, nulls)?)
            }
            _ => return Err(mismatch()),
        })
    }

    fn take_nulls(&mut self) -> Option<NullBuffer> {
        if self.nulls.is_empty() {
            return None;
        }
        let mut valid = BooleanBufferBuilder::new(self.len());
        valid.append_n(self.len(), true);
        take(&mut self.nulls).into_iter().for_each(|position| valid.set_bit(position as usize, false));
        Some(NullBuffer::new(valid.finish()))
    }
}

#[cold]
pub fn not_utf8() -> Error {
    Error::malformed("a value is not valid UTF-8")
        .hint("Correct the value, or take the column's bytes with --cast TABLE.COLUMN=bytes.")
}

fn primitive<T: ArrowPrimitiveType>(
    values: &mut Vec<T::Native>,
    nulls: Option<NullBuffer>,
    data_type: &DataType,
) -> ArrayRef {
    Arc::new(PrimitiveArray::<T>::new(take_values(values).into(), nulls).with_data_type(data_type.clone()))
}

/// Appends an interval to the fields of its struct.
pub fn push_interval(fields: &mut [Buffers], interval: super::interval::Interval) -> Result<()> {
    let [months, days, microseconds] = fields else { return Err(mismatch()) };
    let (Values::I32(months), Values::I32(days), Values::I64(microseconds)) =
        (&mut months.values, &mut days.values, &mut microseconds.values)
    else {
        return Err(mismatch());
    };
    months.push(interval.months);
    days.push(interval.days);
    microseconds.push(interval.microseconds);
    Ok(())
}

/// A range, with its bounds in any form. An absent bound is no bound.
#[derive(Default)]
pub struct Range<T> {
    pub bounds: [Option<T>; 2],
    pub inclusive: [bool; 2],
    pub empty: bool,
}

/// Appends a range to its struct, leaving the bounds to `push_bound`.
pub fn push_range<T>(
    buffers: &mut Buffers,
    range: Range<T>,
    push_bound: impl Fn(&mut Buffers, T) -> Result<Fit>,
) -> Result<Fit> {
    let Values::Struct(fields) = &mut buffers.values else { return Err(mismatch()) };
    let (bounds, flags) = fields.split_at_mut_checked(2).ok_or_else(mismatch)?;
    let mut fit = Fit::Exact;
    for (buffers, bound) in bounds.iter_mut().zip(range.bounds) {
        match bound {
            Some(bound) => fit = fit.max(push_bound(buffers, bound)?),
            None => buffers.push_null(),
        }
    }
    for (buffers, flag) in flags.iter_mut().zip([range.inclusive[0], range.inclusive[1], range.empty]) {
        let Values::Bool(values) = &mut buffers.values else { return Err(mismatch()) };
        values.push(flag);
    }
    Ok(fit)
}
