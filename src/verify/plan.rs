//! Pairs the lake's tables with the source's, and settles those whose rows cannot be compared.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::{ComparisonOutcome, TableComparison};
use crate::lake::{Header, Lake, Table};
use crate::model::{Error, Lsn, Namespace, Result, Selection, TableName, Wanted};
use crate::source::lake::{require_tables, selected_tables};
use crate::types::Column;

/// What the source says about a table that the lake's own selection matches.
pub struct SourceEntry {
    pub name: TableName,
    /// Those that the lake takes, with its casts.
    pub columns: Vec<Column>,
    /// The places of the columns that name a row; none if only the whole row does. The key only pairs rows up for
    /// the report, so it need not be unique across partitions.
    pub key: Vec<usize>,
    pub append_only: bool,
    /// Why a sync cannot take the table.
    pub obstacle: Option<String>,
}

/// Which tables are compared, and what is known of the others.
pub struct Plan<'a> {
    pub position: Lsn,
    pub pairs: Vec<Pair<'a>>,
    /// The selected tables whose rows are not compared.
    pub settled: Vec<TableComparison>,
}

/// A table that both sides have, with the same columns.
pub struct Pair<'a> {
    pub table: Cow<'a, Table>,
    /// The place of its [`SourceEntry`].
    pub entry: usize,
    /// The source's, so that `money` is printed as the source prints it.
    pub columns: Arc<[Column]>,
    pub key: Vec<usize>,
    pub append_only: bool,
}

impl SourceEntry {
    pub fn unreadable(name: &TableName, reason: &str) -> Self {
        Self {
            name: name.clone(),
            columns: Vec::new(),
            key: Vec::new(),
            append_only: false,
            obstacle: Some(reason.into()),
        }
    }
}

impl<'a> Plan<'a> {
    /// `entries` are as of `position`, which the lake has reached. `source_names` are all the tables of the source.
    pub fn new<'n>(
        lake: &'a Lake,
        entries: &[SourceEntry],
        source_names: impl Iterator<Item = &'n TableName> + Clone,
        selection: &Selection,
        position: Lsn,
    ) -> Result<Self> {
        require_tables(lake, selection, source_names.collect::<Vec<_>>().iter().copied())?;
        let selected = selected_tables(lake, selection)?;
        if selected.is_empty() {
            return Err(Error::refused(format!("{} has no selected table", lake.store))
                .hint("`pg_arrow status` lists its tables."));
        }
        let places: HashMap<_, _> = entries.iter().map(|entry| &entry.name).zip(0..).collect();
        let mut plan = Self { position, pairs: Vec::new(), settled: Vec::new() };
        let mut paired = Vec::new();
        for (table, wanted) in selected {
            let header = &table.header;
            let place: Option<usize> = places.get(&header.name).copied();
            let Some(place) = place.filter(|_| header.is_known(position, position)) else {
                plan.settled.push(unpaired(lake, header, wanted, place.is_some(), position)?);
                continue;
            };
            if lake.has_changed_around(header, position)? {
                let reason = "it is kept by comparison, and was changed around the position".into();
                plan.settled.push(TableComparison::new(
                    &header.name,
                    ComparisonOutcome::Behind,
                    Some(reason),
                ));
                continue;
            }
            let entry = &entries[place];
            let ours = &header.schema_version(header.schema_version_at(position))?.columns;
            let theirs = with_widths_of(ours, &entry.columns);
            if let Some(reason) = column_difference(ours, &theirs) {
                plan.settled.push(TableComparison::new(
                    &header.name,
                    ComparisonOutcome::Different,
                    Some(reason),
                ));
                continue;
            }
            paired.push(table);
            plan.pairs.push(Pair {
                table: Cow::Borrowed(table),
                entry: place,
                columns: theirs.into(),
                key: entry.key.clone(),
                append_only: entry.append_only,
            });
        }
        for (pair, with_files) in plan.pairs.iter_mut().zip(lake.recall_rows(&paired, position)?) {
            pair.table = with_files;
        }
        plan.settled.extend(never_held(lake, entries, selection));
        Ok(plan)
    }
}

/// The outcome for a table that one of the sides does not have at the position.
fn unpaired(
    lake: &Lake,
    header: &Header,
    wanted: Wanted,
    is_in_source: bool,
    position: Lsn,
) -> Result<TableComparison> {
    let name = &header.name;
    let is_at_fault = || lake.state.metadata.faults.iter().any(|fault| fault.table == Some(name.to_string()));
    let (result, reason) = match &header.halt {
        // Whoever names a table must not be told that all is well when nothing was compared.
        Some(halt) if halt.retired && wanted == Wanted::ByName && !is_at_fault() => {
            return Err(Error::refused(format!("{name} is retired: {}", halt.reason))
                .hint("It keeps its last state, which the source no longer has. Leave it out."));
        }
        Some(halt) if halt.retired => (ComparisonOutcome::Skipped, format!("it is retired: {}", halt.reason)),
        _ if header.is_known(position, position) => {
            (ComparisonOutcome::Different, "the source does not have it".into())
        }
        _ if !is_in_source => (ComparisonOutcome::Skipped, "it joined the lake after the position".into()),
        Some(halt) => (ComparisonOutcome::Behind, halt.reason.clone()),
        None => (ComparisonOutcome::Behind, "it was altered or copied around the position".into()),
    };
    Ok(TableComparison::new(name, result, Some(reason)))
}

/// The outcomes for the selected tables that only the source has.
fn never_held(lake: &Lake, entries: &[SourceEntry], selection: &Selection) -> Vec<TableComparison> {
    let held: HashSet<_> = lake.state.tables.iter().map(|table| &table.header.name).collect();
    let names = entries.iter().map(|entry| &entry.name);
    let wanted =
        Namespace::new(names, &lake.state.metadata.subscription.search_path).lenient().choose(selection);
    let absent = entries
        .iter()
        .zip(wanted)
        .filter(|(entry, wanted)| *wanted > Wanted::Unmatched && !held.contains(&entry.name));
    let outcome = |(entry, _): (&SourceEntry, Wanted)| {
        let (result, reason) = match &entry.obstacle {
            Some(obstacle) => (ComparisonOutcome::Skipped, format!("it is not synced: {obstacle}")),
            None => (ComparisonOutcome::Behind, "it has not joined the lake".into()),
        };
        TableComparison::new(&entry.name, result, Some(reason))
    };
    absent.map(outcome).collect()
}

/// The source's columns, with each `numeric` in the width that the lake has.
fn with_widths_of(ours: &[Column], theirs: &[Column]) -> Vec<Column> {
    let width = |column: &Column| ours.iter().find(|own| own.name == column.name)?.pg_type.width();
    let widened =
        |column: &Column| width(column).map_or_else(|| column.clone(), |width| column.with_width(width));
    theirs.iter().map(widened).collect()
}

/// Describes the first column that differs by name or by Arrow type.
fn column_difference(ours: &[Column], theirs: &[Column]) -> Option<String> {
    let shape = |column: &Column| (column.name.clone(), column.pg_type.data_type());
    let describe = |column: Option<&Column>| {
        column.map_or("no column".into(), |column| format!("the column {} {}", column.name, column.type_name))
    };
    let at =
        (0..ours.len().max(theirs.len())).find(|&at| ours.get(at).map(shape) != theirs.get(at).map(shape))?;
    Some(format!("the source has {} where the lake has {}", describe(theirs.get(at)), describe(ours.get(at))))
}
