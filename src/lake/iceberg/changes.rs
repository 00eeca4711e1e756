//! What the lake's commits have done to a table since its last snapshot.

use std::collections::{BTreeMap, BTreeSet};

use crate::lake::delta::Step;
use crate::lake::file_metadata::Liveness;
use crate::lake::state::LakeState;
use crate::lake::{DataFile, Lake};
use crate::model::Result;

/// One version of a table.
pub struct Change {
    /// The lake commit that made it.
    pub commit: u64,
    step: Step,
    /// If it has only inserted rows, their files. They are kept here since a later compaction takes them out of the
    /// lake's state.
    inserted: Option<Vec<DataFile>>,
}

/// The versions of each table, oldest first, by the table's place.
pub type Changes = BTreeMap<usize, Vec<Change>>;

impl Change {
    /// `state` is the state that the step has led to.
    fn new(step: Step, state: &LakeState) -> Result<Self> {
        let table = &state.tables[step.table];
        let added = step.added.iter().map(|&number| table.file(number)).collect::<Result<Vec<_>>>()?;
        // Incremental readers apply no deletes, so a file that comes with dead rows is more than an insert.
        let only_inserts = !step.is_compaction
            && step.removed.is_empty()
            && added.iter().all(|file| file.liveness.dead == 0);
        let inserted = only_inserts.then(|| added.into_iter().cloned().collect());
        Ok(Self { commit: state.version(), step, inserted })
    }

    pub fn is_compaction(&self) -> bool {
        self.step.is_compaction
    }

    pub fn is_insert(&self) -> bool {
        self.inserted.is_some()
    }
}

pub fn inserted_files(changes: &[Change]) -> impl Iterator<Item = &DataFile> {
    changes.iter().flat_map(|change| change.inserted.iter().flatten())
}

/// By number, the liveness that each touched file had before the changes. `None` for a file that they have added.
pub fn liveness_before(changes: &[Change]) -> BTreeMap<u32, Option<&Liveness>> {
    let mut before = BTreeMap::new();
    for Change { step, .. } in changes {
        let removed = step.removed.iter().map(|(number, liveness)| (*number, Some(liveness)));
        for (number, liveness) in removed.chain(step.added.iter().map(|&number| (number, None))) {
            before.entry(number).or_insert(liveness);
        }
    }
    before
}

impl Lake {
    pub(super) fn changes_of_last_commit(&self) -> Result<Changes> {
        let of_table = |step: &Step| Ok((step.table, vec![Change::new(step.clone(), &self.state)?]));
        self.last_steps.iter().map(of_table).collect()
    }

    /// Reads some tables' versions from the log, from the commit after `from` on, as far as they have not expired.
    pub(super) fn changes_after(&self, from: u64, tables: &BTreeSet<usize>) -> Result<Changes> {
        let mut state = self.state_at(from.max(self.horizon.version))?;
        let mut changes = Changes::new();
        self.log.read(state.version() + 1..=self.state.version(), |entry| {
            for step in state.apply(entry)?.into_iter().filter(|step| tables.contains(&step.table)) {
                changes.entry(step.table).or_default().push(Change::new(step, &state)?);
            }
            Ok(())
        })?;
        Ok(changes)
    }
}
