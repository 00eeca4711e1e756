//! Gives a whole Arrow array another column's type, and rescues what that cannot hold.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, Decimal128Array, ListArray, StructArray};
use arrow_schema::DataType;

use super::{Cells, Column, PgType, RowsBuilder, Width, numeric, rescued};
use crate::model::Result;

/// Converts an array by way of PostgreSQL's text for each value. `rescued` has the column's texts under
/// `key`, and is updated: a value that was rescued and now fits is removed from it.
pub fn convert(
    from: &Column,
    to: &Column,
    array: &ArrayRef,
    rescued: &mut ArrayRef,
    key: &str,
) -> Result<ArrayRef> {
    // Bytes print in hexadecimal, which a cast to bytes would take for the text itself.
    if [from, to].iter().all(|column| *column.pg_type.stored() == PgType::Bytea) {
        return Ok(Arc::clone(array));
    }
    let only_gains_decimals =
        to.pg_type.has_auto_decimal() && from.pg_type == to.pg_type.with_width(Width::Text);
    if only_gains_decimals && let Some(decimals) = parse_decimals(array, &to.pg_type.data_type()) {
        return Ok(decimals);
    }
    let cells = Cells::new(&from.pg_type, array)?;
    let mut builder = RowsBuilder::new(std::slice::from_ref(to));
    let mut text = Vec::new();
    for row in 0..array.len() {
        if rescued::print(&cells, rescued, key, row, &mut text)? {
            builder.push_foreign_text(0, &text)?;
        } else {
            builder.push_null(0);
        }
        builder.end_row();
    }
    let mut rows = builder.finish()?;
    rescued::replace(rescued, key, rows.rescued_values > 0, |row| {
        Ok(rescued::texts(&rows.rescued, row)?.remove(&to.name))
    })?;
    Ok(rows.columns.swap_remove(0))
}

/// The fast path for numerics that are strings, wherever `to` has a decimal. `None` unless all fit exactly.
fn parse_decimals(array: &ArrayRef, to: &DataType) -> Option<ArrayRef> {
    let nulls = array.nulls().cloned();
    Some(match to {
        _ if array.data_type() == to => Arc::clone(array),
        DataType::List(element) => {
            let list = array.as_list_opt::<i32>()?;
            let values = parse_decimals(list.values(), element.data_type())?;
            Arc::new(ListArray::try_new(Arc::clone(element), list.offsets().clone(), values, nulls).ok()?)
        }
        DataType::Struct(fields) => {
            let children = array.as_struct_opt()?.columns().iter().zip(fields);
            let children = children.map(|(child, field)| parse_decimals(child, field.data_type()));
            Arc::new(StructArray::try_new(fields.clone(), children.collect::<Option<_>>()?, nulls).ok()?)
        }
        DataType::Decimal128(precision, scale) => {
            let mut values = Vec::with_capacity(array.len());
            for text in array.as_string_opt::<i32>()? {
                values.push(match text {
                    Some(text) => {
                        numeric::from_text(text.as_bytes(), *precision, scale.unsigned_abs()).ok()??
                    }
                    None => 0,
                });
            }
            Arc::new(Decimal128Array::new(values.into(), nulls).with_data_type(to.clone()))
        }
        _ => return None,
    })
}
