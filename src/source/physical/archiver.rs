//! Has an archive catch up with its server: by waiting for its archiver, or by doing that work once.

use std::time::{Duration, Instant};

use crate::archive::Archive;
use crate::archive::service::{ArchiveRequest, archive};
use crate::model::{Control, Error, Lsn, Result};
use crate::postgres::{Checkpoint, Endpoint, WalSender};
use crate::store::Store;

/// How long a running archiver is given to reach the position.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(200);

/// The place in a server's history that an archive is to reach.
pub struct ArchiveGoal<'a> {
    pub system_id: &'a str,
    /// `None` if any will do.
    pub timeline: Option<u32>,
    /// It must be on the server's disk.
    pub position: Lsn,
}

/// Gives the archive once its newest generation has a base and reaches the goal.
///
/// If no archiver is running, this archives once through the archive's own slot, and so writes to the archive.
pub fn advance_archive(
    store: &Store,
    endpoint: &Endpoint,
    goal: &ArchiveGoal<'_>,
    control: &Control,
) -> Result<Archive> {
    let stop = &control.stop;
    let started = Instant::now();
    let mut has_archived = false;
    loop {
        let found = Archive::open(store)?;
        let newest = found.generations().last().filter(|newest| newest.cluster.system == goal.system_id);
        let newest = newest.ok_or_else(|| {
            Error::refused(format!("{store} is not an archive of {endpoint}"))
                .hint("Check the paths and the server.")
        })?;
        let is_on_timeline = goal.timeline.is_none_or(|timeline| timeline == newest.line.timeline);
        if newest.end >= goal.position && is_on_timeline && !newest.bases.is_empty() {
            return Ok(found);
        }
        let has_slot = || match &found.state.settings {
            Some(settings) => WalSender::connect(endpoint, "pg_arrow", stop)?.has_slot(&settings.slot),
            None => Ok(false),
        };
        let has_archiver = found.has_writer()?;
        if has_archiver && started.elapsed() < PATIENCE {
            stop.sleep(POLL)?;
        } else if !has_archiver && !has_archived && has_slot()? {
            tracing::info!("no archiver is running on {store}, so its WAL is archived now");
            archive(&one_run(endpoint, store), stop, &control.progress)?;
            has_archived = true;
        } else {
            return Err(Error::refused(format!(
                "{store} ends at {}, short of {}",
                newest.end, goal.position
            ))
            .hint("Keep `pg_arrow archive --follow` running on it."));
        }
    }
}

/// With every setting as the archive remembers it.
fn one_run(endpoint: &Endpoint, store: &Store) -> ArchiveRequest {
    ArchiveRequest {
        endpoint: endpoint.clone(),
        store: store.clone(),
        slot: None,
        follow: false,
        interval: Duration::from_secs(1),
        new_base: false,
        checkpoint: Checkpoint::default(),
        base_age: None,
        base_wal: None,
        keep: None,
        max_rate: Default::default(),
    }
}
