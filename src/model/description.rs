//! What a table says about itself: its comments and its key.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

// Every field is written, but optional in the schemas, since the manifests of 0.1.0 lack them.
/// A table's comments and key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Description {
    /// From `COMMENT ON TABLE`.
    #[serde(default)]
    #[schemars(skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
    /// From `COMMENT ON COLUMN`, for the columns that have one.
    #[serde(default)]
    #[schemars(skip_serializing_if = "BTreeMap::is_empty")]
    pub column_comments: BTreeMap<String, String>,
    /// The columns that name one row in the whole table, in the table's order. Empty if no columns are known to.
    #[serde(default)]
    #[schemars(skip_serializing_if = "Vec::is_empty")]
    pub key: Vec<String>,
}

impl Description {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Describes only some columns, each given with its name here and its name in the result. A part of a key is no key.
    pub fn project<'a>(&self, columns: impl IntoIterator<Item = (&'a String, &'a String)>) -> Self {
        let mut projected = Self { comment: self.comment.clone(), ..Self::default() };
        for (name, new_name) in columns {
            if let Some(comment) = self.column_comments.get(name) {
                projected.column_comments.insert(new_name.clone(), comment.clone());
            }
            if self.key.contains(name) {
                projected.key.push(new_name.clone());
            }
        }
        if projected.key.len() != self.key.len() {
            projected.key.clear();
        }
        projected
    }

    /// Describes only the columns of these names.
    pub fn restrict<'a>(&self, names: impl IntoIterator<Item = &'a String>) -> Self {
        self.project(names.into_iter().map(|name| (name, name)))
    }
}
