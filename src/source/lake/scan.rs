//! Exports a lake's tables as they were at a point.

use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::children::unite;
use super::exclusions;
use super::gaps::refuse_guessed_values;
use super::tables::{Purpose, Readable};
use crate::lake::{Lake, RowReader, Table};
use crate::model::{Context, Control, Description, Lsn, Point, Result, Selection, TableName, run_in_order};
use crate::output::{Manifest, OutputTable, Sink, Target};
use crate::source::scan::{Exported, Outlet, batch, layout, projected, rescued_rows};
use crate::types::{ColumnOptions, Projection};

/// A selected table with the files that it has at a position, and then its children, in its name and columns.
pub struct Family<'a> {
    pub members: Vec<Cow<'a, Table>>,
    pub name: &'a TableName,
    /// With the exclusions of all members.
    pub column_options: ColumnOptions,
}

impl Family<'_> {
    pub fn readers(&self, lake: &Lake, position: Lsn) -> Result<Vec<RowReader<'_>>> {
        self.members.iter().map(|table| RowReader::new(lake, table, position)).collect()
    }
}

pub fn choose<'a>(
    lake: &'a Lake,
    readable: &Readable<'a>,
    (selection, column_options): (&Selection, &ColumnOptions),
    outlet: &impl Outlet,
) -> Result<Vec<Family<'a>>> {
    let Readable { tables, children, position, .. } = readable;
    outlet.check_room(&tables.iter().map(|table| &table.header.name).collect::<Vec<_>>())?;
    exclusions::require(lake, selection, &column_options.rules)?;
    let mut families = Vec::new();
    for (table, recalled) in tables.iter().zip(lake.recall_rows(tables, *position)?) {
        let name = &table.header.name;
        let own = children.iter().filter(|child| child.parent.name == *name);
        let own: Vec<_> = own.map(|child| child.table).collect();
        let mut members = vec![recalled];
        if !own.is_empty() {
            members.extend(lake.recall_rows(&own, *position)?);
        }
        let mut column_options = column_options.clone();
        column_options.rules.exclude.extend(unite(&mut members, *position)?);
        for member in &members {
            column_options = exclusions::column_options(lake, member, &column_options)?;
            refuse_guessed_values(&member.header, &column_options, *position)?;
        }
        families.push(Family { members, name, column_options });
    }
    lake.keep_from_position(*position).map(|()| families)
}

/// Has the readers of one family read only the columns that are wanted.
pub fn narrow(
    readers: &mut [RowReader<'_>],
    name: &TableName,
    column_options: &ColumnOptions,
) -> Result<Projection> {
    for reader in &mut *readers {
        reader.narrow(column_options.kept(name, reader.columns())?)?;
    }
    Projection::new(column_options, name, readers.first().map_or(&[], RowReader::columns))
}

/// A parent's key does not hold for its children's rows.
fn describe_family(readers: &[RowReader<'_>]) -> Description {
    let mut description = readers.first().map(RowReader::description).unwrap_or_default();
    if readers.len() > 1 {
        description.key.clear();
    }
    description
}

/// Each part of each reader, in order.
pub fn parts<'a, 'b>(readers: &'a [RowReader<'b>]) -> Vec<(&'a RowReader<'b>, usize)> {
    readers.iter().flat_map(|reader| (0..reader.parts()).map(move |part| (reader, part))).collect()
}

pub fn export(
    lake: &Lake,
    (selection, at, column_options): (&Selection, Option<Point>, &ColumnOptions),
    target: &Target,
    control: &Control,
) -> Result<Exported> {
    let readable = Readable::find(lake, selection, at, Purpose::Rows)?;
    let position = readable.position;
    let families = choose(lake, &readable, (selection, column_options), target)?;
    let (mut staging, stop) = (target.stage()?, control.stop.child());
    let mut outputs = Vec::new();
    let mut descriptions = Vec::new();
    for family in &families {
        let mut readers = family.readers(lake, position)?;
        let projection = narrow(&mut readers, family.name, &family.column_options)?;
        let rescued = target.style.format.is_text() || has_rescued(&readers, &projection)?;
        let layout = layout(&projection, target.style.format, rescued, position);
        descriptions.push(layout.describe(&describe_family(&readers)));
        let sink = Sink::new(layout, target.style, staging.files(family.name), parts(&readers).len(), &stop);
        outputs.push((readers, sink, projection));
    }
    let mut tasks = Vec::new();
    for (readers, sink, projection) in &outputs {
        tasks.extend(
            parts(readers).into_iter().enumerate().map(|(place, part)| (part, sink, projection, place)),
        );
    }
    let rows = outputs.iter().flat_map(|(readers, ..)| readers).map(RowReader::rows).sum();
    let phase = control.progress.begin("exporting", rows);
    let rescued = AtomicU64::new(0);
    run_in_order(tasks.len(), control.jobs, &stop, |task| {
        let ((reader, index), sink, projection, place) = tasks[task];
        let mut part = sink.part(place);
        reader.read(index, |rows| {
            stop.check()?;
            phase.advance(rows.num_rows() as u64, rows.num_rows() as u64);
            let columns = projected(projection, rows.columns())?;
            rescued.fetch_add(rescued_rows(columns.last()), Relaxed);
            part.write(&batch(sink.schema(), columns)?).context(|| format!("cannot write {target}"))
        })?;
        part.finish().map(drop).context(|| format!("cannot write {target}"))
    })?;
    let written =
        families.iter().zip(outputs).zip(descriptions).map(|((family, (_, sink, _)), description)| {
            OutputTable::new(family.name.to_string(), sink.into_destination().written).described(description)
        });
    let mut manifest = Manifest::new(Some(position), position, written.collect());
    readable.note_shortfall(&mut manifest);
    staging.publish(&manifest)?;
    Ok(Exported { manifest, rescued_rows: rescued.into_inner() })
}

pub fn has_rescued(readers: &[RowReader<'_>], projection: &Projection) -> Result<bool> {
    // A child's value may not fit the width that its parent's decimal has.
    if let ([reader], true) = (readers, projection.keeps_rescues()) {
        return reader.has_rescued();
    }
    let mut found = false;
    for (reader, part) in parts(readers) {
        reader.read(part, |rows| {
            projected(projection, rows.columns()).map(|columns| found |= rescued_rows(columns.last()) > 0)
        })?;
    }
    Ok(found)
}
