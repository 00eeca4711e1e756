//! Another program's commit to a table's folder: what harm it has done, and what of it is kept.

use std::collections::{BTreeMap, HashSet};
use std::io::Read;

use serde::Deserialize;
use serde_json::Value;

use super::folder::Folder;
use super::metadata::Metadata;
use super::schema::{are_alike, columns_of};
use crate::model::Result;

/// The most that a compressed file is unpacked to.
const MOST_BYTES: u64 = 1 << 28;

/// The newest metadata file of a table, where that is not ours.
pub struct Foreign {
    pub key: String,
    /// `None` if it is not Iceberg's metadata.
    table: Option<ForeignTable>,
}

/// The parts of another program's metadata file that we look at.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct ForeignTable {
    format_version: u8,
    table_uuid: String,
    current_schema_id: u64,
    schemas: Vec<Value>,
    default_spec_id: u64,
    properties: BTreeMap<String, String>,
    current_snapshot_id: Option<i64>,
    refs: BTreeMap<String, Value>,
    snapshots: Vec<ForeignSnapshot>,
    statistics: Vec<Value>,
    partition_statistics: Vec<Value>,
    metadata_log: Vec<Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct ForeignSnapshot {
    snapshot_id: i64,
    manifest_list: String,
}

impl ForeignTable {
    fn schema(&self) -> &Value {
        self.schemas
            .iter()
            .find(|schema| schema["schema-id"] == self.current_schema_id)
            .unwrap_or(&Value::Null)
    }

    fn current_list(&self) -> Option<&String> {
        let current = self.snapshots.iter().find(|one| Some(one.snapshot_id) == self.current_snapshot_id);
        current.map(|current| &current.manifest_list)
    }
}

impl Foreign {
    pub fn read(folder: Folder<'_>, key: String) -> Result<Self> {
        let bytes = folder.store.get(&key)?.unwrap_or_default();
        let unzipped = || serde_json::from_reader(flate2::read::GzDecoder::new(&bytes[..]).take(MOST_BYTES));
        let table = serde_json::from_slice(&bytes).or_else(|_| unzipped()).ok();
        Ok(Self { key, table })
    }

    /// Says what is wrong with the file, as the end of a sentence that starts with its name. `None` if readers find the
    /// same table in it as in `ours`.
    pub fn harm(&self, ours: Option<&Metadata>) -> Option<&'static str> {
        let Some(theirs) = &self.table else { return Some("is damaged") };
        let Some(ours) = ours.filter(|ours| ours.table_uuid == theirs.table_uuid) else {
            return Some("is damaged, or was written by another program");
        };
        if theirs.current_list() != ours.snapshots.last().map(|last| &last.manifest_list) {
            // Every library names the file that it has replaced.
            Some(match theirs.metadata_log.is_empty() {
                true => "is damaged, or was written by another program",
                false => "was written by another program, which has changed the table's rows or files",
            })
        } else if !are_alike(columns_of(theirs.schema()), columns_of(ours.schema())) {
            Some("was written by another program, which has changed the table's columns")
        } else if theirs.format_version != ours.format_version
            || theirs.default_spec_id != ours.default_spec_id
        {
            Some(
                "was written by another program, which has changed the table's format version or partitioning",
            )
        } else if theirs.metadata_log.is_empty() {
            Some("is damaged, or was written by another program")
        } else {
            None
        }
    }

    /// Gives `ours` the file's comments, properties, tags and statistics. Tags and statistics of foreign snapshots are
    /// dropped later, with those snapshots.
    pub fn merge_into(self, folder: Folder<'_>, ours: &mut Metadata) -> Result<()> {
        let is_commit =
            |theirs: &ForeignTable| theirs.table_uuid == ours.table_uuid && !theirs.metadata_log.is_empty();
        let Some(theirs) = self.table.filter(is_commit) else { return Ok(()) };
        ours.adopt_description(&theirs.properties, theirs.schema())?;
        // If the program has expired snapshots of ours, it may have deleted their files.
        let listed: HashSet<_> = theirs.snapshots.iter().map(|snapshot| &snapshot.manifest_list).collect();
        for at in (0..ours.snapshots.len()).rev() {
            let list = &ours.snapshots[at].manifest_list;
            if !listed.contains(list) && !folder.store.exists(ours.folder(folder).key_of(list)?)? {
                ours.snapshots.drain(..=at);
                break;
            }
        }
        ours.refs = theirs.refs;
        ours.statistics = theirs.statistics;
        ours.partition_statistics = theirs.partition_statistics;
        Ok(())
    }
}
