//! Syncs the journal, confirms the slot from it where that is asked for, and trims it.

use std::time::{Duration, Instant};

use super::Live;
use crate::journal::Fsync;
use crate::lake::Confirm;
use crate::model::Result;

const TICK: Duration = Duration::from_millis(200);
const SYNC_EVERY: Duration = Duration::from_secs(1);

pub(super) fn run(live: &Live) -> Result<()> {
    let (settings, journal) = (live.settings, &live.journal);
    let (mut synced_at, mut trimmed_at, mut trimmed) = (Instant::now(), Instant::now(), None);
    while !live.ending.requested() {
        let mut state = live.state.lock();
        if (settings.fsync != Fsync::Full || state.synced == state.end) && state.checkpoint == trimmed {
            live.for_keeper.wait_for(&mut state, TICK);
        }
        let (checkpoint, is_behind) = (state.checkpoint, state.synced < state.end);
        drop(state);
        let is_urgent = settings.fsync == Fsync::Full || settings.confirm == Confirm::Journal;
        if (is_urgent && is_behind) || synced_at.elapsed() >= SYNC_EVERY {
            let durable = journal.sync()?;
            synced_at = Instant::now();
            let mut state = live.state.lock();
            state.synced = durable;
            if settings.fsync == Fsync::Full {
                live.for_watch.notify_all();
            }
            if settings.confirm == Confirm::Journal && checkpoint.is_some() && !state.closing {
                state.confirmed = durable;
                live.orders.confirm(durable);
            }
        }
        if let Some(position) = checkpoint.filter(|_| checkpoint != trimmed || trimmed_at.elapsed() >= TICK) {
            // A reader that has stalled must not stop the sync. It finds in the lake what it has lost here.
            let held = journal.folder.held().filter(|_| journal.bytes() < settings.limit / 4 * 3);
            journal.trim(held.map_or(position, |held| held.min(position)))?;
            (trimmed, trimmed_at) = (checkpoint, Instant::now());
        }
    }
    // What a broken connection leaves must last until the next one.
    journal.sync().map(drop)
}
