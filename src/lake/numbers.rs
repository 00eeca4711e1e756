//! Private Parquet files that hold only columns of integers.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use crate::model::{Context, Error, Result};
use crate::store::{Store, Stored};

/// Stores named columns of equal length.
pub fn write<const N: usize>(store: &Store, key: &str, columns: [(&str, Vec<i64>); N]) -> Result<Stored> {
    let batch = RecordBatch::try_from_iter(
        columns.map(|(name, values)| (name, Arc::new(Int64Array::from(values)) as ArrayRef)),
    )?;
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(Default::default()))
        .set_dictionary_enabled(false)
        .set_encoding(Encoding::DELTA_BINARY_PACKED)
        .set_statistics_enabled(EnabledStatistics::None);
    let mut writer = ArrowWriter::try_new(store.create(key)?, batch.schema(), Some(properties.build()))?;
    writer.write(&batch)?;
    writer.into_inner()?.finish()
}

/// Reads a file of `N` columns, and makes a value of each row.
pub fn read<T, const N: usize>(
    store: &Store,
    stored: &Stored,
    row: impl Fn([i64; N]) -> T,
) -> Result<Vec<T>> {
    let object = store.open_stored(stored, true)?;
    let read = || {
        let mut rows = Vec::new();
        for batch in ParquetRecordBatchReaderBuilder::try_new(object)?.with_batch_size(8192).build()? {
            let batch = batch?;
            let columns: Option<Vec<_>> =
                batch.columns().iter().map(|column| column.as_primitive_opt::<Int64Type>()).collect();
            let columns = columns
                .filter(|columns| columns.len() == N)
                .ok_or_else(|| Error::malformed("it has other columns"))?;
            rows.extend(
                (0..batch.num_rows()).map(|at| row(std::array::from_fn(|column| columns[column].value(at)))),
            );
        }
        Ok::<_, Error>(rows)
    };
    read().context(|| format!("cannot read {} in {store}", stored.path))
}
