//! All that the log says about a table besides its files: its columns, and the positions at which it can be read.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::comparisons::Comparisons;
use super::layout::Arrangement;
use super::partial_copy::PartialCopy;
use super::partition::Partitioning;
use super::schema_version::SchemaVersion;
use crate::model::{Description, Error, Lsn, Result, TableName};
use crate::schema::{SourceTable, StreamEvidence};
use crate::store::Stored;

/// A table's name, columns, layout and readable stretches.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Header {
    pub name: TableName,
    /// Its folder, below the lake's root.
    pub folder: String,
    #[serde(rename = "eras")]
    pub schema_versions: Vec<SchemaVersion>,
    /// What the source's catalog said at the last check. Null while the whole table awaits a snapshot, or is retired.
    pub source: Option<SourceTable>,
    /// While there is no `source`: whether the last known key named one row in the whole table.
    pub was_unique: bool,
    /// The leaves that have their snapshot, with its position. Their changes apply from there.
    #[serde(rename = "based")]
    pub snapshotted: BTreeMap<u32, Lsn>,
    /// The stretches in which the table can be read. The last is open while the table is current.
    pub spans: Vec<Span>,
    /// The lake's position when the table joined it. Its initial snapshot lies after that.
    pub joined: Lsn,
    /// The next span cannot start before this position.
    pub unknown_until: Lsn,
    /// Why the table is not current.
    pub halt: Option<Halt>,
    /// Every way in which it has been partitioned, oldest first.
    pub partitionings: Vec<Partitioning>,
    pub arrangement: Arrangement,
    /// A `--partition-by` rule that is not followed, and the limit that the table has passed under it.
    pub outgrown: Option<(String, String)>,
    /// By leaf, the files with the changes that wait for its copy, oldest first.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub parked: BTreeMap<u32, Vec<Stored>>,
    /// How far the copy that it awaits has come.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copy: Option<PartialCopy>,
    /// Where its feed lacks something that the server sent, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub holes: Vec<Hole>,
    /// While it awaits a new copy: what the catalog said when its rows were last right.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub former: Option<SourceTable>,
    /// While it is halted: the inputs of each generated column, which must go with any of them that is excluded.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub generated_from: BTreeMap<String, Vec<String>>,
    /// Its comments and its key, with the columns under their names at the source.
    #[serde(default, skip_serializing_if = "Description::is_empty")]
    pub description: Description,
    /// If it has had another key, or none: the position from which the present key is known to be unique.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_since: Option<Lsn>,
    /// What comparing it with the source has found, if it is or has been kept that way.
    #[serde(default, skip_serializing_if = "Comparisons::is_empty")]
    pub comparisons: Comparisons,
    /// Set while it is behind so that the other tables need not wait for its migration.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub postponed: Option<PostponedMigration>,
}

/// A migration that commits have passed. The table keeps its rows, and the changes that do not fit them are parked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PostponedMigration {
    /// The last commit at which the catalog agreed with `source`.
    pub since: Lsn,
    /// Why the table must be copied, whatever the catalog says next.
    pub copy_reason: Option<String>,
    /// What the stream has shown after `since`.
    #[serde(default)]
    pub evidence: StreamEvidence,
}

/// A stretch of the change feed in which changes are missing, or lack a value. The table is right again at its end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Hole {
    pub from: Lsn,
    /// Null until the table has been copied again.
    pub until: Option<Lsn>,
    /// The column whose values are missing. Null if whole changes are.
    pub column: Option<String>,
    pub reason: String,
    /// It lacks only updates of rows that the feed has yet to introduce, and that the copy at its end gives whole.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub superseded: bool,
}

/// A stretch of positions at which a table can be read.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Span {
    pub from: Lsn,
    /// Inclusive. Null while the table is current.
    pub to: Option<Lsn>,
}

/// Why a table is not current. It is either behind, and awaits a snapshot, or retired.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Halt {
    pub reason: String,
    /// It has left the selection or the source, and awaits no snapshot.
    pub retired: bool,
    /// It is still selected and may still be changing, but cannot be streamed.
    pub unfit: bool,
}

impl Header {
    /// The header of a table that joins the lake at a position, and awaits its initial snapshot.
    pub fn new(name: TableName, folder: String, joined: Lsn) -> Self {
        let halt = Some(Halt { reason: "it has not been copied yet".into(), retired: false, unfit: false });
        Self { name, folder, joined, halt, ..Self::default() }
    }

    pub fn schema_version(&self, index: usize) -> Result<&SchemaVersion> {
        self.schema_versions
            .get(index)
            .ok_or_else(|| Error::malformed(format!("the lake lacks columns of {}", self.name)))
    }

    /// The place of the last schema version.
    pub fn current_schema_version(&self) -> usize {
        self.schema_versions.len().saturating_sub(1)
    }

    /// Its description, with the columns of any of its schema versions.
    pub fn description_in(&self, schema_version: &SchemaVersion) -> Description {
        let Some(last) = self.schema_versions.last() else { return Description::default() };
        let names = schema_version.columns.iter().enumerate().filter_map(|(at, column)| {
            Some((&last.columns[last.position_of(schema_version, at)?].name, &column.name))
        });
        self.description.project(names)
    }

    /// Its description, under the names that the current columns have in files.
    pub fn stored_description(&self) -> Description {
        self.schema_versions.last().map(|current| current.describe(&self.description)).unwrap_or_default()
    }

    /// The place of the schema version that holds at a position.
    pub fn schema_version_at(&self, position: Lsn) -> usize {
        self.schema_versions.iter().rposition(|schema_version| schema_version.since <= position).unwrap_or(0)
    }

    /// The places of the leaf's key columns. Empty if only the whole row names a row.
    pub fn key_of(&self, leaf: u32) -> Vec<usize> {
        let key = |source: &SourceTable| {
            source.leaves.get(&leaf)?.key.iter().map(|&number| source.position(number)).collect()
        };
        self.source.as_ref().and_then(key).unwrap_or_default()
    }

    /// Whether the table is known before and after a position, but not at it.
    pub fn is_between_spans(&self, position: Lsn) -> bool {
        self.spans.windows(2).any(|pair| pair[0].to < Some(position) && position < pair[1].from)
    }

    /// Whether it awaits the lake's first copy, with which the feed begins.
    pub fn is_in_first_sync(&self) -> bool {
        self.spans.is_empty() && self.joined == Lsn::default()
    }

    pub fn is_append_only(&self) -> bool {
        self.source.as_ref().is_some_and(|source| source.append)
    }

    /// Opens a hole. It lasts until it is closed, since a missing value can be handed down to later changes.
    pub fn note_hole(&mut self, from: Lsn, column: Option<&str>, reason: &str) {
        let is_open =
            |hole: &&mut Hole| hole.until.is_none() && !hole.superseded && hole.column.as_deref() == column;
        match self.holes.iter_mut().find(is_open) {
            Some(hole) => hole.from = hole.from.min(from),
            None => self.holes.push(Hole {
                from,
                until: None,
                column: column.map(str::to_owned),
                reason: reason.to_owned(),
                superseded: false,
            }),
        }
    }

    /// Notes that an update has been left out, since the lake has never had its row and it lacks a TOAST value.
    pub fn note_superseded_changes(&mut self, from: Lsn) {
        match self.holes.iter_mut().find(|hole| hole.until.is_none() && hole.superseded) {
            Some(hole) => hole.from = hole.from.min(from),
            None => self.holes.push(Hole {
                from,
                until: None,
                column: None,
                reason: "updates of rows that no copy had brought yet came without their TOAST values".into(),
                superseded: true,
            }),
        }
    }

    /// Ends the open holes at a position.
    pub fn close_holes(&mut self, position: Lsn) {
        self.holes.iter_mut().for_each(|hole| _ = hole.until.get_or_insert(position));
    }

    pub fn is_retired(&self) -> bool {
        self.halt.as_ref().is_some_and(|halt| halt.retired)
    }

    /// Whether the commit that follows the position `before` publishes the table. A table that is behind keeps showing
    /// its last right state.
    pub fn is_published(&self, before: Lsn) -> bool {
        self.spans.last().is_some_and(|span| span.to.is_none_or(|end| end > before && self.is_retired()))
    }

    /// Whether one span covers everything from `from` to `to`.
    pub fn is_known(&self, from: Lsn, to: Lsn) -> bool {
        self.spans.iter().any(|span| span.from <= from && span.to.is_none_or(|end| to <= end))
    }

    /// The last position at which the table can be read, in a lake that stands at `position`.
    pub fn last_known(&self, position: Lsn) -> Option<Lsn> {
        self.spans.last().map(|span| span.to.unwrap_or(position))
    }

    /// What is left of the spans in a history that starts at `horizon`. The last state is always left.
    pub fn spans_from(&self, horizon: Lsn) -> Vec<Span> {
        let is_left = |&(at, span): &(usize, &Span)| at + 1 == self.spans.len() || span.to >= Some(horizon);
        let cut = |(_, span): (usize, &Span)| Span {
            from: span.from.max(span.to.map_or(horizon, |end| end.min(horizon))),
            to: span.to,
        };
        self.spans.iter().enumerate().filter(is_left).map(cut).collect()
    }

    /// Marks what lies between `after` and `until` as not known.
    pub fn forget(&mut self, after: Lsn, until: Lsn) {
        self.spans.retain(|span| span.from <= after);
        if let Some(span) = self.spans.last_mut() {
            span.to = Some(span.to.map_or(after, |end| end.min(after)));
        }
        self.unknown_until = self.unknown_until.max(until);
    }

    /// Stops the whole table: it awaits a snapshot, or is retired.
    pub fn halt(&mut self, halt: Halt) {
        self.snapshotted.clear();
        self.copy = None;
        self.postponed = None;
        self.was_unique = self.source.as_ref().map_or(self.was_unique, |source| source.unique);
        let last = self.source.take().filter(|_| !self.spans.is_empty());
        self.generated_from.extend(last.iter().flat_map(generated_from));
        self.former = self.former.take().or(last).filter(|_| !halt.retired || halt.unfit);
        self.halt = Some(halt);
    }

    /// The leaves that await a snapshot.
    pub fn leaves_awaiting_snapshot(&self) -> impl Iterator<Item = u32> {
        self.source
            .iter()
            .flat_map(|source| source.leaves.keys().copied())
            .filter(|leaf| !self.snapshotted.contains_key(leaf))
    }

    /// Makes the table current again if every leaf has its snapshot, and no migration has been postponed.
    pub fn resume(&mut self) {
        if self.source.is_some()
            && self.postponed.is_none()
            && self.leaves_awaiting_snapshot().next().is_none()
        {
            self.halt = None;
            self.copy = None;
            self.former = None;
            self.generated_from.clear();
            if self.spans.last().is_none_or(|span| span.to.is_some()) {
                self.spans.push(Span { from: self.unknown_until, to: None });
            }
        }
    }
}

/// The name of each generated column, with those of its inputs.
fn generated_from(source: &SourceTable) -> impl Iterator<Item = (String, Vec<String>)> {
    source.attributes.iter().filter_map(|attribute| {
        let inputs = attribute.generated.as_ref()?.inputs.iter();
        let inputs =
            inputs.filter_map(|&(number, _)| Some(source.sent_attribute(number)?.column.name.clone()));
        Some((attribute.column.name.clone(), inputs.collect()))
    })
}
