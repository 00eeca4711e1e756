//! Brings a lake up to a position: by running a sync, or by waiting for the sync that is running.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::lake::Lake;
use crate::model::{Control, Error, ErrorKind, Lsn, Result, Selection, Transient};
use crate::postgres::Connection;
use crate::source::lake::selected_tables;
use crate::source::physical::{ArchiveGoal, advance_archive};
use crate::source::store;
use crate::store::Store;

const POLL: Duration = Duration::from_millis(50);
/// Even with nothing to do, a sync commits more often than this. Our snapshot must not be held for ever.
const STALLED: Duration = Duration::from_secs(600);

/// Runs one sync of the lake to its end, with everything as the lake remembers it.
pub type RunSync<'a> = &'a dyn Fn(SyncFrom<'_>) -> Result<()>;

/// The source of that sync.
#[derive(Clone, Copy)]
pub enum SyncFrom<'a> {
    /// The server that the lake is compared with.
    Server,
    Archive(&'a Store),
}

/// The means to bring a lake forward.
pub(super) struct CatchUp<'a> {
    pub run_sync: RunSync<'a>,
    pub control: &'a Control,
}

pub(super) fn is_fed_by_archive(lake: &Lake) -> bool {
    lake.state.metadata.generation.is_some()
}

/// A second sync beside a running one would be refused by the slot, or would fence the one that reads an archive.
fn is_being_synced(lake: &Lake, server: &mut Connection) -> Result<bool> {
    if is_fed_by_archive(lake) {
        Ok(lake.writers()? > 0)
    } else {
        lake.state.metadata.subscription.slot()?.is_claimed(server)
    }
}

impl CatchUp<'_> {
    /// `position` must be on the server's disk. An archive that feeds the lake is brought there first. Tables that are
    /// kept by comparison are compared up to there.
    pub fn reach(&self, mut lake: Lake, position: Lsn, server: &mut Connection) -> Result<Lake> {
        let archive = if is_fed_by_archive(&lake) {
            Some(self.advance_archive(&lake, position, server)?)
        } else {
            None
        };
        let source = archive.as_ref().map_or(SyncFrom::Server, SyncFrom::Archive);
        let mut last_commit = Instant::now();
        let mut is_waiting = false;
        let mut can_ask = true;
        loop {
            let version = lake.state.version();
            if !is_being_synced(&lake, server)? {
                lake = self.sync(lake, source, position)?;
                // It has compared what it could.
                if lake.state.position() >= position {
                    break;
                }
            } else if lake.complete_position() < position {
                if !std::mem::replace(&mut is_waiting, true) {
                    tracing::info!("waiting for the running sync to reach {position}");
                }
                if can_ask && let Err(error) = lake.want(position) {
                    tracing::warn!("{}; waiting for the sync to commit in its own time", error.message());
                    can_ask = false;
                }
                self.control.stop.sleep(POLL)?;
                lake = refreshed(lake)?;
            }
            if lake.complete_position() >= position {
                break;
            }
            if lake.state.version() != version {
                last_commit = Instant::now();
            } else if last_commit.elapsed() > STALLED {
                return Err(Error::refused(format!("the sync of {} has stopped committing", lake.store))
                    .hint(format!("The lake has stood at {} for ten minutes.", lake.state.position()))
                    .hint("See whether that sync hangs, or writes to another copy of this lake."));
            }
        }
        if is_waiting && can_ask {
            lake.clear_wanted()?;
        }
        Ok(lake)
    }

    /// Runs one sync. Its failure counts only if the lake then falls short of `position`.
    pub fn sync(&self, lake: Lake, source: SyncFrom<'_>, position: Lsn) -> Result<Lake> {
        let outcome = (self.run_sync)(source);
        let lake = refreshed(lake)?;
        match outcome {
            // Another sync came first after all.
            Err(error) if error.transient() == Some(Transient::InUse) => {}
            // It left some table behind, and the others can still be compared.
            Err(error) if lake.state.position() >= position && error.kind() != ErrorKind::Interrupted => {
                tracing::warn!("{}", error.message())
            }
            other => other?,
        }
        Ok(lake)
    }

    /// Waits, until `deadline` at most, while a running sync has a selected table behind.
    pub fn await_snapshots(
        &self,
        mut lake: Lake,
        selection: &Selection,
        deadline: Instant,
        server: &mut Connection,
    ) -> Result<Lake> {
        let mut is_waiting = false;
        while Instant::now() < deadline && is_being_synced(&lake, server)? {
            let mut headers = selected_tables(&lake, selection)?.into_iter().map(|(table, _)| &table.header);
            let Some(behind) = headers.find(|header| header.halt.is_some() && !header.is_retired()) else {
                break;
            };
            if !std::mem::replace(&mut is_waiting, true) {
                tracing::info!("waiting for the running sync to copy {}", behind.name);
            }
            self.control.stop.sleep(2 * POLL)?;
            lake = refreshed(lake)?;
        }
        Ok(lake)
    }

    /// Gives the store of the archive that feeds the lake.
    fn advance_archive(&self, lake: &Lake, position: Lsn, server: &Connection) -> Result<Store> {
        let metadata = &lake.state.metadata;
        let archive = store(Path::new(&metadata.server), &self.control.stop)?;
        let goal = ArchiveGoal { system_id: &metadata.system_id, timeline: None, position };
        advance_archive(&archive, server.endpoint(), &goal, self.control).map_err(|error| {
            error.context(format!("cannot bring {} up to date from its archive", lake.store)).hint(
                "If the archive has moved, sync once from its new place. `pg_arrow verify ARCHIVE LAKE` needs no server.",
            )
        })?;
        Ok(archive)
    }
}

fn refreshed(lake: Lake) -> Result<Lake> {
    if lake.is_outdated()? { Lake::open(&lake.store) } else { Ok(lake) }
}
