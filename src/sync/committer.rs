//! Commits to the lake, whether it is fed from a slot or from an archive, and runs the work that follows a commit.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::compaction::Compactor;
use super::expiry::{self, Expirer};
use super::schema_log::SchemaLog;
use crate::lake::{Lake, Writer};
use crate::model::{Durable, DurableStore, Error, ErrorKind, Lsn, Result, Stop, Transaction};
use crate::monitor::Monitor;
use crate::schema::Watermark;

/// Between commits, a follower looks this often for work that is due by the clock.
const MAINTENANCE_PAUSE: Duration = Duration::from_millis(50);
/// How often it looks for the note of a waiting `verify`.
const FOLDER_NOTE_PAUSE: Duration = Duration::from_millis(100);
const BUCKET_NOTE_PAUSE: Duration = Duration::from_secs(3);

/// What one commit adds.
pub(super) struct Batch<'a> {
    pub reached: Watermark,
    pub transactions: &'a [Transaction],
    /// The run ends with it, so it waits for the running compactions.
    pub is_last: bool,
}

/// One session's way into the lake's log.
pub(super) struct Committer {
    monitor: Monitor,
    follow: bool,
    stop: Stop,
    compactor: Compactor,
    expirer: Expirer,
    has_committed: bool,
    next_maintenance: Instant,
    /// Maintenance needs a commit, even if the source brings nothing.
    wants_commit: bool,
    /// The position that a `verify` waits for, and when that was looked up.
    wanted: Option<Lsn>,
    wanted_read_at: Instant,
}

impl Committer {
    /// `scratch` is a folder for temporary files.
    pub fn new(monitor: &Monitor, follow: bool, scratch: PathBuf, stop: &Stop) -> Self {
        Self {
            monitor: monitor.clone(),
            follow,
            stop: stop.clone(),
            compactor: Compactor::new(scratch, stop),
            expirer: Expirer::new(stop),
            has_committed: false,
            next_maintenance: Instant::now(),
            wants_commit: false,
            wanted: None,
            wanted_read_at: Instant::now(),
        }
    }

    /// Returns the position that may now be confirmed. The pending commits must be flushed, and fit the catalog.
    pub fn commit(
        &mut self,
        writer: &mut Writer,
        batch: Batch<'_>,
        schema_log: &mut SchemaLog,
    ) -> Result<Durable> {
        let position = batch.reached.lsn;
        // Before the compacted files join the commit, which are no cost of a schema change.
        schema_log.count_staged_rows(writer);
        self.wants_commit = false;
        self.compactor.deliver(writer, position, batch.is_last)?;
        let commit = writer.commit(Some(batch.reached), batch.transactions)?;
        self.has_committed = true;
        self.next_maintenance = Instant::now();
        self.monitor.count_commit(writer);

        let schema_changes = schema_log.take_finished(writer);
        if self.follow {
            let changes = commit.changes;
            let rows_copied = commit.rows_copied;
            if changes + rows_copied > 0 {
                tracing::info!(%position, changes, rows_copied, "committed {position} (changes: {changes}, rows copied: {rows_copied})");
            }
            schema_changes.iter().for_each(|change| change.log());
        }
        let has_work = self.compactor.has_started() || commit.changes > 0;
        if has_work && !batch.is_last && !self.stop.requested() {
            self.compactor.start_compactions(writer)?;
        }
        Ok(writer.lake.durable())
    }

    pub fn has_committed(&self) -> bool {
        self.has_committed
    }

    /// To be called when changes have come, so that a run which finds nothing new leaves the files alone.
    pub fn start_compacting(&mut self, writer: &Writer) -> Result<()> {
        if self.compactor.has_started() { Ok(()) } else { self.compactor.start_compactions(writer) }
    }

    /// Does a follower's work that is due by the clock: Iceberg's waiting commits, repairs after other programs,
    /// purges and expiry. It is cheap to call at any time.
    pub fn maintain(&mut self, writer: &mut Writer) -> Result<()> {
        let now = Instant::now();
        if !self.follow || !self.has_committed || now < self.next_maintenance {
            return Ok(());
        }
        self.next_maintenance = now + MAINTENANCE_PAUSE;
        writer.publish_waiting()?;
        self.wants_commit |= writer.has_restored();
        self.wants_commit |= self.compactor.watch_dead_rows(writer)?;
        self.expirer.expire_beside_stream(writer)?;
        self.wants_commit |= self.expirer.update_fault(writer, &self.compactor);
        Ok(())
    }

    pub fn wants_commit(&self) -> bool {
        self.wants_commit
    }

    /// The position that a `verify` waits for, as of a recent look.
    pub fn wanted_position(&mut self, lake: &Lake) -> Option<Lsn> {
        let pause = if lake.store.is_remote() { BUCKET_NOTE_PAUSE } else { FOLDER_NOTE_PAUSE };
        if self.wanted_read_at.elapsed() >= pause {
            self.wanted = lake.wanted();
            self.wanted_read_at = Instant::now();
        }
        self.wanted
    }
}

/// Ends a session that has committed all that it will. A run without `--follow` first purges and expires what is due.
pub(super) fn close_writer(writer: &mut Writer, monitor: &Monitor, follow: bool, stop: &Stop) -> Result<()> {
    if !follow {
        let version = writer.lake.state.version();
        expiry::expire_if_due(writer, stop)?;
        if writer.lake.state.version() > version {
            monitor.count_commit(writer);
        }
    }
    writer.close()
}

/// For a session that ends with an error: Iceberg must not lack the lake's commits for as long as the source is away.
pub(super) fn end_iceberg_wait(writer: &mut Writer, error: &Error) {
    if error.kind() != ErrorKind::Fenced {
        // The error that is being reported matters more, and the next run makes up for this one.
        let _ = writer.end_iceberg_wait();
    }
}
