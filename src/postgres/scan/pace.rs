//! Chooses how many pages the next piece has, from how the last ones went.

use std::time::Duration;

/// How long a piece should keep its lock.
const PIECE_TIME: Duration = Duration::from_millis(150);
/// When the server ends a piece that takes longer than it should. This is about the longest that a migration waits.
pub(super) const PIECE_TIMEOUT: Duration = Duration::from_millis(400);
/// How much a piece should bring, so that it stays in memory.
pub(super) const PIECE_BYTES: u64 = 3 << 20;
/// The first piece is small, since nothing is known of the link.
const FIRST_BYTES: u64 = 512 << 10;
/// Far from the server, a piece may bring more than [`PIECE_BYTES`], until it lasts so many round trips.
const ROUND_TRIPS: f64 = 20.0;
/// By how much one piece's size may differ from the last.
const STEP: u64 = 4;

/// The size of one connection's pieces.
pub(super) struct Pace {
    /// In bytes on disk.
    budget: u64,
    /// The most that a rate limit lets a piece have.
    burst: u64,
    round_trip: Duration,
    /// One page of this table takes too long, so a watcher must stand in for the timeout.
    is_slow: bool,
}

/// How a piece went.
pub(super) struct Measure {
    pub pages: u64,
    /// Its bytes on disk.
    pub weight: u64,
    pub received: u64,
    pub took: Duration,
}

impl Pace {
    pub fn new(round_trip: Duration, burst: u64) -> Self {
        Self { budget: FIRST_BYTES, burst, round_trip, is_slow: false }
    }

    pub fn begin_table(&mut self) {
        self.is_slow = false;
    }

    pub fn needs_watcher(&self) -> bool {
        self.is_slow
    }

    /// How many of `left` pages the next piece takes. It leaves no scrap over.
    pub fn pages(&self, page_weight: u64, left: u64) -> u64 {
        let pages = (self.budget.min(self.burst) / page_weight.max(1)).max(1);
        if pages + pages / 4 >= left { left } else { pages }
    }

    pub fn note_success(&mut self, Measure { pages, weight, received, took }: Measure) {
        self.round_trip = self.round_trip.min(took);
        let busy = (took - self.round_trip).as_secs_f64().max(1e-6);
        self.is_slow |= pages <= 1 && busy > PIECE_TIME.as_secs_f64();
        let share = |limit: u64| limit as f64 / received.max(1) as f64;
        let by_memory = share(PIECE_BYTES).max(ROUND_TRIPS * self.round_trip.as_secs_f64() / busy);
        // A slow table's time may go into starting each statement, which smaller pieces would only repeat.
        let by_time = if self.is_slow { f64::INFINITY } else { PIECE_TIME.as_secs_f64() / busy };
        let scale = by_time.min(by_memory).min(share(self.burst)).min(STEP as f64);
        let fitting = (weight as f64 * scale) as u64;
        // A small table says nothing against a larger piece.
        self.budget = if scale < 1.0 { fitting } else { self.budget.max(fitting) };
    }

    /// A piece has been ended by its timeout, or for a session that waited.
    pub fn note_cancelled(&mut self, pages: u64, weight: u64) {
        self.is_slow |= pages <= 1;
        self.budget = weight / (2 * STEP);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: u64 = 8192;

    /// The bytes of a piece once its size has settled.
    fn settled(mut pace: Pace, bytes_per_second: f64, expansion: u64) -> u64 {
        let round_trip = pace.round_trip;
        for _ in 0..10 {
            let pages = pace.pages(PAGE, u64::MAX);
            let received = pages * PAGE * expansion;
            let took = round_trip + Duration::from_secs_f64(received as f64 / bytes_per_second);
            pace.note_success(Measure { pages, weight: pages * PAGE, received, took });
        }
        pace.pages(PAGE, u64::MAX) * PAGE * expansion
    }

    #[test]
    fn a_piece_is_bounded_by_memory_by_time_and_by_the_rate() {
        let near = |burst| Pace::new(Duration::from_micros(50), burst);
        let far = Pace::new(Duration::from_millis(30), u64::MAX);
        for (bytes, expected) in [
            (settled(near(u64::MAX), 100e6, 1), PIECE_BYTES),
            (settled(near(u64::MAX), 100e6, 10), PIECE_BYTES),
            (settled(near(u64::MAX), 1e6, 1), 150_000),
            (settled(near(500_000), 100e6, 3), 500_000),
            (settled(far, 100e6, 1), 15_000_000),
        ] {
            assert!((expected * 9 / 10..=expected).contains(&bytes), "{bytes} for {expected}");
        }
    }

    #[test]
    fn a_table_of_which_one_page_is_too_slow_is_left_to_the_watcher() {
        let mut pace = Pace::new(Duration::ZERO, u64::MAX);
        let mut sizes = Vec::new();
        while !pace.needs_watcher() {
            let pages = pace.pages(PAGE, 1000);
            pace.note_cancelled(pages, pages * PAGE);
            sizes.push(pages);
        }
        assert_eq!(sizes, [64, 8, 1]);
        pace.note_success(Measure { pages: 1, weight: PAGE, received: PAGE, took: Duration::from_secs(2) });
        assert_eq!(pace.pages(PAGE, 1000), STEP);
    }
}
