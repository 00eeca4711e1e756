//! Where the engine gets its messages.

use std::sync::Arc;
use std::time::Duration;

use super::recorder::Live;
use crate::journal::{Frame, JournalCursor, JournalFolder};
use crate::model::{Error, ErrorKind, Lsn, Result};
use crate::postgres::{Feed, FeedHandle};

pub(super) struct MessageSource {
    pub orders: Arc<FeedHandle>,
    journal: JournalFolder,
    cursor: Option<JournalCursor>,
    rest: Rest,
}

enum Rest {
    /// A run that is to end reads what an earlier one left in the journal, up to there, and then the slot.
    Feed(Feed, Lsn),
    /// A follower reads only the journal.
    Live(Arc<Live>),
}

impl MessageSource {
    pub fn from_feed(feed: Feed, journal: &JournalFolder, end: Lsn) -> Self {
        Self {
            orders: Arc::clone(&feed.orders),
            journal: journal.clone(),
            cursor: None,
            rest: Rest::Feed(feed, end),
        }
    }

    pub fn from_live(live: &Arc<Live>) -> Self {
        let (orders, journal) = (Arc::clone(&live.orders), live.journal.folder.clone());
        Self { orders, journal, cursor: None, rest: Rest::Live(Arc::clone(live)) }
    }

    pub fn live(&self) -> Option<&Arc<Live>> {
        match &self.rest {
            Rest::Live(live) => Some(live),
            Rest::Feed(..) => None,
        }
    }

    /// The next frame for an engine that has applied everything up to `position`.
    pub fn next(&mut self, position: Lsn, wait: Duration) -> Result<Option<Frame>> {
        match &mut self.rest {
            Rest::Feed(feed, end) if position >= *end => return feed.next(wait),
            Rest::Feed(..) => {}
            Rest::Live(live) => {
                live.wait(wait, |state| state.end > position);
                let state = live.state.lock();
                match &state.failure {
                    Some(failure) => return Err(failure.clone()),
                    None if state.end <= position => return Ok(None),
                    None => {}
                }
            }
        }
        self.read(position).map(Some)
    }

    /// The journal must go past `position`.
    pub fn read(&mut self, position: Lsn) -> Result<Frame> {
        if self.cursor.is_none() {
            self.cursor = JournalCursor::open(&self.journal, position)?;
        }
        self.cursor.as_mut().map(JournalCursor::next).transpose()?.flatten().ok_or_else(|| {
            Error::new(ErrorKind::Io, format!("{} has gone, or is damaged after {position}", self.journal))
        })
    }

    /// How much of the journal has been read.
    pub fn bytes(&self) -> u64 {
        self.cursor.as_ref().map_or(0, |cursor| cursor.bytes)
    }

    /// Lets the server recycle WAL up to a position that is in the lake's log.
    pub fn confirm(&self, committed: Lsn) {
        self.live().map_or_else(|| self.orders.confirm(committed), |live| live.checkpoint(committed));
    }

    pub fn close(self) -> Result<()> {
        match self.rest {
            Rest::Feed(mut feed, _) => feed.close(),
            Rest::Live(_) => Ok(()),
        }
    }
}
