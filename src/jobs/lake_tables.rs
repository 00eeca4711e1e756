//! Chooses the tables of a lake to read, and a position at which all of them are known.

use std::collections::HashSet;
use std::path::Path;

use super::apply::Tail;
use crate::lake::{Depth, Header, Lake, Table};
use crate::model::{Error, Lsn, Namespace, Point, Result, Selection, Stop, TableName, Wanted};
use crate::types::ColumnRules;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Rows,
    /// The position is the end of a range of changes.
    Changes,
}

/// In the order of their names.
pub fn selected_tables<'a>(lake: &'a Lake, selection: &Selection) -> Result<Vec<(&'a Table, Wanted)>> {
    let namespace = Namespace::new(
        lake.state.tables.iter().map(|table| &table.header.name),
        &lake.state.origin.subscription.search_path,
    )
    .lenient();
    namespace.require(&selection.include, &lake.store.to_string())?;
    let mut selected: Vec<_> = lake
        .state
        .tables
        .iter()
        .zip(namespace.choose(selection))
        .filter(|(_, wanted)| *wanted > Wanted::Unmatched)
        .collect();
    selected.sort_by_key(|(table, _)| &table.header.name);
    Ok(selected)
}

pub fn unselected_tables(lake: &Lake, selection: &Selection) -> Result<HashSet<TableName>> {
    let selected: HashSet<_> =
        selected_tables(lake, selection)?.into_iter().map(|(table, _)| &table.header.name).collect();
    let names = lake.state.tables.iter().map(|table| &table.header.name);
    Ok(names.filter(|name| !selected.contains(name)).cloned().collect())
}

/// The lake with what only its journal has so far. Only the selected tables can then be read.
pub fn with_journal(
    lake: Lake,
    state_dir: Option<&Path>,
    selection: &Selection,
    stop: &Stop,
) -> Result<Lake> {
    if lake.state.origin.journal.is_none() {
        return Ok(lake);
    }
    let unselected = unselected_tables(&lake, selection)?;
    let depth = move |table: &Table| {
        if unselected.contains(&table.header.name) { Depth::Count } else { Depth::Whole }
    };
    let mut tail = Tail::new(lake, state_dir, depth, stop);
    tail.advance().map(|()| tail.into_lake())
}

pub fn readable_tables<'a>(
    lake: &'a Lake,
    selection: &Selection,
    point: Option<Point>,
    purpose: Purpose,
) -> Result<(Vec<&'a Table>, Lsn)> {
    let end = lake.range()?.1.lsn;
    let selected = selected_tables(lake, selection)?;
    let at = match point {
        Some(point) => lake.resolve(point)?,
        None => latest(&selected, end, purpose).into(),
    };

    let mut tables = Vec::new();
    for (table, wanted) in selected {
        let header = &table.header;
        let first = table.past.first.into_iter().chain(header.spans.first().map(|span| span.from)).min();
        // A first base that is under way may turn out to lie anywhere after the table joined.
        let awaited = purpose == Purpose::Changes && header.spans.is_empty() && !header.is_retired();
        let unborn =
            if awaited { at.lsn <= header.joined } else { first.is_none_or(|first| at.latest < first) };
        let gone = header.is_retired() && header.last_known(end).is_none_or(|last| last < at.lsn);
        if let Some(halt) = header.halt.as_ref().filter(|halt| gone && halt.unfit) {
            let gap = format!("{} is no longer synced, as {}", header.name, halt.reason);
            if wanted == Wanted::ByName {
                return Err(unknown(header, at.lsn, end).hint(format!("{gap}.")));
            }
            tracing::warn!("{gap}");
        }
        if header.is_known(at.lsn, at.latest)
            || (purpose == Purpose::Changes && !header.spans.is_empty() && (unborn || gone))
        {
            tables.push(table);
        } else if wanted == Wanted::ByName
            || !(unborn || gone || (purpose == Purpose::Rows && header.spans.is_empty()))
        {
            return Err(unknown(header, at.lsn, end));
        } else {
            tracing::warn!("leaving out {}: the lake does not have it at {}", header.name, at.lsn);
        }
    }
    match tables.is_empty() {
        true => Err(Error::refused(format!("{} has no selected table at {}", lake.store, at.lsn))
            .hint("`pg_arrow status` lists its tables.")),
        false => Ok((tables, at.lsn)),
    }
}

/// How far the selected tables' changes are known.
pub fn changes_reach(lake: &Lake, selection: &Selection) -> Result<Lsn> {
    readable_tables(lake, selection, None, Purpose::Changes).map(|(_, position)| position)
}

/// Fails on a rule that names no column which the lake has, or has been told to leave out.
pub fn require_columns(lake: &Lake, rules: &ColumnRules) -> Result<()> {
    let (remembered, mut rules) = (&lake.state.origin.subscription.columns, rules.clone());
    rules.exclude.retain(|pattern| !remembered.exclude.contains(pattern));
    rules.casts.retain(|rule| !remembered.casts.contains(rule));
    let headers = lake.state.tables.iter().map(|table| &table.header);
    rules.require(
        headers.flat_map(|header| {
            header.eras.iter().flat_map(|era| &era.columns).map(|column| (&header.name, column))
        }),
        [].into_iter(),
    )
}

/// The latest position at which no selected table is behind.
fn latest(selected: &[(&Table, Wanted)], end: Lsn, purpose: Purpose) -> Lsn {
    let limit = |&(table, wanted): &(&Table, Wanted)| match &table.header {
        // A retired table's changes have all come, but its rows are known only up to its end.
        header if header.is_retired() && (purpose == Purpose::Changes || wanted != Wanted::ByName) => None,
        header if header.spans.is_empty() && purpose == Purpose::Changes => Some(header.joined),
        header => header.last_known(end),
    };
    let Some((position, (table, _))) =
        selected.iter().filter_map(|one| Some((limit(one)?, one))).min_by_key(|(limit, _)| *limit)
    else {
        return end;
    };
    if let Some(halt) = table.header.halt.as_ref().filter(|_| position < end) {
        tracing::warn!(
            "reading at {position}, not at the lake's {end}: {} ends there, as {}",
            table.header.name,
            halt.reason
        );
    }
    position
}

fn unknown(header: &Header, position: Lsn, end: Lsn) -> Error {
    let error = Error::refused(format!("{} is not known at {position}", header.name));
    let spans: Vec<_> =
        header.spans.iter().map(|span| format!("{} to {}", span.from, span.to.unwrap_or(end))).collect();
    let recent = spans[spans.len().saturating_sub(5)..].join(", ");
    match &header.halt {
        Some(halt) if spans.is_empty() => error.hint(format!("The lake has no rows of it, as {}. Run sync, or leave it out with -T.", halt.reason)),
        _ => error
            .hint(format!("It can be read from {recent}."))
            .hint("Outside that it was not in the lake, there was a gap, or a migration changed it at a moment that the server does not tell.")
            .hint("Choose another point; `pg_arrow log --transactions` gives the time of each."),
    }
}
