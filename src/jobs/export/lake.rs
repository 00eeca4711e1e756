//! Exports a lake's tables as they were at a point.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Exported, batch, layout, rescued_rows, restyled};
use crate::jobs::Control;
use crate::jobs::lake_tables::{Purpose, readable_tables, require_columns};
use crate::jobs::parallel::run_in_order;
use crate::lake::{Lake, RowReader};
use crate::model::{Context, Point, Result, Selection};
use crate::output::{Manifest, OutputTable, Sink, Target};
use crate::types::{Restyle, Styling};

pub fn export_lake(
    lake: &Lake,
    selection: &Selection,
    at: Option<Point>,
    styling: &Styling,
    target: &Target,
    control: &Control,
) -> Result<Exported> {
    let (tables, position) = readable_tables(lake, selection, at, Purpose::Rows)?;
    target.check_room(&tables.iter().map(|table| &table.header.name).collect::<Vec<_>>())?;
    require_columns(lake, &styling.rules)?;
    let tables = lake.recall_rows(&tables, position)?;
    lake.keep_from_position(position)?;
    let (mut staging, stop) = (target.stage()?, control.stop.child());
    let mut outputs = Vec::new();
    for table in &tables {
        let reader = RowReader::new(lake, table, position)?;
        let restyle = Restyle::new(styling, &table.header.name, reader.columns())?;
        let rescued = target.style.format.is_text() || has_rescued(&reader, &restyle)?;
        let layout = layout(&restyle, target.style.format, rescued, position);
        let sink = Sink::new(layout, target.style, staging.files(&table.header.name), reader.parts(), &stop);
        outputs.push((reader, sink, restyle));
    }
    let tasks: Vec<_> =
        outputs.iter().flat_map(|output| (0..output.0.parts()).map(move |part| (output, part))).collect();
    let phase = control.progress.begin("exporting", outputs.iter().map(|(reader, ..)| reader.rows()).sum());
    let rescued = AtomicU64::new(0);
    run_in_order(tasks.len(), control.jobs, &stop, |task| {
        let ((reader, sink, restyle), index) = tasks[task];
        let mut part = sink.part(index);
        reader.read(index, |rows| {
            stop.check()?;
            phase.advance(rows.num_rows() as u64, rows.num_rows() as u64);
            let columns = restyled(restyle, rows.columns())?;
            rescued.fetch_add(rescued_rows(columns.last()), Relaxed);
            part.write(&batch(sink.schema(), columns)?).context(|| format!("cannot write {target}"))
        })?;
        part.finish().map(drop).context(|| format!("cannot write {target}"))
    })?;
    let written = tables.iter().zip(outputs).map(|(table, (_, sink, _))| {
        OutputTable::new(table.header.name.to_string(), sink.into_destination().written)
    });
    let manifest = Manifest::new(Some(position), position, written.collect());
    staging.publish(&manifest)?;
    Ok(Exported { manifest, rescued_rows: rescued.into_inner() })
}

fn has_rescued(reader: &RowReader<'_>, restyle: &Restyle) -> Result<bool> {
    if restyle.keeps_rescues() {
        return reader.has_rescued();
    }
    let mut found = false;
    for part in 0..reader.parts() {
        reader.read(part, |rows| {
            restyled(restyle, rows.columns()).map(|columns| found |= rescued_rows(columns.last()) > 0)
        })?;
    }
    Ok(found)
}
