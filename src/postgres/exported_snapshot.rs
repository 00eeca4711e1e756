//! Shares a snapshot with other processes, and limits how many of them read at a time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::scan::ScanTarget;
use super::snapshot::{LockOutcome, lock_briefly, rewritten};
use super::{Connection, Endpoint, Scan, Snapshot};
use crate::model::{Error, Result, Stop, sql};
use crate::supervisor::Backoff;
use crate::types::Rows;

/// What another process needs to read in our snapshot. It has no password: each reader brings its own login.
#[derive(Clone, Serialize, Deserialize)]
pub struct ExportedSnapshot {
    host: String,
    snapshot: String,
    /// Identifies the advisory locks that serve as permits.
    key: u32,
    /// How many readers there may be at a time.
    permits: u32,
}

/// A connection that reads in an [`ExportedSnapshot`], and holds one of its permits.
pub struct ImportedSnapshot(Connection);

impl Snapshot {
    /// Exports the snapshot for so many readers at a time.
    pub fn lend(&self, permits: usize) -> Result<ExportedSnapshot> {
        let host = self.connection.endpoint().to_string();
        let key = getrandom::u32().map_err(Error::refused_from)?;
        Ok(ExportedSnapshot { host, snapshot: self.id.clone(), key, permits: permits as u32 })
    }

    /// Whether any process is reading in the exported snapshot.
    pub fn has_readers(&mut self, exported_snapshot: &ExportedSnapshot) -> Result<bool> {
        self.connection.is_any_permit_held(exported_snapshot.key, exported_snapshot.permits)
    }
}

impl ExportedSnapshot {
    /// Connects and imports the snapshot. While no permit is free it waits, without keeping a connection.
    pub fn borrow(&self, endpoint: Endpoint, stop: &Stop) -> Result<ImportedSnapshot> {
        let endpoint = endpoint.narrowed(&self.host);
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_millis(1500));
        loop {
            let mut connection = endpoint.connect(stop)?;
            Snapshot::join(&mut connection, &self.snapshot).map_err(|error| match error.sqlstate() {
                Some("22023" | "42704") => {
                    Error::refused("the snapshot that this was to be read in has ended")
                        .hint("Load the table again, or run the sync again.")
                }
                _ => error,
            })?;
            if connection.acquire_permit(self.key, self.permits)? {
                return connection.execute("SAVEPOINT scan").map(|()| ImportedSnapshot(connection));
            }
            drop(connection);
            backoff.wait(stop)?;
        }
    }
}

impl ImportedSnapshot {
    /// Reads one scan. Returns false, having read nothing, if a session holds or awaits an exclusive lock on
    /// the table.
    pub fn read(&mut self, scan: &Scan, each: impl FnMut(Rows) -> Result<()>) -> Result<bool> {
        // A view's tables are locked by selecting from it.
        let by_selecting =
            || scan.target.iter().map(|target| format!("SELECT FROM {} LIMIT 0;", target.name)).collect();
        let connection = &mut self.0;
        let lock = scan.lock.as_deref().map_or_else(by_selecting, str::to_owned);
        let altered = || {
            Error::refused(format!(
                "{} has been altered, truncated or dropped since the snapshot was taken",
                scan.label
            ))
            .hint("Load it again.")
        };
        connection.execute("ROLLBACK TO scan")?;
        match lock_briefly(connection, &lock)? {
            LockOutcome::Yes => {}
            LockOutcome::Busy => return Ok(false),
            LockOutcome::Changed(_) => return Err(altered()),
        }
        if let Some(ScanTarget { oid, name, leaf }) = &scan.target {
            let is_same = format!(
                "SELECT coalesce(to_regclass({})::oid = {oid}, false)
                        AND ({leaf} = {oid} OR {oid} IN (SELECT relid::oid FROM pg_partition_ancestors({leaf}::oid)))",
                sql::literal(name)
            );
            if !connection.query_one(&is_same)?.flag(0)? || rewritten(connection)?.is_some() {
                return Err(altered());
            }
        }
        scan.read(connection, each).map(|()| true)
    }
}
