//! Runs the `COPY` of one scan.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Connection;
use super::snapshot::rewritten;
use crate::model::{Error, Result};
use crate::types::{Column, CopyDecoder, PgType, Rows};

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;

/// Views and queries mean what they would mean in the user's own session, but print dates as we read them.
pub(super) const USER_SETTINGS: &str = "SET LOCAL search_path TO DEFAULT; SET LOCAL TimeZone TO DEFAULT;
    SET LOCAL DateStyle TO DEFAULT; SET LOCAL DateStyle = ISO;
    SET LOCAL max_parallel_workers_per_gather TO DEFAULT;";

/// Some rows of one table, view or query.
#[derive(Clone, Serialize, Deserialize)]
pub struct Scan {
    pub(super) label: Arc<str>,
    pub(super) columns: Arc<[Column]>,
    pub(super) select: String,
    /// The statements that a connection other than the snapshot's own must run first. `None` if only the
    /// snapshot's own connection may read the scan.
    pub(super) lock: Option<Arc<str>>,
    /// `None` for a query.
    pub(super) target: Option<ScanTarget>,
    /// Its share of the work, in bytes on disk.
    pub weight: u64,
}

/// The relation that a scan selects from.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ScanTarget {
    pub oid: u32,
    /// Its name, quoted.
    pub name: Arc<str>,
    /// The leaf whose rows are read: the relation itself, or a partition or a child of it.
    pub leaf: u32,
}

impl Scan {
    /// A scan of a statement that reads no table.
    pub(super) fn computed(label: &str, columns: Arc<[Column]>, select: String) -> Self {
        Self { label: label.into(), columns, select, lock: Some("".into()), target: None, weight: 0 }
    }

    /// A scan of this one's first `rows` rows.
    pub fn limited(&self, rows: usize) -> Self {
        Self { select: format!("{} LIMIT {rows}", self.select), ..self.clone() }
    }

    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// Passes the rows to `each`, in batches.
    pub fn read(&self, connection: &mut Connection, mut each: impl FnMut(Rows) -> Result<()>) -> Result<()> {
        let prelude = if self.lock.is_none() { USER_SETTINGS } else { "" };
        let mut decoder = CopyDecoder::new(&self.columns);
        let mut output_failed = false;
        let statement = format!("{prelude} COPY ({}) TO STDOUT (FORMAT binary)", self.select);
        let copied = connection.copy_out(&statement, |message| {
            decoder.push_message(message)?;
            if decoder.rows.len() >= BATCH_ROWS || decoder.rows.bytes() >= BATCH_BYTES {
                each(decoder.rows.finish()?).inspect_err(|_| output_failed = true)?;
            }
            Ok(())
        });
        match copied.and_then(|()| decoder.finish()) {
            Err(error) if output_failed => Err(error),
            Err(error) => Err(with_read_hint(error.context(format!("cannot read {}", self.label)))),
            Ok(rows) => {
                self.check_unchanged(connection)?;
                if rows.len > 0 { each(rows) } else { Ok(()) }
            }
        }
    }

    /// Gives a table's rows as lines of `COPY`'s text, without their ends: all, or those at the places
    /// `rows`.
    pub fn read_text(
        &self,
        connection: &mut Connection,
        rows: Option<&[u32]>,
        mut each: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let names: Vec<String> = (0..self.columns.len()).map(|at| format!("c{at}")).collect();
        let printed = self.columns.iter().zip(&names).map(|(column, name)| match column.pg_type.original() {
            // Before 15 the server prints the upper half as bare bytes, which are not text.
            PgType::Char => format!(
                "CASE WHEN {name}::int < 0 THEN concat(chr(92), {name}::int >> 6 & 3, {name}::int >> 3 & 7, {name}::int & 7)
                 ELSE {name}::text END"
            ),
            _ => name.clone(),
        });
        let aliases = if names.is_empty() { String::new() } else { format!("({})", names.join(", ")) };
        let mut from = format!("({}) AS scan {aliases}", self.select);
        if let Some(rows) = rows {
            // With no LIMIT the plan is that of the whole scan, and so is the order.
            let places: Vec<String> = rows.iter().map(u32::to_string).collect();
            from = format!(
                "(SELECT *, row_number() OVER () - 1 AS place FROM {from}) AS numbered WHERE place IN ({})",
                places.join(", ")
            );
        }
        let statement =
            format!("COPY (SELECT {} FROM {from}) TO STDOUT", printed.collect::<Vec<_>>().join(", "));
        let whole = || Error::malformed("its COPY sent part of a row");
        connection
            .copy_out(&statement, |line| each(line.strip_suffix(b"\n").ok_or_else(whole)?))
            .map_err(|error| with_read_hint(error.context(format!("cannot read {}", self.label))))
    }

    /// Fails if a table that a view or a query has read was altered after the snapshot. Which tables those
    /// are is known only once it has run.
    fn check_unchanged(&self, connection: &mut Connection) -> Result<()> {
        match if self.lock.is_none() { rewritten(connection)? } else { None } {
            Some(table) => Err(Error::refused(format!(
                "cannot read {}: {table} was altered after the snapshot was taken",
                self.label
            ))
            .hint("It may have read as empty. Run the command again.")),
            None => Ok(()),
        }
    }
}

/// Adds the way out to an error of reading a table.
pub(super) fn with_read_hint(error: Error) -> Error {
    match error.sqlstate() {
            Some("42501") if error.message().contains("row-level security") => {
                error.hint("Use a role with BYPASSRLS, or leave the table out with -T. export takes the visible rows with --enable-row-security.")
            }
            Some("42501") => error.hint("Grant SELECT on it, or leave it out with -T."),
            Some("40001") => error.hint("The standby cancelled the snapshot. Turn on hot_standby_feedback there."),
            Some("22021" | "22P05") => error.hint("It holds text that is not valid in the database's encoding. Correct that value, or leave the table out with -T."),
            _ => error,
        }
}
