//! A column as `pg_attribute` describes it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::types::Column;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Attribute {
    /// Its `attnum`.
    pub number: i16,
    #[serde(flatten)]
    pub column: Column,
    pub type_oid: u32,
    pub typmod: i32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generated: Option<Generated>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Generated {
    pub expression: String,
    pub stored: bool,
    /// The numbers of the columns that it reads, each with its collation if it has one.
    pub inputs: Vec<(i16, Option<String>)>,
}
