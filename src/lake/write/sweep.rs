//! Removes what writers that can no longer commit have left behind.

use std::collections::HashSet;

use rayon::prelude::*;

use super::run::{RunId, marked_folder};
use crate::lake::{Lake, PRIVATE, mask};
use crate::model::Result;
use crate::store::Store;

/// Only a file that bears the name of one of the `dead` runs is ever touched.
pub(super) fn sweep(lake: &Lake, dead: impl Fn(RunId) -> bool) -> Result<()> {
    let runs = lake.store.list(&format!("{PRIVATE}/runs"))?;
    let runs: Vec<RunId> =
        runs.iter().filter_map(|name| RunId::parse(name)).filter(|&run| dead(run)).collect();
    if runs.is_empty() {
        return Ok(());
    }
    let files = lake
        .state
        .tables
        .iter()
        .flat_map(|table| &table.files)
        .flat_map(|file| file.links.iter().chain([&file.object]));
    let lists =
        lake.state.commits.iter().filter_map(|commit| commit.transactions.as_ref()).map(|file| &file.object);
    // By name alone: a file system may give a folder's name back in another case or normal form.
    let named: HashSet<&str> = files.chain(lists).map(|object| file_name(&object.path)).collect();
    let is_orphan = |key: &str| match mask::parse_name(file_name(key)) {
        Some((epoch, nonce, version)) => {
            let commit = lake.state.commits.get((version as usize).wrapping_sub(1));
            runs.contains(&RunId { epoch, nonce })
                && commit.is_none_or(|commit| (commit.epoch, commit.nonce) != (epoch, nonce))
        }
        None => {
            key.ends_with(".parquet")
                && !named.contains(file_name(key))
                && RunId::parse(file_name(key)).is_some_and(|run| runs.contains(&run))
        }
    };
    let mut keys = suspects(&lake.store, &runs)?;
    keys.retain(|key| is_orphan(key) || lake.store.is_stale_put(key));
    lake.store.remove_many(&keys)?;
    // Even an empty folder would keep a new lake from taking the place of one that is erased.
    if !lake.holds_anything() {
        for key in &keys {
            key.rmatch_indices('/').for_each(|(end, _)| lake.store.prune(&key[..end]));
        }
    }
    runs.iter().try_for_each(|run| lake.store.remove_folder(&run.folder()))
}

/// The keys among which those of the runs are.
fn suspects(store: &Store, runs: &[RunId]) -> Result<Vec<String>> {
    if !store.is_remote() {
        return store.walk("", "");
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
    let found =
        || places.par_iter().map(|(folder, start)| store.walk(folder, start)).collect::<Result<Vec<_>>>();
    Ok(store.spread(found)?.concat())
}

fn file_name(key: &str) -> &str {
    key.rsplit('/').next().unwrap_or(key)
}
