//! `changes` from WAL. One thread replays and decodes, into the `batches` of each table, and another writes those.

mod batches;

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use arrow_array::RecordBatch;

use self::batches::Batches;
use super::{FileChoices, Source};
use crate::jobs::changes::{restyled, shape};
use crate::jobs::export::rescued_rows;
use crate::jobs::{ChangesRequest, Control, Exported};
use crate::lake::Era;
use crate::model::change::RESCUED;
use crate::model::{Context, Error, Lsn, Result};
use crate::output::{Files, Manifest, OutputTable, Sink, Target, batch_bytes};
use crate::physical::{Capture, DiskTable, Tables, Wish};
use crate::types::Restyle;

/// Every table is written at once. Past this, the one that holds most ends its row group.
const OPEN_BYTES: usize = 96 << 20;

/// One table's changes, in the columns that it has last.
struct Output {
    table: Arc<DiskTable>,
    era: Era,
    restyle: Restyle,
    sink: Sink<Files>,
}

pub fn changes_of_files(
    mut source: Source,
    choices: &FileChoices,
    request: &ChangesRequest,
    target: &Target,
    control: &Control,
) -> Result<Exported> {
    let (stop, place) = (control.stop.child(), source.place());
    let to = source.resolve(request.to, &stop)?;
    let from = request.from.map(|point| source.resolve(Some(point), &stop)).transpose()?.flatten();
    let start = from.or(source.earliest()?).ok_or_else(|| {
        Error::refused(format!("a server is running on {place}, whose pages show no earlier rows"))
            .hint("Read the changes from a backup, or an archive.")
    })?;
    if let Some(to) = to.filter(|&to| to < start) {
        return Err(Error::usage(format!("--from ({start}) is later than --to ({to})")).hint("Swap them."));
    }
    let mut wish = Wish {
        database: choices.database.clone(),
        selection: request.selection.clone(),
        rules: request.styling.rules.clone(),
        ..Wish::default()
    };
    let (end, last) = source
        .read(to, &wish, false, control)
        .map(|(cluster, tables)| (to.unwrap_or(cluster.position), tables))?;
    wish.database_oid = Some(last.database.oid);
    let first = source.read(Some(start), &wish, false, control)?.1;
    last.check_names(&wish, &place).or_else(|error| first.check_names(&wish, &place).map_err(|_| error))?;
    last.check_fitness()
        .and_then(|()| first.unfit.first().map_or(Ok(()), |(_, error)| Err(error.clone())))?;

    let gone = first.tables.iter().filter(|table| last.tables.iter().all(|other| other.name != table.name));
    let mut tables: Vec<_> = last.tables.iter().chain(gone).collect();
    tables.sort_by_key(|table| &table.name);
    if tables.is_empty() {
        return Err(
            Error::refused(format!("{place} has no selected table")).hint("Check --database, and -t and -T.")
        );
    }
    target.check_room(&tables.iter().map(|table| &table.name).collect::<Vec<_>>())?;
    let mut staging = target.stage()?;
    let output = |table: &Arc<DiskTable>| {
        let era = Era::of_base(&[], &table.columns(), Lsn::default());
        let (restyle, layout) = shape(request, &table.name, &era, (from.unwrap_or_default(), end))?;
        Ok(Output {
            table: Arc::clone(table),
            era,
            restyle,
            sink: Sink::new(layout, target.style, staging.files(&table.name), 1, &stop),
        })
    };
    let outputs = tables.into_iter().map(output).collect::<Result<Vec<_>>>()?;

    let files = |tables: &Tables| {
        tables.files().chain(tables.catalog_files.clone()).map(|file| file.file).collect::<Vec<_>>()
    };
    let (ground, likely) =
        (source.ground(Some(start))?, [files(&first), files(&last)].concat().into_iter().collect());
    let phase = control.progress.begin_bytes("decoding WAL", end.since(ground.start));
    let (sender, receiver) = mpsc::sync_channel(4);
    let (altered, rescued_rows) = std::thread::scope(|scope| {
        let writing = scope.spawn(|| write(&outputs, receiver).context(|| format!("cannot write {target}")));
        let mut batches =
            Batches::new(&outputs, sender, request.before, from.is_none().then_some(start), &stop);
        let decoded = Capture::new(&ground, wish, likely, start).advance(
            &mut *source.wal()?,
            end,
            (&stop, &phase),
            &mut batches,
        );
        let altered = decoded.and_then(move |()| batches.finish());
        let written = writing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        Ok::<_, Error>((altered?, written))
    })?;
    let written = outputs.into_iter().zip(altered).map(|(output, schema_changed)| OutputTable {
        schema_changed,
        ..OutputTable::new(output.table.name.to_string(), output.sink.into_destination().written)
    });
    let manifest = Manifest::new(from, end, written.collect());
    staging.publish(&manifest)?;
    Ok(Exported { manifest, rescued_rows })
}

/// `None` says that all have come; without it the files are left unfinished. Gives how many rows had a rescued value.
fn write(outputs: &[Output], batches: Receiver<Option<(usize, RecordBatch)>>) -> Result<u64> {
    let (mut parts, mut rescued): (Vec<_>, _) =
        (outputs.iter().map(|output| (output.sink.part(0), 0)).collect(), 0);
    for next in batches {
        let Some((at, batch)) = next else {
            return parts.into_iter().try_for_each(|(part, _)| part.finish().map(drop)).map(|()| rescued);
        };
        let Output { era, restyle, sink, .. } = &outputs[at];
        let batch = restyled(restyle, sink.schema(), era.columns.len(), &batch)?;
        rescued += rescued_rows(batch.column_by_name(RESCUED));
        parts[at].0.write(&batch)?;
        // An open row group costs its encoders, however few its rows.
        parts[at].1 = parts[at].1.max(batch.num_columns() << 16) + batch_bytes(&batch) / 2;
        if parts.iter().map(|(_, bytes)| bytes).sum::<usize>() > OPEN_BYTES
            && let Some((part, bytes)) = parts.iter_mut().max_by_key(|(_, bytes)| *bytes)
        {
            part.flush()?;
            *bytes = 0;
        }
    }
    Ok(rescued)
}
