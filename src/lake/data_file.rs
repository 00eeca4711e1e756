//! Reads a data file's rows under the columns of any schema version.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, RecordBatchOptions, StringArray, new_null_array};
use arrow_schema::{DataType, Field, SchemaRef};
use parking_lot::Mutex;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection,
    RowSelectionPolicy,
};
use parquet::file::metadata::PageIndexPolicy;
use roaring::RoaringBitmap;

use super::schema_version::SchemaVersion;
use super::{DataFile, Table, fetch, rescued};
use crate::model::change::{self, after};
use crate::model::{Context, Error, Lsn, Result};
use crate::output::BATCH_ROWS;
use crate::store::{Object, Store};
use crate::types::{self, Column, widens};

const FOOTERS_KEPT: usize = 1024;

/// Opens data files, and keeps their Parquet footers.
pub struct FileCache {
    pub store: Store,
    /// Whether every byte of a local file is checked before its first read.
    thorough: bool,
    /// By path. A bucket's object is kept with its footer, since opening it is a request.
    footers: Mutex<HashMap<String, (ArrowReaderMetadata, Option<Object>)>>,
}

/// Some columns of a schema version, in the order in which they are to be read.
pub struct Projection<'a> {
    pub schema_version: &'a SchemaVersion,
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
}

impl<'a> Projection<'a> {
    pub fn new(schema_version: &'a SchemaVersion, columns: impl IntoIterator<Item = usize>) -> Result<Self> {
        let columns: Vec<usize> = columns.into_iter().collect();
        Ok(Self { schema_version, schema: Arc::new(schema_version.schema().project(&columns)?), columns })
    }

    /// The table's columns and the change columns.
    pub fn all(schema_version: &'a SchemaVersion) -> Self {
        let schema = schema_version.schema();
        Self { schema_version, columns: (0..schema.fields().len()).collect(), schema }
    }

    /// Some of the table's own columns, then `_rescued`.
    pub fn with_rescued(
        schema_version: &'a SchemaVersion,
        columns: impl IntoIterator<Item = usize>,
    ) -> Result<Self> {
        Self::new(schema_version, columns.into_iter().chain([schema_version.change_column(after::RESCUED)]))
    }
}

/// A data file whose footer has been read and checked against the log.
pub struct OpenFile<'a> {
    pub file: &'a DataFile,
    schema_version: &'a SchemaVersion,
    object: Object,
    footer: ArrowReaderMetadata,
    /// The rows of each row group.
    pub groups: Vec<Range<u32>>,
    /// Its rows are read as those of a snapshot at its first position, whatever their change columns say.
    is_restamped: bool,
    place: String,
}

impl FileCache {
    pub fn new(store: &Store, thorough: bool) -> Self {
        Self { store: store.clone(), thorough: thorough && !store.is_remote(), footers: Mutex::default() }
    }

    /// Drops the footer of a file that will not be read again.
    pub fn evict(&self, file: &DataFile) {
        self.footers.lock().remove(&file.object.path);
    }

    pub fn open<'a>(&self, table: &'a Table, file: &'a DataFile) -> Result<OpenFile<'a>> {
        let place = format!("cannot read {} in {}", file.object.path, self.store);
        let (known, object) = self.footers.lock().get(&file.object.path).cloned().unzip();
        let open = || self.store.open_stored(&file.object, self.thorough && known.is_none());
        let object = object.flatten().map_or_else(open, Ok)?;
        let footer = match known {
            Some(footer) => footer,
            None => {
                let options = ArrowReaderOptions::new().with_offset_index_policy(PageIndexPolicy::Optional);
                let footer = ArrowReaderMetadata::load(&object, options).context(|| &place)?;
                let mut footers = self.footers.lock();
                if footers.len() >= FOOTERS_KEPT {
                    footers.clear();
                }
                footers.insert(
                    file.object.path.clone(),
                    (footer.clone(), object.is_remote().then(|| object.clone())),
                );
                footer
            }
        };
        let sizes = footer.metadata().row_groups().iter().map(|group| group.num_rows() as u32);
        let groups: Vec<_> = sizes
            .scan(0u32, |end, rows| Some(std::mem::replace(end, end.saturating_add(rows))..*end))
            .collect();
        let schema_version = table.header.schema_version(file.schema_version)?;
        if groups.last().map_or(0, |last| last.end) != file.rows
            || footer.schema().fields().len() != schema_version.change_column(after::RESCUED) + 1
        {
            return Err(Error::malformed(format!(
                "{place}: its rows or columns are not those that the log names"
            )));
        }
        Ok(OpenFile { file, schema_version, object, footer, groups, is_restamped: file.restated, place })
    }
}

impl<'a> OpenFile<'a> {
    /// Gives each row the place that it has in the change feed.
    pub fn for_feed(self) -> Self {
        Self { is_restamped: self.is_restamped || self.file.chunk.is_some(), ..self }
    }

    /// Where a column of `schema_version` stands in this file, if it has it.
    fn source(&self, schema_version: &SchemaVersion, column: usize) -> Option<usize> {
        match column.checked_sub(schema_version.columns.len()) {
            Some(after::RESCUED) if self.file.rescued == 0 => None,
            Some(after) if self.is_restamped && after != after::RESCUED => None,
            Some(after) => Some(self.schema_version.change_column(after)),
            None => self.schema_version.position_of(schema_version, column),
        }
    }

    /// This file's own column for a column of `schema_version`, if its values must be converted one by one.
    fn former_type(&self, schema_version: &SchemaVersion, column: usize) -> Option<&'a Column> {
        let now = schema_version.columns.get(column)?;
        Some(&self.schema_version.columns[self.source(schema_version, column)?])
            .filter(|was| !widens(was, now))
    }

    /// The least and the greatest value of a column in each row group, where they are known.
    pub fn bounds(&self, schema_version: &SchemaVersion, column: usize) -> Option<(ArrayRef, ArrayRef)> {
        let source = self
            .source(schema_version, column)
            .filter(|_| self.former_type(schema_version, column).is_none())?;
        let field = self.footer.schema().field(source);
        let converter =
            StatisticsConverter::try_new(field.name(), self.footer.schema(), self.footer.parquet_schema())
                .ok()?;
        let groups = self.footer.metadata().row_groups();
        converter.row_group_mins(groups).ok().zip(converter.row_group_maxes(groups).ok())
    }

    /// Reads one row group: all of it, or those of `rows` that are in it.
    pub fn read<'p>(
        &self,
        group: usize,
        projection: &'p Projection<'p>,
        rows: Option<&RoaringBitmap>,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + Send + use<'p>> {
        let sources: Vec<_> =
            projection.columns.iter().map(|&column| self.source(projection.schema_version, column)).collect();
        let mut roots: Vec<usize> = sources.iter().flatten().copied().collect();
        roots.sort_unstable();
        roots.dedup();
        let columns = ProjectionMask::roots(self.footer.parquet_schema(), roots.iter().copied());
        let range = self.groups[group].clone();
        let selection = rows.filter(|rows| !rows.contains_range(range.clone())).map(|rows| {
            let one = |row: u32| (row - range.start) as usize..(row - range.start) as usize + 1;
            RowSelection::from_consecutive_ranges(rows.range(range.clone()).map(one), range.len())
        });
        let needed = match self.object.is_remote() {
            true => fetch::needed(self.footer.metadata(), group, &columns, selection.as_ref()),
            false => fetch::Needed::default(),
        };
        let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(
            self.object.holding(needed.ranges)?,
            self.footer.clone(),
        )
        .with_projection(columns)
        .with_row_groups(vec![group])
        .with_batch_size(BATCH_ROWS);
        if needed.has_gaps {
            builder = builder.with_row_selection_policy(RowSelectionPolicy::Selectors);
        }
        if let Some(selection) = selection {
            builder = builder.with_row_selection(selection);
        }
        let renamed = (self.schema_version != projection.schema_version)
            .then(|| renames(self.schema_version, projection.schema_version));
        let former_type = |&column: &usize| {
            renamed.as_ref().and(self.former_type(projection.schema_version, column)).cloned()
        };
        let former_types: Vec<Option<Column>> = projection.columns.iter().map(former_type).collect();
        let position = self.file.first.0;
        let convert = move |read: RecordBatch| {
            let column = |at: usize| {
                let field = projection.schema.field(at);
                let Some(root) = sources[at].and_then(|source| roots.binary_search(&source).ok()) else {
                    return Ok(absent(field, position, read.num_rows()));
                };
                match &renamed {
                    Some(names)
                        if projection.columns[at]
                            == projection.schema_version.change_column(after::RESCUED) =>
                    {
                        rescued::rename(read.column(root), names)
                    }
                    _ if former_types[at].is_some() => Ok(Arc::clone(read.column(root))),
                    _ => Ok(arrow_cast::cast(read.column(root), field.data_type())?),
                }
            };
            let mut columns = (0..sources.len()).map(column).collect::<Result<Vec<_>>>()?;
            if renamed.is_some() {
                retype(projection, &former_types, &mut columns)?;
            }
            let options = RecordBatchOptions::new().with_row_count(Some(read.num_rows()));
            Ok::<_, Error>(RecordBatch::try_new_with_options(
                Arc::clone(&projection.schema),
                columns,
                &options,
            )?)
        };
        let place = self.place.clone();
        Ok(builder
            .build()
            .context(|| &place)?
            .map(move |read| read.map_err(Error::from).and_then(&convert).context(|| &place)))
    }

    /// Reads the whole file, or only `rows`.
    pub fn read_all(
        &self,
        projection: &Projection<'_>,
        rows: Option<&RoaringBitmap>,
        mut each: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        for (group, range) in self.groups.iter().enumerate() {
            if rows.is_none_or(|rows| rows.range_cardinality(range.clone()) > 0) {
                self.read(group, projection, rows)?.try_for_each(|batch| each(batch?))?;
            }
        }
        Ok(())
    }
}

/// Converts the columns that were read in a former type. A value that the present type cannot hold goes to `_rescued`.
fn retype(
    projection: &Projection<'_>,
    former_types: &[Option<Column>],
    columns: &mut [ArrayRef],
) -> Result<()> {
    let place = projection
        .columns
        .iter()
        .position(|&column| column == projection.schema_version.change_column(after::RESCUED));
    for (at, was) in former_types.iter().enumerate().filter_map(|(at, was)| Some((at, was.as_ref()?))) {
        let now = &projection.schema_version.columns[projection.columns[at]];
        let none = || new_null_array(&DataType::Utf8, columns[at].len());
        let mut texts = place.map_or_else(none, |place| Arc::clone(&columns[place]));
        columns[at] = types::convert(was, now, &columns[at], &mut texts, &now.name)?;
        if let Some(place) = place {
            let rank = |name: &str| {
                projection.schema_version.columns.iter().take_while(|column| column.name != name).count()
            };
            rescued::sort(&mut texts, rank)?;
            columns[place] = texts;
        }
    }
    Ok(())
}

/// The values of a column that is not read: NULL if the file lacks it, or the change columns of an `R` row at
/// `position`.
fn absent(field: &Field, position: Lsn, rows: usize) -> ArrayRef {
    match field.name().as_str() {
        change::OP => Arc::new(StringArray::from_iter_values(std::iter::repeat_n("R", rows))),
        change::LSN => Arc::new(Int64Array::from_value(position.column(), rows)),
        change::SEQ => Arc::new(Int64Array::from_value(0, rows)),
        _ => new_null_array(field.data_type(), rows),
    }
}

/// The old and the new name of each column that both schema versions have.
fn renames(old: &SchemaVersion, new: &SchemaVersion) -> Vec<(String, String)> {
    let pair = |(at, column): (usize, &Column)| {
        Some((old.columns[old.position_of(new, at)?].name.clone(), column.name.clone()))
    };
    new.columns.iter().enumerate().filter_map(pair).collect()
}
