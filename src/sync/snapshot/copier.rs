//! Takes bases on a thread of its own, so that the slot is drained meanwhile.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::backup::PhysicalBase;
use super::executors::{Base, Executors, Written};
use crate::lake::{NewFile, Run, SchemaVersion, SnapshotFiles};
use crate::model::{Control, Error, ErrorKind, Lsn, Result, Stop, TableName};
use crate::postgres::{
    self, CatalogSnapshot, Connection, CreatedSlot, Endpoint, Extent, Locked, Scan, SlotName, Snapshot,
    SourceTable, Subscription,
};
use crate::types::{Column, Digits, Width, rescued};

/// About how many rows of a table are read to choose the widths of its numerics, and how many of each scan at least.
const SAMPLE_ROWS: usize = 8192;
const LEAST_SAMPLE_ROWS: usize = 32;

/// The snapshot of the lake's own slot, and the connection that keeps it alive.
pub struct FirstSnapshot {
    pub exporter: Connection,
    pub created: CreatedSlot,
}

pub struct Order {
    pub table: usize,
    pub name: TableName,
    pub folder: String,
    /// The table's schema versions so far, from which its fields' ids follow.
    pub schema_versions: Vec<SchemaVersion>,
    /// The table starts afresh.
    pub whole: bool,
    /// Those whose changes are being kept for it. Any other that the snapshot shows is for a later order.
    pub leaves: BTreeSet<u32>,
}

pub struct Job {
    pub endpoint: Endpoint,
    pub subscription: Subscription,
    pub run: Arc<Run>,
    pub max_file_bytes: u64,
    pub orders: Vec<Order>,
    pub physical: Option<PhysicalBase>,
    pub executors: Option<Arc<Executors>>,
    pub control: Control,
    /// The table that could not be read.
    pub culprit: Arc<OnceLock<usize>>,
}

pub struct Copied {
    pub table: usize,
    pub position: Lsn,
    /// The table as it was at that position.
    pub source: Arc<SourceTable>,
    pub what: Piece,
}

pub enum Piece {
    /// The copy of a whole table has begun.
    Start,
    Leaf {
        oid: u32,
        files: Vec<NewFile>,
        rescued: u64,
    },
}

pub struct Copier {
    results: Receiver<Copied>,
    control: Control,
    culprit: Arc<OnceLock<usize>>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Copier {
    pub(super) fn start(mut job: Job, first: Option<FirstSnapshot>) -> Result<Self> {
        job.control.stop = job.control.stop.child();
        let culprit = Arc::clone(&job.culprit);
        let (control, (sender, results)) = (job.control.clone(), mpsc::channel());
        let thread =
            std::thread::Builder::new().name("copier".into()).spawn(move || job.run(first, &sender))?;
        Ok(Self { results, control, culprit, thread: Some(thread) })
    }

    /// Adds what has been copied to `copied`, and gives the job's outcome once it has ended.
    pub fn poll(&mut self, copied: &mut Vec<Copied>) -> Option<Result<()>> {
        loop {
            match self.results.try_recv() {
                Ok(result) => copied.push(result),
                Err(TryRecvError::Empty) => return None,
                Err(TryRecvError::Disconnected) => return Some(self.join()),
            }
        }
    }

    pub fn culprit(&self) -> Option<usize> {
        self.culprit.get().copied()
    }

    fn join(&mut self) -> Result<()> {
        self.thread
            .take()
            .map_or(Ok(()), |thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}

impl Drop for Copier {
    fn drop(&mut self) {
        self.control.stop.request();
        let _ = self.join();
    }
}

/// One leaf to copy. By way of a root, a leaf of the stream has several extents on disk.
struct Unit<'a> {
    order: &'a Order,
    source: Arc<SourceTable>,
    oid: u32,
    extents: usize,
}

impl Job {
    fn run(&self, mut first: Option<FirstSnapshot>, results: &Sender<Copied>) -> Result<()> {
        let stop = &self.control.stop;
        let mut connection = self.endpoint.connect(stop)?;
        let mut attempt = 0;
        loop {
            attempt += 1;
            let FirstSnapshot { exporter, created } = match first.take() {
                Some(first) => first,
                None => {
                    let mut exporter = postgres::replication_session(&self.endpoint, stop)?;
                    let created =
                        SlotName::random("pg_arrow_base")?.create(&mut exporter, None, &mut connection)?;
                    FirstSnapshot { exporter, created }
                }
            };
            let mut snapshot = Snapshot::adopt(connection, &created.snapshot)?;
            drop(exporter);
            if let Some(physical) = &self.physical {
                let catalog_snapshot = CatalogSnapshot::read(&mut snapshot.connection, &self.subscription)?;
                snapshot.end()?;
                return physical
                    .copy(self, &catalog_snapshot, created.position, |copied| drop(results.send(copied)));
            }
            match self.copy(&mut snapshot, created.position, results)? {
                Locked::Yes => return snapshot.end().map(drop),
                not_yet => {
                    connection = snapshot.end()?;
                    not_yet.wait(attempt, stop)?;
                }
            }
        }
    }

    fn copy(&self, snapshot: &mut Snapshot, position: Lsn, results: &Sender<Copied>) -> Result<Locked> {
        let catalog_snapshot = CatalogSnapshot::read(&mut snapshot.connection, &self.subscription)?;
        let mut sources = BTreeMap::new();
        let mut units = Vec::new();
        let mut extents = Vec::new();
        for order in &self.orders {
            // What has gone or changed meanwhile is for the next check to sort out.
            let Some(candidate) =
                catalog_snapshot.candidate(&order.name).filter(|candidate| candidate.unfit.is_none())
            else {
                continue;
            };
            let (source, columns) =
                (Arc::new(candidate.source.clone()), Arc::<[Column]>::from(candidate.source.columns()));
            for (&oid, _) in candidate
                .source
                .leaves
                .iter()
                .filter(|(oid, leaf)| order.leaves.contains(oid) && !leaf.membership.is_empty())
            {
                let before = extents.len();
                extents.extend(catalog_snapshot.extents(&candidate.source, oid, &columns));
                units.push(Unit { order, source: Arc::clone(&source), oid, extents: extents.len() - before });
            }
            sources.extend(order.whole.then_some((order.table, source)));
        }
        let locked = snapshot.lock(&extents)?;
        if locked == Locked::Yes {
            self.sample_widths(snapshot, &units, &extents, &mut sources)?;
            let mut rest = extents.iter_mut();
            for unit in &mut units {
                unit.source = Arc::clone(sources.get(&unit.order.table).unwrap_or(&unit.source));
                let columns = Arc::<[Column]>::from(unit.source.columns());
                rest.by_ref().take(unit.extents).for_each(|extent| extent.columns = Arc::clone(&columns));
            }
            // The receiver outlives this thread.
            let send = |table, source, what| drop(results.send(Copied { table, position, source, what }));
            sources.into_iter().for_each(|(table, source)| send(table, source, Piece::Start));
            let mut planned = snapshot.plan(&extents)?.into_iter();
            let scans: Vec<Vec<Scan>> =
                units.iter().map(|unit| planned.by_ref().take(unit.extents).flatten().collect()).collect();
            self.read(snapshot, position, &units, &scans, |unit, what| {
                send(unit.order.table, Arc::clone(&unit.source), what)
            })?;
        }
        Ok(locked)
    }

    /// Widens the decimals of the tables that start afresh, as far as a sample of their rows needs. Finding that out
    /// from the copy would cost a rewrite, or for text a second copy.
    fn sample_widths(
        &self,
        snapshot: &mut Snapshot,
        units: &[Unit<'_>],
        extents: &[Extent<'_>],
        sources: &mut BTreeMap<usize, Arc<SourceTable>>,
    ) -> Result<()> {
        let owners = units.iter().flat_map(|unit| std::iter::repeat_n(unit.order.table, unit.extents));
        let mut sampled: BTreeMap<usize, Vec<&Extent<'_>>> = BTreeMap::new();
        owners.zip(extents).for_each(|(table, extent)| sampled.entry(table).or_default().push(extent));
        for (table, extents) in sampled {
            let Some(source) = sources.get_mut(&table) else { continue };
            let is_decimal = |&at: &usize| source.attributes[at].column.pg_type.has_auto_decimal();
            let places: Vec<usize> = (0..source.attributes.len()).filter(is_decimal).collect();
            if places.is_empty() {
                continue;
            }
            let columns =
                places.iter().map(|&at| source.attributes[at].column.with_width(Width::Text)).collect();
            let digits = sample_digits(snapshot, &extents, &columns, &self.control.stop)
                .inspect_err(|error| self.blame(table, error))?;
            for (at, digits) in places.into_iter().zip(digits) {
                let column = &mut Arc::make_mut(source).attributes[at].column;
                *column = column.with_width(digits.width().max(column.pg_type.width().unwrap_or_default()));
            }
        }
        Ok(())
    }

    fn blame(&self, table: usize, error: &Error) {
        if error.kind() != ErrorKind::Interrupted {
            self.culprit.get_or_init(|| table);
        }
    }

    fn read<'a>(
        &self,
        snapshot: &mut Snapshot,
        position: Lsn,
        units: &'a [Unit<'_>],
        scans: &'a [Vec<Scan>],
        done: impl Fn(&Unit<'_>, Piece) + Sync,
    ) -> Result<()> {
        let stop = &self.control.stop;
        let base = |(unit, scans): (&'a Unit<'_>, &'a Vec<Scan>)| {
            let Order { name, folder, schema_versions, .. } = unit.order;
            Base {
                table: name,
                folder,
                schema_version: SchemaVersion::of_base(schema_versions, &unit.source.columns(), position),
                scans,
            }
        };
        let bases: Vec<_> = units.iter().zip(scans).map(base).collect();
        if let Some(executors) = &self.executors {
            let written =
                executors.copy(snapshot, &bases, (&self.run, self.max_file_bytes), &self.control)?;
            for (unit, Written { files, rescued, .. }) in units.iter().zip(written) {
                done(unit, Piece::Leaf { oid: unit.oid, files, rescued });
            }
            return Ok(());
        }
        let files = |base: &Base<'_>| {
            SnapshotFiles::new(
                &self.run,
                base.folder,
                &base.schema_version,
                base.scans.len(),
                self.max_file_bytes,
                stop,
            )
        };
        let bases: Vec<_> = bases.iter().map(files).collect();
        let tasks: Vec<_> = scans
            .iter()
            .enumerate()
            .flat_map(|(unit, scans)| (0..scans.len()).map(move |part| (unit, part)))
            .collect();
        for unit in units.iter().filter(|unit| unit.extents == 0) {
            done(unit, Piece::Leaf { oid: unit.oid, files: Vec::new(), rescued: 0 });
        }
        let all: Vec<&Scan> = scans.iter().flatten().collect();
        let phase = self.control.progress.begin("copying", all.iter().map(|scan| scan.weight).sum());
        snapshot.run(&all, self.control.jobs, stop, |task, connection| {
            let (unit, index) = tasks[task];
            let mut part = bases[unit].part(index);
            let mut share = phase.share(all[task].weight);
            let read = all[task].read(connection, |rows| {
                share.advance(rows.bytes_on_disk(), rows.len as u64);
                if self.run.write_options.strict {
                    rescued::refuse_unless_widened(
                        &rows.rescued,
                        all[task].columns(),
                        &units[unit].order.name,
                    )?;
                }
                part.write(rows)
            });
            read.inspect_err(|error| self.blame(units[unit].order.table, error))?;
            if let Some((files, rescued)) = part.finish()? {
                done(&units[unit], Piece::Leaf { oid: units[unit].oid, files, rescued });
            }
            Ok(())
        })
    }
}

/// Measures each of `columns`, whose numerics are strings, in the first rows of each scan.
fn sample_digits(
    snapshot: &mut Snapshot,
    extents: &[&Extent<'_>],
    columns: &Arc<[Column]>,
    stop: &Stop,
) -> Result<Vec<Digits>> {
    let extents: Vec<_> =
        extents.iter().map(|&extent| Extent { columns: Arc::clone(columns), ..*extent }).collect();
    let scans = snapshot.plan(&extents)?.concat();
    let rows = (SAMPLE_ROWS / scans.len().max(1)).max(LEAST_SAMPLE_ROWS);
    let scans: Vec<Scan> = scans.iter().map(|scan| scan.limited(rows)).collect();
    let found = Mutex::new(vec![Digits::default(); columns.len()]);
    snapshot.run(&scans.iter().collect::<Vec<_>>(), 1, stop, |at, connection| {
        scans[at].read(connection, |rows| {
            for ((digits, column), array) in found.lock().iter_mut().zip(columns.iter()).zip(&rows.columns) {
                digits.include(Digits::of(&column.pg_type, array));
            }
            Ok(())
        })
    })?;
    Ok(found.into_inner())
}
