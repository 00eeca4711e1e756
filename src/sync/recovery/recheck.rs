//! Makes sure that a slot which is behind the lake still tells the history that the lake and its journal have.
//!
//! A slot falls behind when a run dies before it confirms, or when the server crashes. It also does when the
//! server is restored from a disk snapshot, which keeps its identity and timeline, and then writes other
//! transactions at the same positions.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use crate::journal::{Frame, JournalCursor, JournalFolder, records};
use crate::lake::Lake;
use crate::model::{Lsn, Result, Time};
use crate::postgres::{Feed, FeedSettings};
use crate::schema::pgoutput::{Commit, Event, Walk};

const FRAME_WAIT: Duration = Duration::from_millis(50);

/// The transactions to compare: those after `from` and up to `end`, of a slot that stands at `confirmed`.
pub(super) struct Stretch {
    pub confirmed: Lsn,
    pub from: Lsn,
    pub end: Lsn,
}

#[derive(Clone, Copy, PartialEq)]
struct TransactionId {
    end: Lsn,
    xid: u32,
    time: Time,
}

/// Which changes of a leaf the lake is sure to have recorded.
struct RecordedChanges {
    /// The position of its snapshot.
    after: Lsn,
    /// The tags of the messages that always make a row.
    tags: &'static [u8],
}

#[derive(Default)]
struct Summary {
    has_changes: bool,
    /// It has a change that the lake records in a transaction after this position.
    recorded_after: Option<Lsn>,
}

/// Sums up the transactions in a run of frames.
#[derive(Default)]
struct Summarizer {
    leaves: HashMap<u32, RecordedChanges>,
    walk: Walk,
    open: Summary,
}

impl Summarizer {
    fn for_lake(lake: &Lake) -> Self {
        let mut leaves = HashMap::new();
        for header in lake.state.tables.iter().map(|table| &table.header) {
            let tags: &[u8] = match &header.source {
                Some(source) if !source.is_streamed() => b"",
                Some(source) if source.has_only_inserts() => b"I",
                Some(source) if source.is_plain() => b"IUDT",
                // Truncating an empty partition makes no row.
                _ => b"IUD",
            };
            leaves.extend(
                header.snapshotted.iter().map(|(&leaf, &after)| (leaf, RecordedChanges { after, tags })),
            );
        }
        Self { leaves, ..Self::default() }
    }

    fn read_frame(
        &mut self,
        frame: &Frame,
        mut on_commit: impl FnMut(TransactionId, &Summary),
    ) -> Result<()> {
        if *frame == Frame::Void {
            self.walk.void();
        }
        for message in records(frame.messages()) {
            let message = message?;
            match self.walk.step(message)? {
                Event::Begin(_) => self.open = Summary::default(),
                Event::Change { relation, .. } => self.note_change(relation, message[0]),
                Event::Truncate { relations, .. } => {
                    relations.into_iter().for_each(|leaf| self.note_change(leaf, b'T'))
                }
                Event::Commit(Commit { xid, end, time, .. }) => {
                    on_commit(TransactionId { end, xid, time }, &self.open)
                }
                Event::Relation(_) | Event::Aside => {}
            }
        }
        Ok(())
    }

    fn note_change(&mut self, leaf: u32, tag: u8) {
        let open = &mut self.open;
        open.has_changes = true;
        if let Some(recorded) = self.leaves.get(&leaf).filter(|recorded| recorded.tags.contains(&tag)) {
            open.recorded_after =
                Some(open.recorded_after.map_or(recorded.after, |after| after.min(recorded.after)));
        }
    }
}

/// The transactions in the lake and the journal that end after `from`.
fn stored_transactions(lake: &Lake, journal: &JournalFolder, from: Lsn) -> Result<VecDeque<TransactionId>> {
    let mut stored = VecDeque::new();
    if let Some((first, _)) = lake.commit_reaching(from.next())? {
        lake.commits(first..=lake.state.version(), |_, commit| {
            let transactions =
                commit.read_transactions(&lake.store)?.into_iter().filter(|one| one.lsn > from);
            stored.extend(transactions.map(|one| TransactionId {
                end: one.lsn,
                xid: one.xid as u32,
                time: one.time,
            }));
            Ok(())
        })?;
    }
    let mut reached = lake.state.position().max(from);
    let Some(mut cursor) = JournalCursor::open(journal, reached)? else { return Ok(stored) };
    let mut summarizer = Summarizer::default();
    let mut in_frame = Vec::new();
    while let Some(frame) = cursor.next()? {
        summarizer.read_frame(&frame, |id, summary| in_frame.extend(summary.has_changes.then_some(id)))?;
        if let Frame::Commit(_, position) = frame {
            stored.extend(in_frame.drain(..).filter(|id| id.end > reached));
            reached = reached.max(position);
        }
    }
    Ok(stored)
}

/// Whether the slot gives the transactions that are stored, and no other that would have been.
pub(super) fn has_same_history(
    lake: &Lake,
    journal: &JournalFolder,
    settings: FeedSettings,
    stretch: Stretch,
) -> Result<bool> {
    let Stretch { confirmed, from, end } = stretch;
    let mut stored = stored_transactions(lake, journal, from)?;
    stored.retain(|id| id.end <= end);
    let mut summarizer = Summarizer::for_lake(lake);
    let stop = settings.stop.clone();
    let mut feed = Feed::start(settings, from, confirmed)?;
    feed.handle.read_to(end);
    let mut reached = from;
    let mut is_same = true;
    while is_same && reached < end {
        stop.check()?;
        let Some(frame) = feed.next(FRAME_WAIT)? else { continue };
        summarizer.read_frame(&frame, |id, &Summary { recorded_after, .. }| {
            let is_stored = stored.pop_front_if(|next| *next == id).is_some();
            let should_be_stored =
                reached < id.end && id.end <= end && recorded_after.is_some_and(|after| after < id.end);
            is_same &= is_stored || !should_be_stored;
            reached = reached.max(id.end);
        })?;
        if let Frame::Commit(_, position) = frame
            && !summarizer.walk.is_inside_transaction()
        {
            reached = reached.max(position);
        }
    }
    Ok(is_same && stored.is_empty())
}
