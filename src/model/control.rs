//! How a job is run: its parallelism, its rate limit, its stop signal and its progress.

use super::{Progress, RateLimit, Stop};

/// How a job is run, apart from what it is asked to do.
#[derive(Clone)]
pub struct Control {
    /// How many connections or threads read at once.
    pub jobs: usize,
    /// For what all of them read from a server.
    pub max_rate: RateLimit,
    pub stop: Stop,
    pub progress: Progress,
}

impl Control {
    /// With no rate limit.
    pub fn new(jobs: usize, stop: &Stop, progress: &Progress) -> Self {
        Self { jobs, max_rate: RateLimit::default(), stop: stop.clone(), progress: progress.clone() }
    }
}
