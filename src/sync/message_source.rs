//! Where the engine gets its messages, and where it confirms them.

use std::sync::Arc;
use std::time::Duration;

use super::recorder::Recorder;
use crate::journal::{Frame, JournalCursor, JournalFolder};
use crate::model::{Durable, Error, ErrorKind, Lsn, Result};
use crate::postgres::{Feed, FeedHandle};

/// The slot itself, or for a follower the journal.
pub(super) struct MessageSource {
    upstream: Upstream,
    journal: JournalFolder,
    cursor: Option<JournalCursor>,
    /// How much of the journal had been read at the last commit.
    committed_bytes: u64,
}

enum Upstream {
    /// A run that is to end reads what a follower has left in the journal, and then the slot.
    Slot { feed: Feed, journal_end: Lsn },
    /// A follower reads only the journal, which its recorder fills.
    Recorder(Arc<Recorder>),
}

impl MessageSource {
    pub fn from_slot(feed: Feed, journal: &JournalFolder, journal_end: Lsn) -> Self {
        Self::new(Upstream::Slot { feed, journal_end }, journal)
    }

    pub fn from_recorder(recorder: &Arc<Recorder>) -> Self {
        Self::new(Upstream::Recorder(Arc::clone(recorder)), &recorder.journal.folder)
    }

    fn new(upstream: Upstream, journal: &JournalFolder) -> Self {
        Self { upstream, journal: journal.clone(), cursor: None, committed_bytes: 0 }
    }

    pub fn feed(&self) -> &FeedHandle {
        match &self.upstream {
            Upstream::Slot { feed, .. } => &feed.handle,
            Upstream::Recorder(recorder) => &recorder.feed,
        }
    }

    pub fn recorder(&self) -> Option<&Recorder> {
        match &self.upstream {
            Upstream::Slot { .. } => None,
            Upstream::Recorder(recorder) => Some(recorder),
        }
    }

    /// The next frame for an engine that has applied everything up to `position`, if one comes within `wait`.
    pub fn next_frame(&mut self, position: Lsn, wait: Duration) -> Result<Option<Frame>> {
        match &mut self.upstream {
            Upstream::Slot { feed, journal_end } if position >= *journal_end => return feed.next(wait),
            Upstream::Slot { .. } => {}
            Upstream::Recorder(recorder) => {
                let progress = recorder.wait_for(wait, |progress| progress.end > position);
                if let Some(failure) = progress.failure {
                    return Err(failure);
                } else if progress.end <= position {
                    return Ok(None);
                }
            }
        }
        self.read_journal(position).map(Some)
    }

    /// The journal must go past `position`.
    pub fn read_journal(&mut self, position: Lsn) -> Result<Frame> {
        if self.cursor.is_none() {
            self.cursor = JournalCursor::open(&self.journal, position)?;
        }
        self.cursor.as_mut().map(JournalCursor::next).transpose()?.flatten().ok_or_else(|| {
            Error::new(ErrorKind::Io, format!("{} has gone, or is damaged after {position}", self.journal))
        })
    }

    /// How much of the journal has been read since the last commit.
    pub fn uncommitted_bytes(&self) -> u64 {
        self.bytes_read() - self.committed_bytes
    }

    /// Lets the server recycle WAL, and the journal drop segments, up to the lake's last commit.
    pub fn confirm(&mut self, committed: Durable) {
        self.committed_bytes = self.bytes_read();
        match &self.upstream {
            Upstream::Slot { feed, .. } => feed.handle.confirm_up_to(committed),
            Upstream::Recorder(recorder) => recorder.note_commit(committed),
        }
    }

    pub fn close(self) -> Result<()> {
        match self.upstream {
            Upstream::Slot { mut feed, .. } => feed.close(),
            Upstream::Recorder(_) => Ok(()),
        }
    }

    fn bytes_read(&self) -> u64 {
        self.cursor.as_ref().map_or(0, |cursor| cursor.bytes)
    }
}
