//! The changes of a table between two positions.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch, StructArray};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, Field, Fields, Schema};
use roaring::RoaringBitmap;

use super::merge::{Merge, Merged};
use super::{describe, rows_up_to};
use crate::lake::data_file::{FileCache, Projection};
use crate::lake::gather::gather;
use crate::lake::schema_version::SchemaVersion;
use crate::lake::table::Address;
use crate::lake::{DataFile, FileKind, Lake, Table, deletion_vector};
use crate::model::change::{BEFORE, after};
use crate::model::{Description, Lsn, Result};
use crate::types::rescued;

/// Reads one table's changes in the order of `(_lsn, _seq)`, all in the same columns.
pub struct ChangeReader<'a> {
    file_cache: FileCache,
    table: &'a Table,
    schema_version: &'a SchemaVersion,
    from: Lsn,
    files: BTreeMap<u32, RoaringBitmap>,
    before: bool,
    /// The table had other columns at the start of the range.
    pub schema_changed: bool,
}

impl<'a> ChangeReader<'a> {
    /// The leaf of a file that holds a `T`.
    pub const TRUNCATION_LEAF: u32 = 0;

    /// With no `from`, the changes start with the rows of a snapshot. `before` adds `_before`.
    pub fn new(lake: &Lake, table: &'a Table, from: Option<Lsn>, to: Lsn, before: bool) -> Result<Self> {
        let file_cache = FileCache::new(&lake.store, true);
        let from = from.unwrap_or_default();
        let mut files = BTreeMap::new();
        for (number, file) in table.numbered().filter(|(_, file)| file.kind != FileKind::Carried) {
            let mut rows = RoaringBitmap::new();
            rows.insert_range(
                rows_up_to(&file_cache, table, file, from)?..rows_up_to(&file_cache, table, file, to)?,
            );
            if file.restated {
                rows -= deletion_vector::read(&lake.store, table, file)?;
            } else if !rows.is_empty() {
                rows -= file.superseded_rows(&lake.store)?;
            }
            if !rows.is_empty() {
                files.insert(number, rows);
            }
        }
        let schema_version = table.header.schema_version_at(to);
        Ok(Self {
            file_cache,
            table,
            schema_version: table.header.schema_version(schema_version)?,
            from,
            files,
            before,
            schema_changed: table.header.schema_version_at(from) != schema_version,
        })
    }

    /// Gives the changes in the columns that the table has at a later position.
    pub fn with_columns_of(self, position: Lsn) -> Result<Self> {
        Ok(Self {
            schema_version: self
                .table
                .header
                .schema_version(self.table.header.schema_version_at(position))?,
            ..self
        })
    }

    pub fn table(&self) -> &'a Table {
        self.table
    }

    /// The files that have some of the changes.
    pub fn files(&self) -> impl Iterator<Item = &DataFile> + Clone {
        self.files.keys().filter_map(|number| self.table.files.get(number))
    }

    pub fn rows(&self) -> u64 {
        self.files.values().map(RoaringBitmap::len).sum()
    }

    pub fn schema_version(&self) -> &SchemaVersion {
        self.schema_version
    }

    /// It has no key if some of the changes name their rows by another.
    pub fn description(&self) -> Description {
        let mut description = describe(self.table, self.schema_version, self.from, self.files());
        let names = |file: &DataFile| -> Option<Vec<String>> {
            file.key
                .iter()
                .map(|&id| Some(self.schema_version.columns[self.schema_version.position(id)?].name.clone()))
                .collect()
        };
        let mut changes =
            self.files().filter(|file| file.kind == FileKind::Changes && file.leaf != Self::TRUNCATION_LEAF);
        if changes.any(|file| names(file).as_ref() != Some(&description.key)) {
            description.key.clear();
        }
        description
    }

    /// Leaves out the changes before the last `T`, which stays.
    pub fn skip_to_last_truncation(&mut self) {
        let truncations = self.files().filter(|file| file.leaf == Self::TRUNCATION_LEAF);
        let Some(last) = truncations.map(|file| file.first).max() else { return };
        self.files.retain(|number, _| self.table.files.get(number).is_some_and(|file| file.first >= last));
    }

    /// Gives the changes in order. `select` is told the length of each batch, and can choose among its rows.
    pub fn read(
        &self,
        mut select: impl FnMut(usize) -> Option<BooleanArray>,
        mut each: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        self.merge(&Projection::all(self.schema_version), self.before).run(|merged| {
            let merged = match select(merged.batch.num_rows()) {
                Some(selected) if selected.true_count() == 0 => return Ok(()),
                Some(selected) => merged.filter(&selected)?,
                None => merged,
            };
            if self.before { self.add_before(&merged, &mut each) } else { each(merged.batch) }
        })
    }

    /// Gives the changes in order with only some of the table's columns, and the leaf of each.
    pub fn read_columns(
        &self,
        columns: &[usize],
        mut each: impl FnMut(&RecordBatch, &[u32]) -> Result<()>,
    ) -> Result<()> {
        let ours = (0..=after::RESCUED).map(|after| self.schema_version.change_column(after));
        let projection = Projection::new(self.schema_version, columns.iter().copied().chain(ours))?;
        self.merge(&projection, false).run(|merged| {
            let leaves = merged.addresses.iter().map(|address| Ok(self.table.file(address.file)?.leaf));
            each(&merged.batch, &leaves.collect::<Result<Vec<_>>>()?)
        })
    }

    fn merge<'m>(&'m self, projection: &'m Projection<'m>, with_links: bool) -> Merge<'m> {
        Merge { file_cache: &self.file_cache, table: self.table, projection, files: &self.files, with_links }
    }

    fn add_before(&self, merged: &Merged, each: &mut impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let count = self.schema_version.columns.len();
        gather(
            &self.file_cache,
            self.table,
            &Projection::with_rescued(self.schema_version, 0..count)?,
            &merged.links,
            |rows, old| {
                let present = merged.links[rows.clone()].iter().map(|&link| link != Address::NONE).collect();
                each(with_before(
                    &merged.batch.slice(rows.start, rows.len()),
                    old.columns()[..count].to_vec(),
                    old.column(count),
                    present,
                )?)
            },
        )
    }
}

/// Adds `_before` to a change batch, from the `old` versions that are `present`, and their rescued `texts`.
pub fn with_before(
    batch: &RecordBatch,
    old: Vec<ArrayRef>,
    texts: &ArrayRef,
    present: NullBuffer,
) -> Result<RecordBatch> {
    let mut columns = batch.columns().to_vec();
    let at = old.len() + after::RESCUED;
    if rescued::any(texts) {
        columns[at] = rescued::column(batch.num_rows(), |row| {
            let before = rescued::texts(texts, row)?
                .into_iter()
                .map(|(name, text)| (format!("{BEFORE}.{name}"), text));
            Ok(rescued::texts(&columns[at], row)?.into_iter().chain(before).collect())
        })?;
    }
    let fields = batch.schema_ref().fields();
    let own: Fields = fields[..old.len()].into();
    let before = Arc::new(Field::new(BEFORE, DataType::Struct(own.clone()), true));
    columns.push(Arc::new(StructArray::try_new(own, old, Some(present))?));
    Ok(RecordBatch::try_new(Arc::new(Schema::new([&fields[..], &[before]].concat())), columns)?)
}
