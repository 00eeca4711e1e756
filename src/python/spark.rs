//! The two ends of work that Spark spreads: the driver plans it as texts, and each executor carries one out.

use std::sync::Arc;
use std::time::Duration;

use pyo3::prelude::*;

use super::rows::{ReadRequest, RowReader};
use super::task::{Task, Watch};
use crate::api::worker::Worker;
use crate::api::{Error, Rows};
use crate::source::server::ServerExport;
use crate::source::{
    Opened, Origin, RowStream, ScanOptions, only_the_present, read_share, share_lake, share_server, store,
};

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
