//! `changes`: what happened to a lake's tables between two points.

mod following;
mod stream;

pub use following::{LakeFollower, Stretch};
pub use stream::{follow_lake, stream_lake};

pub use super::exclusions::require;
pub use super::gaps::{acceptable_gap, stop_at_gaps};
pub use super::tables::selected_tables;

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow_array::cast::AsArray;
use arrow_array::{Array, RecordBatch, StructArray};
use arrow_schema::{DataType, Field, Schema, SchemaRef};

use super::exclusions;
use super::gaps::refuse_start_inside_migration;
pub(super) use super::gaps::{gaps, refuse_holes};
use super::tables::{Purpose, Readable};
use crate::lake::{ChangeReader, Lake, SchemaVersion, Table};
use crate::model::change::{self, BEFORE, RESCUED, after};
use crate::model::{Context, Control, Error, Lsn, Point, Result, Selection, TableName, run_in_order};
use crate::output::{Layout, Manifest, OutputTable, Sink, Target};
use crate::source::scan::{Exported, rescued_rows, with_positions};
use crate::types::{ColumnOptions, Projection};

#[derive(Clone)]
pub struct ChangesRequest {
    pub selection: Selection,
    pub from: Option<Point>,
    pub to: Option<Point>,
    pub column_options: ColumnOptions,
    pub before: bool,
    pub net: bool,
    /// The gaps that end up to here stop nothing.
    pub accept_gap: Option<Lsn>,
}

/// The selected tables, with the files that their changes are in.
pub(super) struct Range<'a> {
    pub tables: Vec<Cow<'a, Table>>,
    pub from: Option<Lsn>,
    pub to: Lsn,
    pub readable: Readable<'a>,
}

impl<'a> Range<'a> {
    pub fn choose(
        lake: &'a Lake,
        request: &ChangesRequest,
        check_room: impl FnOnce(&[&TableName]) -> Result<()>,
    ) -> Result<Self> {
        let from = request.from.map(|point| lake.resolve_start(point)).transpose()?;
        let readable = Readable::find(lake, &request.selection, request.to, Purpose::Changes(from))?;
        let tables = &readable.tables;
        let mut to = readable.position;
        if let Some(from) = from.filter(|&from| from > to) {
            if request.to.is_some() {
                return Err(
                    Error::usage(format!("--from ({from}) is later than --to ({to})")).hint("Swap them.")
                );
            }
            to = from;
        }
        if let Some(from) = from {
            tables.iter().try_for_each(|table| refuse_start_inside_migration(lake, table, from))?;
        }
        check_room(&tables.iter().map(|table| &table.header.name).collect::<Vec<_>>())?;
        exclusions::require(lake, &request.selection, &request.column_options.rules)?;
        let tables = lake.recall_changes(tables, from, to)?;
        refuse_holes(lake, &tables, request, from, to)?;
        lake.keep_from_position(from.unwrap_or_default())?;
        Ok(Self { tables, from, to, readable })
    }
}

pub fn changes(
    lake: &Lake,
    request: &ChangesRequest,
    target: &Target,
    control: &Control,
) -> Result<Exported> {
    let Range { tables, from, to, readable } =
        Range::choose(lake, request, |names| target.check_room(names))?;
    let (mut staging, stop) = (target.stage()?, control.stop.child());
    let mut outputs = Vec::new();
    let mut descriptions = Vec::new();
    for table in &tables {
        let reader = ChangeReader::new(lake, table, from, to, request.before)?;
        let request = &self::request(lake, table, request)?;
        let (projection, layout) =
            shape(request, &table.header.name, reader.schema_version(), (from.unwrap_or_default(), to))?;
        descriptions.push(layout.describe(&reader.description()));
        outputs.push((
            reader,
            Sink::new(layout, target.style, staging.files(&table.header.name), 1, &stop),
            projection,
        ));
    }
    let phase =
        control.progress.begin("reading changes", outputs.iter().map(|(reader, ..)| reader.rows()).sum());
    let rescued = AtomicU64::new(0);
    run_in_order(outputs.len(), control.jobs, &stop, |table| {
        let (reader, sink, projection) = &outputs[table];
        let mut part = sink.part(0);
        reader.read(request.net, |batch| {
            stop.check()?;
            phase.advance(batch.num_rows() as u64, batch.num_rows() as u64);
            let batch = projected(projection, sink.schema(), reader.schema_version().columns.len(), &batch)?;
            rescued.fetch_add(rescued_rows(batch.column_by_name(RESCUED)), Relaxed);
            part.write(&batch).context(|| format!("cannot write {target}"))
        })?;
        part.finish().map(drop).context(|| format!("cannot write {target}"))
    })?;
    let written =
        tables.iter().zip(outputs).zip(descriptions).map(|((table, (reader, sink, _)), description)| {
            OutputTable {
                description,
                schema_changed: reader.schema_changed,
                ..OutputTable::new(table.header.name.to_string(), sink.into_destination().written)
            }
        });
    let mut manifest = Manifest::new(from, to, written.collect());
    manifest.gaps = gaps(lake, request, from, to);
    readable.note_shortfall(&mut manifest);
    staging.publish(&manifest)?;
    Ok(Exported { manifest, rescued_rows: rescued.into_inner() })
}

/// How the changes of one schema version are written.
pub fn shape(
    request: &ChangesRequest,
    name: &TableName,
    schema_version: &SchemaVersion,
    (from, to): (Lsn, Lsn),
) -> Result<(Projection, Layout)> {
    let projection = Projection::new(&request.column_options, name, &schema_version.columns)?;
    let own = projection.fields(&schema_version.change_names());
    let before = request.before.then(|| Arc::new(Field::new_struct(BEFORE, own.clone(), true)));
    let schema =
        Schema::new(own.into_iter().map(Arc::new).chain(change::fields()).chain(before).collect::<Vec<_>>());
    let layout = Layout { columns: projection.columns.clone(), schema: with_positions(&schema, from, to) };
    Ok((projection, layout))
}

/// `own` is the number of the table's columns in `batch`.
pub fn projected(
    projection: &Projection,
    schema: &SchemaRef,
    own: usize,
    batch: &RecordBatch,
) -> Result<RecordBatch> {
    let mut ours = batch.columns()[own..].to_vec();
    let mut columns = projection.apply(&batch.columns()[..own], &mut ours[after::RESCUED], "")?;
    if let [.., rescued, before] = &mut ours[..]
        && let Some(DataType::Struct(fields)) = schema.field_with_name(BEFORE).ok().map(Field::data_type)
    {
        let arrays = projection.apply(before.as_struct().columns(), rescued, &format!("{BEFORE}."))?;
        *before = Arc::new(StructArray::try_new(fields.clone(), arrays, before.nulls().cloned())?);
    }
    projection.check(&ours[after::RESCUED])?;
    columns.extend(ours);
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}

/// The same, for a table's changes.
pub fn request(lake: &Lake, table: &Table, request: &ChangesRequest) -> Result<ChangesRequest> {
    Ok(ChangesRequest {
        column_options: exclusions::column_options(lake, table, &request.column_options)?,
        ..request.clone()
    })
}
