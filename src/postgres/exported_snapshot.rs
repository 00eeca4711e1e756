//! Lends a snapshot to other processes, of which only so many can be reading at a time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::snapshot::rewritten;
use super::{Connection, Endpoint, Scan, Snapshot};
use crate::model::{Error, Result, Stop, sql};
use crate::supervisor::Backoff;
use crate::types::Rows;

/// It has no password: a borrower brings its own way to the server.
#[derive(Clone, Serialize, Deserialize)]
pub struct ExportedSnapshot {
    host: String,
    snapshot: String,
    key: u32,
    seats: u32,
}

pub struct Borrower(Connection);

impl Snapshot {
    pub fn lend(&self, seats: usize) -> Result<ExportedSnapshot> {
        let (host, key) = (self.connection.endpoint().to_string(), getrandom::u32().map_err(Error::refused)?);
        Ok(ExportedSnapshot { host, snapshot: self.id.clone(), key, seats: seats as u32 })
    }

    pub fn is_borrowed(&mut self, exported_snapshot: &ExportedSnapshot) -> Result<bool> {
        self.connection.is_any_seat_taken(exported_snapshot.key, exported_snapshot.seats)
    }
}

impl ExportedSnapshot {
    /// Waits for a seat without a connection.
    pub fn borrow(&self, endpoint: Endpoint, stop: &Stop) -> Result<Borrower> {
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
            if connection.take_seat(self.key, self.seats)? {
                return connection.execute("SAVEPOINT scan").map(|()| Borrower(connection));
            }
            drop(connection);
            backoff.wait(stop)?;
        }
    }
}

impl Borrower {
    /// Says whether it has been read. It has not if someone holds an exclusive lock on the table, or waits for one.
    pub fn read(&mut self, scan: &Scan, each: impl FnMut(Rows) -> Result<()>) -> Result<bool> {
        // A view's tables are locked by selecting from it.
        let by_selecting =
            || scan.door.iter().map(|(_, name, _)| format!("SELECT FROM {name} LIMIT 0;")).collect();
        let (connection, lock) = (&mut self.0, scan.lock.as_deref().map_or_else(by_selecting, str::to_owned));
        let altered = || {
            Error::refused(format!(
                "{} has been altered, truncated or dropped since the snapshot was taken",
                scan.label
            ))
            .hint("Load it again.")
        };
        match connection.execute(&format!(
            "ROLLBACK TO scan; SET LOCAL lock_timeout = '500ms'; {lock} SET LOCAL lock_timeout = 0"
        )) {
            Err(error) if matches!(error.sqlstate(), Some("55P03" | "40P01")) => return Ok(false),
            Err(error) if matches!(error.sqlstate(), Some("42P01" | "3F000")) => return Err(altered()),
            other => other?,
        }
        if let Some((oid, name, leaf)) = &scan.door {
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
