//! Waits for a running sync to compare the selected tables up to a point, which is refused until it has.

use std::time::{Duration, Instant};

use super::children;
use super::tables::selected_tables;
use crate::lake::Lake;
use crate::model::{Point, Result, Selection, Stop};

const POLL: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(60);

/// Gives the lake as it is once they are compared, or as it was if no sync does that in time.
pub fn await_comparisons(lake: Lake, point: Point, selection: &Selection, stop: &Stop) -> Result<Lake> {
    let wanted = lake.state.position();
    if !lacks_comparison(&lake, point, selection)? || lake.writers()? == 0 || lake.want(wanted).is_err() {
        return Ok(lake);
    }
    tracing::info!("waiting for the running sync to compare tables up to {wanted}");
    let deadline = Instant::now() + PATIENCE;
    // The point may have been found in the journal, which this one lacks.
    let mut committed = Lake::open_pinned(&lake.store)?;
    while committed.state.position() < wanted || lacks_comparison(&committed, point, selection)? {
        if Instant::now() > deadline {
            return Ok(lake);
        }
        stop.sleep(POLL)?;
        committed.refresh()?;
    }
    committed.clear_wanted().map(|()| committed)
}

/// Whether any selected table or child that can be compared has yet to be.
fn lacks_comparison(lake: &Lake, point: Point, selection: &Selection) -> Result<bool> {
    if lake.complete_position() >= lake.state.position() {
        return Ok(false);
    }
    let at = lake.resolve(point)?;
    let selected: Vec<_> = selected_tables(lake, selection)?.into_iter().map(|(table, _)| table).collect();
    let children = children::find(lake, &selected, selection, Some(at.lsn))?;
    for table in selected.into_iter().chain(children.iter().map(|child| child.table)) {
        let header = &table.header;
        if header.can_be_compared() && lake.compared_short_of(header, point, at)?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}
