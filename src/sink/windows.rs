//! Tracks how far a sink has whole transactions, which is as far as it may publish or acknowledge.

use crate::model::{Error, Lsn, Result};
use crate::output::Target;
use crate::sink::Exported;
use crate::source::changes::{ChangeBatch, ChangeSchema, ChangeSink, StreamStart};

/// A sink that writes to OUT.
pub(super) trait OutputSink: ChangeSink {
    /// Publishes what can be, given how the stream has `ended`, and reports all that it has written.
    fn finish(self: Box<Self>, ended: Result<()>) -> Result<Exported>;
}

/// How far a sink has whole transactions.
pub(super) struct WindowTracker {
    /// Where the last whole window ends.
    pub position: Lsn,
    /// The sink has part of the next one, or has failed to write it.
    pub is_inside_window: bool,
}

impl WindowTracker {
    pub fn new(start: &StreamStart) -> Self {
        Self { position: start.base.unwrap_or_default(), is_inside_window: false }
    }

    /// Has `write` take the batch. If that fails, the window stays open for good.
    pub fn write(&mut self, batch: ChangeBatch, write: impl FnOnce(ChangeBatch) -> Result<()>) -> Result<()> {
        let ChangeBatch { target, continues, .. } = batch;
        self.is_inside_window = true;
        write(batch)?;
        self.is_inside_window = continues;
        if !continues {
            self.position = target;
        }
        Ok(())
    }

    /// Fails if an output that has `table` and no other cannot take the batch. `fixed_columns` is false if it can take others.
    pub fn require_fit(
        &self,
        table: &ChangeSchema,
        batch: &ChangeBatch,
        fixed_columns: bool,
        target: &Target,
    ) -> Result<()> {
        let why = if batch.batch.num_rows() == 0 {
            return Ok(());
        } else if batch.table.name != table.name {
            format!("{} has changes too, and {target} holds one table", batch.table.name)
        } else if fixed_columns && batch.table.layout.schema != table.layout.schema {
            format!("the columns of {} have changed, and {target} has one set of them", table.name)
        } else {
            return Ok(());
        };
        let way_out = match self.is_inside_window {
            true => "once with a folder as OUT",
            false => "or give a folder as OUT, which follows such changes",
        };
        Err(Error::refused(why)
            .hint(format!("Nothing is lost. Go on with --from {}, {way_out}.", self.position)))
    }
}
