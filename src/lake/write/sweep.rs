//! Removes what writers that can no longer commit have left behind.

use rayon::prelude::*;

use super::run::{RunFile, RunId, marked_folder};
use crate::lake::{Lake, PRIVATE, mask};
use crate::model::Result;
use crate::store::Store;

/// Only a file that bears the name of one of the `dead` runs is ever touched.
pub(super) fn sweep(lake: &Lake, dead: impl Fn(RunId) -> bool) -> Result<()> {
    let runs: Vec<RunId> = announced(lake)?.into_iter().filter(|&run| dead(run)).collect();
    if runs.is_empty() {
        return Ok(());
    }
    let keys: Vec<String> = orphans(lake, &runs)?.into_iter().map(|(key, _)| key).collect();
    lake.store.remove_many(&keys)?;
    // Even an empty folder would keep a new lake from taking the place of one that is erased.
    if !lake.holds_anything() {
        for key in &keys {
            key.rmatch_indices('/').for_each(|(end, _)| lake.store.prune(&key[..end]));
        }
    }
    runs.iter().try_for_each(|run| lake.store.remove_folder(&run.folder()))
}

impl Lake {
    /// What a new writer would sweep away, with sizes.
    pub fn orphans(&self) -> Result<Vec<(String, u64)>> {
        orphans(self, &announced(self)?)
    }
}

fn announced(lake: &Lake) -> Result<Vec<RunId>> {
    Ok(lake.store.list(&format!("{PRIVATE}/runs"))?.iter().filter_map(|name| RunId::parse(name)).collect())
}

fn orphans(lake: &Lake, runs: &[RunId]) -> Result<Vec<(String, u64)>> {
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
    let mut keys = suspects(&lake.store, runs)?;
    keys.retain(|(key, _)| RunFile::parse(key).is_some_and(is_orphan) || lake.store.is_stale_put(key));
    Ok(keys)
}

/// The keys among which those of the runs are.
fn suspects(store: &Store, runs: &[RunId]) -> Result<Vec<(String, u64)>> {
    if !store.is_remote() {
        return store.walk_sized("", "");
    }
    let mut places = Vec::new();
    for run in runs {
        for folder in store.list(&run.folder())?.iter().map(|mark| marked_folder(mark)) {
            places.extend(
                [format!("{run}-"), mask::name_start(run.epoch, run.nonce)]
                    .map(|start| (folder.clone(), start)),
            );
        }
    }
    let found = || {
        places.par_iter().map(|(folder, start)| store.walk_sized(folder, start)).collect::<Result<Vec<_>>>()
    };
    Ok(store.spread(found)?.concat())
}
