//! The tables and splits of a scan, and the reader that each kind of source provides for them.

use std::sync::Arc;

use arrow_array::ArrayRef;

use crate::model::{Control, Description, Error, Lsn, Result, Stop, TableName};
use crate::output::{LeftOutTable, Manifest, OutputGap};
use crate::types::{Projection, Rows};

/// Fails if the output cannot hold these tables. It is asked before any table is planned.
pub type RoomCheck<'a> = &'a dyn Fn(&[&TableName]) -> Result<()>;

/// A planned scan, which holds what keeps its rows readable: a snapshot, a pin, or replayed pages.
pub struct Scan {
    pub plan: ScanPlan,
    pub(super) reader: Box<dyn SplitReader>,
}

/// What a scan will read.
pub struct ScanPlan {
    /// The position that the rows are at. From a server it is an upper bound.
    pub position: Lsn,
    pub tables: Vec<ScanTable>,
    pub shortfall: Shortfall,
    /// The source has settled the types of its numerics, as a lake has, so the values do not choose them.
    pub has_final_types: bool,
    /// A table can be altered before it has been read, and a new plan would then serve.
    pub is_live: bool,
}

/// One table, view or query of a scan.
pub struct ScanTable {
    /// A query is a table named `query`, in no schema.
    pub name: TableName,
    pub projection: Projection,
    /// For the manifest. It can have columns that are not written.
    pub description: Description,
    /// In the order in which their rows are stored.
    pub splits: Vec<Split>,
}

/// Some consecutive rows of one table, which one thread reads.
#[derive(Clone, Copy)]
pub struct Split {
    /// What its reader knows it by.
    pub id: usize,
    /// Its share of the work, in the reader's own unit.
    pub weight: u64,
}

/// One batch of a split's rows.
pub struct SplitRows {
    /// The table's columns before the projection, and then `_rescued`.
    pub columns: Vec<ArrayRef>,
    /// In the unit of [`Split::weight`].
    pub weight: u64,
}

/// Reads one split, and hands each batch to its argument.
pub type ReadSplit<'a> = &'a mut dyn FnMut(&mut dyn FnMut(SplitRows) -> Result<()>) -> Result<()>;

/// The work for one split. It is given the split's place in the list that is being read, and the means to read it.
pub type SplitTask<'a> = &'a (dyn Fn(usize, ReadSplit<'_>) -> Result<()> + Sync);

/// As [`SplitTask`], given the place of the split's table and its own place in that.
pub type TableTask<'a> = &'a (dyn Fn(usize, usize, ReadSplit<'_>) -> Result<()> + Sync);

/// The splits of one table.
pub struct TableSplits<'a> {
    pub splits: &'a [Split],
    /// Raised if the table fails alone.
    pub stop: Stop,
}

/// Reads the splits of one kind of source.
pub trait SplitReader {
    /// Runs `task` for each of the splits, starting them in order on up to `control.jobs` threads. The first failure
    /// raises `control.stop`. A split may be read again by a later call.
    fn read(&mut self, splits: &[Split], control: &Control, task: SplitTask<'_>) -> Result<()>;

    /// As [`read`](Self::read), for a source whose tables can be locked or fail one by one. Gives the error of each table
    /// that has failed alone, with its place. A task whose read finds the table locked may be run again.
    fn read_tables(
        &mut self,
        tables: &[TableSplits<'_>],
        control: &Control,
        task: TableTask<'_>,
    ) -> Result<Vec<(usize, Error)>> {
        let splits: Vec<Split> = tables.iter().flat_map(|table| table.splits).copied().collect();
        let places: Vec<(usize, usize)> = (tables.iter().enumerate())
            .flat_map(|(at, table)| (0..table.splits.len()).map(move |part| (at, part)))
            .collect();
        self.read(&splits, control, &|place, read| task(places[place].0, places[place].1, read))?;
        Ok(Vec::new())
    }

    /// Whether any row of the table has a rescued value, if that can be known before the rows are handed over.
    fn has_rescued(&self, _: &ScanTable) -> Result<Option<bool>> {
        Ok(None)
    }

    /// Lets go of the source once all rows have been read.
    fn close(self: Box<Self>) {}
}

/// What a scan lacks of the selection.
#[derive(Default)]
pub struct Shortfall {
    pub left_out: Vec<LeftOutTable>,
    pub gaps: Vec<OutputGap>,
    /// The tables that a lake's sync has not taken. They are only reported.
    pub not_synced: Vec<LeftOutTable>,
    /// What an output without a manifest fails with, since it cannot list them.
    pub error: Option<Error>,
}

impl Scan {
    pub(super) fn new((plan, reader): (ScanPlan, impl SplitReader + 'static)) -> Self {
        Self { plan, reader: Box::new(reader) }
    }
}

impl ScanPlan {
    /// A plan that lacks nothing, and whose values choose the types of its numerics.
    pub fn new(position: Lsn, tables: Vec<ScanTable>) -> Self {
        Self { position, tables, shortfall: Shortfall::default(), has_final_types: false, is_live: false }
    }
}

impl SplitRows {
    pub fn row_count(&self) -> usize {
        self.columns.last().map_or(0, |rescued| rescued.len())
    }
}

impl From<Rows> for SplitRows {
    fn from(rows: Rows) -> Self {
        let weight = rows.bytes_on_disk();
        let mut columns = rows.columns;
        columns.push(Arc::new(rows.rescued));
        Self { columns, weight }
    }
}

impl Shortfall {
    /// For selected tables whose rows the source does not have.
    pub fn of_unreadable(left_out: Vec<LeftOutTable>) -> Self {
        let error = left_out.first().map(|LeftOutTable { table, reason }| {
            Error::refused(format!("cannot read {table}: {reason}"))
                .hint("Name only the table that is wanted.")
        });
        Self { left_out, error, ..Self::default() }
    }

    /// For an output without a manifest.
    pub fn require_none(&self) -> Result<()> {
        self.error.clone().map_or(Ok(()), Err)
    }

    pub fn record_in(self, manifest: &mut Manifest) {
        manifest.left_out.extend(self.left_out);
        manifest.gaps.extend(self.gaps);
        manifest.not_synced.extend(self.not_synced);
    }
}
