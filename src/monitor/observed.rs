//! What the monitor knows of a running sync.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::status::{Activity, FollowerStatus};
use crate::lake::{CatalogFaults, Fault};
use crate::model::Time;
use crate::schema::Watermark;
use crate::store::Store;

/// The state behind a [`Monitor`](super::Monitor).
#[derive(Default)]
pub(super) struct Observed {
    pub status: FollowerStatus,
    /// A follower's `--interval`. `None` for a run that is to end.
    pub interval: Option<Duration>,
    pub last_advance: Option<Advance>,
    /// Where the status is written, once this run is the lake's.
    pub folder: Option<PathBuf>,
    /// Kept only for a listener.
    pub tables: Option<Vec<TableMetrics>>,
    /// Those of the last commit.
    pub faults: Vec<Fault>,
    /// The table whose comparison has been overdue for longest, and since when.
    pub most_overdue: Option<(Time, String)>,
    pub catalog_faults: CatalogFaults,
    pub store: Option<Store>,
}

/// How far the lake was complete when that last changed.
#[derive(Clone, Copy)]
pub(super) struct Advance {
    pub complete: Option<Watermark>,
    pub at: Instant,
}

/// One table that is not retired, as of the last commit.
pub(super) struct TableMetrics {
    pub name: String,
    pub rows: u64,
    pub is_behind: bool,
}

impl Observed {
    /// A request to a bucket is repeated for a while before its failure reaches the sync, and shows here at once.
    pub fn current_status(&self) -> FollowerStatus {
        let mut status = self.status.clone();
        if status.activity.is_working()
            && let Some(trouble) = self.store.as_ref().and_then(Store::trouble)
        {
            status.activity = Activity::LakeUnreachable;
            status.trouble = Some(trouble);
        }
        status
    }

    pub fn all_faults(&self) -> Vec<Fault> {
        [self.faults.clone(), self.catalog_faults.get()].concat()
    }

    /// Takes the position and time up to which the lake is complete, unless both are known already.
    pub fn advance_to(&mut self, complete: Watermark) {
        if self.status.complete.is_none_or(|known| known.lsn < complete.lsn || known.time < complete.time) {
            self.status.complete = Some(complete);
        }
    }
}
