//! The rows of tables at one point, from any source.
//!
//! [`Source::scan`] plans the splits, and [`Scan::drive`] reads them in parallel into a [`RowSink`].
//!
//! - `plan`: the tables and splits of a scan, and the reader that each kind of source provides.
//! - `driver`: runs the splits, settles each table's schema, and feeds the sink.
//! - `restart`: starts again when a server's table has been altered meanwhile.
//! - `sample`: watches the first rows for the part of the schema that depends on their values.
//! - `columns`: the schema of an output, and the step that puts rows into it.
//! - `assignment`: divides a scan among other processes, such as Spark's executors.

mod assignment;
mod columns;
mod driver;
mod plan;
mod restart;
mod sample;

pub use columns::{projected, rescued_rows, with_positions};
pub use driver::{Driven, RowSink, SchemaRules, TableHead, TableWriter};
pub use plan::{
    RoomCheck, Scan, ScanPlan, ScanTable, Shortfall, Split, SplitReader, SplitRows, SplitTask, TableSplits,
    TableTask,
};
pub use restart::Restarts;
pub use sample::SchemaChoice;

use super::{Opened, Operation, Point, Source, lake, physical, server};
use crate::model::{self, Control, Result, Selection};
use crate::types::ColumnOptions;

/// Which rows a scan gives.
#[derive(Clone, Default)]
pub struct ScanOptions {
    pub selection: Selection,
    /// By default, the latest that the source has.
    pub at: Option<Point>,
    pub column_options: ColumnOptions,
    /// A `SELECT` whose result takes the place of the selected tables.
    pub query: Option<String>,
    /// Take the rows that row security lets the role see, instead of failing.
    pub row_security: bool,
}

impl ScanOptions {
    pub(super) fn point(&self) -> Option<model::Point> {
        self.at.map(|point| point.0)
    }
}

impl Source {
    /// Plans the splits of the selected tables. No row is read yet, but a server's snapshot is taken.
    pub(crate) fn scan(
        &self,
        options: &ScanOptions,
        check_room: RoomCheck<'_>,
        control: &Control,
    ) -> Result<Scan> {
        let stop = &control.stop;
        match self.open_for_scan(options, control)? {
            Opened::Server(endpoint) => {
                server::plan_scan(&endpoint, options, check_room, stop).map(Scan::new)
            }
            Opened::Files(files) => {
                physical::plan_scan(files, &self.files, options, check_room, control).map(Scan::new)
            }
            Opened::Lake(committed) => {
                let selection = &options.selection;
                let current = match options.point() {
                    None => lake::with_journal(*committed, self.state_dir.as_deref(), selection, stop)?,
                    Some(point) => {
                        let reaching = self.reaching(*committed, [Some(point), None], selection, stop)?;
                        lake::await_comparisons(reaching, point, selection, stop)?
                    }
                };
                lake::plan_scan(current, options, check_room).map(Scan::new)
            }
        }
    }

    fn open_for_scan(&self, options: &ScanOptions, control: &Control) -> Result<Opened> {
        let stop = &control.stop;
        self.check_point("--at", options.at, stop)?;
        let given = [
            ("at", options.at.is_some()),
            ("query", options.query.is_some()),
            ("enable-row-security", options.row_security),
            ("max-rate", control.max_rate.bytes_per_second().is_some()),
        ];
        self.open_for(Operation::Scan, &given, stop)
    }
}
