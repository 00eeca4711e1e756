//! When a follower that reads in batches asks for the next one.
//!
//! A change that has just missed one batch is committed with the next. So batches are cut one interval apart, less the
//! time that it takes to read and apply one.

use std::time::{Duration, Instant};

use crate::model::Lsn;

/// The follower looks at the clock this often at least.
const SLACK: Duration = Duration::from_millis(100);

/// The timing of one session's batches.
#[derive(Default)]
pub(super) struct BatchClock {
    /// The changes since then have not been asked for.
    last_cut: Option<Instant>,
    /// The end of the batch that is on its way, and when that was cut.
    awaited: Option<(Lsn, Instant)>,
    /// How long the last one took.
    lead: Duration,
}

impl BatchClock {
    /// `last_interval` is when the last interval ended. It counts only before the first batch.
    pub fn is_due(&mut self, last_interval: Instant, interval: Duration, now: Instant) -> bool {
        let since_cut = now - *self.last_cut.get_or_insert(last_interval);
        self.awaited.is_none() && since_cut + (self.lead + SLACK).min(interval / 2) >= interval
    }

    pub fn cut(&mut self, end: Lsn, now: Instant) {
        self.last_cut = Some(now);
        self.awaited = Some((end, now));
    }

    /// Says once that the awaited batch has been applied.
    pub fn has_arrived(&mut self, position: Lsn, now: Instant) -> bool {
        let Some((_, cut)) = self.awaited.take_if(|(end, _)| *end <= position) else { return false };
        self.lead = now - cut;
        true
    }

    /// For a follower that is back on the stream. Returns once from when its interval must count.
    pub fn stop(&mut self) -> Option<Instant> {
        self.last_cut.take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_cut_early_by_the_time_that_the_last_one_took() {
        let start = Instant::now();
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        let interval = Duration::from_secs(5);
        let mut clock = BatchClock::default();
        assert!(!clock.is_due(start, interval, at(4800)) && clock.is_due(at(4000), interval, at(4900)));

        clock.cut(Lsn(800), at(4900));
        assert!(!clock.has_arrived(Lsn(799), at(5000)) && !clock.is_due(start, interval, at(60_000)));
        assert!(clock.has_arrived(Lsn(800), at(5900)) && !clock.has_arrived(Lsn(800), at(6000)));
        assert!(!clock.is_due(start, interval, at(8700)) && clock.is_due(start, interval, at(8800)));
        assert_eq!([clock.stop(), clock.stop()], [Some(at(4900)), None]);
    }
}
