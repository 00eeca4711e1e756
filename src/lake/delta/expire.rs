//! Lets a Delta log start with the version that a horizon shows.

use serde_json::Value;

use super::publish::{POINTER, checkpoint_key, commit_key, key, write_checkpoint};
use crate::lake::state::State;
use crate::model::Result;
use crate::store::Store;

/// Picks the older commits and checkpoints from the files `listed` in the table's folder. Unless it is a dry run,
/// it first writes the checkpoint that takes their place.
pub fn expire(
    store: &Store,
    horizon: &State,
    table: usize,
    listed: &[(String, u64)],
    dry_run: bool,
) -> Result<Vec<(String, u64)>> {
    let (start, folder) = (horizon.shown[table].versions.saturating_sub(1), key(horizon, table, ""));
    let version = |found: &str| {
        let version = found.strip_prefix(&folder)?.get(..20)?.parse().ok()?;
        [commit_key, checkpoint_key]
            .iter()
            .any(|key| key(horizon, table, version) == found)
            .then_some(version)
    };
    let older: Vec<_> = listed
        .iter()
        .filter(|(key, _)| version(key).is_some_and(|version| version < start))
        .cloned()
        .collect();
    // A log that lacks that version is the next sync's to repair.
    let first = commit_key(horizon, table, start);
    if older.is_empty() || !listed.iter().any(|(key, _)| *key == first) {
        return Ok(Vec::new());
    }
    if !dry_run {
        let pointer = store.get(&key(horizon, table, POINTER))?.unwrap_or_default();
        let named = serde_json::from_slice::<Value>(&pointer).unwrap_or_default()["version"].as_u64();
        write_checkpoint(store, horizon, table, named < Some(start))?;
    }
    Ok(older)
}
