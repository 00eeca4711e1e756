//! Describes each selected table for reading, or says why it cannot be read.

use std::collections::HashSet;
use std::sync::Arc;

use crate::model::{ColumnPattern, Error, Result, TableName, Wanted, sql};
use crate::output::LeftOutTable;
use crate::physical::{DiskCatalog, RelFileLocator, RowDecoder};
use crate::schema::{Attribute, Relation, RelationKind, SelectedRelation};
use crate::types::{Column, ColumnRules};

pub(super) const NO_COLUMNS: &str = "it has no columns";
const UNLOGGED: &str = "it is unlogged, so neither a backup nor the WAL has its rows";

/// A selected table, as the files' catalog describes it.
#[derive(PartialEq)]
pub struct DiskTable {
    pub oid: u32,
    pub name: TableName,
    /// Its columns, without the excluded ones.
    pub attributes: Vec<Attribute>,
    /// The heaps that hold its rows: its partitions, or the table itself.
    pub leaves: Vec<DiskLeaf>,
    /// A key names one row in the whole table, not one in each partition.
    pub is_unique: bool,
}

/// One heap of a [`DiskTable`].
#[derive(PartialEq)]
pub struct DiskLeaf {
    pub oid: u32,
    pub name: TableName,
    /// The tables above it, other than the one that it is read as a part of.
    pub ancestors: Vec<TableName>,
    pub file: RelFileLocator,
    pub toast: Option<RelFileLocator>,
    pub decoder: RowDecoder,
}

impl DiskTable {
    pub fn columns(&self) -> Vec<Column> {
        self.attributes.iter().map(|attribute| attribute.column.clone()).collect()
    }

    pub fn leaf(&self, oid: u32) -> Option<&DiskLeaf> {
        self.leaves.iter().find(|leaf| leaf.oid == oid)
    }
}

/// The selected relations, by what becomes of them. [`Tables`](super::Tables) explains each field.
#[derive(Default)]
pub(super) struct SortedTables {
    pub tables: Vec<Arc<DiskTable>>,
    pub unfit: Vec<(TableName, Error)>,
    pub dispensable: HashSet<TableName>,
    pub lacking_columns: Vec<LeftOutTable>,
    pub skipped: Vec<LeftOutTable>,
    pub left_out: Vec<(TableName, Wanted, &'static str)>,
}

impl SortedTables {
    /// `rules` name the table's own excluded columns. `is_one_point` says that no changes are wanted, and
    /// `is_held` that the consumer has had rows of it.
    pub fn add(
        &mut self,
        catalog: &DiskCatalog,
        chosen: &SelectedRelation<'_>,
        rules: Result<ColumnRules>,
        is_one_point: bool,
        is_held: bool,
    ) {
        let Relation { name, kind, populated, .. } = chosen.relation;
        let is_dispensable = chosen.wanted != Wanted::ByName && !is_held;
        let unlogged = chosen.leaves.iter().filter(|leaf| leaf.unlogged).count();
        let why_not = match (kind, rules) {
            (RelationKind::View | RelationKind::Foreign, _) => "its rows are not in the database's files",
            (RelationKind::MaterializedView, _) if !is_one_point => "it is a materialized view",
            (RelationKind::MaterializedView, _) if !populated => "it has never been refreshed",
            _ if is_dispensable
                && chosen.wanted == Wanted::ByDefault
                && unlogged >= chosen.leaves.len().max(1) =>
            {
                return self.skipped.push(LeftOutTable { table: name.to_string(), reason: UNLOGGED.into() });
            }
            (_, Err(error)) => return self.unfit.push((name.clone(), error)),
            (_, Ok(rules)) => match describe(catalog, chosen, &rules) {
                Ok(table) if table.attributes.is_empty() => NO_COLUMNS,
                Ok(table) => return self.tables.push(Arc::new(table)),
                Err(error) if !is_dispensable => return self.unfit.push((name.clone(), error)),
                Err(error) if unlogged > 0 => return self.do_without(name, error),
                Err(error) => {
                    return match describe_in_part(catalog, chosen, rules) {
                        Ok((table, lacking)) if is_one_point && !table.attributes.is_empty() => {
                            self.tables.push(Arc::new(table));
                            self.lacking_columns.extend(lacking);
                        }
                        Ok(_) => self.do_without(name, error),
                        Err(error) => self.unfit.push((name.clone(), error)),
                    };
                }
            },
        };
        self.left_out.push((name.clone(), chosen.wanted, why_not));
    }

    fn do_without(&mut self, name: &TableName, error: Error) {
        self.dispensable.insert(name.clone());
        self.unfit.push((name.clone(), error));
    }
}

/// The entry of a manifest for what `error` keeps out of a table. `part` comes before the reason.
pub(super) fn left_out(table: &TableName, part: &str, error: &Error) -> LeftOutTable {
    let lines = [&[format!("{part}{}", error.message())], error.hints()].concat();
    LeftOutTable { table: table.to_string(), reason: lines.join("\n") }
}

/// Describes a table without the columns that cannot be read, and lists those.
fn describe_in_part(
    catalog: &DiskCatalog,
    chosen: &SelectedRelation<'_>,
    mut rules: ColumnRules,
) -> Result<(DiskTable, Vec<LeftOutTable>)> {
    let Relation { oid, name, .. } = chosen.relation;
    let leaves: Vec<u32> = chosen.leaves.iter().map(|leaf| leaf.oid).collect();
    let mut lacking = Vec::new();
    for (column, error) in catalog.unreadable_columns(*oid, &leaves, &rules) {
        rules.exclude.push(ColumnPattern::exactly(name, &column)?);
        lacking.push(left_out(name, &format!("only its column {}: ", sql::readable(&column)), &error));
    }
    Ok((describe(catalog, chosen, &rules)?, lacking))
}

/// Describes a selected table. `rules` name its own excluded columns.
fn describe(catalog: &DiskCatalog, chosen: &SelectedRelation<'_>, rules: &ColumnRules) -> Result<DiskTable> {
    let Relation { oid, name, .. } = chosen.relation;
    chosen.lack_of_chunks().map_or(Ok(()), |finding| Err(finding.error("read")))?;
    let mut attributes = catalog.attributes(*oid)?;
    attributes.retain(|attribute| !rules.excludes(name, &attribute.column.name));
    let describe_leaf = |leaf: &&Relation| {
        let refuse = |why: &str| {
            Error::refused(format!("cannot read {} from files: {why}", leaf.name))
                .hint(format!("Leave it out with -T '{}'.", leaf.name))
        };
        if let Some(finding) = leaf.storage_obstacle(chosen.relation) {
            let message = format!("cannot read {name} from files: {}", finding.problem);
            return Err(Error::refused(message).hint(finding.advice));
        }
        match catalog.file(leaf.oid) {
            _ if leaf.unlogged => Err(refuse(UNLOGGED)),
            _ if leaf.kind == RelationKind::Foreign => Err(refuse("it is a foreign table")),
            Some(file) if leaf.heap => {
                let toast = catalog.file(leaf.toast);
                let decoder = catalog.decoder(*oid, leaf.oid, rules)?;
                Ok(DiskLeaf {
                    oid: leaf.oid,
                    name: leaf.name.clone(),
                    ancestors: chosen.ancestors(&catalog.relations, leaf),
                    file,
                    toast,
                    decoder,
                })
            }
            _ => Err(refuse("its table access method is not heap")),
        }
    };
    let leaves = chosen
        .leaves
        .iter()
        .filter(|_| !attributes.is_empty())
        .map(describe_leaf)
        .collect::<Result<Vec<_>>>()?;
    // A column that is cast to bytes or to a list has another type by now.
    for (attribute, column) in
        attributes.iter_mut().zip(leaves.iter().take(1).flat_map(|leaf| leaf.decoder.columns()))
    {
        attribute.column = column.clone();
    }
    let key = catalog.decoder(*oid, *oid, rules).map(|own| own.key().to_vec()).unwrap_or_default();
    let is_unique =
        !key.is_empty() && !chosen.has_children() && leaves.iter().all(|leaf| leaf.decoder.key() == key);
    Ok(DiskTable { oid: *oid, name: name.clone(), attributes, leaves, is_unique })
}
