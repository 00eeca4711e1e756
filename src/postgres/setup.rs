//! Overrides what a role or a database may have set, so that every session reads the same.

use super::connection::BEGIN_STATEMENTS;
use super::{Connection, Endpoint, VALUE_SETTINGS};
use crate::model::{Result, Stop, sql};

pub(super) const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;";

const SETTINGS: &[(&str, &str)] = &[
    ("statement_timeout", "0"),
    ("lock_timeout", "0"),
    ("idle_in_transaction_session_timeout", "0"),
    // With a policy in force, a query then fails instead of returning fewer rows.
    ("row_security", "off"),
    ("search_path", "pg_catalog"),
    ("client_min_messages", "warning"),
    ("jit", "off"),
    ("max_parallel_workers_per_gather", "0"),
    ("synchronize_seqscans", "off"),
    // Without it, each range of pages would cost a scan of the whole table.
    ("enable_tidscan", "on"),
    // Without it, reading one partition through its root would lock all.
    ("enable_partition_pruning", "on"),
    // A constraint that is newer than the snapshot need not hold for its rows.
    ("constraint_exclusion", "off"),
];

fn statements(connection: &Connection, scope: &str, more: &[(&str, &str)]) -> String {
    let newer = (connection.server_version() >= 170_000).then_some(&("transaction_timeout", "0"));
    let all = newer.into_iter().chain(SETTINGS).chain(VALUE_SETTINGS).chain(more);
    all.map(|(name, value)| format!("SET {scope} {name} = {};", sql::literal(value))).collect()
}

/// The statements that give one transaction our settings. Behind a pooler, a session's would leak to the
/// application.
pub fn local_settings(connection: &Connection) -> String {
    statements(connection, "LOCAL", &[])
}

/// Gives our settings to a session that is ours alone.
fn session_settings(connection: &mut Connection) -> Result<()> {
    let more = [
        ("idle_session_timeout", "0"),
        ("default_transaction_read_only", "off"),
        ("default_transaction_isolation", "read committed"),
        // Our few writes must not wait for a synchronous standby.
        ("synchronous_commit", "local"),
        // If this machine vanishes, the server lets go of the slot within a minute or two.
        ("tcp_keepalives_idle", "30"),
        ("tcp_keepalives_interval", "10"),
    ];
    connection.execute(&statements(connection, "SESSION", &more))?;
    connection.lock_run_tag()?;
    // This ends a long statement of a run that was killed. Not every platform has the setting.
    match connection.execute("SET client_connection_check_interval = '200ms'") {
        Err(error) if error.sqlstate() == Some("22023") => Ok(()),
        other => other,
    }
}

/// Opens a session that keeps one server process. Behind a pooler or a proxy, only a replication connection
/// does.
pub fn session(endpoint: &Endpoint, stop: &Stop) -> Result<Connection> {
    let mut connection = endpoint.connect(stop)?;
    if !connection.is_direct()? {
        return replication_session(endpoint, stop);
    }
    session_settings(&mut connection)?;
    Ok(connection)
}

/// Opens a logical replication connection with our settings.
pub fn replication_session(endpoint: &Endpoint, stop: &Stop) -> Result<Connection> {
    let mut connection = endpoint.connect_replication(stop)?;
    session_settings(&mut connection)?;
    Ok(connection)
}

/// Runs `work` in a transaction that sees one snapshot, and leaves no trace in the session.
pub fn read_only<T>(
    connection: &mut Connection,
    work: impl FnOnce(&mut Connection) -> Result<T>,
) -> Result<T> {
    connection.execute(&format!("{BEGIN} {}", local_settings(connection)))?;
    let result = work(connection);
    let ended = connection.execute("ROLLBACK");
    result.and_then(|value| ended.map(|()| value))
}

/// The schemas in which the user's own session would look for a table.
pub fn search_path(connection: &mut Connection) -> Result<Vec<String>> {
    let rows = connection.query(&format!(
        "{BEGIN_STATEMENTS} SET LOCAL statement_timeout = 0; SET LOCAL search_path TO DEFAULT;
         SELECT pg_catalog.unnest(pg_catalog.current_schemas(false)); COMMIT",
    ))?;
    rows.iter().map(|row| row.get(0)).collect()
}
