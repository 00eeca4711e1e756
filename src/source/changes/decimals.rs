//! Turns the numerics without a usable precision into decimals, in changes that come from a slot or from WAL.
//!
//! They are decoded as strings. A file waits in a spool until all its values are known, and gets the width that they
//! need. A stream has announced its schema before its first value, so it has decimal(38,9) and rescues the rest.

use std::collections::{BTreeMap, HashMap};
use std::io::{BufReader, BufWriter, Seek};
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::StreamWriter;
use arrow_schema::{Field, FieldRef, Schema};
use parking_lot::Mutex;
use tempfile::SpooledTempFile;

use super::{ChangeSchema, DeltaEvent, DeltaSender};
use crate::model::change::{BEFORE, RESCUED};
use crate::model::{Context, Result, Stop, TableName, using_temporary_file};
use crate::output::{Files, Layout, Sink, Style};
use crate::source::lake::changes::projected;
use crate::source::scan::rescued_rows;
use crate::types::rescued::column_argument;
use crate::types::{ColumnOptions, Digits, Projection, Width};

/// Of each spool. The rest goes into a temporary file.
const SPOOL_MEMORY: usize = 256 << 10;

/// From change batches with strings to those with decimals.
struct Conversion {
    projection: Projection,
    shaped: Arc<ChangeSchema>,
}

impl Conversion {
    /// `projection` has given the batches their `layout`, and `width` is asked for each place among its numerics.
    fn new(
        name: &TableName,
        layout: &Layout,
        projection: &Projection,
        width: impl Fn(usize) -> Width,
    ) -> Self {
        let names = projection.numerics.iter().map(|&at| projection.columns[at].name.clone());
        let widths: BTreeMap<_, _> = names.enumerate().map(|(place, name)| (name, width(place))).collect();
        let projection = projection.then_widths(&widths);
        let (own, ours) = layout.schema.fields().split_at(projection.columns.len());
        let own: Vec<Field> =
            projection.fields(&own.iter().map(|field| field.name().clone()).collect::<Vec<_>>());
        let before = Arc::new(Field::new_struct(BEFORE, own.clone(), true));
        let ours = ours.iter().map(|field| Arc::clone(if field.name() == BEFORE { &before } else { field }));
        let fields: Vec<FieldRef> = own.into_iter().map(Arc::new).chain(ours).collect();
        let schema = Arc::new(Schema::new_with_metadata(fields, layout.schema.metadata().clone()));
        let layout = Layout { columns: projection.columns.clone(), schema };
        Self { projection, shaped: Arc::new(ChangeSchema { name: name.clone(), layout }) }
    }

    fn apply(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        projected(&self.projection, &self.shaped.layout.schema, self.projection.columns.len(), batch)
    }
}

/// Passes the events of a stream on, with decimals.
pub fn with_decimals(
    column_options: &ColumnOptions,
    send: DeltaSender<'_>,
) -> impl Fn(DeltaEvent) -> Result<()> + Sync {
    /// The shape that a table had last, and its conversion if it has numerics.
    struct Known {
        shaped: Arc<ChangeSchema>,
        conversion: Option<Arc<Conversion>>,
    }
    let known = Mutex::new(HashMap::<TableName, Known>::new());
    let conversion = move |shaped: &Arc<ChangeSchema>| {
        let mut known = known.lock();
        if let Some(same) = known.get(&shaped.name).filter(|known| Arc::ptr_eq(&known.shaped, shaped)) {
            return same.conversion.clone();
        }
        let projection = Projection::whole(column_options, &shaped.name, &shaped.layout.columns);
        let conversion = (!projection.numerics.is_empty()).then(|| {
            Arc::new(Conversion::new(&shaped.name, &shaped.layout, &projection, |_| Width::default()))
        });
        known.insert(
            shaped.name.clone(),
            Known { shaped: Arc::clone(shaped), conversion: conversion.clone() },
        );
        conversion
    };
    move |mut event| {
        if let DeltaEvent::Head(tables, ..) = &mut event {
            for table in tables {
                if let Some(conversion) = conversion(table) {
                    *table = Arc::clone(&conversion.shaped);
                }
            }
        }
        if let DeltaEvent::Batch(piece) = &mut event
            && let Some(conversion) = conversion(&piece.table)
        {
            piece.batch = conversion.apply(&piece.batch)?;
            piece.table = Arc::clone(&conversion.shaped);
        }
        send(event)
    }
}

/// The changes of one table, kept until the widths of its numerics are known.
pub struct DecimalSpool {
    name: TableName,
    layout: Layout,
    projection: Projection,
    style: Style,
    /// For each of the restyle's numerics.
    digits: Vec<Digits>,
    /// What earlier files have, by the column's name.
    earlier: BTreeMap<String, Width>,
    batches: StreamWriter<BufWriter<SpooledTempFile>>,
}

impl DecimalSpool {
    /// `projection` has given the batches their `layout`. `None` if they have no numerics that are to become decimals.
    pub fn new(
        name: &TableName,
        layout: &Layout,
        projection: &Projection,
        style: Style,
    ) -> Result<Option<Self>> {
        if projection.numerics.is_empty() || !style.format.has_decimals() {
            return Ok(None);
        }
        let batches = StreamWriter::try_new_buffered(SpooledTempFile::new(SPOOL_MEMORY), &layout.schema)?;
        let digits = vec![Digits::default(); projection.numerics.len()];
        Ok(Some(Self {
            name: name.clone(),
            layout: layout.clone(),
            projection: projection.clone(),
            style,
            digits,
            earlier: BTreeMap::new(),
            batches,
        }))
    }

    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        let before = batch.column_by_name(BEFORE).and_then(|before| before.as_struct_opt());
        for (digits, &at) in self.digits.iter_mut().zip(&self.projection.numerics) {
            for array in before.map(|before| before.column(at)).into_iter().chain([batch.column(at)]) {
                digits.include(Digits::of(&self.projection.columns[at].pg_type, array));
            }
        }
        self.batches.write(batch).context(using_temporary_file)
    }

    /// Makes it no narrower than the earlier files of its table, whose `widths` become its own. Says whether it is wider.
    pub fn follow(&mut self, widths: &mut BTreeMap<String, Width>) -> bool {
        self.earlier = widths.clone();
        let mut is_wider = false;
        for place in 0..self.digits.len() {
            let column = self.column(place);
            let width = self.width(place);
            if let Some(was) = widths.insert(column.to_owned(), width).filter(|was| *was != width) {
                is_wider = true;
                tracing::warn!(
                    "the column {column} of {} is {width} from this file on, and {was} in earlier ones\n  A reader that takes the first file's type rounds it. For one type in all files, pass --cast {}.",
                    self.name,
                    column_argument(&self.name, column, "=text")
                );
            }
        }
        is_wider
    }

    fn column(&self, place: usize) -> &str {
        &self.projection.columns[self.projection.numerics[place]].name
    }

    fn width(&self, place: usize) -> Width {
        let digits = &self.digits[place];
        let width = digits.width().max(self.earlier.get(self.column(place)).copied().unwrap_or_default());
        if digits.fit(width) { width } else { Width::Text }
    }

    /// Adds to `more_rescued` the rows that had no rescued value when they came, and have one now.
    pub fn write(self, files: Files, more_rescued: &mut u64, stop: &Stop) -> Result<Files> {
        for place in (0..self.digits.len()).filter(|&place| !self.earlier.contains_key(self.column(place))) {
            self.width(place).announce(&self.name, self.column(place));
        }
        let conversion =
            Conversion::new(&self.name, &self.layout, &self.projection, |place| self.width(place));
        let spooled = self.batches.into_inner().context(using_temporary_file)?;
        let mut spooled =
            spooled.into_inner().map_err(|error| error.into_error()).context(using_temporary_file)?;
        spooled.rewind()?;
        let sink = Sink::new(conversion.shaped.layout.clone(), self.style, files, 1, stop);
        let mut part = sink.part(0);
        for batch in StreamReader::try_new(BufReader::new(spooled), None)? {
            let batch = batch.context(using_temporary_file)?;
            let converted = conversion.apply(&batch)?;
            let rescued = |batch: &RecordBatch| rescued_rows(batch.column_by_name(RESCUED));
            *more_rescued += rescued(&converted).saturating_sub(rescued(&batch));
            part.write(&converted)?;
        }
        part.finish()?;
        Ok(sink.into_destination())
    }
}
