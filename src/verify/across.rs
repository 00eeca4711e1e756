//! Compares a lake at its position with a server that cannot bring it any further, as after an upgrade.

use super::TableComparison;
use super::server::{MOST_STARTS, ServerPlan};
use crate::lake::Lake;
use crate::model::{Control, Lsn, Result, Selection, Stop};
use crate::postgres::{self, CatalogSnapshot, Connection, Snapshot};
use crate::schema::{SlotName, Subscription};

/// A temporary slot, which lasts as long as this does.
pub struct Across {
    pub slot: SlotName,
    pub position: Lsn,
    snapshot: String,
    _exporter: Connection,
}

impl Across {
    pub fn slot_only(watcher: &mut Connection, stop: &Stop) -> Result<Self> {
        let slot = SlotName::random("pg_arrow_across")?;
        let mut exporter = postgres::replication_session(watcher.endpoint(), stop)?;
        let created = slot.create(&mut exporter, None, watcher)?;
        Ok(Self { slot, position: created.position, snapshot: created.snapshot, _exporter: exporter })
    }
}

/// The catalog snapshot and the source's rows are those at the slot's position.
pub fn compare_across(
    lake: &Lake,
    subscription: &Subscription,
    selection: &Selection,
    watcher: &mut Connection,
    control: &Control,
) -> Result<(Across, CatalogSnapshot, Vec<TableComparison>)> {
    let mut starts = 0;
    loop {
        starts += 1;
        let across = Across::slot_only(watcher, &control.stop)?;
        let mut snapshot = Snapshot::adopt(watcher.endpoint().connect(&control.stop)?, &across.snapshot)?;
        let catalog_snapshot = CatalogSnapshot::read(&mut snapshot.connection, subscription)?;
        let plan = ServerPlan::new(lake, &catalog_snapshot, selection, lake.state.position(), None)?;
        let tables = plan.compare(lake, snapshot, control)?;
        if starts == MOST_STARTS || !tables.iter().any(|table| table.was_altered) {
            return Ok((across, catalog_snapshot, tables));
        }
    }
}
