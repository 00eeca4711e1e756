//! One stream of changes, from a slot, a lake or PostgreSQL's files, into any sink.
//!
//! [`Source::changes`] picks the source's reader. The reader decodes batches and pushes them into the batcher, which
//! applies `--net` and the projection, and hands them to the sink in windows of whole transactions.
//!
//! - `options`: what is asked for.
//! - `schema`: the columns of a table's changes, as decoded and as projected.
//! - `stream`: what passes from a source to a sink, and the traits that a sink implements.
//! - `report`: what a stream finds out besides its rows, such as gaps and keys.
//! - `batcher`: cuts the changes into windows.
//! - `pipeline`: runs a sink on its own thread.
//! - `net`: reduces a range to one row for each key.
//! - `spool`: keeps batches in memory, and past a limit in a temporary file.

mod batcher;
mod net;
mod options;
mod pipeline;
mod report;
mod schema;
mod spool;
mod stream;

pub(super) use batcher::{Batcher, Decoding, is_window_full};
pub(super) use net::{ChangeLog, RowKey, net, select_rows};
pub use options::ChangeOptions;
pub use report::StreamReport;
pub(super) use report::acceptable_gap;
pub use schema::ChangeSchema;
pub(super) use schema::{ExtraColumn, conform};
pub use spool::{BatchSpool, SpooledBatch};
pub use stream::{
    BatchVisitor, ChangeBatch, ChangeDestination, ChangeSink, ResumePoint, StreamOrigin, StreamStart,
    TableReader,
};

use super::{Opened, Operation, Source, lake, physical, slot};
use crate::model::{Control, Error, Result};

impl Source {
    /// Streams the changes into a sink that `destination` opens, until the range ends or the work is stopped.
    ///
    /// A range that has a gap, or lacks a table, is no error here: the stream's [`StreamReport`] says so.
    pub(crate) fn changes(
        &self,
        options: &ChangeOptions,
        destination: &mut dyn ChangeDestination,
        control: &Control,
    ) -> Result<()> {
        if options.net && options.follow {
            return Err(Error::usage("--net restates a whole range, and with --follow the range has no end")
                .hint("Leave one of them out."));
        }
        let stop = &control.stop;
        self.check_point("--from", options.from, stop)?;
        self.check_point("--to", options.to, stop)?;
        match self.open_for(Operation::Changes, &options.given(), stop)? {
            Opened::Server(endpoint) => slot::stream(self, *endpoint, options, destination, control),
            Opened::Lake(lake) => lake::changes::stream(self, *lake, options, destination, control),
            Opened::Files(files) => physical::changes::stream(self, files, options, destination, control),
        }
    }
}
