//! Finds one position at which both the source and the lake can be read.

use std::time::{Duration, Instant};

use super::catch_up::catch_up;
use super::plan::Plan;
use super::{ComparisonOutcome, TableComparison, VerifyRequest, compare, compare_across};
use crate::lake::Lake;
use crate::model::{Control, Lsn, Result};
use crate::postgres::{self, CatalogSnapshot, Connection, Endpoint, Locked, SlotName, Snapshot, System};
use crate::source::lake::selected_tables;
use crate::source::server::same_database;

/// A longer backlog is synced before the snapshot is taken, since a snapshot holds vacuum back.
const SHORT_BACKLOG: u64 = 16 << 20;
/// A table that is copied again is known only from then on, so a later position is tried.
const MOST_POSITIONS: u32 = 3;
/// How long a running sync is given to finish such a copy.
const COPY_PATIENCE: Duration = Duration::from_secs(60);

pub fn compare(
    source: &Endpoint,
    request: &VerifyRequest,
    control: &Control,
) -> Result<(Lsn, Vec<TableComparison>)> {
    let (stop, pinned) = (&control.stop, Lake::open_pinned(&request.lake)?);
    let mut lake = pinned.clone();
    lake.range()?;
    let mut watcher = postgres::session(source, stop)?;
    let (mut attempt, mut positions, mut copies_due) = (0, 0, None);
    loop {
        attempt += 1;
        let mut exporter = postgres::replication_session(watcher.endpoint(), stop)?;
        let system = System::identify(&mut exporter)?;
        let metadata = &lake.state.metadata;
        if system.version / 10_000 > metadata.server_version / 10_000 && system.database == metadata.database
        {
            tracing::info!(
                "the server has been upgraded, so the lake is compared as it stands; `sync --reattach` goes on from there"
            );
            drop(exporter);
            let (_, _, tables) =
                compare_across(&lake, &metadata.subscription, &request.selection, &mut watcher, control)?;
            return Ok((lake.state.position(), tables));
        }
        same_database(&lake, &system)?;
        if system.flushed.since(lake.state.position()) > SHORT_BACKLOG {
            lake = catch_up(lake, system.flushed, &mut watcher, control)?;
        }
        let created = SlotName::random("pg_arrow_verify")?.create(&mut exporter, None, &mut watcher)?;
        let mut snapshot = Snapshot::adopt(watcher.endpoint().connect(stop)?, &created.snapshot)?;
        drop(exporter);
        // No table is locked yet: a migration would wait for us, and the sync for the migration.
        lake = catch_up(lake, created.position, &mut watcher, control)?;

        let catalog_snapshot =
            CatalogSnapshot::read(&mut snapshot.connection, &lake.state.metadata.subscription)?;
        let plan = Plan::new(&lake, &catalog_snapshot, &request.selection, created.position)?;
        positions += 1;
        if positions < MOST_POSITIONS
            && plan.settled.iter().any(|table| table.result == ComparisonOutcome::Behind)
        {
            snapshot.end()?;
            let due = *copies_due.get_or_insert_with(|| Instant::now() + COPY_PATIENCE);
            lake = await_copies(lake, request, due, &mut watcher, control)?;
            continue;
        }
        match snapshot.lock(&plan.extents)? {
            Locked::Yes => return Ok((created.position, compare::all(&lake, snapshot, plan, control)?)),
            not_yet => {
                snapshot.end()?;
                positions -= 1;
                not_yet.wait(attempt, stop)?;
            }
        }
    }
}

/// Waits while a running sync has a selected table behind.
fn await_copies(
    mut lake: Lake,
    request: &VerifyRequest,
    due: Instant,
    connection: &mut Connection,
    control: &Control,
) -> Result<Lake> {
    let mut announced = false;
    while Instant::now() < due && lake.state.metadata.subscription.slot.is_claimed(connection)? {
        let mut headers =
            selected_tables(&lake, &request.selection)?.into_iter().map(|(table, _)| &table.header);
        let Some(behind) = headers.find(|header| header.halt.is_some() && !header.is_retired()) else {
            break;
        };
        if !std::mem::replace(&mut announced, true) {
            tracing::info!("waiting for the running sync to copy {}", behind.name);
        }
        control.stop.sleep(Duration::from_millis(100))?;
        if lake.is_outdated()? {
            lake = Lake::open(&request.lake)?;
        }
    }
    Ok(lake)
}
