//! All that the catalog says about a streamed table, in a form that can be compared with an older reading.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Attribute;
use crate::model::TableName;
use crate::types::{Column, ColumnRules};

/// One reading of a streamed table's catalog entries. A lake stores the reading that its rows correspond to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SourceTable {
    pub oid: u32,
    pub name: TableName,
    /// Only its inserts are streamed.
    pub append: bool,
    /// What only a comparison with the source can find, if the stream lacks any of its changes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compared: Option<Compared>,
    /// A key names one row in the whole table, not one in each partition.
    pub unique: bool,
    /// No partition is excluded, so one that turns up later is new.
    pub whole: bool,
    /// The columns that the lake stores.
    pub attributes: Vec<Attribute>,
    /// The columns that the server sends and the lake leaves out. Columns that only inheritance children have
    /// are among them, with negative numbers.
    pub excluded: Vec<Attribute>,
    /// The highest column number ever used, which reveals a column that was added and dropped again.
    pub last_number: i16,
    /// The relations that its changes come from, by oid: its partitions, or else the table itself and the
    /// inheritance children whose rows it has.
    pub leaves: BTreeMap<u32, Leaf>,
}

/// Why a table is kept by comparison.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Compared {
    /// It has no replica identity, so only its inserts and truncations are streamed.
    Keyless,
    /// It is unlogged or a materialized view. Nothing is streamed, and its rows change only by transactions.
    Stored,
    /// It is a view or a foreign table. Nothing is streamed, and its rows can change at any time.
    Computed,
}

impl Compared {
    /// A table with no more rows than this is compared in every run.
    pub const SMALL_TABLE_ROWS: u64 = 1_000_000;
}

/// A relation that a table's changes are sent for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Leaf {
    pub name: TableName,
    /// Its `relfilenode`, which changes when it is truncated or rewritten.
    pub file: u32,
    /// Its TOAST table, which ALTER TABLE replaces, and TRUNCATE and VACUUM FULL do not.
    pub toast: u32,
    /// How it got its present file, as far as that is known. This matters only if it has no TOAST table.
    #[serde(default, skip_serializing_if = "FileOrigin::is_unknown")]
    pub file_origin: FileOrigin,
    /// A digest of the versions of its rows in `pg_attribute`.
    pub columns_version: String,
    /// The table's column numbers in the order in which this leaf sends them.
    pub order: Vec<i16>,
    /// The versions of the catalog rows that attach it to the table.
    pub attachment: String,
    /// The partitions whose changes are sent under its name, under `publish_via_partition_root`.
    pub heaps: Vec<u32>,
    /// It has been a logged partition of the table since it was created, so all its rows were sent.
    pub born_attached: bool,
    /// The catalog rows that put it in the publication; for wal2json, those that name it and its columns.
    pub membership: Vec<String>,
    /// The publication lists it by name, so it cannot be made unlogged.
    pub pinned: bool,
    /// The publication's row filter.
    pub filter: Option<String>,
    /// The oid of its primary key and the numbers of the key's columns, unless it is deferrable.
    pub primary_key: Option<(u32, Vec<i16>)>,
    /// The numbers of the columns that identify a row; none if only the whole row does.
    pub key: Vec<i16>,
    /// The value that rows older than a column have in it, by column number, where that is not NULL.
    pub missing: BTreeMap<i16, String>,
    /// For a leaf that is append-only or has a TOAST table: the version of each column's row in
    /// `pg_attribute`, by the table's column number.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub column_versions: BTreeMap<i16, u32>,
    /// The tables that it is a partition or a child of, other than the streamed table. Their exclusions hold
    /// for it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ancestors: Vec<TableName>,
    /// A digest of the settings of the user's functions, if a generated column that is not sent calls any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub function_settings: Option<String>,
    /// It is the root of a TimescaleDB hypertable, so any rows that it once had have been moved to its chunks.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_chunks: bool,
}

impl Leaf {
    /// The oids of the relations that hold its rows, given its own.
    pub fn heaps_or(&self, oid: u32) -> impl Iterator<Item = u32> {
        self.heaps.iter().copied().chain(self.heaps.is_empty().then_some(oid))
    }
}

/// How a leaf got its file. A TRUNCATE in the stream accounts for a new file only if the table was not
/// rewritten afterwards, as SET LOGGED does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum FileOrigin {
    /// It may come from a rewrite.
    #[default]
    Unknown,
    /// A TRUNCATE made it.
    Truncate,
    /// This transaction was the last to alter the table, and has not rewritten it twice.
    Transaction(u32),
}

impl FileOrigin {
    pub fn is_unknown(&self) -> bool {
        *self == Self::Unknown
    }

    /// Whether all rows in the file were sent, given that the stream had a TRUNCATE in this transaction.
    pub fn is_explained_by(self, xid: u32) -> bool {
        self == Self::Truncate || self == Self::Transaction(xid)
    }
}

impl SourceTable {
    pub fn columns(&self) -> Vec<Column> {
        self.attributes.iter().map(|attribute| attribute.column.clone()).collect()
    }

    /// Whether any of its changes come through the slot.
    pub fn is_streamed(&self) -> bool {
        matches!(self.compared, None | Some(Compared::Keyless))
    }

    /// Whether no update or delete of it is taken from the slot, so that it needs no replica identity.
    pub fn has_only_inserts(&self) -> bool {
        self.append || self.compared.is_some()
    }

    /// Whether an insert that the slot gives is taken, or else an update or a delete.
    #[inline]
    pub fn takes_change(&self, is_insert: bool) -> bool {
        if is_insert { self.is_streamed() } else { !self.has_only_inserts() }
    }

    /// The place of a column in `attributes`.
    pub fn position(&self, number: i16) -> Option<usize> {
        self.attributes.binary_search_by_key(&number, |attribute| attribute.number).ok()
    }

    pub fn attribute(&self, number: i16) -> Option<&Attribute> {
        self.position(number).map(|at| &self.attributes[at])
    }

    /// A column by its number, whether it is stored or excluded.
    pub fn sent_attribute(&self, number: i16) -> Option<&Attribute> {
        self.attribute(number).or_else(|| self.excluded.iter().find(|attribute| attribute.number == number))
    }

    /// Whether the table has neither partitions nor the rows of inheritance children.
    pub fn is_plain(&self) -> bool {
        self.leaves.len() == 1 && self.leaves.contains_key(&self.oid)
    }

    /// The tables that this table is itself a child or a partition of.
    pub fn ancestors(&self) -> &[TableName] {
        self.leaves.get(&self.oid).map_or(&[], |own| &own.ancestors)
    }

    /// Whether this reading is older than a rule that excludes one of the leaf's columns.
    pub fn predates(&self, rules: &ColumnRules, leaf: u32) -> bool {
        let relatives =
            self.leaves.get(&leaf).into_iter().flat_map(|leaf| leaf.ancestors.iter().chain([&leaf.name]));
        let is_ruled =
            |table| self.attributes.iter().any(|attribute| rules.excludes(table, &attribute.column.name));
        relatives.chain([&self.name]).any(is_ruled)
    }

    /// The places of the generated columns that the leaf's changes lack.
    pub fn unsent(&self, leaf: u32) -> Vec<usize> {
        let sent = |attribute: &Attribute| {
            // A leaf that has left the table was sent like the others.
            self.leaves
                .get(&leaf)
                .or(self.leaves.values().next())
                .is_none_or(|leaf| leaf.order.contains(&attribute.number))
        };
        (0..self.attributes.len())
            .filter(|&at| self.attributes[at].generated.is_some() && !sent(&self.attributes[at]))
            .collect()
    }

    /// Whether a column has a type that can be read only as text.
    pub fn needs_text(&self) -> bool {
        self.attributes.iter().any(|attribute| !attribute.column.pg_type.has_binary_decoder())
    }
}
