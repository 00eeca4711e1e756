//! Which tables a writer looks at, to see whether their Delta and Iceberg metadata are up to date.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::Lake;

/// How many tables of a bucket each run checks, besides those that may be behind.
const SPOT_CHECKS: usize = 8;
/// A follower looks at so many tables at a time, with this pause.
const FOLDER_WATCH: (usize, Duration) = (256, Duration::from_secs(1));
const BUCKET_WATCH: (usize, Duration) = (SPOT_CHECKS, Duration::from_secs(5));

/// Takes a follower round the tables, so that it notices another program's commit also in one that never changes.
#[derive(Default)]
pub struct ForeignWatch {
    last_look: Option<Instant>,
    next_table: usize,
}

impl ForeignWatch {
    /// Gives the tables in whose Delta logs it has found such a commit, if it is time to look.
    pub fn look(&mut self, lake: &Lake) -> BTreeSet<usize> {
        let (most, pause) = if lake.store.is_remote() { BUCKET_WATCH } else { FOLDER_WATCH };
        if self.last_look.get_or_insert_with(Instant::now).elapsed() < pause {
            return BTreeSet::new();
        }
        let count = lake.state.tables.len();
        let tables = (0..count.min(most)).map(|next| (self.next_table + next) % count).collect();
        // A store that is out of reach shows in the next commit.
        let found = lake.tables_with_foreign_commits(&tables).unwrap_or_default();
        self.next_table += most;
        self.last_look = Some(Instant::now());
        found
    }
}

impl Lake {
    /// In a bucket each look is a request, so there only those that the last commit concerns.
    pub(super) fn due_tables(&self) -> BTreeSet<usize> {
        match self.store.is_remote() && self.state.metadata.formats.since != self.state.version() {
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
