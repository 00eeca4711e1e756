//! Works out the manifests of a table's next snapshot, rewriting only those that change or are due to merge.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::changes::{Change, liveness_before};
use super::deletes::{self, Positions};
use super::folder::Folder;
use super::manifest::{Content, Entry, Manifest, ManifestWriter, entries};
use super::spec::Spec;
use super::{schema, vectors};
use crate::lake::delta::PublishedTable;
use crate::lake::state::LakeState;
use crate::lake::stats::Bound;
use crate::lake::{DataFile, Table, deletion_vector};
use crate::model::Result;
use crate::store::Store;

/// A manifest is rewritten whenever one of its files goes, so it must not grow without bound.
const MANIFEST_ENTRIES: usize = 256;
/// Up to this many entries, rewriting a manifest costs less than each reader's opening of one more file.
const TINY: usize = 8;

/// A table as Iceberg is to show it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub state: &'a LakeState,
    /// Its place in the lake.
    pub index: usize,
    pub folder: Folder<'a>,
    pub table: &'a Table,
    pub published: &'a PublishedTable,
    /// The id of the snapshot that shows it.
    pub version: u64,
}

impl<'a> Target<'a> {
    /// `None` if the table has no Iceberg version.
    pub fn new(store: &'a Store, state: &'a LakeState, index: usize) -> Option<Self> {
        let version = state.iceberg_version(index)?;
        let table = &state.tables[index];
        let folder = Folder { store, lake: &state.metadata.formats.location, table: &table.header.folder };
        Some(Self { state, index, folder, table, published: &state.published[index], version })
    }

    pub fn uuid(&self) -> String {
        self.state.table_uuid(self.index)
    }

    pub fn format_version(&self) -> u8 {
        if self.state.metadata.formats.iceberg_v3 { 3 } else { 2 }
    }

    /// The numbers of the data files, by their paths.
    pub fn paths(&self) -> Result<BTreeMap<String, u32>> {
        let path = |&number: &u32| Ok((self.folder.path(&self.table.file(number)?.object.path), number));
        self.published.files.keys().map(path).collect()
    }

    pub fn spec(&self) -> Result<Spec> {
        Spec::new(&self.table.header, self.published.arrangement.spec, self.published.schema_version)
    }

    pub fn data_entry(&self, file: &DataFile, since: u64, spec: &Spec) -> Result<Entry> {
        let metrics =
            schema::metrics(&self.table.header.schema_version(file.schema_version)?.numbered_schema(), file);
        let path = self.folder.path(&file.object.path);
        let mut entry = Entry::new(since, path, file.rows.into(), file.object.bytes, &metrics);
        entry.partition = spec.partition(file);
        Ok(entry)
    }

    /// All the dead rows of the wanted data files.
    pub fn dead(&self, is_wanted: impl Fn(u32) -> bool) -> Result<Positions> {
        let files = self.published.files.iter().filter(|&(&number, _)| is_wanted(number));
        self.read_deletion_vectors(
            files
                .filter_map(|(&number, liveness)| Some((number, liveness.deletion_vector.as_ref()?)))
                .collect(),
        )
    }

    /// The rows that have died with the `changes`, in the files that are still live.
    fn newly_dead(&self, changes: &[Change]) -> Result<Positions> {
        let mut touched = liveness_before(changes);
        touched.retain(|number, _| self.published.files.contains_key(number));
        let deletion_vectors = touched
            .iter()
            .filter_map(|(&number, &liveness)| Some((number, liveness?.deletion_vector.as_ref()?)))
            .collect();
        let (now, before) = rayon::join(
            || self.dead(|number| touched.contains_key(&number)),
            || self.read_deletion_vectors(deletion_vectors),
        );
        let before = before?;
        let mut now = now?;
        now.retain(|path, rows| {
            before.get(path).into_iter().for_each(|old| *rows -= old);
            !rows.is_empty()
        });
        Ok(now)
    }

    fn read_deletion_vectors(
        &self,
        deletion_vectors: Vec<(u32, &deletion_vector::DeletionVector)>,
    ) -> Result<Positions> {
        let by_path = |(number, rows)| Ok((self.folder.path(&self.table.file(number)?.object.path), rows));
        deletion_vector::read_many(self.folder.store, self.folder.table, deletion_vectors)?
            .into_iter()
            .map(by_path)
            .collect()
    }
}

/// A snapshot's manifests in the making. They start as its parent's.
pub struct Builder<'a> {
    pub target: Target<'a>,
    pub writer: ManifestWriter<'a>,
    pub manifests: Vec<Manifest>,
    /// The parent has another partition spec or format version, so none of its manifests can stay.
    pub is_renewed: bool,
    /// It has added data files.
    pub adds: bool,
    /// It has ended a row or a file.
    pub removes: bool,
}

impl Builder<'_> {
    /// Adds files without dead rows, and nothing else.
    pub fn append<'f>(&mut self, files: impl Iterator<Item = &'f DataFile>) -> Result<()> {
        let entry = |file| self.target.data_entry(file, self.writer.snapshot_id, self.writer.spec);
        let added = files.map(entry).collect::<Result<_>>()?;
        self.arrange(Content::Data, added, |_| true);
        Ok(())
    }

    /// Makes the manifests list the target's files. `changes` lead there from the parent, if they are known.
    pub fn catch_up(&mut self, changes: Option<&[Change]>, since_parent: Duration) -> Result<()> {
        let paths = self.target.paths()?;
        let mut partitions = BTreeMap::new();
        for (path, &number) in &paths {
            partitions.insert(path.as_str(), self.writer.spec.partition(self.target.table.file(number)?));
        }
        let known: HashSet<_> = entries(&self.manifests, Content::Data).map(|entry| &entry.path).collect();
        let keeps_any = known.iter().any(|&path| paths.contains_key(path));
        let mut added = Vec::new();
        for (_, &number) in paths.iter().filter(|(path, _)| !known.contains(path)) {
            let file = self.target.table.file(number)?;
            added.push(self.target.data_entry(file, self.writer.snapshot_id, self.writer.spec)?);
        }
        if self.is_renewed {
            for entry in self.manifests.iter_mut().flat_map(|manifest| &mut manifest.entries) {
                entry.partition = partitions.get(entry.path.as_str()).cloned().flatten();
            }
        }
        self.arrange(Content::Data, added, |entry| paths.contains_key(&entry.path));
        if self.writer.is_v3() {
            self.write_vectors(&paths, &partitions)
        } else {
            let changes = changes.filter(|_| keeps_any && !self.is_renewed);
            self.write_position_deletes(changes, &partitions, since_parent)
        }
    }

    /// A data file has one deletion vector, which is written again whenever more of its rows have died.
    fn write_vectors(
        &mut self,
        paths: &BTreeMap<String, u32>,
        partitions: &BTreeMap<&str, Option<Bound>>,
    ) -> Result<()> {
        let Target { folder, published, .. } = self.target;
        let is_renewed = self.is_renewed;
        // No row comes back to life, so a vector with as many rows as the lake's has the same rows.
        let still_holds_for = |entry: &Entry| {
            let number = *paths.get(entry.target.as_ref()?)?;
            (!is_renewed && entry.rows == u64::from(published.files.get(&number)?.dead)).then_some(number)
        };
        let unchanged: HashSet<_> =
            entries(&self.manifests, Content::Deletes).filter_map(still_holds_for).collect();
        let dead = self.target.dead(|number| !unchanged.contains(&number))?;
        let mut added = Vec::new();
        if !dead.is_empty() {
            let (vectors, file) = vectors::encode(folder, self.writer.snapshot_id, &dead)?;
            self.writer.files.push(file);
            added = vectors;
        }
        for entry in &mut added {
            entry.partition = entry.target.as_deref().and_then(|target| partitions.get(target)?.clone());
        }
        self.arrange(Content::Deletes, added, |entry| still_holds_for(entry).is_some());
        Ok(())
    }

    /// Adds delete files for the newly dead rows. Without `changes`, all delete files are written anew.
    fn write_position_deletes(
        &mut self,
        changes: Option<&[Change]>,
        partitions: &BTreeMap<&str, Option<Bound>>,
        since_parent: Duration,
    ) -> Result<()> {
        let target = self.target;
        // A delete file holds for the data files of its own partition alone.
        let mut by_partition: BTreeMap<&Option<Bound>, (Vec<&Entry>, Positions)> =
            partitions.values().map(|partition| (partition, Default::default())).collect();
        let fresh = changes.map_or_else(|| target.dead(|_| true), |changes| target.newly_dead(changes))?;
        for (path, rows) in fresh {
            by_partition.entry(&partitions[path.as_str()]).or_default().1.insert(path, rows);
        }
        let mut dropped = HashSet::new();
        for entry in entries(&self.manifests, Content::Deletes) {
            match by_partition.get_mut(&entry.partition).filter(|_| changes.is_some()) {
                Some((existing, _)) => existing.push(entry),
                None => _ = dropped.insert(entry.path.clone()),
            }
        }
        let live: HashSet<&str> = partitions.keys().copied().collect();
        let id = self.writer.snapshot_id;
        let mut added = Vec::new();
        for (partition, (existing, fresh)) in by_partition {
            let merged = deletes::merge(target.folder, id, existing.into_iter(), &live, fresh, since_parent)?;
            for (mut entry, file) in merged.added {
                entry.partition.clone_from(partition);
                added.push(entry);
                self.writer.files.push(file);
            }
            dropped.extend(merged.dropped.into_iter().map(str::to_owned));
        }
        self.arrange(Content::Deletes, added, |entry| !dropped.contains(&entry.path));
        Ok(())
    }

    /// Writes new manifests with the `added` entries, the rest of each manifest that loses an entry, and the smallest
    /// other manifests by tiers.
    fn arrange(&mut self, content: Content, added: Vec<Entry>, stays: impl Fn(&Entry) -> bool) {
        let adds = !added.is_empty();
        let mut pool = added;
        let mut deleted = Vec::new();
        let mut whole = Vec::new();
        for manifest in self.manifests.extract_if(.., |manifest| manifest.content == content) {
            if self.is_renewed || !manifest.entries.iter().all(&stays) {
                for entry in manifest.entries {
                    if stays(&entry) { pool.push(entry) } else { deleted.push(entry) }
                }
            } else if !manifest.entries.is_empty() {
                whole.push(manifest);
            }
        }
        match content {
            Content::Data => {
                self.adds |= adds;
                self.removes |= !deleted.is_empty();
            }
            Content::Deletes => self.removes |= adds,
        }
        whole.sort_by_key(|manifest| manifest.entries.len());
        for manifest in whole {
            let size = manifest.entries.len();
            if !pool.is_empty() && size < MANIFEST_ENTRIES / 2 && size <= TINY.max(2 * pool.len()) {
                pool.extend(manifest.entries);
            } else {
                self.manifests.push(manifest);
            }
        }
        // Files of one age tend to be removed together. And the newest must be in the first manifests: Spark's stream
        // counts the files in earlier manifests to place a new file, and reads no further than the number added.
        pool.sort_by_key(|entry| entry.since);
        let parts = pool.len().div_ceil(MANIFEST_ENTRIES).max(usize::from(!deleted.is_empty()));
        for left in (1..=parts).rev() {
            let entries = pool.split_off(pool.len() - pool.len() / left);
            self.manifests.push(self.writer.manifest(content, entries, &std::mem::take(&mut deleted)));
        }
    }
}
