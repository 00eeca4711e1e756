//! `changes` from WAL. One thread replays and decodes, into the `batches` of each table, and another writes those.

mod batches;
mod shapes;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use arrow_array::RecordBatch;

use self::batches::Batches;
use self::shapes::Shapes;
use super::{FileChoices, Source};
use crate::jobs::changes::{restyled, shape};
use crate::jobs::export::rescued_rows;
use crate::jobs::{ChangesRequest, Control, Exported};
use crate::lake::Era;
use crate::model::change::RESCUED;
use crate::model::{Context, Error, ErrorKind, Lsn, Result};
use crate::output::{Files, Manifest, OutputTable, Sink, Target, batch_bytes};
use crate::physical::{Backup, Capture, Consumer, DiskTable, Tables, Wish};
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
            .hint(Backup::IF_CRASHED)
    })?;
    if let Some(to) = to.filter(|&to| to < start) {
        return Err(Error::usage(format!("--from ({start}) is later than --to ({to})")).hint("Swap them."));
    }
    let wish = Wish {
        database: choices.database.clone(),
        selection: request.selection.clone(),
        rules: request.styling.rules.clone(),
        ..Wish::default()
    };
    let job = Job { source: &source, request, target, control, from, start };
    // Unpacking an archive's WAL is much of the work. Mostly the tables stay as they are, and it can be done just once.
    if let (Source::Archive { .. }, Some(end), true) = (&source, to, target.is_staged_locally()) {
        match job.run(wish.clone(), None, end) {
            Err(error) if matches!(error.kind(), ErrorKind::Refused | ErrorKind::Usage) => {}
            other => return other,
        }
    }
    let (end, last) = source
        .read(to, &wish, false, control)
        .map(|(cluster, tables)| (to.unwrap_or(cluster.position), tables))?;
    job.run(Wish { database_oid: Some(last.database.oid), ..wish }, Some(&last), end)
}

struct Job<'a> {
    source: &'a Source,
    request: &'a ChangesRequest,
    target: &'a Target,
    control: &'a Control,
    from: Option<Lsn>,
    start: Lsn,
}

impl Job<'_> {
    /// Without the tables as they are `at_end`, it takes them to stay as at the start, and refuses if they do not.
    fn run(&self, mut wish: Wish, at_end: Option<&Tables>, end: Lsn) -> Result<Exported> {
        let &Self { source, request, target, control, from, start } = self;
        let (stop, place) = (control.stop.child(), source.place());
        let first = source.read(Some(start), &wish, false, control)?.1;
        let last = at_end.unwrap_or(&first);
        wish.database_oid = Some(first.database.oid);
        last.check_names(&wish, &place)
            .or_else(|error| first.check_names(&wish, &place).map_err(|_| error))?;
        at_end.into_iter().try_for_each(Tables::check_fitness)?;
        first.unfit.first().map_or(Ok(()), |(_, error)| Err(error.clone()))?;

        let files =
            [&first, last].into_iter().flat_map(|tables| tables.files().chain(tables.catalog_files.clone()));
        let (ground, likely): (_, HashSet<_>) =
            (source.ground(Some(start))?, files.map(|file| file.file).collect());
        let decode = |consumer: &mut dyn Consumer| {
            let phase = control.progress.begin_bytes("decoding WAL", end.since(ground.start));
            let mut capture = Capture::new(&ground, wish.clone(), likely.clone(), start);
            capture.advance(&mut *source.wal()?, end, (&stop, &phase), consumer)
        };

        let gone =
            first.tables.iter().filter(|table| last.tables.iter().all(|other| other.name != table.name));
        let mut shapes = Shapes::default();
        if gone.clone().next().is_some() {
            decode(&mut shapes)?;
        }
        let gone = gone.map(|table| shapes.0.get(&table.name).unwrap_or(table));
        let mut tables: Vec<_> = last.tables.iter().chain(gone).collect();
        tables.sort_by_key(|table| &table.name);
        if tables.is_empty() {
            return Err(Error::refused(format!("{place} has no selected table"))
                .hint("Check --database, and -t and -T."));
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

        let (sender, receiver) = mpsc::sync_channel(4);
        let (altered, rescued_rows) = std::thread::scope(|scope| {
            let writing =
                scope.spawn(|| write(&outputs, receiver).context(|| format!("cannot write {target}")));
            let mut batches =
                Batches::new(&outputs, sender, request.before, from.is_none().then_some(start), &stop);
            batches.is_assumed = at_end.is_none();
            let altered = decode(&mut batches).and_then(move |()| batches.finish());
            let written = writing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            Ok::<_, Error>((altered?, written))
        })?;
        if at_end.is_none() {
            first.check_fitness()?;
        }
        let written = outputs.into_iter().zip(altered).map(|(output, schema_changed)| OutputTable {
            schema_changed,
            ..OutputTable::new(output.table.name.to_string(), output.sink.into_destination().written)
        });
        let manifest = Manifest::new(from, end, written.collect());
        staging.publish(&manifest)?;
        Ok(Exported { manifest, rescued_rows })
    }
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
