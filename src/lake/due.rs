//! Which tables a writer looks at, to see whether their Delta and Iceberg metadata are up to date.

use std::collections::BTreeSet;

use super::Lake;

/// How many tables of a bucket each run checks, besides those that may be behind.
const SPOT_CHECKS: usize = 8;

impl Lake {
    /// In a bucket each look is a request, so there only those that the last commit concerns.
    pub(super) fn due_tables(&self) -> BTreeSet<usize> {
        match self.store.is_remote() && self.state.origin.formats.since != self.state.version() {
            true => self.last_steps.iter().map(|step| step.table).collect(),
            false => (0..self.state.tables.len()).collect(),
        }
    }

    /// At the start of a run also a few others, so that what a hand has deleted comes back in time.
    pub(super) fn due_tables_at_start(&self) -> BTreeSet<usize> {
        let (count, first) = (self.state.tables.len(), getrandom::u32().unwrap_or(0) as usize);
        let mut due = self.due_tables();
        due.extend((0..count.min(SPOT_CHECKS)).map(|next| (first + next) % count));
        due
    }
}
