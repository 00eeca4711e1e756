//! Renders batches as JSON Lines: one object for each row.

use arrow_array::RecordBatch;
use serde_json::Value;

use super::layout::{self, Layout};
use crate::model::{Result, TableName, UniqueNames};
use crate::types::{Cells, PgType};

/// The key that names a row's table, where one stream has several.
const TABLE: &str = "_table";

/// The encoder for batches of one layout.
pub struct Jsonl {
    layout: Layout,
    printed: Vec<(String, PgType)>,
    /// What stands before each printed value: a comma, its quoted name and a colon.
    keys: Vec<String>,
}

impl Jsonl {
    pub fn new(layout: Layout) -> Self {
        let printed = layout.printed();
        let key = |(index, (name, _)): (usize, &(String, PgType))| {
            format!("{}{}:", if index > 0 { "," } else { "" }, Value::from(name.as_str()))
        };
        Self { keys: printed.iter().enumerate().map(key).collect(), printed, layout }
    }

    /// Starts each row with its table's name, as `_table`. A column of that name gains a trailing `_`.
    pub fn naming_table(layout: Layout, table: &TableName) -> Self {
        let mut jsonl = Self::new(layout);
        let names: Vec<_> = jsonl.printed.iter().map(|(name, _)| name).collect();
        let names = UniqueNames::besides([TABLE]).claim_all(&names);
        jsonl.keys = names.into_iter().map(|name| format!(",{}:", Value::from(name))).collect();
        if let Some(first) = jsonl.keys.first_mut() {
            first.insert_str(0, &format!("\"{TABLE}\":{}", Value::from(table.to_string())));
        }
        jsonl
    }

    pub fn render(&self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let columns = layout::cells(&self.printed, batch)?;
        let rescued = self.layout.rescued(batch).filter(|_| self.layout.is_export());
        let rescued = rescued.map(|rescued| Cells::new(&PgType::Text, rescued)).transpose()?;
        for row in 0..batch.num_rows() {
            out.push(b'{');
            for (key, cells) in self.keys.iter().zip(&columns) {
                out.extend_from_slice(key.as_bytes());
                cells.print_json(row, out)?;
            }
            if let Some(rescued) = rescued.as_ref().filter(|rescued| !rescued.is_null(row)) {
                out.extend_from_slice(b",\"_rescued\":");
                rescued.print_json(row, out)?;
            }
            out.extend_from_slice(b"}\n");
        }
        Ok(())
    }
}
