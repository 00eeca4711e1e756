//! The rows of a table at a position.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use super::{describe, rows_up_to};
use crate::lake::data_file::{FileCache, Projection};
use crate::lake::{Lake, Table, deletion_vector, links, rescued};
use crate::model::{Description, Lsn, Result};
use crate::store::Store;
use crate::types::Column;

/// About as many rows as make a good row group.
const PART_ROWS: u64 = 1 << 18;

pub struct RowReader<'a> {
    file_cache: FileCache,
    table: &'a Table,
    projection: Projection<'a>,
    columns: Vec<Column>,
    position: Lsn,
    /// Each part has rows of one or more files.
    parts: Vec<Vec<(u32, RoaringBitmap)>>,
}

/// Some of a table's rows, with all that another process needs to read them.
#[derive(Serialize, Deserialize)]
pub struct RowSplit {
    /// With only the files that it has rows of.
    table: Table,
    position: Lsn,
    /// Each file's rows, as a bitmap.
    rows: Vec<(u32, Vec<u8>)>,
}

impl RowSplit {
    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn position(&self) -> Lsn {
        self.position
    }

    pub fn reader(&self, store: &Store) -> Result<RowReader<'_>> {
        let part = |(number, bytes): &(u32, Vec<u8>)| {
            Ok(vec![(*number, RoaringBitmap::deserialize_from(&bytes[..])?)])
        };
        RowReader::of(
            FileCache::new(store, true),
            &self.table,
            self.position,
            self.rows.iter().map(part).collect::<Result<_>>()?,
        )
    }
}

impl<'a> RowReader<'a> {
    /// Starts from today's masks and undoes the changes after `position`, so the recent past is cheap.
    pub fn new(lake: &Lake, table: &'a Table, position: Lsn) -> Result<Self> {
        let file_cache = FileCache::new(&lake.store, true);
        let mut revived: BTreeMap<u32, RoaringBitmap> = BTreeMap::new();
        let mut counting = Vec::new();
        for (number, file) in table.numbered() {
            let rows = rows_up_to(&file_cache, table, file, position)?;
            if rows < file.rows && file.links.is_some() {
                for link in &links::read(&lake.store, file)?[rows as usize..] {
                    revived.entry(link.file).or_default().insert(link.row);
                }
            }
            if rows > 0 && file.fate.retired.is_none_or(|retired| position < retired) {
                counting.push((number, file, rows));
            }
        }
        let (mut parts, mut part, mut room) = (Vec::new(), Vec::new(), PART_ROWS);
        for (number, file, rows) in counting {
            let mut live = RoaringBitmap::new();
            live.insert_range(0..rows);
            live -= deletion_vector::read(&lake.store, table, file)?
                - revived.remove(&number).unwrap_or_default();
            while let Some(first) = live.min() {
                let mut some = RoaringBitmap::new();
                some.insert_range(first..live.select(room as u32).unwrap_or(rows));
                some &= &live;
                live -= &some;
                room -= some.len();
                part.push((number, some));
                if room == 0 {
                    parts.push(std::mem::take(&mut part));
                    room = PART_ROWS;
                }
            }
        }
        if !part.is_empty() || parts.is_empty() {
            parts.push(part);
        }
        Self::of(file_cache, table, position, parts)
    }

    /// Divides the rows into `most` at most. `position` is the one that it was made for.
    pub fn portions(&self, position: Lsn, most: usize) -> Result<Vec<RowSplit>> {
        let portion = |parts: &[Vec<(u32, RoaringBitmap)>]| {
            let (mut table, mut rows) = (Table::new(self.table.header.clone()), Vec::new());
            for (number, bitmap) in parts.iter().flatten() {
                let (mut bitmap, mut bytes) = (bitmap.clone(), Vec::new());
                bitmap.optimize();
                bitmap.serialize_into(&mut bytes)?;
                table.files.insert(*number, self.table.file(*number)?.clone());
                rows.push((*number, bytes));
            }
            Ok(RowSplit { table, position, rows })
        };
        self.parts.chunks(self.parts.len().div_ceil(most.max(1))).map(portion).collect()
    }

    fn of(
        file_cache: FileCache,
        table: &'a Table,
        position: Lsn,
        parts: Vec<Vec<(u32, RoaringBitmap)>>,
    ) -> Result<Self> {
        let schema_version = table.header.schema_version(table.header.schema_version_at(position))?;
        let projection = Projection::with_rescued(schema_version, 0..schema_version.columns.len())?;
        Ok(Self { file_cache, table, projection, columns: schema_version.columns.clone(), position, parts })
    }

    pub fn description(&self) -> Description {
        let files = self.parts.iter().flatten().filter_map(|(number, _)| self.table.files.get(number));
        describe(self.table, self.projection.schema_version, self.position, files)
    }

    /// Reads only the columns at these places, in the table's order.
    pub fn narrow(&mut self, mut places: Vec<usize>) -> Result<()> {
        let schema_version = self.projection.schema_version;
        places.sort_unstable();
        self.columns = places.iter().map(|&at| schema_version.columns[at].clone()).collect();
        self.projection = Projection::with_rescued(schema_version, places)?;
        Ok(())
    }

    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// Takes the columns that are not read out of `_rescued`.
    fn narrowed(&self, texts: &ArrayRef) -> Result<ArrayRef> {
        if self.columns.len() == self.projection.schema_version.columns.len() || !rescued::any(texts) {
            return Ok(Arc::clone(texts));
        }
        let names: Vec<_> =
            self.columns.iter().map(|column| (column.name.clone(), column.name.clone())).collect();
        rescued::rename(texts, &names)
    }

    /// One at least. They can be read at the same time.
    pub fn parts(&self) -> usize {
        self.parts.len()
    }

    pub fn rows(&self) -> u64 {
        self.parts.iter().flatten().map(|(_, rows)| rows.len()).sum()
    }

    pub fn has_rescued(&self) -> Result<bool> {
        let (projection, mut found) = (Projection::with_rescued(self.projection.schema_version, [])?, false);
        for (number, rows) in self.parts.iter().flatten() {
            let file = self.table.file(*number)?;
            if file.rescued > 0 && !found {
                self.file_cache.open(self.table, file)?.read_all(&projection, Some(rows), |batch| {
                    found |= rescued::any(&self.narrowed(batch.column(0))?);
                    Ok(())
                })?;
            }
        }
        Ok(found)
    }

    /// The batches have the table's columns, then `_rescued`.
    pub fn read(&self, part: usize, mut each: impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        for (number, rows) in &self.parts[part] {
            self.file_cache.open(self.table, self.table.file(*number)?)?.read_all(
                &self.projection,
                Some(rows),
                |batch| {
                    let (schema, mut columns, _) = batch.into_parts();
                    columns[self.columns.len()] = self.narrowed(&columns[self.columns.len()])?;
                    each(RecordBatch::try_new(schema, columns)?)
                },
            )?;
        }
        Ok(())
    }
}
