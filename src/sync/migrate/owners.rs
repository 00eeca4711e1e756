//! Decides which table each relation's changes go to.

use std::collections::HashSet;

use hashbrown::HashMap;

use crate::lake::LakeMetadata;
use crate::model::{Lsn, Result};
use crate::postgres::{CatalogSnapshot, SourceTable};
use crate::sync::engine::Engine;

/// By oid; `None` for a relation whose changes are passed over. Whatever is not listed is parked, to see whether it has
/// been a partition of ours.
pub type Owners = HashMap<u32, Option<usize>>;

impl Engine<'_> {
    /// Also deals with the parked changes that no table is waiting for.
    pub(in crate::sync) fn find_owners(
        &mut self,
        catalog_snapshot: &CatalogSnapshot,
        readings: &[Option<&SourceTable>],
    ) -> Result<Owners> {
        let mut owners = self.owners(catalog_snapshot, readings);
        let mut unowned: Vec<u32> = self.applier.parked.keys().copied().collect();
        unowned.retain(|leaf| owners.get(leaf).is_none_or(Option::is_none));
        unowned.sort_unstable();
        for leaf in unowned {
            let parked = &self.applier.parked[&leaf];
            let (stray, first) = (parked.relation.clone(), parked.first);
            let holders = self.account_for_stray(&stray, first, readings)?;
            match catalog_snapshot
                .catalog
                .get(leaf)
                .is_none()
                .then(|| self.place_stray(&stray, first, holders))
                .flatten()
            {
                Some(table) => _ = owners.insert(leaf, Some(table)),
                None => _ = self.applier.parked.remove(&leaf),
            }
        }
        self.remove_unbased_leaves(&owners, readings)?;
        Ok(owners)
    }

    /// Each step overrides those before it.
    fn owners(&self, catalog_snapshot: &CatalogSnapshot, readings: &[Option<&SourceTable>]) -> Owners {
        let (catalog, pending_commits) = (&catalog_snapshot.catalog, &self.writer.pending_commits);
        let mut owners = Owners::new();
        // Only someone else's publication, or the backlog of a table that has left, sends much that is not ours.
        if !self.writer.metadata.subscription.has_own_publications() {
            owners.extend(catalog.relations().iter().map(|relation| (relation.oid, None)));
        }
        for leaf in readings.iter().flatten().flat_map(|source| source.leaves.keys()) {
            owners.remove(leaf);
        }
        owners.extend(
            pending_commits
                .iter()
                .flat_map(|pending_commit| &pending_commit.table.past.leaves)
                .map(|&leaf| (leaf, None)),
        );

        // A table that is not current still has to be given what its former leaves were sent.
        let is_waiting = |table: usize| {
            self.awaited.contains_key(&table)
                || pending_commits[table].table.header.halt.as_ref().is_some_and(|halt| !halt.retired)
        };
        for (table, pending_commit) in
            pending_commits.iter().enumerate().filter(|(table, _)| is_waiting(*table))
        {
            let dropped =
                pending_commit.table.past.leaves.iter().filter(|&&leaf| catalog.get(leaf).is_none());
            owners.extend(dropped.map(|&leaf| (leaf, Some(table))));
        }
        for &leaf in self.applier.parked.keys() {
            let is_unattached = catalog.get(leaf).is_none_or(|relation| relation.parent.is_none());
            let owner =
                self.applier.owner(leaf).filter(|&table| !pending_commits[table].table.header.is_retired());
            owners.extend(owner.filter(|_| is_unattached).map(|table| (leaf, Some(table))));
        }

        // Before the lake's first copy of a table, its changes matter only from that copy's snapshot on.
        let wants_changes = |table: usize| {
            self.copies.tables.contains(&table)
                || self.awaited.contains_key(&table)
                || !pending_commits[table].table.header.is_in_first_sync()
        };
        for (table, reading) in readings.iter().enumerate().filter(|(table, _)| wants_changes(*table)) {
            let leaves = reading.iter().flat_map(|source| source.leaves.keys());
            owners.extend(leaves.map(|&leaf| (leaf, Some(table))));
        }

        // A leaf stays with its table until the stream has seen it leave, unless it has just been excluded.
        for (table, pending_commit) in pending_commits.iter().enumerate() {
            let header = &pending_commit.table.header;
            let leaves = header.source.iter().flat_map(|source| source.leaves.keys().copied());
            let leaves = leaves.filter(|leaf| header.based.contains_key(leaf) || wants_changes(table));
            owners.extend(leaves.map(|leaf| (leaf, Some(table))));
        }
        owners
            .iter_mut()
            .filter(|(leaf, _)| self.is_newly_excluded(**leaf, catalog_snapshot))
            .for_each(|(_, owner)| *owner = None);
        owners
    }

    /// A table that has only come to match an older `-T` was still selected when its earlier changes were made.
    pub(super) fn is_newly_excluded(&self, oid: u32, catalog_snapshot: &CatalogSnapshot) -> bool {
        let rules = |metadata: &LakeMetadata| metadata.subscription.selection.exclude.clone();
        catalog_snapshot.exclusions.has_table(oid)
            && rules(&self.writer.metadata) != rules(&self.writer.lake.state.metadata)
    }

    /// Those that have left their table before it had a base of them.
    fn remove_unbased_leaves(&mut self, owners: &Owners, readings: &[Option<&SourceTable>]) -> Result<()> {
        let current: HashSet<u32> =
            readings.iter().flatten().flat_map(|source| source.leaves.keys().copied()).collect();
        let mut leaves: Vec<(u32, Lsn)> =
            self.applier.parked.iter().map(|(&leaf, parked)| (leaf, parked.first)).collect();
        leaves.retain(|(leaf, _)| !current.contains(leaf));
        leaves.sort_unstable();
        for (leaf, first) in leaves {
            let Some(&Some(table)) = owners.get(&leaf) else { continue };
            let source = self.writer.pending_commits[table].table.header.source.as_ref();
            if source.is_some_and(|source| !source.leaves.contains_key(&leaf))
                && !self.awaited.contains_key(&table)
            {
                self.remove_leaf(table, leaf, None, Lsn(first.0 - 1))?;
                self.writer.pending_commits[table].table.header.resume();
            }
        }
        Ok(())
    }
}
