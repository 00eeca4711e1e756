//! Shares a snapshot with other processes, and limits how many of them read at a time, and how fast.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::scan::{Reader, Watcher};
use super::snapshot::SAVEPOINT;
use super::{Connection, Endpoint, Snapshot};
use crate::model::{Control, Error, RateLimit, Result, Stop};
use crate::supervisor::Backoff;

/// What another process needs to read in our snapshot. It has no password: each reader brings its own login.
#[derive(Clone, Serialize, Deserialize)]
pub struct ExportedSnapshot {
    host: String,
    snapshot: String,
    /// Identifies the advisory locks that serve as permits.
    key: u32,
    /// How many readers there may be at a time.
    permits: u32,
    /// The share of `--max-rate` that goes with each permit.
    bytes_per_second: Option<u64>,
}

impl Snapshot {
    /// Exports the snapshot for so many readers at a time, which share the rate limit.
    pub fn lend(&self, permits: usize, control: &Control) -> Result<ExportedSnapshot> {
        Ok(ExportedSnapshot {
            host: self.connection.endpoint().to_string(),
            snapshot: self.id.clone(),
            key: getrandom::u32().map_err(Error::refused_from)?,
            permits: permits as u32,
            bytes_per_second: control.max_rate.bytes_per_second().map(|all| all / permits.max(1) as u64),
        })
    }

    /// Whether any process is reading in the exported snapshot.
    pub fn has_readers(&mut self, exported_snapshot: &ExportedSnapshot) -> Result<bool> {
        self.connection.is_any_permit_held(exported_snapshot.key, exported_snapshot.permits)
    }
}

impl ExportedSnapshot {
    /// Connects, imports the snapshot, and lets `work` read in it. The reader waits for a locked table for
    /// `lock_patience`, or else for ever.
    pub fn borrow<T>(
        &self,
        endpoint: Endpoint,
        stop: &Stop,
        lock_patience: Option<Duration>,
        work: impl FnOnce(&mut Reader<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut connection = self.connect_with_permit(&endpoint.narrowed(&self.host), stop)?;
        let endpoint = connection.endpoint().clone();
        let rate = RateLimit::new(self.bytes_per_second);
        Watcher::during(&endpoint, stop, |watcher| {
            work(&mut Reader::new(&mut connection, watcher, rate, lock_patience)?)
        })
    }

    /// While no permit is free it waits, without keeping a connection.
    fn connect_with_permit(&self, endpoint: &Endpoint, stop: &Stop) -> Result<Connection> {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_millis(1500));
        loop {
            let mut connection = endpoint.connect(stop)?;
            Snapshot::join(&mut connection, &self.snapshot, "").map_err(|error| match error.sqlstate() {
                Some("22023" | "42704") => {
                    Error::refused("the snapshot that this was to be read in has ended")
                        .hint("Load the table again, or run the sync again.")
                }
                _ => error,
            })?;
            if connection.acquire_permit(self.key, self.permits)? {
                return connection.execute(SAVEPOINT).map(|()| connection);
            }
            drop(connection);
            backoff.wait(stop)?;
        }
    }
}
