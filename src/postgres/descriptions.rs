//! Gives tables their comments and their key.

use std::collections::HashMap;

use super::catalog_snapshot::Subject;
use super::facts::Facts;
use super::{Connection, SelectedRelation, SourceTable};
use crate::model::{Description, Result};

impl Facts {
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

impl Subject<'_> {
    /// Its key is the one by which changes name a row, since a delete has no other columns.
    pub(super) fn describe(&self, source: &SourceTable) -> Description {
        let facts = self.facts(self.chosen.relation);
        let is_shared = self.senders.iter().all(|sender| self.facts(sender).key() == facts.key());
        let key = facts.key().filter(|_| is_shared && !source.append && !self.chosen.has_children());
        facts.describe(key).restrict(source.attributes.iter().map(|attribute| &attribute.column.name))
    }
}

/// For rows at one point, by the table's oid. The caller must leave out the excluded columns.
pub fn read_descriptions<'a>(
    connection: &mut Connection,
    tables: impl Iterator<Item = &'a SelectedRelation<'a>> + Clone,
) -> Result<HashMap<u32, Description>> {
    let facts = Facts::read(connection, tables.clone().map(|table| table.relation.oid))?;
    let describe = |table: &SelectedRelation<'_>| {
        let facts = facts.get(&table.relation.oid)?;
        let key = facts.key().or(facts.primary_key.as_ref().map(|key| &key.columns[..]));
        Some((table.relation.oid, facts.describe(key.filter(|_| !table.has_children()))))
    };
    Ok(tables.filter_map(describe).collect())
}
