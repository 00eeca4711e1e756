//! One consistent view of a database, which other connections can share, and which keeps no lock.

use std::time::{Duration, Instant};

use super::Connection;
use super::setup::{BEGIN, local_settings};
use crate::model::{Error, Result, sql};
use crate::supervisor::Backoff;

/// All work in a snapshot comes after this.
pub(super) const SAVEPOINT: &str = "SAVEPOINT scan;";
/// Releases the locks and undoes the settings of that work, and ends an error. The snapshot stays.
pub(super) const RELEASE_LOCKS: &str = "ROLLBACK TO scan;";
/// Far shorter than `deadlock_timeout`, so that we yield to a migration that locks in another order.
pub(super) const LOCK_BRIEFLY: &str = "SET LOCAL lock_timeout = '100ms';";

/// A wait for a lock is logged once it has lasted so long.
const QUIET_WAIT: Duration = Duration::from_secs(1);

/// A connection in a read-only transaction whose snapshot has been exported.
pub struct Snapshot {
    pub connection: Connection,
    pub(super) id: String,
    /// Its scans take the rows that row security lets the role see, instead of failing.
    pub row_security: bool,
}

/// The pauses between tries to lock a table.
pub(super) struct LockWait {
    backoff: Backoff,
    since: Option<Instant>,
    is_logged: bool,
}

impl Snapshot {
    /// Begins a transaction with a new snapshot.
    pub fn begin(connection: Connection) -> Result<Self> {
        Self::begin_and_export(connection, "")
    }

    /// Imports an exported snapshot and exports it again, so that the first exporter is free to end.
    pub fn adopt(connection: Connection, id: &str) -> Result<Self> {
        Self::begin_and_export(connection, &format!("SET TRANSACTION SNAPSHOT {};", sql::literal(id)))
    }

    fn begin_and_export(mut connection: Connection, import: &str) -> Result<Self> {
        let settings = local_settings(&connection);
        let statements = format!("{BEGIN} {import} {settings} SELECT pg_export_snapshot(); {SAVEPOINT}");
        let id = connection.query_one(&statements)?.get(0)?;
        Ok(Self { connection, id, row_security: false })
    }

    /// Makes another connection see the snapshot `id`, and `then` runs some statements.
    pub(super) fn join(connection: &mut Connection, id: &str, then: &str) -> Result<()> {
        let settings = local_settings(connection);
        connection
            .execute(&format!("{BEGIN} SET TRANSACTION SNAPSHOT {}; {settings} {then}", sql::literal(id)))
    }

    /// Releases the locks that queries on [`Self::connection`] have taken.
    pub fn release_locks(&mut self) -> Result<()> {
        self.connection.execute(RELEASE_LOCKS)
    }

    /// Runs queries that lock tables, and releases those. While one of the tables is locked by another session, `work`
    /// is tried again and again, so that it keeps nobody waiting for the tables that it already has.
    pub fn yielding<T>(&mut self, mut work: impl FnMut(&mut Connection) -> Result<T>) -> Result<T> {
        let mut wait = LockWait::default();
        loop {
            self.connection.execute(LOCK_BRIEFLY)?;
            let outcome = work(&mut self.connection);
            let released = self.release_locks();
            match outcome {
                Err(error) if is_lock_conflict(&error) => released?,
                outcome => return outcome.and_then(|value| released.map(|()| value)),
            }
            self.connection.stop().sleep(wait.next_pause("a table"))?;
        }
    }

    pub fn end(mut self) -> Result<Connection> {
        self.connection.execute("ROLLBACK")?;
        Ok(self.connection)
    }
}

/// Whether a statement has ended by the lock timeout, or as the victim of a deadlock.
pub(super) fn is_lock_conflict(error: &Error) -> bool {
    matches!(error.sqlstate(), Some("55P03" | "40P01"))
}

impl Default for LockWait {
    fn default() -> Self {
        let backoff = Backoff::new(Duration::from_millis(20), Duration::from_secs(1));
        Self { backoff, since: None, is_logged: false }
    }
}

impl LockWait {
    /// Starts the pause after a try that has failed, and gives its length.
    pub fn next_pause(&mut self, label: &str) -> Duration {
        let waited = self.since.get_or_insert_with(Instant::now).elapsed();
        if waited >= QUIET_WAIT && !std::mem::replace(&mut self.is_logged, true) {
            tracing::warn!("waiting for another session to release its exclusive lock on {label}");
        }
        self.backoff.start_pause()
    }

    pub fn is_pausing(&self) -> bool {
        !self.backoff.remaining().is_zero()
    }

    pub fn has_lasted(&self, patience: Option<Duration>) -> bool {
        patience
            .is_some_and(|patience| self.since.map_or(Duration::ZERO, |since| since.elapsed()) >= patience)
    }
}
