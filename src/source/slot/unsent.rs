//! Compares two readings of a table for a slot's consumer, who knows tables and columns by name and has no copy made.
//!
//! The lake's `diff_table` is asked twice: without the columns, whether rows came or went; with them, whether values changed.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::Lsn;
use crate::schema::{Evidence, Leaf, Migration, SchemaDiff, SourceTable, diff_table};

/// What may have happened to a table without sending rows.
#[derive(Default)]
pub(super) struct Unsent {
    /// Why rows may have come or gone.
    pub rows: Option<String>,
    /// Why values may have changed, if the table has any.
    pub values: Option<String>,
    /// New partitions, whose earlier rows were not sent.
    pub arrived: Vec<u32>,
    pub departed: Vec<u32>,
    /// Leaves that may have been unlogged for a while, unless a TRUNCATE accounts for their new file.
    pub unexplained: Vec<u32>,
}

/// The reading without what only the consumer's choices or a lake's needs put there.
pub(super) fn comparable(source: &SourceTable, is_wal2json: bool) -> SourceTable {
    let mut source = source.clone();
    for attribute in &mut source.attributes {
        attribute.column.pg_type = attribute.column.pg_type.original().clone();
    }
    // wal2json sends every table, under whatever names its columns have.
    for leaf in source.leaves.values_mut().filter(|_| is_wal2json) {
        leaf.membership = vec!["wal2json".into()];
    }
    source
}

/// `former` are the names that the table's columns have had before `old`.
pub(super) fn compare(old: &SourceTable, new: &SourceTable, former: &BTreeSet<String>) -> Unsent {
    let mut unsent = Unsent::default();
    let mut new = new.clone();
    let has_new_column = new.last_number != old.last_number;
    for (oid, now) in &mut new.leaves {
        let Some(was) = old.leaves.get(oid) else { continue };
        // TRUNCATE and VACUUM FULL keep the TOAST table, and a rewrite by ALTER TABLE does not.
        if was.toast != 0 && was.toast == now.toast && !has_new_column {
            now.columns_version.clone_from(&was.columns_version);
        }
        if has_only_gained_heaps(was, now) {
            unsent.arrived.extend(now.heaps.iter().filter(|heap| !was.heaps.contains(heap)));
            now.attachment.clone_from(&was.attachment);
        }
    }
    let has_departed = |oid: &u32| old.oid == new.oid && !new.leaves.contains_key(oid);
    unsent.departed = old.leaves.keys().copied().filter(has_departed).collect();

    match schema_diff(&without_columns(old), &without_columns(&new)) {
        Err(reason) => unsent.rows = Some(reason.into()),
        Ok(Migration { emptied, born, unexplained, .. }) => {
            unsent.rows = emptied.first().and_then(|oid| {
                let what = match new.leaves.contains_key(oid) {
                    true => "has been out of the table or of the publication",
                    false => "has been detached or dropped",
                };
                Some(format!("its partition {} {what}", old.leaves.get(oid)?.name))
            });
            let is_arrival = |oid: &&u32| !old.leaves.contains_key(oid) && !born.contains(oid);
            unsent.arrived.extend(new.leaves.keys().filter(is_arrival));
            unsent.unexplained = unexplained;
        }
    }
    unsent.values = match schema_diff(old, &new) {
        Err(reason) => Some(reason.into()),
        Ok(migration) if !migration.emptied.is_empty() => {
            Some("it was rewritten, and a column was altered".into())
        }
        Ok(migration) => migration
            .defaults
            .first()
            .and_then(|&(at, _)| new.attributes.get(at))
            .map(|added| {
                format!("its new column {} has a default, which its older rows now hold", added.column.name)
            })
            .or_else(|| reused_name(old, &new, former))
            .or_else(|| renamed(old, &new)),
    };
    unsent
}

fn schema_diff(old: &SourceTable, new: &SourceTable) -> Result<Migration, &'static str> {
    let snapshotted: BTreeMap<u32, Lsn> = old.leaves.keys().map(|&oid| (oid, Lsn::default())).collect();
    // Each change comes with the names that it was made with, and no row is looked up.
    match diff_table(
        old,
        new,
        &Evidence { snapshotted: &snapshotted, any_change: false, leaned_on_key: false },
    ) {
        SchemaDiff::Harmless { born } => Ok(Migration { born, ..Migration::default() }),
        SchemaDiff::Migrate(migration) => Ok(migration),
        SchemaDiff::Copy(reason) => Err(reason),
    }
}

fn without_columns(source: &SourceTable) -> SourceTable {
    let mut bare =
        SourceTable { attributes: Vec::new(), excluded: Vec::new(), last_number: 0, ..source.clone() };
    bare.leaves.values_mut().for_each(|leaf| leaf.columns_version.clear());
    bare
}

/// For a table that is published by way of its root, whose `attachment` has an entry for each partition.
fn has_only_gained_heaps(was: &Leaf, now: &Leaf) -> bool {
    let entries: BTreeSet<&str> = now.attachment.split(';').collect();
    now.heaps.len() > was.heaps.len() && was.attachment.split(';').all(|entry| entries.contains(entry))
}

/// The consumer still has another column's values under that name.
fn reused_name(old: &SourceTable, new: &SourceTable, former: &BTreeSet<String>) -> Option<String> {
    let reused = new.attributes.iter().find(|now| {
        let name = &now.column.name;
        match old.attributes.iter().find(|was| was.column.name == *name) {
            Some(was) => was.number != now.number,
            None => former.contains(name),
        }
    })?;
    Some(format!("the name of its column {} has been used before", reused.column.name))
}

/// The consumer has the older rows' values under another name.
fn renamed(old: &SourceTable, new: &SourceTable) -> Option<String> {
    new.attributes.iter().find_map(|now| {
        let was = old.attribute(now.number).filter(|was| was.column.name != now.column.name)?;
        Some(format!("its column {} has been renamed to {}", was.column.name, now.column.name))
    })
}
