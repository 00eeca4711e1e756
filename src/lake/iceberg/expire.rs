//! Removes the versions before the horizon from a table's Iceberg metadata, or all of that metadata.

use std::collections::HashSet;

use super::folder::{Folder, HINT};
use super::head::Head;
use super::manifest::{Content, entries, read_manifests};
use super::metadata::Metadata;
use super::snapshot::Target;
use crate::lake::Lake;
use crate::lake::state::LakeState;
use crate::model::{ErrorKind, Result};

/// The oldest version of a table that is kept.
pub(super) fn first_version(horizon: &LakeState, table: usize) -> u64 {
    let published = horizon.published.get(table).filter(|published| published.versions > 0);
    published.map_or(0, |published| published.versions + horizon.metadata.formats.moves)
}

/// Picks the files that only older versions need from those `listed` in the table's folder. Unless it is a dry run, the
/// newest metadata file first stops listing those versions.
pub fn expire(
    lake: &Lake,
    horizon: &LakeState,
    table: usize,
    listed: &[(String, u64)],
    dry_run: bool,
) -> Result<Vec<(String, u64)>> {
    let Some(target) = Target::new(&lake.store, &lake.state, table) else { return Ok(Vec::new()) };
    match removable(target, first_version(horizon, table), listed, dry_run) {
        // Another expiry has gone further, and has removed what was being read.
        Err(error) if error.kind() == ErrorKind::Malformed && lake.newest_horizon()? > horizon.version() => {
            Ok(Vec::new())
        }
        Err(error) if error.kind() == ErrorKind::Malformed => Err(error
            .with_kind(ErrorKind::Incomplete)
            .context(format!("the old Iceberg files of {} stay", target.table.header.name))
            .hint("Delete that table's _iceberg, and the next sync writes it again.")),
        other => other,
    }
}

fn removable(
    target: Target<'_>,
    start: u64,
    listed: &[(String, u64)],
    dry_run: bool,
) -> Result<Vec<(String, u64)>> {
    let folder = target.folder;
    let mut files: Vec<_> = listed.iter().filter_map(|(key, _)| folder.number_of(key)).collect();
    files.sort_unstable();
    // The usual table, which has not changed since the last expiry, takes no request.
    let has_older = listed.iter().any(|(key, _)| folder.snapshot_of(key).is_some_and(|id| id < start));
    if files.len() < 2 && !has_older {
        return Ok(Vec::new());
    }
    // Each version is made from its parent, so a file that the first kept version does not use is used by no later version.
    let Some((first_file, first)) = first_kept(folder, &files, start)? else { return Ok(Vec::new()) };
    let first_id = first.snapshot_id();
    let needed = reachable(first.folder(folder), &first)?;
    let is_removable = |key: &str| {
        folder.number_of(key).is_some_and(|file| file < first_file)
            || (folder.snapshot_of(key).is_some_and(|id| id < first_id) && !needed.contains(key))
    };
    let removable: Vec<_> = listed.iter().filter(|(key, _)| is_removable(key)).cloned().collect();
    if !dry_run && !removable.is_empty() {
        let Head { file, mut metadata, .. } = Head::find(folder, &target.uuid())?;
        let gone = metadata.snapshots.partition_point(|snapshot| snapshot.snapshot_id < first_id);
        if (1..metadata.snapshots.len()).contains(&gone) {
            metadata.snapshots.drain(..gone);
            folder.store.put(&folder.metadata_key(file), &metadata.encode(file)?)?;
        }
    }
    Ok(removable)
}

/// The first of our `files` that shows the version `start` or a later one, by binary search.
fn first_kept(folder: Folder<'_>, mut files: &[u64], start: u64) -> Result<Option<(u64, Metadata)>> {
    let mut found = None;
    while !files.is_empty() {
        // As a rule a file's number is its snapshot's id.
        let guess = files.binary_search(&start).unwrap_or(files.len() / 2);
        let mut ours = None;
        for at in (0..=guess).rev() {
            ours = Metadata::read(folder, files[at])?.map(|metadata| (at, metadata));
            if ours.is_some() {
                break;
            }
        }
        match ours.filter(|(_, metadata)| metadata.snapshot_id() >= start) {
            Some((at, metadata)) if metadata.snapshot_id() == start => {
                return Ok(Some((files[at], metadata)));
            }
            Some((at, metadata)) => {
                found = Some((files[at], metadata));
                files = &files[..at];
            }
            None => files = &files[guess + 1..],
        }
    }
    Ok(found)
}

/// The keys of the current snapshot's manifests and delete files.
fn reachable(folder: Folder<'_>, metadata: &Metadata) -> Result<HashSet<String>> {
    let list = metadata.snapshots.last().map_or("", |own| &own.manifest_list);
    let manifests = read_manifests(folder, folder.key_of(list)?)?;
    let deletes = entries(&manifests, Content::Deletes).map(|entry| &entry.path);
    let paths = manifests.iter().map(|manifest| &manifest.path).chain(deletes);
    paths.map(|path| folder.key_of(path).map(String::from)).collect()
}

impl Lake {
    /// Removes the files of ours from a table's `_iceberg`.
    pub(in crate::lake) fn remove_iceberg_metadata(&self, table: usize) -> Result<()> {
        let Self { store, state, .. } = self;
        let folder = Folder { store, lake: "", table: &state.tables[table].header.folder };
        let root = format!("{}/_iceberg", folder.table);
        let mut keys = store.walk(&root, "")?;
        let is_ours = |key: &str| {
            folder.number_of(key).or(folder.snapshot_of(key)).is_some() || key == folder.key(HINT)
        };
        // Hadoop would hold a later file of the same name to the checksum that it has left.
        let checked = |key: &str| Some(folder.key(key.strip_prefix(&folder.key("."))?.strip_suffix(".crc")?));
        keys.retain(|key| is_ours(key) || checked(key).is_some_and(|key| is_ours(&key)));
        if !keys.is_empty() {
            store.remove_many(&keys)?;
            store.prune(&format!("{root}/metadata"));
            store.prune(&root);
        }
        Ok(())
    }
}
