//! Scans tables in their pages, with the WAL replayed up to a point.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::files::{FileChoices, PhysicalSource};
use crate::model::{Control, Error, Lsn, Result, run_in_order};
use crate::output::LeftOutTable;
use crate::physical::{Cluster, DiskLeaf, DiskTable, TableOptions, Tables, View};
use crate::source::scan::{
    RoomCheck, ScanOptions, ScanPlan, ScanTable, Shortfall, Split, SplitReader, SplitTask,
};
use crate::types::Projection;

const BLOCK_BYTES: u64 = 8192;

/// Reads splits from a cluster's pages as of one position.
pub struct PageReader {
    /// An archive keeps its base from expiring while it is open.
    source: PhysicalSource,
    cluster: Cluster,
    tables: Tables,
    /// By id.
    splits: Vec<PageSplit>,
}

struct PageSplit {
    table: Arc<DiskTable>,
    /// Its place among the table's leaves.
    leaf: usize,
    blocks: Range<u32>,
}

/// The ranges of blocks that one process reads, after it has replayed the WAL to the same position.
#[derive(Serialize, Deserialize)]
pub struct PageAssignment {
    /// The cluster's system identifier.
    system: u64,
    generation: Option<u32>,
    position: Lsn,
    /// Each with the oid of its leaf.
    ranges: Vec<(u32, Range<u32>)>,
}

/// Replays the WAL up to the point, and plans the selected tables.
pub fn plan_scan(
    mut source: PhysicalSource,
    choices: &FileChoices,
    options: &ScanOptions,
    check_room: RoomCheck<'_>,
    control: &Control,
) -> Result<(ScanPlan, PageReader)> {
    let until = source.resolve(options.point(), &control.stop)?;
    plan_at(source, until, choices, options, check_room, control)
}

/// With no `until`, at the end of the WAL.
fn plan_at(
    source: PhysicalSource,
    until: Option<Lsn>,
    choices: &FileChoices,
    options: &ScanOptions,
    check_room: RoomCheck<'_>,
    control: &Control,
) -> Result<(ScanPlan, PageReader)> {
    let table_options = TableOptions {
        database: choices.database.clone(),
        selection: options.selection.clone(),
        rules: options.column_options.rules.clone(),
        with_views: true,
        ..TableOptions::default()
    };
    let mut reader = PageReader::replay(source, until, &table_options, control)?;
    let PageReader { source, cluster, tables, .. } = &reader;
    let position = until.unwrap_or(cluster.position);
    let place =
        format!("the database {} of {} at {}", tables.database.name, source.place(), cluster.position);
    tables.check_names(&table_options, None, &place)?;
    let shortfall =
        Shortfall { not_synced: tables.skipped.clone(), ..Shortfall::of_unreadable(tables.check_fitness()?) };
    tables.skipped.iter().for_each(LeftOutTable::announce);
    if tables.tables.is_empty() {
        return Err(Error::refused(format!("{place} has no table to export"))
            .hint("Check --database, and -t and -T."));
    }
    check_room(&tables.tables.iter().map(|table| &table.name).collect::<Vec<_>>())?;

    let mut planned = Vec::new();
    for table in tables.tables.clone() {
        planned.push(ScanTable {
            name: table.name.clone(),
            projection: Projection::new(&options.column_options, &table.name, &table.columns())?,
            description: reader.tables.catalog.describe(&table),
            splits: reader.add_splits(&table)?,
        });
    }
    Ok((ScanPlan { shortfall, ..ScanPlan::new(position, planned) }, reader))
}

impl PageReader {
    /// Replays the wanted tables up to a position, or to the end of the WAL.
    pub fn replay(
        source: PhysicalSource,
        until: Option<Lsn>,
        options: &TableOptions,
        control: &Control,
    ) -> Result<Self> {
        let (cluster, tables) = source.read(until, options, true, control)?;
        Ok(Self { source, cluster, tables, splits: Vec::new() })
    }

    pub fn tables(&self) -> &Tables {
        &self.tables
    }

    /// Plans the splits of one of the [tables](Self::tables).
    pub fn add_splits(&mut self, table: &Arc<DiskTable>) -> Result<Vec<Split>> {
        let mut added = Vec::new();
        for (place, leaf) in table.leaves.iter().enumerate() {
            for blocks in View::new(&self.cluster, &self.tables.catalog).parts(leaf)? {
                added.push(self.add_split(table, place, blocks));
            }
        }
        Ok(added)
    }

    fn add_split(&mut self, table: &Arc<DiskTable>, leaf: usize, blocks: Range<u32>) -> Split {
        let split = Split { id: self.splits.len(), weight: blocks.len() as u64 * BLOCK_BYTES };
        self.splits.push(PageSplit { table: Arc::clone(table), leaf, blocks });
        split
    }

    /// Groups the splits into up to `most` assignments. `position` is that of the plan.
    pub fn divide(&self, position: Lsn, most: usize) -> Vec<PageAssignment> {
        let assignment = |splits: &[PageSplit]| PageAssignment {
            system: self.cluster.base_backup.control.system,
            generation: self.source.chosen_generation(),
            position,
            ranges: splits.iter().map(|split| (split.leaf().oid, split.blocks.clone())).collect(),
        };
        self.splits.chunks(self.splits.len().div_ceil(most.max(1)).max(1)).map(assignment).collect()
    }
}

impl PageSplit {
    fn leaf(&self) -> &DiskLeaf {
        &self.table.leaves[self.leaf]
    }
}

impl SplitReader for PageReader {
    fn read(&mut self, splits: &[Split], control: &Control, task: SplitTask<'_>) -> Result<()> {
        let view = View::new(&self.cluster, &self.tables.catalog);
        let planned = &self.splits;
        run_in_order(splits.len(), control.jobs, &control.stop, |place| {
            let split = &planned[splits[place].id];
            let leaf = split.leaf();
            task(place, &mut |each| {
                let columns = leaf.decoder.columns();
                view.read(leaf, split.blocks.clone(), columns, &control.stop, |rows| each(rows.into()))
            })
        })
    }
}

impl PageAssignment {
    /// Plans the table as the assignment's maker did, and keeps only the assigned blocks.
    pub fn plan_scan(
        self,
        mut source: PhysicalSource,
        choices: &FileChoices,
        options: &ScanOptions,
        check_room: RoomCheck<'_>,
        control: &Control,
    ) -> Result<(ScanPlan, PageReader)> {
        source.choose_generation(self.generation);
        let place = source.place();
        let (mut plan, mut reader) =
            plan_at(source, Some(self.position), choices, options, check_room, control)?;
        let other_files = || {
            Error::refused(format!("{place} holds other files here than where the scan was planned"))
                .hint("Every executor needs the same archive or backup at that path.")
        };
        if reader.cluster.base_backup.control.system != self.system {
            return Err(other_files());
        }
        let whole = std::mem::take(&mut reader.splits);
        let mut splits = Vec::new();
        for (oid, blocks) in self.ranges {
            let last = whole.iter().rfind(|split| split.leaf().oid == oid).ok_or_else(other_files)?;
            // Replayed onto another base, a file can have fewer empty pages at its end.
            let end = blocks.end.min(last.blocks.end);
            splits.push(reader.add_split(&last.table, last.leaf, blocks.start.min(end)..end));
        }
        plan.tables.first_mut().ok_or_else(other_files)?.splits = splits;
        Ok((plan, reader))
    }
}
