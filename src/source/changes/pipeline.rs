//! Runs a sink on its own thread, so that it encodes while the source decodes.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread::ScopedJoinHandle;
use std::time::Duration;

use super::{ChangeBatch, ChangeSink};
use crate::model::{Error, Result};

/// How many batches may wait for the sink.
const QUEUED_BATCHES: usize = 4;
const TICK: Duration = Duration::from_millis(20);

/// The source's end of the queue. It is interrupted once the sink has failed.
struct Queue<'scope> {
    sender: SyncSender<ChangeBatch>,
    thread: ScopedJoinHandle<'scope, Result<()>>,
    needs_windows: bool,
}

impl ChangeSink for Queue<'_> {
    fn needs_windows(&self) -> bool {
        self.needs_windows
    }

    fn write(&mut self, batch: ChangeBatch) -> Result<()> {
        self.sender.send(batch).map_err(|_| Error::interrupted())
    }

    fn tick(&mut self) -> Result<()> {
        if self.thread.is_finished() { Err(Error::interrupted()) } else { Ok(()) }
    }
}

/// Returns when the sink has all that `produce` has written. If both fail, the error is the sink's.
pub(super) fn pipelined(
    sink: &mut dyn ChangeSink,
    produce: impl FnOnce(&mut dyn ChangeSink) -> Result<()>,
) -> Result<()> {
    let needs_windows = sink.needs_windows();
    let (sender, receiver) = mpsc::sync_channel(QUEUED_BATCHES);
    std::thread::scope(|scope| {
        let thread = scope.spawn(move || consume(&receiver, sink));
        let mut queue = Queue { sender, thread, needs_windows };
        let produced = produce(&mut queue);
        drop(queue.sender);
        queue.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(produced)
    })
}

fn consume(receiver: &Receiver<ChangeBatch>, sink: &mut dyn ChangeSink) -> Result<()> {
    loop {
        match receiver.recv_timeout(TICK) {
            Ok(batch) => sink.write(batch)?,
            Err(RecvTimeoutError::Timeout) => sink.tick()?,
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        }
    }
}
