//! How far a job has come, for whoever wants to show it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// The phases under way. A phase ends when the job drops it.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Vec<Weak<Phase>>>>);

/// One stage of a job, such as copying the tables, with its counters.
pub struct Phase {
    pub label: String,
    /// The work in all, in the phase's own unit; 0 if it is not known.
    pub total: u64,
    /// The work that was done before the phase began, which is no part of `total`.
    pub earlier: u64,
    /// Whether the work is counted in bytes. Such a phase counts no rows.
    pub in_bytes: bool,
    done: AtomicU64,
    rows: AtomicU64,
}

impl Progress {
    pub fn begin(&self, label: impl Into<String>, total: u64) -> Arc<Phase> {
        self.resume(label, 0, total)
    }

    /// For the rest of some work, of which `earlier` has been done.
    pub fn resume(&self, label: impl Into<String>, earlier: u64, total: u64) -> Arc<Phase> {
        self.add(label.into(), earlier, total, false)
    }

    pub fn begin_bytes(&self, label: impl Into<String>, total: u64) -> Arc<Phase> {
        self.add(label.into(), 0, total, true)
    }

    fn add(&self, label: String, earlier: u64, total: u64, in_bytes: bool) -> Arc<Phase> {
        let phase = Arc::new(Phase { label, total, earlier, in_bytes, done: 0.into(), rows: 0.into() });
        let mut phases = self.0.lock();
        phases.retain(|phase| phase.strong_count() > 0);
        phases.push(Arc::downgrade(&phase));
        phase
    }

    /// The oldest phase that is still under way.
    pub fn current(&self) -> Option<Arc<Phase>> {
        self.0.lock().iter().find_map(Weak::upgrade)
    }
}

impl Phase {
    pub fn advance(&self, work: u64, rows: u64) {
        self.done.fetch_add(work, Relaxed);
        self.rows.fetch_add(rows, Relaxed);
    }

    pub fn share(&self, work: u64) -> Share<'_> {
        Share { phase: self, left: work }
    }

    pub fn done(&self) -> u64 {
        self.done.load(Relaxed).min(self.total)
    }

    pub fn rows(&self) -> u64 {
        self.rows.load(Relaxed)
    }
}

/// A part of a phase whose progress can only be estimated. Dropping it counts the rest as done.
pub struct Share<'a> {
    phase: &'a Phase,
    left: u64,
}

impl Share<'_> {
    pub fn advance(&mut self, work: u64, rows: u64) {
        let work = work.min(self.left);
        self.left -= work;
        self.phase.advance(work, rows);
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.phase.advance(self.left, 0);
    }
}
