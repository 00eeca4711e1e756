//! One consistent view of a database, which other connections can share.

use std::time::Duration;

use super::scan::with_read_hint;
use super::setup::{BEGIN, local_settings};
use super::{Connection, Extent};
use crate::model::{Error, Result, Stop, sql};
use crate::schema::Relation;

/// A connection in a read-only transaction whose snapshot has been exported.
pub struct Snapshot {
    pub connection: Connection,
    pub(super) id: String,
}

/// Whether locked tables can be read in a snapshot that was taken before the locks.
#[derive(Debug, PartialEq, Eq)]
pub enum LockOutcome {
    Yes,
    /// Someone else holds an exclusive lock.
    Busy,
    /// This table has since been rewritten, truncated or renamed, and would read as empty or as another
    /// table.
    Changed(String),
}

impl Snapshot {
    /// Begins a transaction with a new snapshot.
    pub fn begin(connection: Connection) -> Result<Self> {
        Self::begin_and_export(connection, "")
    }

    /// Imports an exported snapshot and exports it again, so that the first exporter is free to end.
    pub fn adopt(connection: Connection, id: &str) -> Result<Self> {
        Self::begin_and_export(connection, &format!("SET TRANSACTION SNAPSHOT {};", sql::literal(id)))
    }

    fn begin_and_export(mut connection: Connection, import: &str) -> Result<Self> {
        let settings = local_settings(&connection);
        let id = connection
            .query_one(&format!("{BEGIN} {import} {settings} SELECT pg_export_snapshot()"))?
            .get(0)?;
        Ok(Self { connection, id })
    }

    /// Makes another connection see the snapshot `id`.
    pub(super) fn join(connection: &mut Connection, id: &str) -> Result<()> {
        let settings = local_settings(connection);
        connection.execute(&format!("{BEGIN} SET TRANSACTION SNAPSHOT {}; {settings}", sql::literal(id)))
    }

    /// Releases all table locks, by moving the snapshot to a new connection.
    pub fn without_locks(self, stop: &Stop) -> Result<Self> {
        let fresh = Self::adopt(self.connection.endpoint().connect(stop)?, &self.id)?;
        self.end().map(|_| fresh)
    }

    pub fn end(mut self) -> Result<Connection> {
        self.connection.execute("ROLLBACK")?;
        Ok(self.connection)
    }

    /// Locks the tables, so that they cannot be rewritten. After anything but `Yes`, the snapshot is of no
    /// more use.
    pub fn lock(&mut self, extents: &[Extent<'_>]) -> Result<LockOutcome> {
        let mut relations: Vec<&Relation> = extents.iter().map(Extent::entry_point).collect();
        relations.dedup_by_key(|relation| relation.oid);
        let mut locks: Vec<String> = extents.iter().map(Extent::lock_statement).collect();
        locks.dedup();
        let locks = locks.concat();
        match lock_briefly(&mut self.connection, &locks).map_err(with_read_hint)? {
            LockOutcome::Yes => {}
            other => return Ok(other),
        }
        // The functions see the catalog as it is now, and pg_class as it was. A child that has left its
        // parent has not been locked through it, and would read as empty there.
        let children = extents.iter().filter(|extent| extent.is_hidden_child()).map(|extent| extent.leaf.oid);
        let renamed = format!(
            "SELECT oid::regclass FROM pg_class c WHERE oid = ANY ({})
             AND CASE WHEN has_schema_privilege(relnamespace, 'USAGE')
                 THEN to_regclass(format('%s.%I', relnamespace::regnamespace, relname)) IS DISTINCT FROM oid END
             UNION ALL SELECT child::regclass FROM unnest({}) AS child
             WHERE child NOT IN (SELECT relation FROM pg_locks WHERE pid = pg_backend_pid() AND relation IS NOT NULL)",
            sql::oids(relations.iter().map(|relation| relation.oid)),
            sql::oids(children),
        );
        match self.connection.query(&renamed)?.first() {
            Some(row) => Ok(LockOutcome::Changed(row.get(0)?)),
            None => Ok(rewritten(&mut self.connection)?.map_or(LockOutcome::Yes, LockOutcome::Changed)),
        }
    }
}

impl LockOutcome {
    /// Pauses before another snapshot is taken. Fails if the tables keep changing.
    pub fn wait(self, attempt: u32, stop: &Stop) -> Result<()> {
        match self {
            Self::Changed(table) if attempt >= 20 => {
                return Err(Error::refused(format!(
                    "{table} is altered or truncated each time before it can be locked"
                ))
                .hint("Try again when the migration has ended, or leave the table out with -T."));
            }
            Self::Busy if attempt % 30 == 1 => {
                tracing::warn!("waiting for another session to release its exclusive lock on a table")
            }
            _ => {}
        }
        stop.sleep(Duration::from_millis(50 * u64::from(attempt.min(20))))
    }
}

/// Finds a relation that this transaction has locked, whose file or columns are not those that its snapshot
/// saw.
pub(super) fn rewritten(connection: &mut Connection) -> Result<Option<String>> {
    let rows = connection.query(
        "SELECT c.oid::pg_catalog.regclass FROM pg_catalog.pg_class c
         WHERE c.oid IN (SELECT relation FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid())
           AND c.relkind IN ('r', 'm', 'p') AND c.oid >= 16384
           AND (c.relfilenode <> coalesce(pg_catalog.pg_relation_filenode(c.oid), 0)
                OR EXISTS (SELECT FROM pg_catalog.pg_attribute a
                           WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
                             AND (pg_catalog.pg_identify_object_as_address('pg_catalog.pg_class'::pg_catalog.regclass, c.oid, a.attnum)).object_names[3]
                                 IS DISTINCT FROM a.attname::text))",
    )?;
    rows.first().map(|row| row.get(0)).transpose()
}

/// Runs statements that lock tables. The timeout is shorter than `deadlock_timeout`, so we yield to a
/// migration that locks in another order.
pub(super) fn lock_briefly(connection: &mut Connection, statements: &str) -> Result<LockOutcome> {
    let Err(error) = connection
        .execute(&format!("SET LOCAL lock_timeout = '500ms'; {statements} SET LOCAL lock_timeout = 0"))
    else {
        return Ok(LockOutcome::Yes);
    };
    match error.sqlstate() {
        // The timeout, or a deadlock.
        Some("55P03" | "40P01") => Ok(LockOutcome::Busy),
        // The table or its schema is gone.
        Some("42P01" | "3F000") => Ok(LockOutcome::Changed(error.message().to_owned())),
        _ => Err(error),
    }
}
