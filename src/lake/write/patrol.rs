//! Notices other programs' commits, in both formats, also in tables that the lake leaves alone.
//!
//! A commit takes the name after the table's newest Delta or Iceberg file. So a table is undisturbed if its newest
//! files exist and the next do not, and a bucket can tell that for many tables from one listing.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::Writer;
use crate::lake::formats::ExpectedKey;
use crate::model::Result;

/// A follower looks at so many tables at a time, since the stream waits meanwhile.
const TABLES_PER_STEP: usize = 100;
const FOLDER_PAUSE: Duration = Duration::from_secs(1);
/// In a bucket a round of all tables takes a second for each, within these bounds.
const SHORTEST_BUCKET_ROUND: Duration = Duration::from_secs(5);
const LONGEST_BUCKET_ROUND: Duration = Duration::from_secs(60);

/// Where a follower stands in its round of the tables.
#[derive(Default)]
pub(super) struct Patrol {
    last_step: Option<Instant>,
    next_table: usize,
}

impl Patrol {
    /// The places of the tables to look at now; none during a pause.
    fn next_step(&mut self, count: usize, is_remote: bool, now: Instant) -> Vec<usize> {
        let round = Duration::from_secs(count as u64).clamp(SHORTEST_BUCKET_ROUND, LONGEST_BUCKET_ROUND);
        let steps = count.div_ceil(TABLES_PER_STEP).max(1) as u32;
        let pause = if is_remote { round / steps } else { FOLDER_PAUSE };
        if now < *self.last_step.get_or_insert(now) + pause {
            return Vec::new();
        }
        self.last_step = Some(now);
        let first = self.next_table;
        let end = count.min(first + TABLES_PER_STEP);
        self.next_table = if end < count { end } else { 0 };
        (first..end).collect()
    }
}

impl Writer {
    /// Looks at the next tables if it is time to, and restores those that another program has written to.
    pub(super) fn patrol(&mut self) -> Result<()> {
        let tables =
            self.patrol.next_step(self.lake.state.tables.len(), self.lake.store.is_remote(), Instant::now());
        if tables.is_empty() {
            return Ok(());
        }
        // A store that is out of reach shows in the next commit.
        let Ok(disturbed) = self.find_disturbed_tables(&tables) else { return Ok(()) };
        self.delta.recheck(&self.lake, &disturbed)?;
        if tables[0] == 0 || !disturbed.is_empty() {
            self.iceberg.recheck(&self.lake, &disturbed)?;
        }
        Ok(())
    }

    /// Those of the tables whose Delta log or Iceberg folder does not end as the lake has left it.
    pub(super) fn find_disturbed_tables(&mut self, tables: &[usize]) -> Result<BTreeSet<usize>> {
        let mut expected: Vec<(usize, ExpectedKey)> = Vec::new();
        for &table in tables {
            let of_delta = self.delta.expected_keys(&self.lake, table);
            let of_iceberg = self.iceberg.expected_keys(&self.lake, table)?;
            expected.extend(of_delta.into_iter().chain(of_iceberg).map(|key| (table, key)));
        }
        let keys: Vec<String> = expected.iter().map(|(_, expected)| expected.key.clone()).collect();
        let found = expected.iter().zip(self.lake.store.exist(&keys)?);
        let unexpected = found.filter(|((_, expected), exists)| expected.exists != *exists);
        Ok(unexpected.map(|((table, _), _)| *table).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_follower_gets_round_every_table_of_a_bucket_within_a_minute() {
        for count in [1, 99, 100, 101, 5000] {
            let mut patrol = Patrol::default();
            let start = Instant::now();
            let moments = (0..=60_000).map(|milliseconds| start + Duration::from_millis(milliseconds));
            let seen: BTreeSet<_> = moments.flat_map(|now| patrol.next_step(count, true, now)).collect();
            assert_eq!(seen, (0..count).collect());
        }
    }
}
