//! Widens the decimals of the tables that start afresh, as far as a sample of their rows needs. Finding that out from
//! the copy would cost a rewrite, or for text a second copy.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::job::Job;
use super::table_copy::TableCopy;
use super::view::View;
use crate::model::Result;
use crate::postgres::{Scan, TableOutcome, TableScans};
use crate::types::{Column, Digits, Width};

/// About how many rows of a table are read, and how many of each scan at least.
const SAMPLE_ROWS: usize = 8192;
const LEAST_SAMPLE_ROWS: usize = 32;
/// A table that stays locked for longer does without a sample.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// The decimals of one table.
struct Sample {
    /// The table's place among the copies.
    table: usize,
    /// The places of the columns, and the same columns with strings for numerics.
    places: Vec<usize>,
    columns: Arc<[Column]>,
    scans: Vec<Scan>,
    digits: Mutex<Vec<Digits>>,
}

/// The `tables` must have their readings from this view.
pub fn widen_decimals(job: &Job, view: &mut View, tables: &mut [&mut TableCopy<'_>]) -> Result<()> {
    let mut samples = Vec::new();
    for (at, table) in tables.iter().enumerate().filter(|(_, table)| table.is_blank()) {
        samples.extend(plan_sample(view, at, table)?);
    }
    if samples.is_empty() {
        return Ok(());
    }
    let scans: Vec<TableScans<'_>> = samples
        .iter()
        .map(|sample| TableScans { scans: sample.scans.iter().collect(), stop: view.control.stop.child() })
        .collect();
    let outcomes = view.snapshot.run(&scans, Some(LOCK_PATIENCE), &view.control, |at, part, reader| {
        let Sample { columns, scans, digits, .. } = &samples[at];
        reader.read(&scans[part], |rows| {
            for ((digits, column), array) in digits.lock().iter_mut().zip(columns.iter()).zip(&rows.columns) {
                digits.include(Digits::of(&column.pg_type, array));
            }
            Ok(())
        })
    })?;

    for (sample, outcome) in samples.iter().zip(outcomes) {
        let table = &mut *tables[sample.table];
        if let TableOutcome::Failed(error) = outcome {
            job.blame(table.order.table, &error);
            return Err(error);
        }
        let Some(reading) = &mut table.reading else { continue };
        for (&at, digits) in sample.places.iter().zip(sample.digits.lock().iter()) {
            let column = &mut Arc::make_mut(&mut reading.source).attributes[at].column;
            *column = column.with_width(digits.width().max(column.pg_type.width().unwrap_or_default()));
        }
    }
    Ok(())
}

/// Plans to read the first rows of each range of pages. `None` if the table has no decimal that could widen.
fn plan_sample(view: &mut View, at: usize, table: &TableCopy<'_>) -> Result<Option<Sample>> {
    let Some(source) = table.reading.as_ref().map(|reading| &reading.source) else { return Ok(None) };
    let is_decimal = |&at: &usize| source.attributes[at].column.pg_type.has_auto_decimal();
    let places: Vec<usize> = (0..source.attributes.len()).filter(is_decimal).collect();
    if places.is_empty() {
        return Ok(None);
    }
    let columns: Arc<[Column]> =
        places.iter().map(|&at| source.attributes[at].column.with_width(Width::Text)).collect();
    let leaves = table.unopened.iter().chain(table.windows.keys());
    let extents: Vec<_> = leaves.flat_map(|&leaf| view.catalog.extents(source, leaf, &columns)).collect();
    let scans = view.snapshot.plan(&extents)?.concat();
    let rows = (SAMPLE_ROWS / scans.len().max(1)).max(LEAST_SAMPLE_ROWS);
    Ok(Some(Sample {
        table: at,
        digits: Mutex::new(vec![Digits::default(); places.len()]),
        places,
        columns,
        scans: scans.iter().map(|scan| scan.limited(rows)).collect(),
    }))
}
