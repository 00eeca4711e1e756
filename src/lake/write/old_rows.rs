//! Keeps the rows that a migration rewrites apart from those that are inserted in the same commit.
//!
//! An incremental reader skips the version that rewrites a table. So that version gets only the rows of the last
//! commit, and the new ones are withheld for an append that follows it.

use std::collections::BTreeSet;

use super::pending_commit::PendingCommit;

/// The staged files that hold the rows of the last commit, and no others.
#[derive(Clone, Default)]
pub(super) struct OldRows {
    pub files: BTreeSet<u32>,
    /// A new column has given the rows values.
    pub are_changed: bool,
}

impl PendingCommit {
    /// The rewritten rows of the last commit. `None` if there was no rewrite, or one of them has since been updated or
    /// deleted.
    pub(super) fn rewritten_old_rows(&self) -> Option<&OldRows> {
        let is_intact = |number| {
            self.table.files.get(number).is_some_and(|file| file.is_live() && file.liveness.dead == 0)
        };
        self.old_rows.as_ref().filter(|old| old.files.iter().all(is_intact))
    }

    /// Finds the rows of the last commit, before a rewrite of the whole table.
    pub(super) fn locate_old_rows(&self) -> Option<OldRows> {
        if self.has_touched_old_files() {
            return self.rewritten_old_rows().cloned();
        }
        let files = self.table.files.keys().copied().filter(|&number| !self.is_staged(number));
        Some(OldRows { files: files.collect(), are_changed: false }).filter(|old| !old.files.is_empty())
    }

    pub(super) fn holds_old_rows(&self, number: u32) -> bool {
        self.old_rows.as_ref().is_some_and(|old| old.files.contains(&number))
    }

    /// Notes that the `inputs` have been merged into the newest files, whose numbers start at `first`.
    pub(super) fn move_old_rows(&mut self, inputs: &BTreeSet<u32>, first: u32) {
        let is_intact = inputs
            .iter()
            .all(|number| self.table.files.get(number).is_some_and(|file| file.liveness.dead == 0));
        if let Some(old) = self.old_rows.as_mut().filter(|old| is_intact && inputs.is_subset(&old.files)) {
            old.files = &old.files - inputs;
            old.files.extend(first..=self.table.past.count);
        }
    }
}
