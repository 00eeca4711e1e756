//! Reads the comments and the key of tables.

use std::collections::HashMap;

use super::Connection;
use super::candidate::PublishedTable;
use super::relation_details::RelationDetails;
use crate::model::{Description, Result};
use crate::schema::{SelectedRelation, SourceTable};

impl RelationDetails {
    fn describe(&self, key: Option<&[String]>) -> Description {
        let mut description = Description { key: key.unwrap_or_default().to_vec(), ..Description::default() };
        for (column, hex) in &self.comments {
            let mut bytes = Vec::new();
            crate::types::parse_bytea(hex.as_bytes(), &mut bytes);
            let text = String::from_utf8_lossy(&bytes).into_owned();
            match column {
                Some(column) => _ = description.column_comments.insert(column.clone(), text),
                None => description.comment = Some(text),
            }
        }
        description
    }
}

impl PublishedTable<'_> {
    /// The key is the one by which changes identify a row, since a delete has no other columns.
    pub(super) fn describe(&self, source: &SourceTable) -> Description {
        let details = self.details(self.chosen.relation);
        let is_shared = self.senders.iter().all(|sender| self.details(sender).key() == details.key());
        let key =
            details.key().filter(|_| is_shared && !source.has_only_inserts() && !self.chosen.has_children());
        details.describe(key).restrict(source.attributes.iter().map(|attribute| &attribute.column.name))
    }
}

/// Describes tables for an export, by oid. The caller must leave out the excluded columns.
pub fn read_descriptions<'a>(
    connection: &mut Connection,
    tables: impl Iterator<Item = &'a SelectedRelation<'a>> + Clone,
) -> Result<HashMap<u32, Description>> {
    let details = RelationDetails::read(connection, tables.clone().map(|table| table.relation.oid))?;
    let describe = |table: &SelectedRelation<'_>| {
        let details = details.get(&table.relation.oid)?;
        let key = details.key().or(details.primary_key.as_ref().map(|key| &key.columns[..]));
        Some((table.relation.oid, details.describe(key.filter(|_| !table.has_children()))))
    };
    Ok(tables.filter_map(describe).collect())
}
