//! Runs a job on a thread of its own, which waits while its results are not taken, and stops when they are dropped.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use crate::model::{Control, Error, Progress, Result, Stop};
use crate::options::default_jobs;

/// How many results may wait.
const AHEAD: usize = 2;

/// The receiving end of a job.
pub struct Worker<T> {
    results: mpsc::Receiver<Result<T>>,
    stop: Stop,
}

/// How a library runs a job unless it is told otherwise.
pub fn control() -> Control {
    Control::new(default_jobs(), &Stop::default(), &Progress::default())
}

impl<T: Send + 'static> Worker<T> {
    pub fn start(
        control: &Control,
        work: impl FnOnce(&Control, &(dyn Fn(T) -> Result<()> + Sync)) -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        let (sender, results) = mpsc::channel(AHEAD);
        let control = Control { stop: control.stop.child(), ..control.clone() };
        let stop = control.stop.clone();
        std::thread::Builder::new().name("pg_arrow".into()).spawn(move || {
            let send = |result: T| sender.blocking_send(Ok(result)).map_err(|_| Error::interrupted());
            // A stream that simply ended would pass for whole.
            let ended = catch_unwind(AssertUnwindSafe(|| work(&control, &send))).unwrap_or_else(|_| {
                Err(Error::malformed("pg_arrow has run into a bug")
                    .hint("Please report it, with what was printed above."))
            });
            if let Err(error) = ended {
                let _ = sender.blocking_send(Err(error));
            }
        })?;
        Ok(Self { results, stop })
    }

    /// For a job with one result.
    pub fn once(
        control: &Control,
        work: impl FnOnce(&Control) -> Result<T> + Send + 'static,
    ) -> Result<Self> {
        Self::start(control, |control, send| send(work(control)?))
    }

    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        self.results.poll_recv(context)
    }

    /// Waits for the next result. The end of the job counts as an interruption.
    pub async fn receive(&mut self) -> Result<T> {
        self.results.recv().await.unwrap_or_else(|| Err(Error::interrupted()))
    }

    pub fn stop(&self) {
        self.stop.request();
    }

    /// Stops the job, and waits until it has let go of all that it held.
    pub async fn close(&mut self) {
        self.stop();
        while self.results.recv().await.is_some() {}
    }
}

impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        self.stop.request();
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Blocks for `limit` at most.
pub fn wait<F: Future + ?Sized>(mut future: Pin<&mut F>, limit: Duration) -> Option<F::Output> {
    let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
    let started = Instant::now();
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(output);
        }
        std::thread::park_timeout(limit.checked_sub(started.elapsed())?);
    }
}
