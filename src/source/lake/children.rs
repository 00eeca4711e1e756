//! Gives an inheritance parent that is read without its children their rows, though the lake keeps each as a table apart.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::exclusions::is_excluded;
use crate::lake::{Header, Lake, SchemaVersion, Table};
use crate::model::{ColumnPattern, Error, Lsn, Result, Selection, TableName};
use crate::output::LeftOutTable;
use crate::types::Column;

/// A table that is not selected, and whose rows `SELECT` gives with those of one that is.
#[derive(Clone, Copy)]
pub struct Child<'a> {
    pub parent: &'a Header,
    pub table: &'a Table,
    /// It has joined or left the parent between two commits, at a moment that the server does not tell.
    pub is_in_doubt: bool,
}

/// The children of the `selected` tables at a position, or by default now.
pub fn find<'a>(
    lake: &'a Lake,
    selected: &[&'a Table],
    selection: &Selection,
    position: Option<Lsn>,
) -> Result<Vec<Child<'a>>> {
    if !lake.state.metadata.subscription.has_had_children {
        return Ok(Vec::new());
    }
    let parents: HashMap<_, _> = selected.iter().map(|table| (&table.header.name, &table.header)).collect();
    let is_other =
        |table: &&Table| !parents.contains_key(&table.header.name) && !is_excluded(&table.header, selection);
    let others: Vec<&Table> = lake.state.tables.iter().filter(is_other).collect();
    let is_past = |&position: &Lsn| position < lake.state.position() && !others.is_empty();
    let earlier = position.filter(is_past).map(|position| lake.headers_around(position)).transpose()?;
    let lineages: Vec<Lineage<'_>> = match &earlier {
        Some(states) => states.iter().map(|headers| lineage(headers.iter())).collect(),
        None => vec![lineage(lake.state.tables.iter().map(|table| &table.header))],
    };

    let mut children: Vec<Child<'_>> = Vec::new();
    for table in others {
        let described = lineages.iter().filter(|lineage| lineage.contains_key(&table.header.name));
        let found: Vec<_> =
            described.map(|lineage| nearest(&table.header, lineage, &parents, selection)).collect();
        let all: BTreeMap<_, _> = found.iter().flatten().map(|&parent| (&parent.name, parent)).collect();
        for (name, parent) in all {
            let is_in_doubt = !found.iter().all(|some| some.iter().any(|other| other.name == *name));
            children.push(Child { parent, table, is_in_doubt });
        }
    }
    Ok(children)
}

/// The children that may have had rows at a point from `position` to `latest`,
/// and that the lake has only from a later initial snapshot on.
///
/// A slot sends nothing of a new table, so all that is known is that it came after the lake's commit before.
pub fn find_uncopied<'a>(
    lake: &'a Lake,
    selected: &[&'a Table],
    selection: &Selection,
    position: Lsn,
    latest: Lsn,
) -> Result<Vec<Child<'a>>> {
    // An archive has every table from its creation on.
    if lake.state.metadata.generation.is_some() {
        return Ok(Vec::new());
    }
    let later_snapshot = |table: &Table| {
        let copied = table.header.spans.first()?.from;
        let had_rows = table.past.first.is_some_and(|first| first <= copied);
        (had_rows && table.header.joined < latest && position < copied).then_some(copied)
    };
    let snapshots: BTreeSet<Lsn> = lake.state.tables.iter().filter_map(later_snapshot).collect();
    let mut uncopied = Vec::new();
    for copied in snapshots {
        let children = find(lake, selected, selection, Some(copied))?;
        uncopied.extend(children.into_iter().filter(|child| later_snapshot(child.table) == Some(copied)));
    }
    Ok(uncopied)
}

/// The ancestors of each table that the source had.
type Lineage<'a> = HashMap<&'a TableName, &'a [TableName]>;

fn lineage<'a>(headers: impl Iterator<Item = &'a Header>) -> Lineage<'a> {
    headers
        .filter_map(|header| {
            Some((&header.name, header.source.as_ref().or(header.former.as_ref())?.ancestors()))
        })
        .collect()
}

/// Those of the `parents` that get the child's rows.
fn nearest<'a>(
    child: &Header,
    lineage: &Lineage<'_>,
    parents: &HashMap<&TableName, &'a Header>,
    selection: &Selection,
) -> Vec<&'a Header> {
    let all = lineage.get(&child.name).copied().unwrap_or_default();
    if all.iter().any(|name| selection.excludes(name)) {
        return Vec::new();
    }
    let mut chosen: Vec<&Header> = all.iter().filter_map(|name| parents.get(name).copied()).collect();
    let higher: HashSet<&TableName> =
        chosen.iter().filter_map(|parent| lineage.get(&parent.name).copied()).flatten().collect();
    // A partition that is a table too is in its root already.
    let has_rows =
        |parent: &Header| parent.snapshotted.keys().any(|leaf| child.snapshotted.contains_key(leaf));
    chosen.retain(|parent| !higher.contains(&parent.name) && !has_rows(parent));
    chosen
}

impl Child<'_> {
    pub fn unknown_at(&self, position: Lsn) -> Error {
        let name = &self.table.header.name;
        let parent = &self.parent.name;
        Error::refused(format!(
            "{parent} is not known at {position}: its child {name} came or went about then"
        ))
        .hint(format!(
            "Choose the position of a commit, as `pg_arrow log` lists them, or pass -T {}.",
            name.argument()
        ))
    }

    pub fn uncopied_at(&self, position: Lsn) -> Error {
        let child = &self.table.header;
        let copied = child.spans.first().map_or(position, |span| span.from);
        Error::refused(format!(
            "{} is not known whole at {position}: the lake has its child {} only from {copied} on",
            self.parent.name, child.name
        ))
        .hint(format!(
            "Choose a point up to {} or from {copied} on, or pass -T {}.",
            child.joined,
            child.name.argument()
        ))
    }

    /// A feed is one table's, since a `T` of the child would empty the parent too.
    pub fn left_out_of_changes(&self) -> LeftOutTable {
        let argument = self.table.header.name.argument();
        LeftOutTable {
            table: self.table.header.name.to_string(),
            reason: format!(
                "it is a child of {}, and has a feed of its own\nExport it and add it with -t {argument}, or do without it with -T {argument}.",
                self.parent.name
            ),
        }
    }
}

/// Makes all `members` read at `position` under the name of the first, their parent, and in its columns. A numeric gets the
/// widest type that any of them has. Gives the columns that the lake leaves out of a child, and so of the family.
pub fn unite(members: &mut [Cow<'_, Table>], position: Lsn) -> Result<Vec<ColumnPattern>> {
    let schema_version =
        |table: &Table| table.header.schema_version(table.header.schema_version_at(position)).cloned();
    let schema_versions = members.iter().map(|table| schema_version(table)).collect::<Result<Vec<_>>>()?;
    let [parent, _, ..] = &*members else { return Ok(Vec::new()) };
    let name = parent.header.name.clone();
    let mut columns = Vec::new();
    let mut lacking = Vec::new();
    for column in &schema_versions[0].columns {
        let namesakes = schema_versions
            .iter()
            .filter_map(|schema_version| schema_version.columns.iter().find(|own| own.name == column.name));
        let namesakes: Vec<&Column> = namesakes.collect();
        if namesakes.len() < schema_versions.len() {
            lacking.push(ColumnPattern::exactly(&name, &column.name)?);
        }
        let widest = namesakes.iter().filter_map(|own| own.pg_type.width()).max();
        columns.push(widest.map_or_else(|| column.clone(), |width| column.with_width(width)));
    }
    for (member, own) in members.iter_mut().zip(schema_versions) {
        let header = &mut member.to_mut().header;
        header.schema_versions.push(own);
        header.schema_versions.push(SchemaVersion::for_snapshot(&header.schema_versions, &columns, position));
        header.name.clone_from(&name);
    }
    Ok(lacking)
}
