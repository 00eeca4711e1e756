//! Removes the versions before the horizon from a Delta log, or the whole log.

use super::actions::Actions;
use super::checkpoint;
use super::log::{Log, POINTER, pointed_version};
use crate::lake::Lake;
use crate::lake::state::LakeState;
use crate::model::Result;
use crate::store::Store;

/// Picks the older commits and checkpoints from the files `listed` in the table's folder. Unless it is a dry run,
/// it first writes the checkpoint that takes their place.
pub fn expire(
    store: &Store,
    horizon: &LakeState,
    table: usize,
    listed: &[(String, u64)],
    dry_run: bool,
) -> Result<Vec<(String, u64)>> {
    let log = Log::new(store, horizon, table);
    let published = &horizon.published[table];
    let start = published.delta_version().unwrap_or_default();
    let is_older = |key: &str| {
        log.version_of(key).or(log.start_of_compaction(key)).is_some_and(|version| version < start)
    };
    let older: Vec<_> = listed.iter().filter(|(key, _)| is_older(key)).cloned().collect();
    // If the log lacks that version, the next sync repairs it. If another program took its number, a later horizon
    // has the right number.
    if older.is_empty() || log.signature(start)? != Some(published.signature()) {
        return Ok(Vec::new());
    }
    if !dry_run {
        let named = store.get(&log.key(POINTER))?.as_deref().and_then(pointed_version);
        checkpoint::write(&log, &Actions::new(horizon, table), start, named < Some(start))?;
    }
    Ok(older)
}

impl Lake {
    /// Removes a table's Delta log, unless another program has written both its first and its last commit.
    pub(in crate::lake) fn remove_delta_log(&self, table: usize) -> Result<()> {
        let store = &self.store;
        let log = Log::new(store, &self.state, table);
        let listing = log.list()?;
        for &version in listing.commits.last().into_iter().chain(listing.commits.first()) {
            if log.signature(version)?.is_none() {
                continue;
            }
            let ours = log.commit_key(version);
            let mut keys = vec![log.key(POINTER)];
            keys.extend(
                listing.commits.iter().map(|&version| log.commit_key(version)).filter(|key| *key != ours),
            );
            keys.extend(listing.checkpoints.values().flatten().map(|name| log.key(name)));
            store.remove_many(&keys)?;
            // This commit goes last, since after a kill it tells the next run that the log is ours.
            store.remove(&ours)?;
            store.prune(&log.folder);
            break;
        }
        Ok(())
    }
}
