//! Whether a lake can give a range of changes whole.

use std::borrow::Cow;

use crate::lake::{Gap, Header, Lake, Table};
use crate::model::{Error, ErrorKind, Lsn, Result};
use crate::output::OutputGap;
use crate::source::changes::{ChangeOptions, acceptable_gap};
use crate::types::ColumnOptions;

/// With no `from`, the rows at the horizon stand in for all that came before it.
fn start(lake: &Lake, from: Option<Lsn>) -> Lsn {
    from.unwrap_or(lake.horizon.moment.lsn)
}

/// The gaps that a sync has gone across, but for those that the consumer has accepted.
pub fn gaps(lake: &Lake, options: &ChangeOptions, from: Option<Lsn>, to: Lsn) -> Vec<OutputGap> {
    let from = start(lake, from).max(options.accept_gap.unwrap_or_default());
    let crossed = lake.state.metadata.gaps.iter().filter(|gap| from < gap.until.lsn && gap.until.lsn <= to);
    let reason = |gap: &Gap| format!("{}; at most the result of the changes in between is given", gap.reason);
    crossed.map(|gap| acceptable_gap(gap.after.lsn, gap.until.lsn, &reason(gap))).collect()
}

/// A hole in a column lies in versions of rows that later changes replace, so the table is right only outside it.
pub fn refuse_guessed_values(header: &Header, column_options: &ColumnOptions, position: Lsn) -> Result<()> {
    for hole in header.holes.iter().filter(|hole| hole.from <= position) {
        let Some((column, until)) = hole.column.as_ref().zip(hole.until) else { continue };
        if position < until && !column_options.rules.excludes(&header.name, column) {
            let message =
                format!("the column {column} of {} is not known at {position}: {}", header.name, hole.reason);
            return Err(Error::refused(message).hint(format!(
                "Choose a point from {until} on, which may need a sync first, or exclude the column."
            )));
        }
    }
    Ok(())
}

/// `--net` gives only the result, which a hole does not touch.
pub fn refuse_holes(
    lake: &Lake,
    tables: &[Cow<'_, Table>],
    options: &ChangeOptions,
    from: Option<Lsn>,
    to: Lsn,
) -> Result<()> {
    let from = start(lake, from).max(options.accept_gap.unwrap_or_default());
    for header in tables.iter().map(|table| &table.header) {
        if options.net {
            refuse_guessed_values(header, &options.column_options, to)?;
            continue;
        }
        let columns = &header.schema_version(header.schema_version_at(to))?.columns;
        let is_given = |name: &String| {
            columns.iter().any(|column| column.name == *name)
                && !options.column_options.rules.excludes(&header.name, name)
        };
        let crossed =
            header.holes.iter().filter(|hole| hole.from <= to && hole.until.is_none_or(|until| from < until));
        let (superseded, holes): (Vec<_>, Vec<_>) = crossed.partition(|hole| hole.superseded);
        for hole in superseded {
            tracing::warn!(
                "the changes of {} from {} on leave some out: {}; the copy that follows has their result",
                header.name,
                hole.from,
                hole.reason
            );
        }
        let Some(hole) = holes.into_iter().find(|hole| hole.column.as_ref().is_none_or(is_given)) else {
            continue;
        };
        let lacking =
            hole.column.as_ref().map_or("some".into(), |column| format!("values of the column {column}"));
        let message =
            format!("the changes of {} from {} on lack {lacking}: {}", header.name, hole.from, hole.reason);
        let error = Error::new(ErrorKind::Gap, message).hint(
            "The table itself is right. `changes --net` gives the result of this range, and `export` the rows to go on from.",
        );
        let way_on = hole
            .until
            .map(|until| format!("To take the changes as the lake has them, pass --accept-gap {until}."));
        return Err(way_on.into_iter().fold(error, Error::hint));
    }
    Ok(())
}

/// A migration that fills in old rows is dated as early as it can have been, which may be before it really was.
pub fn refuse_start_inside_migration(lake: &Lake, table: &Table, from: Lsn) -> Result<()> {
    let Header { name, spans, .. } = &table.header;
    let known = spans.iter().filter_map(|span| span.to).filter(|&end| end < from).max();
    let Some(known) = known.filter(|_| table.header.is_between_spans(from)) else { return Ok(()) };
    if known < lake.horizon.moment.lsn {
        return Ok(());
    }
    let recalled = lake.recall_changes(&[table], Some(known), from)?;
    let mut files = recalled.iter().flat_map(|table| table.files.values());
    match files.any(|file| file.leaf == 0 && file.first.1 < 0 && known < file.last && file.last < from) {
        true => Err(Error::refused(format!(
            "{name} was being migrated at {from}, and the changes after it may not show all of that"
        ))
        .hint(format!("Start before the migration, with --from {known}."))),
        false => Ok(()),
    }
}
