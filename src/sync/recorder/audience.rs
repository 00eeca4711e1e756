//! Knows whether the journal has readers, and keeps a new one waiting while batches have left the journal behind.

use std::time::{Duration, Instant};

use crate::journal::{JournalFolder, Lagging};
use crate::model::Lsn;

/// The stream is kept for this long after the last reader, since a program that exports often comes again.
const LINGER: Duration = Duration::from_secs(2);

/// The readers of one journal.
#[derive(Default)]
pub(super) struct Audience {
    last_seen: Option<Instant>,
    lag: Option<Lag>,
}

/// The slot is read in batches, or the journal has yet to make up for that.
struct Lag {
    _announced: Lagging,
    is_in_batches: bool,
    /// Where the server was when readers came, or the batches ended.
    until: Option<Lsn>,
}

impl Audience {
    /// Says whether there are readers.
    pub fn look(&mut self, journal: &JournalFolder, is_in_batches: bool) -> bool {
        let has_readers = journal.has_readers();
        if has_readers {
            self.last_seen = Some(Instant::now());
        }
        match &mut self.lag {
            Some(lag) => lag.is_in_batches = is_in_batches,
            None if is_in_batches => {
                self.lag =
                    journal.announce_lag().map(|_announced| Lag { _announced, is_in_batches, until: None })
            }
            None => {}
        }
        has_readers
    }

    pub fn needs_stream(&self) -> bool {
        self.last_seen.is_some_and(|seen| seen.elapsed() < LINGER)
    }

    /// Whether readers wait for batches to end, and no beat has told the feed yet.
    pub fn has_just_arrived(&self) -> bool {
        self.needs_stream() && self.lag.as_ref().is_some_and(|lag| lag.until.is_none())
    }

    /// The server has `flushed` so much, and readers can be `shown` so much.
    pub fn note_beat(&mut self, flushed: Lsn, shown: Lsn) {
        let needs_stream = self.needs_stream();
        let Some(lag) = &mut self.lag else { return };
        if lag.is_in_batches && !needs_stream {
            lag.until = None;
        } else if *lag.until.get_or_insert(flushed) <= shown && !lag.is_in_batches {
            self.lag = None;
        }
    }
}
