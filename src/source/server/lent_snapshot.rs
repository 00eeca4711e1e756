//! Lets other processes read the splits of a server's scan, in the same snapshot.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::scan::{SnapshotReader, add_splits};
use crate::model::{Control, Description, Lsn, Result, Stop, TableName};
use crate::postgres::{self, Endpoint, ExportedSnapshot, Snapshot};
use crate::source::scan::{ScanPlan, ScanTable, Split, SplitReader, SplitTask};
use crate::types::{ColumnOptions, Projection};

const POLL: Duration = Duration::from_millis(500);

/// A snapshot that other processes may read in. It holds no lock, so it keeps no migration waiting.
pub struct LentSnapshot {
    snapshot: Snapshot,
    exported: ExportedSnapshot,
    /// By the ids of their splits.
    scans: Vec<postgres::Scan>,
    most_readers: usize,
}

/// The splits that one process reads in a [`LentSnapshot`].
#[derive(Serialize, Deserialize)]
pub struct SnapshotAssignment {
    table: TableName,
    position: Lsn,
    snapshot: ExportedSnapshot,
    scans: Vec<postgres::Scan>,
}

/// Reads an assignment's splits one after another, on one connection.
pub struct BorrowingReader {
    endpoint: Endpoint,
    snapshot: ExportedSnapshot,
    scans: Vec<postgres::Scan>,
}

impl SnapshotReader {
    pub fn lend(self, most_readers: usize, control: &Control) -> Result<LentSnapshot> {
        let most_readers = self.scans.iter().map(postgres::Scan::most_readers).fold(most_readers, usize::min);
        // No more read at a time than there are splits, so those share the rate limit.
        let exported = self.snapshot.lend(most_readers.min(self.scans.len()).max(1), control)?;
        Ok(LentSnapshot { snapshot: self.snapshot, exported, scans: self.scans, most_readers })
    }
}

impl LentSnapshot {
    /// Deals each table's splits out in turn, since neighbouring ranges of pages tend to cost about the same.
    pub fn assignments(&self, plan: &ScanPlan) -> Vec<SnapshotAssignment> {
        let mut assignments = Vec::new();
        for ScanTable { name, splits, .. } in &plan.tables {
            let count = self.most_readers.min(splits.len());
            for first in 0..count {
                let own = splits.iter().skip(first).step_by(count);
                assignments.push(SnapshotAssignment {
                    table: name.clone(),
                    position: plan.position,
                    snapshot: self.exported.clone(),
                    scans: own.map(|split| self.scans[split.id].clone()).collect(),
                });
            }
        }
        assignments
    }

    /// Keeps the snapshot until nobody has read in it for `idle_limit`.
    pub fn hold(&mut self, idle_limit: Duration, stop: &Stop) -> Result<()> {
        let mut last_used = Instant::now();
        while last_used.elapsed() < idle_limit {
            stop.sleep(POLL)?;
            if self.snapshot.has_readers(&self.exported)? {
                last_used = Instant::now();
            }
        }
        Ok(())
    }
}

impl SnapshotAssignment {
    pub fn plan_scan(
        self,
        endpoint: Endpoint,
        column_options: &ColumnOptions,
    ) -> Result<(ScanPlan, BorrowingReader)> {
        let columns = self.scans.first().map_or(&[][..], postgres::Scan::columns);
        let projection = Projection::new(column_options, &self.table, columns)?;
        let mut scans = Vec::new();
        let splits = add_splits(&mut scans, self.scans);
        let table = ScanTable { name: self.table, projection, description: Description::default(), splits };
        let reader = BorrowingReader { endpoint, snapshot: self.snapshot, scans };
        Ok((ScanPlan::new(self.position, vec![table]), reader))
    }
}

impl SplitReader for BorrowingReader {
    fn read(&mut self, splits: &[Split], control: &Control, task: SplitTask<'_>) -> Result<()> {
        // This waits until fewer than the allowed number of processes are reading.
        self.snapshot.borrow(self.endpoint.clone(), &control.stop, None, |reader| {
            splits.iter().enumerate().try_for_each(|(place, split)| {
                task(place, &mut |each| reader.read(&self.scans[split.id], |rows| each(rows.into())))
            })
        })
    }
}
