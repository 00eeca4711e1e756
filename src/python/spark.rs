//! The two ends of a scan that Spark spreads: the driver plans assignments as texts, and each executor reads one.

use std::sync::Arc;
use std::time::Duration;

use pyo3::prelude::*;

use super::rows::{ReadRequest, RowReader};
use super::task::{Task, Watch};
use crate::api::Error;
use crate::api::worker::Worker;

/// The assignments of a table, and for a server, the snapshot that they are to be read in.
#[pyclass(frozen, module = "pg_arrow._native")]
pub struct Plan {
    #[pyo3(get)]
    assignments: Vec<String>,
    holder: Arc<tokio::sync::Mutex<Worker<Vec<String>>>>,
}

#[pymethods]
impl Plan {
    /// Is done when the snapshot has ended.
    fn hold(&self) -> Task {
        let holder = Arc::clone(&self.holder);
        Task::new(async move { Ok(holder.lock().await.receive().await.is_ok()) })
    }
}

/// With no `most`, the kind of source decides how many assignments there can be.
#[pyfunction]
pub fn plan(request: ReadRequest, most: Option<usize>, idle_seconds: u64, watch: &Watch) -> Task {
    let read = request.into_read(watch);
    Task::new(async move {
        let mut holder = read?.divide(most, Duration::from_secs(idle_seconds))?;
        let assignments = holder.receive().await.map_err(Error)?;
        Ok(Plan { assignments, holder: Arc::new(holder.into()) })
    })
}

#[pyfunction]
pub fn read_assignment(request: ReadRequest, assignment: String, watch: &Watch) -> Task {
    let read = request.into_read(watch);
    Task::new(async move { read?.start_assignment(assignment).await.map(RowReader::new) })
}
