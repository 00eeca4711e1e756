//! Pairs the lake's tables with the source's, and settles those whose rows cannot be compared.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use super::{ComparisonOutcome, TableComparison};
use crate::lake::{Header, Lake, Table};
use crate::model::{Error, Lsn, Namespace, Result, Selection, Wanted};
use crate::postgres::{CatalogSnapshot, Extent, SourceTable};
use crate::source::lake::{require_tables, selected_tables};
use crate::types::Column;

pub struct Plan<'a> {
    pub position: Lsn,
    pub pairs: Vec<Pair<'a>>,
    /// Those of each pair in turn.
    pub extents: Vec<Extent<'a>>,
    pub settled: Vec<TableComparison>,
}

pub struct Pair<'a> {
    pub table: Cow<'a, Table>,
    pub source: &'a SourceTable,
    /// The source's, so that `money` is printed as this session prints it.
    pub columns: Arc<[Column]>,
    /// The places of the columns that name a row, in order; none if only the whole row does.
    pub key: Vec<usize>,
    pub extents: usize,
}

impl<'a> Plan<'a> {
    /// `catalog_snapshot` is the catalog at `position`, which the lake has reached.
    pub fn new(
        lake: &'a Lake,
        catalog_snapshot: &'a CatalogSnapshot,
        selection: &Selection,
        position: Lsn,
    ) -> Result<Self> {
        let mut plan = Self { position, pairs: Vec::new(), extents: Vec::new(), settled: Vec::new() };
        require_tables(lake, selection, catalog_snapshot.catalog.names())?;
        let selected = selected_tables(lake, selection)?;
        if selected.is_empty() {
            return Err(Error::refused(format!("{} has no selected table", lake.store))
                .hint("`pg_arrow status` lists its tables."));
        }
        let mut paired = Vec::new();
        for (table, wanted) in selected {
            let header = &table.header;
            let source = catalog_snapshot.candidate(&header.name).map(|candidate| &candidate.source);
            let (result, reason) = match (source, &header.halt) {
                (Some(source), _) if header.is_known(position, position) => {
                    let Some(reason) = unlike_columns(header, source, position)? else {
                        plan.pair(table, source, catalog_snapshot)?;
                        paired.push(table);
                        continue;
                    };
                    (ComparisonOutcome::Different, reason)
                }
                // Whoever names a table must not be told that all is well when nothing was compared.
                (_, Some(halt)) if halt.retired && wanted == Wanted::ByName && !is_at_fault(lake, header) => {
                    return Err(Error::refused(format!("{} is retired: {}", header.name, halt.reason))
                        .hint("It keeps its last state, which the source no longer has. Leave it out."));
                }
                (_, Some(halt)) if halt.retired => {
                    (ComparisonOutcome::Skipped, format!("it is retired: {}", halt.reason))
                }
                (None, _) if header.is_known(position, position) => {
                    (ComparisonOutcome::Different, "the source does not have it".into())
                }
                (None, _) => (ComparisonOutcome::Skipped, "it joined the lake after the position".into()),
                (_, Some(halt)) => (ComparisonOutcome::Behind, halt.reason.clone()),
                (_, None) => {
                    (ComparisonOutcome::Behind, "it was altered or copied around the position".into())
                }
            };
            plan.settled.push(TableComparison::new(&header.name, result, Some(reason)));
        }
        plan.pairs
            .iter_mut()
            .zip(lake.recall_rows(&paired, position)?)
            .for_each(|(pair, table)| pair.table = table);
        plan.note_absent(lake, catalog_snapshot, selection);
        Ok(plan)
    }

    fn pair(
        &mut self,
        table: &'a Table,
        source: &'a SourceTable,
        catalog_snapshot: &'a CatalogSnapshot,
    ) -> Result<()> {
        let columns = Arc::<[Column]>::from(source_columns(&table.header, source, self.position)?);
        let before = self.extents.len();
        self.extents
            .extend(source.leaves.keys().flat_map(|&leaf| catalog_snapshot.extents(source, leaf, &columns)));
        // The key only pairs rows up for the report, so one that is not unique across partitions will do.
        let key = source.leaves.values().map(|leaf| &leaf.key).find(|key| !key.is_empty());
        let key = key.into_iter().flatten().filter_map(|&number| source.position(number)).collect();
        self.pairs.push(Pair {
            table: Cow::Borrowed(table),
            source,
            columns,
            key,
            extents: self.extents.len() - before,
        });
        Ok(())
    }

    /// The tables that the lake's selection matches, and that it has never held.
    fn note_absent(&mut self, lake: &Lake, catalog_snapshot: &CatalogSnapshot, selection: &Selection) {
        let held: HashSet<_> = lake.state.tables.iter().map(|table| &table.header.name).collect();
        let names = catalog_snapshot.candidates.iter().map(|candidate| &candidate.source.name);
        let wanted =
            Namespace::new(names, &lake.state.metadata.subscription.search_path).lenient().choose(selection);
        for (candidate, wanted) in catalog_snapshot.candidates.iter().zip(wanted) {
            if wanted > Wanted::Unmatched && !held.contains(&candidate.source.name) {
                let (result, reason) = match candidate.unfit.as_ref().or(candidate.forbidden.as_ref()) {
                    Some(finding) => {
                        (ComparisonOutcome::Skipped, format!("it is not synced: {}", finding.problem))
                    }
                    None => (ComparisonOutcome::Behind, "it has not joined the lake".into()),
                };
                self.settled.push(TableComparison::new(&candidate.source.name, result, Some(reason)));
            }
        }
    }
}

/// The source's columns, with each `numeric` in the width that the lake has at the position.
fn source_columns(header: &Header, source: &SourceTable, position: Lsn) -> Result<Vec<Column>> {
    let schema_version = header.schema_version(header.schema_version_at(position))?;
    let width = |column: &Column| {
        schema_version.columns.iter().find(|ours| ours.name == column.name)?.pg_type.width()
    };
    let widened = |column: Column| width(&column).map_or(column.clone(), |width| column.with_width(width));
    Ok(source.columns().into_iter().map(widened).collect())
}

fn is_at_fault(lake: &Lake, header: &Header) -> bool {
    lake.state.metadata.faults.iter().any(|fault| fault.table == Some(header.name.to_string()))
}

fn unlike_columns(header: &Header, source: &SourceTable, position: Lsn) -> Result<Option<String>> {
    let ours = &header.schema_version(header.schema_version_at(position))?.columns;
    let theirs = source_columns(header, source, position)?;
    let shape = |column: &Column| (column.name.clone(), column.pg_type.data_type());
    let describe = |column: Option<&Column>| {
        column.map_or("no column".into(), |column| format!("the column {} {}", column.name, column.type_name))
    };
    let unlike =
        (0..ours.len().max(theirs.len())).find(|&at| ours.get(at).map(shape) != theirs.get(at).map(shape));
    Ok(unlike.map(|at| {
        format!("the source has {} where the lake has {}", describe(theirs.get(at)), describe(ours.get(at)))
    }))
}
