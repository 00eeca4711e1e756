//! Divides the scan of one table into assignments, which other processes read.
//!
//! An assignment travels as JSON. It holds no password and no row: each process opens the source for itself.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{RoomCheck, Scan, ScanOptions};
use crate::lake::RowSplit;
use crate::model::{Control, Error, Result};
use crate::source::physical::{self, PageAssignment};
use crate::source::server::{self, SnapshotAssignment};
use crate::source::{Opened, Source, lake, store};

/// The default limits on the number of assignments. A server's each take a connection.
const MOST_OF_SERVER: usize = 8;
const MOST_OF_LAKE: usize = 1000;
/// Each replays the WAL from the base backup to the position.
const MOST_OF_FILES: usize = 32;

/// Some splits of one table, with all that another process needs to read them at the same position.
#[derive(Serialize, Deserialize)]
enum Assignment {
    Snapshot(SnapshotAssignment),
    Lake(Box<RowSplit>),
    Pages(PageAssignment),
    /// The whole scan of a running server's files, which no two processes find in the same state.
    Whole,
}

impl Source {
    /// Gives `announce` up to `most` assignments that together have every row of one table once.
    ///
    /// For a server it then keeps the snapshot, until nobody has read in it for `idle_limit`. A lake is read as far
    /// as its last commit, since other hosts cannot see its journal.
    pub(crate) fn divide_scan(
        &self,
        options: &ScanOptions,
        check_room: RoomCheck<'_>,
        most: Option<usize>,
        idle_limit: Duration,
        control: &Control,
        announce: impl FnOnce(Vec<String>) -> Result<()>,
    ) -> Result<()> {
        let stop = &control.stop;
        match self.open_for_scan(options, control)? {
            Opened::Server(endpoint) => {
                let (plan, reader) = server::plan_scan(&endpoint, options, check_room, stop)?;
                plan.shortfall.require_none()?;
                let mut lent = reader.lend(most.unwrap_or(MOST_OF_SERVER), control)?;
                announce(encode(lent.assignments(&plan).into_iter().map(Assignment::Snapshot))?)?;
                lent.hold(idle_limit, stop)
            }
            Opened::Lake(lake) => {
                let (plan, reader) = lake::plan_scan(*lake, options, check_room)?;
                plan.shortfall.require_none()?;
                let splits = reader.divide(most.unwrap_or(MOST_OF_LAKE))?;
                announce(encode(splits.into_iter().map(|split| Assignment::Lake(split.into())))?)
            }
            Opened::Files(files) if files.is_live() && options.at.is_none() => {
                announce(encode([Assignment::Whole])?)
            }
            Opened::Files(files) => {
                let (plan, reader) = physical::plan_scan(files, &self.files, options, check_room, control)?;
                plan.shortfall.require_none()?;
                let assignments = reader.divide(plan.position, most.unwrap_or(MOST_OF_FILES));
                announce(encode(assignments.into_iter().map(Assignment::Pages))?)
            }
        }
    }

    /// Plans the scan of one assignment that [`Source::divide_scan`] has made with the same options.
    pub(crate) fn scan_assignment(
        &self,
        assignment: &str,
        options: &ScanOptions,
        check_room: RoomCheck<'_>,
        control: &Control,
    ) -> Result<Scan> {
        let foreign = || {
            Error::malformed("a task cannot be read")
                .hint("The executors need the driver's version of pg_arrow, and the same source.")
        };
        let stop = &control.stop;
        match serde_json::from_str(assignment).map_err(|cause| foreign().caused_by(cause))? {
            Assignment::Snapshot(assignment) => {
                let endpoint = self.endpoint()?.ok_or_else(foreign)?;
                assignment.plan_scan(endpoint, &options.column_options).map(Scan::new)
            }
            Assignment::Lake(split) => {
                let store = store(&self.location, stop)?;
                lake::plan_split_scan(*split, &store, &options.column_options).map(Scan::new)
            }
            Assignment::Pages(assignment) => match self.open(stop)? {
                Opened::Files(files) => {
                    assignment.plan_scan(files, &self.files, options, check_room, control).map(Scan::new)
                }
                _ => Err(foreign()),
            },
            Assignment::Whole => self.scan(options, check_room, control),
        }
    }
}

fn encode(assignments: impl IntoIterator<Item = Assignment>) -> Result<Vec<String>> {
    let encode = |assignment| serde_json::to_string(&assignment).map_err(Error::malformed_from);
    assignments.into_iter().map(encode).collect()
}
