//! Keeps the feed whole where a table is copied, retired or loses a partition: every change that the server has sent
//! is written first, and the `T`, `R` or `D` rows follow it.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::apply::Forwarding;
use crate::lake::PendingCommit;
use crate::model::{ErrorKind, Lsn, Result, Stamp};
use crate::postgres::pgoutput::Relation;
use crate::postgres::{CatalogSnapshot, RelationColumn, SourceTable, TypeUse, resolve_types};
use crate::sync::engine::Engine;

impl Engine<'_> {
    fn forward(
        &mut self,
        table: usize,
        leaf: u32,
        former: Option<&SourceTable>,
        is_wanted: &dyn Fn(&Relation, Stamp) -> bool,
    ) -> Result<()> {
        let type_of = &mut |column: &RelationColumn| {
            let used = TypeUse { oid: column.type_oid, typmod: column.typmod, dimensions: 0 };
            match resolve_types(self.connection, &[used]) {
                Ok(mut types) => Ok(types.pop().map(|(_, pg_type)| pg_type)),
                Err(error) if error.kind() == ErrorKind::Refused => Ok(None),
                Err(error) => Err(error),
            }
        };
        self.applier.forward(self.writer, Forwarding { table, leaf, former, is_wanted, type_of })
    }

    /// Takes on the columns of the whole copies that have begun at `position`, and gives their feeds what came before.
    pub(in crate::sync) fn begin_copies(
        &mut self,
        copies: &[(usize, Arc<SourceTable>)],
        position: Lsn,
    ) -> Result<()> {
        for (table, source) in copies {
            if !self.writer.pending_commits[*table].table.header.is_in_first_sync() {
                self.writer.pending_commits[*table].take_on(SourceTable::clone(source), position);
                for &leaf in source.leaves.keys().filter(|_| !source.append) {
                    self.borrow_rows(*table, leaf, position)?;
                }
            }
        }
        // Two tables that have swapped names have each other's rows, so neither is truncated before this.
        for (table, source) in copies {
            if !self.writer.pending_commits[*table].table.header.is_in_first_sync() {
                for leaf in self.applier.parked_for(*table) {
                    self.forward(*table, leaf, None, &|_, stamp| stamp.lsn <= position)?;
                }
            }
            self.writer.pending_commits[*table].restart(SourceTable::clone(source), position)?;
        }
        Ok(())
    }

    /// A renamed table's updates and deletes are of rows that the lake has under its former name.
    fn borrow_rows(&mut self, table: usize, leaf: u32, position: Lsn) -> Result<()> {
        let pending_commits = &mut self.writer.pending_commits;
        let parked = self.applier.parked.get(&leaf);
        let Some(first) = parked.and_then(|parked| parked.first_replacing).filter(|&first| first <= position)
        else {
            return Ok(());
        };
        let holders = (0..pending_commits.len()).filter(|&other| pending_commits[other].has_rows_of(leaf));
        let lender = holders
            .max_by_key(|&other| pending_commits[other].table.past.changed)
            .filter(|&other| other != table);
        match lender.and_then(|lender| pending_commits.get_disjoint_mut([table, lender]).ok()) {
            Some([pending_commit, lender]) => pending_commit.borrow_rows(lender, leaf, first),
            None => Ok(()),
        }
    }

    /// Before the base of a single leaf, which has no `T` to end the rows of the changes that came before it.
    pub(in crate::sync) fn begin_leaf(&mut self, table: usize, leaf: u32, position: Lsn) -> Result<()> {
        let header = &self.writer.pending_commits[table].table.header;
        let is_early = self.applier.parked.get(&leaf).is_some_and(|parked| parked.first <= position);
        if !is_early || header.is_in_first_sync() {
            return Ok(());
        }
        let key = header.key_of(leaf);
        self.forward(table, leaf, None, &|_, stamp| stamp.lsn <= position)?;
        let stamp = PendingCommit::stamp_after(&self.writer.pending_commits, Lsn(position.0 - 1));
        let pending_commit = &mut self.writer.pending_commits[table];
        if !pending_commit.table.header.is_append_only() {
            pending_commit.empty_leaf(leaf, &key, stamp)?;
        }
        pending_commit.table.header.close_holes(position);
        Ok(())
    }

    /// Gives the table what is parked for it of the leaves that it does not keep, but for what a renamed table was sent
    /// under its new name.
    pub(super) fn release_leaves(
        &mut self,
        table: usize,
        kept: Option<&SourceTable>,
        catalog_snapshot: &CatalogSnapshot,
    ) -> Result<()> {
        let header = &self.writer.pending_commits[table].table.header;
        let name = header.name.clone();
        let root = header.source.as_ref().map(|source| source.oid);
        let partitions: BTreeSet<u32> =
            header.based.keys().copied().filter(|&leaf| Some(leaf) != root).collect();
        let mut leaves: BTreeSet<u32> = self.applier.parked_for(table).into_iter().collect();
        leaves.extend(
            self.writer.pending_commits[table]
                .table
                .past
                .leaves
                .iter()
                .filter(|leaf| self.applier.parked.contains_key(*leaf)),
        );
        leaves.retain(|leaf| kept.is_none_or(|kept| !kept.leaves.contains_key(leaf)));
        for leaf in leaves {
            let goes_on = catalog_snapshot.catalog.get(leaf).is_some_and(|relation| relation.name != name);
            let is_all_ours = !goes_on || partitions.contains(&leaf);
            self.forward(table, leaf, None, &|relation, _| is_all_ours || relation.is_named(&name))?;
        }
        Ok(())
    }

    /// Ends the rows of a leaf that has left the table since `after`. The stream does not say when, so that is done as
    /// late as can be: a consumer who starts before it left is sure to get the deletes. `former` is the table with it.
    pub(super) fn remove_leaf(
        &mut self,
        table: usize,
        leaf: u32,
        former: Option<&SourceTable>,
        after: Lsn,
    ) -> Result<()> {
        let Some(source) = &self.writer.pending_commits[table].table.header.source else { return Ok(()) };
        // One that no reading had is taken to have been like the others.
        let model = former.and_then(|former| former.leaves.get(&leaf)).or(source.leaves.values().next());
        let key: Option<Vec<usize>> =
            model.into_iter().flat_map(|leaf| &leaf.key).map(|&number| source.position(number)).collect();
        let position = self.applier.position;
        self.forward(table, leaf, former, &|_, _| true)?;
        let stamp = PendingCommit::stamp_after(&self.writer.pending_commits, position);
        let pending_commit = &mut self.writer.pending_commits[table];
        if !pending_commit.table.header.is_append_only() {
            pending_commit.remove_leaf(leaf, &key.unwrap_or_default(), stamp)?;
        }
        pending_commit.table.header.close_holes(position);
        pending_commit.table.header.based.remove(&leaf);
        pending_commit.table.header.forget(after, position);
        Ok(())
    }
}
