//! Scans tables, views or a query on a server, in one snapshot.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::model::{Control, Description, Error, Result, Stop, TableName, Wanted};
use crate::output::LeftOutTable;
use crate::postgres::{
    self, Connection, Endpoint, Extent, Snapshot, TableScans, read_attributes, read_descriptions,
};
use crate::schema::{
    Catalog, Criteria, ExclusionMatches, Exclusions, Relation, RelationKind, SelectedRelation, Storage,
};
use crate::source::scan::{
    RoomCheck, ScanOptions, ScanPlan, ScanTable, Shortfall, Split, SplitReader, SplitTask, TableSplits,
    TableTask,
};
use crate::types::{Column, ColumnOptions, Projection};

/// Reads splits by `COPY`, on several connections that share a snapshot.
pub struct SnapshotReader {
    pub(super) snapshot: Snapshot,
    /// By the ids of their splits.
    pub(super) scans: Vec<postgres::Scan>,
}

/// A selected table or view, with the columns that are read.
struct ChosenTable<'a> {
    selected: SelectedRelation<'a>,
    columns: Arc<[Column]>,
}

/// Takes a snapshot, and plans the splits of the selected tables in it.
pub fn plan_scan(
    endpoint: &Endpoint,
    options: &ScanOptions,
    check_room: RoomCheck<'_>,
    stop: &Stop,
) -> Result<(ScanPlan, SnapshotReader)> {
    let place = endpoint.to_string();
    let column_options = &options.column_options;
    let mut connection = endpoint.connect(stop)?;
    let search_path = postgres::search_path(&mut connection)?;
    let criteria = Criteria {
        selection: &options.selection,
        search_path: &search_path,
        rules: &column_options.rules,
        followed: &ExclusionMatches::default(),
        numbers: &BTreeSet::new(),
    };
    let mut reader = SnapshotReader { snapshot: Snapshot::begin(connection)?, scans: Vec::new() };
    reader.snapshot.row_security = options.row_security;
    let catalog = Catalog::read(&mut reader.snapshot.connection)?;
    if let Some(query) = &options.query {
        let table = reader.plan_query(query, &catalog, &criteria, column_options, &place)?;
        return reader.into_plan(vec![table], Vec::new());
    }
    let (mut tables, left_out) = choose_tables(&mut reader.snapshot.connection, &catalog, &criteria, &place)?;
    check_room(&tables.iter().map(|table| &table.selected.relation.name).collect::<Vec<_>>())?;
    for ChosenTable { selected, columns } in &mut tables {
        let kept = column_options.kept(&selected.relation.name, columns)?;
        let cast = |at: usize| column_options.rules.cast_for_reading(&selected.relation.name, &columns[at]);
        *columns = kept.into_iter().map(cast).collect::<Result<_>>()?;
    }
    let planned = reader.plan_tables(&tables, column_options)?;
    reader.into_plan(planned, left_out)
}

/// Appends scans to `all`, and gives a split for each.
pub(super) fn add_splits(
    all: &mut Vec<postgres::Scan>,
    more: impl IntoIterator<Item = postgres::Scan>,
) -> Vec<Split> {
    let first = all.len();
    all.extend(more);
    (first..all.len()).map(|id| Split { id, weight: all[id].weight }).collect()
}

impl ChosenTable<'_> {
    /// One for each leaf.
    fn extents(&self) -> impl Iterator<Item = Extent<'_>> {
        self.selected.leaves.iter().map(|leaf| Extent {
            root: self.selected.relation,
            leaf,
            columns: Arc::clone(&self.columns),
            filter: None,
        })
    }
}

impl SnapshotReader {
    fn plan_tables(
        &mut self,
        tables: &[ChosenTable<'_>],
        column_options: &ColumnOptions,
    ) -> Result<Vec<ScanTable>> {
        let extents: Vec<_> = tables.iter().flat_map(ChosenTable::extents).collect();
        let mut scans = self.snapshot.plan_tables(&extents)?.into_iter();
        let mut descriptions =
            read_descriptions(&mut self.snapshot.connection, tables.iter().map(|table| &table.selected))?;
        let mut planned = Vec::new();
        for ChosenTable { selected, columns } in tables {
            let Relation { oid, name, .. } = selected.relation;
            planned.push(ScanTable {
                name: name.clone(),
                projection: Projection::new(column_options, name, columns)?,
                description: descriptions.remove(oid).unwrap_or_default(),
                splits: add_splits(&mut self.scans, scans.by_ref().take(selected.leaves.len()).flatten()),
            });
        }
        Ok(planned)
    }

    fn plan_query(
        &mut self,
        query: &str,
        catalog: &Catalog,
        criteria: &Criteria<'_>,
        column_options: &ColumnOptions,
        place: &str,
    ) -> Result<ScanTable> {
        let name = TableName { schema: String::new(), table: "query".into() };
        let cast = |column: &Column| column_options.rules.cast_for_reading(&name, column);
        let (scan, relations) = self.snapshot.plan_query(query, cast)?;
        let connection = &mut self.snapshot.connection;
        let mut exclusions = Exclusions::read(connection, catalog, criteria)?;
        let columns: Vec<_> = scan.columns().iter().map(|column| (&name, column)).collect();
        criteria.check(catalog, &exclusions, &columns, None, place)?;
        exclusions.check_query(connection, catalog, query, relations)?;
        let projection = Projection::new(column_options, &name, scan.columns())?;
        let splits = add_splits(&mut self.scans, [scan]);
        Ok(ScanTable { name, projection, description: Description::default(), splits })
    }

    fn into_plan(mut self, tables: Vec<ScanTable>, left_out: Vec<LeftOutTable>) -> Result<(ScanPlan, Self)> {
        let position = postgres::position_if_allowed(&mut self.snapshot.connection)?;
        self.snapshot.release_locks()?;
        let shortfall = Shortfall::of_unreadable(left_out);
        Ok((ScanPlan { shortfall, is_live: true, ..ScanPlan::new(position, tables) }, self))
    }
}

impl SplitReader for SnapshotReader {
    fn read(&mut self, splits: &[Split], control: &Control, task: SplitTask<'_>) -> Result<()> {
        let table = TableSplits { splits, stop: control.stop.clone() };
        let failures = self.read_tables(&[table], control, &|_, place, read| task(place, read))?;
        failures.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
    }

    fn read_tables(
        &mut self,
        tables: &[TableSplits<'_>],
        control: &Control,
        task: TableTask<'_>,
    ) -> Result<Vec<(usize, Error)>> {
        let scans_of = |table: &TableSplits<'_>| TableScans {
            scans: table.splits.iter().map(|split| &self.scans[split.id]).collect(),
            stop: table.stop.clone(),
        };
        let tables: Vec<_> = tables.iter().map(scans_of).collect();
        let outcomes = self.snapshot.run(&tables, None, control, |table, part, reader| {
            task(table, part, &mut |each| reader.read(tables[table].scans[part], |rows| each(rows.into())))
        })?;
        let failures = outcomes.into_iter().map(|outcome| outcome.into_result().err()).enumerate();
        Ok(failures.filter_map(|(table, error)| Some((table, error?))).collect())
    }

    fn close(self: Box<Self>) {
        // The rows are whole, whatever becomes of the connection.
        let _ = self.snapshot.end();
    }
}

/// Also gives the selected tables whose rows the server does not have.
fn choose_tables<'a>(
    connection: &mut Connection,
    catalog: &'a Catalog,
    criteria: &Criteria<'_>,
    place: &str,
) -> Result<(Vec<ChosenTable<'a>>, Vec<LeftOutTable>)> {
    let mut exclusions = Exclusions::read(connection, catalog, criteria)?;
    let chosen = catalog.select(criteria, &exclusions);
    let mut attributes = read_attributes(connection, chosen.iter().map(|chosen| chosen.relation.oid))?;
    let mut columns = Vec::new();
    for relation in chosen.iter().map(|chosen| chosen.relation) {
        let own = attributes.get(&relation.oid).into_iter().flatten();
        columns.extend(own.map(|attribute| (&relation.name, &attribute.column)));
    }
    criteria.check(catalog, &exclusions, &columns, None, place)?;
    if chosen
        .iter()
        .any(|chosen| matches!(chosen.relation.kind, RelationKind::View | RelationKind::MaterializedView))
    {
        exclusions.read_views(connection, catalog)?;
    }
    let standby = postgres::is_standby(connection)?;
    let mut tables = Vec::new();
    let mut left_out = Vec::new();
    for mut chosen in chosen {
        if let Some(finding) = exclusions.leak(catalog, &chosen).or_else(|| chosen.lack_of_chunks()) {
            return Err(finding.error("export"));
        }
        let relation = chosen.relation;
        let hidden = exclusions.columns_of(&chosen);
        let columns: Arc<[Column]> = attributes
            .remove(&relation.oid)
            .into_iter()
            .flatten()
            .map(|attribute| attribute.column)
            .filter(|column| !hidden.contains(column.name.as_str()))
            .collect();
        // The rows of a shard do not tell which partition they are of, so the root is read as one.
        let is_hidden = |leaf: &&Relation| !leaf.readable || leaf.row_security || relation.row_security;
        if relation.storage == Storage::Distributed && chosen.whole && chosen.leaves.iter().any(is_hidden) {
            chosen.leaves = vec![relation];
        }
        let why_not = match relation.kind {
            _ if columns.is_empty() => "it has no columns",
            _ if standby && chosen.leaves.iter().any(|leaf| leaf.unlogged) => {
                "it is unlogged, so a standby does not have its rows"
            }
            RelationKind::MaterializedView if !relation.populated => "it has never been refreshed",
            _ => {
                tables.push(ChosenTable { selected: chosen, columns });
                continue;
            }
        };
        if chosen.wanted == Wanted::ByName {
            return Err(
                Error::refused(format!("cannot export {}: {why_not}", relation.name)).hint("Leave it out.")
            );
        }
        match columns.is_empty() {
            // It has no value that the output would lack.
            true => tracing::warn!("leaving out {}: {why_not}", relation.name),
            false => left_out.push(LeftOutTable { table: relation.name.to_string(), reason: why_not.into() }),
        }
    }
    match tables.is_empty() {
        true => Err(Error::refused(format!("{place} has no table to export"))
            .hint("Check the database's name, and -t and -T.")),
        false => Ok((tables, left_out)),
    }
}
