//! Cancellation: asks work to end early.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::ScopedJoinHandle;
use std::time::{Duration, Instant};

use super::{Error, ErrorKind, Result};

/// A cancellation token. Clones share one flag. A child also stops when its parent does.
#[derive(Clone, Debug, Default)]
pub struct Stop {
    flag: Arc<AtomicBool>,
    parent: Option<Arc<Stop>>,
    /// How long after it was first noticed the parent's request counts.
    delay: Option<(Duration, Arc<OnceLock<Instant>>)>,
    deadline: Option<Instant>,
}

impl Stop {
    pub fn child(&self) -> Self {
        Self { parent: Some(Arc::new(self.clone())), ..Self::default() }
    }

    /// A child that stops only `delay` after its parent, which leaves time for a last commit.
    pub fn delayed(&self, delay: Duration) -> Self {
        Self { delay: Some((delay, Arc::default())), ..self.child() }
    }

    /// A child that also stops when `limit` has passed.
    pub fn within(&self, limit: Duration) -> Self {
        Self { deadline: Some(Instant::now() + limit), ..self.child() }
    }

    /// The flag itself, for a signal handler to raise.
    pub fn flag(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.flag)
    }

    pub fn request(&self) {
        self.flag.store(true, Ordering::Relaxed);
    }

    pub fn requested(&self) -> bool {
        let due = || {
            self.delay
                .as_ref()
                .is_none_or(|(delay, since)| since.get_or_init(Instant::now).elapsed() >= *delay)
        };
        self.flag.load(Ordering::Relaxed)
            || self.deadline.is_some_and(|deadline| deadline <= Instant::now())
            || self.parent.as_ref().is_some_and(|parent| parent.requested() && due())
    }

    pub fn check(&self) -> Result<()> {
        if self.requested() { Err(Error::interrupted()) } else { Ok(()) }
    }

    pub fn sleep(&self, time: Duration) -> Result<()> {
        let end = Instant::now() + time;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            self.check()?;
            std::thread::sleep(left.min(Duration::from_millis(50)));
        }
        self.check()
    }
}

/// Waits for threads that share a stop, and returns the error that stopped the others.
pub fn first_cause(own: Result<()>, others: Vec<ScopedJoinHandle<'_, Result<()>>>) -> Result<()> {
    let joined =
        others.into_iter().map(|other| other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
    let errors: Vec<Error> = [own].into_iter().chain(joined).filter_map(Result::err).collect();
    errors.into_iter().min_by_key(|error| error.kind() == ErrorKind::Interrupted).map_or(Ok(()), Err)
}
