//! Moves a slot for what its consumer has acknowledged: through the feed while there is one, or else by a new session.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::attach::Attached;
use super::memory::Home;
use super::note::Note;
use crate::model::{DurableStore, Lsn, Result, Stop};
use crate::output::WrittenSchemas;
use crate::postgres::{self, Endpoint, Feed, FeedHandle, ServerIdentity, SlotRecord, Transport};
use crate::schema::Subscription;
use crate::source::changes::{ChangeBatch, ChangeOptions};

/// Past this many that nobody acknowledges, every other one is forgotten.
const MOST_WINDOWS: usize = 1 << 16;

/// What a slot's consumer has been given and has acknowledged. The stream and its sink share it.
pub struct Acknowledgements {
    /// A failover is followed to whichever of its hosts has the slot.
    endpoint: Endpoint,
    subscription: Subscription,
    transport: Transport,
    home: Home,
    note: Option<Note>,
    /// If this host has made the slot, and no other has moved it.
    record: Option<SlotRecord>,
    progress: Mutex<Progress>,
}

struct Progress {
    /// The server of the last session.
    system: ServerIdentity,
    written: WrittenSchemas,
    /// The slot's memory lacks some of `written`.
    has_unstored_schemas: bool,
    /// The windows that have not been acknowledged.
    windows: VecDeque<Window>,
    last_change: Lsn,
    /// What the consumer has said it has: a window's end, or a change. Either covers a window.
    said: Window,
    /// Where that lets the slot go.
    acknowledged: Lsn,
    confirmed: Lsn,
    feed: Option<Arc<FeedHandle>>,
    /// The stream has let go of the slot for good.
    is_released: bool,
}

#[derive(Clone, Copy, Default)]
struct Window {
    end: Lsn,
    /// The last change at or before its end.
    last_change: Lsn,
}

impl DurableStore for Progress {
    fn stored_position(&self) -> Lsn {
        self.acknowledged
    }
}

impl Acknowledgements {
    /// Also returns the position that the changes come after: `from`, or else the slot's.
    pub(super) fn begin(
        attached: &mut Attached,
        endpoint: Endpoint,
        from: Option<Lsn>,
        options: &ChangeOptions,
        goes_by_last_change: bool,
    ) -> Result<(Self, Lsn)> {
        let confirmed = attached.slot_position()?;
        let slot = attached.subscription.slot()?;
        let note = goes_by_last_change.then(|| Note::of(&attached.system, slot));
        let earliest = note.as_ref().map_or(confirmed, |note| note.earliest(confirmed));
        let from = from.unwrap_or(confirmed);
        if from < earliest {
            return Err(attached
                .gap(format!(
                    "it has been moved on to {confirmed}, which is past {from}, by another reader or by being made anew"
                ))
                .hint("Or keep the slot: export the tables, and go on with no --from and no folder or --ack file from before."));
        }
        let record = SlotRecord::of(&attached.system.id, slot);
        let progress = Progress {
            system: attached.system.clone(),
            written: attached.written.clone(),
            has_unstored_schemas: false,
            windows: VecDeque::new(),
            last_change: if from > confirmed { from } else { earliest },
            said: Window::default(),
            acknowledged: confirmed,
            confirmed,
            feed: None,
            is_released: false,
        };
        let acknowledgements = Self {
            endpoint,
            subscription: attached.subscription.clone(),
            transport: options.transport,
            home: attached.home.clone(),
            note,
            record: record.reaches(confirmed).then_some(record),
            progress: Mutex::new(progress),
        };
        Ok((acknowledgements, from))
    }

    /// The columns of the slot's files so far.
    pub fn written(&self) -> WrittenSchemas {
        self.progress.lock().written.clone()
    }

    /// The slot remembers them from its next check of the catalog on, or once it is settled.
    pub fn note_written(&self, written: WrittenSchemas) {
        let mut progress = self.progress.lock();
        progress.has_unstored_schemas |= progress.written != written;
        progress.written = written;
    }

    pub(super) fn store_written(&self, attached: &mut Attached) -> Result<()> {
        if !self.progress.lock().has_unstored_schemas {
            return Ok(());
        }
        attached.written = self.written();
        attached.store()?;
        let mut progress = self.progress.lock();
        progress.has_unstored_schemas = progress.written != attached.written;
        Ok(())
    }

    /// A new session, with a server that has had all that has been delivered.
    fn connect(&self, delivered: Lsn, stop: &Stop) -> Result<Attached> {
        let was = self.progress.lock().system.clone();
        let endpoint = if was.standby { self.endpoint.clone() } else { self.endpoint.preferring_primary() };
        let attached = Attached::again(&endpoint, &self.subscription, self.home.clone(), stop)?;
        let mut replication = postgres::replication_session(attached.connection.endpoint(), stop)?;
        let shared = attached.system.shares(&mut replication, was.timeline)?;
        if attached.system.id != was.id || shared.is_none_or(|shared| shared < delivered) {
            return Err(attached.gap(format!(
                "the server never had {delivered}: it has been restored, or promoted while behind"
            )));
        }
        Ok(attached)
    }

    /// The same, with the slot where it was left.
    pub(super) fn reattach(&self, delivered: Lsn, stop: &Stop) -> Result<Attached> {
        let mut attached = self.connect(delivered, stop)?;
        let confirmed = attached.slot_position()?;
        let mut progress = self.progress.lock();
        if confirmed > delivered.max(progress.acknowledged) {
            return Err(attached.gap(format!("something else has moved it on to {confirmed}")));
        }
        progress.confirmed = confirmed;
        progress.system = attached.system.clone();
        drop(progress);
        Ok(attached)
    }

    pub(in crate::source) fn note_batch(&self, batch: &ChangeBatch) {
        let progress = &mut *self.progress.lock();
        progress.last_change = progress.last_change.max(batch.last_change().unwrap_or_default());
        if !batch.continues {
            progress.windows.push_back(Window { end: batch.target, last_change: progress.last_change });
        }
        if progress.windows.len() > MOST_WINDOWS {
            progress.windows = progress.windows.iter().copied().step_by(2).collect();
        }
    }

    /// The slot can be moved to `position` by a consumer that has what came before the changes.
    pub(super) fn note_start(&self, position: Lsn) {
        let progress = &mut *self.progress.lock();
        if progress.windows.is_empty() && position > progress.acknowledged {
            progress.windows.push_back(Window { end: position, last_change: progress.last_change });
            self.move_slot(progress);
        }
    }

    /// The consumer has everything up to `position`.
    pub fn acknowledge(&self, position: Lsn) {
        let progress = &mut *self.progress.lock();
        progress.said.end = progress.said.end.max(position);
        self.move_slot(progress);
    }

    /// The same for a consumer that knows only `_lsn`, which then counts for all that follows it up to the next change.
    pub fn acknowledge_change(&self, position: Lsn) {
        let progress = &mut *self.progress.lock();
        progress.said.last_change = progress.said.last_change.max(position);
        self.move_slot(progress);
    }

    fn move_slot(&self, progress: &mut Progress) {
        let said = progress.said;
        let is_covered = |window: &&Window| window.end <= said.end || window.last_change <= said.last_change;
        let count = progress.windows.iter().take_while(is_covered).count();
        let Some(window) = progress.windows.drain(..count).next_back() else { return };
        self.note.iter().for_each(|note| note.write(window.last_change, window.end));
        progress.acknowledged = progress.acknowledged.max(window.end);
        self.record.iter().for_each(|record| record.write(&progress.acknowledged.to_string()));
        progress.feed.iter().for_each(|feed| feed.confirm_up_to(progress.durable()));
    }

    pub(super) fn connect_feed(&self, feed: &Arc<FeedHandle>) {
        let progress = &mut *self.progress.lock();
        feed.confirm_up_to(progress.durable());
        progress.feed = Some(Arc::clone(feed));
    }

    /// Returns what the feed has been told to confirm.
    pub(super) fn disconnect_feed(&self) -> Lsn {
        let progress = &mut *self.progress.lock();
        progress.feed = None;
        progress.acknowledged
    }

    pub(super) fn note_confirmed(&self, position: Lsn) {
        let progress = &mut *self.progress.lock();
        progress.confirmed = progress.confirmed.max(position);
    }

    pub(super) fn release(&self) {
        self.progress.lock().is_released = true;
    }

    pub fn is_released(&self) -> bool {
        self.progress.lock().is_released
    }

    pub fn is_settled(&self) -> bool {
        let progress = self.progress.lock();
        progress.confirmed >= progress.acknowledged && !progress.has_unstored_schemas
    }

    /// Confirms what is left, once the stream has let go of the slot.
    pub fn settle(&self, stop: &Stop) -> Result<()> {
        if self.is_settled() {
            return Ok(());
        }
        let durable = self.progress.lock().durable();
        let mut attached = self.connect(durable.lsn(), stop)?;
        self.store_written(&mut attached)?;
        if self.is_settled() {
            return Ok(());
        }
        let confirmed = attached.slot_position()?;
        let settings = attached.feed_settings(self.transport, false, stop);
        let mut feed = Feed::start(settings, durable.lsn(), confirmed)?;
        feed.handle.allow_reports(!postgres::would_wait_for_us(&mut attached.connection)?);
        feed.handle.confirm_up_to(durable);
        feed.close().map(|()| self.note_confirmed(durable.lsn()))
    }
}
