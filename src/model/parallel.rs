//! Runs numbered tasks on a few threads.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::model::{Result, Stop, first_cause};

/// Tasks start in order, as the parts of a sink must. The first failure raises `stop`.
pub fn run_in_order(
    tasks: usize,
    threads: usize,
    stop: &Stop,
    task: impl Fn(usize) -> Result<()> + Sync,
) -> Result<()> {
    let next = AtomicUsize::new(0);
    let work = || {
        let mine = std::iter::repeat_with(|| next.fetch_add(1, SeqCst)).take_while(|&index| index < tasks);
        mine.into_iter()
            .try_for_each(|index| stop.check().and_then(|()| task(index)))
            .inspect_err(|_| stop.request())
    };
    std::thread::scope(|scope| {
        let others: Vec<_> = (1..threads.min(tasks)).map(|_| scope.spawn(work)).collect();
        first_cause(work(), others)
    })
}
