//! Starts a scan again when a server's table has been altered under it.
//!
//! All tables start again, so that they stay of one snapshot. Those that have been altered are then read first.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::model::{Result, Stop, TableName};
use crate::postgres::Setback;
use crate::supervisor::Backoff;

/// How many snapshots are tried.
const MOST_STARTS: u32 = 8;

/// What the starts of one scan have met with.
#[derive(Default)]
pub struct Restarts {
    starts: u32,
    altered: Mutex<BTreeSet<TableName>>,
    /// An output that cannot start over has begun.
    is_committed: AtomicBool,
}

impl Restarts {
    /// Calls `scan`, which plans and drives a scan, until no table is altered under it.
    pub fn run<T>(stop: &Stop, mut scan: impl FnMut(&Self) -> Result<T>) -> Result<T> {
        let mut restarts = Self::default();
        let mut backoff = Backoff::default();
        loop {
            restarts.starts += 1;
            let error = match scan(&restarts) {
                Err(error) if Setback::of(&error) == Some(Setback::Changed) => error,
                outcome => return outcome,
            };
            if *restarts.is_committed.get_mut() {
                return Err(error.hint("The stream had begun, so it could not start again by itself."));
            }
            if restarts.is_last() {
                return Err(error.hint(format!("Each of {MOST_STARTS} snapshots has ended like this.")));
            }
            tracing::info!("starting again in a new snapshot, since {}", error.message());
            if restarts.starts > 1 {
                backoff.wait(stop)?;
            }
        }
    }

    /// In the last start, a table that is altered is left out, so that the others get through.
    pub(super) fn is_last(&self) -> bool {
        self.starts >= MOST_STARTS
    }

    pub(super) fn note_altered(&self, table: &TableName) {
        self.altered.lock().insert(table.clone());
    }

    pub(super) fn was_altered(&self, table: &TableName) -> bool {
        self.altered.lock().contains(table)
    }

    pub(super) fn commit(&self) {
        self.is_committed.store(true, SeqCst);
    }
}
