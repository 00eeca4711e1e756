//! How a lake's rows are spread over files: what the user asks for, and what that comes to for one table.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::partition::Partitioning;
use super::{Header, PartitionRule};
use crate::model::TableName;

/// `--partition-by` and `--deletes`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LayoutRules {
    /// For each table, the last rule that matches holds.
    pub partition_by: Vec<PartitionRule>,
    pub deletes: Deletes,
}

/// What becomes of a file in which rows have died.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Deletes {
    /// Mark the rows as dead, with deletion vectors and position deletes
    #[default]
    Mask,
    /// Write the file again without the rows, for engines that read neither
    Rewrite,
}

/// The layout of all live files of one table, in every published version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Arrangement {
    /// Which of the table's partitionings holds, counted from 1; 0 for none. It is the id of Iceberg's partition spec.
    pub spec: usize,
    pub deletes: Deletes,
}

impl LayoutRules {
    pub fn rule_for(&self, table: &TableName) -> Option<&PartitionRule> {
        self.partition_by.iter().rfind(|rule| rule.tables.matches(table))
    }
}

impl Header {
    /// The partitioning with this spec id. `None` for 0.
    pub fn partitioning(&self, spec: usize) -> Option<&Partitioning> {
        self.partitionings.get(spec.checked_sub(1)?)
    }

    /// Applies the rules to the table's current columns.
    pub(super) fn follow(&mut self, rules: &LayoutRules) {
        let rule = rules.rule_for(&self.name);
        self.outgrown.take_if(|(outgrown, _)| rule.is_none_or(|rule| rule.to_string() != *outgrown));
        let rule = rule.filter(|_| self.outgrown.is_none());
        let old = self.partitioning(self.arrangement.spec);
        let new = rule.and_then(|rule| rule.apply(&self.schema_versions, old, self.partitionings.len() + 1));
        if let (Some(rule), Some(_), None) = (rule, old, &new) {
            tracing::warn!(
                "{} is no longer partitioned: it has no column that fits --partition-by {rule}",
                self.name
            );
        }
        if new.as_ref() != old {
            self.arrangement.spec = new.as_ref().map_or(0, |_| self.partitionings.len() + 1);
            self.partitionings.extend(new);
        }
        self.arrangement.deletes = rules.deletes;
    }
}
