//! Holds a migration back until the stream has passed the reading that calls for it.

use std::time::Instant;

use crate::model::Result;
use crate::schema::SourceTable;
use crate::sync::lake_tables::LakeTables;
use crate::sync::server::SourceQueries;
use crate::sync::table_state::WaitStatus;

/// Whether the stream has passed a position at which the catalog already gave this `reading` of the table. If not, the
/// table is left awaiting that, or a copy.
pub fn has_stream_passed(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    table: usize,
    reading: Option<&SourceTable>,
) -> Result<bool> {
    let now = Instant::now();
    match tables.states.wait_status(table, reading, tables.position(), now) {
        WaitStatus::Over => return Ok(true),
        WaitStatus::Pending => {}
        WaitStatus::Needed => {
            let until = server.extend_goal(tables.position())?;
            tracing::debug!("a migration of {} waits for {until}", tables.header(table).name);
            tables.states.await_migration(table, reading, until, now);
        }
        WaitStatus::Exhausted => tables.require_snapshot(table, "it keeps being altered")?,
    }
    Ok(false)
}
