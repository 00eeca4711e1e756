//! Moves a slot for what its consumer has acknowledged: through the feed while there is one, or else by a new session.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use super::SlotRequest;
use super::attach::Attached;
use super::memory::Home;
use super::note::Note;
use super::written::WrittenSchemas;
use crate::model::{Description, Error, Lsn, Result, Stop, TableName};
use crate::output::{LeftOutTable, OutputGap};
use crate::postgres::{self, Endpoint, Feed, FeedHandle, SlotRecord, Subscription, System, Transport};
use crate::source::changes::ChangeBatch;
use crate::types::ColumnRules;

/// Past this many that nobody acknowledges, every other one is forgotten.
const MOST_WINDOWS: usize = 1 << 16;

#[derive(Default)]
pub struct Acknowledgements {
    keeps_note: bool,
    state: Mutex<State>,
}

/// What it takes to find the slot again.
#[derive(Clone)]
struct Held {
    endpoint: Endpoint,
    subscription: Subscription,
    system: System,
    transport: Transport,
    home: Home,
}

#[derive(Default)]
struct State {
    slot: Option<Held>,
    left_out: Vec<LeftOutTable>,
    gaps: Vec<OutputGap>,
    /// By the table's name, as `-t` takes it.
    descriptions: BTreeMap<String, Description>,
    /// The tables with a change that names its row by another key than they have.
    rekeyed: BTreeSet<String>,
    note: Option<Note>,
    /// If this host has made the slot, and no other has moved it.
    record: Option<SlotRecord>,
    written: WrittenSchemas,
    /// The slot's memory lacks some of `written`.
    has_news: bool,
    /// Where each window that has not been acknowledged ends, and the last change at or before that.
    windows: VecDeque<(Lsn, Lsn)>,
    last_change: Lsn,
    /// The end of a window, and the last change, that the consumer has said it has.
    said: (Lsn, Lsn),
    /// Where that lets the slot go.
    acknowledged: Lsn,
    confirmed: Lsn,
    orders: Option<Arc<FeedHandle>>,
    /// The stream has let go of the slot for good.
    is_released: bool,
}

impl Acknowledgements {
    /// For a consumer that may resume from the `_lsn` of its last change.
    pub fn with_note() -> Self {
        Self { keeps_note: true, ..Self::default() }
    }

    /// Gives the position that the changes come after.
    pub(super) fn begin(&self, attached: &mut Attached, request: &SlotRequest) -> Result<Lsn> {
        let (confirmed, state) = (attached.slot_position()?, &mut *self.state.lock());
        state.note = self.keeps_note.then(|| Note::of(&attached.system, &attached.subscription.slot));
        let earliest = state.note.as_ref().map_or(confirmed, |note| note.earliest(confirmed));
        let from = request.from.unwrap_or(confirmed);
        if from < earliest {
            return Err(attached
                .gap(format!(
                    "it has been moved on to {confirmed}, which is past {from}, by another reader or by being made anew"
                ))
                .hint("Or keep the slot: export the tables, and go on with no --from and no folder or --ack file from before."));
        }
        let record = SlotRecord::of(&attached.system.id, &attached.subscription.slot);
        state.record = record.reaches(confirmed).then_some(record);
        state.written = attached.written.clone();
        (state.acknowledged, state.confirmed) = (confirmed, confirmed);
        state.last_change = if from > confirmed { from } else { earliest };
        // A failover is followed to whichever host has the slot.
        state.slot = Some(Held {
            endpoint: request.endpoint.clone(),
            subscription: attached.subscription.clone(),
            system: attached.system.clone(),
            transport: request.transport,
            home: attached.home.clone(),
        });
        Ok(from)
    }

    /// Known once the stream has started.
    pub fn system_id(&self) -> String {
        self.state.lock().slot.as_ref().map(|slot| slot.system.id.clone()).unwrap_or_default()
    }

    /// The run's own and those that the slot remembers. Known once the stream has started.
    pub fn column_rules(&self) -> ColumnRules {
        self.state.lock().slot.as_ref().map(|slot| slot.subscription.columns.clone()).unwrap_or_default()
    }

    /// What the slot's files have been like so far. Known once the stream has started.
    pub fn written(&self) -> WrittenSchemas {
        self.state.lock().written.clone()
    }

    /// The slot remembers it from its next look at the catalog on, or once it is settled.
    pub fn note_written(&self, written: WrittenSchemas) {
        let mut state = self.state.lock();
        state.has_news |= state.written != written;
        state.written = written;
    }

    pub(super) fn store_written(&self, attached: &mut Attached) -> Result<()> {
        if !self.state.lock().has_news {
            return Ok(());
        }
        attached.written = self.written();
        attached.store()?;
        let mut state = self.state.lock();
        state.has_news = state.written != attached.written;
        Ok(())
    }

    /// The selected tables whose changes are missing, as of the last look at the catalog.
    pub fn left_out(&self) -> Vec<LeftOutTable> {
        self.state.lock().left_out.clone()
    }

    pub(super) fn note_left_out(&self, tables: &[LeftOutTable]) {
        self.state.lock().left_out = tables.to_vec();
    }

    /// Of the tables that have been streamed, as of the last look at the catalog, by their names as `-t` takes them.
    pub fn descriptions(&self) -> BTreeMap<String, Description> {
        let state = self.state.lock();
        let mut descriptions = state.descriptions.clone();
        for (_, description) in descriptions.iter_mut().filter(|(name, _)| state.rekeyed.contains(*name)) {
            description.key.clear();
        }
        descriptions
    }

    pub(super) fn note_description(&self, table: &TableName, description: Description) {
        self.state.lock().descriptions.insert(table.to_string(), description);
    }

    pub(super) fn note_other_key(&self, table: &TableName) {
        self.state.lock().rekeyed.insert(table.to_string());
    }

    /// Those that have ended the stream.
    pub fn gaps(&self) -> Vec<OutputGap> {
        self.state.lock().gaps.clone()
    }

    pub(super) fn note_gaps(&self, gaps: Vec<OutputGap>) {
        self.state.lock().gaps = gaps;
    }

    /// A new session, with a server that has had all that has been delivered.
    fn connect(&self, delivered: Lsn, stop: &Stop) -> Result<Attached> {
        let slot = self.state.lock().slot.clone();
        let Held { endpoint, subscription, system: was, home, .. } = slot.ok_or_else(Error::interrupted)?;
        let endpoint = if was.standby { endpoint } else { endpoint.preferring_primary() };
        let attached = Attached::again(&endpoint, &subscription, home, stop)?;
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
        let mut state = self.state.lock();
        if confirmed > delivered.max(state.acknowledged) {
            return Err(attached.gap(format!("something else has moved it on to {confirmed}")));
        }
        state.confirmed = confirmed;
        state.slot.iter_mut().for_each(|slot| slot.system = attached.system.clone());
        drop(state);
        Ok(attached)
    }

    pub(super) fn note_piece(&self, piece: &ChangeBatch) {
        let state = &mut *self.state.lock();
        state.last_change = state.last_change.max(piece.last_change().unwrap_or_default());
        if !piece.continues {
            state.windows.push_back((piece.target, state.last_change));
        }
        if state.windows.len() > MOST_WINDOWS {
            state.windows = state.windows.iter().copied().step_by(2).collect();
        }
    }

    /// The slot can be moved to `position` by a consumer that has what came before the changes.
    pub(super) fn note_start(&self, position: Lsn) {
        let state = &mut *self.state.lock();
        if state.windows.is_empty() && position > state.acknowledged {
            state.windows.push_back((position, state.last_change));
            Self::pass_on(state);
        }
    }

    /// The consumer has everything up to `position`.
    pub fn acknowledge(&self, position: Lsn) {
        let state = &mut *self.state.lock();
        state.said.0 = state.said.0.max(position);
        Self::pass_on(state);
    }

    /// The same for one that knows only `_lsn`, which then counts for all that follows it up to the next change.
    pub fn acknowledge_change(&self, position: Lsn) {
        let state = &mut *self.state.lock();
        state.said.1 = state.said.1.max(position);
        Self::pass_on(state);
    }

    fn pass_on(state: &mut State) {
        let is_covered = |window: &&(Lsn, Lsn)| window.0 <= state.said.0 || window.1 <= state.said.1;
        let count = state.windows.iter().take_while(is_covered).count();
        let Some((target, last_change)) = state.windows.drain(..count).next_back() else { return };
        state.note.iter().for_each(|note| note.write(last_change, target));
        state.acknowledged = state.acknowledged.max(target);
        state.record.iter().for_each(|record| record.write(&state.acknowledged.to_string()));
        state.orders.iter().for_each(|orders| orders.confirm(state.acknowledged));
    }

    pub(super) fn plug(&self, orders: &Arc<FeedHandle>) {
        let state = &mut *self.state.lock();
        orders.confirm(state.acknowledged);
        state.orders = Some(Arc::clone(orders));
    }

    /// Gives what the feed has been told to confirm.
    pub(super) fn unplug(&self) -> Lsn {
        let state = &mut *self.state.lock();
        state.orders = None;
        state.acknowledged
    }

    pub(super) fn confirmed(&self, position: Lsn) {
        let state = &mut *self.state.lock();
        state.confirmed = state.confirmed.max(position);
    }

    pub(super) fn release(&self) {
        self.state.lock().is_released = true;
    }

    pub fn is_released(&self) -> bool {
        self.state.lock().is_released
    }

    pub fn is_settled(&self) -> bool {
        let state = self.state.lock();
        state.confirmed >= state.acknowledged && !state.has_news
    }

    /// Confirms what is left, once the stream has let go of the slot.
    pub fn settle(&self, stop: &Stop) -> Result<()> {
        if self.is_settled() {
            return Ok(());
        }
        let (acknowledged, transport) =
            (self.unplug(), self.state.lock().slot.as_ref().map(|slot| slot.transport));
        let mut attached = self.connect(acknowledged, stop)?;
        self.store_written(&mut attached)?;
        if self.is_settled() {
            return Ok(());
        }
        let confirmed = attached.slot_position()?;
        let settings = attached.feed_settings(transport.unwrap_or_default(), false, stop);
        let mut feed = Feed::start(settings, acknowledged, confirmed)?;
        feed.orders.allow_reports(!postgres::would_wait_for_us(&mut attached.connection)?);
        feed.orders.confirm(acknowledged);
        feed.close().map(|()| self.confirmed(acknowledged))
    }
}
