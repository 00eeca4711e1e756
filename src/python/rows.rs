//! `pg_arrow.read`: starts the job, and holds its stream.

use std::sync::Arc;

use futures_util::TryStreamExt;
use pyo3::prelude::*;
use tokio::sync::Mutex;

use super::arrow::{Batch, Schema};
use super::source::Source;
use super::task::{Task, Watch};
use crate::api::{self, Error, Read, Rows};
use crate::model;

/// The Python class of the same name.
#[derive(FromPyObject)]
pub struct ReadRequest {
    source: Source,
    /// Those of `export`, each by its long name, with no value for a flag.
    options: Vec<(String, Option<String>)>,
    columns: Option<Vec<String>>,
    rescued: Option<bool>,
    /// An earlier [`RowReader`]'s.
    choice: Option<String>,
}

impl ReadRequest {
    pub fn into_read(self, watch: &Watch) -> api::Result<Read> {
        let mut read = Read::new(self.source.into());
        for (name, value) in &self.options {
            read = read.set(name, value.as_deref());
        }
        if let Some(columns) = self.columns {
            read = read.columns(columns);
        }
        let choice = self.choice.as_deref().map(serde_json::from_str).transpose();
        read.choice = choice.map_err(|error| Error(model::Error::malformed_from(error)))?;
        read.rescued = self.rescued;
        read.control = watch.0.clone();
        Ok(read)
    }
}

#[pyfunction]
pub fn read(request: ReadRequest, watch: &Watch) -> Task {
    let read = request.into_read(watch);
    Task::new(async { read?.start().await.map(RowReader::new) })
}

/// An open stream of rows.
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
