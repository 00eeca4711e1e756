//! Boils a range of changes down to the last one of each key, restated against the start of the range.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{RecordBatch, StringArray};
use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use roaring::RoaringBitmap;

use super::merge::{Merge, Merged};
use crate::lake::data_file::{FileCache, Projection};
use crate::lake::keys::{KeyCoder, Keys};
use crate::lake::schema_version::SchemaVersion;
use crate::lake::table::Address;
use crate::lake::{DataFile, FileKind, Table};
use crate::model::change::after;
use crate::model::{Error, Op, Result};

type Files = BTreeMap<u32, RoaringBitmap>;

pub struct Net {
    pub kept: Files,
    /// The kept changes of keys that existed at the start, sorted, each with the version that they had then.
    originals: Vec<(Address, Address)>,
}

/// What has happened to one key so far.
struct Story {
    /// Where its bytes lie among all keys'.
    key: (usize, u32),
    /// Its version at the start of the range, if it had one.
    original: Address,
    last: Address,
    exists: bool,
}

impl Net {
    pub fn new(
        file_cache: &FileCache,
        table: &Table,
        schema_version: &SchemaVersion,
        range: &Files,
    ) -> Result<Self> {
        let mut net = Self { kept: Files::new(), originals: Vec::new() };
        // Nothing before the last `T` matters. It stays, so that the consumer empties its table first.
        let start = |number: &u32| table.file(*number).map(|file| file.first).unwrap_or_default();
        let truncation = range
            .keys()
            .filter(|&&number| table.file(number).is_ok_and(|file| file.leaf == 0))
            .max_by_key(|number| start(number));
        net.kept.extend(truncation.map(|&number| (number, range[&number].clone())));
        let mut leaves: BTreeMap<u32, Files> = BTreeMap::new();
        for (&number, rows) in
            range.iter().filter(|(number, _)| truncation.is_none_or(|last| start(number) > start(last)))
        {
            leaves.entry(table.file(number)?.leaf).or_default().insert(number, rows.clone());
        }
        // Where a key is unique only within its partition, each partition is a world of its own.
        let source = table.header.source.as_ref();
        let had_children = source.is_some_and(|source| source.is_plain()) && leaves.len() > 1;
        let unique = source.map_or(table.header.was_unique, |source| source.unique) && !had_children;
        let mut worlds: BTreeMap<(u32, Vec<usize>), Files> = BTreeMap::new();
        for (leaf, files) in leaves {
            worlds
                .entry((if unique { 0 } else { leaf }, key_of(table, schema_version, &files)?))
                .or_default()
                .extend(files);
        }
        for ((_, key), files) in worlds {
            let ours =
                [after::RESCUED, after::OP, after::LSN, after::SEQ].map(|after| schema_version.ours(after));
            // A link to a row that has been carried into another file does not say where that came from.
            let first = files.keys().map(start).min().unwrap_or_default().0;
            let is_carried = |file: &DataFile| file.kind == FileKind::Carried && file.first.0 >= first;
            let by_value = key.is_empty() && table.files.values().any(is_carried);
            let columns = if by_value { (0..schema_version.columns.len()).collect() } else { key.clone() };
            let projection = Projection::new(schema_version, columns.iter().copied().chain(ours))?;
            let merge = Merge { file_cache, table, projection: &projection, files: &files, with_links: true };
            if key.is_empty() { net.cancel_pairs(&merge, &columns)? } else { net.follow_keys(&merge, &key)? }
        }
        net.originals.sort_unstable();
        Ok(net)
    }

    fn follow_keys(&mut self, merge: &Merge<'_>, key: &[usize]) -> Result<()> {
        let (coder, hasher) =
            (KeyCoder::new(merge.projection.schema_version, key)?, DefaultHashBuilder::default());
        let (mut bytes, mut stories) = (Vec::<u8>::new(), HashTable::<Story>::new());
        let starts =
            merge.files.keys().filter_map(|&number| merge.table.file(number).ok()).map(|file| file.first.0);
        let start = starts.min().unwrap_or_default();
        let is_from_before = |link: Address| {
            let is_within = merge.files.get(&link.file).is_some_and(|rows| rows.contains(link.row));
            let was_there = |file: &DataFile| file.kind != FileKind::Carried || file.first.0 < start;
            link != Address::NONE && !is_within && merge.table.file(link.file).is_ok_and(was_there)
        };
        merge.run(|Merged { batch, addresses, links }| {
            let keys = coder.encode(&batch.columns()[..key.len()], batch.column(key.len()))?;
            for (row, op) in ops(&batch, key.len() + 1).enumerate() {
                let (key, last, exists) = (keys.get(row), addresses[row], op?.is_row());
                let known = |story: &Story| &bytes[story.key.0..][..story.key.1 as usize];
                match stories.entry(
                    hasher.hash_one(key),
                    |story| known(story) == key,
                    |story| hasher.hash_one(known(story)),
                ) {
                    Entry::Occupied(mut story) => {
                        let story = story.get_mut();
                        (story.last, story.exists) = (last, exists);
                        // A key can turn up in one partition before it is deleted from another that has left.
                        if story.original == Address::NONE && is_from_before(links[row]) {
                            story.original = links[row];
                        }
                    }
                    Entry::Vacant(story) => {
                        story.insert(Story {
                            key: (bytes.len(), key.len() as u32),
                            original: links[row],
                            last,
                            exists,
                        });
                        bytes.extend_from_slice(key);
                    }
                }
            }
            Ok(())
        })?;
        for story in stories.into_iter().filter(|story| story.exists || story.original != Address::NONE) {
            self.kept.entry(story.last.file).or_default().insert(story.last.row);
            self.originals.extend((story.original != Address::NONE).then_some((story.last, story.original)));
        }
        Ok(())
    }

    /// Without a key, all that can go is a row that came and went within the range.
    /// Where its link does not find it, one with the same values in the `whole` row will do.
    fn cancel_pairs(&mut self, merge: &Merge<'_>, whole: &[usize]) -> Result<()> {
        let (coder, hashers) = (
            KeyCoder::new(merge.projection.schema_version, whole)?,
            [RandomState::new(), RandomState::new()],
        );
        let (mut originals, mut twins) = (BTreeMap::new(), HashMap::<[u64; 2], Vec<Address>>::new());
        merge.run(|Merged { batch, addresses, links }| {
            let encode = || coder.encode(&batch.columns()[..whole.len()], batch.column(whole.len()));
            let values = (!whole.is_empty()).then(encode).transpose()?;
            for (row, op) in ops(&batch, whole.len() + 1).enumerate() {
                let (op, address, link) = (op?, addresses[row], links[row]);
                let digest =
                    |values: &Keys| hashers.each_ref().map(|hasher| hasher.hash_one(values.get(row)));
                let mut twins = values.as_ref().map(|values| twins.entry(digest(values)).or_default());
                let others = std::iter::from_fn(|| twins.as_mut().filter(|_| op.replaces())?.pop());
                let within = std::iter::once(link).chain(others).find(|earlier| {
                    self.kept.get_mut(&earlier.file).is_some_and(|rows| rows.remove(earlier.row))
                });
                twins.into_iter().for_each(|twins| twins.extend(op.is_row().then_some(address)));
                let original = if let Some(earlier) = within {
                    originals.remove(&earlier)
                } else {
                    Some(link).filter(|&link| link != Address::NONE)
                };
                if op.is_row() || original.is_some() {
                    self.kept.entry(address.file).or_default().insert(address.row);
                    originals.extend(original.map(|original| (address, original)));
                }
            }
            Ok(())
        })?;
        self.originals.extend(originals);
        Ok(())
    }

    /// An insert of a key that existed at the start is an update, and an update of one that did not is an insert.
    pub fn restate(
        &self,
        schema_version: &SchemaVersion,
        Merged { batch, addresses, .. }: Merged,
    ) -> Result<Merged> {
        let original = |address| {
            self.originals
                .binary_search_by_key(address, |pair| pair.0)
                .map_or(Address::NONE, |at| self.originals[at].1)
        };
        let links: Vec<Address> = addresses.iter().map(original).collect();
        let at = schema_version.ours(after::OP);
        let restated = batch.column(at).as_string::<i32>().iter().zip(&links).map(|(op, &link)| match op {
            Some("I" | "R") if link != Address::NONE => Some("U"),
            Some("U") if link == Address::NONE => Some("I"),
            other => other,
        });
        let mut columns = batch.columns().to_vec();
        columns[at] = Arc::new(restated.collect::<StringArray>());
        Ok(Merged { batch: RecordBatch::try_new(batch.schema(), columns)?, addresses, links })
    }
}

fn ops(batch: &RecordBatch, column: usize) -> impl Iterator<Item = Result<Op>> {
    let op = |letter: Option<&str>| {
        letter.and_then(Op::from_letter).ok_or_else(|| Error::malformed("a change has an unknown _op"))
    };
    batch.column(column).as_string::<i32>().iter().map(op)
}

/// The key that all changes in one leaf's files were made by.
fn key_of(table: &Table, schema_version: &SchemaVersion, files: &Files) -> Result<Vec<usize>> {
    let files = files.keys().map(|&number| table.file(number)).collect::<Result<Vec<_>>>()?;
    let mut keys = files.iter().filter(|file| file.kind == FileKind::Changes).map(|file| &file.key);
    let key = keys.next().or(files.first().map(|file| &file.key));
    // A column that has been widened has had several ids.
    let places =
        |key: &Vec<u32>| key.iter().map(|&id| schema_version.position(id)).collect::<Option<Vec<_>>>();
    let columns = key.map_or(Some(Vec::new()), places);
    columns.filter(|columns| keys.all(|other| places(other).as_ref() == Some(columns))).ok_or_else(|| {
        Error::refused(format!(
            "--net cannot be had for {}: its key changed within the range",
            table.header.name
        ))
        .hint("Leave --net out for this range, or export the table.")
    })
}
