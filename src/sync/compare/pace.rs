//! When a follower may compare again, so that it spends at most a twentieth of its time on that.

use std::time::{Duration, Instant};

/// A round and the pause after it take this many times as long as the round.
const SHARE: u32 = 20;

/// Large tables have rounds of their own, so that the long pause after one does not hold for the small tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Size {
    Small,
    Large,
}

/// When the next round of each size is due.
pub struct Pace {
    /// The shortest pause.
    interval: Duration,
    next: [Instant; 2],
}

impl Pace {
    pub fn new(interval: Duration, now: Instant) -> Self {
        Self { interval, next: [now; 2] }
    }

    /// The size whose round has been due for longest.
    pub fn due(&self, now: Instant) -> Option<Size> {
        let due = [Size::Small, Size::Large].into_iter().filter(|&size| self.next[size as usize] <= now);
        due.min_by_key(|&size| self.next[size as usize])
    }

    /// A round has ended. If there are tables of both sizes, each has half of the share.
    pub fn note_round(&mut self, size: Size, took: Duration, has_both_sizes: bool, now: Instant) {
        let share = if has_both_sizes { 2 * SHARE } else { SHARE };
        self.next[size as usize] = now + self.interval.max(took * (share - 1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_of_both_sizes_together_take_a_twentieth_of_the_time_and_small_ones_stay_frequent() {
        let start = Instant::now();
        let mut pace = Pace::new(Duration::from_secs(1), start);
        let mut now = start;
        let mut busy = Duration::ZERO;
        let mut small_rounds = 0;
        while now - start < Duration::from_secs(12_000) {
            let Some(size) = pace.due(now) else {
                now += Duration::from_millis(100);
                continue;
            };
            let took = Duration::from_millis(if size == Size::Small { 100 } else { 30_000 });
            small_rounds += u32::from(size == Size::Small);
            now += took;
            busy += took;
            pace.note_round(size, took, true, now);
        }
        assert!(busy <= (now - start) / SHARE, "{busy:?}");
        assert!(small_rounds > 2_500, "{small_rounds}");
    }
}
