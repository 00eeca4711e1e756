//! Exports tables from their pages, with the WAL replayed up to a point.

use std::sync::Arc;

use super::files::{FileChoices, PhysicalSource};
use crate::model::{Control, Error, Point, Result, Selection, run_in_order};
use crate::physical::{DiskTable, TableOptions, View};
use crate::source::scan::{Outlet, Subject};
use crate::types::{ColumnOptions, Projection};

pub fn export_files<O: Outlet>(
    (mut source, choices): (PhysicalSource, &FileChoices),
    selection: &Selection,
    at: Option<Point>,
    column_options: &ColumnOptions,
    outlet: &O,
    control: &Control,
) -> Result<O::Outcome> {
    let (database, rules) = (choices.database.clone(), column_options.rules.clone());
    let options = TableOptions {
        database,
        selection: selection.clone(),
        rules,
        with_views: true,
        ..TableOptions::default()
    };
    let until = source.resolve(at, &control.stop)?;
    let (cluster, tables) = source.read(until, &options, true, control)?;
    let place =
        format!("the database {} of {} at {}", tables.database.name, source.place(), cluster.position);
    tables.check_names(&options, None, &place)?;
    let left_out = tables.check_fitness()?;
    if tables.tables.is_empty() {
        return Err(Error::refused(format!("{place} has no table to export"))
            .hint("Check --database, and -t and -T."));
    }
    outlet.check_room(&tables.tables.iter().map(|table| &table.name).collect::<Vec<_>>())?;
    let (view, mut subjects) = (View::new(&cluster, &tables.catalog), Vec::new());
    for table @ DiskTable { name, leaves, attributes, .. } in tables.tables.iter().map(Arc::as_ref) {
        let (columns, mut parts): (Vec<_>, _) =
            (attributes.iter().map(|attribute| attribute.column.clone()).collect(), Vec::new());
        for leaf in leaves {
            parts.extend(
                view.parts(leaf)?
                    .into_iter()
                    .map(|blocks| ((leaf, blocks.clone()), blocks.len() as u64 * 8192)),
            );
        }
        let projection = Projection::new(column_options, name, &columns)?;
        subjects.push(Subject {
            name: name.clone(),
            projection,
            description: tables.catalog.describe(table),
            parts,
        });
    }
    outlet.take_except(
        &subjects,
        left_out,
        until.unwrap_or(cluster.position),
        control,
        |parts, control, task| {
            run_in_order(parts.len(), control.jobs, &control.stop, |at| {
                let (leaf, blocks) = parts[at];
                task(at, &mut |each| {
                    view.read(leaf, blocks.clone(), leaf.decoder.columns(), &control.stop, each)
                })
            })
        },
    )
}
