//! Chooses the tables of a lake to read, and a position at which all of them are known.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use super::children::{self, Child};
use super::exclusions::is_excluded;
use crate::apply::Tail;
use crate::lake::{ApplyDepth, Fault, FaultKind, Halt, Header, Lake, Table};
use crate::model::{
    Error, ErrorKind, Lsn, Namespace, Pattern, Point, Result, Selection, Stop, TableName, Wanted,
};
use crate::output::{LeftOutTable, Manifest, OutputGap};

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Rows,
    /// The position is the end of a range of changes, which starts after this one.
    Changes(Option<Lsn>),
}

/// In the order of their names.
pub fn selected_tables<'a>(lake: &'a Lake, selection: &Selection) -> Result<Vec<(&'a Table, Wanted)>> {
    let namespace = Namespace::new(
        lake.state.tables.iter().map(|table| &table.header.name),
        &lake.state.metadata.subscription.search_path,
    )
    .lenient();
    namespace.require(&selection.include, &lake.store.to_string())?;
    let mut selected: Vec<_> = lake
        .state
        .tables
        .iter()
        .zip(namespace.choose(selection))
        .filter(|(table, wanted)| *wanted > Wanted::Unmatched && !is_excluded(&table.header, selection))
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
    if lake.state.metadata.journal.is_none() {
        return Ok(lake);
    }
    let unselected = unselected_tables(&lake, selection)?;
    let depth = move |table: &Table| {
        if unselected.contains(&table.header.name) { ApplyDepth::Count } else { ApplyDepth::Whole }
    };
    let mut tail = Tail::new(lake, state_dir, depth, stop);
    tail.advance().map(|()| tail.into_lake())
}

/// What a lake can give of a selection.
pub struct Readable<'a> {
    lake: &'a Lake,
    pub tables: Vec<&'a Table>,
    /// Those whose rows go with one of the `tables`.
    pub children: Vec<Child<'a>>,
    pub position: Lsn,
    /// The tables that are asked for and cannot be given.
    left_out: Vec<LeftOutTable>,
    /// The table for whose sake the position is not the lake's.
    behind: Option<OutputGap>,
}

impl<'a> Readable<'a> {
    /// For a library, which has no manifest: fails if a selected table is left out, or stays behind after a failed copy.
    pub fn require_current(&self) -> Result<()> {
        let is_stuck =
            |gap: &&OutputGap| self.lake.state.metadata.faults.iter().any(|fault| fault.table == gap.table);
        match (self.left_out.first(), self.behind.as_ref().filter(is_stuck)) {
            (Some(table), _) => Err(table.error()),
            (None, Some(gap)) => Err(Error::new(ErrorKind::Incomplete, &gap.reason).hint(format!(
                "`pg_arrow status` says why. To read the lake as it is, ask for the point {}.",
                self.position
            ))),
            (None, None) => Ok(()),
        }
    }

    /// Has the manifest say in what the tables fall short of the selection.
    pub fn note_shortfall(self, manifest: &mut Manifest) {
        manifest.left_out.extend(self.left_out);
        manifest.gaps.extend(self.behind);
    }

    pub fn find(
        lake: &'a Lake,
        selection: &Selection,
        point: Option<Point>,
        purpose: Purpose,
    ) -> Result<Self> {
        let end = lake.range()?.1.lsn;
        let selected = selected_tables(lake, selection)?;
        let resolved = point.map(|point| lake.resolve(point)).transpose()?;
        let tables: Vec<_> = selected.iter().map(|(table, _)| *table).collect();
        let is_alone = tables.len() == 1;
        let children_at = |position| children::find(lake, &tables, selection, position);
        let with_children = |children: &[Child<'a>]| {
            let own: BTreeMap<_, _> =
                children.iter().map(|child| (&child.table.header.name, child.table)).collect();
            let own = own.into_values().filter(|_| purpose == Purpose::Rows);
            selected.iter().copied().chain(own.map(|table| (table, Wanted::ByPattern))).collect::<Vec<_>>()
        };
        let (at, behind) = match resolved {
            Some(at) => (at, None),
            None => {
                let (position, behind) = latest(&with_children(&children_at(None)?), end, purpose);
                (position.into(), behind)
            }
        };
        let mut children = children_at(Some(at.lsn))?;
        let mut readable = Self {
            lake,
            tables: Vec::new(),
            children: Vec::new(),
            position: at.lsn,
            left_out: Vec::new(),
            behind,
        };
        for (table, wanted) in with_children(&children) {
            let header = &table.header;
            let first = table.past.first.into_iter().chain(header.spans.first().map(|span| span.from)).min();
            // A first base that is under way may turn out to lie anywhere after the table joined.
            let awaited = purpose != Purpose::Rows && header.spans.is_empty() && !header.is_retired();
            let unborn =
                if awaited { at.lsn <= header.joined } else { first.is_none_or(|first| at.latest < first) };
            let last = header.last_known(end);
            let gone = header.is_retired() && last.is_none_or(|last| last < at.lsn);
            let is_named = wanted == Wanted::ByName;
            let is_given = header.is_known(at.lsn, at.latest)
                || (purpose != Purpose::Rows && !header.spans.is_empty() && (unborn || gone));
            let uncopied = purpose == Purpose::Rows && header.spans.is_empty();
            // A job that asks for its changes again and again would get none, and never learn why.
            let is_exhausted = matches!(purpose, Purpose::Changes(from) if from.is_some() && from >= last);
            let is_missing = |halt: &&Halt| match halt.retired {
                true => {
                    gone && (halt.unfit || (is_named && (is_exhausted || (!is_given && point.is_none()))))
                }
                false => uncopied && (point.is_none() || header.joined < at.lsn),
            };
            match header.halt.as_ref().filter(is_missing) {
                Some(halt) if is_alone && !is_given => {
                    let why = format!("{} is not being synced, as {}.", header.name, halt.reason);
                    return Err(unknown(header, at.lsn, end).hint(why));
                }
                Some(halt) => {
                    let way_out = last.map(|last| format!("; its last rows can be exported --at {last}"));
                    let reason = format!("{}{}", halt.reason, way_out.unwrap_or_default());
                    readable.left_out.push(LeftOutTable { table: header.name.to_string(), reason });
                }
                None if is_given => {
                    if let Some(halt) = header.halt.as_ref().filter(|halt| halt.retired)
                        && is_named
                        && point.is_none()
                    {
                        let (name, reason) = (&header.name, &halt.reason);
                        tracing::warn!(
                            "{name} is no longer synced, and is given up to its last state: {reason}"
                        );
                    }
                }
                None if is_named || !(unborn || gone || uncopied) => {
                    return Err(unknown(header, at.lsn, end));
                }
                None => {
                    tracing::info!("leaving out {}: the lake does not have it at {}", header.name, at.lsn)
                }
            }
            readable.tables.extend(is_given.then_some(table));
        }
        let given: HashSet<_> = readable.tables.iter().map(|table| &table.header.name).collect();
        let named: HashSet<_> = tables.iter().map(|table| &table.header.name).collect();
        readable.tables.retain(|table| named.contains(&table.header.name));
        match purpose {
            Purpose::Rows => {
                children.retain(|child| given.contains(&child.parent.name));
                let is_lost = |child: &&Child<'_>| {
                    let header = &child.table.header;
                    child.is_in_doubt || (header.is_retired() && header.last_known(end) < Some(at.lsn))
                };
                children.iter().find(is_lost).map_or(Ok(()), |child| Err(child.unknown_at(at.lsn)))?;
                children.retain(|child| given.contains(&child.table.header.name));
                readable.children = children;
            }
            Purpose::Changes(from) => {
                // The consumer has a child's rows, from an export, if the lake had them at the start.
                let start = from.unwrap_or(at.lsn);
                children.extend(children_at(Some(start))?);
                children
                    .retain(|child| child.table.header.spans.first().is_some_and(|span| span.from <= start));
                children.sort_by_key(|child| &child.table.header.name);
                children.dedup_by_key(|child| &child.table.header.name);
                readable.left_out.extend(children.iter().map(Child::left_out_of_changes));
            }
        }
        readable.left_out.extend(never_held_children(lake, &named, selection));
        if readable.tables.is_empty() {
            return Err(Error::refused(format!("{} has no selected table at {}", lake.store, at.lsn))
                .hint("`pg_arrow status` lists its tables."));
        }
        for LeftOutTable { table, reason } in never_held(lake, selection) {
            tracing::warn!("leaving out {table}: {reason}");
        }
        if let Some(OutputGap { after, until, reason, .. }) = &readable.behind {
            tracing::warn!("reading at {after}, not at the lake's {until}: {reason}");
        }
        Ok(readable)
    }
}

impl LeftOutTable {
    /// What ends a library's reading in the place of exit status 3.
    pub fn error(&self) -> Error {
        let (problem, way_out) = self
            .reason
            .split_once('\n')
            .unwrap_or((&self.reason, "Leave it out of the selection, or mend it and sync."));
        Error::new(ErrorKind::Incomplete, format!("leaving out {}: {problem}", self.table)).hint(way_out)
    }
}

/// The tables that the sync has had to leave out from the start, each with its name as a pattern.
fn never_held_faults(lake: &Lake) -> impl Iterator<Item = (&Fault, Pattern)> {
    let held: HashSet<_> = lake.state.tables.iter().map(|table| table.header.name.to_string()).collect();
    let faults = lake.state.metadata.faults.iter().filter(|fault| fault.kind == FaultKind::LeftOut);
    faults.filter_map(move |fault| {
        Some((fault, fault.table.as_ref().filter(|name| !held.contains(*name))?.parse().ok()?))
    })
}

fn covers(patterns: &[Pattern], name: &Pattern) -> bool {
    patterns.iter().any(|pattern| pattern.covers(name))
}

fn left_out(fault: &Fault) -> LeftOutTable {
    LeftOutTable { table: fault.table.clone().unwrap_or_default(), reason: fault.reason.clone() }
}

/// Those of them that are selected.
fn never_held(lake: &Lake, Selection { include, exclude }: &Selection) -> Vec<LeftOutTable> {
    let is_selected =
        |name: &Pattern| (include.is_empty() || covers(include, name)) && !covers(exclude, name);
    never_held_faults(lake).filter(|(_, name)| is_selected(name)).map(|(fault, _)| left_out(fault)).collect()
}

/// Those that are not selected, and whose rows would go with one of the `parents`.
fn never_held_children(
    lake: &Lake,
    parents: &HashSet<&TableName>,
    selection: &Selection,
) -> Vec<LeftOutTable> {
    let Selection { include, exclude } = selection;
    let is_child = |fault: &Fault| parents.iter().any(|parent| fault.ancestors.contains(&parent.to_string()));
    let is_unnamed = |name: &Pattern| !(include.is_empty() || covers(include, name) || covers(exclude, name));
    let children = never_held_faults(lake).filter(|(fault, name)| is_unnamed(name) && is_child(fault));
    children.map(|(fault, _)| left_out(fault)).collect()
}

/// How far the selected tables' changes are known.
pub fn changes_reach(lake: &Lake, selection: &Selection) -> Result<Lsn> {
    let end = lake.range()?.1.lsn;
    Ok(latest(&selected_tables(lake, selection)?, end, Purpose::Changes(None)).0)
}

/// The latest position at which no selected table is behind, and the table that makes it earlier than `end`.
///
/// A retired table takes no others back in time. Only where all are named, and have gone, is it the last of their ends.
fn latest(selected: &[(&Table, Wanted)], end: Lsn, purpose: Purpose) -> (Lsn, Option<OutputGap>) {
    let has_gone = |(table, wanted): &(&Table, Wanted)| {
        *wanted == Wanted::ByName
            && table.header.halt.as_ref().is_some_and(|halt| halt.retired && !halt.unfit)
    };
    if purpose == Purpose::Rows && selected.iter().all(has_gone) {
        let ends = selected.iter().filter_map(|(table, _)| table.header.last_known(end));
        return (ends.max().unwrap_or(end), None);
    }
    let limit = |header: &Header| match header.spans.is_empty() && purpose != Purpose::Rows {
        true => Some(header.joined),
        false => header.last_known(end),
    };
    let synced = selected.iter().map(|(table, _)| &table.header).filter(|header| !header.is_retired());
    let earliest = synced.filter_map(|header| Some((limit(header)?, header))).min_by_key(|(limit, _)| *limit);
    let Some((position, header)) = earliest else { return (end, None) };
    let behind = header.halt.as_ref().filter(|_| position < end).map(|halt| OutputGap {
        after: position,
        until: end,
        reason: format!("{} ends there until a sync has copied it, as {}", header.name, halt.reason),
        table: Some(header.name.to_string()),
    });
    (position, behind)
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
