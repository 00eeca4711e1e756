//! Keeps the feed whole where leaves leave a table: every change that the server has sent is written first, and the
//! `T` or `D` rows follow.

use std::collections::BTreeSet;

use super::reading::CatalogReading;
use crate::lake::{PendingCommit, Table};
use crate::model::{Lsn, Result};
use crate::schema::SourceTable;
use crate::sync::lake_tables::{LakeTables, ParkedChanges};
use crate::sync::server::SourceQueries;

/// A leaf that has left its table.
pub struct RemovedLeaf<'a> {
    pub leaf: u32,
    /// The table while it had the leaf, if a reading has shown that.
    pub former: Option<&'a SourceTable>,
    /// The last position at which the leaf is known to have been there.
    pub last_seen: Lsn,
}

/// Gives the table what is parked for the leaves that its reading lacks, but not what a renamed table was sent under
/// its new name.
pub fn release_leaves(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    reading: &CatalogReading<'_>,
    table: usize,
) -> Result<()> {
    let Table { header, past, .. } = &tables.writer.pending_commits[table].table;
    let name = header.name.clone();
    let root = header.source.as_ref().map(|source| source.oid);
    let partitions: BTreeSet<u32> =
        header.snapshotted.keys().copied().filter(|&leaf| Some(leaf) != root).collect();
    let mut leaves = BTreeSet::from_iter(tables.applier.parked_for(table));
    leaves.extend(past.leaves.iter().filter(|leaf| tables.applier.parked.contains_key(*leaf)));
    leaves.retain(|leaf| reading.sources[table].is_none_or(|kept| !kept.leaves.contains_key(leaf)));
    for leaf in leaves {
        let has_other_name = reading.snapshot.catalog.get(leaf).is_some_and(|relation| relation.name != name);
        let is_all_ours = !has_other_name || partitions.contains(&leaf);
        let changes = ParkedChanges {
            leaf,
            former: None,
            is_wanted: &|relation, _| is_all_ours || relation.is_named(&name),
        };
        tables.forward(table, changes, server)?;
    }
    Ok(())
}

/// Ends the leaf's rows. The stream does not say when it left, so that is done as late as can be: a consumer who starts
/// before it left is sure to get the deletes.
pub fn remove_leaf(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    table: usize,
    removed: RemovedLeaf<'_>,
) -> Result<()> {
    let RemovedLeaf { leaf, former, last_seen } = removed;
    let Some(source) = &tables.header(table).source else { return Ok(()) };
    // A leaf that no reading has shown is taken to have been like the others.
    let model = former.and_then(|former| former.leaves.get(&leaf)).or(source.leaves.values().next());
    let key: Option<Vec<usize>> =
        model.into_iter().flat_map(|leaf| &leaf.key).map(|&number| source.position(number)).collect();
    let position = tables.position();
    tables.forward(table, ParkedChanges { leaf, former, is_wanted: &|_, _| true }, server)?;
    if let Some(former) = former {
        tables.note_stale_toast_values_since(table, former);
    }
    if !tables.header(table).is_append_only() {
        let stamp = PendingCommit::stamp_after(&tables.writer.pending_commits, position);
        tables.pending(table).remove_leaf(leaf, &key.unwrap_or_default(), stamp)?;
    }
    let header = tables.header_mut(table);
    header.close_holes(position);
    header.snapshotted.remove(&leaf);
    header.forget(last_seen, position);
    Ok(())
}
