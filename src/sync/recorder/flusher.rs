//! Syncs the journal, confirms the slot from it where that is asked for, and trims it.

use std::time::{Duration, Instant};

use super::shared::Recorder;
use crate::journal::Fsync;
use crate::lake::Confirm;
use crate::model::{Lsn, Result};

const TICK: Duration = Duration::from_millis(200);
const SYNC_EVERY: Duration = Duration::from_secs(1);

pub(super) fn run(recorder: &Recorder) -> Result<()> {
    let settings = recorder.settings;
    let syncs_eagerly = settings.fsync == Fsync::Full || settings.confirm == Confirm::Journal;
    let mut synced_at = Instant::now();
    let mut trimmed_at = Instant::now();
    let mut trimmed_for = None;
    while !recorder.ending.requested() {
        let mut state = recorder.state.lock();
        let do_readers_wait = settings.fsync == Fsync::Full && state.synced != state.progress.end;
        if !do_readers_wait && state.committed == trimmed_for {
            recorder.wake_flusher.wait_for(&mut state, TICK);
        }
        let committed = state.committed;
        let has_unsynced = state.synced < state.progress.end;
        drop(state);
        if (syncs_eagerly && has_unsynced) || synced_at.elapsed() >= SYNC_EVERY {
            sync_and_confirm(recorder, committed.is_some())?;
            synced_at = Instant::now();
        }
        if let Some(position) = committed.filter(|_| committed != trimmed_for || trimmed_at.elapsed() >= TICK)
        {
            trim(recorder, position)?;
            trimmed_for = committed;
            trimmed_at = Instant::now();
        }
    }
    // What a broken connection leaves must last until the next one.
    recorder.journal.sync().map(drop)
}

/// The slot is confirmed from the journal only once the lake says that there is one, which is `is_declared`.
fn sync_and_confirm(recorder: &Recorder, is_declared: bool) -> Result<()> {
    let durable = recorder.journal.sync()?;
    let mut state = recorder.state.lock();
    state.synced = durable.lsn();
    if recorder.settings.fsync == Fsync::Full {
        recorder.wake_heartbeat.notify_all();
    }
    if recorder.settings.confirm == Confirm::Journal && is_declared && !state.has_stopped_confirming {
        state.confirmed = durable.lsn();
        recorder.feed.confirm_up_to(durable);
    }
    Ok(())
}

/// A reader that has stalled must not stop the sync. It finds in the lake what it has lost here.
fn trim(recorder: &Recorder, committed: Lsn) -> Result<()> {
    let journal = &recorder.journal;
    let held = journal.folder.held().filter(|_| journal.bytes() < recorder.settings.limit / 4 * 3);
    journal.trim(held.map_or(committed, |held| held.min(committed)))
}
