//! The two ends of work that Spark spreads: the driver plans it as texts, and each executor carries one out.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use parking_lot::Mutex;
use pyo3::prelude::*;

use super::jobs::{ReadRequest, RowReader, Source, SyncRequest, run_sync};
use super::task::{Task, Watch};
use crate::api::worker::Worker;
use crate::api::{Error, Rows};
use crate::model::{self, Control, Selection};
use crate::source::server::ServerExport;
use crate::source::{
    self, Opened, Origin, RowStream, ScanOptions, lake, only_the_present, read_share, share_lake,
    share_server, store,
};
use crate::sync::{self, Round};

fn once<T>(watch: &Watch, work: impl FnOnce(&Control) -> model::Result<T> + Send + 'static) -> Task
where
    T: for<'py> IntoPyObject<'py> + Send + 'static,
{
    let worker = Worker::once(&watch.0, work);
    Task::new(async { worker.map_err(Error)?.take().await.map_err(Error) })
}

/// A sync whose scans are handed out in rounds.
#[pyclass(frozen, module = "pg_arrow._native")]
pub struct Executors {
    executors: Arc<sync::Executors>,
    results: Mutex<Option<Sender<Vec<String>>>>,
}

#[pymethods]
impl Executors {
    #[new]
    fn new(size: usize) -> Self {
        Self { executors: sync::Executors::new(size.max(1)).into(), results: Mutex::default() }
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
        sync::carry_out(&assignment, endpoint, &store(&lake, stop)?, stop)
    })
}

/// The shares of a table, and for a server, the snapshot that they are to be read in.
#[pyclass(frozen, module = "pg_arrow._native")]
pub struct Plan {
    /// `None` for a source that cannot be divided.
    #[pyo3(get)]
    shares: Option<Vec<String>>,
    holder: Arc<tokio::sync::Mutex<Worker<Option<Vec<String>>>>>,
}

#[pymethods]
impl Plan {
    /// Is done when the snapshot has ended.
    fn hold(&self) -> Task {
        let holder = Arc::clone(&self.holder);
        Task::new(async move { Ok(holder.lock().await.take().await.is_ok()) })
    }
}

#[pyfunction]
pub fn plan(request: ReadRequest, most: usize, idle_seconds: u64, watch: &Watch) -> Task {
    let job = request.into_job(watch);
    Task::new(async move {
        let job = job?;
        let ScanOptions { selection, at, column_options, .. } = job.options().map_err(Error)?;
        let holder = Worker::start(&job.control.clone(), move |control, send| {
            job.source.check_point("the point", job.at, &control.stop)?;
            match job.source.open(&control.stop)? {
                Opened::Server(_) if at.is_some() => Err(only_the_present()),
                Opened::Server(endpoint) => {
                    let request = ServerExport {
                        endpoint: *endpoint,
                        selection,
                        query: None,
                        column_options,
                        row_security: false,
                    };
                    share_server(&request, (most, Duration::from_secs(idle_seconds)), control, |shares| {
                        send(Some(shares))
                    })
                }
                Opened::Lake(lake) => send(Some(share_lake(&lake, (&selection, at, &column_options), most)?)),
                Opened::Files(_) => send(None),
            }
        });
        let mut holder = holder.map_err(Error)?;
        Ok(Plan { shares: holder.take().await.map_err(Error)?, holder: Arc::new(holder.into()) })
    })
}

#[pyfunction]
pub fn read_one_share(request: ReadRequest, share: String, watch: &Watch) -> Task {
    let job = request.into_job(watch);
    Task::new(async move {
        let job = job?;
        let column_options = job.options().map_err(Error)?.column_options;
        let control = job.control.clone();
        let rows = Rows::start(&control, move |control, send| {
            let origin = match job.source.endpoint()? {
                Some(endpoint) => Origin::Server(endpoint.into()),
                None => Origin::Lake(store(&job.source.location, &control.stop)?),
            };
            let stream = RowStream { rescued: job.rescued, choice: job.choice.as_ref(), send };
            read_share(&share, origin, &column_options, &stream, control)
        });
        rows.await.map(RowReader::new)
    })
}

/// How far a lake's commits have a table's changes.
#[pyfunction]
pub fn reach(source: Source, table: String, watch: &Watch) -> Task {
    once(watch, move |control| {
        let selection = Selection { include: vec![table.parse()?], exclude: Vec::new() };
        match source::Source::from(source).open(&control.stop)? {
            Opened::Lake(lake) => lake::changes_reach(&lake, &selection).map(|position| position.0),
            _ => Err(model::Error::usage("Spark streams the changes of a lake, and this is none")
                .hint("Keep one with pg_arrow.sync, and load that.")),
        }
    })
}
