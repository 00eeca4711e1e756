//! Follows some of a lake's tables: their changes come in stretches, from the lake and then from its journal.

use std::borrow::Cow;
use std::path::Path;
use std::time::{Duration, Instant};

use super::ChangesRequest;
use crate::apply::Tail;
use crate::lake::{ApplyDepth, Lake, Table};
use crate::model::{Error, Lsn, Point, Result, Stop};
use crate::source::lake::gaps::{gaps, refuse_holes, stop_at_gaps};
use crate::source::lake::tables::{selected_tables, unselected_tables};
use crate::source::lake::{children, exclusions};

pub struct LakeFollower<'a> {
    tail: Tail,
    request: &'a ChangesRequest,
    /// Everything up to here has been handed over.
    pub position: Option<Lsn>,
}

pub struct Stretch<'a> {
    pub lake: &'a Lake,
    pub tables: &'a [Cow<'a, Table>],
    pub from: Option<Lsn>,
    pub to: Lsn,
}

impl<'a> LakeFollower<'a> {
    pub fn new(
        lake: Lake,
        state_dir: Option<&Path>,
        request: &'a ChangesRequest,
        stop: &Stop,
    ) -> Result<Self> {
        exclusions::require(&lake, &request.selection, &request.column_options.rules)?;
        lake.store.wait_out_outages();
        let unselected = unselected_tables(&lake, &request.selection)?;
        if unselected.len() == lake.state.tables.len() {
            return Err(Error::refused(format!("{} has no selected table", lake.store))
                .hint("`pg_arrow status` lists its tables."));
        }
        let depth = if request.before { ApplyDepth::Whole } else { ApplyDepth::Changes };
        let depth = move |table: &Table| {
            if unselected.contains(&table.header.name) { ApplyDepth::Count } else { depth }
        };
        let mut tail = Tail::new(lake, state_dir, depth, stop);
        tail.advance()?;
        let position = request.from.map(|point| start(tail.lake(), point)).transpose()?;
        Ok(Self { tail, request, position })
    }

    /// The tables that the lake has rows of, and how far all are known. It waits for a first one.
    pub fn tables_now(&mut self, stop: &Stop) -> Result<(&Lake, Vec<Cow<'_, Table>>, Lsn)> {
        while known(self.tail.lake(), self.request)?.is_none() {
            stop.sleep(Duration::from_millis(50))?;
            self.tail.advance()?;
        }
        let lake = self.tail.lake();
        let (tables, position) = known(lake, self.request)?.unwrap_or_default();
        let position = end(lake, self.request.to)?.map_or(position, |end| end.min(position));
        Ok((lake, tables.into_iter().map(Cow::Borrowed).collect(), position))
    }

    /// Ends at `to`, or with an error. The first stretch may be empty.
    pub fn run(&mut self, stop: &Stop, mut each: impl FnMut(Stretch<'_>) -> Result<()>) -> Result<()> {
        let (mut seen, mut last_news, mut has_begun) = (None, Instant::now(), false);
        loop {
            let lake = self.tail.lake();
            let state = (lake.state.position(), lake.state.version());
            if seen.replace(state) != Some(state)
                && let Some((tables, known)) = known(lake, self.request)?
            {
                let (from, end) = (self.position, end(lake, self.request.to)?);
                let to = end.map_or(known, |end| end.min(known));
                if from < Some(to) || (from == Some(to) && !has_begun) {
                    exclusions::refuse_leaks(
                        lake,
                        &self.request.selection,
                        &self.request.column_options.rules,
                    )?;
                    let children = children::find(lake, &tables, &self.request.selection, None)?;
                    children.first().map_or(Ok(()), |child| Err(child.left_out_of_changes().error()))?;
                    let tables = &lake.recall_changes(&tables, from, to)?;
                    refuse_holes(lake, tables, self.request, from, to)?;
                    each(Stretch { lake, tables, from, to })?;
                    (self.position, has_begun) = (Some(to), true);
                    stop_at_gaps(gaps(lake, self.request, from, to))?;
                }
                if end.is_some_and(|end| end <= known) {
                    return Ok(());
                }
                refuse_retired(&tables, known)?;
                // Of a table that is behind, not all changes have been handed over that the lake has.
                if known == state.0 {
                    lake.keep_from(self.tail.oldest_version());
                }
                last_news = Instant::now();
            }
            stop.sleep(Duration::from_millis(if last_news.elapsed().as_millis() < 200 { 2 } else { 15 }))?;
            self.tail.advance()?;
        }
    }
}

/// A table that is behind has nothing sure after its last right state, until it has been copied again. One whose
/// first copy is under way may turn out to begin anywhere after it joined.
fn known<'a>(lake: &'a Lake, request: &ChangesRequest) -> Result<Option<(Vec<&'a Table>, Lsn)>> {
    let (selected, position) = (selected_tables(lake, &request.selection)?, lake.state.position());
    let headers = || selected.iter().map(|(table, _)| &table.header);
    let current = headers().filter(|header| !header.is_retired());
    let limit = current.map(|header| header.last_known(position).unwrap_or(header.joined)).min();
    let limit = limit.or_else(|| headers().filter_map(|header| header.last_known(position)).max());
    let tables: Vec<_> =
        selected.iter().map(|(table, _)| *table).filter(|table| !table.header.spans.is_empty()).collect();
    Ok(limit.filter(|_| !tables.is_empty()).map(|limit| (tables, limit)))
}

fn refuse_retired(tables: &[&Table], known: Lsn) -> Result<()> {
    let first = tables.first().filter(|_| tables.iter().all(|table| table.header.is_retired()));
    first.and_then(|table| Some((&table.header.name, table.header.halt.as_ref()?))).map_or(
        Ok(()),
        |(name, halt)| {
            Err(Error::refused(format!("{name} is no longer synced: {}", halt.reason))
                .hint(format!("All its changes have been written, up to {known}.")))
        },
    )
}

/// `None` until the lake has got there.
fn end(lake: &Lake, to: Option<Point>) -> Result<Option<Lsn>> {
    Ok(match to {
        Some(Point::Lsn(lsn)) if lsn > lake.state.position() => None,
        Some(point @ Point::Lsn(_)) => Some(lake.resolve(point)?.lsn),
        Some(point @ Point::Time(time)) if lake.range()?.1.time >= time => Some(lake.resolve(point)?.lsn),
        Some(point) => lake.resolve(point).ok().map(|resolved| resolved.lsn),
        None => None,
    })
}

/// A consumer can be ahead of the lake, when the journal that it read from has been lost.
fn start(lake: &Lake, from: Point) -> Result<Lsn> {
    match from {
        Point::Lsn(lsn) if lsn > lake.state.position() => {
            tracing::warn!(
                "{lsn} is past the lake's position, {}; waiting for a sync to get there",
                lake.state.position()
            );
            Ok(lsn)
        }
        _ => lake.resolve_start(from),
    }
}
