//! The changes in the WAL of an archive or a backup.
//!
//! - `replay`: the files, and the catalog at the position from which they are replayed.
//! - `catalog_pass`: a first pass that finds the tables of a range, if they come, go or change.
//! - `names`: checks in that pass that each pattern names something.
//! - `batches`: collects the decoded rows, and pushes them into the batcher.
//! - `follow`: goes on as an archive grows.

mod batches;
mod catalog_pass;
mod follow;
mod names;
mod replay;

use std::sync::Arc;

use self::batches::{Batches, TableSet, change_schema};
use self::replay::Replay;
use super::files::PhysicalSource;
use crate::model::{Control, Error, ErrorKind, Lsn, Result};
use crate::physical::{Backup, DiskTable, TableOptions, Tables};
use crate::source::Source;
use crate::source::changes::{
    Batcher, ChangeDestination, ChangeOptions, Decoding, StreamReport, StreamStart,
};

pub fn stream(
    source: &Source,
    mut files: PhysicalSource,
    options: &ChangeOptions,
    destination: &mut dyn ChangeDestination,
    control: &Control,
) -> Result<()> {
    let resume_point = destination.resume_point()?;
    let options = &options.resumed_at(resume_point.position);
    let (from, to) = resolve_range(&mut files, options, control)?;
    let start = from.or(files.earliest()?).ok_or_else(|| {
        Error::refused(format!("a server is running on {}, whose pages show no earlier rows", files.place()))
            .hint("Read the changes from a backup, or an archive.")
            .hint(Backup::IF_CRASHED)
    })?;
    if let Some(to) = to.filter(|&to| to < start) {
        return Err(Error::usage(format!("--from ({start}) is later than --to ({to})")).hint("Swap them."));
    }
    if let Some(timeline) = resume_point.timeline {
        follow::require_timeline(&files, timeline, start)?;
    }
    let table_options = TableOptions {
        database: source.files.database.clone(),
        selection: options.selection.clone(),
        rules: options.column_options.rules.clone(),
        followed: resume_point.exclusion_matches,
        ..TableOptions::default()
    };
    let mut replay = Replay::new(files, table_options, start, control)?;
    let run = Run { options, control, from };

    // Unpacking an archive's WAL is much of the work. Mostly the tables stay as they are, and it can be done just once.
    if let (PhysicalSource::Archive { .. }, Some(end)) = (&replay.files, to)
        && destination.can_start_again()
    {
        match run.with_first_tables(&replay, end, destination) {
            Err(error) if matches!(error.kind(), ErrorKind::Refused | ErrorKind::Usage) => {}
            other => return other,
        }
    }
    let range = replay.find_tables(to, control)?;
    let last = range.last.as_deref().unwrap_or(&replay.first);
    // What is excluded under a name that it gets later is so from the start.
    replay.options.followed = last.exclusions.followed().clone();
    run.with_known_tables(replay, range, destination)
}

/// A follower's range ends with what the archive has so far. The end of a backup's WAL is `None`.
fn resolve_range(
    files: &mut PhysicalSource,
    options: &ChangeOptions,
    control: &Control,
) -> Result<(Option<Lsn>, Option<Lsn>)> {
    let stop = &control.stop;
    let resolve_start = |files: &mut PhysicalSource| {
        options.start().map_or(Ok(None), |point| files.resolve(Some(point), stop))
    };
    // The point that is resolved first chooses the archive's generation.
    if options.follow {
        let from = resolve_start(files)?;
        Ok((from, Some(follow::reach(files, options, stop)?.position)))
    } else {
        let to = files.resolve(options.end(), stop)?;
        Ok((resolve_start(files)?, to))
    }
}

/// What a first pass has found.
struct KnownRange {
    /// Every table that the range has had, in its last columns.
    tables: Vec<Arc<DiskTable>>,
    /// The catalog at the end.
    last: Option<Arc<Tables>>,
    end: Lsn,
}

struct Run<'a> {
    options: &'a ChangeOptions,
    control: &'a Control,
    from: Option<Lsn>,
}

impl Run<'_> {
    /// Takes the tables to stay as they are at the start, and is refused if they do not.
    fn with_first_tables(
        &self,
        replay: &Replay,
        end: Lsn,
        destination: &mut dyn ChangeDestination,
    ) -> Result<()> {
        let first = &replay.first;
        first.require_fit()?;
        first.check_names(&replay.options, None, &replay.files.place())?;
        let start = self.start(replay, &first.tables, end)?;
        self.decode(start, &first.tables, TableSet::Assumed, destination, |batches| {
            replay.advance(&mut replay.capture(first), end, batches, self.control)?;
            first.check_fitness().map(|_| end)
        })
    }

    fn with_known_tables(
        &self,
        replay: Replay,
        range: KnownRange,
        destination: &mut dyn ChangeDestination,
    ) -> Result<()> {
        let start = self.start(&replay, &range.tables, range.end)?;
        self.decode(start, &range.tables, TableSet::Known, destination, |batches| {
            if self.options.follow {
                return follow::follow(replay, &range, self.options, batches, self.control);
            }
            let mut capture = replay.capture(range.last.as_deref().unwrap_or(&replay.first));
            replay.advance(&mut capture, range.end, batches, self.control).map(|()| range.end)
        })
    }

    fn start(&self, replay: &Replay, tables: &[Arc<DiskTable>], end: Lsn) -> Result<StreamStart> {
        if tables.is_empty() {
            return Err(Error::refused(format!("{} has no selected table", replay.files.place()))
                .hint("Check --database, and -t and -T."));
        }
        let mut tables =
            tables.iter().map(|table| change_schema(table, self.options)).collect::<Result<Vec<_>>>()?;
        tables.sort_by(|one, other| one.name.cmp(&other.name));
        let report = Arc::new(StreamReport::default());
        follow::note_timeline(&replay.files, &report)?;
        report.note_exclusion_matches(&replay.options.followed);
        let end = (!self.options.follow).then_some(end);
        Ok(StreamStart { tables, base: self.from, end, origin: replay.origin(), report })
    }

    /// `replay` feeds the batches, and returns the position that they reach.
    fn decode(
        &self,
        start: StreamStart,
        tables: &[Arc<DiskTable>],
        table_set: TableSet,
        destination: &mut dyn ChangeDestination,
        replay: impl FnOnce(&mut Batches<'_, '_>) -> Result<Lsn>,
    ) -> Result<()> {
        let Self { options, control, .. } = *self;
        Batcher::run(start.clone(), destination, Decoding::sequential(options.net), control, |batcher| {
            let mut batches = Batches::new(&start, tables, table_set, options, batcher, &control.stop);
            let end = replay(&mut batches)?;
            batches.flush_all().map(|()| end)
        })
    }
}
