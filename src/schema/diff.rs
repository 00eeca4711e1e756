//! Compares two readings of a table's catalog entries, and says what may have changed without sending rows.

use std::collections::{BTreeMap, BTreeSet};

use super::{Attribute, Leaf, SourceTable};
use crate::model::Lsn;
use crate::types::{PgType, widens};

/// What a lake must do to go from one reading of a table to the next.
#[derive(Debug, PartialEq)]
pub enum SchemaDiff {
    /// The new reading can simply replace the old. These new leaves get all their rows through the stream.
    Harmless { born: Vec<u32> },
    /// The lake can follow, once the stream has passed the position of the new reading.
    Migrate(Migration),
    /// The table needs a new initial snapshot, for this reason.
    Copy(&'static str),
}

/// How a lake follows a change of a table without copying it.
#[derive(Debug, Default, PartialEq)]
pub struct Migration {
    pub columns_change: bool,
    /// A column has been added and dropped again between the two readings.
    pub fleeting: bool,
    /// For each new column, by its place, the text of the value that older rows have in it.
    pub defaults: Vec<(usize, String)>,
    /// The leaves whose rows are removed: they have left the table, or are to be copied again.
    pub emptied: Vec<u32>,
    /// New leaves all of whose rows come through the stream.
    pub born: Vec<u32>,
    /// Leaves with a new file that a TRUNCATE in the stream must account for.
    pub unexplained: Vec<u32>,
}

/// What the stream has shown since the last commit.
pub struct Evidence<'a> {
    /// The leaves that have an initial snapshot, each with its position.
    pub snapshotted: &'a BTreeMap<u32, Lsn>,
    /// The table has had changes.
    pub any_change: bool,
    /// A row whose old version came whole was looked up by its primary key.
    pub leaned_on_key: bool,
}

/// Compares the reading that the lake has with a new one.
pub fn diff_table(old: &SourceTable, new: &SourceTable, evidence: &Evidence<'_>) -> SchemaDiff {
    if old == new {
        return SchemaDiff::Harmless { born: Vec::new() };
    }
    compare(old, new, evidence).unwrap_or_else(SchemaDiff::Copy)
}

fn compare(
    old: &SourceTable,
    new: &SourceTable,
    evidence: &Evidence<'_>,
) -> Result<SchemaDiff, &'static str> {
    if old.oid != new.oid {
        return Err("another table has taken its name");
    }
    if old.is_streamed() != new.is_streamed() {
        return Err("its changes have come into the WAL, or have left it");
    }
    if (old.append, old.compared) != (new.append, new.compared) {
        return Err("it has gained or lost its replica identity");
    }
    let mut migration = Migration {
        columns_change: columns_change(old, new, evidence)?,
        fleeting: has_fleeting_column(old, new),
        ..Migration::default()
    };
    // A view's new column has values in every row, of which the catalog says nothing.
    if migration.columns_change && !new.is_streamed() {
        return Err("its columns have changed");
    }
    let mut must_wait =
        old.excluded != new.excluded || old.leaves.keys().any(|oid| !new.leaves.contains_key(oid));
    let mut kept = Vec::new();
    for (&oid, was) in old.leaves.iter().filter(|(oid, _)| evidence.snapshotted.contains_key(oid)) {
        let Some(now) = new.leaves.get(&oid) else {
            migration.emptied.push(oid);
            continue;
        };
        match resnapshot_reason(was, now, evidence) {
            Some(reason) if oid == new.oid || migration.columns_change => return Err(reason),
            Some(_) => migration.emptied.push(oid),
            None => {
                // A leaf that is not listed by name can have been unlogged for a while. That rewrites it,
                // which shows in its TOAST table if it has one.
                if was.file != now.file
                    && new.is_streamed()
                    && !(was.pinned && now.pinned)
                    && (was.toast == 0 || was.toast != now.toast)
                {
                    migration.unexplained.push(oid);
                }
                must_wait |= was.primary_key != now.primary_key;
                // Generated values of the changes on their way are judged by the settings from before them.
                must_wait |= was.function_settings != now.function_settings;
                kept.push(now);
            }
        }
    }
    let published_throughout =
        |now: &Leaf| old.whole && old.leaves.values().any(|was| shares_membership(was, now));
    let arrivals = new.leaves.iter().filter(|(oid, _)| !old.leaves.contains_key(oid));
    let born = arrivals
        .filter(|(_, now)| now.born_attached && published_throughout(now))
        .map(|(&oid, _)| oid)
        .collect();
    if migration.columns_change {
        if old.leaves.keys().any(|oid| !evidence.snapshotted.contains_key(oid)) {
            return Err("its columns changed while it was being copied");
        }
        // A leaf that was born after a column has no older rows, so it need not know the column's default.
        for (column, attribute) in new
            .attributes
            .iter()
            .enumerate()
            .filter(|(_, attribute)| old.attribute(attribute.number).is_none())
        {
            let mut defaults = kept.iter().map(|leaf| leaf.missing.get(&attribute.number));
            let default = defaults.next().flatten();
            if defaults.any(|other| other != default) {
                return Err("its partitions have different defaults for a new column");
            }
            migration.defaults.extend(default.map(|text| (column, text.clone())));
        }
    }
    // New leaves alone need not wait, so a job that makes hundreds of them holds nothing up.
    must_wait |= migration != Migration::default();
    Ok(if must_wait {
        SchemaDiff::Migrate(Migration { born, ..migration })
    } else {
        SchemaDiff::Harmless { born }
    })
}

fn has_fleeting_column(old: &SourceTable, new: &SourceTable) -> bool {
    (old.last_number + 1..=new.last_number).any(|number| new.sent_attribute(number).is_none())
}

/// Whether one catalog row has kept the leaf in the publication from the first reading to the second.
fn shares_membership(was: &Leaf, now: &Leaf) -> bool {
    was.membership.iter().any(|row| now.membership.contains(row))
}

/// Why the leaf's rows may not be the lake's any more.
fn resnapshot_reason(was: &Leaf, now: &Leaf, evidence: &Evidence<'_>) -> Option<&'static str> {
    if !shares_membership(was, now) || was.filter != now.filter {
        let by_name = now.membership.iter().any(|row| row.matches('/').count() == 2);
        Some(if by_name {
            "it has been altered, which wal2json does not describe"
        } else {
            "its place in the publication has changed"
        })
    } else if was.attachment != now.attachment {
        Some("its partitions have changed")
    } else if was.file != now.file && was.columns_version != now.columns_version {
        Some("it was rewritten, and a column was altered")
    } else if evidence.leaned_on_key && was.primary_key.is_some() && was.primary_key != now.primary_key {
        Some("its primary key has changed")
    } else {
        None
    }
}

/// Whether the columns differ in a way that the lake can follow by itself.
fn columns_change(
    old: &SourceTable,
    new: &SourceTable,
    evidence: &Evidence<'_>,
) -> Result<bool, &'static str> {
    let mut altered = false;
    let mut dropped = false;
    for was in &old.attributes {
        match new.attribute(was.number) {
            None => dropped = true,
            Some(now) if was.generated != now.generated => return Err("a generated column has changed"),
            Some(now) if !keeps_values(was, now) => return Err("the type of a column has changed"),
            Some(now) => {
                altered |= (&was.column.name, was.type_oid, was.typmod)
                    != (&now.column.name, now.type_oid, now.typmod)
            }
        }
    }
    let added: Vec<_> = new.attributes.iter().filter(|now| old.attribute(now.number).is_none()).collect();
    if added.iter().any(|now| now.number <= old.last_number || now.generated.is_some()) {
        return Err("it has a new column whose values were not sent");
    }
    // After more than one of these, a Relation message can look the same for two different sets of columns.
    let numbers = |table: &SourceTable| -> BTreeSet<i16> {
        table.attributes.iter().chain(&table.excluded).map(|attribute| attribute.number).collect()
    };
    let before = numbers(old);
    let after = numbers(new);
    let kinds = [!before.is_subset(&after), !after.is_subset(&before), has_fleeting_column(old, new)];
    if evidence.any_change && kinds.into_iter().filter(|&happened| happened).count() > 1 {
        return Err("columns were added and dropped while rows were written");
    }
    Ok(altered || dropped || !added.is_empty())
}

/// Whether the stored values, and those on their way in the stream, read the same under the new type.
fn keeps_values(was: &Attribute, now: &Attribute) -> bool {
    let decimals = matches!(
        (&was.column.pg_type, &now.column.pg_type),
        (PgType::Decimal { .. }, PgType::Decimal { .. })
    );
    let opaque = was.type_oid != now.type_oid && !now.column.pg_type.has_binary_decoder();
    (now.column.pg_type.holds_values_of(&was.column.pg_type) && !opaque)
        || (decimals && widens(&was.column, &now.column))
}
