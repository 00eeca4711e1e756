//! Reads back from the log what the state has let go of: older commits, and the files that have died.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;

use super::state::State;
use super::{Commit, Entry, Lake, Table};
use crate::model::{Error, Lsn, Result};

/// Entries are read so many at a time, until a recall has what it needs.
const STRIDE: u64 = 16;

impl Lake {
    fn read<T: DeserializeOwned>(
        &self,
        versions: RangeInclusive<u64>,
        part: impl Fn(&Entry) -> T,
        mut each: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let logged = self.state.version() - self.pretended.len() as u64;
        self.log.read(*versions.start()..=logged.min(*versions.end()), &mut each)?;
        let mut pretended =
            (logged + 1..).zip(&self.pretended).filter(|(version, _)| versions.contains(version));
        pretended.try_for_each(|(_, entry)| each(part(entry)))
    }

    /// In order, each with its version.
    pub fn commits(
        &self,
        versions: RangeInclusive<u64>,
        mut each: impl FnMut(u64, Commit) -> Result<()>,
    ) -> Result<()> {
        let mut version = *versions.start();
        self.read(
            versions,
            |entry| entry.commit.clone(),
            |commit| {
                version += 1;
                each(version - 1, commit)
            },
        )
    }

    pub fn commit(&self, version: u64) -> Result<Commit> {
        let mut found = self.state.last.clone().filter(|_| version == self.state.version());
        if found.is_none() {
            self.commits(version..=version, |_, commit| {
                found = Some(commit);
                Ok(())
            })?;
        }
        found.ok_or_else(|| Error::malformed(format!("{} has no commit {version}", self.store)))
    }

    /// The first commit that `is_past` something, as all later ones must be too.
    pub fn first_commit(&self, is_past: impl Fn(&Commit) -> bool) -> Result<Option<(u64, Commit)>> {
        let Some(last) = self.state.last.as_ref().filter(|last| is_past(last)) else { return Ok(None) };
        // What is sought is mostly recent, so the steps back start small.
        let (mut short, mut found, mut step) = (0, (self.state.version(), last.clone()), 1);
        while found.0 - short > 1 {
            let version = found.0 - step.min((found.0 - short) / 2);
            match self.commit(version)? {
                commit if is_past(&commit) => (found, step) = ((version, commit), 4 * step),
                _ => (short, step) = (version, found.0),
            }
            step = step.min(self.state.version());
        }
        Ok(Some(found))
    }

    /// The first commit whose position is at or after this one.
    pub fn commit_reaching(&self, position: Lsn) -> Result<Option<(u64, Commit)>> {
        self.first_commit(|commit| commit.reached.is_some_and(|reached| reached.lsn >= position))
    }

    /// Gives some of its tables the files that it takes to read them from one position up to another.
    /// The cost follows that stretch, and not how long ago it is.
    pub fn recall<'a>(&self, tables: &[&'a Table], from: Lsn, to: Lsn) -> Result<Vec<Cow<'a, Table>>> {
        let Some((first, _)) =
            (from < self.state.before).then(|| self.commit_reaching(from)).transpose()?.flatten()
        else {
            return Ok(tables.iter().copied().map(Cow::Borrowed).collect());
        };
        let places: BTreeMap<_, _> =
            self.state.tables.iter().enumerate().map(|(at, table)| (&table.header.name, at)).collect();
        let place = |table: &Table| places.get(&table.header.name).copied().unwrap_or(usize::MAX);
        let mut recalled: BTreeMap<usize, Table> = tables
            .iter()
            .map(|table| (place(table), Table { files: BTreeMap::new(), ..Table::clone(table) }))
            .collect();
        // A copy is committed when it is done, which can be long after the position that it has the table at.
        let is_through = |table: &Table, state: &State| table.header.last_known(state.position()) >= Some(to);
        let awaited: Vec<usize> =
            tables.iter().filter(|table| is_through(table, &self.state)).map(|table| place(table)).collect();
        let is_enough = |state: &State| {
            let is_known = |&at: &usize| state.tables.get(at).is_some_and(|table| is_through(table, state));
            state.version() >= first && state.position() >= to && awaited.iter().all(is_known)
        };
        let logged = self.state.version() - self.pretended.len() as u64;
        let mut state =
            self.log.checkpoint(first.min(logged))?.map_or_else(|| Self::origin_state(&self.log), Ok)?;
        while !is_enough(&state) && state.version() < self.state.version() {
            let next = state.version() + 1..=self.state.version().min(state.version() + STRIDE);
            self.read(next, Entry::clone, |entry| {
                if is_enough(&state) {
                    return Ok(());
                }
                let is_within = state.version() >= first;
                state.forget(|at, number, file| {
                    recalled.get_mut(&at).filter(|_| is_within).map(|table| table.files.insert(number, file));
                });
                state.apply(entry).map(drop)
            })?;
        }
        for (at, table) in state.tables.iter_mut().enumerate() {
            recalled.entry(at).and_modify(|recalled| recalled.files.append(&mut table.files));
        }
        Ok(tables.iter().filter_map(|table| recalled.remove(&place(table))).map(Cow::Owned).collect())
    }
}
