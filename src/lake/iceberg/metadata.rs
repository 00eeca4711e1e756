//! A table's metadata file: its schemas, and its latest snapshots.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::folder::Folder;
use super::manifest::{Content, Manifest};
use super::schema::schema;
use super::snapshot::{Target, entries};
use super::spec::{BEFORE_FIELDS, Spec};
use crate::lake::Header;
use crate::model::{Error, Result};

/// Each commit writes them all again. An older one is still read through its own version's metadata file.
pub const SNAPSHOTS_KEPT: usize = 64;
pub const COMMIT: &str = "pg_arrow.version";
const SPEC: &str = "pg_arrow.spec";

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
    pub schema_id: usize,
    pub summary: BTreeMap<String, String>,
}

impl Snapshot {
    pub fn new(target: Target<'_>, parent: Option<&Self>, operation: &str, manifests: &[Manifest]) -> Self {
        let Target { folder, shown, version, .. } = target;
        let (data, deletes) = (|| entries(manifests, Content::Data), || entries(manifests, Content::Deletes));
        let totals = [
            ("total-data-files", data().count() as u64),
            ("total-records", data().map(|entry| entry.rows).sum()),
            ("total-delete-files", deletes().count() as u64),
            ("total-position-deletes", deletes().map(|entry| entry.rows).sum()),
            ("total-equality-deletes", 0),
            ("total-files-size", data().chain(deletes()).map(|entry| entry.bytes).sum()),
            (COMMIT, shown.commit),
            (SPEC, shown.arrangement.spec as u64),
        ];
        let summary = (totals.into_iter().map(|(name, total)| (name, total.to_string())))
            .chain([("operation", operation.to_owned()), ("pg_arrow.lsn", shown.position.to_string())]);
        Self {
            snapshot_id: version,
            sequence_number: version,
            parent_snapshot_id: parent.map(|parent| parent.snapshot_id),
            // Readers refuse times that run backwards.
            timestamp_ms: (shown.written / 1000)
                .max(parent.map_or(0, |parent| parent.timestamp_ms.saturating_add(1))),
            manifest_list: folder.path(&folder.list_key(version, shown)),
            schema_id: shown.era,
            summary: summary.map(|(name, value)| (name.to_owned(), value)).collect(),
        }
    }

    /// The lake commit that it shows.
    pub fn commit(&self) -> Option<u64> {
        self.summary.get(COMMIT)?.parse().ok()
    }

    /// The id of its partition spec.
    pub fn spec(&self) -> usize {
        self.summary.get(SPEC).and_then(|id| id.parse().ok()).unwrap_or(0)
    }
}

/// How many snapshots, given by their lake commits, the one that shows commit `horizon` has replaced.
pub fn expired(commits: impl Iterator<Item = Option<u64>>, horizon: u64) -> usize {
    commits.skip(1).take_while(|commit| commit.is_some_and(|commit| commit <= horizon)).count()
}

/// What is read back from a metadata file.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Metadata {
    pub location: String,
    pub last_column_id: u64,
    pub schemas: Vec<Value>,
    /// There is one.
    pub partition_specs: Vec<Value>,
    /// Oldest first.
    pub snapshots: Vec<Snapshot>,
}

impl Metadata {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        serde_json::from_slice(bytes).map_err(Error::malformed)
    }

    /// What its paths start with.
    pub fn lake(&self, folder: Folder<'_>) -> &str {
        self.location.strip_suffix(&format!("/{}/_iceberg", folder.table)).unwrap_or_default()
    }

    pub fn read(folder: Folder<'_>, version: u64) -> Result<Self> {
        folder.read(&folder.metadata_key(version), |bytes| Self::parse(&bytes))
    }
}

/// The last of the `snapshots` is the current one.
pub fn encode(folder: Folder<'_>, uuid: &str, header: &Header, snapshots: &[Snapshot]) -> Result<Vec<u8>> {
    let current = snapshots.last().ok_or_else(|| Error::malformed("it has no snapshot"))?;
    let spec = Spec::new(header, current.spec(), current.schema_id)?;
    let eras: BTreeSet<usize> = snapshots.iter().map(|snapshot| snapshot.schema_id).collect();
    let logged = |snapshot: &Snapshot| json!({"snapshot-id": snapshot.snapshot_id, "timestamp-ms": snapshot.timestamp_ms});
    let metadata = json!({
        "format-version": 2,
        "table-uuid": uuid,
        "location": folder.location(),
        "last-sequence-number": current.sequence_number,
        "last-updated-ms": current.timestamp_ms,
        "last-column-id": header.eras.iter().take(current.schema_id.saturating_add(1)).map(|era| era.last_id()).max(),
        "current-schema-id": current.schema_id,
        "schemas": eras.into_iter().map(|era| schema(header, era)).collect::<Result<Vec<_>>>()?,
        "default-spec-id": spec.id,
        "partition-specs": [spec.to_json()],
        "last-partition-id": BEFORE_FIELDS + spec.id,
        "default-sort-order-id": 0,
        "sort-orders": [{"order-id": 0, "fields": []}],
        // The files are the lake's: no engine's upkeep or DROP TABLE may delete them.
        "properties": {"gc.enabled": "false"},
        "current-snapshot-id": current.snapshot_id,
        "refs": {"main": {"snapshot-id": current.snapshot_id, "type": "branch"}},
        "snapshots": snapshots,
        "snapshot-log": snapshots.iter().map(logged).collect::<Value>(),
        "metadata-log": [],
    });
    Ok(metadata.to_string().into_bytes())
}
