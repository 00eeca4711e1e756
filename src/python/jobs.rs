//! Starts the library's jobs from Python's description of them, and holds their streams.

use std::future::poll_fn;
use std::path::PathBuf;
use std::sync::Arc;
use std::task::Poll;

use futures_util::{StreamExt, TryStreamExt};
use pyo3::prelude::*;
use tokio::sync::Mutex;

use super::arrow::{Batch, Schema};
use super::task::{Task, Watch};
use crate::api::{self, Deltas, Error, Rows, SyncJob};
use crate::model::{self, Lsn};
use crate::postgres::Endpoint;
use crate::source::physical::FileChoices;
use crate::source::{self, Point};

#[derive(FromPyObject)]
pub struct Source {
    location: PathBuf,
    password_command: Option<String>,
    database: Option<String>,
    wal: Option<PathBuf>,
    generation: Option<u32>,
    state_dir: Option<PathBuf>,
}

impl From<Source> for source::Source {
    fn from(Source { location, password_command, database, wal, generation, state_dir }: Source) -> Self {
        Self { location, password_command, files: FileChoices { database, wal, generation }, state_dir }
    }
}

#[derive(FromPyObject)]
pub struct ReadRequest {
    source: Source,
    table: String,
    at: Option<String>,
    columns: Option<Vec<String>>,
    cast: Vec<String>,
    rescued: Option<bool>,
    jobs: Option<usize>,
    choice: Option<String>,
}

#[derive(FromPyObject)]
pub struct ChangesRequest {
    source: Source,
    tables: Vec<String>,
    exclude: Vec<String>,
    exclude_columns: Vec<String>,
    start: Option<String>,
    end: Option<String>,
    follow: bool,
    before: bool,
    cast: Vec<String>,
    slot: Option<String>,
    publication: Option<String>,
    plugin: Option<String>,
    keyless: Vec<String>,
    accept_gap: Option<String>,
    as_of: Option<u64>,
}

#[derive(FromPyObject)]
pub struct SyncRequest {
    source: Source,
    lake: PathBuf,
    options: Vec<(String, Option<String>)>,
}

/// Sets an option of a builder if it is given.
fn maybe<B, T>(builder: B, value: Option<T>, set: fn(B, T) -> B) -> B {
    value.into_iter().fold(builder, set)
}

fn point(text: Option<String>) -> api::Result<Option<Point>> {
    text.map(|text| text.parse()).transpose()
}

/// As `16/B374D848`, or as the number in `_lsn`.
fn lsn(text: &str) -> api::Result<Lsn> {
    Ok(text.parse().map(Lsn).or_else(|_| text.parse())?)
}

impl ReadRequest {
    pub fn into_job(self, watch: &Watch) -> api::Result<api::Read> {
        let mut job = self.cast.into_iter().fold(api::read(self.source, self.table), api::Read::cast);
        job.control = watch.0.clone();
        let choice = self.choice.as_deref().map(serde_json::from_str).transpose();
        job.choice = choice.map_err(|error| Error(model::Error::malformed(error)))?;
        job = maybe(maybe(job, point(self.at)?, api::Read::at), self.columns, api::Read::columns);
        Ok(maybe(maybe(job, self.rescued, api::Read::rescued), self.jobs, api::Read::jobs))
    }
}

impl ChangesRequest {
    fn into_job(self, watch: &Watch) -> api::Result<api::Changes> {
        use api::Changes;
        let mut job = api::changes(self.source).tables(self.tables).exclude_tables(self.exclude);
        job = job.exclude_columns(self.exclude_columns);
        (job.control, job.as_of) = (watch.0.clone(), self.as_of.map(Lsn));
        job = self.keyless.into_iter().fold(self.cast.into_iter().fold(job, Changes::cast), Changes::keyless);
        job = maybe(maybe(job, point(self.start)?, Changes::from), point(self.end)?, Changes::to);
        job = maybe(maybe(job, self.slot, Changes::slot), self.publication, Changes::publication);
        job = maybe(job, self.accept_gap.as_deref().map(lsn).transpose()?, Changes::accept_gap);
        Ok(maybe(job, self.plugin, Changes::plugin).follow(self.follow).before(self.before))
    }
}

impl SyncRequest {
    pub fn into_job(self, watch: &Watch) -> SyncJob {
        let add = |job: SyncJob, (name, value)| match value {
            Some(value) => job.option(name, value),
            None => job.flag(name),
        };
        let mut job = self.options.into_iter().fold(api::sync(self.source, self.lake), add);
        job.control = watch.0.clone();
        job
    }
}

#[pyfunction]
pub fn is_server(location: PathBuf) -> bool {
    location.to_str().is_some_and(Endpoint::recognizes)
}

#[pyfunction]
pub fn read(request: ReadRequest, watch: &Watch) -> Task {
    let job = request.into_job(watch);
    Task::new(async { job?.start().await.map(RowReader::new) })
}

#[pyfunction]
pub fn changes(request: ChangesRequest, watch: &Watch) -> Task {
    let job = request.into_job(watch);
    Task::new(async {
        let deltas = job?.start().await?;
        let tables = deltas.tables().map(|(name, schema)| (name.to_string(), schema)).collect();
        Ok(DeltaReader { tables, start: deltas.position().to_string(), deltas: Arc::new(deltas.into()) })
    })
}

/// Gives the report as JSON.
#[pyfunction]
pub fn sync(request: SyncRequest, watch: &Watch) -> Task {
    run_sync(request.into_job(watch))
}

pub fn run_sync(job: SyncJob) -> Task {
    Task::new(async {
        serde_json::to_string(&job.run().await?).map_err(|error| Error(model::Error::malformed(error)))
    })
}

#[pyclass(frozen, module = "pg_arrow._native")]
pub struct RowReader {
    #[pyo3(get)]
    table: String,
    #[pyo3(get)]
    lsn: String,
    #[pyo3(get)]
    choice: String,
    schema: arrow_schema::SchemaRef,
    rows: Arc<Mutex<Option<Rows>>>,
}

impl RowReader {
    pub fn new(rows: Rows) -> Self {
        Self {
            table: rows.table().to_string(),
            lsn: rows.lsn().to_string(),
            choice: serde_json::to_string(&rows.head.choice).unwrap_or_default(),
            schema: rows.schema(),
            rows: Arc::new(Some(rows).into()),
        }
    }
}

#[pymethods]
impl RowReader {
    #[getter]
    fn schema(&self) -> Schema {
        Schema(Arc::clone(&self.schema))
    }

    fn next(&self) -> Task {
        let rows = Arc::clone(&self.rows);
        Task::new(async move {
            match rows.lock().await.as_mut() {
                Some(rows) => Ok(rows.try_next().await?.map(Batch)),
                None => Err(Error(model::Error::interrupted())),
            }
        })
    }

    fn close(&self) -> Task {
        let rows = Arc::clone(&self.rows);
        Task::new(async move {
            if let Some(rows) = rows.lock().await.take() {
                rows.close().await;
            }
            Ok(true)
        })
    }
}

#[pyclass(frozen, module = "pg_arrow._native")]
pub struct DeltaReader {
    tables: Vec<(String, arrow_schema::SchemaRef)>,
    #[pyo3(get)]
    start: String,
    deltas: Arc<Mutex<Deltas>>,
}

#[pymethods]
impl DeltaReader {
    #[getter]
    fn tables(&self) -> Vec<(String, Schema)> {
        self.tables.iter().map(|(name, schema)| (name.clone(), Schema(Arc::clone(schema)))).collect()
    }

    /// Gives the batch, its table, its base and target, and whether it continues.
    fn next(&self) -> Task {
        let deltas = Arc::clone(&self.deltas);
        Task::new(async move {
            // It is not kept locked while waiting, so that another thread can acknowledge. Python asks again by itself.
            let next = poll_fn(|context| {
                deltas.try_lock().map_or(Poll::Pending, |mut deltas| deltas.poll_next_unpin(context))
            });
            Ok(next.await.transpose()?.map(|delta| {
                let [base, target] = [delta.base_lsn(), delta.target_lsn()].map(String::from);
                (Batch(delta.batch().clone()), delta.table().to_string(), base, target, delta.continues())
            }))
        })
    }

    /// Gives the gaps and the tables that are left out, as JSON.
    fn omissions(&self) -> Task {
        let deltas = Arc::clone(&self.deltas);
        Task::new(async move {
            let deltas = deltas.lock().await;
            Ok(serde_json::json!({ "gaps": deltas.gaps(), "left_out": deltas.left_out() }).to_string())
        })
    }

    /// Python may have been `yielded` less than the stream has.
    fn acknowledge(&self, position: String, yielded: String) -> Task {
        let deltas = Arc::clone(&self.deltas);
        Task::new(async move {
            let position = lsn(&position)?;
            deltas
                .lock()
                .await
                .acknowledge_within(position, yielded.parse()?)
                .await
                .map(|()| position.to_string())
        })
    }

    fn close(&self) -> Task {
        let deltas = Arc::clone(&self.deltas);
        Task::new(async move { deltas.lock().await.shut().await.map(|()| true) })
    }
}
