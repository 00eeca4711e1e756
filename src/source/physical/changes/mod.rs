//! `changes` from WAL. One thread replays and decodes, into the `batches` of each table, and another passes
//! those to an `outlet`. If tables come or go, a first pass finds their `shapes`, and checks the user's `names`.

mod batches;
mod names;
mod outlet;
mod shapes;

use std::sync::Arc;
use std::sync::mpsc;

use self::batches::Batches;
pub use self::outlet::ChangeOutlet;
use self::shapes::Shapes;
use super::files::{FileChoices, PhysicalSource};
use super::point;
use crate::lake::SchemaVersion;
use crate::model::{Control, Error, ErrorKind, Lsn, Point, Result};
use crate::output::Layout;
use crate::physical::{Backup, BaseBackup, Capture, DiskTable, TableOptions, Tables};
use crate::source::lake::changes::{ChangesRequest, shape};
use crate::types::Projection;

/// One table's changes, in the columns that it has last.
pub struct Output {
    table: Arc<DiskTable>,
    schema_version: SchemaVersion,
    projection: Projection,
    layout: Layout,
}

pub fn changes_of_files<O: ChangeOutlet>(
    mut source: PhysicalSource,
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
    let mut options = TableOptions {
        database: choices.database.clone(),
        selection: request.selection.clone(),
        rules: request.column_options.rules.clone(),
        ..TableOptions::default()
    };
    let first = source.read(Some(start), &options, false, control)?.1;

    options.database_oid = Some(first.database.oid);
    options.followed = first.exclusions.followed().clone();
    let base_backup = source.base_backup(Some(start))?;
    let job = Job {
        source: &source,
        request,
        outlet,
        control,
        from,
        start,
        first: &first,
        base_backup: &base_backup,
    };
    // Unpacking an archive's WAL is much of the work. Mostly the tables stay as they are, and it can be done just once.
    if let (PhysicalSource::Archive { .. }, Some(end), true) = (&source, to, outlet.can_start_again()) {
        match first
            .require_fit()
            .and_then(|()| first.check_names(&options, None, &place))
            .and_then(|()| job.run(&options, first.tables.clone(), None, end))
        {
            Err(error) if matches!(error.kind(), ErrorKind::Refused | ErrorKind::Usage) => {}
            other => return other,
        }
    }
    let mut shapes = Shapes::new(&options, &place)?;
    let mut capture = Capture::of_catalog(&base_backup, options.clone(), &first, start);
    let phase = control.progress.begin_bytes("replaying WAL", to.map_or(0, |to| to.since(base_backup.start)));
    let is_reached =
        capture.advance(&mut *source.wal()?, to.unwrap_or(Lsn(u64::MAX)), (&stop, &phase), &mut shapes)?;
    drop(phase);
    if let Some(to) = to.filter(|_| !is_reached) {
        let earliest = source.earliest()?.unwrap_or_default();
        return Err(point::outside(Point::Lsn(to), &place, earliest, capture.position()));
    }
    let end = to.unwrap_or(capture.position());
    let last = capture.tables().cloned();
    drop(capture);
    let last = last.as_deref().unwrap_or(&first);
    // What is excluded under a name that it gets later is so from the start.
    let tables = shapes.finish(last)?;
    options.followed = last.exclusions.followed().clone();
    job.run(&options, tables, Some(last), end)
}

struct Job<'a, O> {
    source: &'a PhysicalSource,
    request: &'a ChangesRequest,
    outlet: &'a O,
    control: &'a Control,
    from: Option<Lsn>,
    start: Lsn,
    /// The tables there, and the files from which it is reached.
    first: &'a Tables,
    base_backup: &'a Arc<BaseBackup>,
}

impl<O: ChangeOutlet> Job<'_, O> {
    /// Each of the `tables` gets an output. Without the catalog `at_end`, it takes them to stay as at the start, and
    /// refuses if they do not.
    fn run(
        &self,
        options: &TableOptions,
        mut tables: Vec<Arc<DiskTable>>,
        at_end: Option<&Tables>,
        end: Lsn,
    ) -> Result<O::Outcome> {
        let &Self { source, request, outlet, control, from, start, first, base_backup } = self;
        let (stop, place) = (control.stop.child(), source.place());
        tables.sort_by(|one, other| one.name.cmp(&other.name));
        if tables.is_empty() {
            return Err(Error::refused(format!("{place} has no selected table"))
                .hint("Check --database, and -t and -T."));
        }
        let output = |table: &Arc<DiskTable>| {
            let schema_version = SchemaVersion::of_base(&[], &table.columns(), Lsn::default());
            let (projection, layout) =
                shape(request, &table.name, &schema_version, (from.unwrap_or_default(), end))?;
            Ok(Output { table: Arc::clone(table), schema_version, projection, layout })
        };
        let outputs = tables.iter().map(output).collect::<Result<Vec<_>>>()?;

        let (sender, receiver) = mpsc::sync_channel(4);
        std::thread::scope(|scope| {
            let taking = scope.spawn(|| {
                outlet.take(&outputs, (from, end), receiver, &stop).inspect_err(|_| stop.request())
            });
            let mut batches =
                Batches::new(&outputs, sender, request.before, from.is_none().then_some(start), &stop);
            (batches.is_assumed, batches.ends_windows) = (at_end.is_none(), O::HAS_WINDOWS);
            batches.accept_gap = request.accept_gap;
            let phase = control.progress.begin_bytes("decoding WAL", end.since(base_backup.start));
            let mut capture =
                Capture::new(base_backup, options.clone(), (first, at_end.unwrap_or(first)), start)
                    .or_earlier(|base_backup| source.base_backup_before(base_backup));
            let decoded = source
                .wal()
                .and_then(|mut wal| capture.advance(&mut *wal, end, (&stop, &phase), &mut batches))
                .and_then(|_| if at_end.is_none() { first.check_fitness().map(drop) } else { Ok(()) })
                .and_then(move |()| batches.finish());
            match (decoded, taking.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))) {
                (Err(error), _) if error.kind() != ErrorKind::Interrupted => Err(error),
                (_, outcome) => outcome,
            }
        })
    }
}
