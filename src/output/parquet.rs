//! Encodes Parquet row groups on any thread, and joins them into files.
//!
//! Values are plain or in a dictionary, in version 1 pages. Before Iceberg 1.10, its reader in Spark takes nothing else.

use std::io::{self, Write};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, RecordBatch};
use arrow_schema::{DataType, Schema, SchemaRef};
use hashbrown::HashSet;
use parquet::arrow::add_encoded_arrow_schema_to_metadata;
use parquet::arrow::arrow_writer::{
    ArrowColumnChunk, ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves,
};
use parquet::basic::{Compression, Type as Physical, ZstdLevel};
use parquet::file::metadata::{KeyValue, ParquetMetaData};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use rayon::prelude::*;

use super::parquet_schema::parquet_schema;
use crate::model::Result;

/// Small enough that fetching one row by its address decompresses little else.
const PAGE_BYTES: usize = 256 << 10;
const SAMPLE_ROWS: usize = 2048;
/// Spark 3 refuses dates before 1582 and times before 1900, unless this says that they count by the Gregorian calendar,
/// as they do in the files of that version and later ones.
const SPARK_CALENDAR: (&str, &str) = ("org.apache.spark.version", "3.1.0");

/// A row group that is being encoded, in memory.
pub struct RowGroup {
    schema: SchemaRef,
    writers: Vec<ArrowColumnWriter>,
    pub rows: usize,
}

/// A row group that is ready to be appended to a file.
pub struct EncodedGroup {
    chunks: Vec<ArrowColumnChunk>,
    pub bytes: usize,
}

impl RowGroup {
    /// Chooses each column's encoding from `first`, which must then be written too. `schema` is the file's, and may
    /// have more metadata than the batches'. `counts_nulls` keeps statistics that are good for nothing else.
    pub fn new(schema: &SchemaRef, first: &RecordBatch, counts_nulls: bool) -> Result<Self> {
        let schema = Arc::clone(schema);
        let parquet = parquet_schema(&schema)?;
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::try_new(1)?))
            .set_data_page_size_limit(PAGE_BYTES)
            .set_write_batch_size(4096)
            .set_statistics_enabled(EnabledStatistics::Chunk);
        for (leaf, column) in parquet.columns().iter().enumerate() {
            let array = first.column(parquet.get_column_root_idx(leaf));
            let distinct = mostly_distinct(array);
            // The bounds of scattered text rule nothing out.
            let scattered =
                distinct && !counts_nulls && array.data_type() == &DataType::Utf8 && is_scattered(array);
            if distinct {
                properties = properties.set_column_dictionary_enabled(column.path().clone(), false);
            }
            // Bounds leave NaN out, and a reader that sorts it last would then skip rows that match.
            if scattered || matches!(column.physical_type(), Physical::FLOAT | Physical::DOUBLE) {
                properties =
                    properties.set_column_statistics_enabled(column.path().clone(), EnabledStatistics::None);
            }
        }
        // The factory takes its settings from a file, though it writes nothing there.
        let file =
            SerializedFileWriter::new(io::sink(), parquet.root_schema_ptr(), Arc::new(properties.build()))?;
        let writers =
            ArrowRowGroupWriterFactory::try_new(&file, Arc::clone(&schema))?.create_column_writers(0)?;
        Ok(Self { schema, writers, rows: 0 })
    }

    /// `spread` encodes the columns on all cores, for a caller that has no other row group under way.
    pub fn write(&mut self, batch: &RecordBatch, spread: bool) -> Result<()> {
        let mut leaves = Vec::with_capacity(self.writers.len());
        for (field, array) in self.schema.fields().iter().zip(batch.columns()) {
            leaves.extend(compute_leaves(field, array)?);
        }
        if spread && batch.num_rows() >= 1024 {
            self.writers.par_iter_mut().zip(&leaves).try_for_each(|(writer, leaf)| writer.write(leaf))?;
        } else {
            self.writers.iter_mut().zip(&leaves).try_for_each(|(writer, leaf)| writer.write(leaf))?;
        }
        self.rows += batch.num_rows();
        Ok(())
    }

    /// An upper estimate of its size in the file.
    pub fn bytes(&self) -> usize {
        self.writers.iter().map(ArrowColumnWriter::get_estimated_total_bytes).sum()
    }

    pub fn close(self) -> Result<EncodedGroup> {
        let chunks = self.writers.into_iter().map(ArrowColumnWriter::close).collect::<Result<Vec<_>, _>>()?;
        let bytes = chunks.iter().map(|chunk| chunk.close().bytes_written as usize).sum();
        Ok(EncodedGroup { chunks, bytes })
    }
}

impl EncodedGroup {
    /// An upper estimate of what it adds to the file's footer.
    pub fn footer_bytes(&self) -> usize {
        let pages = |chunk: &ArrowColumnChunk| {
            chunk.close().offset_index.as_ref().map_or(0, |index| index.page_locations().len())
        };
        self.chunks.iter().map(|chunk| 400 + 32 * pages(chunk)).sum()
    }
}

/// Building a dictionary for such a column is the costliest part of encoding it, and is then thrown away.
fn mostly_distinct(array: &dyn Array) -> bool {
    let sample = array.slice(0, array.len().min(SAMPLE_ROWS));
    let data = sample.to_data();
    let valid = (0..sample.len()).filter(|&row| sample.is_valid(row));
    let distinct: HashSet<&[u8]> = match (array.data_type(), array.data_type().primitive_width()) {
        (DataType::Utf8, _) => sample.as_string::<i32>().iter().flatten().map(str::as_bytes).collect(),
        (DataType::Binary, _) => sample.as_binary::<i32>().iter().flatten().collect(),
        (_, Some(width)) => {
            valid.map(|row| &data.buffers()[0][(data.offset() + row) * width..][..width]).collect()
        }
        _ => return false,
    };
    distinct.len() * 4 > (sample.len() - sample.null_count()) * 3
}

/// Whether text rises from one row to the next about as often as it falls.
fn is_scattered(array: &dyn Array) -> bool {
    let sample: Vec<&str> = array.as_string::<i32>().iter().take(SAMPLE_ROWS).flatten().collect();
    let rises = sample.windows(2).filter(|pair| pair[0] < pair[1]).count();
    sample.len() >= SAMPLE_ROWS / 4 && (4..6).contains(&(rises * 10 / sample.len()))
}

/// An open Parquet file.
pub struct ParquetFile<W: Write + Send>(SerializedFileWriter<W>);

impl<W: Write + Send> ParquetFile<W> {
    pub fn new(writer: W, schema: &Schema) -> Result<Self> {
        // Also outside the Arrow schema, for readers that know only Parquet.
        let mut metadata: Vec<_> =
            schema.metadata().iter().map(|(key, value)| KeyValue::new(key.clone(), value.clone())).collect();
        let (key, version) = SPARK_CALENDAR;
        metadata.push(KeyValue::new(key.to_owned(), version.to_owned()));
        metadata.sort_by(|a, b| a.key.cmp(&b.key));
        let mut properties = WriterProperties::builder().set_key_value_metadata(Some(metadata)).build();
        add_encoded_arrow_schema_to_metadata(schema, &mut properties);
        let root = parquet_schema(schema)?.root_schema_ptr();
        Ok(Self(SerializedFileWriter::new(writer, root, Arc::new(properties))?))
    }

    pub fn append(&mut self, group: EncodedGroup) -> Result<()> {
        let mut writer = self.0.next_row_group()?;
        for chunk in group.chunks {
            chunk.append_to_row_group(&mut writer)?;
        }
        writer.close()?;
        Ok(())
    }

    /// Writes the footer, and flushes.
    pub fn finish(&mut self) -> Result<ParquetMetaData> {
        Ok(self.0.finish()?)
    }

    pub fn writer(&mut self) -> &mut W {
        self.0.inner_mut()
    }
}
