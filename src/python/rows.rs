//! `pg_arrow.read`: starts the job, and holds its stream.

use std::sync::Arc;

use futures_util::TryStreamExt;
use pyo3::prelude::*;
use tokio::sync::Mutex;

use super::arrow::{Batch, Schema};
use super::source::{Source, maybe, point};
use super::task::{Task, Watch};
use crate::api::{self, Error, Rows};
use crate::model;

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

#[pyfunction]
pub fn read(request: ReadRequest, watch: &Watch) -> Task {
    let job = request.into_job(watch);
    Task::new(async { job?.start().await.map(RowReader::new) })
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
