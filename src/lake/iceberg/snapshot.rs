//! Works out a table's next snapshot from its last, rewriting only the manifests that change or are due to merge.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use serde_json::Value;

use super::deletes::{self, Merged, Positions};
use super::folder::{Folder, Unwritten};
use super::manifest::{Content, Entry, Manifest};
use super::schema;
use super::spec::Spec;
use crate::lake::delta::{Shown, Step};
use crate::lake::{Table, mask};
use crate::model::Result;

/// A manifest is rewritten whenever one of its files goes, so it must not grow without bound.
const MANIFEST_ENTRIES: usize = 256;
/// Up to this many entries, rewriting a manifest costs less than it would cost each reader to open one more.
const TINY: usize = 8;

/// A table as Iceberg is to show it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub folder: Folder<'a>,
    pub table: &'a Table,
    pub shown: &'a Shown,
    pub version: u64,
}

pub struct Next {
    /// The places of the last snapshot's manifests that stay.
    pub kept: HashSet<usize>,
    pub added: Vec<Manifest>,
    pub files: Vec<Unwritten>,
    pub operation: &'static str,
}

pub fn entries(manifests: &[Manifest], content: Content) -> impl Iterator<Item = &Entry> {
    manifests
        .iter()
        .filter(move |manifest| manifest.content == content)
        .flat_map(|manifest| &manifest.entries)
}

impl Target<'_> {
    /// The numbers of the data files, by their paths.
    pub fn paths(&self) -> Result<BTreeMap<String, u32>> {
        let path = |&number: &u32| Ok((self.folder.path(&self.table.file(number)?.object.path), number));
        self.shown.files.keys().map(path).collect()
    }

    pub fn spec(&self) -> Result<Spec> {
        Spec::new(&self.table.header, self.shown.arrangement.spec, self.shown.era)
    }

    pub fn data_entry(&self, number: u32, since: u64, spec: &Spec) -> Result<Entry> {
        let file = self.table.file(number)?;
        let metrics = schema::metrics(&self.table.header.era(file.era)?.numbered_schema(), file);
        let mut entry = Entry::new(
            since,
            self.folder.path(&file.object.path),
            file.rows.into(),
            file.object.bytes,
            &metrics,
        );
        entry.partition = spec.partition(file);
        Ok(entry)
    }

    /// The dead rows of the data files that `step` has added or masked, less those that were dead before it.
    /// Without a step, all dead rows.
    pub fn dead(&self, step: Option<&Step>) -> Result<Positions> {
        let is_news = |number: &u32| step.is_none_or(|step| step.added.binary_search(number).is_ok());
        let now = self.shown.files.iter().filter(|(number, _)| is_news(number));
        let now: Vec<_> = now.filter_map(|(&number, fate)| Some((number, fate.mask.as_ref()?))).collect();
        let before = step.iter().flat_map(|step| &step.removed).filter(|(number, _)| is_news(number));
        let before: Vec<_> =
            before.filter_map(|(number, fate)| Some((*number, fate.mask.as_ref()?))).collect();
        let read = |masks| mask::read_many(self.folder.store, self.folder.table, masks);
        let (now, before) = rayon::join(|| read(now), || read(before));
        let (before, mut dead) = (before?, Positions::new());
        for (number, mut rows) in now? {
            before.get(&number).into_iter().for_each(|old| rows -= old);
            if !rows.is_empty() {
                dead.insert(self.folder.path(&self.table.file(number)?.object.path), rows);
            }
        }
        Ok(dead)
    }

    /// `step` leads from the `last` snapshot to this one. If it is not known, all deletes are written anew.
    pub fn next(&self, last: &[Manifest], step: Option<&Step>, since_last: Duration) -> Result<Next> {
        let (paths, spec) = (self.paths()?, self.spec()?);
        let live: HashSet<&str> = paths.keys().map(String::as_str).collect();
        let known: HashSet<&str> = entries(last, Content::Data).map(|entry| entry.path.as_str()).collect();
        let new = paths.iter().filter(|(path, _)| !known.contains(path.as_str()));
        let data = new
            .map(|(_, &number)| self.data_entry(number, self.version, &spec))
            .collect::<Result<Vec<_>>>()?;

        let keeps_deletes = step.is_some() && !live.is_disjoint(&known);
        let existing = entries(last, Content::Deletes).filter(|_| keeps_deletes);
        // A delete file holds for the data files of its own partition alone.
        let mut partitions: BTreeMap<Vec<u8>, (Vec<&Entry>, Positions)> = BTreeMap::new();
        let partition = |path: &str| self.table.file(paths[path]).map(|file| spec.partition(file));
        for path in paths.keys() {
            partitions.entry(partition(path)?).or_default();
        }
        for (path, rows) in self.dead(step)? {
            partitions.entry(partition(&path)?).or_default().1.insert(path, rows);
        }
        let Merged { mut added, mut dropped } = Merged::default();
        for entry in existing {
            match partitions.get_mut(&entry.partition) {
                Some((entries, _)) => entries.push(entry),
                None => _ = dropped.insert(entry.path.as_str()),
            }
        }
        for (partition, (existing, fresh)) in partitions {
            let mut merged =
                deletes::merge(self.folder, self.version, existing.into_iter(), &live, fresh, since_last)?;
            merged.added.iter_mut().for_each(|(entry, _)| entry.partition.clone_from(&partition));
            added.extend(merged.added);
            dropped.extend(merged.dropped);
        }
        let (deletes, files): (Vec<_>, _) = added.into_iter().unzip();
        let operation = match (data.is_empty(), deletes.is_empty() && known.is_subset(&live)) {
            (_, true) => "append",
            (true, false) => "delete",
            (false, false) => "overwrite",
        };
        let mut next = Next { kept: HashSet::new(), added: Vec::new(), files, operation };
        let schema = schema::schema(&self.table.header, self.shown.era)?;
        self.arrange(&mut next, (&schema, &spec), last, Content::Data, data, |path| live.contains(path));
        self.arrange(&mut next, (&schema, &spec), last, Content::Deletes, deletes, |path| {
            keeps_deletes && !dropped.contains(path)
        });
        Ok(next)
    }

    /// Pools the `added` entries with those of the manifests that lose one, and of the smallest others by tiers.
    fn arrange(
        &self,
        next: &mut Next,
        schema: (&Value, &Spec),
        last: &[Manifest],
        content: Content,
        added: Vec<Entry>,
        stays: impl Fn(&str) -> bool,
    ) {
        let (mut pool, mut deleted, mut whole) = (added, Vec::new(), Vec::new());
        for (at, manifest) in last.iter().enumerate().filter(|(_, manifest)| manifest.content == content) {
            let (staying, leaving): (Vec<_>, Vec<_>) =
                manifest.entries.iter().partition(|entry| stays(&entry.path));
            if !leaving.is_empty() {
                pool.extend(staying.into_iter().cloned());
                deleted.extend(leaving);
            } else if !staying.is_empty() {
                whole.push((staying.len(), at));
            }
        }
        whole.sort_unstable();
        for (size, at) in whole {
            if !pool.is_empty() && size < MANIFEST_ENTRIES / 2 && size <= TINY.max(2 * pool.len()) {
                pool.extend_from_slice(&last[at].entries);
            } else {
                next.kept.insert(at);
            }
        }
        // Files of an age tend to go together.
        pool.sort_by_key(|entry| entry.since);
        let parts = pool.len().div_ceil(MANIFEST_ENTRIES).max(usize::from(!deleted.is_empty()));
        for left in (1..=parts).rev() {
            let entries = pool.split_off(pool.len() - pool.len() / left);
            let deleted = std::mem::take(&mut deleted);
            let (manifest, file) =
                Manifest::new(self.folder, schema, self.version, content, entries, &deleted);
            next.added.push(manifest);
            next.files.push(file);
        }
    }
}
