//! Lays the options about a lake's files and history over those that it remembers.

use crate::lake::{LakeMetadata, LayoutRules, PartitionRule, WriteOptions};
use crate::model::{Error, Result, Stop, TableName};
use crate::postgres::{self, CatalogSnapshot, Connection};
use crate::schema::{Evaluator, Subscription};
use crate::sync::request::SyncRequest;
use crate::types::Column;

/// Each selected table, with its columns.
type SelectedColumns = Vec<(TableName, Vec<Column>)>;

/// Gives `metadata` the requested settings. For the others it gets the `remembered` ones, or else keeps its own.
/// `selected` is called only to check a new `--partition-by`.
pub fn apply_settings<Source>(
    request: &SyncRequest<Source>,
    remembered: Option<&LakeMetadata>,
    metadata: LakeMetadata,
    selected: impl FnOnce(&Subscription) -> Result<SelectedColumns>,
) -> Result<LakeMetadata> {
    let old = remembered.unwrap_or(&metadata);
    let layout = LayoutRules {
        partition_by: request.partition_by.as_ref().unwrap_or(&old.layout.partition_by).clone(),
        deletes: request.deletes.unwrap_or(old.layout.deletes),
    };
    let new_rules: Vec<_> =
        layout.partition_by.iter().filter(|rule| !old.layout.partition_by.contains(rule)).collect();
    if !new_rules.is_empty() {
        let tables = selected(&metadata.subscription)?;
        new_rules.into_iter().try_for_each(|rule| check_partition_rule(rule, &layout, &tables))?;
    }
    Ok(LakeMetadata {
        layout,
        deletes_stated: request.deletes.is_some() || old.deletes_stated,
        keep: request.keep.unwrap_or(old.keep),
        max_file_bytes: request.max_file_bytes.unwrap_or(old.max_file_bytes),
        state_dir: absolute_state_dir(request)?.or(old.state_dir.clone()),
        formats: request.formats.over(remembered.map(|remembered| &remembered.formats))?,
        ..metadata
    })
}

pub fn read_selected_columns(
    connection: &mut Connection,
    subscription: &Subscription,
) -> Result<SelectedColumns> {
    let catalog = postgres::read_only(connection, |connection| {
        CatalogSnapshot::read_around_locks(connection, subscription)
    })?;
    Ok(catalog.candidates.iter().map(|table| (table.source.name.clone(), table.source.columns())).collect())
}

/// How a lake that is fed through `connection` writes its rows.
pub fn write_options(request: &SyncRequest, connection: &Connection, stop: &Stop) -> WriteOptions {
    WriteOptions {
        strict: request.strict,
        unchecked_text: connection.has_unchecked_text(),
        evaluator: Evaluator::new(connection.endpoint(), stop),
        stop: stop.clone(),
    }
}

/// A new rule must fit some table, since it is most often a typing error if it does not.
fn check_partition_rule(rule: &PartitionRule, layout: &LayoutRules, tables: &SelectedColumns) -> Result<()> {
    let refuse = |why: String| Error::refused(format!("cannot partition by {rule}: {why}"));
    let matching = || tables.iter().filter(|(name, _)| rule.tables.matches(name));
    let Some((first, first_columns)) = matching().next() else {
        return Err(refuse(format!("no selected table matches {}", rule.tables))
            .hint("Check the spelling, and -t and -T."));
    };
    let columns = matching().flat_map(|(name, columns)| columns.iter().map(move |column| (name, column)));
    let named: Vec<_> = columns.filter(|(_, column)| column.name == rule.column).collect();
    if named.is_empty() {
        let names: Vec<_> = first_columns.iter().map(|column| column.name.as_str()).collect();
        return Err(refuse(format!("{first} has no column {}", rule.column))
            .hint(format!("It has {}. A name with capitals needs double quotes.", names.join(", "))));
    }
    for (table, column) in named.iter().filter(|(table, _)| layout.rule_for(table) == Some(rule)) {
        if let Some(way_out) = rule.misfit(column) {
            return Err(refuse(format!("in {table} that column is {}", column.type_name)).hint(way_out));
        }
    }
    Ok(())
}

fn absolute_state_dir<Source>(request: &SyncRequest<Source>) -> Result<Option<String>> {
    let Some(path) = &request.state_dir else { return Ok(None) };
    let absolute = std::path::absolute(path)?.into_os_string().into_string();
    absolute
        .map(Some)
        .map_err(|_| Error::usage("the name of --state-dir is not UTF-8").hint("Choose another."))
}
