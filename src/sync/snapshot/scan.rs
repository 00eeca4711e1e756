//! Reads a job's tables from the server, in one snapshot.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::executors::LeafScans;
use super::job::{Copied, Job, LeafCopy, Order, Piece};
use crate::lake::{SchemaVersion, SnapshotFiles};
use crate::model::{Control, Lsn, Result};
use crate::postgres::{CatalogSnapshot, Extent, RunLimits, Scan, Snapshot, TableOutcome, TableScans};
use crate::schema::SourceTable;
use crate::types::{Column, Digits, Width, rescued};

/// About how many rows of a table are read to choose the widths of its numerics, and how many of each scan at least.
const SAMPLE_ROWS: usize = 8192;
const LEAST_SAMPLE_ROWS: usize = 32;

/// One leaf to copy. By way of a root, a leaf of the stream has several extents on disk.
struct PlannedLeaf<'a> {
    order: &'a Order,
    source: Arc<SourceTable>,
    oid: u32,
    extent_count: usize,
}

/// What a snapshot has of the ordered tables.
#[derive(Default)]
struct Plan<'a> {
    /// The tables that start afresh, by their place in the lake.
    whole_tables: BTreeMap<usize, Arc<SourceTable>>,
    leaves: Vec<PlannedLeaf<'a>>,
    /// Those of all leaves, in order.
    extents: Vec<Extent<'a>>,
}

/// `position` and `catalog` are the snapshot's.
pub fn scan_tables(
    job: &Job,
    snapshot: &mut Snapshot,
    catalog: &CatalogSnapshot,
    position: Lsn,
    send: &(dyn Fn(Copied) + Sync),
) -> Result<()> {
    let mut plan = Plan::new(job, catalog);
    plan.widen_decimals(job, snapshot)?;
    for (table, source) in plan.whole_tables {
        send(Copied { table, position, source, piece: Piece::Start });
    }
    let mut scans_by_extent = snapshot.plan(&plan.extents)?.into_iter();
    let leaf_scans = |leaf: &PlannedLeaf<'_>| LeafScans {
        table: leaf.order.name.clone(),
        folder: leaf.order.folder.clone(),
        schema_version: SchemaVersion::for_snapshot(
            &leaf.order.schema_versions,
            &leaf.source.columns(),
            position,
        ),
        scans: scans_by_extent.by_ref().take(leaf.extent_count).flatten().collect(),
    };
    let scans: Vec<LeafScans> = plan.leaves.iter().map(leaf_scans).collect();
    let finish_leaf = |at: usize, copy: LeafCopy| {
        let PlannedLeaf { order, source, oid, .. } = &plan.leaves[at];
        let piece = Piece::Leaf { oid: *oid, copy };
        send(Copied { table: order.table, position, source: Arc::clone(source), piece });
    };
    match &job.executors {
        Some(executors) => {
            let written = executors.copy(snapshot, &scans, &job.run, job.max_file_bytes, &job.control)?;
            for (at, written) in written.into_iter().enumerate() {
                finish_leaf(at, LeafCopy { files: written.files, rescued: written.rescued });
            }
        }
        None => run_scans(job, snapshot, &plan.leaves, &scans, finish_leaf)?,
    }
    Ok(())
}

impl<'a> Plan<'a> {
    fn new(job: &'a Job, catalog: &'a CatalogSnapshot) -> Self {
        let mut plan = Self::default();
        for order in &job.orders {
            // What has gone or changed meanwhile is for the next check to sort out.
            let Some(candidate) =
                catalog.candidate(&order.name).filter(|candidate| candidate.unfit.is_none())
            else {
                continue;
            };
            let source = Arc::new(candidate.source.clone());
            let columns = Arc::<[Column]>::from(source.columns());
            let published = candidate.source.leaves.iter().filter(|(_, leaf)| !leaf.membership.is_empty());
            for (&oid, _) in published.filter(|(oid, _)| order.leaves.contains(oid)) {
                let before = plan.extents.len();
                plan.extents.extend(catalog.extents(&candidate.source, oid, &columns));
                let extent_count = plan.extents.len() - before;
                plan.leaves.push(PlannedLeaf { order, source: Arc::clone(&source), oid, extent_count });
            }
            plan.whole_tables.extend(order.is_whole.then_some((order.table, source)));
        }
        plan
    }

    /// Widens the decimals of the tables that start afresh, as far as a sample of their rows needs. Finding that out
    /// from the copy would cost a rewrite, or for text a second copy.
    fn widen_decimals(&mut self, job: &Job, snapshot: &mut Snapshot) -> Result<()> {
        let owners =
            self.leaves.iter().flat_map(|leaf| std::iter::repeat_n(leaf.order.table, leaf.extent_count));
        let mut extents_by_table: BTreeMap<usize, Vec<&Extent<'_>>> = BTreeMap::new();
        for (table, extent) in owners.zip(&self.extents) {
            extents_by_table.entry(table).or_default().push(extent);
        }
        for (table, extents) in extents_by_table {
            let Some(source) = self.whole_tables.get_mut(&table) else { continue };
            widen_by_sample(source, &extents, snapshot, &job.control)
                .inspect_err(|error| job.blame(table, error))?;
        }

        let mut extents = self.extents.iter_mut();
        for leaf in &mut self.leaves {
            leaf.source = Arc::clone(self.whole_tables.get(&leaf.order.table).unwrap_or(&leaf.source));
            let columns = Arc::<[Column]>::from(leaf.source.columns());
            extents.by_ref().take(leaf.extent_count).for_each(|extent| extent.columns = Arc::clone(&columns));
        }
        Ok(())
    }
}

fn widen_by_sample(
    source: &mut Arc<SourceTable>,
    extents: &[&Extent<'_>],
    snapshot: &mut Snapshot,
    control: &Control,
) -> Result<()> {
    let is_decimal = |&at: &usize| source.attributes[at].column.pg_type.has_auto_decimal();
    let places: Vec<usize> = (0..source.attributes.len()).filter(is_decimal).collect();
    if places.is_empty() {
        return Ok(());
    }
    let as_text = places.iter().map(|&at| source.attributes[at].column.with_width(Width::Text)).collect();
    for (at, digits) in places.into_iter().zip(sample_digits(snapshot, extents, &as_text, control)?) {
        let column = &mut Arc::make_mut(source).attributes[at].column;
        *column = column.with_width(digits.width().max(column.pg_type.width().unwrap_or_default()));
    }
    Ok(())
}

/// Measures each of `columns`, whose numerics are strings, in the first rows of each scan.
fn sample_digits(
    snapshot: &mut Snapshot,
    extents: &[&Extent<'_>],
    columns: &Arc<[Column]>,
    control: &Control,
) -> Result<Vec<Digits>> {
    let extents: Vec<_> =
        extents.iter().map(|&extent| Extent { columns: Arc::clone(columns), ..*extent }).collect();
    let scans = snapshot.plan(&extents)?.concat();
    let rows = (SAMPLE_ROWS / scans.len().max(1)).max(LEAST_SAMPLE_ROWS);
    let scans: Vec<Scan> = scans.iter().map(|scan| scan.limited(rows)).collect();
    let found = Mutex::new(vec![Digits::default(); columns.len()]);
    let table = TableScans { scans: scans.iter().collect(), stop: control.stop.child() };
    let alone = Control { jobs: 1, ..control.clone() };
    let outcomes = snapshot.run(&[table], RunLimits::default(), &alone, |_, at, reader| {
        reader.read(&scans[at], |rows| {
            for ((digits, column), array) in found.lock().iter_mut().zip(columns.iter()).zip(&rows.columns) {
                digits.include(Digits::of(&column.pg_type, array));
            }
            Ok(())
        })
    })?;
    outcomes.into_iter().try_for_each(TableOutcome::into_result)?;
    Ok(found.into_inner())
}

/// Runs the scans on the job's own connections. `finish_leaf` gets each leaf's place and files as soon as it is whole.
fn run_scans(
    job: &Job,
    snapshot: &mut Snapshot,
    leaves: &[PlannedLeaf<'_>],
    scans: &[LeafScans],
    finish_leaf: impl Fn(usize, LeafCopy) + Sync,
) -> Result<()> {
    let stop = &job.control.stop.child();
    let open_files = |leaf: &LeafScans| {
        SnapshotFiles::new(
            &job.run,
            &leaf.folder,
            &leaf.schema_version,
            leaf.scans.len(),
            job.max_file_bytes,
            stop,
        )
    };
    let files: Vec<SnapshotFiles> = scans.iter().map(open_files).collect();
    for at in (0..leaves.len()).filter(|&at| leaves[at].extent_count == 0) {
        finish_leaf(at, LeafCopy::default());
    }
    // For each scan, its leaf and its place among that leaf's scans.
    let places: Vec<(usize, usize)> = scans
        .iter()
        .enumerate()
        .flat_map(|(at, leaf)| (0..leaf.scans.len()).map(move |part| (at, part)))
        .collect();
    let all: Vec<&Scan> = scans.iter().flat_map(|leaf| &leaf.scans).collect();
    let phase = job.control.progress.begin("copying", all.iter().map(|scan| scan.weight).sum());
    let tables = [TableScans { scans: all, stop: stop.clone() }];
    let outcomes = snapshot.run(&tables, RunLimits::default(), &job.control, |_, task, reader| {
        let scan = tables[0].scans[task];
        let (at, part) = places[task];
        let order = leaves[at].order;
        let mut part = files[at].part(part);
        let mut share = phase.share(scan.weight);
        let read = reader.read(scan, |rows| {
            share.advance(rows.bytes_on_disk(), rows.len as u64);
            if job.run.write_options.strict {
                rescued::refuse_unless_widened(&rows.rescued, scan.columns(), &order.name)?;
            }
            part.write(rows)
        });
        read.inspect_err(|error| job.blame(order.table, error))?;
        if let Some((files, rescued)) = part.finish()? {
            finish_leaf(at, LeafCopy { files, rescued });
        }
        Ok(())
    })?;
    outcomes.into_iter().try_for_each(TableOutcome::into_result)
}
