//! `changes` from WAL. One thread replays and decodes, into the `batches` of each table, and another passes
//! those to an `outlet`.

mod batches;
mod outlet;
mod shapes;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::mpsc;

use self::batches::Batches;
pub use self::outlet::ChangeOutlet;
use self::shapes::Shapes;
use super::{FileChoices, Source};
use crate::jobs::changes::shape;
use crate::jobs::{ChangesRequest, Control};
use crate::lake::Era;
use crate::model::{Error, ErrorKind, Lsn, Result};
use crate::output::Layout;
use crate::physical::{Backup, Capture, Consumer, DiskTable, Tables, Wish};
use crate::types::Restyle;

/// One table's changes, in the columns that it has last.
pub struct Output {
    table: Arc<DiskTable>,
    era: Era,
    restyle: Restyle,
    layout: Layout,
}

pub fn changes_of_files<O: ChangeOutlet>(
    mut source: Source,
    choices: &FileChoices,
    request: &ChangesRequest,
    outlet: &O,
    control: &Control,
) -> Result<O::Outcome> {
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
    let job = Job { source: &source, request, outlet, control, from, start };
    // Unpacking an archive's WAL is much of the work. Mostly the tables stay as they are, and it can be done just once.
    if let (Source::Archive { .. }, Some(end), true) = (&source, to, outlet.can_start_again()) {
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

struct Job<'a, O> {
    source: &'a Source,
    request: &'a ChangesRequest,
    outlet: &'a O,
    control: &'a Control,
    from: Option<Lsn>,
    start: Lsn,
}

impl<O: ChangeOutlet> Job<'_, O> {
    /// Without the tables as they are `at_end`, it takes them to stay as at the start, and refuses if they do not.
    fn run(&self, mut wish: Wish, at_end: Option<&Tables>, end: Lsn) -> Result<O::Outcome> {
        let &Self { source, request, outlet, control, from, start } = self;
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
        let output = |table: &Arc<DiskTable>| {
            let era = Era::of_base(&[], &table.columns(), Lsn::default());
            let (restyle, layout) = shape(request, &table.name, &era, (from.unwrap_or_default(), end))?;
            Ok(Output { table: Arc::clone(table), era, restyle, layout })
        };
        let outputs = tables.into_iter().map(output).collect::<Result<Vec<_>>>()?;

        let (sender, receiver) = mpsc::sync_channel(4);
        std::thread::scope(|scope| {
            let taking = scope.spawn(|| {
                outlet.take(&outputs, (from, end), receiver, &stop).inspect_err(|_| stop.request())
            });
            let mut batches =
                Batches::new(&outputs, sender, request.before, from.is_none().then_some(start), &stop);
            (batches.is_assumed, batches.ends_windows) = (at_end.is_none(), O::HAS_WINDOWS);
            let decoded = decode(&mut batches)
                .and_then(|()| if at_end.is_none() { first.check_fitness() } else { Ok(()) })
                .and_then(move |()| batches.finish());
            match (decoded, taking.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))) {
                (Err(error), _) if error.kind() != ErrorKind::Interrupted => Err(error),
                (_, outcome) => outcome,
            }
        })
    }
}
