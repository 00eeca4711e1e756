//! Exports tables, views or a query from a server, under one snapshot.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::model::{Control, Description, Error, Result, Selection, Stop, TableName, Wanted};
use crate::output::LeftOutTable;
use crate::postgres::{
    self, Catalog, Connection, Criteria, Endpoint, ExclusionMatches, Exclusions, Extent, Kind, Locked,
    Relation, Scan, SelectedRelation, Snapshot, Storage, read_attributes, read_descriptions,
};
use crate::source::scan::{Outlet, Subject};
use crate::types::{Column, ColumnOptions, Projection};

pub struct ServerExport {
    pub endpoint: Endpoint,
    pub selection: Selection,
    pub query: Option<String>,
    pub column_options: ColumnOptions,
    /// Take the rows that policies let this role see, instead of failing.
    pub row_security: bool,
}

pub fn export_server<O: Outlet>(request: &ServerExport, outlet: &O, control: &Control) -> Result<O::Outcome> {
    let Plan { mut snapshot, subjects, left_out } = plan_readable(request, outlet, &control.stop)?;
    let position = postgres::position_if_told(&mut snapshot.connection)?;
    let exported = outlet.take_except(&subjects, left_out, position, control, |scans, control, task| {
        snapshot.run(scans, control.jobs, &control.stop, |at, connection| {
            task(at, &mut |each| scans[at].read(connection, each))
        })
    })?;
    // The output is whole, whatever becomes of the connection.
    let _ = snapshot.end();
    Ok(exported)
}

pub fn weighed(scan: Scan) -> (Scan, u64) {
    let weight = scan.weight;
    (scan, weight)
}

struct Plan {
    snapshot: Snapshot,
    subjects: Vec<Subject<Scan>>,
    /// The selected tables whose rows the server cannot give.
    left_out: Vec<LeftOutTable>,
}

/// Fails unless every selected table can be read.
pub fn plan(
    request: &ServerExport,
    outlet: &impl Outlet,
    stop: &Stop,
) -> Result<(Snapshot, Vec<Subject<Scan>>)> {
    let Plan { snapshot, subjects, left_out } = plan_readable(request, outlet, stop)?;
    left_out.first().map_or(Ok((snapshot, subjects)), |table| Err(refusal(table)))
}

fn refusal(LeftOutTable { table, reason }: &LeftOutTable) -> Error {
    Error::refused(format!("cannot export {table}: {reason}")).hint("Leave it out.")
}

/// Takes snapshots until one has its tables locked as it sees them.
fn plan_readable(request: &ServerExport, outlet: &impl Outlet, stop: &Stop) -> Result<Plan> {
    let mut connection = request.endpoint.connect(stop)?;
    let search_path = postgres::search_path(&mut connection)?;
    let mut attempt = 0;
    loop {
        attempt += 1;
        let mut snapshot = Snapshot::take(connection)?;
        if request.row_security {
            snapshot.connection.execute("SET LOCAL row_security = on")?;
        }
        let catalog = Catalog::read(&mut snapshot.connection)?;
        let criteria = Criteria {
            selection: &request.selection,
            search_path: &search_path,
            rules: &request.column_options.rules,
            followed: &ExclusionMatches::default(),
            numbers: &BTreeSet::new(),
        };
        if let Some(query) = &request.query {
            let subject = plan_query(&mut snapshot, &catalog, request, &criteria, query)?;
            return Ok(Plan { snapshot, subjects: vec![subject], left_out: Vec::new() });
        }
        let (mut tables, left_out) = choose(&mut snapshot.connection, &catalog, request, &criteria)?;
        outlet.check_room(&tables.iter().map(|(chosen, _)| &chosen.relation.name).collect::<Vec<_>>())?;
        for (chosen, columns) in &mut tables {
            let kept = request.column_options.kept(&chosen.relation.name, columns)?;
            *columns = kept.into_iter().map(|at| columns[at].clone()).collect();
        }
        let extents = tables.iter().flat_map(|(chosen, columns)| {
            chosen.leaves.iter().map(|leaf| Extent {
                root: chosen.relation,
                leaf,
                columns: Arc::clone(columns),
                filter: None,
            })
        });
        let extents: Vec<_> = extents.collect();
        match snapshot.lock(&extents)? {
            Locked::Yes => {
                let mut scans = snapshot.plan_tables(&extents)?.into_iter();
                let mut descriptions =
                    read_descriptions(&mut snapshot.connection, tables.iter().map(|(chosen, _)| chosen))?;
                let subject = |(chosen, columns): &Table<'_>| {
                    let (name, parts) = (
                        chosen.relation.name.clone(),
                        scans.by_ref().take(chosen.leaves.len()).flatten().map(weighed).collect(),
                    );
                    let projection = Projection::new(&request.column_options, &name, columns)?;
                    let description = descriptions.remove(&chosen.relation.oid).unwrap_or_default();
                    Ok(Subject { name, projection, description, parts })
                };
                let subjects = tables.iter().map(subject).collect::<Result<_>>()?;
                return Ok(Plan { snapshot, subjects, left_out });
            }
            not_yet => {
                connection = snapshot.end()?;
                not_yet.wait(attempt, stop)?;
            }
        }
    }
}

fn plan_query(
    snapshot: &mut Snapshot,
    catalog: &Catalog,
    request: &ServerExport,
    criteria: &Criteria<'_>,
    query: &str,
) -> Result<Subject<Scan>> {
    let (scan, relations) = snapshot.plan_query(query)?;
    let name = TableName { schema: String::new(), table: "query".into() };
    let mut exclusions = Exclusions::read(&mut snapshot.connection, catalog, criteria)?;
    let columns: Vec<_> = scan.columns().iter().map(|column| (&name, column)).collect();
    criteria.check(catalog, &exclusions, &columns, None, &request.endpoint.to_string())?;
    exclusions.check_query(&mut snapshot.connection, catalog, query, relations)?;
    let projection = Projection::new(&request.column_options, &name, scan.columns())?;
    Ok(Subject { name, projection, description: Description::default(), parts: vec![weighed(scan)] })
}

type Table<'a> = (SelectedRelation<'a>, Arc<[Column]>);

fn choose<'a>(
    connection: &mut Connection,
    catalog: &'a Catalog,
    request: &ServerExport,
    criteria: &Criteria<'_>,
) -> Result<(Vec<Table<'a>>, Vec<LeftOutTable>)> {
    let place = request.endpoint.to_string();
    let mut exclusions = Exclusions::read(connection, catalog, criteria)?;
    let chosen = catalog.select(criteria, &exclusions);
    let mut attributes = read_attributes(connection, chosen.iter().map(|chosen| chosen.relation.oid))?;
    let mut columns = Vec::new();
    for relation in chosen.iter().map(|chosen| chosen.relation) {
        let own = attributes.get(&relation.oid).into_iter().flatten();
        columns.extend(own.map(|attribute| (&relation.name, &attribute.column)));
    }
    criteria.check(catalog, &exclusions, &columns, None, &place)?;
    if chosen.iter().any(|chosen| matches!(chosen.relation.kind, Kind::View | Kind::MaterializedView)) {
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
            Kind::MaterializedView if !relation.populated => "it has never been refreshed",
            _ => {
                tables.push((chosen, columns));
                continue;
            }
        };
        let table = LeftOutTable { table: relation.name.to_string(), reason: why_not.into() };
        if chosen.wanted == Wanted::ByName {
            return Err(refusal(&table));
        }
        match columns.is_empty() {
            // It has no value that the output would lack.
            true => tracing::warn!("leaving out {}: {why_not}", relation.name),
            false => left_out.push(table),
        }
    }
    match tables.is_empty() {
        true => Err(Error::refused(format!("{place} has no table to export"))
            .hint("Check the database's name, and -t and -T.")),
        false => Ok((tables, left_out)),
    }
}
