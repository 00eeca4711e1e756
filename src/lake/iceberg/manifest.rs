//! Manifests, which list data files or delete files, and the list of a snapshot's manifests.

use std::ops::Range;

use rayon::prelude::*;
use serde_json::{Value, json};

use super::avro::{self, Decoder, Encoder};
use super::folder::{Folder, Unwritten};
use super::records;
use super::spec::{Spec, decode_partition};
use crate::lake::stats::Bound;
use crate::model::{Error, Result};

/// The field of a position delete that names its data file.
pub const PATH_FIELD: u64 = 2_147_483_546;

/// The null branch of each optional field that follows a file's size in version 2.
const NO_METRICS: [u8; 10] = [0; 10];

/// What the files in a manifest are.
#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Data = 0,
    Deletes = 1,
}

/// The status of a manifest entry. The variants are in the order of the counts in a manifest list.
#[derive(Clone, Copy, PartialEq)]
enum Status {
    Added = 1,
    Existing = 0,
    Deleted = 2,
}

/// A file's null counts and bounds, by field id.
#[derive(Default)]
pub struct Metrics {
    pub nulls: Vec<(u64, u64)>,
    pub bounds: Vec<(u64, [Vec<u8>; 2])>,
}

/// One data file or delete file in a manifest.
#[derive(Clone, PartialEq)]
pub struct Entry {
    /// The id of the snapshot that added it, which is that snapshot's sequence number too.
    pub since: u64,
    pub path: String,
    pub partition: Option<Bound>,
    pub rows: u64,
    pub bytes: u64,
    /// For a delete file that concerns only one data file, that file's path.
    pub target: Option<String>,
    /// For a deletion vector, where it lies in its Puffin file.
    pub blob: Option<Range<u64>>,
    /// For a data file, the id of its first row. It has none before a manifest of version 3 lists it.
    pub first_row_id: Option<u64>,
    /// The rest of its record, encoded.
    metrics: Vec<u8>,
}

/// A manifest as its list has it, and its entries.
#[derive(Clone)]
pub struct Manifest {
    pub content: Content,
    pub path: String,
    /// The entries that have not been deleted. Empty until the manifest has been read.
    pub entries: Vec<Entry>,
    /// Where the row ids start that its entries inherit.
    first_row_id: Option<u64>,
    /// Its record in a manifest list as far as the partitions, encoded.
    listed: Vec<u8>,
}

/// Writes the manifests of one snapshot, and their list.
pub struct ManifestWriter<'a> {
    pub folder: Folder<'a>,
    pub schema: &'a Value,
    pub spec: &'a Spec,
    pub snapshot_id: u64,
    /// In version 3, the first row id that has not been given out.
    pub next_row_id: Option<u64>,
    /// The files that are to be stored.
    pub files: Vec<Unwritten>,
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
        Self {
            since,
            path,
            partition: None,
            rows,
            bytes,
            target,
            blob: None,
            first_row_id: None,
            metrics: record.0,
        }
    }

    /// How many bytes a reader of the entry has to read.
    pub fn content_bytes(&self) -> u64 {
        self.blob.as_ref().map_or(self.bytes, |blob| blob.end - blob.start)
    }

    /// Reads one record. `None` for a deleted entry. `partition_type` is the Avro type of the partition field, or null.
    fn decode(record: &mut Decoder<'_>, partition_type: &Value, is_v3: bool) -> Result<Option<Self>> {
        let status = record.number()?;
        let _snapshot = record.optional(Decoder::number)?;
        let since = record.optional(Decoder::number)?.unwrap_or_default();
        let _file_sequence = record.optional(Decoder::number)?;
        let _content = record.number()?;
        let path = record.text()?.to_owned();
        let _format = record.text()?;
        let partition = decode_partition(record, partition_type)?;
        let rows = record.number()?;
        let bytes = record.number()?;
        let start = *record;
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
        let metrics = record.since(start).to_vec();
        let [lower, upper] = paths;
        let target = lower.filter(|lower| Some(lower) == upper.as_ref());
        let mut entry =
            Self { since, path, partition, rows, bytes, target, blob: None, first_row_id: None, metrics };
        if is_v3 {
            entry.first_row_id = record.optional(Decoder::number)?;
            entry.target = record.optional(Decoder::text)?.map(str::to_owned);
            let offset = record.optional(Decoder::number)?;
            let length = record.optional(Decoder::number)?;
            entry.blob = offset.zip(length).map(|(offset, length)| offset..offset + length);
        }
        Ok((status != Status::Deleted as u64).then_some(entry))
    }
}

/// Gives the entries without row ids the ids from `next` on, as a reader does, and returns the next free id.
fn inherit_row_ids(entries: &mut [Entry], mut next: u64) -> u64 {
    for entry in entries.iter_mut().filter(|entry| entry.first_row_id.is_none()) {
        entry.first_row_id = Some(next);
        next = next.saturating_add(entry.rows);
    }
    next
}

impl ManifestWriter<'_> {
    pub fn is_v3(&self) -> bool {
        self.next_row_id.is_some()
    }

    fn format_version(&self) -> &'static str {
        if self.is_v3() { "3" } else { "2" }
    }

    fn encode(&self, record: &mut Encoder, entry: &Entry, content: Content, status: Status) {
        let is_live = status != Status::Deleted;
        record.long(status as i64).some().number(if is_live { entry.since } else { self.snapshot_id });
        record.some().number(entry.since).some().number(entry.since);
        let format = if entry.blob.is_some() { "PUFFIN" } else { "PARQUET" };
        record.long(content as i64).bytes(entry.path.as_bytes()).bytes(format.as_bytes());
        // The partition and the bounds of a file that has left could show a deleted row long after it has expired.
        self.spec.encode_partition(record, entry.partition.as_ref().filter(|_| is_live));
        record.number(entry.rows).number(entry.bytes).raw(if is_live { &entry.metrics } else { &NO_METRICS });
        if self.is_v3() {
            record.optional(entry.first_row_id, Encoder::number);
            record.optional(entry.target.as_deref().map(str::as_bytes), Encoder::bytes);
            record.optional(entry.blob.as_ref().map(|blob| blob.start), Encoder::number);
            record.optional(entry.blob.as_ref().map(|_| entry.content_bytes()), Encoder::number);
        }
    }

    /// Makes a manifest of the `entries`, and of the `deleted` entries that leave the table with this snapshot.
    pub fn manifest(&mut self, content: Content, mut entries: Vec<Entry>, deleted: &[Entry]) -> Manifest {
        let id = self.snapshot_id;
        let status = |entry: &Entry| if entry.since == id { Status::Added } else { Status::Existing };
        let all = || {
            let live = entries.iter().map(|entry| (status(entry), entry));
            live.chain(deleted.iter().map(|entry| (Status::Deleted, entry)))
        };
        let mut encoded = Encoder::default();
        all().for_each(|(status, entry)| self.encode(&mut encoded, entry, content, status));
        let properties = [
            ("schema", &*self.schema.to_string()),
            ("schema-id", &self.schema["schema-id"].to_string()),
            ("partition-spec", &json!(self.spec.fields).to_string()),
            ("partition-spec-id", &self.spec.id.to_string()),
            ("format-version", self.format_version()),
            ("content", if content == Content::Data { "data" } else { "deletes" }),
        ];
        let bytes =
            avro::write(&records::entry(self.spec, self.is_v3()), &properties, all().count(), &encoded.0);
        let file = self.folder.name("manifest", id, "avro", bytes);

        let path = self.folder.path(&file.key);
        let oldest = entries.iter().map(|entry| entry.since).min().unwrap_or(id);
        let mut listed = Encoder::default();
        listed.bytes(path.as_bytes()).number(file.bytes.len() as u64).number(self.spec.id as u64);
        listed.long(content as i64).number(id).number(oldest).number(id);
        for measure in [|_: &Entry| 1, |entry: &Entry| entry.rows] {
            for wanted in [Status::Added, Status::Existing, Status::Deleted] {
                listed.number(
                    all().filter(|(status, _)| *status == wanted).map(|(_, entry)| measure(entry)).sum(),
                );
            }
        }
        self.files.push(file);
        let first_row_id = self.next_row_id.filter(|_| content == Content::Data);
        if let Some(first) = first_row_id {
            self.next_row_id = Some(inherit_row_ids(&mut entries, first));
        }
        Manifest { content, path, entries, first_row_id, listed: listed.0 }
    }

    /// Makes the manifest list, and returns its path.
    pub fn list(&mut self, manifests: &[Manifest], parent: Option<u64>) -> String {
        let id = self.snapshot_id.to_string();
        let properties = [
            ("snapshot-id", &*id),
            ("parent-snapshot-id", &parent.map_or("null".into(), |parent| parent.to_string())),
            ("sequence-number", &id),
            ("format-version", self.format_version()),
        ];
        let mut encoded = Encoder::default();
        for manifest in manifests {
            let partitions = manifest.entries.iter().map(|entry| entry.partition.as_ref());
            self.spec.encode_summary(encoded.raw(&manifest.listed), partitions);
            if self.is_v3() {
                encoded.optional(manifest.first_row_id, Encoder::number);
            }
        }
        let bytes =
            avro::write(&records::listed_manifest(self.is_v3()), &properties, manifests.len(), &encoded.0);
        let file = self.folder.name("snap", self.snapshot_id, "avro", bytes);
        let path = self.folder.path(&file.key);
        self.files.push(file);
        path
    }
}

fn is_v3(file: &[u8]) -> Result<bool> {
    Ok(avro::property(file, "format-version")? == "3")
}

impl Manifest {
    pub fn read_entries(&self, folder: Folder<'_>) -> Result<Vec<Entry>> {
        let entries = folder.read_named(folder.key_of(&self.path)?, |bytes| {
            let schema = avro::property(&bytes, "avro.schema")?;
            let schema: Value = serde_json::from_str(schema).map_err(Error::malformed_from)?;
            let partition = &schema["fields"][4]["type"]["fields"][3]["type"];
            let is_v3 = is_v3(&bytes)?;
            avro::read(&bytes, |record| Entry::decode(record, &partition["fields"][0]["type"][1], is_v3))
        });
        let mut entries: Vec<_> = entries?.into_iter().flatten().collect();
        if let Some(first) = self.first_row_id {
            inherit_row_ids(&mut entries, first);
        }
        Ok(entries)
    }
}

/// The live entries of one kind.
pub fn entries(manifests: &[Manifest], content: Content) -> impl Iterator<Item = &Entry> {
    let manifests = manifests.iter().filter(move |manifest| manifest.content == content);
    manifests.flat_map(|manifest| &manifest.entries)
}

/// Reads a manifest list. The manifests come without their entries.
pub fn read_list(folder: Folder<'_>, key: &str) -> Result<Vec<Manifest>> {
    folder.read(key, |bytes| {
        let is_v3 = is_v3(&bytes)?;
        avro::read(&bytes, |record| {
            let start = *record;
            let path = record.text()?.to_owned();
            let numbers = (0..12).map(|_| record.number()).collect::<Result<Vec<_>>>()?;
            let listed = record.since(start).to_vec();
            record.optional_array(|summary| {
                summary.boolean()?;
                summary.optional(Decoder::boolean)?;
                (0..2).try_for_each(|_bound| summary.optional(Decoder::bytes).map(drop))
            })?;
            let first_row_id = if is_v3 { record.optional(Decoder::number)? } else { None };
            let content = if numbers[2] == 0 { Content::Data } else { Content::Deletes };
            Ok(Manifest { content, path, entries: Vec::new(), first_row_id, listed })
        })
    })
}

/// The manifests of a list, with their entries.
pub fn read_manifests(folder: Folder<'_>, list: &str) -> Result<Vec<Manifest>> {
    let mut manifests = read_list(folder, list)?;
    manifests
        .par_iter_mut()
        .try_for_each(|manifest| manifest.read_entries(folder).map(|entries| manifest.entries = entries))?;
    Ok(manifests)
}
