//! Replays the log from its horizon, and compares its checkpoints with the result.

use std::collections::{BTreeMap, HashMap};

use super::Auditor;
use crate::lake::delta::DeltaAudit;
use crate::lake::state::LakeState;
use crate::lake::{Commit, DataFile, Entry, FileKind, Table};
use crate::model::Result;
use crate::store::Stored;

/// What replaying the log has found.
#[derive(Default)]
pub(super) struct Replay {
    pub version: u64,
    /// What the readable entries name, each with its number of table rows.
    pub objects: Vec<(Stored, u64)>,
    /// `None` if an entry is lost, and no checkpoint makes up for it.
    pub state: Option<LakeState>,
    pub commits: Vec<Commit>,
    /// By table, the dead files that the state has dropped.
    pub dead: BTreeMap<usize, BTreeMap<u32, DataFile>>,
    /// By their paths, the files that had dead rows at the horizon or were carried with some, as they were then.
    pub with_initially_dead_rows: HashMap<String, DataFile>,
    /// The state at the horizon. `None` while nothing has expired.
    pub horizon: Option<LakeState>,
    /// No entry is lost.
    pub whole: bool,
}

impl Replay {
    fn note_files<'a>(&mut self, commit: &Commit, files: impl Iterator<Item = &'a DataFile>) {
        for file in files {
            self.objects.push((file.object.clone(), u64::from(file.rows)));
            self.objects.extend(file.side_objects().map(|side| (side.clone(), 0)));
        }
        self.objects.extend(commit.transactions.as_ref().map(|file| (file.object.clone(), 0)));
        self.commits.push(commit.clone());
    }

    fn note_waiting_objects(&mut self) {
        let files = self.state.iter().flat_map(|state| &state.tables).flat_map(Table::waiting_objects);
        self.objects.extend(files.map(|file| (file.clone(), 0)));
    }
}

impl Auditor {
    pub(super) fn replay(&self) -> Result<Replay> {
        // In this order, a checkpoint that a running sync adds is never ahead of the entries.
        let horizon = self.log.horizons()?.pop().unwrap_or(0);
        let checkpoints = self.log.checkpoints()?;
        let entries = self.log.entries()?;
        let mut versions = [&checkpoints[..], &entries, &[1]].concat();
        versions.sort_unstable();
        versions.dedup();
        let mut replay = Replay { whole: true, ..Replay::default() };
        let mut delta = DeltaAudit::new(self);
        if horizon > 0 {
            self.start_at(horizon, &mut replay, &mut delta)?;
        }
        for &version in versions.iter().filter(|&&version| version > horizon) {
            if version > replay.version + 1 {
                let more = version - replay.version - 2;
                let others = if more > 0 { format!(", and so are the next {more}") } else { String::new() };
                self.report_damage(&self.log.entry_key(replay.version + 1), format!("is missing{others}"));
                replay.state = None;
            }
            replay.version = version;
            match self.try_read(&self.log.entry_key(version), self.log.entry::<Entry>(version))? {
                Some(entry) => {
                    self.replay_entry(&mut replay, entry, &mut delta, versions.last() == Some(&version))?
                }
                None => replay.state = None,
            }
            replay.whole &= replay.state.is_some();
            if checkpoints.binary_search(&version).is_ok() {
                self.check_checkpoint(&mut replay)?;
            }
        }
        replay.state.iter().try_for_each(|state| delta.finish(state))?;
        replay.note_waiting_objects();
        Ok(replay)
    }

    fn start_at(&self, version: u64, replay: &mut Replay, delta: &mut DeltaAudit<'_>) -> Result<()> {
        self.try_read(&self.log.entry_key(version), self.log.entry::<Entry>(version))?;
        replay.horizon = self.try_read(&self.log.horizon_key(version), self.log.horizon_at(version))?;
        replay.version = version;
        replay.state = replay.horizon.clone();
        replay.whole = replay.horizon.is_some();
        let Some(state) = replay.state.clone() else { return Ok(()) };
        let files = || state.tables.iter().flat_map(|table| table.files.values());
        state.last.iter().for_each(|last| replay.note_files(last, files()));
        replay.with_initially_dead_rows.extend(files().map(|file| (file.object.path.clone(), file.clone())));
        delta.start_at(&state)
    }

    fn replay_entry(
        &self,
        replay: &mut Replay,
        entry: Entry,
        delta: &mut DeltaAudit<'_>,
        is_last: bool,
    ) -> Result<()> {
        let key = self.log.entry_key(replay.version);
        replay.note_files(&entry.commit, entry.tables.iter().flat_map(|table| &table.added));
        let with_initially_dead_rows = entry
            .tables
            .iter()
            .flat_map(|table| &table.added)
            .filter(|file| file.kind == FileKind::Carried && file.liveness.dead > 0);
        replay
            .with_initially_dead_rows
            .extend(with_initially_dead_rows.map(|file| (file.object.path.clone(), file.clone())));
        if replay.version == 1 {
            replay.state = entry.metadata.clone().map(LakeState::new);
            if replay.state.is_none() {
                self.report_damage(&key, "names no source");
            }
        }
        let Some(state) = &mut replay.state else { return Ok(()) };
        let before = state.position();
        let tables = entry.tables.iter().map(|update| update.table);
        let tables: Vec<usize> = tables.collect();
        let restored: Vec<usize> = entry.restored.iter().map(|(table, _)| *table).collect();
        state.drop_dead_files(|table, number, file| {
            _ = replay.dead.entry(table).or_default().insert(number, file)
        });
        let Some(steps) = self.try_read(&key, state.apply(entry))? else {
            replay.state = None;
            return Ok(());
        };
        if state.position() < before {
            self.report_damage(&key, format!("goes back from {before} to {}", state.position()));
        }
        tables
            .iter()
            .try_for_each(|&table| self.check_new_deletion_vectors(&state.tables[table], replay.version))?;
        for table in restored {
            delta.check_restored(state, table, steps.iter().any(|step| step.table == table))?;
        }
        steps.iter().try_for_each(|step| delta.check(state, step, is_last))
    }

    fn check_checkpoint(&self, replay: &mut Replay) -> Result<()> {
        let key = self.log.checkpoint_key(replay.version);
        // A running sync may have removed it by now.
        let Some(Some(checkpoint)) =
            self.try_read(&key, self.log.checkpoint_at::<LakeState>(replay.version))?
        else {
            return Ok(());
        };
        let json = |state: &LakeState| serde_json::to_value(state).ok();
        let whole =
            checkpoint.version() == replay.version && checkpoint.published.len() == checkpoint.tables.len();
        match &replay.state {
            None if whole => replay.state = Some(checkpoint),
            Some(state) if json(state) == json(&checkpoint) => {}
            _ => self.report_damage(&key, "is not what the entries up to it add up to"),
        }
        Ok(())
    }
}
