//! Reads one table at a point.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use futures_util::Stream;

use super::worker::{self, Worker};
use super::{Error, Result, parsed, strings};
use crate::model::{self, Control, Lsn, Selection, TableName};
use crate::source::{Point, RowEvent, RowStream, RowsHead, ScanOptions, SchemaChoice, Source};
use crate::types::{ColumnOptions, ColumnRules, rescued};

/// Prepares to read a table or, from a server, a view. `table` is spelled as in SQL: `orders`, `sales.orders`, `"Orders"`.
///
/// ```no_run
/// # use futures_util::TryStreamExt;
/// # async fn example() -> pg_arrow::Result<()> {
/// let mut rows = pg_arrow::read("postgres://localhost/shop", "orders").columns(["id", "total"]).start().await?;
/// while let Some(batch) = rows.try_next().await? {
///     println!("{} rows", batch.num_rows());
/// }
/// # Ok(()) }
/// ```
pub fn read(source: impl Into<Source>, table: impl Into<String>) -> Read {
    Read {
        source: source.into(),
        table: table.into(),
        at: None,
        columns: None,
        casts: Vec::new(),
        rescued: None,
        choice: None,
        control: worker::control(),
    }
}

/// What [`read`] is to do.
#[derive(Clone)]
#[must_use = "nothing is read before `start`"]
pub struct Read {
    pub(crate) source: Source,
    table: String,
    pub(crate) at: Option<Point>,
    columns: Option<Vec<String>>,
    casts: Vec<String>,
    pub(crate) rescued: Option<bool>,
    /// What an earlier reading has chosen, if this one must have the same schema.
    pub(crate) choice: Option<SchemaChoice>,
    pub(crate) control: Control,
}

impl Read {
    /// The rows as they were at this point, instead of the latest. A server has only its present rows.
    pub fn at(mut self, point: impl Into<Point>) -> Self {
        self.at = Some(point.into());
        self
    }

    /// Only the columns of exactly these names, in this order.
    pub fn columns(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.columns = Some(strings(names).collect());
        self
    }

    /// Gives a column, or all of a type, another Arrow type: `orders.total=float64`, `numeric=decimal(38,9)`.
    pub fn cast(mut self, rule: impl Into<String>) -> Self {
        self.casts.push(rule.into());
        self
    }

    /// Whether the rows end with `_rescued`, which keeps the text of any value that its column's type cannot hold,
    /// such as a NaN in a decimal. With `false`, such a value is an error.
    ///
    /// By default they have it if they need it. From a server or its files, that is judged by the first 8 MB, and
    /// a larger table also has it if a `numeric` without a precision has become a decimal. Where a later value finds
    /// no `_rescued`, its column has NULL or the nearest value. Either way a warning names the column.
    pub fn rescued(mut self, present: bool) -> Self {
        self.rescued = Some(present);
        self
    }

    /// How many connections or threads read at once. By default one more than the cores, up to 8. With 1 the rows
    /// come in the order in which they are stored, and otherwise in none.
    pub fn jobs(mut self, count: usize) -> Self {
        self.control.jobs = count.clamp(1, 256);
        self
    }

    /// Begins to read, and is ready once the columns are known.
    pub async fn start(self) -> Result<Rows> {
        let options = self.options().map_err(Error)?;
        let Self { source, at, rescued, choice, control, .. } = self;
        Rows::start(&control, move |control, send| {
            source.check_point("the point", at, &control.stop)?;
            source.export(options, &RowStream { rescued, choice: choice.as_ref(), send }, control)
        })
        .await
    }

    pub(crate) fn options(&self) -> model::Result<ScanOptions> {
        let selection = Selection { include: vec![self.table.parse()?], exclude: Vec::new() };
        let rules = ColumnRules { exclude: Vec::new(), casts: parsed(&self.casts)? };
        let column_options = ColumnOptions { rules, only: self.columns.clone(), ..ColumnOptions::default() };
        Ok(ScanOptions {
            selection,
            at: self.at.map(|point| point.0),
            column_options,
            ..ScanOptions::default()
        })
    }
}

/// A table's rows, all as of one moment.
///
/// Only a few batches are read ahead of the consumer. Dropping it stops the reading, and ends the snapshot and the
/// locks that it holds on a server. After an error it ends.
pub struct Rows {
    pub(crate) head: RowsHead,
    worker: Worker<RowEvent>,
    warnings: rescued::Warnings,
}

impl Rows {
    pub(crate) async fn start(
        control: &Control,
        work: impl FnOnce(&Control, &(dyn Fn(RowEvent) -> model::Result<()> + Sync)) -> model::Result<()>
        + Send
        + 'static,
    ) -> Result<Self> {
        let mut worker = Worker::start(control, work).map_err(Error)?;
        loop {
            if let RowEvent::Head(head) = worker.take().await.map_err(Error)? {
                return Ok(Self { head, worker, warnings: Default::default() });
            }
        }
    }

    /// The table that the name has led to.
    pub fn table(&self) -> &TableName {
        &self.head.table
    }

    /// That of every batch.
    pub fn schema(&self) -> SchemaRef {
        self.head.schema.clone()
    }

    /// The position that the rows are at, after which their changes go on. From a server it is only an upper bound.
    pub fn lsn(&self) -> Lsn {
        self.head.position
    }

    /// Stops reading as dropping does, and waits until the source has been let go of.
    pub async fn close(mut self) {
        self.worker.close().await;
    }
}

impl Stream for Rows {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            return Poll::Ready(match ready!(self.worker.poll_next(context)) {
                Some(Ok(RowEvent::Head(_))) => continue,
                Some(Ok(RowEvent::Batch(batch, texts))) => {
                    let Self { head, warnings, .. } = &mut *self;
                    warnings.note(&head.table, &texts, head.choice.rescued);
                    Some(Ok(batch))
                }
                Some(Err(error)) => Some(Err(Error(error))),
                None => None,
            });
        }
    }
}

impl fmt::Debug for Read {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Read")
            .field("source", &self.source)
            .field("table", &self.table)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rows").field("table", self.table()).field("lsn", &self.lsn()).finish_non_exhaustive()
    }
}
