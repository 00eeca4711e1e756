//! Limits how many bytes a job reads each second, over all its connections.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A budget of bytes for each second. Clones share it. The default has no limit.
#[derive(Clone, Default)]
pub struct RateLimit {
    bytes_per_second: Option<u64>,
    /// When all that has been read so far is paid for.
    paid_at: Arc<Mutex<Option<Instant>>>,
}

impl RateLimit {
    pub fn new(bytes_per_second: Option<u64>) -> Self {
        Self { bytes_per_second: bytes_per_second.map(|bytes| bytes.max(1)), ..Self::default() }
    }

    pub fn bytes_per_second(&self) -> Option<u64> {
        self.bytes_per_second
    }

    /// The most that should be read in one go, so that the rate is even within a second.
    pub fn burst(&self) -> u64 {
        self.bytes_per_second.map_or(u64::MAX, |bytes| bytes / 10)
    }

    /// Counts bytes whose reading began at `started`, and says how long the reader must now pause.
    pub fn charge(&self, bytes: u64, started: Instant) -> Duration {
        let Some(rate) = self.bytes_per_second else { return Duration::ZERO };
        let mut paid_at = self.paid_at.lock();
        let from = paid_at.map_or(started, |paid_at| paid_at.max(started));
        let until = from + Duration::from_secs_f64(bytes as f64 / rate as f64);
        paid_at.insert(until).saturating_duration_since(Instant::now())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clones_pay_from_one_budget() {
        let limit = RateLimit::new(Some(10));
        let started = Instant::now();
        let pauses = [limit.charge(1000, started), limit.clone().charge(1000, started)];
        assert!((50..=100).contains(&pauses[0].as_secs()), "{pauses:?}");
        assert!((150..=200).contains(&pauses[1].as_secs()), "{pauses:?}");
        assert_eq!(RateLimit::default().charge(u64::MAX, started), Duration::ZERO);
    }
}
