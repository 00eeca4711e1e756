//! How a job is run: its parallelism, its stop signal and its progress.

use super::{Progress, Stop};

/// How a job is run, apart from what it is asked to do.
#[derive(Clone)]
pub struct Control {
    /// How many connections or threads read at once.
    pub jobs: usize,
    pub stop: Stop,
    pub progress: Progress,
}
