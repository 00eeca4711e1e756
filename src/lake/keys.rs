//! Turns the key columns of rows into bytes that are equal exactly when the keys are.

use arrow_array::ArrayRef;
use arrow_row::{RowConverter, Rows, SortField};

use super::rescued;
use super::schema_version::SchemaVersion;
use crate::model::Result;

/// Encodes the key columns of batches.
pub struct KeyCoder {
    converter: RowConverter,
    names: Vec<(String, String)>,
}

/// The encoded keys of one batch.
pub struct Keys {
    rows: Rows,
    /// For a key that holds a rescued value, its bytes followed by that value's text. Empty if no row has one.
    extended: Vec<Option<Vec<u8>>>,
}

impl KeyCoder {
    /// `key` has the places of the key's columns.
    pub fn new(schema_version: &SchemaVersion, key: &[usize]) -> Result<Self> {
        let columns = || key.iter().map(|&column| &schema_version.columns[column]);
        Ok(Self {
            converter: RowConverter::new(
                columns().map(|column| SortField::new(column.pg_type.data_type())).collect(),
            )?,
            names: columns().map(|column| (column.name.clone(), column.name.clone())).collect(),
        })
    }

    pub fn encode(&self, key: &[ArrayRef], rescued: &ArrayRef) -> Result<Keys> {
        let rows = self.converter.convert_columns(key)?;
        let mut extended = Vec::new();
        if rescued::any(rescued) {
            let texts = rescued::rename(rescued, &self.names)?;
            let texts = arrow_array::cast::as_string_array(&texts).iter().zip(&rows);
            extended.extend(texts.map(|(text, row)| Some([row.data(), text?.as_bytes()].concat())));
        }
        Ok(Keys { rows, extended })
    }
}

impl Keys {
    pub fn len(&self) -> usize {
        self.rows.num_rows()
    }

    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        match self.extended.get(row) {
            Some(Some(extended)) => extended,
            _ => self.rows.row(row).data(),
        }
    }
}
