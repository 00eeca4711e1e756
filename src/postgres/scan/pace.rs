//! Chooses how many pages the next pieces have, and how many are asked for at once, from how the last ones went.

use std::time::Duration;

/// How long a piece should keep its lock.
const PIECE_TIME: Duration = Duration::from_millis(150);
/// When the server ends a piece that takes longer than it should. This is about the longest that a migration waits.
pub(super) const PIECE_TIMEOUT: Duration = Duration::from_millis(400);
/// How much a piece should bring, so that it stays in memory.
pub(super) const PIECE_BYTES: u64 = 3 << 20;
/// The first piece is small, since nothing is known of the link.
const FIRST_BYTES: u64 = 512 << 10;
/// Far from the server, a request has enough pieces to last so many round trips.
const ROUND_TRIPS: f64 = 20.0;
const MOST_PIECES: u64 = 16;
/// By how much one piece's size may differ from the last.
const STEP: u64 = 4;

/// The size of one connection's requests.
pub(super) struct Pace {
    /// For one piece, in bytes on disk.
    budget: u64,
    /// How many pieces are asked for in one round trip.
    pieces: u64,
    /// The most that a rate limit lets a request have.
    burst: u64,
    round_trip: Duration,
    /// One page of this table takes too long, so a watcher must stand in for the timeout.
    is_slow: bool,
}

/// How much one round trip asks for.
#[derive(Clone, Copy)]
pub(super) struct Request {
    pub pages: u64,
    /// Into how many the pages are divided.
    pub pieces: u64,
    /// The bytes on disk that go with one page.
    page_weight: u64,
}

impl Request {
    /// Whether its pieces cannot be made smaller.
    pub fn is_least(self) -> bool {
        self.pages <= self.pieces
    }

    fn piece_weight(self) -> u64 {
        self.pages.max(1) * self.page_weight / self.pieces
    }
}

impl Pace {
    pub fn new(round_trip: Duration, burst: u64) -> Self {
        Self { budget: FIRST_BYTES, pieces: 1, burst, round_trip, is_slow: false }
    }

    pub fn begin_table(&mut self) {
        self.is_slow = false;
    }

    pub fn needs_watcher(&self) -> bool {
        self.is_slow
    }

    /// The next request, for some of `left` pages. It leaves no scrap over.
    pub fn request(&self, page_weight: u64, left: u64) -> Request {
        let piece = (self.budget.min(self.burst) / page_weight.max(1)).max(1);
        let pages = piece * self.pieces;
        let pages = if pages + piece / 4 >= left { left } else { pages };
        Request { pages, pieces: pages.div_ceil(piece).clamp(1, self.pieces), page_weight }
    }

    pub fn note_success(&mut self, request: Request, received: u64, took: Duration) {
        self.round_trip = self.round_trip.min(took);
        let busy = (took - self.round_trip).as_secs_f64().max(1e-6) / request.pieces as f64;
        let received = (received / request.pieces).max(1);
        self.is_slow |= request.is_least() && busy > PIECE_TIME.as_secs_f64();
        let by_size = PIECE_BYTES.min(self.burst) as f64 / received as f64;
        // A slow table's time may go into starting each statement, which smaller pieces would only repeat.
        let by_time = if self.is_slow { f64::INFINITY } else { PIECE_TIME.as_secs_f64() / busy };
        let scale = by_time.min(by_size).min(STEP as f64);
        let fitting = (request.piece_weight() as f64 * scale) as u64;
        // A small table says nothing against a larger piece.
        self.budget = if scale < 1.0 { fitting } else { self.budget.max(fitting) };
        if scale < STEP as f64 {
            let by_distance = (ROUND_TRIPS * self.round_trip.as_secs_f64() / (busy * scale)) as u64;
            let by_rate = self.burst / received.max(self.budget);
            self.pieces = by_distance.min(by_rate).min(STEP * self.pieces).clamp(1, MOST_PIECES);
        }
    }

    /// A piece has been ended by its timeout, or for a session that waited.
    pub fn note_cancelled(&mut self, request: Request) {
        self.is_slow |= request.is_least();
        self.budget = request.piece_weight() / (2 * STEP);
        self.note_interrupted();
    }

    /// All pieces of a request have been lost, as to a lock.
    pub fn note_interrupted(&mut self) {
        self.pieces = 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: u64 = 8192;

    /// The bytes of a piece, and the pieces of a request, once those have settled.
    fn settled(mut pace: Pace, bytes_per_second: f64, expansion: u64) -> (u64, u64) {
        let round_trip = pace.round_trip;
        for _ in 0..10 {
            let request = pace.request(PAGE, u64::MAX);
            let received = request.pages * PAGE * expansion;
            let took = round_trip + Duration::from_secs_f64(received as f64 / bytes_per_second);
            pace.note_success(request, received, took);
        }
        let request = pace.request(PAGE, u64::MAX);
        (request.piece_weight() * expansion, request.pieces)
    }

    #[test]
    fn a_piece_is_bounded_by_memory_by_time_and_by_the_rate_and_distance_adds_pieces() {
        let near = |burst| Pace::new(Duration::from_micros(50), burst);
        let far = |burst| Pace::new(Duration::from_millis(40), burst);
        for ((bytes, pieces), expected_bytes, expected_pieces) in [
            (settled(near(u64::MAX), 100e6, 1), PIECE_BYTES, 1),
            (settled(near(u64::MAX), 100e6, 10), PIECE_BYTES, 1),
            (settled(near(u64::MAX), 1e6, 1), 150_000, 1),
            (settled(near(500_000), 100e6, 3), 500_000, 1),
            (settled(far(u64::MAX), 100e6, 1), PIECE_BYTES, MOST_PIECES),
            (settled(far(u64::MAX), 10e6, 1), 1_500_000, 5),
            (settled(far(500_000), 100e6, 1), 500_000, 1),
        ] {
            assert!(
                (expected_bytes * 9 / 10..=expected_bytes).contains(&bytes),
                "{bytes} for {expected_bytes}"
            );
            assert_eq!(pieces, expected_pieces, "of {bytes}");
        }
    }

    #[test]
    fn a_table_of_which_one_page_is_too_slow_is_left_to_the_watcher() {
        let mut pace = Pace::new(Duration::ZERO, u64::MAX);
        let mut sizes = Vec::new();
        while !pace.needs_watcher() {
            let request = pace.request(PAGE, 1000);
            pace.note_cancelled(request);
            sizes.push(request.pages);
        }
        assert_eq!(sizes, [64, 8, 1]);
        pace.note_success(pace.request(PAGE, 1000), PAGE, Duration::from_secs(2));
        assert_eq!(pace.request(PAGE, 1000).pages, STEP);
    }
}
