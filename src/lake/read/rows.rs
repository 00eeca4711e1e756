//! The rows of a table at a position.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::ArrayRef;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use super::{describe, rows_up_to};
use crate::lake::data_file::{FileCache, Projection};
use crate::lake::{Lake, SchemaVersion, Table, deletion_vector, links};
use crate::model::{Description, Lsn, Result, TableName};
use crate::store::Store;
use crate::types::{Column, rescued};

/// About as many rows as make a good row group.
const PART_ROWS: u64 = 1 << 18;

/// Some rows of one or more files, each file by its number.
type Part = Vec<(u32, RoaringBitmap)>;

/// Reads the rows that a table has at a position, in parts that can be read at the same time.
pub struct RowReader<'a> {
    file_cache: FileCache,
    table: Cow<'a, Table>,
    position: Lsn,
    /// The columns that are read, and the place of each in the schema version.
    columns: Vec<Column>,
    places: Vec<usize>,
    parts: Vec<Part>,
}

/// Some of a table's rows, with all that another process needs to read them.
#[derive(Serialize, Deserialize)]
pub struct RowSplit {
    /// With only the files that hold these rows.
    table: Table,
    position: Lsn,
    /// The places of the columns that are read.
    places: Vec<usize>,
    /// Each file's rows, as a bitmap.
    rows: Vec<(u32, Vec<u8>)>,
}

impl RowSplit {
    pub fn table_name(&self) -> &TableName {
        &self.table.header.name
    }

    pub fn position(&self) -> Lsn {
        self.position
    }

    pub fn into_reader(self, store: &Store) -> Result<RowReader<'static>> {
        let part = |(number, bytes): &(u32, Vec<u8>)| {
            Ok(vec![(*number, RoaringBitmap::deserialize_from(&bytes[..])?)])
        };
        let parts = self.rows.iter().map(part).collect::<Result<_>>()?;
        let file_cache = FileCache::new(store, true);
        let mut reader = RowReader::of_parts(file_cache, Cow::Owned(self.table), self.position, parts)?;
        reader.narrow(self.places);
        Ok(reader)
    }
}

impl<'a> RowReader<'a> {
    /// Starts from today's deletion vectors and undoes the changes after `position`, so the recent past is cheap.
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
            if rows > 0 && file.liveness.retired.is_none_or(|retired| position < retired) {
                counting.push((number, file, rows));
            }
        }
        let mut parts = Vec::new();
        let mut part = Part::new();
        let mut room = PART_ROWS;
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
        Self::of_parts(file_cache, Cow::Borrowed(table), position, parts)
    }

    fn of_parts(
        file_cache: FileCache,
        table: Cow<'a, Table>,
        position: Lsn,
        parts: Vec<Part>,
    ) -> Result<Self> {
        let columns = table.header.schema_version(table.header.schema_version_at(position))?.columns.clone();
        let places = (0..columns.len()).collect();
        Ok(Self { file_cache, table, position, columns, places, parts })
    }

    pub fn into_owned(self) -> RowReader<'static> {
        let Self { file_cache, table, position, columns, places, parts } = self;
        RowReader { file_cache, table: Cow::Owned(table.into_owned()), position, columns, places, parts }
    }

    /// Divides the rows into `most` splits at most.
    pub fn divide(&self, most: usize) -> Result<Vec<RowSplit>> {
        let split = |parts: &[Part]| {
            let mut table = Table::new(self.table.header.clone());
            let mut rows = Vec::new();
            for (number, bitmap) in parts.iter().flatten() {
                let mut bitmap = bitmap.clone();
                let mut bytes = Vec::new();
                bitmap.optimize();
                bitmap.serialize_into(&mut bytes)?;
                table.files.insert(*number, self.table.file(*number)?.clone());
                rows.push((*number, bytes));
            }
            Ok(RowSplit { table, position: self.position, places: self.places.clone(), rows })
        };
        self.parts.chunks(self.parts.len().div_ceil(most.max(1))).map(split).collect()
    }

    fn schema_version(&self) -> Result<&SchemaVersion> {
        self.table.header.schema_version(self.table.header.schema_version_at(self.position))
    }

    pub fn description(&self) -> Result<Description> {
        let files = self.parts.iter().flatten().filter_map(|(number, _)| self.table.files.get(number));
        Ok(describe(&self.table, self.schema_version()?, self.position, files))
    }

    /// Reads only those of the [columns](Self::columns) at these places, in the table's order.
    pub fn narrow(&mut self, kept: Vec<usize>) {
        let all = self.columns.drain(..).zip(self.places.drain(..)).enumerate();
        let narrowed = all.filter(|(at, _)| kept.contains(at)).map(|(_, column)| column);
        (self.columns, self.places) = narrowed.unzip();
    }

    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// Takes the columns that are not read out of `_rescued`.
    fn narrow_rescued(&self, texts: &ArrayRef) -> Result<ArrayRef> {
        if !rescued::any(texts) || self.columns.len() == self.schema_version()?.columns.len() {
            return Ok(Arc::clone(texts));
        }
        let names: Vec<_> =
            self.columns.iter().map(|column| (column.name.clone(), column.name.clone())).collect();
        rescued::rename(texts, &names)
    }

    /// How many parts there are: one at least.
    pub fn parts(&self) -> usize {
        self.parts.len()
    }

    pub fn rows_in(&self, part: usize) -> u64 {
        self.parts[part].iter().map(|(_, rows)| rows.len()).sum()
    }

    /// Whether any row has a rescued value in one of the columns that are read.
    pub fn has_rescued(&self) -> Result<bool> {
        let projection = Projection::with_rescued(self.schema_version()?, [])?;
        let mut found = false;
        for (number, rows) in self.parts.iter().flatten() {
            let file = self.table.file(*number)?;
            if file.rescued > 0 && !found {
                self.file_cache.open(&self.table, file)?.read_all(&projection, Some(rows), |batch| {
                    found |= rescued::any(&self.narrow_rescued(batch.column(0))?);
                    Ok(())
                })?;
            }
        }
        Ok(found)
    }

    /// Hands over each batch of a part as its columns, and then `_rescued`.
    pub fn read(&self, part: usize, mut each: impl FnMut(Vec<ArrayRef>) -> Result<()>) -> Result<()> {
        let projection = Projection::with_rescued(self.schema_version()?, self.places.iter().copied())?;
        let last = self.columns.len();
        for (number, rows) in &self.parts[part] {
            let file = self.file_cache.open(&self.table, self.table.file(*number)?)?;
            file.read_all(&projection, Some(rows), |batch| {
                let (_, mut columns, _) = batch.into_parts();
                columns[last] = self.narrow_rescued(&columns[last])?;
                each(columns)
            })?;
        }
        Ok(())
    }
}
