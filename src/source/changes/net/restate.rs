//! Reads the changes that the plan keeps, and restates them against the start of the range.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use arrow_array::builder::{ListBuilder, StringBuilder};
use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BooleanArray, RecordBatch, StringArray};
use arrow_row::{RowConverter, SortField};
use arrow_schema::DataType;
use arrow_select::interleave::interleave;
use arrow_select::nullif::nullif;
use roaring::RoaringTreemap;

use super::ChangeLog;
use super::plan::Plan;
use super::sorter::{Sorted, Sorter};
use crate::model::change::{BEFORE, after};
use crate::model::{Cursor, Error, Result, Stop};
use crate::source::changes::{BatchVisitor, ChangeSchema, ExtraColumn};
use crate::types::rescued::{self, Texts};

/// A batch is cut when the values that it takes from other changes come to this much.
const TRANSFERRED_BYTES: usize = 8 << 20;

/// A value for one row of the batch that is being restated.
struct Transferred {
    row: usize,
    /// What the donor's `_rescued` has for the column.
    texts: Texts,
    /// In Arrow's row format.
    value: Vec<u8>,
}

/// By column.
type Transfers = BTreeMap<usize, Vec<Transferred>>;

pub(super) fn restate(
    table: &ChangeSchema,
    log: &dyn ChangeLog,
    plan: Plan,
    memory: usize,
    stop: &Stop,
    each: BatchVisitor<'_>,
) -> Result<()> {
    let Plan { kept, existed, donors, transfers } = plan;
    let mut values = read_donors(table, log, &donors, transfers.into_sorted()?, memory, stop)?;
    let mut ordinals = kept.iter();
    log.read_rows(&kept, &mut |mut rest| {
        stop.check()?;
        while rest.num_rows() > 0 {
            let mut existing = Vec::new();
            let mut transfers = Transfers::new();
            let mut bytes = 0;
            for ordinal in ordinals.by_ref().take(rest.num_rows()) {
                bytes += take_values(&mut values, ordinal, existing.len(), &mut transfers)?;
                existing.push(existed.contains(ordinal));
                if bytes >= TRANSFERRED_BYTES {
                    break;
                }
            }
            if existing.is_empty() {
                return Err(Error::malformed(format!(
                    "the changes of {} differ between two readings",
                    table.name
                )));
            }
            each(restate_batch(table, &rest.slice(0, existing.len()), &existing, &transfers)?)?;
            rest = rest.slice(existing.len(), rest.num_rows() - existing.len());
        }
        Ok(())
    })
}

/// Gives the values that the `transfers` ask for, sorted by the change that takes them.
fn read_donors(
    table: &ChangeSchema,
    log: &dyn ChangeLog,
    donors: &RoaringTreemap,
    mut transfers: Sorted,
    memory: usize,
    stop: &Stop,
) -> Result<Sorted> {
    let mut values = Sorter::new(memory);
    if donors.is_empty() {
        return values.into_sorted();
    }
    let mut ordinals = donors.iter();
    log.read_rows(donors, &mut |batch| {
        stop.check()?;
        let mut encoded = BTreeMap::new();
        for (row, donor) in (0..batch.num_rows()).zip(&mut ordinals) {
            while let Some((_, transfer)) = transfers.peek().filter(|(from, _)| *from == donor) {
                let mut transfer = Cursor::new(transfer);
                let kept = transfer.i64()?.cast_unsigned();
                let column = transfer.u32()? as usize;
                if let Entry::Vacant(place) = encoded.entry(column) {
                    let array = batch.column(column);
                    place.insert(converter(array)?.convert_columns(std::slice::from_ref(array))?);
                }
                let mut texts =
                    rescued::texts(batch.column(table.decoded_columns.len() + after::RESCUED), row)?;
                texts.retain(|name, _| is_text_of(table, column, name));
                let texts = serde_json::to_vec(&texts).map_err(Error::malformed_from)?;
                let header = [column as u32, texts.len() as u32].map(u32::to_be_bytes);
                values.push(kept, &[header.as_flattened(), &texts, encoded[&column].row(row).data()])?;
                transfers.advance()?;
            }
        }
        Ok(())
    })?;
    values.into_sorted()
}

/// Moves the values of the change `ordinal` into `transfers`, and returns their size.
fn take_values(values: &mut Sorted, ordinal: u64, row: usize, transfers: &mut Transfers) -> Result<usize> {
    let mut bytes = 0;
    while let Some((_, record)) = values.peek().filter(|(kept, _)| *kept == ordinal) {
        bytes += record.len();
        let mut record = Cursor::new(record);
        let column = record.u32()? as usize;
        let length = record.u32()? as usize;
        let texts = serde_json::from_slice(record.bytes(length)?).map_err(Error::malformed_from)?;
        transfers.entry(column).or_default().push(Transferred { row, texts, value: record.rest().to_vec() });
        values.advance()?;
    }
    Ok(bytes)
}

fn converter(array: &ArrayRef) -> Result<RowConverter> {
    Ok(RowConverter::new(vec![SortField::new(array.data_type().clone())])?)
}

/// Whether an entry of `_rescued` belongs to one of the table's columns, or else to `_before`.
fn is_text_of(table: &ChangeSchema, column: usize, name: &str) -> bool {
    match table.decoded_columns.get(column) {
        Some(column) => column.name == name,
        None => name.strip_prefix(BEFORE).is_some_and(|rest| rest.starts_with('.')),
    }
}

/// `existing` says of each row whether its key existed at the start of the range.
fn restate_batch(
    table: &ChangeSchema,
    batch: &RecordBatch,
    existing: &[bool],
    transfers: &Transfers,
) -> Result<RecordBatch> {
    let own = table.decoded_columns.len();
    let last = batch.num_columns() - 1;
    let mut columns = batch.columns().to_vec();
    columns[own + after::OP] = restate_ops(batch.column(own + after::OP), existing);
    for (&column, values) in transfers {
        columns[column] = replace_values(&columns[column], values)?;
    }
    columns[own + after::RESCUED] = restate_rescued(table, batch, existing, transfers)?;
    match table.extra {
        Some(ExtraColumn::Before) => {
            let is_new: BooleanArray = existing.iter().map(|existed| Some(!existed)).collect();
            columns[last] = nullif(&columns[last], &is_new)?;
        }
        Some(ExtraColumn::Unchanged) => columns[last] = still_unchanged(table, &columns[last], transfers),
        None => {}
    }
    Ok(RecordBatch::try_new(batch.schema(), columns)?)
}

/// An insert of a key that existed at the start is an update, and an update of one that did not is an insert.
fn restate_ops(ops: &ArrayRef, existing: &[bool]) -> ArrayRef {
    let restated = ops.as_string::<i32>().iter().zip(existing).map(|(op, &existed)| match op {
        Some("I" | "R") if existed => Some("U"),
        Some("U") if !existed => Some("I"),
        other => other,
    });
    Arc::new(restated.collect::<StringArray>())
}

fn replace_values(array: &ArrayRef, values: &[Transferred]) -> Result<ArrayRef> {
    let converter = converter(array)?;
    let parser = converter.parser();
    let decoded = converter.convert_rows(values.iter().map(|value| parser.parse(&value.value)))?;
    let mut picks: Vec<_> = (0..array.len()).map(|row| (0, row)).collect();
    for (at, value) in values.iter().enumerate() {
        picks[value.row] = (1, at);
    }
    Ok(interleave(&[array.as_ref(), decoded[0].as_ref()], &picks)?)
}

fn value_for(transfers: &Transfers, column: usize, row: usize) -> Option<&Transferred> {
    let values = transfers.get(&column)?;
    values.binary_search_by_key(&row, |value| value.row).ok().map(|at| &values[at])
}

/// A value's rescued text goes where the value goes.
fn restate_rescued(
    table: &ChangeSchema,
    batch: &RecordBatch,
    existing: &[bool],
    transfers: &Transfers,
) -> Result<ArrayRef> {
    let own = &table.decoded_columns;
    let original = batch.column(own.len() + after::RESCUED);
    if !rescued::any(original) && transfers.values().flatten().all(|value| value.texts.is_empty()) {
        return Ok(Arc::clone(original));
    }
    let mut restated = rescued::column(batch.num_rows(), |row| {
        let mut texts = rescued::texts(original, row)?;
        if table.extra == Some(ExtraColumn::Before) && !existing[row] {
            texts.retain(|name, _| !is_text_of(table, batch.num_columns() - 1, name));
        }
        for &column in transfers.keys() {
            let Some(value) = value_for(transfers, column, row) else { continue };
            texts.retain(|name, _| !is_text_of(table, column, name));
            texts.extend(value.texts.clone());
        }
        Ok(texts)
    })?;
    rescued::sort(&mut restated, |name| {
        own.iter().position(|column| column.name == name).unwrap_or(usize::MAX)
    })?;
    Ok(restated)
}

/// `_unchanged` without the columns that have been filled in, or that the table has lost since.
fn still_unchanged(table: &ChangeSchema, lists: &ArrayRef, transfers: &Transfers) -> ArrayRef {
    let mut builder = ListBuilder::new(StringBuilder::new());
    if let DataType::List(element) = lists.data_type() {
        builder = builder.with_field(Arc::clone(element));
    }
    let lists = lists.as_list::<i32>();
    let names = lists.values().as_string::<i32>();
    for (row, bounds) in lists.offsets().windows(2).enumerate() {
        let is_lacking = |name: &&str| {
            table.decoded.index_of(name).is_ok_and(|column| value_for(transfers, column, row).is_none())
        };
        let named = (bounds[0]..bounds[1]).map(|at| names.value(at as usize));
        builder.append_value(named.filter(is_lacking).map(Some));
    }
    Arc::new(builder.finish())
}
