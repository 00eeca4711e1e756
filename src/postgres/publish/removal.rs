//! Drops our publications. `DROP PUBLICATION` takes a lock for each table that is listed, so a large one is emptied first.

use super::ddl::{NO_WAIT, run_ddl_within};
use super::settle::{LOCK_PATIENCE, retry_while_locked};
use super::steps::{Action, Step, StepRunner, TABLES_PER_TRANSACTION};
use crate::model::{Result, Stop, TableName, sql};
use crate::postgres::{Connection, Row};

/// Dropping may take one part in so many of the server's lock table.
const LOCK_TABLE_SHARE: usize = 16;

/// Drops them together. If that fails, they may have lost tables.
pub fn drop_publications(connection: &mut Connection, names: &[String], stop: &Stop) -> Result<()> {
    if names.is_empty() {
        return Ok(());
    }
    let locks = "SELECT current_setting('max_locks_per_transaction')::int8 * current_setting('max_connections')::int8";
    let room = TABLES_PER_TRANSACTION.max(connection.query_one(locks)?.get::<usize>(0)? / LOCK_TABLE_SHARE);
    let quoted: Vec<String> = names.iter().map(|name| sql::identifier(name)).collect();
    retry_while_locked(LOCK_PATIENCE, stop, || {
        shrink(connection, names, room)?;
        // It could wait only for a table that is being dropped, and would hold the others' locks meanwhile.
        run_ddl_within(connection, &format!("DROP PUBLICATION {}", quoted.join(", ")), NO_WAIT)
    })
}

/// Leaves the publications with `room` tables at most, which are those that others have locked.
fn shrink(connection: &mut Connection, names: &[String], room: usize) -> Result<()> {
    let literals: Vec<String> = names.iter().map(|name| sql::literal(name)).collect();
    let rows = connection.query(&format!(
        "SELECT pubname, nspname, relname FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid
         JOIN pg_class c ON c.oid = prrelid JOIN pg_namespace n ON n.oid = relnamespace
         WHERE pubname IN ({}) ORDER BY 1",
        literals.join(", ")
    ))?;
    if rows.len() <= room {
        return Ok(());
    }
    let entry = |row: &Row| Ok((row.get(0)?, TableName { schema: row.get(1)?, table: row.get(2)? }));
    let listed: Vec<(String, TableName)> = rows.iter().map(entry).collect::<Result<_>>()?;
    let steps: Vec<Step<'_>> = listed
        .iter()
        .map(|(publication, table)| Step { action: Action::Unpublish(publication), relation: table, table })
        .collect();
    let refusals = StepRunner::default().run(connection, &steps)?.refusals;
    refusals.into_iter().nth(room).map_or(Ok(()), |refusal| Err(refusal.error))
}
