//! A table's metadata file, and the snapshots that it lists.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::folder::{Folder, hash};
use super::schema::columns_of;
use super::snapshot::Target;
use super::spec::{self, BEFORE_FIELDS, Spec};
use super::summary::Summary;
use crate::model::{Error, Result};

/// The most snapshots that a file lists, whatever `--keep` is. A follower stays well below it; see `pace`.
pub const MOST_SNAPSHOTS: usize = 16_000;
/// So many of the newest snapshots keep the totals in their summaries, which take a third of the room.
pub const FULL_SNAPSHOTS: usize = 64;

/// The property with a checksum of the file and its number. Another program copies it into its own file, where it does
/// not match.
const CHECKSUM: &str = "pg_arrow.checksum";
const BLANK_CHECKSUM: &str = "0000000000000000";
/// The property with the number of our file before this file, where other programs' files lie between.
const FOLLOWS: &str = "pg_arrow.follows";
/// The property of a file that has been cut to its own snapshot, since later files list the others.
pub(super) const THINNED: &str = "pg_arrow.thinned";

/// One snapshot, as a metadata file lists it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Snapshot {
    /// The table's version, as is `sequence_number`.
    pub snapshot_id: u64,
    pub sequence_number: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent_snapshot_id: Option<u64>,
    pub timestamp_ms: i64,
    pub manifest_list: String,
    pub schema_id: u64,
    pub summary: Summary,
    /// In version 3, the row ids that it has given out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_row_id: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub added_rows: Option<u64>,
}

impl Snapshot {
    /// Whether it is the snapshot for the target's version.
    pub fn shows(&self, target: Target<'_>) -> bool {
        self.snapshot_id == target.version && self.summary.shows(target.published)
    }
}

/// An entry of the snapshot log.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Logged {
    snapshot_id: u64,
    timestamp_ms: i64,
}

/// A metadata file of ours. The fields that follow from the snapshots are filled in when it is encoded.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Metadata {
    pub format_version: u8,
    pub table_uuid: String,
    pub location: String,
    last_sequence_number: u64,
    last_updated_ms: i64,
    pub last_column_id: u64,
    pub current_schema_id: u64,
    pub schemas: Vec<Value>,
    pub default_spec_id: u64,
    pub partition_specs: Vec<Value>,
    last_partition_id: usize,
    default_sort_order_id: u64,
    sort_orders: Value,
    pub properties: BTreeMap<String, String>,
    current_snapshot_id: u64,
    /// All but `main` are other programs' tags and branches.
    pub refs: BTreeMap<String, Value>,
    /// Oldest first, each the parent of the next. The last is the current snapshot.
    pub snapshots: Vec<Snapshot>,
    snapshot_log: Vec<Logged>,
    metadata_log: Vec<Value>,
    /// In version 3.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_row_id: Option<u64>,
    /// The statistics files that other programs have added.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub statistics: Vec<Value>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub partition_statistics: Vec<Value>,
}

/// Where the checksum's digits stand.
fn checksum_place(bytes: &[u8]) -> Option<std::ops::Range<usize>> {
    let label = format!("\"{CHECKSUM}\":\"");
    let start = bytes.windows(label.len()).position(|window| window == label.as_bytes())? + label.len();
    Some(start..start + BLANK_CHECKSUM.len()).filter(|place| place.end <= bytes.len())
}

/// The checksum of a file whose own checksum is still blank.
fn checksum(bytes: &[u8], file: u64) -> String {
    hash(format!("{file} {}", hash(bytes)).as_bytes())
}

impl Metadata {
    /// Reads the file with this number. `None` if it is missing, damaged or not ours.
    pub fn read(folder: Folder<'_>, file: u64) -> Result<Option<Self>> {
        Ok(folder.store.get(&folder.metadata_key(file))?.and_then(|bytes| Self::parse(bytes, file)))
    }

    fn parse(mut bytes: Vec<u8>, file: u64) -> Option<Self> {
        let mut metadata: Self = serde_json::from_slice(&bytes).ok()?;
        let is_ours = match checksum_place(&bytes) {
            Some(place) => {
                let found: Vec<_> = bytes.splice(place, BLANK_CHECKSUM.bytes()).collect();
                found == checksum(&bytes, file).as_bytes()
            }
            // 0.1.0 wrote no checksum, and nothing that does not follow from the snapshots.
            None => {
                metadata.derive_fields();
                metadata.current_snapshot_id == file
                    && metadata.refs.len() == 1
                    && metadata.properties.keys().eq(["gc.enabled"])
                    && serde_json::to_vec(&metadata).ok()? == bytes
            }
        };
        (is_ours && !metadata.snapshots.is_empty()).then_some(metadata)
    }

    /// Encodes the metadata as the file with this number, with its checksum.
    pub fn encode(&mut self, file: u64) -> Result<Vec<u8>> {
        self.derive_fields();
        self.properties.insert(CHECKSUM.into(), BLANK_CHECKSUM.into());
        let mut bytes = serde_json::to_vec(self).map_err(Error::malformed_from)?;
        if let Some(place) = checksum_place(&bytes) {
            let checksum = checksum(&bytes, file);
            bytes[place].copy_from_slice(checksum.as_bytes());
        }
        Ok(bytes)
    }

    /// Makes the last snapshot current, and drops what no listed snapshot needs.
    fn derive_fields(&mut self) {
        let Some(current) = self.snapshots.last() else { return };
        self.current_snapshot_id = current.snapshot_id;
        self.last_sequence_number = current.sequence_number;
        self.last_updated_ms = current.timestamp_ms;
        self.sort_orders = json!([{"order-id": 0, "fields": []}]);
        self.metadata_log.clear();
        self.refs.insert("main".into(), json!({"snapshot-id": current.snapshot_id, "type": "branch"}));
        let snapshots = &self.snapshots;
        let logged = |snapshot: &Snapshot| Logged {
            snapshot_id: snapshot.snapshot_id,
            timestamp_ms: snapshot.timestamp_ms,
        };
        self.snapshot_log = snapshots.iter().map(logged).collect();

        let is_listed = |of: &Value| {
            snapshots.binary_search_by_key(&of["snapshot-id"].as_u64(), |one| Some(one.snapshot_id)).is_ok()
        };
        self.refs.retain(|_, reference| is_listed(reference));
        self.statistics.retain(is_listed);
        self.partition_statistics.retain(is_listed);
        // As a rule the current or the oldest snapshot has each schema and spec, so the search is short.
        let users = || snapshots.last().into_iter().chain(snapshots);
        self.schemas.retain(|schema| {
            let id = schema["schema-id"].as_u64();
            id == Some(self.current_schema_id) || users().any(|snapshot| id == Some(snapshot.schema_id))
        });
        self.partition_specs
            .retain(|spec| users().any(|snapshot| spec["spec-id"] == snapshot.summary.spec()));
    }

    /// The id of the current snapshot; 0 while there is none.
    pub fn snapshot_id(&self) -> u64 {
        self.snapshots.last().map_or(0, |last| last.snapshot_id)
    }

    pub fn schema(&self) -> &Value {
        self.schemas
            .iter()
            .find(|schema| schema["schema-id"] == self.current_schema_id)
            .unwrap_or(&Value::Null)
    }

    /// The table's folder with the location that this file's paths have.
    pub fn folder<'a>(&'a self, folder: Folder<'a>) -> Folder<'a> {
        let lake = self.location.strip_suffix(&format!("/{}/_iceberg", folder.table)).unwrap_or_default();
        Folder { lake, ..folder }
    }

    /// The number of our file before this file, whose own number is `file`.
    pub fn previous_file(&self, file: u64) -> u64 {
        self.properties.get(FOLLOWS).and_then(|number| number.parse().ok()).unwrap_or(file.saturating_sub(1))
    }

    /// Readies the metadata to be written as `file`, after our file `previous`.
    pub fn follow(&mut self, previous: u64, file: u64) {
        self.properties.remove(THINNED);
        self.properties.remove(FOLLOWS);
        if previous + 1 != file {
            self.properties.insert(FOLLOWS.into(), previous.to_string());
        }
    }

    /// Makes a spec the default. A snapshot whose spec no longer fits the columns is dropped, with all before it.
    pub fn partition_by(&mut self, spec: &Spec) {
        self.default_spec_id = spec.id as u64;
        self.last_partition_id = self.last_partition_id.max(BEFORE_FIELDS + spec.id);
        self.partition_specs.retain(|other| other["spec-id"] != spec.id);
        let columns = columns_of(self.schema());
        let misfits = self.partition_specs.iter().filter(|other| !spec::fits(other, columns));
        let misfits: Vec<_> = misfits.filter_map(|other| other["spec-id"].as_u64()).collect();
        if !misfits.is_empty()
            && let Some(last) =
                self.snapshots.iter().rposition(|snapshot| misfits.contains(&snapshot.summary.spec()))
        {
            self.snapshots.drain(..=last);
        }
        self.partition_specs.push(spec.to_json());
    }

    /// Drops the snapshots that were outdated by the lake commit `horizon` or before, and those that are too many.
    pub fn expire(&mut self, horizon: u64) -> Result<()> {
        let expired =
            self.snapshots.iter().skip(1).take_while(|child| child.summary.since() <= horizon).count();
        self.snapshots.drain(..expired.max(self.snapshots.len().saturating_sub(MOST_SNAPSHOTS)));
        let older =
            self.snapshots.iter_mut().rev().skip(FULL_SNAPSHOTS).map(|snapshot| &mut snapshot.summary);
        older.take_while(|summary| summary.has_totals()).try_for_each(Summary::drop_totals)
    }

    /// Drops all snapshots but the current snapshot.
    pub fn thin(&mut self) {
        self.snapshots.drain(..self.snapshots.len().saturating_sub(1));
        self.properties.insert(THINNED.into(), "true".into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_snapshots(count: u64) -> Metadata {
        let snapshot = |id: u64| {
            let totals = ["data-files", "records", "delete-files", "position-deletes", "files-size"];
            let own = ["pg_arrow.version", "pg_arrow.lsn", "pg_arrow.spec", "pg_arrow.since"];
            let others = ["operation", "added-data-files", "added-records"];
            let names =
                own.into_iter().chain(others).map(String::from).chain(totals.map(|of| format!("total-{of}")));
            Snapshot {
                snapshot_id: id,
                sequence_number: id,
                parent_snapshot_id: Some(id - 1),
                timestamp_ms: 1_800_000_000_000,
                manifest_list: format!(
                    "s3://data/shop/public/orders/_iceberg/metadata/snap-{id}-{BLANK_CHECKSUM}.avro"
                ),
                schema_id: 0,
                summary: Summary::encode(
                    &names.map(|name| (name, id.to_string())).collect::<BTreeMap<_, _>>(),
                )
                .unwrap(),
                first_row_id: None,
                added_rows: None,
            }
        };
        Metadata { snapshots: (100_000..100_000 + count).map(snapshot).collect(), ..Metadata::default() }
    }

    #[test]
    fn a_file_stays_below_eight_megabytes_however_long_history_is_kept() {
        let mut metadata = with_snapshots(MOST_SNAPSHOTS as u64 + 10);
        metadata.expire(0).unwrap();
        assert_eq!(metadata.snapshots[0].snapshot_id, 100_010);
        let bytes = metadata.encode(1).unwrap().len();
        assert!(bytes < 8_000_000, "{bytes}");
    }

    #[test]
    fn a_file_is_not_ours_once_a_byte_or_its_number_has_changed() {
        let bytes = with_snapshots(1).encode(7).unwrap();
        assert!(Metadata::parse(bytes.clone(), 7).is_some() && Metadata::parse(bytes.clone(), 8).is_none());
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert!(Metadata::parse(changed, 7).is_none(), "at {at}");
        }
    }
}
