//! Reads the Delta logs back, and checks that they show what the lake's log says.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::actions::Actions;
use super::log::{Commit, Listing, Log, POINTER, Signature, pointed_version};
use super::snapshot::Snapshot;
use super::{Step, checkpoint, stats};
use crate::lake::audit::{Auditor, Unpublished};
use crate::lake::state::LakeState;
use crate::model::{Context, Result};

/// How long a running sync may take from its commit to Delta's.
const PUBLISHING: Duration = Duration::from_secs(3);
const FOREIGN: &str = "was written by another program; the next sync restores the table";

/// Checks the Delta logs while the lake's log is replayed.
pub struct DeltaAudit<'a> {
    auditor: &'a Auditor,
    tables: BTreeMap<usize, Findings>,
    /// Until when a running sync is waited for.
    patience: Option<Instant>,
}

/// What has been found in one table's log.
struct Findings {
    /// The log's files when the table was first met.
    listing: Listing,
    /// By key, what is wrong with the commits and checkpoints that may be another program's. A later restore clears it.
    suspect: BTreeMap<String, String>,
}

impl<'a> DeltaAudit<'a> {
    pub(in crate::lake) fn new(auditor: &'a Auditor) -> Self {
        Self { auditor, tables: BTreeMap::new(), patience: None }
    }

    fn findings(&mut self, log: &Log<'_>, table: usize) -> Result<&mut Findings> {
        use std::collections::btree_map::Entry;
        Ok(match self.tables.entry(table) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let listing = self.auditor.try_read(&log.key(""), log.list())?.unwrap_or_default();
                unknown.insert(Findings { listing, suspect: BTreeMap::new() })
            }
        })
    }

    /// Checks that each log starts with a checkpoint of the horizon's version, unless it still has the versions before.
    pub fn start_at(&mut self, horizon: &LakeState) -> Result<()> {
        let auditor = self.auditor;
        for (table, published) in horizon.published.iter().enumerate() {
            let Some(version) = published.delta_version() else { continue };
            let log = Log::new(&auditor.store, horizon, table);
            let is_cut = version > 0 && !auditor.store.exists(&log.commit_key(version - 1))?;
            let needed = [log.commit_key(version), log.checkpoint_key(version)];
            for key in needed.iter().take(1 + usize::from(is_cut)) {
                if !auditor.store.exists(key)? {
                    auditor.report_damage(key, "is missing");
                }
            }
            match self.read(&log, version)? {
                Some(commit) if Signature::of(&commit) != Some(published.signature()) => {
                    self.findings(&log, table)?.suspect.insert(log.commit_key(version), FOREIGN.into());
                }
                _ => self.check_checkpoint(horizon, table)?,
            }
        }
        Ok(())
    }

    /// Checks the commit for a step. `state` has just applied the entry that the step follows from.
    pub fn check(&mut self, state: &LakeState, step: &Step, is_last: bool) -> Result<()> {
        let auditor = self.auditor;
        let log = Log::new(&auditor.store, state, step.table);
        let actions = Actions::new(state, step.table);
        let version = actions.published.delta_version().unwrap_or_default();
        let key = log.commit_key(version);
        if is_last && auditor.unpublished == Unpublished::Report && state.metadata.formats.delta {
            let until = *self.patience.get_or_insert_with(|| Instant::now() + PUBLISHING);
            while matches!(auditor.store.exists(&key), Ok(false)) && Instant::now() < until {
                std::thread::sleep(Duration::from_millis(20));
            }
        }
        let problem = format!("does not show what the lake's commit {} did", state.version());
        match (self.read(&log, version)?, auditor.try_read(&key, actions.commit(step))?) {
            (None, _) if is_last && auditor.unpublished == Unpublished::Pass => {}
            (None, _) => auditor.report_damage(&key, "is missing"),
            (Some(found), _) if Signature::of(&found) != Some(actions.published.signature()) => {
                let is_foreign = Signature::of(&found).is_none() && found.iter().all(Value::is_object);
                let problem = if is_foreign { FOREIGN.to_owned() } else { problem };
                self.findings(&log, step.table)?.suspect.insert(key, problem);
                return Ok(());
            }
            (Some(found), Some(expected)) if effect(&found) == effect(&expected) => {}
            _ => auditor.report_damage(&key, problem),
        }
        let findings = self.findings(&log, step.table)?;
        if step.needs_checkpoint {
            // The table has just been protected, and whatever had been written to it before has been undone.
            findings.suspect.clear();
        }
        let has_checkpoint = findings.listing.checkpoints.contains_key(&version);
        if has_checkpoint { self.check_checkpoint(state, step.table) } else { Ok(()) }
    }

    /// Checks a restored log. `state` has just applied the entry that records the restore.
    pub fn check_restored(&mut self, state: &LakeState, table: usize, has_step: bool) -> Result<()> {
        let auditor = self.auditor;
        let Some(version) = state.published.get(table).and_then(|published| published.delta_version()) else {
            return Ok(());
        };
        let log = Log::new(&auditor.store, state, table);
        let findings = self.findings(&log, table)?;
        findings.suspect.clear();
        let key = log.commit_key(version);
        if !findings.listing.commits.contains(&version) {
            // A step's own check tells a commit that is missing from one that is about to be written.
            if !has_step && !auditor.store.exists(&key)? {
                auditor.report_damage(&key, "is missing");
            }
            return Ok(());
        }
        if has_step && log.signature(version)? != Some(state.published[table].signature()) {
            return Ok(());
        }
        let shows_table = Snapshot::read(&log, &findings.listing, version)
            .and_then(|snapshot| Ok(snapshot.compare(&Actions::new(state, table))?.is_empty()));
        if auditor.try_read(&key, shows_table)? == Some(false) {
            auditor.report_damage(&key, "does not restore the table's files and deletion vectors");
        }
        Ok(())
    }

    /// Checks the checkpoint of the state's version, if there is one. Any program may have written it.
    fn check_checkpoint(&mut self, state: &LakeState, table: usize) -> Result<()> {
        let auditor = self.auditor;
        let log = Log::new(&auditor.store, state, table);
        let actions = Actions::new(state, table);
        let version = actions.published.delta_version().unwrap_or_default();
        let key = log.checkpoint_key(version);
        let compare = || {
            let Some(bytes) = auditor.store.get(&key)? else { return Ok(true) };
            let found = checkpoint::actions_in(bytes)
                .context(|| format!("cannot read {key} in {}", auditor.store))?;
            let Some(found) = found else { return Ok(true) };
            let mut snapshot = Snapshot::default();
            snapshot.apply(found);
            let mut expected = Snapshot::default();
            expected.apply(actions.whole_table(false)?);
            let is_same = |(found, expected): (&Value, &Value)| {
                found["size"] == expected["size"]
                    && found["deletionVector"] == expected["deletionVector"]
                    && (found["stats"].is_null()
                        || stats::comparable(&found["stats"]) == stats::comparable(&expected["stats"]))
            };
            Ok(snapshot.compare(&actions)?.is_empty()
                && snapshot.files.values().zip(expected.files.values()).all(is_same))
        };
        if auditor.try_read(&key, compare())? == Some(false) {
            let problem = "does not show the table's files and deletion vectors".to_owned();
            self.findings(&log, table)?.suspect.insert(key, problem);
        }
        Ok(())
    }

    /// Checks where each Delta log ends.
    pub fn finish(&self, state: &LakeState) -> Result<()> {
        let auditor = self.auditor;
        for (index, (table, published)) in state.tables.iter().zip(&state.published).enumerate() {
            let log = Log::new(&auditor.store, state, index);
            let listing = auditor.try_read(&log.key(""), log.list())?.unwrap_or_default();
            let suspect = self.tables.get(&index).into_iter().flat_map(|findings| &findings.suspect);
            suspect.for_each(|(key, problem)| auditor.report_damage(key, problem));
            let next = published.delta_version().map_or(0, |version| version + 1);
            self.check_later_commits(state, &log, listing.commits.range(next..).copied().collect())?;
            self.check_pointer(&log)?;
            // A table that is not current shows an older state.
            if next > 0
                && table.header.halt.is_none()
                && !published.is_partial
                && !published.has_files_of(table)
            {
                auditor.report_damage(
                    &log.commit_key(next - 1),
                    "does not leave the table's live files and deletion vectors",
                );
            }
        }
        Ok(())
    }

    fn check_later_commits(&self, state: &LakeState, log: &Log<'_>, versions: BTreeSet<u64>) -> Result<()> {
        let auditor = self.auditor;
        // A run looks at every table as it starts.
        let will_be_restored = auditor.unpublished == Unpublished::Pass;
        // Whatever lies before a commit of ours has been undone.
        let mut is_undone = false;
        for version in versions.into_iter().rev() {
            let key = log.commit_key(version);
            match self.read(log, version)?.as_deref().and_then(Signature::of) {
                // A running sync has gone on, or has restored the table and is about to record that.
                Some(signature) => {
                    is_undone = true;
                    let entry = auditor.log.entry_key(signature.commit);
                    if signature.commit > state.version() && !auditor.store.exists(&entry)? {
                        auditor.report_damage(&entry, format!("is missing, though {key} was written for it"));
                    }
                }
                None if is_undone || will_be_restored => {}
                None => auditor.report_damage(&key, FOREIGN),
            }
        }
        Ok(())
    }

    fn check_pointer(&self, log: &Log<'_>) -> Result<()> {
        let auditor = self.auditor;
        let key = log.key(POINTER);
        let Some(Some(bytes)) = auditor.try_read(&key, auditor.store.get(&key))? else { return Ok(()) };
        let Some(version) = pointed_version(&bytes) else {
            auditor.report_damage(&key, "names no checkpoint");
            return Ok(());
        };
        let named = log.checkpoint_key(version);
        if !auditor.store.exists(&named)? && !log.list()?.checkpoints.contains_key(&version) {
            auditor.report_damage(&named, "is missing, and _last_checkpoint names it");
        }
        Ok(())
    }

    fn read(&self, log: &Log<'_>, version: u64) -> Result<Option<Commit>> {
        Ok(self.auditor.try_read(&log.commit_key(version), log.read(version))?.flatten())
    }
}

/// The actions of a commit of ours without its `commitInfo`, and with statistics in one spelling.
fn effect(commit: &[Value]) -> Vec<Value> {
    let mut actions: Vec<Value> = commit.iter().skip(1).cloned().collect();
    for found in actions.iter_mut().filter_map(|action| action.pointer_mut("/add/stats")) {
        *found = stats::comparable(found);
    }
    actions
}
