//! Lets other libraries' threads call Python, and sees them out before it shuts down.
//!
//! A thread that asks for the GIL after that is frozen, and whoever then waits for it, as DuckDB does, hangs.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use pyo3::prelude::*;

static IS_CLOSED: AtomicBool = AtomicBool::new(false);
static VISITORS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static IS_VISITING: Cell<bool> = const { Cell::new(false) };
}

/// `None` once Python is on its way out.
pub fn visit<T>(work: impl FnOnce(Python<'_>) -> T) -> Option<T> {
    VISITORS.fetch_add(1, SeqCst);
    let was_visiting = IS_VISITING.replace(true);
    let outcome = (!IS_CLOSED.load(SeqCst)).then(|| Python::try_attach(work)).flatten();
    IS_VISITING.set(was_visiting);
    VISITORS.fetch_sub(1, SeqCst);
    outcome
}

pub fn must_leave() -> bool {
    IS_VISITING.get() && IS_CLOSED.load(SeqCst)
}

/// For `atexit`.
#[pyfunction]
pub fn end_visits(py: Python<'_>) {
    IS_CLOSED.store(true, SeqCst);
    let started = Instant::now();
    while VISITORS.load(SeqCst) > 0 && started.elapsed() < Duration::from_secs(2) {
        py.detach(|| std::thread::sleep(Duration::from_millis(5)));
    }
}
