//! Manifests, which list data files or delete files, and the list of a snapshot's manifests.

use std::sync::LazyLock;

use serde_json::{Value, json};

use super::avro::{self, Decoder, Encoder};
use super::folder::{Folder, Unwritten};
use super::spec::Spec;
use crate::model::{Error, Result};

/// The field of a position delete that names its data file.
pub const PATH_FIELD: u64 = 2_147_483_546;

/// The null branch of each optional field that follows a file's size.
const NULLS: [u8; 10] = [0; 10];

#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Data = 0,
    Deletes = 1,
}

/// In the order of the counts in a manifest list.
#[derive(Clone, Copy, PartialEq)]
enum Status {
    Added = 1,
    Existing = 0,
    Deleted = 2,
}

/// By field id.
#[derive(Default)]
pub struct Metrics {
    pub nulls: Vec<(u64, u64)>,
    pub bounds: Vec<(u64, [Vec<u8>; 2])>,
}

#[derive(Clone, PartialEq)]
pub struct Entry {
    /// The version that added it, which is that snapshot's id and sequence number too.
    pub since: u64,
    pub path: String,
    /// Encoded.
    pub partition: Vec<u8>,
    pub rows: u64,
    pub bytes: u64,
    /// For a delete file that concerns only one data file, that file's path.
    pub target: Option<String>,
    /// The rest of its record, encoded.
    metrics: Vec<u8>,
}

#[derive(Clone)]
pub struct Manifest {
    pub content: Content,
    pub path: String,
    /// Those that have not been deleted. Empty until it has been read.
    pub entries: Vec<Entry>,
    /// Its record in a manifest list, encoded.
    listed: Vec<u8>,
}

impl Entry {
    pub fn new(since: u64, path: String, rows: u64, bytes: u64, Metrics { nulls, bounds }: &Metrics) -> Self {
        let mut record = Encoder::default();
        record.null().some().array(nulls, |record, &(id, _)| _ = record.number(id).number(rows));
        record.some().array(nulls, |record, &(id, nulls)| _ = record.number(id).number(nulls)).null();
        for side in 0..2 {
            record.some().array(bounds, |record, (id, bounds)| _ = record.number(*id).bytes(&bounds[side]));
        }
        record.null().null().null().null();
        let target = bounds.iter().find(|(id, [lower, upper])| *id == PATH_FIELD && lower == upper);
        let target = target.map(|(_, [path, _])| String::from_utf8_lossy(path).into_owned());
        Self { since, path, partition: Vec::new(), rows, bytes, target, metrics: record.0 }
    }

    fn encode(&self, record: &mut Encoder, content: Content, status: Status, version: u64) {
        record.long(status as i64).some().number(if status == Status::Deleted {
            version
        } else {
            self.since
        });
        record.some().number(self.since).some().number(self.since);
        record.long(content as i64).bytes(self.path.as_bytes()).bytes(b"PARQUET");
        // The partition and the bounds of a file that has left could show a deleted row long after it has expired.
        let (partition, metrics) = match status {
            Status::Deleted => (&NULLS[..self.partition.len().min(1)], &NULLS[..]),
            _ => (&self.partition[..], &self.metrics[..]),
        };
        record.raw(partition).number(self.rows).number(self.bytes).raw(metrics);
    }

    /// `None` for one that has been deleted. `partition_type` is that of the partition field, or null.
    fn decode(record: &mut Decoder<'_>, partition_type: &Value) -> Result<Option<Self>> {
        let (status, _snapshot) = (record.number()?, record.optional_number()?);
        let (since, _file_sequence) = (record.optional_number()?, record.optional_number()?);
        let (_content, path, _format) = (record.number()?, record.text()?.to_owned(), record.text()?);
        let start = *record;
        if !partition_type.is_null() && record.number()? != 0 {
            if partition_type == "string" { record.bytes().map(drop) } else { record.skip() }?;
        }
        let partition = record.since(start).to_vec();
        let (rows, bytes, start) = (record.number()?, record.number()?, *record);
        for _counts in 0..4 {
            record.optional_array(|pair| pair.number().and_then(|_| pair.number()).map(drop))?;
        }
        let mut paths = [None, None];
        for path in &mut paths {
            record.optional_array(|pair| {
                if let (PATH_FIELD, bound) = (pair.number()?, pair.bytes()?) {
                    *path = Some(String::from_utf8_lossy(bound).into_owned());
                }
                Ok(())
            })?;
        }
        (0..4).try_for_each(|_null| record.number().map(drop))?;
        let ([lower, upper], metrics) = (paths, record.since(start).to_vec());
        let target = lower.filter(|lower| Some(lower) == upper.as_ref());
        Ok((status != Status::Deleted as u64).then_some(Self {
            since,
            path,
            partition,
            rows,
            bytes,
            target,
            metrics,
        }))
    }
}

impl Manifest {
    /// `deleted` are those that leave the table with this version. `schema` and `spec` are the table's.
    pub fn new(
        folder: Folder<'_>,
        (schema, spec): (&Value, &Spec),
        version: u64,
        content: Content,
        entries: Vec<Entry>,
        deleted: &[&Entry],
    ) -> (Self, Unwritten) {
        let status = |entry: &Entry| if entry.since == version { Status::Added } else { Status::Existing };
        let all = || {
            let live = entries.iter().map(|entry| (status(entry), entry));
            live.chain(deleted.iter().map(|&entry| (Status::Deleted, entry)))
        };
        let mut records = Encoder::default();
        all().for_each(|(status, entry)| entry.encode(&mut records, content, status, version));
        let properties = [
            ("schema", &*schema.to_string()),
            ("schema-id", &schema["schema-id"].to_string()),
            ("partition-spec", &json!(spec.fields).to_string()),
            ("partition-spec-id", &spec.id.to_string()),
            ("format-version", "2"),
            ("content", if content == Content::Data { "data" } else { "deletes" }),
        ];
        let file = folder.name(
            "manifest",
            version,
            "avro",
            avro::write(&entry_schema(spec), &properties, all().count(), &records.0),
        );

        let (path, mut listed) = (folder.path(&file.key), Encoder::default());
        let oldest = entries.iter().map(|entry| entry.since).min().unwrap_or(version);
        listed
            .bytes(path.as_bytes())
            .number(file.bytes.len() as u64)
            .number(spec.id as u64)
            .long(content as i64);
        listed.number(version).number(oldest).number(version);
        for measure in [|_: &Entry| 1, |entry: &Entry| entry.rows] {
            for wanted in [Status::Added, Status::Existing, Status::Deleted] {
                listed.number(
                    all().filter(|(status, _)| *status == wanted).map(|(_, entry)| measure(entry)).sum(),
                );
            }
        }
        // Partitions are not summed up, since manifests group files by their age.
        if spec.fields.is_empty() {
            listed.some().long(0)
        } else {
            listed.null()
        };
        (Self { content, path, entries, listed: listed.0 }, file)
    }

    pub fn read_entries(&self, folder: Folder<'_>) -> Result<Vec<Entry>> {
        let entries = folder.read_named(folder.key_of(&self.path)?, |bytes| {
            let schema: Value = serde_json::from_str(avro::schema(&bytes)?).map_err(Error::malformed)?;
            let partition = &schema["fields"][4]["type"]["fields"][3]["type"];
            avro::read(&bytes, |record| Entry::decode(record, &partition["fields"][0]["type"][1]))
        });
        Ok(entries?.into_iter().flatten().collect())
    }
}

pub fn encode_list(manifests: &[Manifest], version: u64, parent: Option<u64>) -> Vec<u8> {
    let (version, parent) = (version.to_string(), parent.map_or("null".into(), |parent| parent.to_string()));
    let properties = [
        ("snapshot-id", &*version),
        ("parent-snapshot-id", &parent),
        ("sequence-number", &version),
        ("format-version", "2"),
    ];
    let records: Vec<u8> = manifests.iter().flat_map(|manifest| &manifest.listed).copied().collect();
    avro::write(&LISTED, &properties, manifests.len(), &records)
}

/// The manifests come without their entries.
pub fn read_list(folder: Folder<'_>, key: &str) -> Result<Vec<Manifest>> {
    folder.read(key, |bytes| {
        avro::read(&bytes, |record| {
            let (start, path) = (*record, record.text()?.to_owned());
            let numbers = (0..12).map(|_| record.number()).collect::<Result<Vec<_>>>()?;
            record.optional_array(|_| Err(Error::malformed("it sums up partitions")))?;
            let content = if numbers[2] == 0 { Content::Data } else { Content::Deletes };
            Ok(Manifest { content, path, entries: Vec::new(), listed: record.since(start).to_vec() })
        })
    })
}

fn required(id: u32, name: &str, of: impl Into<Value>) -> Value {
    json!({"name": name, "type": of.into(), "field-id": id})
}

fn optional(id: u32, name: &str, of: impl Into<Value>) -> Value {
    json!({"name": name, "type": ["null", of.into()], "default": null, "field-id": id})
}

fn record(name: &str, fields: &[Value]) -> Value {
    json!({"type": "record", "name": name, "fields": fields})
}

fn list(element_id: u32, of: impl Into<Value>) -> Value {
    json!({"type": "array", "items": of.into(), "element-id": element_id})
}

/// From field ids to values.
fn map(key_id: u32, of: &str) -> Value {
    let pair = [required(key_id, "key", "int"), required(key_id + 1, "value", of)];
    json!({"type": "array", "logicalType": "map", "items": record(&format!("k{key_id}_v{}", key_id + 1), &pair)})
}

fn entry_schema(spec: &Spec) -> String {
    let file = [
        required(134, "content", "int"),
        required(100, "file_path", "string"),
        required(101, "file_format", "string"),
        required(102, "partition", record("r102", &spec.avro_fields)),
        required(103, "record_count", "long"),
        required(104, "file_size_in_bytes", "long"),
        optional(108, "column_sizes", map(117, "long")),
        optional(109, "value_counts", map(119, "long")),
        optional(110, "null_value_counts", map(121, "long")),
        optional(137, "nan_value_counts", map(138, "long")),
        optional(125, "lower_bounds", map(126, "bytes")),
        optional(128, "upper_bounds", map(129, "bytes")),
        optional(131, "key_metadata", "bytes"),
        optional(132, "split_offsets", list(133, "long")),
        optional(135, "equality_ids", list(136, "int")),
        optional(140, "sort_order_id", "int"),
    ];
    let entry = [
        required(0, "status", "int"),
        optional(1, "snapshot_id", "long"),
        optional(3, "sequence_number", "long"),
        optional(4, "file_sequence_number", "long"),
        required(2, "data_file", record("r2", &file)),
    ];
    record("manifest_entry", &entry).to_string()
}

static LISTED: LazyLock<String> = LazyLock::new(|| {
    let partition_field = [
        required(509, "contains_null", "boolean"),
        optional(518, "contains_nan", "boolean"),
        optional(510, "lower_bound", "bytes"),
        optional(511, "upper_bound", "bytes"),
    ];
    let manifest = [
        required(500, "manifest_path", "string"),
        required(501, "manifest_length", "long"),
        required(502, "partition_spec_id", "int"),
        required(517, "content", "int"),
        required(515, "sequence_number", "long"),
        required(516, "min_sequence_number", "long"),
        required(503, "added_snapshot_id", "long"),
        required(504, "added_files_count", "int"),
        required(505, "existing_files_count", "int"),
        required(506, "deleted_files_count", "int"),
        required(512, "added_rows_count", "long"),
        required(513, "existing_rows_count", "long"),
        required(514, "deleted_rows_count", "long"),
        optional(507, "partitions", list(508, record("r508", &partition_field))),
    ];
    record("manifest_file", &manifest).to_string()
});
