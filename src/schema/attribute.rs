//! A column as `pg_attribute` describes it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::types::Column;

/// A column of a table, with what identifies it and its type in the catalog.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Attribute {
    /// The column's `attnum`, which it keeps through renames.
    pub number: i16,
    #[serde(flatten)]
    pub column: Column,
    pub type_oid: u32,
    pub typmod: i32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generated: Option<Generated>,
}

/// How a generated column is computed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Generated {
    pub expression: String,
    /// False for a virtual column.
    pub stored: bool,
    /// The numbers of the columns that it reads, each with its collation if it has one.
    pub inputs: Vec<(i16, Option<String>)>,
}
