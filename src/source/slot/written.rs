//! What a slot remembers of the files that it has written, so that the next ones can be held against them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::source::changes::ChangeSchema;
use crate::types::Width;

/// By the table's name.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct WrittenSchemas(BTreeMap<String, WrittenTable>);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct WrittenTable {
    /// A checksum of the names and types of its columns.
    columns: u32,
    /// The widest that each numeric without a usable precision has been written in, by the column's name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub widths: BTreeMap<String, Width>,
}

fn checksum(table: &ChangeSchema) -> u32 {
    let columns = table.layout.columns.iter();
    let text: String = columns.map(|column| format!("{}\0{}\0", column.name, column.type_name)).collect();
    crc32fast::hash(text.as_bytes())
}

impl WrittenSchemas {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// One that is new is taken to have had the columns that it has now.
    pub fn table(&mut self, table: &ChangeSchema) -> &mut WrittenTable {
        let new = || WrittenTable { columns: checksum(table), widths: BTreeMap::new() };
        self.0.entry(table.name.to_string()).or_insert_with(new)
    }

    /// Says whether they differ from those that the table had last.
    pub fn note_columns(&mut self, table: &ChangeSchema) -> bool {
        let columns = checksum(table);
        std::mem::replace(&mut self.table(table).columns, columns) != columns
    }
}
