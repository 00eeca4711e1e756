//! Chooses the tables of a lake to read, and a position at which all of them are known.

use std::collections::HashSet;
use std::path::Path;

use super::children::{self, Child};
use super::exclusions::is_excluded;
use crate::apply::Tail;
use crate::lake::{ApplyDepth, Fault, FaultKind, Halt, Header, Lake, Resolved, Table};
use crate::model::{
    Error, ErrorKind, Lsn, Namespace, Pattern, Point, Result, Selection, Stop, TableName, Wanted,
};
use crate::output::{LeftOutTable, Manifest, OutputGap};
use crate::source::scan::Shortfall;

/// What is to be read of the tables.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Rows,
    /// The position is the end of a range of changes, which starts after this one.
    Changes(Option<Lsn>),
}

/// The tables that the selection matches, in the order of their names.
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
    pub position: Lsn,
    /// The inheritance children whose rows go with one of the `tables`.
    children: Vec<Child<'a>>,
    /// The tables that are asked for and cannot be given.
    left_out: Vec<LeftOutTable>,
    /// The tables that the sync has never taken, or had not yet copied at the position.
    not_synced: Vec<LeftOutTable>,
    /// The table for whose sake the position is not the lake's, or whose comparison has failed.
    behind: Option<OutputGap>,
}

/// What is asked of each table.
struct Demand {
    purpose: Purpose,
    /// The point lies from `position` to `latest`, with no transaction in between.
    position: Lsn,
    latest: Lsn,
    /// The point, if the caller has named one.
    point: Option<Point>,
    /// The lake's position.
    end: Lsn,
    /// One table is selected, so that nothing would be left without it.
    is_alone: bool,
}

impl<'a> Readable<'a> {
    /// With no point, at the latest position at which no selected table is behind.
    pub fn find(
        lake: &'a Lake,
        selection: &Selection,
        point: Option<Point>,
        purpose: Purpose,
    ) -> Result<Self> {
        let end = lake.range()?.1.lsn;
        let selected = selected_tables(lake, selection)?;
        let parents: Vec<_> = selected.iter().map(|(table, _)| *table).collect();
        let resolved = point.map(|point| lake.resolve(point)).transpose()?;
        let mut children = children::find(lake, &parents, selection, resolved.map(|at| at.lsn))?;
        let (at, behind) = match resolved {
            Some(at) => (at, None),
            None => {
                let (position, behind) = latest(&selected, &children, end, purpose);
                if position < end {
                    children = children::find(lake, &parents, selection, Some(position))?;
                }
                (position.into(), behind)
            }
        };
        let demand = Demand {
            purpose,
            position: at.lsn,
            latest: at.latest,
            point,
            end,
            is_alone: selected.len() == 1,
        };
        let mut readable = Self {
            lake,
            tables: Vec::new(),
            position: at.lsn,
            children: Vec::new(),
            left_out: Vec::new(),
            not_synced: Vec::new(),
            behind,
        };
        for &(table, wanted) in &selected {
            if readable.admit_table(table, wanted, &demand)? {
                readable.tables.push(table);
            }
        }
        match purpose {
            Purpose::Rows => readable.admit_children(children, selection, &demand)?,
            Purpose::Changes(from) => {
                // The consumer has the rows of a child that has left since the start, from an export.
                if let Some(from) = from {
                    children.extend(children::find(lake, &parents, selection, Some(from))?);
                }
                children.iter().for_each(|child| readable.note_child_of_changes(child, from));
            }
        }
        readable.note_never_held(&parents, selection);
        if readable.tables.is_empty() {
            return Err(Error::refused(format!("{} has no selected table at {}", lake.store, at.lsn))
                .hint("`pg_arrow status` lists its tables."));
        }
        if let Some(OutputGap { after, until, reason, .. }) = &readable.behind {
            tracing::warn!("reading at {after}, not at the lake's {until}: {reason}");
        } else if point.is_none() && purpose == Purpose::Rows {
            readable.note_failed_comparison();
        }
        Ok(readable)
    }

    /// A table that cannot be compared is given as the lake has it, which must not pass for current.
    fn note_failed_comparison(&mut self) {
        let mut given = self.tables.iter().copied().chain(self.children.iter().map(|child| child.table));
        self.behind = given.find_map(|Table { header, .. }| {
            let (failure, after) = header.comparisons.failure.as_ref().zip(header.compared_position())?;
            let reason = format!("{} has been compared only up to {after}: {}", header.name, failure.reason);
            tracing::warn!("{reason}");
            Some(OutputGap { after, until: self.position, reason, table: Some(header.name.to_string()) })
        });
    }

    /// The tables whose rows go with those of `parent`.
    pub fn children_of(&self, parent: &TableName) -> impl Iterator<Item = &'a Table> {
        self.children.iter().filter(move |child| child.parent.name == *parent).map(|child| child.table)
    }

    pub fn shortfall(&self) -> Shortfall {
        Shortfall {
            left_out: self.left_out.clone(),
            gaps: Vec::from_iter(self.behind.clone()),
            not_synced: self.not_synced.clone(),
            error: self.require_current().err(),
        }
    }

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
        self.shortfall().record_in(manifest);
    }

    /// A child that is new since `from` is only warned of. The next range is the first to lack it and exit 3.
    fn note_child_of_changes(&mut self, child: &Child<'_>, from: Option<Lsn>) {
        let missing = child.left_out_of_changes();
        let start = from.unwrap_or(self.position);
        if child.table.header.spans.first().is_some_and(|span| span.from <= start) {
            self.leave_out(missing);
        } else if !self.not_synced.contains(&missing) {
            tracing::warn!("leaving out {}: {}", missing.table, missing.reason.replace('\n', "\n  "));
            self.not_synced.push(missing);
        }
    }

    fn leave_out(&mut self, table: LeftOutTable) {
        if self.left_out.iter().all(|known| known.table != table.table) {
            self.left_out.push(table);
        }
    }

    /// Whether the lake can give the table. If it should and cannot, the table is left out or this fails.
    fn admit_table(&mut self, table: &Table, wanted: Wanted, demand: &Demand) -> Result<bool> {
        let &Demand { purpose, position, latest, point, end, is_alone } = demand;
        let is_point_given = point.is_some();
        let header = &table.header;
        let is_named = wanted == Wanted::ByName;
        let has_been_copied = !header.spans.is_empty();
        let first = table.past.first.into_iter().chain(header.spans.first().map(|span| span.from)).min();
        let last = header.last_known(end);
        // An initial snapshot that is under way may turn out to lie anywhere after the table joined.
        let is_awaited = purpose != Purpose::Rows && !has_been_copied && !header.is_retired();
        let is_unborn =
            if is_awaited { position <= header.joined } else { first.is_none_or(|first| latest < first) };
        let is_gone = header.is_retired() && last.is_none_or(|last| last < position);
        let is_given = header.is_known(position, latest)
            || (purpose != Purpose::Rows && has_been_copied && (is_unborn || is_gone));
        if let Some(point) = point.filter(|_| is_given && purpose == Purpose::Rows) {
            self.lake.require_compared(header, point, Resolved { lsn: position, latest })?;
        }
        let lacks_rows = purpose == Purpose::Rows && !has_been_copied;
        // A job that asks for its changes again and again would get none, and never learn why.
        let is_exhausted = matches!(purpose, Purpose::Changes(from) if from.is_some() && from >= last);
        let is_missing = |halt: &&Halt| match halt.retired {
            true => is_gone && (halt.unfit || (is_named && (is_exhausted || (!is_given && !is_point_given)))),
            false => lacks_rows && (!is_point_given || header.joined < position),
        };
        let name = &header.name;
        match header.halt.as_ref().filter(is_missing) {
            Some(halt) if is_alone && !is_given => {
                let why = format!("{name} is not being synced, as {}.", halt.reason);
                return Err(unknown(header, position, end).hint(why));
            }
            Some(halt) => {
                let way_out = last.map(|last| format!("; its last rows can be exported --at {last}"));
                let reason = format!("{}{}", halt.reason, way_out.unwrap_or_default());
                self.leave_out(LeftOutTable { table: name.to_string(), reason });
            }
            None if is_given => {
                if let Some(Halt { reason, retired: true, .. }) = &header.halt
                    && is_named
                    && !is_point_given
                {
                    tracing::warn!("{name} is no longer synced, and is given up to its last state: {reason}");
                }
            }
            None if is_named || !(is_unborn || is_gone || lacks_rows) => {
                return Err(unknown(header, position, end));
            }
            None => tracing::info!("leaving out {name}: the lake does not have it at {position}"),
        }
        Ok(is_given)
    }

    /// Takes the children of the tables that are given. Fails if a parent would lack the rows of one.
    fn admit_children(
        &mut self,
        children: Vec<Child<'a>>,
        selection: &Selection,
        demand: &Demand,
    ) -> Result<()> {
        let &Demand { position, latest, .. } = demand;
        // As with no -t, a read of all that the lake has at a point gives each table its own rows, and lacks a new one.
        let known = self.lake.state.tables.iter().filter(|table| table.header.is_known(position, latest));
        let is_whole_lake = known.count() == self.tables.len();
        for child in children::find_uncopied(self.lake, &self.tables, selection, position, latest)? {
            let error = child.uncopied_at(position);
            if demand.is_alone {
                return Err(error);
            }
            let missing =
                LeftOutTable { table: child.table.header.name.to_string(), reason: error.message().into() };
            if is_whole_lake {
                tracing::warn!("{}", missing.reason);
                self.not_synced.push(missing);
            } else {
                self.leave_out(missing);
            }
        }
        let given: HashSet<&TableName> = self.tables.iter().map(|&table| &table.header.name).collect();
        for child in children.into_iter().filter(|child| given.contains(&child.parent.name)) {
            let header = &child.table.header;
            if child.is_in_doubt || (header.is_retired() && header.last_known(demand.end) < Some(position)) {
                return Err(child.unknown_at(position));
            }
            if self.admit_table(child.table, Wanted::ByPattern, demand)? {
                self.children.push(child);
            }
        }
        Ok(())
    }

    /// Deals with the tables that the sync has had to leave out from the start.
    fn note_never_held(&mut self, selected: &[&Table], selection: &Selection) {
        let covers = |patterns: &[Pattern], name| patterns.iter().any(|pattern| pattern.covers(name));
        let faults: Vec<_> = never_held(self.lake).collect();
        for (fault, name) in faults.iter().filter(|(_, name)| !covers(&selection.exclude, name)) {
            let table = fault.table.clone().unwrap_or_default();
            let is_selected = selection.include.is_empty() || covers(&selection.include, name);
            let is_parent = |table: &&Table| fault.ancestors.contains(&table.header.name.to_string());
            if is_selected {
                // Patterns choose among the tables that the lake has, and those are whole without this table.
                tracing::warn!("leaving out {table}: {}", fault.reason);
                self.not_synced.push(LeftOutTable { table, reason: fault.reason.clone() });
            } else if selected.iter().any(is_parent) {
                self.leave_out(LeftOutTable { table, reason: fault.reason.clone() });
            }
        }
    }
}

impl LeftOutTable {
    /// What ends a library's reading in the place of exit status 3.
    pub fn error(&self) -> Error {
        let (problem, way_out) = self
            .reason
            .split_once('\n')
            .unwrap_or((&self.reason, "Leave it out of the selection, or repair it and sync."));
        Error::new(ErrorKind::Incomplete, format!("leaving out {}: {problem}", self.table)).hint(way_out)
    }
}

/// The tables that the sync has had to leave out from the start, each with its name as a pattern.
fn never_held(lake: &Lake) -> impl Iterator<Item = (&Fault, Pattern)> {
    let held: HashSet<_> = lake.state.tables.iter().map(|table| table.header.name.to_string()).collect();
    let faults = lake.state.metadata.faults.iter().filter(|fault| fault.kind == FaultKind::LeftOut);
    faults.filter_map(move |fault| {
        Some((fault, fault.table.as_ref().filter(|name| !held.contains(*name))?.parse().ok()?))
    })
}

/// How far the selected tables' changes are known.
pub fn changes_reach(lake: &Lake, selection: &Selection) -> Result<Lsn> {
    let end = lake.range()?.1.lsn;
    Ok(latest(&selected_tables(lake, selection)?, &[], end, Purpose::Changes(None)).0)
}

/// The latest position at which no selected table is behind, and the table that makes it earlier than `end`.
///
/// A retired table takes no others back in time. Only where all are named, and have gone, is it the last of their ends.
fn latest(
    selected: &[(&Table, Wanted)],
    children: &[Child<'_>],
    end: Lsn,
    purpose: Purpose,
) -> (Lsn, Option<OutputGap>) {
    let children = children.iter().filter(|_| purpose == Purpose::Rows);
    let selected: Vec<_> =
        selected.iter().copied().chain(children.map(|child| (child.table, Wanted::ByPattern))).collect();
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
