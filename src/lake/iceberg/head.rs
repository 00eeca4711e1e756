//! Finds a table's newest metadata file, and writes the next one.

use std::time::Duration;

use rayon::prelude::*;

use super::changes::{Change, inserted_files};
use super::folder::{Folder, HINT_CHECKSUM};
use super::foreign::Foreign;
use super::manifest::{Manifest, ManifestWriter, read_manifests};
use super::metadata::{FULL_SNAPSHOTS, Metadata, Snapshot};
use super::snapshot::{Builder, Target};
use super::spec::Spec;
use super::summary::Summary;
use super::versions::Version;
use crate::model::{ErrorKind, Result};

/// A metadata file keeps all its snapshots until so many files have followed it, for a reader that has just found it.
const WHOLE_FILES: u64 = 8;

/// The newest metadata of a table, as its folder was last seen.
#[derive(Default)]
pub struct Head {
    /// The highest number that a metadata file has; 0 if there is none.
    pub newest: u64,
    /// The hint names the file `newest`.
    pub is_hinted: bool,
    /// The file `newest`, if it is not ours.
    pub foreign: Option<Foreign>,
    /// Our newest metadata file. It has no snapshots if there is none.
    pub metadata: Metadata,
    /// The number of our newest file; 0 if there is none.
    pub file: u64,
    /// The manifests of its current snapshot, once they have been needed.
    pub manifests: Option<Vec<Manifest>>,
    /// An earlier snapshot had the id that the next gets, and a stream may have paused on it.
    pub is_id_used: bool,
}

impl Head {
    /// Reads the newest metadata of the table with this UUID.
    pub fn find(folder: Folder<'_>, uuid: &str) -> Result<Self> {
        let read =
            |file| Metadata::read(folder, file).map(|read| read.filter(|ours| ours.table_uuid == uuid));
        let hint = folder.hint()?;
        if let Some(file) = hint
            && !folder.is_followed(file)?
            && let Some(metadata) = read(file)?
        {
            return Ok(Self { newest: file, is_hinted: true, metadata, file, ..Self::default() });
        }
        let mut files = folder.metadata_files()?;
        let mut head = Self::default();
        for &file in files.keys().rev() {
            if let Some(metadata) = read(file)? {
                head = Self { metadata, file, ..head };
                break;
            }
        }
        if let Some((newest, key)) = files.pop_last() {
            head.newest = newest;
            head.is_hinted = hint == Some(newest);
            head.foreign = (newest != head.file).then(|| Foreign::read(folder, key)).transpose()?;
        }
        Ok(head)
    }

    pub fn version(&self) -> Version {
        Version { snapshot_id: self.metadata.snapshot_id(), file: self.file }
    }

    /// The key of the newest file and what is wrong with it, if anything.
    pub fn harm(&self) -> Option<(&str, &'static str)> {
        let foreign = self.foreign.as_ref()?;
        Some((&foreign.key, foreign.harm(Some(&self.metadata).filter(|_| self.file > 0))?))
    }

    /// The current snapshot, if the target's snapshot can build on it or is it. After a move it cannot, since its paths
    /// are absolute.
    pub fn parent(&self, target: Target<'_>) -> Option<&Snapshot> {
        let fits = self.metadata.location == target.folder.location()
            && self.metadata.format_version <= target.format_version();
        let leads_there = |last: &&Snapshot| last.snapshot_id < target.version || last.shows(target);
        self.metadata.snapshots.last().filter(|last| fits && leads_there(last))
    }

    pub fn shows(&self, target: Target<'_>) -> bool {
        self.parent(target).is_some_and(|last| last.shows(target))
    }

    /// How many of the lake's changes lie between the parent and the target. A format upgrade is a version without a
    /// change.
    pub fn changes_missing(&self, target: Target<'_>) -> u64 {
        let is_upgraded = self.metadata.format_version < target.format_version();
        let missing =
            |parent: &Snapshot| (target.version - parent.snapshot_id).saturating_sub(is_upgraded.into());
        self.parent(target).map_or(0, missing)
    }

    /// Writes the next metadata file, which shows the target. `None` if another writer has taken its number. `changes`
    /// are the changes that are missing, if they are known.
    pub fn advance(
        mut self,
        target: Target<'_>,
        changes: Option<&[Change]>,
        horizon: u64,
    ) -> Result<Option<Self>> {
        let Target { folder, table, .. } = target;
        let harm = self.harm().map(|(key, harm)| format!("{key} in {} {harm}", folder.store));
        let foreign = self.foreign.take();
        let had_foreign = foreign.is_some();
        foreign.map_or(Ok(()), |foreign| foreign.merge_into(folder, &mut self.metadata))?;
        let can_go_on = self.parent(target).is_some();
        if !can_go_on {
            self.start_again();
        }
        match self.add_snapshots(target, changes.filter(|_| can_go_on)) {
            Err(error) if error.kind() == ErrorKind::Malformed && can_go_on => {
                tracing::warn!(
                    "{}; the Iceberg history of {} starts again",
                    error.message(),
                    table.header.name
                );
                self.start_again();
                self.add_snapshots(target, None)?;
            }
            other => other?,
        }
        // Readers count on from the file that they have, so no number is left out.
        let file = if self.newest == 0 { target.version } else { self.newest.saturating_add(1) };
        self.metadata.expire(horizon)?;
        self.metadata.follow(if had_foreign { self.file } else { file - 1 }, file);
        if !folder.store.put_if_absent(&folder.metadata_key(file), &self.metadata.encode(file)?)? {
            return Ok(None);
        }
        if had_foreign {
            folder.store.remove(&folder.key(HINT_CHECKSUM))?;
        }
        folder.set_hint(file)?;
        if let Some(harm) = harm {
            tracing::warn!(
                "{harm}; the right rows of {} are restored in {}. Only pg_arrow may write to a lake's tables",
                table.header.name,
                folder.metadata_key(file)
            );
        }
        if self.metadata.snapshots.len() > FULL_SNAPSHOTS + WHOLE_FILES as usize {
            thin(folder, file.saturating_sub(WHOLE_FILES))?;
        }
        Ok(Some(Self { newest: file, is_hinted: true, file, ..self }))
    }

    fn start_again(&mut self) {
        self.metadata.snapshots.clear();
        self.manifests = Some(Vec::new());
    }

    fn add_snapshots(&mut self, target: Target<'_>, changes: Option<&[Change]>) -> Result<()> {
        let folder = target.folder;
        let spec = target.spec()?;
        let is_upgraded = self.metadata.format_version != target.format_version();
        let mut manifests = match (self.manifests.take(), self.metadata.snapshots.last()) {
            (None, Some(last)) => read_manifests(folder, folder.key_of(&last.manifest_list)?)?,
            (known, _) => known.unwrap_or_default(),
        };
        self.metadata.describe(target)?;
        let parent = self.metadata.snapshots.last();
        if parent.is_none_or(|parent| parent.snapshot_id < target.version) {
            let is_renewed =
                is_upgraded || parent.is_some_and(|parent| parent.summary.spec() != spec.id as u64);
            let since = match changes {
                Some([first, ..]) => first.commit,
                Some([]) => target.state.metadata.formats.since,
                // The parent's files may have gone with any commit after its own.
                None => parent.map_or(target.published.commit, |parent| parent.summary.commit() + 1),
            };
            let would_repeat_rows = parent.is_none() && self.is_id_used;
            let mut commit = Commit { metadata: &mut self.metadata, target, spec: &spec, is_renewed, since };
            manifests = match would_repeat_rows {
                // That stream would take the files of an `append` for the rest of the snapshot that it knows.
                true => commit.add(target.version, Some("overwrite"), manifests, |builder| {
                    builder.catch_up(None, Duration::ZERO)
                })?,
                false => commit.add_all(manifests, changes)?,
            };
        }
        self.metadata.partition_by(&spec);
        self.manifests = Some(manifests);
        Ok(())
    }
}

/// Cuts an old metadata file to its own snapshot. The size of all files would otherwise grow with the square of their
/// number.
fn thin(folder: Folder<'_>, file: u64) -> Result<()> {
    match Metadata::read(folder, file)? {
        Some(mut old) if old.snapshots.len() > FULL_SNAPSHOTS => {
            old.thin();
            folder.store.put(&folder.metadata_key(file), &old.encode(file)?)
        }
        _ => Ok(()),
    }
}

/// The snapshots that one metadata file adds.
struct Commit<'a> {
    metadata: &'a mut Metadata,
    target: Target<'a>,
    spec: &'a Spec,
    /// The parent has another partition spec or format version.
    is_renewed: bool,
    /// The lake commit that outdated the parent.
    since: u64,
}

impl Commit<'_> {
    /// Adds the snapshots for the changes, and returns the manifests of the last.
    ///
    /// Incremental readers take the files that an `append` adds, and skip a `replace`. So inserts and compactions never
    /// share a snapshot. Where both have come, the inserts take the id of a version that was left out.
    fn add_all(&mut self, manifests: Vec<Manifest>, changes: Option<&[Change]>) -> Result<Vec<Manifest>> {
        let Target { version, published, .. } = self.target;
        let parent_ms = self.metadata.snapshots.last().map_or(0, |parent| parent.timestamp_ms);
        let since_parent = (published.written / 1000).saturating_sub(parent_ms);
        let since_parent = Duration::from_millis(since_parent.try_into().unwrap_or_default());
        let catch_up = |builder: &mut Builder<'_>| builder.catch_up(changes, since_parent);
        match changes {
            Some(changes) if changes.iter().all(Change::is_compaction) => {
                self.add(version, Some("replace"), manifests, catch_up)
            }
            Some(changes) if changes.iter().all(Change::is_insert) => {
                self.add(version, Some("append"), manifests, catch_up)
            }
            Some(changes)
                if !self.is_renewed
                    && changes.iter().all(|change| change.is_insert() || change.is_compaction()) =>
            {
                let append = |builder: &mut Builder<'_>| builder.append(inserted_files(changes));
                let manifests = self.add(version - 1, Some("append"), manifests, append)?;
                self.add(version, Some("replace"), manifests, catch_up)
            }
            _ => self.add(version, None, manifests, catch_up),
        }
    }

    /// Stores the files of a snapshot that `build` makes of its parent's manifests, and lists it.
    fn add(
        &mut self,
        id: u64,
        operation: Option<&str>,
        manifests: Vec<Manifest>,
        build: impl FnOnce(&mut Builder<'_>) -> Result<()>,
    ) -> Result<Vec<Manifest>> {
        let Self { target, spec, is_renewed, since, .. } = *self;
        let folder = target.folder;
        let first_row_id = self.metadata.next_row_id;
        let schema = self.metadata.schema();
        let writer = ManifestWriter {
            folder,
            schema,
            spec,
            snapshot_id: id,
            next_row_id: first_row_id,
            files: Vec::new(),
        };
        let mut builder = Builder { target, writer, manifests, is_renewed, adds: false, removes: false };
        build(&mut builder)?;
        let Builder { mut writer, manifests, adds, removes, .. } = builder;
        let operation = operation.unwrap_or(match (adds, removes) {
            (_, false) => "append",
            (false, true) => "delete",
            (true, true) => "overwrite",
        });
        let parent = self.metadata.snapshots.last();
        let parent_snapshot_id = parent.map(|parent| parent.snapshot_id);
        let manifest_list = writer.list(&manifests, parent_snapshot_id);
        writer.files.par_iter().try_for_each(|file| folder.store.put(&file.key, &file.bytes))?;
        let next_row_id = writer.next_row_id;
        let snapshot = Snapshot {
            snapshot_id: id,
            sequence_number: id,
            parent_snapshot_id,
            // Readers refuse times that run backwards.
            timestamp_ms: (target.published.written / 1000)
                .max(parent.map_or(0, |parent| parent.timestamp_ms.saturating_add(1))),
            manifest_list,
            schema_id: self.metadata.current_schema_id,
            summary: Summary::new(target.published, id, operation, since, &manifests)?,
            first_row_id,
            added_rows: next_row_id.zip(first_row_id).map(|(next, first)| next - first),
        };
        self.metadata.snapshots.push(snapshot);
        self.metadata.next_row_id = next_row_id;
        Ok(manifests)
    }
}
