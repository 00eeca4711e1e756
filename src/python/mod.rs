//! `pg_arrow._native`, on which the Python package is built.
//!
//! - `task`: whatever takes time is a task that Python polls, so that it stays free for signals and to show progress.
//! - `rows`, `changes`, `sync`, `spark`: start those tasks.
//! - `source`: Python's description of a source.
//! - `arrow`: hands batches over through the Arrow C interfaces.
//! - `visits`: lets other libraries' threads call Python safely while it shuts down.

mod arrow;
mod changes;
mod rows;
mod source;
mod spark;
mod sync;
mod task;
mod visits;

use std::ffi::OsString;
use std::path::PathBuf;

use pyo3::prelude::*;

/// Runs the command line, and gives its exit status.
#[pyfunction]
fn command(py: Python<'_>, arguments: Vec<OsString>, program: PathBuf) -> u8 {
    py.detach(|| crate::cli::run(arguments, Some(program)))
}

#[pymodule(name = "_native")]
mod native {
    #[pymodule_export]
    use super::arrow::{Batch, Schema, stream};
    #[pymodule_export]
    use super::changes::{DeltaReader, changes, reach};
    #[pymodule_export]
    use super::command;
    #[pymodule_export]
    use super::rows::{RowReader, read};
    #[pymodule_export]
    use super::source::is_server;
    #[pymodule_export]
    use super::spark::{Plan, plan, read_assignment};
    #[pymodule_export]
    use super::sync::{Executors, carry_out, sync};
    #[pymodule_export]
    use super::task::{Task, Watch, take_log_messages};

    #[pymodule_export]
    use super::visits::end_visits;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
