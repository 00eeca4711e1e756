//! Writes the Delta logs, and makes up for what a dead run or a careless hand left out of them.

use std::collections::BTreeSet;

use rayon::prelude::*;
use serde_json::{Value, json};

use super::actions::Actions;
use super::{Step, checkpoint};
use crate::lake::Lake;
use crate::lake::state::State;
use crate::model::{Error, Result};
use crate::store::Store;

const CHECKPOINT_EVERY: u64 = 20;

pub fn key(state: &State, table: usize, name: &str) -> String {
    format!("{}/_delta_log/{name}", state.tables[table].header.folder)
}

pub fn commit_key(state: &State, table: usize, version: u64) -> String {
    key(state, table, &format!("{version:020}.json"))
}

pub fn checkpoint_key(state: &State, table: usize, version: u64) -> String {
    key(state, table, &format!("{version:020}.checkpoint.parquet"))
}

impl Step {
    pub fn has_checkpoint(&self) -> bool {
        self.version > 0 && self.version.is_multiple_of(CHECKPOINT_EVERY)
    }
}

pub fn commit_actions(state: &State, step: &Step) -> Result<Vec<Value>> {
    let actions = Actions::new(state, step.table);
    let mut all = vec![actions.commit_info()];
    if step.new_schema {
        all.extend(actions.definition()?);
    }
    for (number, fate) in &step.removed {
        all.push(actions.remove(*number, fate)?);
    }
    for number in &step.added {
        all.push(actions.add(*number, true)?);
    }
    Ok(all)
}

pub fn checkpoint_actions(state: &State, table: usize) -> Result<Vec<Value>> {
    let actions = Actions::new(state, table);
    let adds = state.shown[table].files.keys().map(|&number| actions.add(number, false));
    actions.definition()?.into_iter().map(Ok).chain(adds).collect()
}

fn write_step(store: &Store, state: &State, step: &Step) -> Result<()> {
    let lines: String = commit_actions(state, step)?.iter().map(|action| format!("{action}\n")).collect();
    let commit = commit_key(state, step.table, step.version);
    if !store.put_if_absent(&commit, lines.as_bytes())? && !is_ours(store, state, &commit)? {
        return Err(Error::refused(format!("{commit} in {store} was written by another program"))
            .hint("Only pg_arrow may write to a lake's tables. Delete that table's _delta_log, and the next sync writes it again."));
    }
    if step.has_checkpoint() {
        let all = checkpoint_actions(state, step.table)?;
        store.put_if_absent(&checkpoint_key(state, step.table, step.version), &checkpoint::encode(&all)?)?;
        let pointer = json!({"version": step.version, "size": all.len()});
        store.put(&key(state, step.table, "_last_checkpoint"), pointer.to_string().as_bytes())?;
    }
    Ok(())
}

fn is_ours(store: &Store, state: &State, commit: &str) -> Result<bool> {
    let bytes = store.get(commit)?.unwrap_or_default();
    let first: Option<Value> =
        bytes.split(|&byte| byte == b'\n').next().and_then(|line| serde_json::from_slice(line).ok());
    Ok(first.is_some_and(|first| first["commitInfo"]["pg_arrow.version"] == state.version()))
}

impl Lake {
    /// Writes the Delta commits that follow from the last entry. A log that has not been `checked` is, first.
    pub(in crate::lake) fn publish(&self, checked: &mut BTreeSet<usize>) -> Result<()> {
        let is_sure = |step: &&Step| checked.contains(&step.table) || step.version == 0;
        let (sure, unsure): (Vec<_>, Vec<_>) = self.last_steps.iter().partition(is_sure);
        sure.into_par_iter().try_for_each(|step| write_step(&self.store, &self.state, step))?;
        self.repair(&unsure.iter().map(|step| step.table).collect())?;
        checked.extend(self.last_steps.iter().map(|step| step.table));
        Ok(())
    }

    /// Brings these tables' Delta logs up to the lake's position.
    pub(in crate::lake) fn repair(&self, tables: &BTreeSet<usize>) -> Result<()> {
        let mend = |&table: &usize| {
            let has = |version| self.store.exists(&commit_key(&self.state, table, version));
            let pending = self.last_steps.iter().find(|step| step.table == table);
            let before = self.state.shown[table].versions - u64::from(pending.is_some());
            if before > 0 && !(has(0)? && has(before - 1)?) {
                return Ok(Some(table));
            }
            match pending {
                Some(step) if !has(before)? => write_step(&self.store, &self.state, step).map(|()| None),
                _ => Ok(None),
            }
        };
        let lacking: Vec<usize> =
            tables.par_iter().map(mend).filter_map(Result::transpose).collect::<Result<_>>()?;
        if !lacking.is_empty() {
            let mut state = Self::origin_state(&self.log)?;
            self.log.read(1..=self.state.version(), |entry| {
                let steps = state.apply(entry)?;
                steps
                    .iter()
                    .filter(|step| lacking.contains(&step.table))
                    .try_for_each(|step| write_step(&self.store, &state, step))
            })?;
        }
        Ok(())
    }
}
