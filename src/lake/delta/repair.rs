//! Writes the commits that a Delta log lacks after a crash or a deletion, and undoes other programs' commits.
//!
//! Nothing in a log is replaced. After foreign commits comes a `RESTORE` to our last version, and then the versions
//! that are due, so a stream still gets each row once. The lake's next entry records how far the numbers have shifted.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;
use serde_json::Value;

use super::actions::{Actions, Operation};
use super::log::{Listing, Log, Signature};
use super::snapshot::{Difference, Snapshot};
use super::{Foreign, Step, checkpoint};
use crate::lake::Lake;
use crate::lake::state::LakeState;
use crate::model::{Error, ErrorKind, Result, TableName};

/// The most commits that are filled in before a version. More would mean a stray commit with a huge number.
const MOST_GAPS: usize = 10_000;

/// How often a repair starts again because another program has taken the version that it was to write.
const MOST_ATTEMPTS: u32 = 50;

/// Brings these tables' logs up to the lake's last commit. Returns, by table, what the lake's next entry must record.
pub fn repair(lake: &Lake, tables: &[usize]) -> Result<BTreeMap<usize, Foreign>> {
    if tables.is_empty() {
        return Ok(BTreeMap::new());
    }
    let mut attempts = 0;
    loop {
        attempts += 1;
        match lake.log.beside_expiry(|horizons| attempt(lake, tables, horizons.last().copied().unwrap_or(0)))
        {
            Err(error) if error.kind() == ErrorKind::Incomplete && attempts < MOST_ATTEMPTS => {}
            other => return other,
        }
    }
}

fn attempt(lake: &Lake, tables: &[usize], horizon: u64) -> Result<BTreeMap<usize, Foreign>> {
    let found = tables.par_iter().map(|&table| Repair::begin(lake, table)).filter_map(Result::transpose);
    let mut repairs: Vec<Repair<'_>> = found.collect::<Result<_>>()?;
    // A later writer of ours has gone on, and the logs are its to look after.
    if horizon > lake.state.version() {
        return Ok(BTreeMap::new());
    }
    let starts = repairs.iter().map(|repair| repair.replay_from(lake, horizon));
    let Some(start) = starts.min() else { return Ok(BTreeMap::new()) };
    let mut state = match start.max(horizon) {
        0 => Lake::initial_state(&lake.log)?,
        start if start == horizon => lake.log.horizon_at(horizon)?,
        start => lake.state_at(start)?,
    };
    repairs.par_iter_mut().try_for_each(|repair| repair.start_at(&state))?;
    lake.log.read(state.version() + 1..=lake.state.version(), |entry| {
        let steps = state.apply(entry)?;
        let steps: BTreeMap<usize, &Step> = steps.iter().map(|step| (step.table, step)).collect();
        repairs.par_iter_mut().try_for_each(|repair| match steps.get(&repair.table) {
            Some(step) => repair.take_step(&state, step),
            None => Ok(()),
        })
    })?;
    repairs.into_par_iter().map(|repair| repair.finish(&lake.state)).filter_map(Result::transpose).collect()
}

/// The work on one table's log, while the lake's is replayed.
struct Repair<'a> {
    table: usize,
    log: Log<'a>,
    listing: Listing,
    /// The lake commit that our newest version showed at the start; 0 if there was none.
    published_commit: u64,
    /// The lake commit that the log is to show in the end.
    goal: u64,
    /// The commits that came after that version, until they are undone.
    foreign_commits: Vec<Vec<Value>>,
    /// What has been kept of them, once the log has been read.
    adopted: Option<Foreign>,
    /// The log's newest version has been made to show the lake commit that is being replayed.
    is_reconciled: bool,
    /// Versions have been written since the log was last compared with the lake.
    has_written: bool,
    /// Below this version, no gap is left to fill.
    filled: u64,
}

impl<'a> Repair<'a> {
    /// Reads where the table's log ends. `None` if a later writer of ours has gone on.
    fn begin(lake: &'a Lake, table: usize) -> Result<Option<Self>> {
        let log = Log::new(&lake.store, &lake.state, table);
        let listing = log.list()?;
        let last = lake.state.published[table].signature();
        let mut published_commit = 0;
        let mut foreign_commits = Vec::new();
        for &version in listing.commits.iter().rev() {
            let commit = log.read(version)?.unwrap_or_default();
            match Signature::of(&commit) {
                Some(signature) if signature == last || signature.commit < last.commit => {
                    published_commit = signature.commit;
                    break;
                }
                Some(_) if lake.is_outdated()? => return Ok(None),
                _ => foreign_commits.push(commit),
            }
        }
        Ok(Some(Self {
            table,
            log,
            is_reconciled: listing.commits.is_empty(),
            listing,
            published_commit,
            goal: last.commit,
            foreign_commits,
            adopted: None,
            has_written: false,
            filled: 0,
        }))
    }

    /// The lake commit after which this log may lack something.
    fn replay_from(&self, lake: &Lake, horizon: u64) -> u64 {
        let Listing { commits, checkpoints } = &self.listing;
        let is_whole = commits.first().zip(commits.last()).is_some_and(|(&first, &last)| {
            last - first + 1 == commits.len() as u64
                && (first == 0 || (horizon > 0 && checkpoints.contains_key(&first)))
        });
        let lacks_only =
            |step: &Step| step.table == self.table && step.previous.commit == self.published_commit;
        match is_whole {
            false => 0,
            true if self.published_commit == lake.state.published[self.table].commit => lake.state.version(),
            true if lake.last_steps.iter().any(lacks_only) => lake.state.version() - 1,
            true => self.published_commit,
        }
    }

    fn next_version(&self) -> u64 {
        self.listing.commits.last().map_or(0, |newest| newest + 1)
    }

    fn actions<'s>(adopted: Option<&'s Foreign>, state: &'s LakeState, table: usize) -> Actions<'s> {
        let actions = Actions::new(state, table);
        Actions { foreign: adopted.unwrap_or(actions.foreign), ..actions }
    }

    /// Takes the state with which the replay starts. A log that has lost that state's version begins there anew.
    fn start_at(&mut self, state: &LakeState) -> Result<()> {
        let Some(published) = state.published.get(self.table) else { return Ok(()) };
        let Some(version) = published.delta_version() else { return Ok(()) };
        self.filled = version;
        let is_passed = published.commit <= self.published_commit && version < self.next_version();
        if (is_passed || self.listing.commits.is_empty()) && !self.listing.commits.contains(&version) {
            let actions = Actions::new(state, self.table);
            let commit = [vec![actions.commit_info(Operation::Append)], actions.whole_table(true)?].concat();
            self.write(&actions, version, &commit, true)?;
        }
        self.reconcile_if_reached(state)
    }

    /// Writes the commit for a replayed step, if the log lacks it.
    fn take_step(&mut self, state: &LakeState, step: &Step) -> Result<()> {
        let published = &state.published[self.table];
        let number = published.delta_version().unwrap_or_default();
        let version = match self.is_reconciled {
            true => Some(number.max(self.next_version())),
            false => Some(number).filter(|&number| {
                published.commit <= self.published_commit
                    && number < self.next_version()
                    && !self.listing.commits.contains(&number)
            }),
        };
        if let Some(version) = version {
            let adopted = self.adopted.clone();
            let actions = Self::actions(adopted.as_ref(), state, self.table);
            self.write(&actions, version, &actions.commit(step)?, step.needs_checkpoint)?;
        }
        self.reconcile_if_reached(state)
    }

    fn reconcile_if_reached(&mut self, state: &LakeState) -> Result<()> {
        match self.is_reconciled || state.published[self.table].commit < self.published_commit {
            true => Ok(()),
            false => self.reconcile(state, 0),
        }
    }

    /// Makes sure that the newest version is ours, shows the state, and has at least the number `least`.
    fn reconcile(&mut self, state: &LakeState, least: u64) -> Result<()> {
        let published = &state.published[self.table];
        let name = &state.tables[self.table].header.name;
        let next = self.next_version();
        let snapshot = Snapshot::read(&self.log, &self.listing, next.saturating_sub(1))?;
        let is_direct_successor = !self.is_reconciled && published.commit == self.published_commit;
        if is_direct_successor && snapshot.metadata["id"] == state.table_uuid(self.table) {
            let mut adopted = published.foreign.clone();
            adopted.adopt(&snapshot.metadata, &name.table, &published.description);
            self.adopted = Some(adopted);
        }
        let adopted = self.adopted.clone();
        let actions = Self::actions(adopted.as_ref(), state, self.table);
        let difference = snapshot.compare(&actions)?;
        let foreign_commits = std::mem::take(&mut self.foreign_commits);
        let is_right =
            difference.is_empty() && !snapshot.is_unchecked && (self.is_reconciled || is_direct_successor);
        // The newest version must be ours. After harmless commits, the version that is due next will do.
        let ends_with_ours = foreign_commits.is_empty() || published.commit < self.goal;
        let version = next.max(least).max(published.delta_version().unwrap_or_default());
        if !(is_right && ends_with_ours && next > least) {
            // With no foreign commit, only a checkpoint can be wrong, unless the table was open to every writer.
            let only_moved_rows = is_direct_successor
                && (!foreign_commits.is_empty() || published.protection.is_some())
                && !snapshot.is_damaged
                && !foreign_commits.iter().flatten().any(changes_rows);
            // Readers start from the checkpoint, so nothing that we could not read before it can mislead them.
            self.write(&actions, version, &actions.restore(&difference, !only_moved_rows)?, true)?;
        }
        report(name, &foreign_commits, &difference, version);
        self.is_reconciled = true;
        self.has_written = false;
        Ok(())
    }

    /// Writes a commit. Missing versions before it, which were other programs' in a log that has been lost, get empty
    /// commits.
    fn write(
        &mut self,
        actions: &Actions<'_>,
        version: u64,
        commit: &[Value],
        checkpoint: bool,
    ) -> Result<()> {
        let missing = (self.filled..version).filter(|gap| !self.listing.commits.contains(gap));
        let gaps: Vec<u64> = missing.take(MOST_GAPS + 1).collect();
        if gaps.len() > MOST_GAPS {
            let log = format!("{} in {}", self.log.folder, self.log.store);
            return Err(Error::refused(format!(
                "{log} lacks more than {MOST_GAPS} commits before version {version}"
            ))
            .hint("Remove the stray commit with the highest number from it, and run this again."));
        }
        let nothing = [actions.placeholder()];
        for (version, commit) in gaps.into_iter().map(|gap| (gap, &nothing[..])).chain([(version, commit)]) {
            if !self.log.create(version, commit)? {
                let log = format!("{} in {}", self.log.folder, self.log.store);
                return Err(Error::new(
                    ErrorKind::Incomplete,
                    format!("another program keeps writing to {log}"),
                )
                .hint("Stop it. The lake has every change, and the next run restores the Delta table."));
            }
            self.listing.commits.insert(version);
        }
        self.filled = self.filled.max(version);
        self.has_written = true;
        if checkpoint || checkpoint::is_due(version) {
            let is_newest = self.listing.checkpoints.range(version + 1..).next().is_none();
            checkpoint::write(&self.log, actions, version, is_newest)?;
            let name = self.log.checkpoint_key(version).split_off(self.log.key("").len());
            self.listing.checkpoints.insert(version, vec![name]);
        }
        Ok(())
    }

    /// Returns what the lake's next entry must record for the table, if anything.
    fn finish(mut self, state: &LakeState) -> Result<Option<(usize, Foreign)>> {
        let published = &state.published[self.table];
        let Some(number) = published.delta_version() else { return Ok(None) };
        if self.has_written || !self.is_reconciled || self.next_version() <= number {
            self.reconcile(state, number)?;
        }
        let versions = self.next_version() - published.versions;
        if versions == published.foreign.versions {
            return Ok(None);
        }
        let lost_files = state.lost_files(self.log.store, self.table)?;
        let kept = self.adopted.unwrap_or_else(|| published.foreign.clone());
        Ok(Some((self.table, Foreign { versions, lost_files, ..kept })))
    }
}

/// Warns of what was found, and of the version that restores the table.
fn report(table: &TableName, foreign_commits: &[Vec<Value>], difference: &Difference<'_>, restore: u64) {
    let cause = match foreign_commits {
        [] if difference.is_empty() => return,
        [] => format!("the Delta log of {table} did not show the lake's rows"),
        _ => format!(
            "another program has written to the Delta table {table} ({})",
            operations(foreign_commits)
        ),
    };
    if difference.is_empty() {
        tracing::warn!("{cause}; that has changed no row, and is kept");
    } else if difference.surplus.is_empty() {
        tracing::warn!("{cause}; version {restore} restores the table");
    } else {
        tracing::warn!(
            "{cause}; version {restore} restores the table\n  Data files that the program has added stay in its folder, and are yours to delete."
        );
    }
}

fn changes_rows(action: &Value) -> bool {
    [&action["add"], &action["remove"]].iter().any(|file| file.is_object() && file["dataChange"] != false)
}

/// The operations that the commits name.
fn operations(commits: &[Vec<Value>]) -> String {
    let operation = |commit: &Vec<Value>| {
        let named = commit.iter().find_map(|action| action["commitInfo"]["operation"].as_str());
        named.unwrap_or("an unnamed operation").escape_debug().take(40).collect::<String>()
    };
    let names: BTreeSet<String> = commits.iter().map(operation).collect();
    Vec::from_iter(names).join(", ")
}
