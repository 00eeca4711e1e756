//! The columns of the files that a stream has written so far, with which its next files are compared.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::OutputTable;
use crate::model::TableName;
use crate::types::{Column, Width};

/// What each table's last file was like, by the table's name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WrittenSchemas(BTreeMap<String, WrittenTable>);

/// What one table's last file was like.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WrittenTable {
    /// A checksum of the names and types of its columns.
    columns: u32,
    /// The widest that each numeric without a usable precision has been written in, by the column's name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub widths: BTreeMap<String, Width>,
    /// The columns in which a rescued value has left a NULL, in any file of a folder.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    nulled_columns: BTreeSet<String>,
}

fn checksum(columns: &[Column]) -> u32 {
    let text: String =
        columns.iter().map(|column| format!("{}\0{}\0", column.name, column.type_name)).collect();
    crc32fast::hash(text.as_bytes())
}

impl WrittenSchemas {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Gives both this and the manifest's entry the nulled columns of either.
    pub fn share_nulled_columns(&mut self, table: &mut OutputTable) {
        if let Some(written) = self.0.get_mut(&table.name) {
            written.nulled_columns.append(&mut table.nulled_columns);
            table.nulled_columns.clone_from(&written.nulled_columns);
        }
    }

    /// A table that is new is taken to have had these `columns`.
    pub fn table(&mut self, name: &TableName, columns: &[Column]) -> &mut WrittenTable {
        let new = || WrittenTable {
            columns: checksum(columns),
            widths: BTreeMap::new(),
            nulled_columns: BTreeSet::new(),
        };
        self.0.entry(name.to_string()).or_insert_with(new)
    }
}

impl WrittenTable {
    /// Returns whether they differ from those that the table had last.
    pub fn note_columns(&mut self, columns: &[Column]) -> bool {
        let columns = checksum(columns);
        std::mem::replace(&mut self.columns, columns) != columns
    }
}
