//! Dates a position of the stream by the source's clock.

use std::collections::VecDeque;

use crate::model::{Lsn, Time};
use crate::schema::Watermark;

/// Readings of the server's position and time, in order. A reading's time counts once the stream is at its position.
#[derive(Default)]
pub(super) struct Watermarks {
    /// The readings that the stream has yet to pass.
    ahead: VecDeque<Watermark>,
    /// The latest time among those that it has passed.
    passed: Time,
}

impl Watermarks {
    pub fn starting_at(time: Time) -> Self {
        Self { ahead: VecDeque::new(), passed: time }
    }

    pub fn push(&mut self, reading: Watermark) {
        self.ahead.push_back(reading);
    }

    /// For a reading that may have been pushed already.
    pub fn push_if_later(&mut self, reading: Watermark) {
        if self.ahead.back().is_none_or(|last| last.time < reading.time) {
            self.push(reading);
        }
    }

    /// The stream's position, with a time up to which every commit lies within it.
    pub fn reach(&mut self, lsn: Lsn) -> Watermark {
        while let Some(reading) = self.ahead.pop_front_if(|reading| reading.lsn <= lsn) {
            self.passed = self.passed.max(reading.time);
        }
        Watermark { lsn, time: self.passed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_counts_only_once_its_position_is_reached_and_never_goes_back() {
        let mut watermarks = Watermarks::starting_at(Time(5));
        for (lsn, time) in [(100, 10), (200, 20), (300, 15)] {
            watermarks.push(Watermark { lsn: Lsn(lsn), time: Time(time) });
        }
        let times = [99, 100, 199, 300].map(|lsn| watermarks.reach(Lsn(lsn)).time.0);
        assert_eq!(times, [5, 10, 10, 20]);
    }
}
