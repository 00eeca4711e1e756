//! One snapshot of a job, with the catalog that it sees.

use std::time::{Duration, Instant};

use super::job::{Job, SlotSnapshot};
use super::table_copy::TableCopy;
use crate::model::{Control, Lsn, Result};
use crate::postgres::{self, CatalogSnapshot, Connection, Snapshot};

/// After this long a snapshot begins no more work that another could do, so that it ends within five minutes.
const LONGEST_USE: Duration = Duration::from_secs(240);
/// It is not given up for other work before this, or `--interval`, or so many times as long as it took to take.
const LEAST_USE: Duration = Duration::from_secs(1);
const LEAST_USE_FACTOR: u32 = 4;

/// A snapshot of the source, or of its replica.
pub struct View {
    pub snapshot: Snapshot,
    pub catalog: CatalogSnapshot,
    /// It sees no transaction after this position.
    pub position: Lsn,
    /// It is a slot's, and so sees every transaction up to there.
    pub is_exact: bool,
    /// The job's, with a stop that ends only the work in this snapshot.
    pub control: Control,
    pub lifetime: Lifetime,
}

/// How long a snapshot is used.
#[derive(Clone, Copy)]
pub struct Lifetime {
    least: Instant,
    most: Instant,
}

impl View {
    pub fn exact(job: &Job, connection: Connection, slot: SlotSnapshot) -> Result<Self> {
        let SlotSnapshot { mut exporter, created } = slot;
        let started = Instant::now();
        let mut snapshot = Snapshot::adopt(connection, &created.snapshot)?;
        // On a standby, a transaction is decoded only once it is visible.
        if !job.is_standby {
            snapshot.wait_until_others_see_as_much(&mut exporter, &job.control.stop)?;
        }
        drop(exporter);
        Self::new(job, snapshot, created.position, true, started)
    }

    /// Unlike a slot, it waits for no transaction.
    pub fn ordinary(job: &Job, connection: Connection) -> Result<Self> {
        let started = Instant::now();
        let mut snapshot = Snapshot::begin(connection)?;
        let position = postgres::now(&mut snapshot.connection)?.0.lsn;
        Self::new(job, snapshot, position, false, started)
    }

    /// A slot is made on the side, so its snapshot can be older than the last that the table was read in.
    pub fn can_read(&self, table: &TableCopy<'_>) -> bool {
        let is_outdated =
            self.is_exact && table.reading.as_ref().is_some_and(|last| last.position > self.position);
        !is_outdated && !self.catalog.is_locked(&table.order.name)
    }

    fn new(
        job: &Job,
        mut snapshot: Snapshot,
        position: Lsn,
        is_exact: bool,
        started: Instant,
    ) -> Result<Self> {
        let catalog = CatalogSnapshot::read_around_locks(&mut snapshot.connection, &job.subscription)?;
        snapshot.release_locks()?;
        let least_use = LEAST_USE.min(job.interval).max(LEAST_USE_FACTOR * started.elapsed());
        Ok(Self {
            snapshot,
            catalog,
            position,
            is_exact,
            control: Control { stop: job.control.stop.child(), ..job.control.clone() },
            lifetime: Lifetime { least: started + least_use, most: started + LONGEST_USE },
        })
    }
}

impl Lifetime {
    /// Whether to begin no more work in the snapshot, given whether other work waits for its end.
    pub fn is_over(self, is_awaited: bool) -> bool {
        Instant::now() >= if is_awaited { self.least.min(self.most) } else { self.most }
    }
}
