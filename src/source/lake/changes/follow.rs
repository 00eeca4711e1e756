//! Follows some of a lake's tables: their changes come in stretches, from the lake and then from its journal.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::stretch::{Stretch, describe_tables};
use crate::apply::Tail;
use crate::lake::{ApplyDepth, Halt, Lake, Table};
use crate::model::{Control, Error, Lsn, Phase, Point, Result, Stop, Wanted};
use crate::output::LeftOutTable;
use crate::source::changes::{
    Batcher, ChangeDestination, ChangeOptions, Decoding, StreamReport, StreamStart,
};
use crate::source::lake::gaps::{gaps, refuse_holes, refuse_start_inside_migration};
use crate::source::lake::tables::{selected_tables, unselected_tables};
use crate::source::lake::{children, exclusions};

/// The lake is polled more often for this long after it last had news.
const BUSY_FOR: Duration = Duration::from_millis(200);
const BUSY_PAUSE: Duration = Duration::from_millis(2);
const IDLE_PAUSE: Duration = Duration::from_millis(15);

/// Ends at `--to`, after a gap, or with an error.
pub(super) fn stream(
    lake: Lake,
    state_dir: Option<&Path>,
    options: &ChangeOptions,
    destination: &mut dyn ChangeDestination,
    control: &Control,
) -> Result<()> {
    let stop = &control.stop;
    let mut tail = open_tail(lake, state_dir, options, stop)?;
    let position = options.start().map(|point| start(tail.lake(), point)).transpose()?;
    while known(tail.lake(), options)?.is_none() {
        stop.sleep(IDLE_PAUSE)?;
        tail.advance()?;
    }
    let lake = tail.lake();
    let (tables, reach) = known(lake, options)?.unwrap_or_default();
    if let Some(from) = position {
        tables.iter().try_for_each(|table| refuse_start_inside_migration(lake, table, from))?;
    }
    let columns_at = end(lake, options.end())?.map_or(reach, |end| end.min(reach));
    let report = Arc::new(StreamReport::default());
    let start = StreamStart {
        tables: describe_tables(lake, tables.into_iter(), options, columns_at, &report)?,
        base: position,
        end: None,
        origin: super::origin(lake),
        report: Arc::clone(&report),
    };
    let phase = &control.progress.begin("following", 0);
    let mut follower = Follower { options, report: &report, position, has_begun: false, phase, stop };
    Batcher::run(start, destination, Decoding::Stored, control, |batcher| follower.run(&mut tail, batcher))
}

fn open_tail(lake: Lake, state_dir: Option<&Path>, options: &ChangeOptions, stop: &Stop) -> Result<Tail> {
    exclusions::require(&lake, &options.selection, &options.column_options.rules)?;
    lake.store.wait_out_outages();
    let unselected = unselected_tables(&lake, &options.selection)?;
    if unselected.len() == lake.state.tables.len() {
        return Err(Error::refused(format!("{} has no selected table", lake.store))
            .hint("`pg_arrow status` lists its tables."));
    }
    let depth = if options.before { ApplyDepth::Whole } else { ApplyDepth::Changes };
    let depth =
        move |table: &Table| if unselected.contains(&table.header.name) { ApplyDepth::Count } else { depth };
    let mut tail = Tail::new(lake, state_dir, depth, stop);
    tail.advance().map(|()| tail)
}

struct Follower<'a> {
    options: &'a ChangeOptions,
    report: &'a StreamReport,
    /// Everything up to here has gone to the batcher.
    position: Option<Lsn>,
    /// It has pushed a stretch. The first one may be empty.
    has_begun: bool,
    phase: &'a Phase,
    stop: &'a Stop,
}

impl Follower<'_> {
    /// Returns the position at which it has ended.
    fn run(&mut self, tail: &mut Tail, batcher: &mut Batcher<'_>) -> Result<Lsn> {
        let mut seen = None;
        let mut last_news = Instant::now();
        loop {
            let lake = tail.lake();
            let state = (lake.state.position(), lake.state.version());
            if seen.replace(state) != Some(state)
                && let Some((tables, reach)) = known(lake, self.options)?
            {
                let end = end(lake, self.options.end())?;
                let to = end.map_or(reach, |end| end.min(reach));
                self.note_frozen_tables(lake, to)?;
                let has_gap = self.push(lake, &tables, to, batcher)?;
                if has_gap || end.is_some_and(|end| end <= reach) {
                    self.report.note_shortfall(self.report.left_out().first().map(LeftOutTable::error));
                    return Ok(self.position.unwrap_or_default());
                }
                refuse_retired(&tables, reach)?;
                // Of a table that is behind, not all changes have been pushed that the lake has.
                if reach == lake.state.position() {
                    lake.keep_from(tail.oldest_version());
                }
                last_news = Instant::now();
            }
            batcher.tick()?;
            self.stop.sleep(if last_news.elapsed() < BUSY_FOR { BUSY_PAUSE } else { IDLE_PAUSE })?;
            tail.advance()?;
        }
    }

    /// Reports the tables that end before `to` though they are still wanted: by name, or since the source has them.
    fn note_frozen_tables(&self, lake: &Lake, to: Lsn) -> Result<()> {
        let known = self.report.left_out();
        if known.is_empty() && !lake.state.tables.iter().any(|table| table.header.is_retired()) {
            return Ok(());
        }
        let mut frozen = Vec::new();
        for (Table { header, .. }, wanted) in selected_tables(lake, &self.options.selection)? {
            let has_ended = header.last_known(lake.state.position()) < Some(to);
            let is_missed =
                |halt: &&Halt| halt.retired && has_ended && (halt.unfit || wanted == Wanted::ByName);
            let Some(halt) = header.halt.as_ref().filter(is_missed) else { continue };
            let table = LeftOutTable { table: header.name.to_string(), reason: halt.reason.clone() };
            if !known.contains(&table) {
                tracing::warn!("leaving out {}: {}", table.table, table.reason);
            }
            frozen.push(table);
        }
        self.report.set_left_out(&frozen);
        Ok(())
    }

    /// Pushes the changes up to `to`, if any are new. Returns whether they have a gap, which ends the stream.
    fn push(&mut self, lake: &Lake, tables: &[&Table], to: Lsn, batcher: &mut Batcher<'_>) -> Result<bool> {
        let Self { options, report, position: from, .. } = *self;
        if from > Some(to) || (from == Some(to) && self.has_begun) {
            return Ok(false);
        }
        exclusions::refuse_leaks(lake, &options.selection, &options.column_options.rules)?;
        if let Some(child) = children::find(lake, tables, &options.selection, None)?.first() {
            return Err(child.left_out_of_changes().error());
        }
        let tables = &lake.recall_changes(tables, from, to)?;
        refuse_holes(lake, tables, options, from, to)?;
        let gaps = gaps(lake, options, from, to);
        let has_gap = !gaps.is_empty();
        report.add_acceptable_gaps(gaps);
        let stretch = Stretch { lake, tables, from, to, columns_at: to, options, report };
        stretch.push_windows(batcher, self.phase, self.stop)?;
        batcher.pause(to)?;
        self.position = Some(to);
        self.has_begun = true;
        Ok(has_gap)
    }
}

/// The selected tables that the lake has rows of, and how far all are known. `None` if there is none yet.
///
/// A table that is behind has nothing sure after its last right state, until it has been copied again. One whose
/// first copy is under way may turn out to begin anywhere after it joined.
fn known<'a>(lake: &'a Lake, options: &ChangeOptions) -> Result<Option<(Vec<&'a Table>, Lsn)>> {
    let selected = selected_tables(lake, &options.selection)?;
    let position = lake.state.position();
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
    let Some((name, halt)) = first.and_then(|table| Some((&table.header.name, table.header.halt.as_ref()?)))
    else {
        return Ok(());
    };
    Err(Error::refused(format!("{name} is no longer synced: {}", halt.reason))
        .hint(format!("All its changes have been written, up to {known}.")))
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
