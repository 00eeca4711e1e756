//! Decides which table each relation's changes go to.

use super::leaves::{RemovedLeaf, remove_leaf};
use super::reading::CatalogReading;
use super::strays::{Stray, Strays, place_dropped};
use crate::apply::Owners;
use crate::model::{Lsn, Result};
use crate::sync::lake_tables::LakeTables;
use crate::sync::server::SourceQueries;
use crate::sync::table_state::TableState;

/// Also deals with the parked changes that no table is waiting for.
pub fn find_owners(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    reading: &CatalogReading<'_>,
    strays: &mut Strays,
) -> Result<Owners> {
    let mut owners = known_owners(tables, reading);
    let mut unowned: Vec<u32> = tables.applier.parked.keys().copied().collect();
    unowned.retain(|leaf| owners.get(leaf).is_none_or(Option::is_none));
    unowned.sort_unstable();
    for leaf in unowned {
        let parked = &tables.applier.parked[&leaf];
        let stray = Stray { relation: parked.relation.clone(), first: parked.first };
        let holders = strays.account_for(&stray, tables, server, reading)?;
        let is_dropped = reading.snapshot.catalog.get(leaf).is_none();
        if is_dropped && let Some(table) = place_dropped(&stray, holders, tables) {
            owners.insert(leaf, Some(table));
        } else {
            tables.applier.parked.remove(&leaf);
        }
    }
    remove_uncopied_leaves(tables, server, reading, &owners)?;
    Ok(owners)
}

/// Each step overrides those before it.
fn known_owners(tables: &LakeTables<'_>, reading: &CatalogReading<'_>) -> Owners {
    let catalog = &reading.snapshot.catalog;
    let past_leaves = |table: usize| tables.writer.pending_commits[table].table.past.leaves.iter().copied();
    let wants_changes = |table: usize| tables.states.wants_changes(table, tables.header(table));
    let all_tables = 0..tables.count();
    let mut owners = Owners::new();

    // Only someone else's publication, or the backlog of a table that has left, sends much that is not ours.
    if !tables.writer.metadata.subscription.has_own_publications() {
        owners.extend(catalog.relations().iter().map(|relation| (relation.oid, None)));
    }
    for leaf in reading.taken_leaves() {
        owners.remove(&leaf);
    }
    owners.extend(all_tables.clone().flat_map(past_leaves).map(|leaf| (leaf, None)));

    // A table that is not current still has to be given what its former leaves were sent.
    for table in all_tables.clone().filter(|&table| tables.state(table).is_waiting()) {
        let dropped = past_leaves(table).filter(|&leaf| catalog.get(leaf).is_none());
        owners.extend(dropped.map(|leaf| (leaf, Some(table))));
    }
    for &leaf in tables.applier.parked.keys() {
        let is_unattached = catalog.get(leaf).is_none_or(|relation| relation.parent.is_none());
        let owner = tables.applier.owner(leaf).filter(|&table| tables.state(table) != TableState::Retired);
        owners.extend(owner.filter(|_| is_unattached).map(|table| (leaf, Some(table))));
    }

    for table in all_tables.filter(|&table| wants_changes(table)) {
        let leaves = reading.sources[table].into_iter().flat_map(|source| source.leaves.keys());
        owners.extend(leaves.map(|&leaf| (leaf, Some(table))));
    }

    // A leaf stays with its table until the stream has seen it leave, unless it has just been excluded.
    for (table, header) in tables.headers().enumerate() {
        let leaves = header.source.iter().flat_map(|source| source.leaves.keys().copied());
        let leaves = leaves.filter(|leaf| header.snapshotted.contains_key(leaf) || wants_changes(table));
        owners.extend(leaves.map(|leaf| (leaf, Some(table))));
    }
    for (&leaf, owner) in &mut owners {
        owner.take_if(|_| reading.is_newly_excluded(leaf, tables.writer));
    }
    owners
}

/// Removes the leaves that have left their table before it had a snapshot of them.
fn remove_uncopied_leaves(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    reading: &CatalogReading<'_>,
    owners: &Owners,
) -> Result<()> {
    let parked = tables.applier.parked.iter().filter(|(leaf, _)| reading.table_of(**leaf).is_none());
    let mut leaves: Vec<(u32, Lsn)> = parked.map(|(&leaf, parked)| (leaf, parked.first)).collect();
    leaves.sort_unstable();
    for (leaf, first) in leaves {
        let Some(&Some(table)) = owners.get(&leaf) else { continue };
        let has_left =
            tables.header(table).source.as_ref().is_some_and(|source| !source.leaves.contains_key(&leaf));
        if has_left && tables.states.waits_until(table).is_none() {
            remove_leaf(
                tables,
                server,
                table,
                RemovedLeaf { leaf, former: None, last_seen: first.previous() },
            )?;
            tables.resume(table);
        }
    }
    Ok(())
}
