//! Asks the server what a catalog snapshot does not say about the relations that hold a table's rows.

use crate::model::{ErrorKind, Result, sql};
use crate::postgres::{self, Connection};
use crate::schema::Relation;

/// How a relation has come by its place.
pub(super) struct Birth {
    /// It is in the schema that it was created in.
    pub is_unmoved: bool,
    /// It was created as a partition, and not attached.
    pub is_born_partition: bool,
}

/// A relation's system columns are never updated, so their rows date its creation.
pub(super) fn birth(connection: &mut Connection, oid: u32) -> Result<Birth> {
    let row = connection.query_one(&format!(
        "WITH created AS (SELECT xmin AS xid, cmin AS command FROM pg_attribute WHERE attrelid = {oid} AND attnum = -1)
         SELECT EXISTS (SELECT FROM pg_depend d, created WHERE classid = 'pg_class'::regclass AND objid = {oid}
                        AND refclassid = 'pg_namespace'::regclass AND d.xmin = xid),
                EXISTS (SELECT FROM pg_attribute a, created WHERE attrelid = {oid} AND attnum > 0
                        AND NOT attisdropped AND a.xmin = xid AND a.cmin = command)"
    ))?;
    Ok(Birth { is_unmoved: row.flag(0)?, is_born_partition: row.flag(1)? })
}

/// The open transactions that have written to the relations, or may have.
pub(super) fn writers(connection: &mut Connection, heaps: &[&Relation]) -> Result<Vec<String>> {
    let rows = connection.query(&format!(
        "SELECT DISTINCT virtualtransaction FROM pg_locks
         WHERE relation = ANY ({}) AND granted
           AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
           AND mode NOT IN ('AccessShareLock', 'RowShareLock', 'ShareUpdateExclusiveLock', 'SIReadLock')",
        sql::oids(heaps.iter().map(|heap| heap.oid))
    ))?;
    rows.iter().map(|row| row.get(0)).collect()
}

pub(super) fn may_have_rows(connection: &mut Connection, heap: &Relation) -> Result<bool> {
    match heap.readable && !heap.row_security {
        true => ask(connection, &format!("SELECT EXISTS (SELECT FROM ONLY {})", heap.name.sql())),
        false => ask(connection, &format!("SELECT coalesce(pg_relation_size({}) > 0, true)", heap.oid)),
    }
}

/// Deleted rows count too: they may have been deleted by a key that a rewrite had changed. VACUUM can give
/// their pages back, and then sets `reltuples`. The statistics can be late or lost, and outlast a further rewrite.
pub(super) fn may_have_had_rows(connection: &mut Connection, heap: &Relation) -> Result<bool> {
    let question = format!(
        "SELECT coalesce((SELECT pg_relation_size(oid) > 0 OR reltuples >= 0 OR pg_stat_get_tuples_deleted(oid) > 0
                          FROM pg_class WHERE oid = {}), true)",
        heap.oid
    );
    ask(connection, &question)
}

/// The answer is yes for a table that is locked, or has just gone.
fn ask(connection: &mut Connection, question: &str) -> Result<bool> {
    let answer = postgres::read_only(connection, |connection| {
        // It waits for indexes while it has the table, so it must yield before `deadlock_timeout`.
        connection.execute("SET LOCAL lock_timeout = '800ms'")?;
        connection.query_one(question)?.flag(0)
    });
    answer.or_else(|error| if error.kind() == ErrorKind::Server { Ok(true) } else { Err(error) })
}
