//! Removes what writers that can no longer commit have left behind.

use rayon::prelude::*;

use super::run::{RunId, file_number, marked_folder};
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
    // A run's last commit says which of its files count. By name alone: a file system may give a folder's
    // name back in another case or normal form.
    let mut lasts = Vec::new();
    for &run in &runs {
        let next = lake
            .first_commit(|commit| commit.epoch > run.epoch)?
            .map_or(lake.state.version() + 1, |next| next.0);
        let last = (next > 1).then(|| lake.commit(next - 1)).transpose()?;
        let own = last.filter(|last| (last.epoch, last.nonce) == (run.epoch, run.nonce));
        lasts.push((run, own.map(|last| (next - 1, last.begun)).unwrap_or_default()));
    }
    let last_of = |wanted: RunId| lasts.iter().find(|(run, _)| *run == wanted).map(|(_, last)| last);
    let is_orphan = |key: &str| match mask::parse_name(file_name(key)) {
        Some((epoch, nonce, version)) => {
            last_of(RunId { epoch, nonce }).is_some_and(|(last, _)| version > *last)
        }
        None => RunId::parse(file_name(key)).and_then(last_of).zip(file_number(key)).is_some_and(
            |((_, (count, loose)), number)| number >= *count || loose.binary_search(&number).is_ok(),
        ),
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
