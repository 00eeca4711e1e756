//! Stores the messages that wait for a leaf's snapshot, since the slot moves past them meanwhile.
//!
//! Each file is Parquet with one binary column, whose rows are the records of the spool in which they were parked.

use std::sync::Arc;

use arrow_array::builder::{ArrayBuilder, LargeBinaryBuilder};
use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field, Schema};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use super::Run;
use crate::model::{Context, Error, Result};
use crate::store::Stored;

const ROW_GROUP_BYTES: usize = 4 << 20;

/// Takes one record at a time.
pub type EachRecord<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

impl Run {
    /// Writes the records that `records` hands over. The next commit must name the file.
    pub fn write_parked(&self, records: impl FnOnce(EachRecord<'_>) -> Result<()>) -> Result<Stored> {
        let schema = Arc::new(Schema::new(vec![Field::new("record", DataType::LargeBinary, false)]));
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(Default::default()))
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::None);
        let object = self.store.create(&self.private_key("parked")?)?;
        let mut writer = ArrowWriter::try_new(object, Arc::clone(&schema), Some(properties.build()))?;
        let mut write = |held: &mut LargeBinaryBuilder| {
            let column: ArrayRef = ArrayBuilder::finish(held);
            writer.write(&RecordBatch::try_new(Arc::clone(&schema), vec![column])?)?;
            Ok::<_, Error>(writer.flush()?)
        };
        let mut held = LargeBinaryBuilder::new();
        records(&mut |record| {
            held.append_value(record);
            if held.values_slice().len() < ROW_GROUP_BYTES { Ok(()) } else { write(&mut held) }
        })?;
        write(&mut held)?;
        writer.into_inner()?.finish()
    }

    /// Hands over the records of a file, in order.
    pub fn read_parked(&self, file: &Stored, each: EachRecord<'_>) -> Result<()> {
        let place = || format!("cannot read {} in {}", file.path, self.store);
        let builder = ParquetRecordBatchReaderBuilder::try_new(self.store.open_stored(file, true)?);
        for batch in builder.and_then(|builder| builder.with_batch_size(64).build()).context(place)? {
            let batch = batch.context(place)?;
            let records = batch.columns().first().and_then(|column| column.as_binary_opt::<i64>());
            let records = records.ok_or_else(|| Error::malformed("it has other columns").context(place()))?;
            records.iter().flatten().try_for_each(&mut *each)?;
        }
        Ok(())
    }
}
