//! A lake's changes between two points.

use std::sync::Arc;

use super::stretch::{Stretch, describe_tables};
use crate::lake::Lake;
use crate::model::{Control, Error, Lsn, Result};
use crate::output::Manifest;
use crate::source::changes::{
    Batcher, ChangeDestination, ChangeOptions, Decoding, StreamReport, StreamStart,
};
use crate::source::lake::exclusions;
use crate::source::lake::gaps::{gaps, refuse_holes, refuse_start_inside_migration};
use crate::source::lake::tables::{Purpose, Readable};

pub(super) fn stream(
    lake: &Lake,
    options: &ChangeOptions,
    destination: &mut dyn ChangeDestination,
    control: &Control,
) -> Result<()> {
    let from = options.start().map(|point| lake.resolve_start(point)).transpose()?;
    let readable = Readable::find(lake, &options.selection, options.end(), Purpose::Changes(from))?;
    let to = end(options, from, readable.position)?;
    if let Some(from) = from {
        readable.tables.iter().try_for_each(|table| refuse_start_inside_migration(lake, table, from))?;
    }
    destination.check_room(&readable.tables.iter().map(|table| &table.header.name).collect::<Vec<_>>())?;
    exclusions::require(lake, &options.selection, &options.column_options.rules)?;
    let tables = &lake.recall_changes(&readable.tables, from, to)?;
    refuse_holes(lake, tables, options, from, to)?;
    lake.keep_from_position(from.unwrap_or_default())?;

    let report = Arc::new(StreamReport::default());
    report.add_acceptable_gaps(gaps(lake, options, from, to));
    report.note_shortfall(readable.require_current().err());
    let mut shortfall = Manifest::new(from, to, Vec::new());
    readable.note_shortfall(&mut shortfall);
    report.add_omissions(shortfall);

    let columns_at = options.columns_at.unwrap_or(to).max(to);
    let start = StreamStart {
        tables: describe_tables(lake, tables.iter().map(AsRef::as_ref), options, columns_at, &report)?,
        base: from,
        end: Some(to),
        origin: super::origin(lake),
        report: Arc::clone(&report),
    };
    let stretch = Stretch { lake, tables, from, to, columns_at, options, report: &report };
    Batcher::run(start, destination, Decoding::Stored, control, |batcher| {
        if options.net || !batcher.needs_windows() {
            stretch.push_whole(batcher, control)?;
        } else {
            stretch.push_windows(batcher, &control.progress.begin("reading changes", 0), &control.stop)?;
        }
        Ok(to)
    })
}

/// Without `--to`, a start that is past what the tables reach makes an empty range.
fn end(options: &ChangeOptions, from: Option<Lsn>, reach: Lsn) -> Result<Lsn> {
    match from.filter(|&from| from > reach) {
        Some(from) if options.to.is_some() => {
            Err(Error::usage(format!("--from ({from}) is later than --to ({reach})")).hint("Swap them."))
        }
        later => Ok(later.unwrap_or(reach)),
    }
}
