//! Turns the chunks of a leaf into its snapshot at one position.
//!
//! A row is superseded if a change has touched its key since its chunk was right. It stays in its file, dead from the
//! start. A chunk is written again only if the table has had a migration since that its files cannot follow as they are.

use std::sync::Arc;

use arrow_array::{Array, ArrayRef};
use hashbrown::HashMap;
use rayon::prelude::*;
use roaring::RoaringBitmap;

use super::files::FileSpec;
use super::pending_commit::{PendingCommit, Placement};
use super::reshape::Filler;
use super::{NewFile, Run};
use crate::lake::data_file::{FileCache, Projection};
use crate::lake::deletion_vector::first_rows;
use crate::lake::file_metadata::Superseded;
use crate::lake::keys::{KeyCoder, Keys};
use crate::lake::{ChangePlace, Chunk, DataFile, FileKind, Header, SchemaVersion, Table, numbers};
use crate::model::{Lsn, Result, Stop};
use crate::schema::{Attribute, SourceTable};
use crate::types::{Rows, rescued};

/// The touched keys that are looked for in one pass over the chunks take this much memory at most.
const TOUCHED_BYTES: usize = 64 << 20;
/// What each of them takes besides its own bytes.
const KEY_OVERHEAD: usize = 64;

/// A leaf whose chunks are complete, and where its snapshot is to go.
pub struct ChunkedLeaf<'a> {
    pub run: &'a Arc<Run>,
    pub folder: &'a str,
    pub max_file_bytes: u64,
    /// The table at the snapshot's position, and the schema version that starts there.
    pub source: &'a SourceTable,
    pub schema_version: &'a SchemaVersion,
    pub leaf: u32,
    /// The places of the key's columns.
    pub key: &'a [usize],
    pub stop: &'a Stop,
}

/// Finds the superseded rows in a leaf's chunks.
pub struct ChunkMerger<'a> {
    leaf: ChunkedLeaf<'a>,
    /// The snapshot's columns, with their numbers at the source for ids.
    columns: SchemaVersion,
    coder: KeyCoder,
    files: Vec<ChunkFile<'a>>,
    /// The keys that the next pass looks for, each with its last change.
    touched: HashMap<Box<[u8]>, ChangePlace>,
    touched_bytes: usize,
}

struct ChunkFile<'a> {
    chunk: &'a Chunk,
    file: &'a NewFile,
    superseded: RoaringBitmap,
}

impl ChunkedLeaf<'_> {
    /// What encodes the leaf's keys, for [`encode_keys`].
    pub fn key_coder(&self) -> Result<KeyCoder> {
        KeyCoder::new(self.schema_version, self.key)
    }
}

/// The keys of some rows, whose key columns are at these places.
pub fn encode_keys(coder: &KeyCoder, rows: &Rows, key: impl IntoIterator<Item = usize>) -> Result<Keys> {
    let columns: Vec<ArrayRef> = key.into_iter().map(|at| Arc::clone(&rows.columns[at])).collect();
    coder.encode(&columns, &(Arc::new(rows.rescued.clone()) as ArrayRef))
}

impl<'a> ChunkMerger<'a> {
    pub fn new(leaf: ChunkedLeaf<'a>, chunks: impl IntoIterator<Item = &'a Chunk>) -> Result<Self> {
        let files_of = |chunk: &'a Chunk| {
            chunk.files.iter().map(move |file| ChunkFile { chunk, file, superseded: RoaringBitmap::new() })
        };
        Ok(Self {
            columns: SchemaVersion {
                avoids_spark_names: leaf.schema_version.avoids_spark_names,
                ..by_number(&leaf.source.attributes)
            },
            coder: leaf.key_coder()?,
            leaf,
            files: chunks.into_iter().flat_map(files_of).collect(),
            touched: HashMap::new(),
            touched_bytes: 0,
        })
    }

    /// Takes the next of the window's touched keys, and the place of the change that touched each.
    pub fn touch(&mut self, keys: &Rows, places: &[ChangePlace]) -> Result<()> {
        let keys = encode_keys(&self.coder, keys, 0..keys.columns.len())?;
        for (row, &place) in places.iter().enumerate() {
            if self.touched.insert(keys.get(row).into(), place).is_none() {
                self.touched_bytes += keys.get(row).len() + KEY_OVERHEAD;
            }
        }
        if self.touched_bytes > TOUCHED_BYTES { self.supersede() } else { Ok(()) }
    }

    /// Returns the files for [`PendingCommit::add_snapshot`].
    pub fn finish(mut self) -> Result<Vec<NewFile>> {
        self.supersede()?;
        let kept = self.files.par_iter().filter(|one| one.superseded.len() < u64::from(one.file.rows));
        let files = kept.map(|one| match self.fits_as_it_is(one) {
            true => Ok(vec![NewFile { superseded: Some(one.superseded.clone()), ..one.file.clone() }]),
            false => self.rewrite(one),
        });
        Ok(self.leaf.run.store.spread(|| files.collect::<Result<Vec<_>>>())?.concat())
    }

    /// Looks for the touched keys in every chunk that is older than one of them.
    fn supersede(&mut self) -> Result<()> {
        let touched = std::mem::take(&mut self.touched);
        self.touched_bytes = 0;
        let Some(&last_change) = touched.values().max() else { return Ok(()) };
        let Self { leaf, columns, coder, files, .. } = self;
        let projection = Projection::with_rescued(columns, leaf.key.iter().copied())?;
        let file_cache = FileCache::new(&leaf.run.store, false);
        let search = |one: &mut ChunkFile<'_>| {
            let (table, file) = one.as_data_file();
            let mut start = 0;
            file_cache.open(&table, &file)?.read_all(&projection, None, |batch| {
                leaf.stop.check()?;
                let width = leaf.key.len();
                let keys = coder.encode(&batch.columns()[..width], batch.column(width))?;
                let is_touched = |&row: &usize| {
                    touched.get(keys.get(row)).is_some_and(|&place| place > one.chunk.right_after)
                };
                one.superseded.extend((0..keys.len()).filter(is_touched).map(|row| start + row as u32));
                start += batch.column(width).len() as u32;
                Ok(())
            })
        };
        let older = files.par_iter_mut().filter(|one| one.chunk.right_after < last_change);
        leaf.run.store.spread(|| older.try_for_each(search))
    }

    /// Whether the table has only gained columns since the file was written, and its rows have NULL in those.
    fn fits_as_it_is(&self, one: &ChunkFile<'_>) -> bool {
        let ChunkedLeaf { source, schema_version, .. } = self.leaf;
        let own = by_number(&one.chunk.attributes);
        source.attributes.starts_with(&one.chunk.attributes)
            && schema_version.ids.starts_with(&one.file.ids)
            && self.defaults_for(one.chunk).is_empty()
            && (own.ids.len() == schema_version.ids.len()
                || schema_version.stored_names().starts_with(&own.stored_names()))
    }

    /// For the places of the columns that the chunk lacks, what its rows have there unless that is NULL.
    fn defaults_for(&self, chunk: &Chunk) -> Vec<(usize, String)> {
        let ChunkedLeaf { source, leaf, .. } = self.leaf;
        let missing = source.leaves.get(&leaf).into_iter().flat_map(|leaf| &leaf.missing);
        let lacking = missing.filter(|(number, _)| chunk.attributes.iter().all(|had| had.number != **number));
        lacking.filter_map(|(&number, text)| Some((source.position(number)?, text.clone()))).collect()
    }

    fn rewrite(&self, one: &ChunkFile<'_>) -> Result<Vec<NewFile>> {
        let ChunkedLeaf { run, folder, max_file_bytes, source, schema_version, stop, .. } = self.leaf;
        let filler = Filler::new(schema_version, &self.defaults_for(one.chunk), schema_version.since)?;
        if run.write_options.strict {
            rescued::refuse_unless_widened(&filler.values.rescued, &schema_version.columns, &source.name)?;
        }
        let (table, file) = one.as_data_file();
        let live = first_rows(file.rows) - &one.superseded;
        // What is damaged must not be carried into a file with a checksum of its own.
        let input = FileCache::new(&run.store, true).open(&table, &file)?;
        let max_bytes = Some(max_file_bytes);
        FileSpec { run, table_folder: folder, schema_version, kind: FileKind::Base, max_bytes }.write(
            |write| {
                input.read_all(&Projection::all(&self.columns), Some(&live), |batch| {
                    stop.check()?;
                    write(&filler.fill(batch)?)
                })
            },
        )
    }
}

impl ChunkFile<'_> {
    /// The file, and a table that has its columns, as a [`FileCache`] takes them.
    fn as_data_file(&self) -> (Table, DataFile) {
        let Chunk { leaf, window, attributes, .. } = self.chunk;
        let table = Table::new(Header { schema_versions: vec![by_number(attributes)], ..Header::default() });
        let placement = Placement {
            kind: FileKind::Base,
            leaf: *leaf,
            key: Vec::new(),
            first: (*window, 0),
            last: *window,
        };
        (table, placement.of(self.file.clone(), 0))
    }
}

/// A schema version whose ids are the columns' numbers at the source, which hold through renames and drops.
fn by_number(attributes: &[Attribute]) -> SchemaVersion {
    let columns = attributes.iter().map(|attribute| attribute.column.clone()).collect();
    SchemaVersion {
        ids: attributes.iter().map(|attribute| attribute.number.unsigned_abs().into()).collect(),
        ..SchemaVersion::after(&[], columns, Lsn::default(), |_, _| None)
    }
}

impl PendingCommit {
    /// Adds the files of a snapshot. Those of chunks can lack its last columns, and have superseded rows.
    pub(super) fn add_base(&mut self, files: Vec<NewFile>, leaf: u32, position: Lsn) -> Result<()> {
        let first_version = self.table.header.schema_versions.len();
        let current = self.schema_version()?.clone();
        let mut widths: Vec<usize> = files.iter().map(|file| file.ids.len()).collect();
        widths.push(current.ids.len());
        widths.sort_unstable();
        widths.dedup();
        if widths.len() > 1 {
            let since = position.max(current.since);
            let narrowed = |&width: &usize| SchemaVersion {
                since,
                ..current.without(&current.ids[width..].iter().copied().collect())
            };
            self.table.header.schema_versions.extend(widths.iter().map(narrowed));
        }

        for mut file in files {
            let narrower = widths[..widths.len() - 1].binary_search(&file.ids.len()).ok();
            let superseded = file.superseded.take();
            self.add_at(vec![file], FileKind::Base, leaf, position)?;
            let number = self.table.past.count;
            let chunk = superseded.as_ref().map(|rows| self.store_superseded(rows)).transpose()?;
            if let Some(added) = self.staged_mut(number) {
                added.schema_version = narrower.map_or(added.schema_version, |at| first_version + at);
                added.chunk = chunk;
            }
            if let Some(rows) = superseded {
                *self.deletion_vector(number)? = rows;
                self.count_dead(number);
            }
        }
        Ok(())
    }

    fn store_superseded(&self, rows: &RoaringBitmap) -> Result<Superseded> {
        let write = || {
            let column = ("row", rows.iter().map(i64::from).collect());
            numbers::write(&self.run.store, &self.run.private_key("links")?, [column])
        };
        Ok(Superseded { rows: rows.len() as u32, list: (!rows.is_empty()).then(write).transpose()? })
    }

    /// Whether every file of the table's chunks is still there. Delta's `VACUUM` takes them for garbage.
    pub fn has_all_chunks(&self) -> Result<bool> {
        let store = &self.run.store;
        let files: Vec<&NewFile> = self.table.open_chunks().flat_map(|chunk| &chunk.files).collect();
        let found = files.par_iter().map(|file| store.exists(&file.object.path));
        Ok(!store.spread(|| found.collect::<Result<Vec<bool>>>())?.contains(&false))
    }
}
