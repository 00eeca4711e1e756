//! What other programs' commits have left in a table's Delta log, and the lake keeps.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::snapshot::schema_of;
use crate::lake::foreign_comment::ForeignComment;
use crate::model::{Description, change};

/// Delta's own properties change how a table is read and written, so only the lake sets them.
const RESERVED_PROPERTIES: [&str; 2] = ["delta.", "pg_arrow."];

/// What other programs have done to one Delta table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Foreign {
    /// How many versions their commits have taken, together with the restores that undid them.
    pub versions: u64,
    /// The name that they have given the table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comment: Option<ForeignComment>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub column_comments: BTreeMap<String, ForeignComment>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub properties: BTreeMap<String, String>,
    /// The numbers of the files that they have deleted, or whose deletion vectors they have deleted. While such a file
    /// is live, the table must be copied again.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub lost_files: BTreeSet<u32>,
}

impl Foreign {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Keeps what is harmless in a `metaData` action. `name` and `source` are what the lake has given the table.
    pub fn adopt(&mut self, metadata: &Value, name: &str, source: &Description) {
        self.name = metadata["name"].as_str().filter(|&found| found != name).map(str::to_owned);
        // A writer that replaces the schema drops every comment without meaning to, so a removal is not kept.
        let detect = |found: &Value, source: Option<&String>| {
            ForeignComment::detect(Some(found.as_str()?), source.map(String::as_str))
        };
        self.comment = detect(&metadata["description"], source.comment.as_ref());
        let column_comment = |field: &Value| {
            let name = field["name"].as_str()?;
            Some((name.to_owned(), detect(&field["metadata"]["comment"], source.column_comments.get(name))?))
        };
        let schema = schema_of(metadata);
        self.column_comments =
            schema["fields"].as_array().into_iter().flatten().filter_map(column_comment).collect();
        let is_reserved =
            |key: &str| RESERVED_PROPERTIES.iter().any(|start| key.to_lowercase().starts_with(start));
        let properties = metadata["configuration"].as_object().into_iter().flatten();
        self.properties = properties
            .filter(|(key, _)| !is_reserved(key))
            .filter_map(|(key, value)| Some((key.clone(), value.as_str()?.to_owned())))
            .collect();
    }

    /// Drops the comments that the source has changed since, and those of columns that the table no longer has.
    pub fn drop_outdated_comments(&mut self, source: &Description, columns: impl FnOnce() -> Vec<String>) {
        self.comment.take_if(|comment| !comment.overrides(source.comment.as_deref()));
        if !self.column_comments.is_empty() {
            let columns = columns();
            self.column_comments.retain(|name, comment| {
                let is_present = columns.contains(name) || change::RESERVED.contains(&name.as_str());
                is_present && comment.overrides(source.column_comments.get(name).map(String::as_str))
            });
        }
    }
}
