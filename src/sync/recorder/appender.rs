//! Appends the feed's messages to the journal, in frames that end where transactions do.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;

use super::Live;
use super::column_filter::{Policy, Treatment};
use crate::journal::{Frame, Fsync, push_record, records};
use crate::model::{Error, Lsn, Result};
use crate::postgres::pgoutput::Relation;
use crate::postgres::{self, Cell, Feed, Message};

/// A reader that starts in a segment reads it from its beginning.
const SEGMENT_BYTES: u64 = 8 << 20;
/// A smaller segment is closed when the lake has taken some of it, but not more often than this.
const SEGMENT_TIME: Duration = Duration::from_secs(2);

struct Recorder<'a> {
    live: &'a Live,
    end: Lsn,
    policy: Arc<Policy>,
    relations: BTreeMap<u32, (Relation, Vec<u8>)>,
    /// Only for the relations whose changes are not kept as they are.
    treatments: HashMap<u32, Treatment>,
    open: Option<Open>,
    /// What is about to be appended. Up to `whole` it is whole transactions, which have these ids.
    block: Vec<u8>,
    whole: (usize, Lsn),
    xids: Vec<u32>,
    /// When the newest segment was begun, and the end of its first transaction.
    segment: (Instant, Option<Lsn>),
}

struct Open {
    xid: u32,
    commit_start: Lsn,
    /// Its Begin, until there is something to follow it.
    begin: Option<Vec<u8>>,
}

pub(super) fn run(live: &Live, mut feed: Feed) -> Result<()> {
    let (end, (policy, relations, treatments, open, block, whole, xids)) =
        (live.state.lock().end, Default::default());
    let mut recorder = Recorder {
        live,
        end,
        policy,
        relations,
        treatments,
        open,
        block,
        whole,
        xids,
        segment: (Instant::now(), None),
    };
    let recorded = recorder.record(&mut feed);
    recorded.and(feed.close())
}

impl Recorder<'_> {
    fn record(&mut self, feed: &mut Feed) -> Result<()> {
        while !self.live.ending.requested() {
            match feed.next(Duration::from_millis(200))? {
                Some(Frame::Part(messages)) => self.take(&messages)?,
                Some(Frame::Commit(_, position)) if self.open.is_none() && position > self.end => {
                    self.commit(0, position)?
                }
                Some(Frame::Void) => {
                    self.open.take().map_or(Ok(()), |_| self.live.journal.append(&Frame::Void))?
                }
                _ if self.open.is_none() => self.rotate(false)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn take(&mut self, messages: &[u8]) -> Result<()> {
        let newer = self.live.state.lock().policy.clone().filter(|policy| !Arc::ptr_eq(policy, &self.policy));
        if let Some(policy) = newer {
            self.policy = policy;
            self.relations.keys().copied().collect::<Vec<_>>().into_iter().for_each(|oid| self.judge(oid));
        }
        self.whole = Default::default();
        let mut cells = Vec::new();
        records(messages).try_for_each(|message| self.sift(message?, &mut cells))?;
        let (bytes, position) = self.whole;
        if bytes > 0 || position > self.end {
            self.commit(bytes, position.max(self.end))?;
        }
        if self.block.len() > bytes {
            self.live.journal.append(&Frame::Part(&self.block[bytes..]))?;
        }
        self.block.clear();
        self.block.shrink_to(1 << 20);
        Ok(())
    }

    fn judge(&mut self, oid: u32) {
        match self.relations.get(&oid).map(|(relation, _)| self.policy.treat(relation)) {
            None | Some(Treatment::Keep) => self.treatments.remove(&oid),
            Some(other) => self.treatments.insert(oid, other),
        };
    }

    #[inline]
    fn sift<'m>(&mut self, message: &'m [u8], cells: &mut Vec<Cell<'m>>) -> Result<()> {
        let out_of_order = || postgres::malformed(message, Error::malformed("it is out of order"));
        if let Some(oid) = postgres::changed_relation(message) {
            let is_old = self.open.as_ref().ok_or_else(out_of_order)?.commit_start < self.end;
            // What is damaged must not be confirmed, since the server would never send it again.
            postgres::parse(message, false, cells)?;
            match self.treatments.get(&oid) {
                _ if is_old => {}
                None | Some(Treatment::Keep) => self.keep(message),
                Some(Treatment::Drop) => {}
                Some(Treatment::Withhold(flagged)) => {
                    let mut filtered = Vec::with_capacity(message.len());
                    postgres::withhold(message, flagged, &mut filtered)?;
                    self.keep(&filtered);
                }
            }
            return Ok(());
        }
        match (postgres::parse(message, false, &mut Vec::new())?, &self.open) {
            (Message::Begin { commit_start, xid }, None) => {
                self.open = Some(Open { xid, commit_start, begin: Some(message.to_vec()) })
            }
            (Message::Relation(relation), Some(_)) => {
                let oid = relation.oid;
                self.relations.insert(oid, (relation, message.to_vec()));
                self.judge(oid);
                self.keep(message);
            }
            (Message::Truncate(_), Some(_)) => self.keep(message),
            (Message::Aside, _) => {}
            (Message::Commit { start, end, .. }, Some(open)) if open.commit_start == start && start < end => {
                if open.begin.is_none() {
                    self.xids.push(open.xid);
                    push_record(&mut self.block, &[message]);
                }
                (self.open, self.whole) = (None, (self.block.len(), self.whole.1.max(end)));
            }
            _ => return Err(out_of_order()),
        }
        Ok(())
    }

    #[inline]
    fn keep(&mut self, message: &[u8]) {
        if let Some(begin) = self.open.as_mut().and_then(|open| open.begin.take()) {
            push_record(&mut self.block, &[&begin]);
        }
        push_record(&mut self.block, &[message]);
    }

    /// Appends the first `bytes` of the block, with which the journal reaches `position`.
    fn commit(&mut self, bytes: usize, position: Lsn) -> Result<()> {
        let live = self.live;
        live.journal.append(&Frame::Commit(&self.block[..bytes], position))?;
        let before = std::mem::replace(&mut self.end, position);
        let mut state = live.state.lock();
        if !self.xids.is_empty() {
            self.segment.1.get_or_insert(position);
            if state.unseen.is_empty() {
                live.for_watch.notify_all();
            }
            state.unseen.extend(self.xids.drain(..).map(|xid| (before, xid)));
        }
        state.end = position;
        if state.calm.is_none() {
            live.for_engine.notify_all();
        }
        if live.settings.fsync == Fsync::Full {
            live.for_keeper.notify_all();
        }
        drop(state);
        self.rotate(false)?;
        self.wait_for_room()
    }

    /// No transaction may be open in the journal.
    fn rotate(&mut self, insist: bool) -> Result<()> {
        let (live, (since, first)) = (self.live, self.segment);
        let is_taken = || first.is_some() && first <= live.state.lock().checkpoint;
        if insist
            || live.journal.segment_bytes() >= SEGMENT_BYTES.min(live.settings.limit / 8)
            || (since.elapsed() >= SEGMENT_TIME && is_taken())
        {
            let mut relations = Vec::new();
            self.relations.values().for_each(|(_, message)| push_record(&mut relations, &[message]));
            live.journal.rotate(&relations)?;
            self.segment = (Instant::now(), None);
        }
        Ok(())
    }

    /// A transaction is never cut, so the journal can pass its limit by one.
    fn wait_for_room(&mut self) -> Result<()> {
        let live = self.live;
        let is_full = |end: Lsn| {
            live.journal.bytes() >= live.settings.limit && {
                let state = live.state.lock();
                !state.hungry && state.checkpoint < Some(end)
            }
        };
        if !is_full(self.end) {
            return Ok(());
        }
        self.rotate(true)?;
        live.state.lock().full = true;
        let mut since = Some(Instant::now());
        while is_full(self.end) && !live.ending.requested() {
            if since.take_if(|since| since.elapsed() > Duration::from_secs(3)).is_some() {
                tracing::warn!(
                    "the journal is full (--journal-limit), so the server keeps its WAL until the lake has committed"
                );
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        live.state.lock().full = false;
        Ok(())
    }
}
