//! Lets Python wait for the library in short steps, without the GIL, and see how far it has got.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Once;
use std::time::Duration;

use parking_lot::Mutex;
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::visits::must_leave;
use crate::api::worker::Worker;
use crate::api::{self, worker};
use crate::model::Control;

const STEP: Duration = Duration::from_millis(50);
/// Past this many messages that Python has not taken, the oldest are dropped.
const MOST_MESSAGES: usize = 1000;

/// The log's messages that wait for Python's `logging`, each with whether it is a warning.
static MESSAGES: Mutex<VecDeque<(bool, String)>> = Mutex::new(VecDeque::new());

/// Queues the log in [`MESSAGES`], since our threads must not wait for the GIL.
struct Queueing;

impl<S: Subscriber> Layer<S> for Queueing {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
            if field.name() == "message" {
                message = format!("{value:?}");
            }
        });
        let mut messages = MESSAGES.lock();
        if messages.len() >= MOST_MESSAGES {
            messages.pop_front();
        }
        messages.push_back((*event.metadata().level() <= Level::WARN, message));
    }
}

type Outcome = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;

/// Work that Python polls for its result.
#[pyclass(frozen, generic, module = "pg_arrow._native")]
pub struct Task(Mutex<Option<Pin<Box<dyn Future<Output = Outcome> + Send>>>>);

impl Task {
    pub fn new<T>(work: impl Future<Output = api::Result<T>> + Send + 'static) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let outcome = async {
            let result = work.await;
            Box::new(|py: Python<'_>| result.map_err(|error| exception(py, &error))?.into_py_any(py))
                as Outcome
        };
        Self(Mutex::new(Some(Box::pin(outcome))))
    }
}

#[pymethods]
impl Task {
    /// Waits a little, and gives the result in a tuple if it has come.
    fn poll(&self, py: Python<'_>) -> PyResult<Option<(Py<PyAny>,)>> {
        if must_leave() {
            return Err(PyRuntimeError::new_err("Python is shutting down"));
        }
        let outcome = py.detach(|| {
            let mut work = self.0.lock();
            let outcome = worker::wait(work.as_mut()?.as_mut(), STEP)?;
            *work = None;
            Some(outcome)
        });
        outcome.map(|outcome| outcome(py).map(|value| (value,))).transpose()
    }

    #[getter]
    fn is_done(&self, py: Python<'_>) -> bool {
        py.detach(|| self.0.lock().is_none())
    }

    fn cancel(&self, py: Python<'_>) {
        py.detach(|| drop(self.0.lock().take()));
    }
}

fn exception(py: Python<'_>, error: &api::Error) -> PyErr {
    let report = error.sync_report().and_then(|report| serde_json::to_string(report).ok());
    let arguments =
        (format!("{:?}", error.kind()), error.to_string(), error.sqlstate(), error.is_retryable(), report);
    let made = py.import("pg_arrow._errors").and_then(|errors| errors.call_method1("exception", arguments));
    made.map_or_else(|failure| failure, PyErr::from_value)
}

/// The progress of a job, and the way to stop it.
#[pyclass(frozen, module = "pg_arrow._native")]
pub struct Watch(pub Control);

#[pymethods]
impl Watch {
    #[new]
    fn new() -> Self {
        // Not on import, since the command line has a subscriber of its own.
        static SUBSCRIBED: Once = Once::new();
        SUBSCRIBED.call_once(|| {
            let only_ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), Level::INFO);
            let _ = tracing_subscriber::registry().with(only_ours).with(Queueing).try_init();
        });
        Self(worker::control())
    }

    /// What is under way, how much of it is done and there is, and its rows so far.
    fn phase(&self) -> Option<(String, u64, u64, u64)> {
        self.0.progress.current().map(|phase| (phase.label.clone(), phase.done(), phase.total, phase.rows()))
    }

    fn stop(&self) {
        self.0.stop.request();
    }
}

/// Empties the queue of log messages.
#[pyfunction]
pub fn take_log_messages() -> Vec<(bool, String)> {
    MESSAGES.lock().drain(..).collect()
}

/// Runs `work` on a thread of its own.
pub fn once<T>(watch: &Watch, work: impl FnOnce(&Control) -> crate::model::Result<T> + Send + 'static) -> Task
where
    T: for<'py> IntoPyObject<'py> + Send + 'static,
{
    let worker = Worker::once(&watch.0, work);
    Task::new(async { worker.map_err(api::Error)?.receive().await.map_err(api::Error) })
}
