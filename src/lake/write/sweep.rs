//! Removes what writers that can no longer commit have left behind.

use rayon::prelude::*;

use super::run::{Mark, RunFile, RunId};
use crate::lake::{Lake, deletion_vector};
use crate::model::Result;
use crate::store::Store;

/// Removes the uncommitted files and the marks of the `dead` runs. A file that does not bear such a run's name is never
/// touched.
pub(super) fn sweep(lake: &Lake, dead: impl Fn(RunId) -> bool) -> Result<()> {
    let mut marks = Mark::all(&lake.store)?;
    marks.retain(|mark| dead(mark.run));
    if marks.is_empty() {
        return Ok(());
    }
    let keys: Vec<String> = orphans(lake, &marks)?.into_iter().map(|(key, _)| key).collect();
    lake.store.remove_many(&keys)?;
    // Even an empty folder would keep a new lake from taking the place of an erased lake.
    if !lake.holds_anything() {
        for key in &keys {
            key.rmatch_indices('/').for_each(|(end, _)| lake.store.prune(&key[..end]));
        }
    }
    Mark::remove(&lake.store, &marks)
}

impl Lake {
    /// The files that a new writer would sweep away, with their sizes.
    pub fn orphans(&self) -> Result<Vec<(String, u64)>> {
        orphans(self, &Mark::all(&self.store)?)
    }
}

fn orphans(lake: &Lake, marks: &[Mark]) -> Result<Vec<(String, u64)>> {
    let mut runs: Vec<RunId> = marks.iter().map(|mark| mark.run).collect();
    runs.dedup();
    // A run's last commit says which of its files count. If that has expired, they are an expiry's to remove.
    let last_of = |run: RunId| {
        let next = lake.first_commit(|commit| commit.epoch > run.epoch)?;
        let version = next.map_or(lake.state.version(), |(next, _)| next - 1);
        if version < lake.newest_horizon()? {
            return Ok(None);
        }
        let last = (version > 0).then(|| lake.commit(version)).transpose()?;
        let own = last.filter(|last| (last.epoch, last.nonce) == (run.epoch, run.nonce));
        Ok(Some((run, own.map(|last| (version, last.begun)).unwrap_or_default())))
    };
    let lasts: Vec<_> =
        lake.log.beside_expiry(|_| runs.iter().filter_map(|&run| last_of(run).transpose()).collect())?;
    // By name alone: a file system may give a folder's name back in another case or normal form.
    let is_orphan = |file: RunFile<'_>| {
        lasts.iter().any(|(run, (version, begun))| *run == file.run && !file.is_within(*version, begun))
    };
    let mut keys = list_marked_places(&lake.store, marks)?;
    keys.retain(|(key, _)| RunFile::parse(key).is_some_and(is_orphan) || lake.store.is_stale_put(key));
    Ok(keys)
}

/// Lists the places where the runs may have left files.
fn list_marked_places(store: &Store, marks: &[Mark]) -> Result<Vec<(String, u64)>> {
    if !store.is_remote() {
        return store.walk_sized("", "");
    }
    let mut places = Vec::new();
    for Mark { run, marked, .. } in marks {
        let starts = || [format!("{run}-"), deletion_vector::name_start(run.epoch, run.nonce)];
        places.extend(marked.iter().flat_map(|folder| starts().map(|start| (folder.clone(), start))));
    }
    let found = || {
        places.par_iter().map(|(folder, start)| store.walk_sized(folder, start)).collect::<Result<Vec<_>>>()
    };
    Ok(store.spread(found)?.concat())
}
