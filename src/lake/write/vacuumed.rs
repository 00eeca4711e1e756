//! Has a table copied again when another program has deleted its live files.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::Writer;
use crate::lake::state::LakeState;
use crate::lake::{Table, deletion_vector};
use crate::model::{Error, ErrorKind, Result};
use crate::store::Store;

const VACUUMED: &str = "another program has deleted some of its data files";

impl Writer {
    /// The current tables that lack a live file.
    fn vacuumed_tables(&self) -> impl Iterator<Item = usize> {
        let is_vacuumed = |&index: &usize| {
            let table = &self.pending_commits[index].table;
            let foreign =
                self.delta.unrecorded.get(&index).unwrap_or(&self.lake.state.published[index].foreign);
            let mut lost = foreign.lost_files.iter().chain(self.iceberg.lost_files(index));
            table.header.halt.is_none() && lost.any(|number| table.files.contains_key(number))
        };
        (0..self.lake.state.tables.len()).filter(is_vacuumed)
    }

    /// Asks for a new snapshot of each current table that lacks a live file.
    pub(super) fn resnapshot_vacuumed_tables(&mut self) {
        for index in Vec::from_iter(self.vacuumed_tables()) {
            self.pending_commits[index].resnapshot_reason = Some(VACUUMED.into());
        }
    }

    /// Fails a run that ends while a current table lacks a live file.
    pub(super) fn refuse_vacuumed_tables(&self) -> Result<()> {
        let Some(index) = self.vacuumed_tables().next() else { return Ok(()) };
        let name = &self.pending_commits[index].table.header.name;
        Err(Error::new(ErrorKind::Incomplete, format!("{name} cannot be read: {VACUUMED}"))
            .hint("Run sync, which copies it again."))
    }
}

impl LakeState {
    /// The numbers of a table's published files that the store no longer has. Delta's `VACUUM` and Iceberg's expiry
    /// delete the files that another program's commit has removed from a table.
    pub(in crate::lake) fn lost_files(&self, store: &Store, index: usize) -> Result<BTreeSet<u32>> {
        let table = &self.tables[index];
        let lost = |&number: &u32| Ok((!table.has_stored(store, number)?).then_some(number));
        let files = self.published[index].files.keys().par_bridge();
        let lost: BTreeSet<u32> = files.map(lost).filter_map(Result::transpose).collect::<Result<_>>()?;
        if !lost.is_empty() && table.header.halt.is_none() {
            tracing::warn!(
                "another program has deleted data files of {}, and the history that was in them is lost",
                table.header.name
            );
        }
        Ok(lost)
    }
}

impl Table {
    /// Whether the store still has a file and its deletion vector.
    pub(in crate::lake) fn has_stored(&self, store: &Store, number: u32) -> Result<bool> {
        let file = self.file(number)?;
        let deletion_vector = file
            .liveness
            .deletion_vector
            .as_ref()
            .map(|deletion_vector| deletion_vector::key(&self.header.folder, deletion_vector.file));
        Ok(store.exists(&file.object.path)? && deletion_vector.map_or(Ok(true), |key| store.exists(&key))?)
    }
}
