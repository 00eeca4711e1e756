//! Lets the process be suspended at a moment when it has no table locked.
//!
//! A server process that waits to send notices neither a timeout nor a cancellation, so a reader that is suspended in
//! the middle of a statement would keep its locks.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard};

/// How long the statements get to end.
const PATIENCE: Duration = Duration::from_secs(5);

/// Shared by all statements of this process that read rows.
static STATEMENTS: RwLock<()> = RwLock::new(());
static IS_PENDING: AtomicBool = AtomicBool::new(false);

/// Lets the pieces that are being read end, has longer statements cancelled, and starts none until `suspend` returns.
pub fn between_statements(suspend: impl FnOnce()) {
    IS_PENDING.store(true, SeqCst);
    let _none_runs = STATEMENTS.try_write_for(PATIENCE);
    suspend();
    IS_PENDING.store(false, SeqCst);
}

/// To be kept while a statement has locks.
pub(super) fn put_off() -> RwLockReadGuard<'static, ()> {
    STATEMENTS.read()
}

pub(super) fn is_pending() -> bool {
    IS_PENDING.load(SeqCst)
}
