//! Finds what has been altered since the snapshot, and follows what is only a new name.
//!
//! A statement reads the rows of the snapshot through the catalog as it is now, so a rewritten table reads as empty,
//! and a name may lead to another table or column. The guard is a query that compares the two: the catalog's tables
//! show the snapshot, and its functions show the present. It runs after a `COPY`, while that still has its locks.

use serde::Deserialize;

use super::setback::Setback;
use super::statement::{Leaf, Scan, UserTypes};
use crate::model::{Result, TableName, sql};
use crate::postgres::Row;

const PG_CLASS: u32 = 1259;
/// `text` and `varchar`, which are stored and sent alike.
const TEXT_TYPES: [u32; 2] = [25, 1043];
/// How the server's name for a dropped column begins.
const DROPPED: &str = "........pg.dropped.";

/// What a scan's table and columns were last found to be called.
#[derive(Default, PartialEq)]
pub(super) struct Names {
    pub table: TableName,
    touched: Vec<TouchedColumn>,
}

/// A column whose row in `pg_attribute` someone has updated since the snapshot, or has tried to.
#[derive(Deserialize, PartialEq)]
struct TouchedColumn {
    old_name: String,
    old_type: u32,
    name: String,
}

/// Whether a statement has read what it was meant to.
#[derive(PartialEq)]
pub(super) enum Verdict {
    Sound,
    /// It may not have. The names have been corrected, for another try.
    Renamed,
}

impl Names {
    /// The names in the snapshot.
    pub fn of(scan: &Scan) -> Self {
        Self {
            table: scan.leaf().map(|leaf| leaf.entry_name.clone()).unwrap_or_default(),
            touched: Vec::new(),
        }
    }

    pub fn column<'a>(&'a self, old_name: &'a str) -> &'a str {
        self.touched.iter().find(|column| column.old_name == old_name).map_or(old_name, |column| &column.name)
    }

    /// The guard for a statement that has used these names, and still has its locks.
    pub fn guard(&self, scan: &Scan) -> String {
        let used = self.touched.iter().filter(|column| column.is_used_by(scan));
        guard(scan, used.map(|column| column.type_check(&self.table)).collect())
    }

    /// Fails with [`Setback::Changed`] if the scan needs a column that it cannot follow.
    pub fn check_columns(&self, scan: &Scan) -> Result<()> {
        let loss = self.touched.iter().find_map(|column| column.loss(scan));
        loss.map_or(Ok(()), |how| Err(Setback::changed(&scan.label, how)))
    }

    /// Judges the guard's answer. Fails with [`Setback::Changed`] if the snapshot can no longer be read.
    pub fn judge(&mut self, scan: &Scan, answer: &Row) -> Result<Verdict> {
        let found = Self::found_in(scan, answer)?;
        if found != *self {
            *self = found;
            return Ok(Verdict::Renamed);
        }
        answer
            .optional::<String>(0)?
            .map_or(Ok(Verdict::Sound), |how| Err(Setback::changed(&scan.label, how)))
    }

    /// Whether [`Self::judge`] would find the answer sound.
    pub fn is_confirmed_by(&self, scan: &Scan, answer: &Row) -> bool {
        Self::found_in(scan, answer).is_ok_and(|found| found == *self)
            && matches!(answer.optional::<String>(0), Ok(None))
    }

    fn found_in(scan: &Scan, answer: &Row) -> Result<Self> {
        if scan.leaf().is_none() {
            return Ok(Self::default());
        }
        let dropped = || Setback::changed(&scan.label, "it was dropped");
        let (schema, table) = answer.json::<Option<_>>(1)?.ok_or_else(dropped)?;
        let touched = answer.json::<Option<_>>(2)?.unwrap_or_default();
        let found = Self { table: TableName { schema, table }, touched };
        found.check_columns(scan).map(|()| found)
    }
}

impl TouchedColumn {
    fn is_used_by(&self, scan: &Scan) -> bool {
        scan.selects(&self.old_name) || scan.mentions(&self.old_name)
    }

    /// How the scan has lost this column, if it has.
    fn loss(&self, scan: &Scan) -> Option<String> {
        let old_name = sql::readable(&self.old_name);
        if self.name.starts_with(DROPPED) {
            return self.is_used_by(scan).then(|| format!("its column {old_name} was dropped"));
        }
        (self.name != self.old_name && scan.mentions(&self.old_name))
            .then(|| format!("its column {old_name} was renamed"))
    }

    /// Some changes of type rewrite nothing, and yet change what the stored bytes mean.
    fn type_check(&self, table: &TableName) -> String {
        let alike = if TEXT_TYPES.contains(&self.old_type) { &TEXT_TYPES[..] } else { &[self.old_type] };
        let value = format!("(NULL::{}).{}", table.sql(), sql::identifier(&self.name));
        check(
            &format!("pg_typeof({value})::oid <> ALL ({})", sql::oids(alike.iter().copied())),
            &format!("its column {} has another type", sql::readable(&self.old_name)),
        )
    }
}

/// The guard for a statement that has failed, perhaps because its names lead nowhere.
pub(super) fn guard_without_names(scan: &Scan) -> String {
    guard(scan, Vec::new())
}

/// Selects how the scan's relations have changed, if they have, and then what goes into [`Names`].
fn guard(scan: &Scan, mut checks: Vec<String>) -> String {
    let leaf = scan.leaf();
    checks.extend(leaf.map(leaf_checks).unwrap_or_default());
    if leaf.is_none_or(|leaf| leaf.reads_others) {
        checks.extend([locked_relations_check(), any_enum_check()]);
    }
    let names = leaf.map(|Leaf { entry_point, .. }| {
        format!(
            ", to_json((pg_identify_object_as_address({PG_CLASS}, {entry_point}, 0)).object_names),
             (SELECT json_agg(json_build_array(attname, atttypid::int8,
                         (pg_identify_object_as_address({PG_CLASS}, attrelid, attnum)).object_names[3]) ORDER BY attnum)
              FROM pg_attribute WHERE attrelid = '{entry_point}' AND attnum > 0 AND NOT attisdropped AND xmax <> '0')"
        )
    });
    let settings = if scan.settings.is_empty() { "" } else { "SET LOCAL search_path = pg_catalog;" };
    format!("{settings} SELECT coalesce({}){};", checks.join(", "), names.unwrap_or_default())
}

/// An expression that gives `how` if the condition holds, and otherwise NULL.
fn check(condition: &str, how: &str) -> String {
    format!("CASE WHEN {condition} THEN {} END", sql::literal(how))
}

/// A condition on a row of the catalog: that it has been updated or deleted since the snapshot.
pub(super) fn is_replaced(row: &str) -> String {
    let oldest = "pg_snapshot_xmin(pg_current_snapshot())::text::int8";
    let distance = format!("(({row}.xmax::text::int8 - {oldest}) & 4294967295)");
    format!(
        "CASE WHEN {row}.xmax <> '0' AND {distance} < 2147483648
              THEN pg_xact_status(({oldest} + {distance})::text::xid8) = 'committed' END"
    )
}

/// A condition that holds if any of a catalog's rows that meet `condition` [`is_replaced`].
fn any_replaced(catalog: &str, condition: &str) -> String {
    format!("EXISTS (SELECT FROM {catalog} WHERE {condition} AND {})", is_replaced(catalog))
}

fn leaf_checks(leaf: &Leaf) -> Vec<String> {
    let file_check = |(oid, file): &(u32, u32)| {
        let condition = format!("coalesce(pg_relation_filenode({oid}), 0) <> {file}");
        check(&condition, "it was truncated, rewritten or dropped")
    };
    let mut checks: Vec<String> = leaf.files.iter().map(file_check).collect();
    // The rows could still be read, but whoever asks for a name wants the table that has taken its place.
    let is_displaced =
        format!("to_regclass({})::oid <> '{}'", sql::literal(&leaf.entry_name.sql()), leaf.entry_point);
    checks.push(check(&is_displaced, "another table has taken its name"));
    if leaf.is_read_through_root() {
        let has_left = format!(
            "EXISTS (WITH RECURSIVE up (relation, has_left) AS (
                         SELECT unnest({}), false
                         UNION SELECT inhparent, {} FROM pg_inherits i JOIN up ON inhrelid = relation)
                     SELECT FROM up WHERE has_left)",
            sql::oids(leaf.files.iter().map(|&(oid, _)| oid)),
            is_replaced("i"),
        );
        checks.push(check(&has_left, "it has left its parent"));
    }
    if let Some(companion) = &leaf.companion {
        let is_gone = format!("to_regclass({}) IS NULL", sql::literal(&companion.sql()));
        checks.push(check(&is_gone, "it was decompressed"));
    }
    let UserTypes { enums, composites } = &leaf.types;
    if !enums.is_empty() {
        let labels =
            any_replaced("pg_enum", &format!("enumtypid = ANY ({})", sql::oids(enums.iter().copied())));
        checks.push(check(&labels, "a label of an enum in it was renamed"));
    }
    if !composites.is_empty() {
        let composites = sql::oids(composites.iter().copied());
        let added = any_replaced("pg_class", &format!("oid = ANY ({composites})"));
        let altered = any_replaced("pg_attribute", &format!("attrelid = ANY ({composites})"));
        checks.push(check(&format!("{added} OR {altered}"), "a composite type in it was altered"));
    }
    checks
}

/// Which relations a view or a query reads is known only by its locks. One that is newer than the snapshot reads as
/// empty, which is right only for a partition, and only if no default partition can have had its rows. Citus hides its
/// shards in `pg_class`, but not their columns.
fn locked_relations_check() -> String {
    format!(
        "(SELECT relation::regclass || ' was altered, truncated or replaced'
          FROM (SELECT relation FROM pg_locks WHERE pid = pg_backend_pid() AND relation >= 16384 OFFSET 0) AS locked
          WHERE CASE WHEN EXISTS (SELECT FROM pg_attribute WHERE attrelid = relation)
              THEN EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                           WHERE c.oid = relation AND relkind IN ('r', 'p', 'm', 'v', 'f')
                             AND (relfilenode <> coalesce(pg_relation_filenode(c.oid), 0)
                                  OR (pg_identify_object_as_address({PG_CLASS}, c.oid, 0)).object_names
                                     <> ARRAY[nspname, relname]::text[]
                                  OR {} OR {} OR {}))
              ELSE (pg_identify_object({PG_CLASS}, relation, 0)).type IN ('table', 'view', 'materialized view', 'foreign table')
                   AND (coalesce(pg_partition_root(relation) = relation, true)
                        OR EXISTS (SELECT FROM pg_partition_ancestors(relation) JOIN pg_partitioned_table ON partrelid = relid::oid
                                   WHERE partdefid <> 0)) END
          LIMIT 1)",
        any_replaced("pg_attribute", "attrelid = c.oid AND attnum > 0"),
        any_replaced("pg_rewrite", "ev_class = c.oid"),
        any_replaced("pg_inherits", "inhparent = c.oid"),
    )
}

/// A view or a query can print the labels of any enum.
fn any_enum_check() -> String {
    check(&any_replaced("pg_enum", "format_type(enumtypid, NULL) <> '???'"), "a label of an enum was renamed")
}
