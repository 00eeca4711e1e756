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
use crate::postgres::{self, Feed, FeedSettings, Message};

/// A transaction's end, id and time.
type Identity = (Lsn, u32, Time);

/// Sums up the transactions in a run of frames.
#[derive(Default)]
struct Skimmer {
    /// From which position each leaf's changes have been taken, and the tags of those that always make a row.
    taken: HashMap<u32, (Lsn, &'static [u8])>,
    open: Option<Skimmed>,
}

struct Skimmed {
    identity: Identity,
    has_changes: bool,
    /// The oldest base among the leaves that it has changed.
    earliest: Lsn,
}

impl Skimmer {
    fn skim(&mut self, frame: &Frame, mut whole: impl FnMut(Skimmed)) -> Result<()> {
        self.open.take_if(|_| *frame == Frame::Void);
        for message in records(frame.messages()) {
            let message = message?;
            if let Some(leaf) = postgres::changed_relation(message) {
                self.touch(leaf, message[0]);
                continue;
            }
            match postgres::parse(message, false, &mut Vec::new())? {
                Message::Begin { xid, .. } => {
                    let identity = (Lsn::default(), xid, Time::default());
                    self.open = Some(Skimmed { identity, has_changes: false, earliest: Lsn(u64::MAX) });
                }
                Message::Truncate(leaves) => leaves.into_iter().for_each(|leaf| self.touch(leaf, b'T')),
                Message::Commit { end, time, .. } => {
                    if let Some(open) = self.open.take() {
                        whole(Skimmed { identity: (end, open.identity.1, time), ..open });
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn touch(&mut self, leaf: u32, tag: u8) {
        if let Some(open) = &mut self.open {
            let since = self.taken.get(&leaf).filter(|(_, tags)| tags.contains(&tag));
            open.earliest = since.map_or(open.earliest, |&(since, _)| open.earliest.min(since));
            open.has_changes = true;
        }
    }
}

/// Those that are stored and end after `confirmed`.
fn listed(lake: &Lake, journal: &JournalFolder, confirmed: Lsn) -> Result<VecDeque<Identity>> {
    let mut listed = VecDeque::new();
    if let Some((first, _)) = lake.commit_reaching(Lsn(confirmed.0 + 1))? {
        lake.commits(first..=lake.state.version(), |_, commit| {
            let transactions =
                commit.read_transactions(&lake.store)?.into_iter().filter(|one| one.lsn > confirmed);
            listed.extend(transactions.map(|one| (one.lsn, one.xid as u32, one.time)));
            Ok(())
        })?;
    }
    let mut seen = lake.state.position().max(confirmed);
    let (mut cursor, mut skimmer, mut pending) =
        (JournalCursor::open(journal, seen)?, Skimmer::default(), Vec::new());
    while let Some(frame) = cursor.as_mut().map(JournalCursor::next).transpose()?.flatten() {
        skimmer.skim(&frame, |whole| pending.extend(whole.has_changes.then_some(whole.identity)))?;
        if let Frame::Commit(_, position) = frame {
            listed.extend(pending.drain(..).filter(|identity| identity.0 > seen));
            seen = seen.max(position);
        }
    }
    Ok(listed)
}

/// Whether the transactions after `from` and up to `end` are those that are stored. The slot is at `confirmed`.
pub(super) fn same_history(
    lake: &Lake,
    journal: &JournalFolder,
    settings: FeedSettings,
    [confirmed, from, end]: [Lsn; 3],
) -> Result<bool> {
    let (mut listed, mut skimmer) = (listed(lake, journal, from)?, Skimmer::default());
    listed.retain(|identity| identity.0 <= end);
    for header in lake.state.tables.iter().map(|table| &table.header) {
        let tags: &[u8] = match &header.source {
            Some(source) if source.append => b"I",
            Some(source) if source.is_plain() => b"IUDT",
            // Truncating an empty partition makes none.
            _ => b"IUD",
        };
        skimmer.taken.extend(header.based.iter().map(|(&leaf, &since)| (leaf, (since, tags))));
    }
    let stop = settings.stop.clone();
    let mut feed = Feed::start(settings, from, confirmed)?;
    feed.orders.read_to(end);
    let (mut seen, mut same) = (from, true);
    while same && seen < end {
        stop.check()?;
        let Some(frame) = feed.next(Duration::from_millis(50))? else { continue };
        skimmer.skim(&frame, |Skimmed { identity, earliest, .. }| {
            let known = listed.pop_front_if(|next| *next == identity).is_some();
            same &= known || identity.0 <= seen || identity.0 > end || earliest >= identity.0;
            seen = seen.max(identity.0);
        })?;
        if let (Frame::Commit(_, reached), None) = (frame, &skimmer.open) {
            seen = seen.max(reached);
        }
    }
    Ok(same && listed.is_empty())
}
