//! Reads one table at a point, or the result of a query.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use futures_util::Stream;

use super::worker::{self, Worker};
use super::{Error, Result, strings};
use crate::model::{self, Control, Lsn, TableName};
use crate::options::{ExportOptions, Fields};
use crate::sink::{RowChannel, RowEvent, RowsHead};
use crate::source::scan::Scan;
use crate::source::{Point, ScanOptions, SchemaChoice, Source};
use crate::types::rescued;

/// The options of `export` that concern its files, its report or its command line.
const FOR_THE_COMMAND: [&str; 5] = ["format", "batch-rows", "max-file-size", "json", "config"];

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
    Read::new(source.into()).option("table", table)
}

/// Prepares to read the result of a `SELECT` from a server, as `pg_arrow export --query` does.
///
/// ```no_run
/// # async fn example() -> pg_arrow::Result<()> {
/// let sql = "SELECT status, sum(total) FROM orders GROUP BY 1";
/// let rows = pg_arrow::read_query("postgres://localhost/shop", sql).start().await?;
/// println!("{}", rows.schema());
/// # Ok(()) }
/// ```
pub fn read_query(source: impl Into<Source>, sql: impl Into<String>) -> Read {
    Read::new(source.into()).option("query", sql)
}

/// What [`read`] or [`read_query`] is to do.
#[derive(Clone)]
#[must_use = "nothing is read before `start`"]
pub struct Read {
    /// The first option that could not be set is reported by `start`.
    options: model::Result<ExportOptions>,
    columns: Option<Vec<String>>,
    pub(crate) rescued: Option<bool>,
    /// What an earlier reading has chosen, if this reading must have the same schema.
    pub(crate) choice: Option<SchemaChoice>,
    pub(crate) control: Control,
}

/// A [`Read`]'s options, checked and in the form that a source takes.
struct CheckedRead {
    source: Source,
    options: ScanOptions,
    control: Control,
}

impl Read {
    pub(crate) fn new(source: Source) -> Self {
        Self {
            options: Ok(ExportOptions::of_source(source)),
            columns: None,
            rescued: None,
            choice: None,
            control: worker::control(),
        }
    }

    /// The rows as they were at this point, instead of the latest. A server has only its present rows.
    pub fn at(mut self, point: impl Into<Point>) -> Self {
        self.options = self.options.map(|options| ExportOptions { at: Some(point.into()), ..options });
        self
    }

    /// Only the columns of exactly these names, in this order.
    pub fn columns(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.columns = Some(strings(names).collect());
        self
    }

    /// Gives a column, or all of a type, another Arrow type: `orders.total=float64`, `numeric=decimal(38,9)`.
    pub fn cast(self, rule: impl Into<String>) -> Self {
        self.option("cast", rule)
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
    pub fn jobs(self, count: usize) -> Self {
        self.option("jobs", count.clamp(1, 256).to_string())
    }

    /// Any other option of `pg_arrow export` that does not concern its files, by its long name:
    /// `.option("exclude-column", "users.password_hash")`.
    pub fn option(self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.set(&name.into(), Some(&value.into()))
    }

    /// The same for an option that takes no value: `.flag("strict")`.
    pub fn flag(self, name: impl Into<String>) -> Self {
        self.set(&name.into(), None)
    }

    /// Begins to read, and is ready once the columns are known.
    pub async fn start(self) -> Result<Rows> {
        self.start_scan(|source, options, control| source.scan(options, &RowChannel::check_room, control))
            .await
    }

    /// Begins to read one of the assignments that [`divide`](Self::divide) has made.
    pub(crate) async fn start_assignment(self, assignment: String) -> Result<Rows> {
        self.start_scan(move |source, options, control| {
            source.scan_assignment(&assignment, options, &RowChannel::check_room, control)
        })
        .await
    }

    /// The worker's one result is the assignments. It ends when a server's snapshot does.
    pub(crate) fn divide(self, most: Option<usize>, idle_limit: Duration) -> Result<Worker<Vec<String>>> {
        let CheckedRead { source, options, control } = self.check().map_err(Error)?;
        let work = Worker::start(&control, move |control, send| {
            source.divide_scan(&options, &RowChannel::check_room, most, idle_limit, control, send)
        });
        work.map_err(Error)
    }

    async fn start_scan(
        self,
        plan: impl Fn(&Source, &ScanOptions, &Control) -> model::Result<Scan> + Send + 'static,
    ) -> Result<Rows> {
        let CheckedRead { source, options, control } = self.check().map_err(Error)?;
        let Self { rescued, choice, .. } = self;
        let worker = Worker::start(&control, move |control, send| {
            RowChannel { rescued, choice: choice.as_ref(), send }
                .send_rows(|| plan(&source, &options, control), control)
        });
        let mut worker = worker.map_err(Error)?;
        loop {
            if let RowEvent::Head(head) = worker.receive().await.map_err(Error)? {
                return Ok(Rows { head, worker, warnings: rescued::Warnings::default() });
            }
        }
    }

    pub(crate) fn set(mut self, name: &str, value: Option<&str>) -> Self {
        self.options = self.options.and_then(|mut options| options.set(name, value).map(|()| options));
        self
    }

    fn check(&self) -> model::Result<CheckedRead> {
        let given = self.options.as_ref().map_err(Clone::clone)?;
        if let Some(name) = FOR_THE_COMMAND.iter().find(|name| given.is_given(name)) {
            return Err(model::Error::usage(format!(
                "--{name} is for the command, and has no effect on read"
            ))
            .hint("Leave it out."));
        }
        if given.tables.table.is_empty() && given.query.is_none() {
            return Err(model::Error::usage("there is nothing to read").hint("Give a table or a query."));
        }
        let mut options = given.scan_options()?;
        options.column_options.only.clone_from(&self.columns);
        let control = Control { jobs: given.output.parallelism.jobs(), ..given.throttle.over(&self.control) };
        Ok(CheckedRead { source: given.source(), options, control })
    }
}

/// A table's rows, all as of one moment.
///
/// Only a few batches are read ahead of the consumer. Dropping it stops the reading, and ends its snapshot on a
/// server. No table is locked while it waits for the consumer. If the table is truncated or rewritten before it has been
/// read, the stream fails with a [retryable](Error::is_retryable) error. After an error it ends.
pub struct Rows {
    pub(crate) head: RowsHead,
    worker: Worker<RowEvent>,
    warnings: rescued::Warnings,
}

impl Rows {
    /// The table that the name has led to. A query's result is named `query`, in no schema.
    pub fn table(&self) -> &TableName {
        &self.head.table
    }

    /// The schema of every batch.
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
        let options = self.options.as_ref().ok();
        f.debug_struct("Read")
            .field("source", &options.map(ExportOptions::source))
            .field(
                "table",
                &options.and_then(|options| options.tables.table.first()).map(ToString::to_string),
            )
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rows").field("table", self.table()).field("lsn", &self.lsn()).finish_non_exhaustive()
    }
}
