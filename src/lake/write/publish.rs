//! Brings Delta and Iceberg up to the lake's log: as a run starts, after each commit, and while a follower waits.

use std::collections::BTreeSet;

use super::Writer;
use crate::lake::{CatalogFaults, Horizon, Lake};
use crate::model::Result;

/// In a bucket, a run also checks so many tables at random in full, for damage that adds no commit.
const SPOT_CHECKS: usize = 8;

impl Writer {
    /// Makes up for what a dead run has not published, and undoes other programs' commits to any table.
    pub(super) fn repair_at_start(&mut self) -> Result<()> {
        let stored = &self.lake.state.metadata;
        let has_same_formats = self.metadata.formats == stored.formats;
        let tables = if has_same_formats && stored.protected && self.lake.store.is_remote() {
            self.tables_to_check_in_bucket()?
        } else {
            self.lake.all_tables()
        };
        if self.metadata.formats.delta {
            self.delta.check(&self.lake, &tables)?;
        }
        // With other formats, Iceberg is caught up by the commit that records them.
        if has_same_formats {
            self.lake.store.spread(|| self.iceberg.publish(&self.lake, &tables))?;
            self.lake.remove_unused_formats(&tables)?;
        }
        self.resnapshot_vacuumed_tables();
        Ok(())
    }

    /// A full check takes several requests, so it is for the tables that may need it.
    fn tables_to_check_in_bucket(&mut self) -> Result<BTreeSet<usize>> {
        let count = self.lake.state.tables.len();
        let first = getrandom::u32().unwrap_or(0) as usize;
        let mut tables = self.lake.tables_to_publish();
        tables.extend((0..count.min(SPOT_CHECKS)).map(|next| (first + next) % count));
        let others: Vec<usize> = (0..count).filter(|table| !tables.contains(table)).collect();
        tables.extend(self.find_disturbed_tables(&others)?);
        Ok(tables)
    }

    /// Publishes the entry that this writer has just committed.
    pub(super) fn publish_last_commit(&mut self) -> Result<()> {
        if self.metadata.formats.delta {
            self.delta.publish(&self.lake)?;
        }
        let tables = self.lake.tables_to_publish();
        self.lake.store.spread(|| self.iceberg.publish(&self.lake, &tables))?;
        self.resnapshot_vacuumed_tables();
        if self.metadata.formats.since == self.lake.state.version() {
            self.lake.remove_unused_formats(&tables)?;
        }
        Ok(())
    }

    /// Publishes another writer's commit before building on it, since that writer may not live to.
    pub(super) fn publish_for_other_writer(&mut self) -> Result<()> {
        let tables = self.lake.tables_of_last_commit();
        self.iceberg.reset();
        let unrecorded = self.delta.reset();
        if self.lake.state.metadata.formats.delta {
            self.delta.check(&self.lake, &(&unrecorded | &tables))?;
        }
        self.iceberg.publish(&self.lake, &tables)
    }

    /// For a follower, as often as it likes: gives Iceberg the commits whose wait is over, and patrols for other
    /// programs' commits. A commit should follow if `has_restored` is then true.
    pub fn publish_waiting(&mut self) -> Result<()> {
        self.iceberg.publish(&self.lake, &BTreeSet::new())?;
        self.patrol()?;
        if self.iceberg.has_lost_files() {
            self.resnapshot_vacuumed_tables();
        }
        Ok(())
    }

    /// Whether a Delta log has been restored since the last commit, and `status` has the wrong version until the next.
    pub fn has_restored(&self) -> bool {
        !self.delta.unrecorded.is_empty()
    }

    /// Gives Iceberg the waiting commits now: before an expiry, which would stop at them, and when the run has to end.
    pub fn end_iceberg_wait(&mut self) -> Result<()> {
        self.iceberg.end_wait(&self.lake)
    }

    /// They change while the writer waits, since the catalog answers in its own time.
    pub fn catalog_faults(&self) -> &CatalogFaults {
        &self.iceberg.catalog_faults
    }

    /// Comes after an expiry, so that Iceberg and its catalog stop listing the snapshots that have gone.
    pub fn expired(&mut self, horizon: Horizon) -> Result<()> {
        self.lake.horizon = std::cmp::max_by_key(self.lake.horizon, horizon, |horizon| horizon.version);
        self.iceberg.announce(&self.lake);
        Ok(())
    }
}

impl Lake {
    fn all_tables(&self) -> BTreeSet<usize> {
        (0..self.state.tables.len()).collect()
    }

    /// The tables that the last commit has changed, or all if it has changed the formats.
    fn tables_to_publish(&self) -> BTreeSet<usize> {
        if self.state.metadata.formats.since == self.state.version() {
            self.all_tables()
        } else {
            self.tables_of_last_commit()
        }
    }
}
