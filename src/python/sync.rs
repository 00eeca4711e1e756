//! `pg_arrow.sync`: starts the job, and hands its scans to Spark's executors if there are any.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use parking_lot::Mutex;
use pyo3::prelude::*;

use super::source::Source;
use super::task::{Task, Watch, once};
use crate::api::{self, Error, SyncJob};
use crate::model::{self, Control};
use crate::source::{self, store};
use crate::sync::{self as engine, Round};

/// The arguments of `pg_arrow.sync`.
#[derive(FromPyObject)]
pub struct SyncRequest {
    source: Source,
    lake: PathBuf,
    options: Vec<(String, Option<String>)>,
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

/// Gives the report as JSON.
#[pyfunction]
pub fn sync(request: SyncRequest, watch: &Watch) -> Task {
    run_sync(request.into_job(watch))
}

fn run_sync(job: SyncJob) -> Task {
    Task::new(async {
        serde_json::to_string(&job.run().await?).map_err(|error| Error(model::Error::malformed(error)))
    })
}

/// A sync whose scans are handed out in rounds.
#[pyclass(frozen, module = "pg_arrow._native")]
pub struct Executors {
    executors: Arc<engine::Executors>,
    results: Mutex<Option<Sender<Vec<String>>>>,
}

#[pymethods]
impl Executors {
    #[new]
    fn new(size: usize) -> Self {
        Self { executors: engine::Executors::new(size.max(1)).into(), results: Mutex::default() }
    }

    fn sync(&self, request: SyncRequest, watch: &Watch) -> Task {
        let mut job = request.into_job(watch);
        job.executors = Some(Arc::clone(&self.executors));
        run_sync(job)
    }

    fn take_round(&self) -> Option<Vec<String>> {
        let Round { assignments, results } = self.executors.take_round()?;
        *self.results.lock() = Some(results);
        Some(assignments)
    }

    fn report(&self, results: Vec<String>) {
        // A sync that has failed meanwhile says so itself.
        let _ = self.results.lock().take().map(|sender| sender.send(results));
    }
}

#[pyfunction]
pub fn carry_out(assignment: String, source: Source, lake: PathBuf, watch: &Watch) -> Task {
    once(watch, move |Control { stop, .. }| {
        let endpoint = source::Source::from(source)
            .endpoint()?
            .ok_or_else(|| model::Error::usage("the source is no server"))?;
        engine::carry_out(&assignment, endpoint, &store(&lake, stop)?, stop)
    })
}
