//! A Delta checkpoint: the actions that make up one version, as Parquet.
//!
//! Its files come from the lake's state. That keeps no history, so tombstones, and other programs' transaction ids
//! and domain metadata, are handed down through the Delta log itself.

use std::sync::{Arc, LazyLock};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, BooleanArray, RecordBatch};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use arrow_select::concat::concat_batches;
use arrow_select::filter::filter_record_batch;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::{ArrowWriter, ProjectionMask};
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use serde_json::{Map, Value, json};

use super::actions::{Actions, Operation};
use super::log::{Log, POINTER, Signature, parse_lines};
use super::snapshot::Snapshot;
use crate::model::Result;

/// Every so many versions have a checkpoint.
const EVERY: u64 = 20;
/// Each update of a file's deletion vector leaves a tombstone, so a busy table has a million in a week. Every
/// checkpoint would write them all, and every reader fetch them.
const MOST_TOMBSTONES: usize = 20_000;

static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| Arc::new(schema()));

pub fn is_due(version: u64) -> bool {
    version > 0 && version.is_multiple_of(EVERY)
}

/// Writes the checkpoint of `version`, whose commit must exist and show what `actions` do. With `is_newest`, readers
/// are sent to it.
pub fn write(log: &Log<'_>, actions: &Actions<'_>, version: u64, is_newest: bool) -> Result<()> {
    let history = match history_since_last(log, version)? {
        Some(history) => history,
        None => {
            let history = Snapshot::read(log, &log.list()?, version)?.into_history();
            // An action whose fields have the wrong types is of no use to any reader.
            to_batches(&history).unwrap_or_else(|_| {
                history.chunks(1).filter_map(|action| to_batches(action).ok()).flatten().collect()
            })
        }
    };
    let mut batches = to_batches(&actions.whole_table(false)?)?;
    batches.push(unexpired(&concat_batches(&SCHEMA, &history)?, actions.tombstones_expired_by())?);
    let properties =
        WriterProperties::builder().set_compression(Compression::ZSTD(Default::default())).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), Arc::clone(&SCHEMA), Some(properties))?;
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    log.store.put_if_absent(&log.checkpoint_key(version), &writer.into_inner()?)?;
    let size: usize = batches.iter().map(RecordBatch::num_rows).sum();
    let pointer = json!({"version": version, "size": size}).to_string();
    if is_newest { log.store.put(&log.key(POINTER), pointer.as_bytes()) } else { Ok(()) }
}

/// Whether we have written this `_last_checkpoint`. Other programs put more fields in it.
pub fn is_own_pointer(pointer: &[u8]) -> bool {
    serde_json::from_slice::<Map<String, Value>>(pointer)
        .is_ok_and(|fields| fields.keys().eq(["version", "size"]))
}

/// The rows of the last regular checkpoint, and the tombstones since. It takes no listing and converts no row.
///
/// `None` if another program has written any of that, since a later action can then cancel an earlier action.
fn history_since_last(log: &Log<'_>, version: u64) -> Result<Option<Vec<RecordBatch>>> {
    let last = version.saturating_sub(1) / EVERY * EVERY;
    let mut history = Vec::new();
    if last > 0 {
        let batches =
            log.store.get(&log.checkpoint_key(last))?.and_then(|bytes| decode(bytes).ok().flatten());
        match batches.filter(|batches| batches.iter().all(|batch| batch.schema().fields() == SCHEMA.fields()))
        {
            Some(batches) => history = batches,
            None => return Ok(None),
        }
    }
    let is_ordinary = |commit: &Vec<Value>| {
        Signature::of(commit).is_some() && commit[0]["commitInfo"]["operation"] != Operation::Restore.name()
    };
    let mut removes = Vec::new();
    for commit in log.read_many(last + 1..=version)? {
        let Some(commit) = commit.filter(is_ordinary) else { return Ok(None) };
        removes.extend(commit.into_iter().filter(|action| action["remove"].is_object()));
    }
    Ok(to_batches(&removes).ok().map(|removes| [history, removes].concat()))
}

/// The rows that the next checkpoint takes over. The tombstones must be in the order of their age.
fn unexpired(rows: &RecordBatch, expired_by: i64) -> Result<RecordBatch> {
    let column = |name| SCHEMA.index_of(name).map(|at| rows.column(at).as_struct());
    let transactions = column("txn")?;
    let domains = column("domainMetadata")?;
    let removes = column("remove")?;
    let times = removes.column_by_name("deletionTimestamp").map(AsArray::as_primitive::<Int64Type>);
    let is_recent = |row| times.is_some_and(|times| times.is_valid(row) && times.value(row) > expired_by);
    let mut stays: Vec<bool> =
        (0..rows.num_rows()).map(|row| transactions.is_valid(row) || domains.is_valid(row)).collect();
    let tombstones = (0..rows.num_rows()).filter(|&row| removes.is_valid(row) && is_recent(row));
    tombstones.rev().take(MOST_TOMBSTONES).for_each(|row| stays[row] = true);
    Ok(filter_record_batch(rows, &BooleanArray::from(stays))?)
}

fn to_batches(actions: &[Value]) -> Result<Vec<RecordBatch>> {
    let mut decoder = arrow_json::ReaderBuilder::new(Arc::clone(&SCHEMA)).build_decoder()?;
    let mut batches = Vec::new();
    for some in actions.chunks(1024) {
        decoder.serialize(some)?;
        batches.extend(decoder.flush()?);
    }
    Ok(batches)
}

/// The actions of a version's checkpoint, whose files have these `names`. `None` if we cannot read it.
pub fn read(log: &Log<'_>, version: u64, names: &[String]) -> Result<Option<Vec<Value>>> {
    let mut keys: Vec<String> = names.iter().map(|name| log.key(name)).collect();
    if keys.contains(&log.checkpoint_key(version)) {
        keys = vec![log.checkpoint_key(version)];
    } else if !keys.iter().all(|key| key.ends_with(&format!(".{:010}.parquet", names.len()))) {
        return Ok(None);
    }
    let parts = log.store.get_many(&keys)?.into_iter().map(|bytes| actions_in(bytes?).ok().flatten());
    Ok(parts.collect::<Option<Vec<_>>>().map(|parts| parts.into_iter().flatten().collect()))
}

/// The actions in one checkpoint file. `None` if it has a compression that we lack, or its actions are in sidecar
/// files.
pub fn actions_in(bytes: Vec<u8>) -> Result<Option<Vec<Value>>> {
    let Some(batches) = decode(bytes)? else { return Ok(None) };
    let mut writer = arrow_json::LineDelimitedWriter::new(Vec::new());
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    writer.finish()?;
    let actions = parse_lines(&writer.into_inner());
    Ok(Some(actions).filter(|actions| actions.iter().all(|action| action["sidecar"].is_null())))
}

fn decode(bytes: Vec<u8>) -> Result<Option<Vec<RecordBatch>>> {
    let builder = ParquetRecordBatchReaderBuilder::try_new(bytes::Bytes::from(bytes))?;
    let mut chunks = builder.metadata().row_groups().iter().flat_map(|group| group.columns());
    if !chunks.all(|chunk| matches!(chunk.compression(), Compression::UNCOMPRESSED | Compression::ZSTD(_))) {
        return Ok(None);
    }
    // `stats_parsed` and its like repeat other fields, in the types of the table's columns.
    let leaves = builder.parquet_schema().columns().iter().enumerate();
    let plain = leaves.filter(|(_, leaf)| !leaf.path().parts().iter().any(|part| part.ends_with("_parsed")));
    let projection = ProjectionMask::leaves(builder.parquet_schema(), plain.map(|(at, _)| at));
    Ok(Some(builder.with_projection(projection).build()?.collect::<Result<_, _>>()?))
}

fn schema() -> Schema {
    let of = |data_type: DataType| move |name: &str| Field::new(name, data_type.clone(), true);
    let text = of(DataType::Utf8);
    let int = of(DataType::Int32);
    let long = of(DataType::Int64);
    let flag = of(DataType::Boolean);
    let list = |name: &str| Field::new_list(name, text("element"), true);
    let map = |name: &str| {
        Field::new_map(name, "key_value", text("key").with_nullable(false), text("value"), false, true)
    };
    let group = |name: &str, fields: Vec<Field>| Field::new_struct(name, fields, true);
    let vector = || {
        group(
            "deletionVector",
            vec![
                text("storageType"),
                text("pathOrInlineDv"),
                int("offset"),
                int("sizeInBytes"),
                long("cardinality"),
            ],
        )
    };
    let file = |more: [Field; 2]| {
        [text("path"), map("partitionValues"), long("size"), flag("dataChange"), vector()]
            .into_iter()
            .chain(more)
            .collect()
    };
    Schema::new(vec![
        group("txn", vec![text("appId"), long("version"), long("lastUpdated")]),
        group("domainMetadata", vec![text("domain"), text("configuration"), flag("removed")]),
        group("add", file([long("modificationTime"), text("stats")])),
        group("remove", file([long("deletionTimestamp"), flag("extendedFileMetadata")])),
        group(
            "metaData",
            vec![
                text("id"),
                text("name"),
                text("description"),
                group("format", vec![text("provider"), map("options")]),
                text("schemaString"),
                list("partitionColumns"),
                map("configuration"),
                long("createdTime"),
            ],
        ),
        group(
            "protocol",
            vec![
                int("minReaderVersion"),
                int("minWriterVersion"),
                list("readerFeatures"),
                list("writerFeatures"),
            ],
        ),
    ])
}
