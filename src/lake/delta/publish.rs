//! Writes the Delta commits that follow from the lake's, and notices a log that is not as the lake has left it.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

use super::actions::Actions;
use super::log::{Log, POINTER, Signature};
use super::{Foreign, Step, checkpoint, repair};
use crate::lake::Lake;
use crate::lake::formats::ExpectedKey;
use crate::model::Result;

/// A writer's knowledge of the lake's Delta logs.
#[derive(Default)]
pub struct Publisher {
    /// The tables whose logs are known to be whole.
    checked: BTreeSet<usize>,
    /// By table, what a repair has found and the lake's next entry is to record.
    pub unrecorded: BTreeMap<usize, Foreign>,
}

impl Publisher {
    /// Forgets all, for a writer that goes on from another's commit. Returns the tables that it must check again at
    /// once.
    pub fn reset(&mut self) -> BTreeSet<usize> {
        std::mem::take(self).unrecorded.into_keys().collect()
    }

    /// Brings these tables' logs up to the lake's last commit.
    pub fn check(&mut self, lake: &Lake, tables: &BTreeSet<usize>) -> Result<()> {
        // A table with two steps is checked by its first.
        let steps: BTreeMap<usize, &Step> =
            lake.last_steps.iter().rev().map(|step| (step.table, step)).collect();
        self.repair_unless(lake, tables, |table| lake.check_delta_log(table, steps.get(&table).copied()))
    }

    /// The keys by which a patrol tells that a table's log ends where it should.
    pub(in crate::lake) fn expected_keys(&self, lake: &Lake, table: usize) -> Vec<ExpectedKey> {
        // After a restore, the lake's state has the wrong version until its next entry.
        let version = lake.state.delta_version(table).filter(|_| !self.unrecorded.contains_key(&table));
        let Some(version) = version else { return Vec::new() };
        let log = Log::new(&lake.store, &lake.state, table);
        vec![ExpectedKey::present(log.commit_key(version)), ExpectedKey::absent(log.commit_key(version + 1))]
    }

    /// Checks the tables that a patrol has found disturbed, unless a later writer of ours has gone on with their logs.
    pub fn recheck(&mut self, lake: &Lake, tables: &BTreeSet<usize>) -> Result<()> {
        let mut due = BTreeSet::new();
        for &table in tables.iter().filter(|table| !self.unrecorded.contains_key(table)) {
            if let Some(version) = lake.state.delta_version(table)
                && (Log::new(&lake.store, &lake.state, table).signature(version + 1)?.is_none()
                    || !lake.has_later_commit()?)
            {
                due.insert(table);
            }
        }
        if due.is_empty() { Ok(()) } else { self.check(lake, &due) }
    }

    /// Writes the Delta commits that follow from an entry which this writer has just committed.
    pub fn publish(&mut self, lake: &Lake) -> Result<()> {
        let steps: BTreeMap<usize, &Step> = lake.last_steps.iter().map(|step| (step.table, step)).collect();
        let unchecked: BTreeSet<usize> =
            steps.keys().copied().filter(|table| !self.checked.contains(table)).collect();
        self.repair_unless(lake, &steps.keys().copied().collect(), |table| {
            let step = steps[&table];
            Ok((!unchecked.contains(&table) || lake.is_ready_for(step)?) && lake.write_step(step)?)
        })
    }

    /// Repairs those of the tables that `is_current` does not find or make current.
    fn repair_unless(
        &mut self,
        lake: &Lake,
        tables: &BTreeSet<usize>,
        is_current: impl Fn(usize) -> Result<bool> + Sync,
    ) -> Result<()> {
        let broken = |&table: &usize| is_current(table).map(|is_current| (!is_current).then_some(table));
        let found = lake.store.spread(|| {
            let broken = tables.par_iter().map(broken).filter_map(Result::transpose);
            repair::repair(lake, &broken.collect::<Result<Vec<_>>>()?)
        })?;
        self.unrecorded.extend(found);
        self.checked.extend(tables);
        Ok(())
    }
}

impl Lake {
    /// Writes the last entry's commit if its writer has not lived to, and says whether the log is then current.
    fn check_delta_log(&self, table: usize, step: Option<&Step>) -> Result<bool> {
        let published = &self.state.published[table];
        let Some(version) = published.delta_version() else { return Ok(true) };
        // Any program could write to an unprotected table, and later commits of ours may hide that.
        if published.protection.is_none() {
            return Ok(false);
        }
        let log = Log::new(&self.store, &self.state, table);
        match (log.read(version)?, step) {
            (Some(commit), _) => Ok(Signature::of(&commit) == Some(published.signature())
                && !self.store.exists(&log.commit_key(version + 1))?
                && self.has_start(&log)?),
            (None, Some(step)) => Ok(self.is_ready_for(step)? && self.write_step(step)?),
            (None, None) => Ok(false),
        }
    }

    /// Whether the log has the commit before a step of the last entry.
    fn is_ready_for(&self, step: &Step) -> Result<bool> {
        let log = Log::new(&self.store, &self.state, step.table);
        match self.state.published[step.table].delta_version().and_then(|version| version.checked_sub(1)) {
            Some(before) => Ok(log.signature(before)? == Some(step.previous) && self.has_start(&log)?),
            None => Ok(true),
        }
    }

    /// Whether readers have a place to start from: version 0, or a checkpoint of ours.
    fn has_start(&self, log: &Log<'_>) -> Result<bool> {
        let has_first = || self.store.exists(&log.commit_key(0));
        match self.store.get(&log.key(POINTER))? {
            Some(pointer) if !checkpoint::is_own_pointer(&pointer) => Ok(false),
            Some(_) => Ok(self.horizon.version > 0 || has_first()? || self.newest_horizon()? > 0),
            None => has_first(),
        }
    }

    /// Writes a step's commit, and its checkpoint if one is due. Returns false if the version was taken.
    fn write_step(&self, step: &Step) -> Result<bool> {
        let log = Log::new(&self.store, &self.state, step.table);
        let actions = Actions::new(&self.state, step.table);
        let version = actions.published.delta_version().unwrap_or_default();
        let was_free = log.create(version, &actions.commit(step)?)?;
        if was_free && (step.needs_checkpoint || checkpoint::is_due(version)) {
            checkpoint::write(&log, &actions, version, true)?;
        }
        Ok(was_free)
    }
}
