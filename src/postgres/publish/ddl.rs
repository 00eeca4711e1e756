//! Runs one transaction of DDL.

use std::time::Duration;

use crate::model::{Error, Result, Transient};
use crate::postgres::Connection;

/// The longest wait for a lock. The application's statements may queue behind it, so it is well under a second, which
/// is also the default `deadlock_timeout`.
pub(super) const LOCK_WAIT: Duration = Duration::from_millis(400);
/// The shortest `lock_timeout`.
pub(super) const NO_WAIT: Duration = Duration::from_millis(1);

/// Runs statements whose names are all qualified, as one transaction with a short lock timeout.
pub fn run_ddl(connection: &mut Connection, statements: &str) -> Result<()> {
    run_ddl_within(connection, statements, LOCK_WAIT)
}

/// The database's event triggers run too, and get the settings of the role's ordinary sessions.
pub(super) fn run_ddl_within(connection: &mut Connection, statements: &str, wait: Duration) -> Result<()> {
    connection.execute(&format!(
        "SET LOCAL search_path TO DEFAULT; SET LOCAL row_security TO DEFAULT; SET LOCAL lock_timeout = {}; {statements}",
        wait.as_millis()
    ))
}

pub(super) fn is_locked_out(error: &Error) -> bool {
    error.transient() == Some(Transient::Blocked)
}
