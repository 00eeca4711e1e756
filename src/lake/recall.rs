//! Time travel: reads back from the log what the state no longer has, which is older commits and dead files.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;

use super::state::LakeState;
use super::{Commit, DataFile, Entry, FileKind, Lake, Table};
use crate::model::{Error, ErrorKind, Lsn, Point, Result};

/// Entries are read so many at a time, until enough have been.
const STRIDE: u64 = 16;

/// What is to be read.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    Rows,
    Changes,
    /// Changes that start with the table's rows.
    Everything,
}

impl Lake {
    /// Hands over a `part` of each entry in order, from the log and then from the entries that are only in memory.
    fn read<T: DeserializeOwned>(
        &self,
        versions: RangeInclusive<u64>,
        part: impl Fn(&Entry) -> T,
        mut each: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let logged = self.logged_version();
        self.log.read(*versions.start()..=logged.min(*versions.end()), &mut each)?;
        let mut in_memory_entries =
            (logged + 1..).zip(&self.in_memory_entries).filter(|(version, _)| versions.contains(version));
        in_memory_entries.try_for_each(|(_, entry)| each(part(entry)))
    }

    /// Hands over the commits in order, each with its version.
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

    /// The commit with this version.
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

    /// Finds the first kept commit that `is_past`, by binary search. All later commits must be past too.
    pub fn first_commit(&self, is_past: impl Fn(&Commit) -> bool) -> Result<Option<(u64, Commit)>> {
        let Some(mut found) = self.state.last.clone().filter(&is_past) else { return Ok(None) };
        let mut past = self.state.version();
        let mut not_past = self.horizon.version.saturating_sub(1);
        // What is sought is mostly recent, so the steps back start small.
        let mut step = 1;
        while past > not_past + 1 {
            let version = past - step.min((past - not_past) / 2);
            match self.commit(version) {
                Ok(commit) if is_past(&commit) => {
                    past = version;
                    found = commit;
                    step = self.state.version().min(4 * step);
                }
                Err(error) if error.kind() != ErrorKind::Malformed || version >= self.newest_horizon()? => {
                    return Err(error);
                }
                // It is not past, or has just expired.
                _ => {
                    not_past = version;
                    step = past;
                }
            }
        }
        Ok(Some((past, found)))
    }

    /// The first commit that has reached `position`.
    pub fn commit_reaching(&self, position: Lsn) -> Result<Option<(u64, Commit)>> {
        self.first_commit(|commit| commit.reached.is_some_and(|reached| reached.lsn >= position))
    }

    /// The tables, each with the files that hold its rows at a position.
    pub fn recall_rows<'a>(&self, tables: &[&'a Table], position: Lsn) -> Result<Vec<Cow<'a, Table>>> {
        self.recall(tables, position, position, Need::Rows)
    }

    /// The tables, each with the files that hold its changes in a range. With no `from`, the rows at the horizon stand
    /// in for the changes that have expired.
    pub fn recall_changes<'a>(
        &self,
        tables: &[&'a Table],
        from: Option<Lsn>,
        to: Lsn,
    ) -> Result<Vec<Cow<'a, Table>>> {
        self.recall(tables, from.unwrap_or_default(), to, from.map_or(Need::Everything, |_| Need::Changes))
    }

    /// The cost depends on the length of the range, and not on how long ago it is.
    fn recall<'a>(
        &self,
        tables: &[&'a Table],
        from: Lsn,
        to: Lsn,
        need: Need,
    ) -> Result<Vec<Cow<'a, Table>>> {
        let is_past = from < self.state.before.max(self.horizon.moment.lsn);
        let Some((first, _)) = is_past.then(|| self.commit_reaching(from)).transpose()?.flatten() else {
            return Ok(tables.iter().copied().map(Cow::Borrowed).collect());
        };
        let places: BTreeMap<_, _> =
            self.state.tables.iter().enumerate().map(|(at, table)| (&table.header.name, at)).collect();
        let place = |table: &Table| places.get(&table.header.name).copied().unwrap_or(usize::MAX);
        let logged = self.logged_version();
        self.log.beside_expiry(|horizons| {
            let (state, is_horizon) = self.state_before(horizons, first.min(logged))?;
            let cut_short = tables.iter().filter(|_| is_horizon && from < state.position());
            let oldest: Vec<Table> =
                cut_short.filter_map(|table| state.tables.get(place(table))).cloned().collect();
            for Table { header, past, .. } in &oldest {
                let (position, least) = match need {
                    Need::Rows => (from, past.changed.max(past.carried)),
                    Need::Changes => (from, past.changed),
                    Need::Everything => (to, past.changed),
                };
                if position < least {
                    return Err(self
                        .outside(Point::Lsn(position))
                        .context(format!("cannot read {}", header.name)));
                }
            }
            let mut recalled = self.collect_files(state, tables, place, first, to)?;
            for old in oldest.iter().filter(|_| need == Need::Everything) {
                recalled.entry(place(old)).and_modify(|table| restate(table, old));
            }
            Ok(tables.iter().filter_map(|table| recalled.remove(&place(table))).map(Cow::Owned).collect())
        })
    }

    /// Replays the log from `state` to position `to`, and keeps the files that die from commit `first` on.
    fn collect_files(
        &self,
        mut state: LakeState,
        tables: &[&Table],
        place: impl Fn(&Table) -> usize,
        first: u64,
        to: Lsn,
    ) -> Result<BTreeMap<usize, Table>> {
        let mut recalled: BTreeMap<usize, Table> = tables
            .iter()
            .map(|table| (place(table), Table { files: BTreeMap::new(), ..Table::clone(table) }))
            .collect();
        // A copy is committed when it is done, which can be long after the position that it has the table at.
        let is_through =
            |table: &Table, state: &LakeState| table.header.last_known(state.position()) >= Some(to);
        let awaited: Vec<usize> =
            tables.iter().filter(|table| is_through(table, &self.state)).map(|table| place(table)).collect();
        let is_enough = |state: &LakeState| {
            let is_known = |&at: &usize| state.tables.get(at).is_some_and(|table| is_through(table, state));
            state.version() >= first && state.position() >= to && awaited.iter().all(is_known)
        };
        while !is_enough(&state) && state.version() < self.state.version() {
            let next = state.version() + 1..=self.state.version().min(state.version() + STRIDE);
            self.read(next, Entry::clone, |entry| {
                if is_enough(&state) {
                    return Ok(());
                }
                let is_within = state.version() >= first;
                state.drop_dead_files(|at, number, file| {
                    recalled.get_mut(&at).filter(|_| is_within).map(|table| table.files.insert(number, file));
                });
                state.apply(entry).map(drop)
            })?;
        }
        for (at, table) in state.tables.iter_mut().enumerate() {
            let Some(recalled) = recalled.get_mut(&at) else { continue };
            recalled.files.append(&mut table.files);
            // Today's key need not have been unique then.
            let then = recalled
                .header
                .schema_versions
                .last()
                .map(|schema_version| table.header.description_in(schema_version));
            recalled.header.description = then.unwrap_or_default();
            recalled.header.key_since = table.header.key_since;
        }
        Ok(recalled)
    }
}

/// Turns the live rows of the `old` table into an initial snapshot, in place of the files before it.
fn restate(table: &mut Table, old: &Table) {
    table.files = table.files.split_off(&(old.past.count + 1));
    let later = table.files.values().filter(|file| file.kind != FileKind::Carried);
    // The copy of one partition can lie before the last change of another.
    let position = later.map(|file| file.first.0.previous()).fold(old.past.changed, Lsn::min);
    let as_snapshot = |file: &DataFile| DataFile {
        kind: FileKind::Base,
        first: (position, 0),
        last: position,
        links: None,
        restated: true,
        ..file.clone()
    };
    table.files.extend(
        old.numbered().filter(|(_, file)| file.is_live()).map(|(number, file)| (number, as_snapshot(file))),
    );
}
