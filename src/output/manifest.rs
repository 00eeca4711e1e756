//! `_manifest.json`: what a folder of output holds, and so what the next run may replace.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::Path;
use std::{fs, io};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::WrittenSchemas;
use crate::model::{Description, Error, Lsn, Result};

pub const NAME: &str = "_manifest.json";

/// Written last: a folder that has it is complete.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Manifest {
    /// The version of this file's format.
    pub format: u32,
    /// For `changes`, the position that they come after; null when they start with a snapshot.
    /// For `export`, the same as `target_lsn`.
    pub base_lsn: Option<Lsn>,
    /// The position that the output reaches: the next `--from`. For an export from a server it is only
    /// an upper bound, read just after the snapshot was taken, and 0/0 if the server does not tell it.
    pub target_lsn: Lsn,
    /// The rows in all files.
    pub rows: u64,
    pub tables: Vec<OutputTable>,
    /// For changes that come straight from a server.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slot: Option<OutputSlot>,
    /// For a folder that the changes of a lake or an archive are added to. Its manifest lists no files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub series: Option<OutputSeries>,
    /// Stretches whose changes the output does not have. The command exits 3 if there is one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub gaps: Vec<OutputGap>,
    /// Selected tables that the output lacks, or that are not current in it. The command exits 3 if there is one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub left_out: Vec<LeftOutTable>,
    /// Tables that the lake's sync has never taken, or not yet at this position, and the unlogged tables that the
    /// default selection passes over in PostgreSQL's files. They do not change the exit status.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub not_synced: Vec<LeftOutTable>,
    /// What earlier runs have written into the folder and no later one has replaced, each with its own positions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<Manifest>,
    /// For a folder that changes are added to: the last run has ended, and so left no file that is past `target_lsn`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub finished: bool,
}

/// A stretch in which rows changed, and whose changes cannot be given.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct OutputGap {
    /// The changes up to this position are whole.
    pub after: Lsn,
    /// The changes after this position are whole.
    pub until: Lsn,
    /// What happened.
    pub reason: String,
    /// As `-t` takes it. Absent if the gap is in every table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table: Option<String>,
}

/// A selected table that is missing, in whole or in part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct LeftOutTable {
    /// As `-t` takes it.
    pub table: String,
    /// Why, and on further lines, the way out.
    pub reason: String,
}

/// The slot whose changes an output has.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct OutputSlot {
    pub name: String,
    /// Its server's system identifier.
    pub system: String,
    /// OUT is a folder, whose files are only added, and are not listed in its own manifest.
    pub series: bool,
    /// The slot remembers its exclusions, so a run that cannot find them is refused.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub remembered: bool,
}

/// What the next run needs to add to a folder of a lake's or an archive's changes. A slot remembers its own.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct OutputSeries {
    /// Whose changes they are.
    pub source: String,
    /// The timeline on which an archive has given them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeline: Option<u32>,
    /// The first run's `--from`, which later runs may repeat.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// Each `-T` and `--exclude-column`, which later runs must repeat or lift.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub exclusions: Vec<String>,
    /// What those have matched in an archive's catalog, so that it stays out under another name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exclusion_matches: Option<serde_json::Value>,
    #[serde(default, skip_serializing_if = "WrittenSchemas::is_empty")]
    pub written: WrittenSchemas,
}

/// Whose changes are added to a folder, and so must never be replaced.
#[derive(Clone, Debug)]
pub(super) enum SeriesOwner {
    Slot(String),
    Stored(String),
}

/// The files of one table.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct OutputTable {
    /// As `-t` takes it, or `query`.
    pub name: String,
    pub rows: u64,
    /// The table's columns changed within the range, and all rows have those at its end. From a slot: a file has
    /// other columns, or a wider numeric, than the table's file before it, which may be an earlier run's.
    pub schema_changed: bool,
    /// With the columns under their names in the files. There is no key if it changed within the range.
    #[serde(flatten)]
    pub description: Description,
    pub files: Vec<OutputFile>,
    /// The columns in which a rescued value has left a NULL. A key that has such a column no longer names one row.
    #[serde(skip)]
    pub nulled_columns: BTreeSet<String>,
}

/// One file of an output.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct OutputFile {
    /// Its name in the folder.
    pub path: String,
    pub rows: u64,
    pub bytes: u64,
}

impl LeftOutTable {
    /// Logs that it is left out, where that is no fault.
    pub(crate) fn announce(&self) {
        tracing::warn!("leaving out {}: {}", self.table, self.reason);
    }
}

impl OutputTable {
    pub fn new(name: String, files: Vec<OutputFile>) -> Self {
        let rows = files.iter().map(|file| file.rows).sum();
        Self {
            name,
            rows,
            schema_changed: false,
            description: Description::default(),
            files,
            nulled_columns: BTreeSet::new(),
        }
    }

    pub fn add_files(&mut self, files: Vec<OutputFile>) {
        self.rows += files.iter().map(|file| file.rows).sum::<u64>();
        self.files.extend(files);
    }

    pub fn described(self, description: Description) -> Self {
        Self { description, ..self }
    }
}

impl Manifest {
    pub fn new(base_lsn: Option<Lsn>, target_lsn: Lsn, tables: Vec<OutputTable>) -> Self {
        Self {
            format: 1,
            base_lsn,
            target_lsn,
            rows: tables.iter().map(|table| table.rows).sum(),
            tables,
            slot: None,
            series: None,
            gaps: Vec::new(),
            left_out: Vec::new(),
            not_synced: Vec::new(),
            earlier: Vec::new(),
            finished: false,
        }
    }

    pub fn to_json(&self) -> io::Result<Vec<u8>> {
        Ok([serde_json::to_vec_pretty(self)?, b"\n".to_vec()].concat())
    }

    fn series_owner(self) -> Option<SeriesOwner> {
        let slot = self.slot.map(|slot| SeriesOwner::Slot(slot.name));
        slot.or(self.series.map(|series| SeriesOwner::Stored(series.source)))
    }

    pub fn files(&self) -> impl Iterator<Item = &OutputFile> {
        self.tables.iter().flat_map(|table| &table.files)
    }
}

pub(super) fn check_folder(folder: &Path) -> Result<Option<SeriesOwner>> {
    let is_lake = folder.join("_pg_arrow").is_dir() || folder.iter().any(|part| part == "_pg_arrow");
    check(&folder.display(), is_lake, fs::read(folder.join(NAME)).ok().as_deref())
}

/// Refuses a lake, and a folder that another program describes. Returns whose changes are added to the folder.
pub(super) fn check(
    folder: &dyn Display,
    is_lake: bool,
    manifest: Option<&[u8]>,
) -> Result<Option<SeriesOwner>> {
    let why = match manifest.map(serde_json::from_slice::<Manifest>).transpose() {
        _ if is_lake => "it is a lake, which only sync writes".into(),
        Err(_) => format!("its {NAME} is not one of pg_arrow's"),
        Ok(manifest) => return Ok(manifest.and_then(Manifest::series_owner)),
    };
    Err(Error::refused(format!("cannot write into {folder}: {why}")).hint("Choose another folder."))
}

/// Whose changes a file of this name may hold, given the manifest beside it.
pub(super) fn owner_of_file(name: &str, manifest: impl FnOnce() -> Option<Vec<u8>>) -> Option<SeriesOwner> {
    let has_schema_and_table = name.matches('.').count() >= 2;
    let bytes = has_schema_and_table.then(manifest)??;
    serde_json::from_slice::<Manifest>(&bytes).ok()?.series_owner()
}

/// Nothing may replace the files of a series, or the manifest that says how far they reach.
pub(super) fn refuse_series_folder(out: &dyn Display, owner: Option<&SeriesOwner>) -> Result<()> {
    let what = match owner {
        None => return Ok(()),
        Some(SeriesOwner::Slot(name)) => format!("the changes of the slot {name}, which cannot be had again"),
        Some(SeriesOwner::Stored(source)) => format!("the changes of {source}, which a follower adds to"),
    };
    Err(Error::refused(format!("cannot write {out}: the folder has {what}")).hint("Choose another folder."))
}
