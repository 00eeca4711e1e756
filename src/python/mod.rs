//! `pg_arrow._native`, on which the Python package is built.
//!
//! Whatever takes time is a `task` that Python polls, so that it stays free to take a signal and to show progress.
//! `jobs` and `spark` start those, and `arrow` hands their data over, in `visits`.

mod arrow;
mod jobs;
mod spark;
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
    use super::command;
    #[pymodule_export]
    use super::jobs::{DeltaReader, RowReader, changes, is_server, read, sync};
    #[pymodule_export]
    use super::spark::{Executors, Plan, carry_out, plan, reach, read_one_share};
    #[pymodule_export]
    use super::task::{Task, Watch, take_news};

    #[pymodule_export]
    use super::visits::end_visits;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
