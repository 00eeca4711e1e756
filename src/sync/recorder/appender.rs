//! Appends the feed's messages to the journal, in frames that end where transactions do.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;

use super::column_filter::{ColumnFilter, Treatment};
use super::shared::{InvisibleTransaction, Recorder};
use crate::journal::{Frame, Fsync, push_record, records};
use crate::model::{Lsn, Result};
use crate::postgres::Feed;
use crate::schema::pgoutput::{self, Cell, Event, Relation, Walk};

/// A reader that starts in a segment reads it from its beginning.
const SEGMENT_BYTES: u64 = 8 << 20;
/// A smaller segment is closed when the lake has taken some of it, but not more often than this.
const SEGMENT_TIME: Duration = Duration::from_secs(2);
const FEED_WAIT: Duration = Duration::from_millis(200);
/// How often a full journal is looked at again, and when it gets a warning.
const ROOM_POLL: Duration = Duration::from_millis(20);
const FULL_WARNING: Duration = Duration::from_secs(3);
/// What the block keeps of its memory after a large message.
const BLOCK_CAPACITY: usize = 1 << 20;

struct Appender<'a> {
    recorder: &'a Recorder,
    /// The journal has every transaction up to here.
    end: Lsn,
    filter: Arc<ColumnFilter>,
    /// Each relation as it was last announced, and that message.
    relations: BTreeMap<u32, (Relation, Vec<u8>)>,
    /// Only for the relations whose changes are not kept as they are.
    treatments: HashMap<u32, Treatment>,
    walk: Walk,
    /// The open transaction's Begin message, until there is something to follow it.
    begin: Vec<u8>,
    /// The messages that are about to be appended.
    block: Vec<u8>,
    /// How much of the block is whole transactions, where those end, and their ids.
    whole_bytes: usize,
    whole_end: Lsn,
    whole_xids: Vec<u32>,
    segment_begun: Instant,
    /// The end of the newest segment's first transaction.
    segment_first: Option<Lsn>,
}

pub(super) fn run(recorder: &Recorder, mut feed: Feed) -> Result<()> {
    let end = recorder.state.lock().progress.end;
    let mut appender = Appender {
        recorder,
        end,
        filter: Arc::default(),
        relations: BTreeMap::new(),
        treatments: HashMap::new(),
        walk: Walk::default(),
        begin: Vec::new(),
        block: Vec::new(),
        whole_bytes: 0,
        whole_end: Lsn::default(),
        whole_xids: Vec::new(),
        segment_begun: Instant::now(),
        segment_first: None,
    };
    let recorded = appender.record(&mut feed);
    recorded.and(feed.close())
}

impl Appender<'_> {
    fn record(&mut self, feed: &mut Feed) -> Result<()> {
        while !self.recorder.ending.requested() {
            match feed.next(FEED_WAIT)? {
                Some(Frame::Part(messages)) => self.append_messages(&messages)?,
                Some(Frame::Void) if self.walk.void() => self.recorder.journal.append(&Frame::Void)?,
                _ if self.walk.is_inside_transaction() => {}
                Some(Frame::Commit(_, position)) if position > self.end => self.append_commit(0, position)?,
                _ => self.rotate_if_due()?,
            }
        }
        Ok(())
    }

    fn append_messages(&mut self, messages: &[u8]) -> Result<()> {
        self.refresh_filter();
        self.whole_bytes = 0;
        self.whole_end = Lsn::default();
        let mut cells = Vec::new();
        records(messages).try_for_each(|message| self.add_message(message?, &mut cells))?;
        if self.whole_bytes > 0 || self.whole_end > self.end {
            self.append_commit(self.whole_bytes, self.whole_end.max(self.end))?;
        }
        if self.block.len() > self.whole_bytes {
            self.recorder.journal.append(&Frame::Part(&self.block[self.whole_bytes..]))?;
        }
        self.block.clear();
        self.block.shrink_to(BLOCK_CAPACITY);
        Ok(())
    }

    fn refresh_filter(&mut self) {
        let newer =
            self.recorder.state.lock().filter.clone().filter(|filter| !Arc::ptr_eq(filter, &self.filter));
        if let Some(filter) = newer {
            self.filter = filter;
            for oid in Vec::from_iter(self.relations.keys().copied()) {
                self.choose_treatment(oid);
            }
        }
    }

    fn choose_treatment(&mut self, oid: u32) {
        match self.relations.get(&oid).map(|(relation, _)| self.filter.treatment_of(relation)) {
            None | Some(Treatment::Keep) => self.treatments.remove(&oid),
            Some(other) => self.treatments.insert(oid, other),
        };
    }

    /// Adds to the block what is to be kept of the message. `cells` is room for parsing it.
    #[inline]
    fn add_message<'m>(&mut self, message: &'m [u8], cells: &mut Vec<Cell<'m>>) -> Result<()> {
        match self.walk.step(message)? {
            Event::Change { relation, transaction } => {
                // What is damaged must not be confirmed, since the server would never send it again.
                pgoutput::parse(message, false, cells)?;
                let is_repeated = transaction.commit_start < self.end;
                match self.treatments.get(&relation) {
                    _ if is_repeated => {}
                    None | Some(Treatment::Keep) => self.keep(message),
                    Some(Treatment::Drop) => {}
                    Some(Treatment::Withhold(flagged)) => {
                        let mut filtered = Vec::with_capacity(message.len());
                        pgoutput::withhold(message, flagged, &mut filtered)?;
                        self.keep(&filtered);
                    }
                }
            }
            Event::Begin(_) => message.clone_into(&mut self.begin),
            Event::Relation(relation) => {
                let oid = relation.oid;
                self.relations.insert(oid, (relation, message.to_vec()));
                self.choose_treatment(oid);
                self.keep(message);
            }
            Event::Truncate { .. } => self.keep(message),
            Event::Commit(commit) => {
                if self.begin.is_empty() {
                    self.whole_xids.push(commit.xid);
                    push_record(&mut self.block, &[message]);
                }
                self.whole_bytes = self.block.len();
                self.whole_end = self.whole_end.max(commit.end);
            }
            Event::Aside => {}
        }
        Ok(())
    }

    #[inline]
    fn keep(&mut self, message: &[u8]) {
        if !self.begin.is_empty() {
            push_record(&mut self.block, &[&self.begin]);
            self.begin.clear();
        }
        push_record(&mut self.block, &[message]);
    }

    /// Appends the first `bytes` of the block, with which the journal reaches `position`.
    fn append_commit(&mut self, bytes: usize, position: Lsn) -> Result<()> {
        let recorder = self.recorder;
        recorder.journal.append(&Frame::Commit(&self.block[..bytes], position))?;
        let after = std::mem::replace(&mut self.end, position);
        let mut state = recorder.state.lock();
        if !self.whole_xids.is_empty() {
            self.segment_first.get_or_insert(position);
            if state.invisible.is_empty() {
                recorder.wake_heartbeat.notify_all();
            }
            state.invisible.extend(self.whole_xids.drain(..).map(|xid| InvisibleTransaction { xid, after }));
        }
        state.progress.end = position;
        // While the catalog is stable, the engine waits for a mark.
        if state.stable.is_none() {
            recorder.wake_engine.notify_all();
        }
        if recorder.settings.fsync == Fsync::Full {
            recorder.wake_flusher.notify_all();
        }
        drop(state);
        self.rotate_if_due()?;
        self.wait_for_room()
    }

    fn rotate_if_due(&mut self) -> Result<()> {
        let recorder = self.recorder;
        let is_large = recorder.journal.segment_bytes() >= SEGMENT_BYTES.min(recorder.settings.limit / 8);
        let is_partly_committed =
            || self.segment_first.is_some() && self.segment_first <= recorder.state.lock().committed;
        if is_large || (self.segment_begun.elapsed() >= SEGMENT_TIME && is_partly_committed()) {
            self.rotate()?;
        }
        Ok(())
    }

    /// No transaction may be open in the journal.
    fn rotate(&mut self) -> Result<()> {
        let mut relations = Vec::new();
        self.relations.values().for_each(|(_, message)| push_record(&mut relations, &[message]));
        self.recorder.journal.rotate(&relations)?;
        self.segment_begun = Instant::now();
        self.segment_first = None;
        Ok(())
    }

    /// A transaction is never cut, so the journal can pass its limit by one.
    fn wait_for_room(&mut self) -> Result<()> {
        if !self.is_full() {
            return Ok(());
        }
        self.rotate()?;
        self.recorder.state.lock().progress.is_full = true;
        let mut warn_at = Some(Instant::now() + FULL_WARNING);
        while self.is_full() && !self.recorder.ending.requested() {
            if warn_at.take_if(|time| *time < Instant::now()).is_some() {
                tracing::warn!(
                    "the journal is full (--journal-limit), so the server keeps its WAL until the lake has committed"
                );
            }
            std::thread::sleep(ROOM_POLL);
        }
        self.recorder.state.lock().progress.is_full = false;
        Ok(())
    }

    fn is_full(&self) -> bool {
        if self.recorder.journal.bytes() < self.recorder.settings.limit {
            return false;
        }
        let state = self.recorder.state.lock();
        !state.lake_needs_more && state.committed < Some(self.end)
    }
}
