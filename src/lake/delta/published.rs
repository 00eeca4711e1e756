//! What a table's newest Delta and Iceberg version holds, and how a lake commit changes that.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Foreign;
use super::log::Signature;
use crate::lake::entry::TableUpdate;
use crate::lake::file_metadata::Liveness;
use crate::lake::layout::Arrangement;
use crate::lake::{FileKind, Header, SchemaVersion, Table};
use crate::model::{Description, Keep, Lsn, Time};

/// The default of `delta.deletedFileRetentionDuration`.
pub const DEFAULT_RETENTION_DAYS: u64 = 7;
/// Stands for `--keep forever`, for which Delta has no value.
const MOST_RETENTION_DAYS: u64 = 36_500;

/// A table as Delta and Iceberg show it. It lags the lake's table while that is behind.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct PublishedTable {
    /// How many versions the lake has given the table.
    pub versions: u64,
    #[serde(rename = "era")]
    pub schema_version: usize,
    pub arrangement: Arrangement,
    /// The lake commit that the last version was made for.
    pub commit: u64,
    /// The position of the last version's rows.
    pub position: Lsn,
    /// When that commit was written, in microseconds since 1970.
    pub written: i64,
    /// The data files by number, each with the dead rows that it was last added with.
    pub files: BTreeMap<u32, Liveness>,
    /// The last version has the same rows as the one before it, in other files.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_compaction: bool,
    /// The last version has withheld some of the live files.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_partial: bool,
    /// With the names that the columns have in files.
    #[serde(default, skip_serializing_if = "Description::is_empty")]
    pub description: Description,
    /// Absent for a table that version 0.1.0 has written last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protection: Option<Protection>,
    #[serde(default, skip_serializing_if = "Foreign::is_empty")]
    pub foreign: Foreign,
}

/// The files, columns and layout of one version of a table.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Contents {
    /// The data files by number, each with its dead rows in this version.
    pub files: BTreeMap<u32, Liveness>,
    pub schema_version: usize,
    pub arrangement: Arrangement,
    /// With the names that the columns have in files.
    pub description: Description,
}

/// Keeps other writers out of a Delta table, and tells other programs how long its history is kept.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Protection {
    pub retention_days: u64,
}

impl Protection {
    pub fn new(keep: Keep) -> Self {
        let days = keep.duration().map_or(u64::MAX, |keep| keep.as_secs().div_ceil(86_400));
        Self { retention_days: days.clamp(DEFAULT_RETENTION_DAYS, MOST_RETENTION_DAYS) }
    }
}

/// The lake commit that a version is made for.
pub struct CommitContext<'a> {
    /// Live files that the version is not to have.
    pub withheld: &'a BTreeSet<u32>,
    pub commit: u64,
    pub position: Lsn,
    pub written: Time,
    pub protection: Option<Protection>,
    pub is_compaction: bool,
}

/// What one version changes in a table.
#[derive(Clone, Debug)]
pub struct Step {
    /// The table's place in the lake.
    pub table: usize,
    /// It changes the columns, the layout, the description or the protection.
    pub new_schema: bool,
    pub removed: Vec<(u32, Liveness)>,
    pub added: Vec<u32>,
    /// It changes no row, though columns may have been renamed, widened or dropped.
    pub is_compaction: bool,
    /// The signature of the version before.
    pub previous: Signature,
    /// It is the first version with a `Protection`. Readers must not go back to the statistics that came before.
    pub needs_checkpoint: bool,
}

impl Header {
    /// Whether both headers have the table halted at the same position, with the same columns and layout.
    pub(in crate::lake) fn ends_like(&self, other: &Self) -> bool {
        self.halt.is_some()
            && other.halt.is_some()
            && self.spans == other.spans
            && self.current_schema_version() == other.current_schema_version()
            && self.arrangement == other.arrangement
    }
}

impl PublishedTable {
    pub fn delta_version(&self) -> Option<u64> {
        Some(self.versions.checked_sub(1)? + self.foreign.versions)
    }

    pub fn signature(&self) -> Signature {
        Signature { commit: self.commit, position: self.position }
    }

    /// Whether a halted table's live files are just the published files, with nothing after its last known position.
    /// They can then be rewritten at that position.
    pub fn is_last_state_of(&self, table: &Table) -> bool {
        let Table { header, past, .. } = table;
        let end = header.spans.last().and_then(|span| span.to);
        header.halt.is_some()
            && end >= Some(past.changed.max(past.carried))
            && (self.schema_version, self.arrangement)
                == (header.current_schema_version(), header.arrangement)
            && self.has_files_of(table)
    }

    /// Whether the published files are the table's live files, with the same dead rows.
    pub fn has_files_of(&self, table: &Table) -> bool {
        let live = table.numbered().filter(|(_, file)| file.is_live());
        let published = self.files.iter().map(|(&number, liveness)| (number, liveness));
        self.versions > 0 && live.map(|(number, file)| (number, &file.liveness)).eq(published)
    }

    /// Whether an update, which is yet to be applied, only rewrites the files of a halted table's last state.
    pub fn is_rewritten_by(&self, update: &TableUpdate, table: &Table) -> bool {
        update.header.as_ref().is_none_or(|header| header.ends_like(&table.header))
            && !update.added.is_empty()
            && update.added.iter().all(|file| file.kind == FileKind::Carried && file.is_live())
            && self.is_last_state_of(table)
    }

    /// Catches up with the table's live files. `None` if that makes no new version.
    pub fn advance(&mut self, index: usize, table: &Table, context: &CommitContext<'_>) -> Option<Step> {
        let header = &table.header;
        let live =
            table.numbered().filter(|(number, file)| file.is_live() && !context.withheld.contains(number));
        let contents = Contents {
            files: live.map(|(number, file)| (number, file.liveness.clone())).collect(),
            schema_version: header.current_schema_version(),
            arrangement: header.arrangement,
            description: header.stored_description(),
        };
        self.is_partial = !context.withheld.is_empty();
        self.replace_contents(index, header, contents, context)
    }

    /// Makes a version with these contents. `None` if the last version has them already.
    pub fn replace_contents(
        &mut self,
        index: usize,
        header: &Header,
        contents: Contents,
        context: &CommitContext<'_>,
    ) -> Option<Step> {
        let mut step = self.step(index, context);
        step.is_compaction = context.is_compaction;
        step.new_schema |= self.schema_version != contents.schema_version
            || self.arrangement != contents.arrangement
            || self.description != contents.description;
        self.schema_version = contents.schema_version;
        self.arrangement = contents.arrangement;
        self.description = contents.description;
        if step.new_schema {
            self.drop_outdated_comments(header);
        }
        let before = std::mem::replace(&mut self.files, contents.files);
        let added = self.files.iter().filter(|(number, liveness)| before.get(number) != Some(liveness));
        step.added = added.map(|(&number, _)| number).collect();
        step.removed = before
            .into_iter()
            .filter(|(number, liveness)| self.files.get(number) != Some(liveness))
            .collect();
        self.take_step(step, context)
    }

    /// Records what a restore of the Delta log has kept of other programs' commits.
    pub fn record_foreign(&mut self, foreign: Foreign, header: &Header) {
        self.foreign = foreign;
        self.drop_outdated_comments(header);
    }

    fn drop_outdated_comments(&mut self, header: &Header) {
        let schema_version = header.schema_versions.get(self.schema_version);
        let columns = || schema_version.map(SchemaVersion::stored_names).unwrap_or_default();
        self.foreign.drop_outdated_comments(&self.description, columns);
    }

    /// Makes a version for a new protection, whether or not the table is current. `None` if the table has that
    /// protection already.
    pub fn protect(&mut self, index: usize, context: &CommitContext<'_>) -> Option<Step> {
        let step = Some(self.step(index, context)).filter(|_| self.versions > 0)?;
        self.take_step(step, context)
    }

    /// The next version, if nothing but its protection were to change.
    fn step(&self, index: usize, context: &CommitContext<'_>) -> Step {
        Step {
            table: index,
            new_schema: self.versions == 0 || self.protection != context.protection,
            removed: Vec::new(),
            added: Vec::new(),
            is_compaction: false,
            previous: self.signature(),
            needs_checkpoint: self.versions > 0 && self.protection.is_none() && context.protection.is_some(),
        }
    }

    /// Counts the step as the newest version, unless it changes nothing.
    fn take_step(&mut self, step: Step, context: &CommitContext<'_>) -> Option<Step> {
        if !step.new_schema && step.added.is_empty() && step.removed.is_empty() {
            return None;
        }
        self.versions += 1;
        self.commit = context.commit;
        self.position = context.position;
        self.written = context.written.0;
        self.is_compaction = step.is_compaction;
        self.protection = context.protection;
        Some(step)
    }
}
