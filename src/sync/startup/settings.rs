//! Lays the layout that the user has asked for over the one that a lake remembers.

use crate::lake::LayoutRules;
use crate::model::{Error, Result, TableName};
use crate::postgres::{self, CatalogSnapshot, Connection, Subscription};
use crate::sync::SyncRequest;
use crate::types::Column;

/// Those of each selected table.
type Columns = Vec<(TableName, Vec<Column>)>;

pub fn selected_columns(connection: &mut Connection, subscription: &Subscription) -> Result<Columns> {
    let catalog_snapshot =
        postgres::read_only(connection, |connection| CatalogSnapshot::read(connection, subscription))?;
    Ok(catalog_snapshot
        .candidates
        .iter()
        .map(|candidate| (candidate.source.name.clone(), candidate.source.columns()))
        .collect())
}

/// The layout that is asked for. A new rule must fit some table, since it is most often a typing error if it does not.
pub fn layout<S>(
    request: &SyncRequest<S>,
    remembered: &LayoutRules,
    tables: impl FnOnce() -> Result<Columns>,
) -> Result<LayoutRules> {
    let rules = LayoutRules {
        partition_by: request.partition_by.as_ref().unwrap_or(&remembered.partition_by).clone(),
        deletes: request.deletes.unwrap_or(remembered.deletes),
    };
    let new: Vec<_> =
        rules.partition_by.iter().filter(|rule| !remembered.partition_by.contains(rule)).collect();
    if new.is_empty() {
        return Ok(rules);
    }
    let tables = tables()?;
    for rule in new {
        let refuse = |why: String| Error::refused(format!("cannot partition by {rule}: {why}"));
        let matching = || tables.iter().filter(|(name, _)| rule.tables.matches(name));
        let Some((first, its)) = matching().next() else {
            return Err(refuse(format!("no selected table matches {}", rule.tables))
                .hint("Check the spelling, and -t and -T."));
        };
        let columns = matching().flat_map(|(name, columns)| columns.iter().map(move |column| (name, column)));
        let named: Vec<_> = columns.filter(|(_, column)| column.name == rule.column).collect();
        if named.is_empty() {
            let names: Vec<_> = its.iter().map(|column| column.name.as_str()).collect();
            return Err(refuse(format!("{first} has no column {}", rule.column))
                .hint(format!("It has {}. A name with capitals needs double quotes.", names.join(", "))));
        }
        for (table, column) in named.iter().filter(|(table, _)| rules.rule_for(table) == Some(rule)) {
            if let Some(way_out) = rule.misfit(column) {
                return Err(refuse(format!("in {table} that column is {}", column.type_name)).hint(way_out));
            }
        }
    }
    Ok(rules)
}
