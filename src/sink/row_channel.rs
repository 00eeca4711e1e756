//! Hands the rows of one table to a library's caller as they are read, in no order.

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::SchemaRef;

use crate::model::{Control, Error, Lsn, Result, Stop, TableName};
use crate::output::Format;
use crate::source::SchemaChoice;
use crate::source::scan::{Restarts, RowSink, Scan, ScanPlan, SchemaRules, TableHead, TableWriter};
use crate::types::rescued;

/// What a caller learns before the first row.
#[derive(Clone)]
pub struct RowsHead {
    pub table: TableName,
    pub schema: SchemaRef,
    pub choice: SchemaChoice,
    pub position: Lsn,
}

/// What a [`RowChannel`] sends.
pub enum RowEvent {
    /// Comes first, and once.
    Head(RowsHead),
    /// With the rows' `_rescued`, whether or not the batch has that column.
    Batch(RecordBatch, ArrayRef),
}

/// A sink that sends the rows of one table.
#[derive(Clone, Copy)]
pub struct RowChannel<'a> {
    /// Whether the rows end with `_rescued`. `None` for only if they need it.
    pub rescued: Option<bool>,
    /// What an earlier scan has chosen, if this scan must have the same schema.
    pub choice: Option<&'a SchemaChoice>,
    /// Blocks while the caller is behind.
    pub send: &'a (dyn Fn(RowEvent) -> Result<()> + Sync),
}

/// The channel, once its table is known.
pub struct TableSender<'a> {
    channel: RowChannel<'a>,
    table: TableName,
}

impl RowChannel<'_> {
    /// A channel carries one table.
    pub fn check_room(tables: &[&TableName]) -> Result<()> {
        let [first, second, ..] = tables else { return Ok(()) };
        let count = tables.len();
        Err(Error::usage(format!(
            "{count} tables match, such as {first} and {second}, and one is read at a time"
        ))
        .hint("Name one, with its schema if need be."))
    }

    /// `plan` is called again if the table is altered before its first rows have been sent.
    pub fn send_rows(&self, plan: impl Fn() -> Result<Scan>, control: &Control) -> Result<()> {
        Restarts::run(&control.stop, |restarts| {
            let scan = plan()?;
            scan.plan.shortfall.require_none()?;
            scan.drive(self, restarts, control).map(drop)
        })
    }
}

impl<'a> RowSink for RowChannel<'a> {
    type Writer = TableSender<'a>;

    fn schema_rules(&self) -> SchemaRules<'_> {
        SchemaRules {
            format: Format::Arrow,
            rescued: self.rescued,
            choice: self.choice,
            can_start_over: false,
        }
    }

    fn activity(&self, plan: &ScanPlan) -> String {
        plan.tables.iter().map(|table| format!("reading {}", table.name)).collect()
    }

    fn open_table(&self, head: TableHead<'_>, _: &Stop) -> Result<TableSender<'a>> {
        let table = head.table.name.clone();
        (self.send)(RowEvent::Head(RowsHead {
            table: table.clone(),
            schema: head.layout.schema,
            choice: head.choice.clone(),
            position: head.position,
        }))?;
        Ok(TableSender { channel: *self, table })
    }
}

impl TableWriter for TableSender<'_> {
    type Part<'p>
        = ()
    where
        Self: 'p;

    fn begin_part(&self, _: usize) {}

    fn write(&self, (): &mut (), batch: RecordBatch, texts: ArrayRef) -> Result<()> {
        if self.channel.rescued == Some(false)
            && let Some((column, text)) = rescued::first(&texts)?
        {
            return Err(Error::refused(format!(
                "the column {column} of {} has a value that its Arrow type cannot hold ({}), and the rows have no _rescued",
                self.table,
                rescued::excerpt(&text)
            ))
            .hint("Read it again with the option `rescued` on, which keeps such values as text in that column, or `cast` the column to text."));
        }
        (self.channel.send)(RowEvent::Batch(batch, texts))
    }

    fn finish_part(&self, (): ()) -> Result<()> {
        Ok(())
    }
}
