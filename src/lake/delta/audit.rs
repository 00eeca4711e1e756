//! Reads the Delta logs back, to see that they show what ours says.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::actions::Actions;
use super::publish::{POINTER, checkpoint_actions, checkpoint_key, commit_actions, commit_key, key};
use super::{Step, checkpoint};
use crate::lake::audit::{Auditor, Unpublished};
use crate::lake::state::State;
use crate::model::{Context, Result};

/// How long a running sync may take from its commit to Delta's.
const PUBLISHING: Duration = Duration::from_secs(3);

pub struct DeltaAudit<'a> {
    auditor: &'a Auditor,
    /// By table: how many commits were right, and the files that a Delta reader makes of them.
    read: BTreeMap<usize, (u64, BTreeSet<String>)>,
    patience: Option<Instant>,
}

impl<'a> DeltaAudit<'a> {
    pub(in crate::lake) fn new(auditor: &'a Auditor) -> Self {
        Self { auditor, read: BTreeMap::new(), patience: None }
    }

    /// Each log starts with a checkpoint of what the horizon shows, unless it still has what came before.
    pub fn start_at(&mut self, horizon: &State) -> Result<()> {
        let auditor = self.auditor;
        for (table, shown) in horizon.shown.iter().enumerate().filter(|(_, shown)| shown.versions > 0) {
            let (actions, version) = (Actions::new(horizon, table), shown.versions - 1);
            let files = shown.files.keys().map(|&number| Ok(identity(&actions.add(number, true)?["add"])));
            self.read.insert(table, (shown.versions, files.collect::<Result<_>>()?));
            let is_cut = version > 0 && !auditor.store.exists(&commit_key(horizon, table, version - 1))?;
            let needed = [commit_key(horizon, table, version), checkpoint_key(horizon, table, version)];
            for key in needed.iter().take(1 + usize::from(is_cut)) {
                if !auditor.store.exists(key)? {
                    auditor.blame(key, "is missing");
                }
            }
            self.check_checkpoint(horizon, table)?;
        }
        Ok(())
    }

    /// `state` has just taken the entry that `step` follows from.
    pub fn check(&mut self, state: &State, step: &Step, is_last: bool) -> Result<()> {
        let (auditor, key) = (self.auditor, commit_key(state, step.table, step.version));
        if is_last && auditor.unpublished == Unpublished::Report && state.origin.formats.delta {
            let until = *self.patience.get_or_insert_with(|| Instant::now() + PUBLISHING);
            while matches!(auditor.store.exists(&key), Ok(false)) && Instant::now() < until {
                std::thread::sleep(Duration::from_millis(20));
            }
        }
        match (self.commit(&key)?, auditor.attempt(&key, commit_actions(state, step))?) {
            (None, _) if is_last && auditor.unpublished == Unpublished::Pass => {}
            (None, _) => auditor.blame(&key, "is missing"),
            // The first action names the program that wrote it, and tells a reader nothing.
            (Some(found), Some(expected))
                if lake_version(&found) == Some(state.version()) && found.get(1..) == expected.get(1..) =>
            {
                let (commits, files) = self.read.entry(step.table).or_default();
                *commits += 1;
                for action in &found {
                    action.get("remove").map(|file| files.remove(&identity(file)));
                    files.extend(action.get("add").map(identity));
                }
            }
            _ => auditor.blame(&key, format!("does not show what the lake's commit {} did", state.version())),
        }
        if step.has_checkpoint() { self.check_checkpoint(state, step.table) } else { Ok(()) }
    }

    /// That of the version which the state shows, if it is there.
    fn check_checkpoint(&self, state: &State, table: usize) -> Result<()> {
        let (auditor, key) = (self.auditor, checkpoint_key(state, table, state.shown[table].versions - 1));
        let compare = || match auditor.store.get(&key)? {
            Some(found) => Ok(checkpoint::decode(found)
                .context(|| format!("cannot read {key} in {}", auditor.store))?
                == checkpoint::decode(checkpoint::encode(&checkpoint_actions(state, table)?)?)?),
            None => Ok(true),
        };
        if auditor.attempt(&key, compare())? == Some(false) {
            auditor.blame(&key, "does not show the table's files and masks");
        }
        Ok(())
    }

    /// Checks where each Delta log ends.
    pub fn finish(&self, state: &State) -> Result<()> {
        for (index, (table, shown)) in state.tables.iter().zip(&state.shown).enumerate() {
            self.check_later_commits(state, index)?;
            self.check_pointer(state, index)?;
            let Some((_, files)) = self.read.get(&index).filter(|(commits, _)| *commits == shown.versions)
            else {
                continue;
            };
            let (actions, key) = (Actions::new(state, index), commit_key(state, index, shown.versions - 1));
            let live = table.numbered().filter(|(_, file)| file.is_live());
            let live = live.map(|(number, _)| Ok(identity(&actions.add(number, true)?["add"])));
            // A table that is not current shows an older state.
            if table.header.halt.is_none() && live.collect::<Result<BTreeSet<_>>>()? != *files {
                self.auditor.blame(&key, "leaves other files or masks than the table's live ones");
            }
        }
        Ok(())
    }

    fn check_later_commits(&self, state: &State, table: usize) -> Result<()> {
        let (auditor, folder) = (self.auditor, key(state, table, ""));
        for name in auditor.attempt(&folder, auditor.store.list(&folder))?.unwrap_or_default() {
            let version = name.strip_suffix(".json").and_then(|digits| digits.parse::<u64>().ok());
            if version.is_none_or(|version| version < state.shown[table].versions) {
                continue;
            }
            let key = key(state, table, &name);
            let later =
                self.commit(&key)?.as_deref().and_then(lake_version).filter(|&of| of > state.version());
            match later.map(|version| auditor.log.entry_key(version)) {
                // A running sync has gone on.
                Some(entry) if auditor.store.exists(&entry)? => {}
                Some(entry) => auditor.blame(&entry, format!("is missing, though {key} was written for it")),
                None => auditor.blame(&key, "was written by another program"),
            }
        }
        Ok(())
    }

    fn check_pointer(&self, state: &State, table: usize) -> Result<()> {
        let (auditor, key) = (self.auditor, key(state, table, POINTER));
        let Some(Some(bytes)) = auditor.attempt(&key, auditor.store.get(&key))? else { return Ok(()) };
        match serde_json::from_slice::<Value>(&bytes).ok().and_then(|pointer| pointer["version"].as_u64()) {
            Some(version) => {
                let named = checkpoint_key(state, table, version);
                if !auditor.store.exists(&named)? {
                    auditor.blame(&named, "is missing, and _last_checkpoint names it");
                }
            }
            None => auditor.blame(&key, "names no checkpoint"),
        }
        Ok(())
    }

    /// The actions of a Delta commit, with a null for each line that is not JSON.
    fn commit(&self, key: &str) -> Result<Option<Vec<Value>>> {
        let parse = |bytes: Vec<u8>| {
            let lines = bytes.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
            lines.map(|line| serde_json::from_slice(line).unwrap_or_default()).collect()
        };
        Ok(self.auditor.attempt(key, self.auditor.store.get(key))?.flatten().map(parse))
    }
}

fn lake_version(actions: &[Value]) -> Option<u64> {
    actions.first()?["commitInfo"]["pg_arrow.version"].as_u64()
}

/// Delta knows a file by its path and its vector together.
fn identity(file: &Value) -> String {
    let vector = &file["deletionVector"];
    format!("{} {} {}", file["path"], vector["pathOrInlineDv"], vector["offset"])
}
