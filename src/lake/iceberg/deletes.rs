//! Position delete files: what they hold, and which of them a commit merges with its own.
//!
//! A data file with many newly dead rows gets a delete file of its own, and so do the other data files if they are few.
//! Otherwise those share a delete file, so that frequent commits of scattered changes do not take a request for each
//! data file. Readers do better without shared files: Polars leaves such a table to PyIceberg.
//!
//! Either kind is merged by tiers. A delete file is rewritten only if it is tiny or grows by half, so each data file
//! has a logarithmic number of them, and each position is written a logarithmic number of times.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use arrow_array::cast::AsArray;
use arrow_array::types::{Int32Type, Int64Type};
use arrow_array::{ArrayRef, DictionaryArray, Int32Array, Int64Array, RecordBatch, StringArray};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::{ArrowWriter, PARQUET_FIELD_ID_META_KEY};
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use rayon::prelude::*;
use roaring::RoaringBitmap;

use super::folder::{Folder, Unwritten};
use super::manifest::{Entry, Metrics, PATH_FIELD};
use crate::model::{Error, Result};
use crate::output::BATCH_ROWS;

const POSITION_FIELD: u64 = 2_147_483_545;
/// Fewer positions than this take less time to rewrite than a file takes to open.
const TINY: u64 = 1024;

/// Dead rows by the path of their data file, in the order that a delete file must have.
pub type Positions = BTreeMap<String, RoaringBitmap>;

/// Adds `more` dead rows to `all`.
pub fn unite(all: &mut Positions, more: Positions) {
    more.into_iter().for_each(|(path, rows)| *all.entry(path).or_default() |= rows);
}

/// The delete files that a commit adds and drops.
pub struct Merged<'a> {
    pub added: Vec<(Entry, Unwritten)>,
    /// The paths of the delete files that are needed no more.
    pub dropped: HashSet<&'a str>,
}

/// Adds `fresh` to the `existing` delete files of a table whose data files are now those in `live`.
pub fn merge<'a>(
    folder: Folder<'_>,
    version: u64,
    existing: impl Iterator<Item = &'a Entry>,
    live: &HashSet<&str>,
    mut fresh: Positions,
    since_last: Duration,
) -> Result<Merged<'a>> {
    let mut dropped = Vec::new();
    let mut shared = Vec::new();
    let mut own = HashMap::<&str, Vec<&Entry>>::new();
    for entry in existing {
        match entry.target.as_deref() {
            Some(target) if live.contains(target) => own.entry(target).or_default().push(entry),
            Some(_) => dropped.push(entry),
            None => shared.push(entry),
        }
    }
    let absorbed = tiers(shared, fresh.values().map(RoaringBitmap::len).sum());
    for mut older in absorbed.par_iter().map(|entry| read(folder, entry)).collect::<Result<Vec<_>>>()? {
        older.retain(|path, _| live.contains(path.as_str()));
        unite(&mut fresh, older);
    }
    dropped.extend(absorbed);

    // A table that is seldom committed can afford more files.
    let affordable = 4 + since_last.as_secs().min(250) as usize;
    let few = fresh.values().filter(|rows| rows.len() < TINY).count() <= affordable;
    let (alone, together): (Positions, Positions) =
        fresh.into_iter().partition(|(_, rows)| few || rows.len() >= TINY);
    let alone = alone.into_iter().map(|(path, rows)| {
        let absorbed = tiers(own.remove(path.as_str()).unwrap_or_default(), rows.len());
        (Positions::from([(path, rows)]), absorbed)
    });
    let files: Vec<_> = alone.chain((!together.is_empty()).then(|| (together, Vec::new()))).collect();
    dropped.extend(files.iter().flat_map(|(_, absorbed)| absorbed));
    let added = files.into_par_iter().map(|(mut positions, absorbed)| {
        for entry in absorbed {
            unite(&mut positions, read(folder, entry)?);
        }
        encode(folder, version, &positions)
    });
    let dropped = dropped.into_iter().map(|entry| entry.path.as_str()).collect();
    Ok(Merged { added: added.collect::<Result<_>>()?, dropped })
}

/// Those of the `older` files that are merged with so many new `rows`.
fn tiers(mut older: Vec<&Entry>, mut rows: u64) -> Vec<&Entry> {
    older.sort_by_key(|entry| entry.rows);
    let is_due = |entry: &&Entry| {
        let due = rows > 0 && entry.rows <= TINY.max(2 * rows);
        rows += entry.rows;
        due
    };
    older.into_iter().take_while(is_due).collect()
}

fn schema() -> SchemaRef {
    let field = |name, data_type, id: u64| {
        Field::new(name, data_type, false)
            .with_metadata(HashMap::from([(PARQUET_FIELD_ID_META_KEY.to_owned(), id.to_string())]))
    };
    let paths = DataType::Dictionary(DataType::Int32.into(), DataType::Utf8.into());
    Arc::new(Schema::new(vec![
        field("file_path", paths, PATH_FIELD),
        field("pos", DataType::Int64, POSITION_FIELD),
    ]))
}

fn encode(folder: Folder<'_>, version: u64, positions: &Positions) -> Result<(Entry, Unwritten)> {
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(Default::default()))
        .set_column_dictionary_enabled("pos".into(), false)
        .set_column_encoding("pos".into(), Encoding::DELTA_BINARY_PACKED)
        // The manifest has the bounds of the paths, and comparing them for each row would take most of the time.
        .set_statistics_enabled(EnabledStatistics::None);
    let options =
        ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
    let schema = schema();
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), Arc::clone(&schema), options)?;
    let paths: ArrayRef = Arc::new(StringArray::from_iter_values(positions.keys()));
    let mut all = (0..)
        .zip(positions.values())
        .flat_map(|(path, rows)| rows.iter().map(move |row| (path, i64::from(row))));
    loop {
        let (files, rows): (Vec<i32>, Vec<i64>) = all.by_ref().take(BATCH_ROWS).unzip();
        if rows.is_empty() {
            break;
        }
        let files = DictionaryArray::try_new(Int32Array::from(files), Arc::clone(&paths))?;
        writer.write(&RecordBatch::try_new(
            Arc::clone(&schema),
            vec![Arc::new(files), Arc::new(Int64Array::from(rows))],
        )?)?;
    }
    let file = folder.name("deletes", version, "parquet", writer.into_inner()?);
    let ends = [positions.keys().next(), positions.keys().next_back()];
    let metrics = Metrics {
        nulls: vec![(POSITION_FIELD, 0), (PATH_FIELD, 0)],
        bounds: vec![(PATH_FIELD, ends.map(|path| path.cloned().unwrap_or_default().into_bytes()))],
    };
    let rows = positions.values().map(RoaringBitmap::len).sum();
    Ok((Entry::new(version, folder.path(&file.key), rows, file.bytes.len() as u64, &metrics), file))
}

pub fn read(folder: Folder<'_>, entry: &Entry) -> Result<Positions> {
    folder.read_named(folder.key_of(&entry.path)?, |bytes| {
        let options = ArrowReaderOptions::new().with_schema(schema());
        let reader =
            ParquetRecordBatchReaderBuilder::try_new_with_options(bytes::Bytes::from(bytes), options)?;
        let mut positions = Positions::new();
        for batch in reader.with_batch_size(BATCH_ROWS).build()? {
            let batch = batch?;
            let files = batch.column(0).as_dictionary::<Int32Type>();
            let mut rows = batch.column(1).as_primitive::<Int64Type>().values().iter().map(|&row| row as u32);
            for run in files.keys().values().chunk_by(i32::eq) {
                let path = files.values().as_string::<i32>().value(run[0] as usize);
                let known = positions.entry(path.to_owned()).or_default();
                known
                    .append(rows.by_ref().take(run.len()))
                    .map_err(|_| Error::malformed("it is not in order"))?;
            }
        }
        Ok(positions)
    })
}
