//! The pause between attempts, which doubles up to a limit.

use std::time::{Duration, Instant};

use crate::model::{Error, Result, Stop};

/// Exponential backoff. Each pause is cut by up to half at random, so that clients that failed together do not
/// come back together.
#[derive(Clone, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    /// The last pause before it was cut, or zero.
    last: Duration,
    ends: Option<Instant>,
}

impl Default for Backoff {
    /// What suits a server or an object store.
    fn default() -> Self {
        Self::new(Duration::from_millis(100), Duration::from_secs(5))
    }
}

impl Backoff {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, last: Duration::ZERO, ends: None }
    }

    /// Starts the next pause and returns its length, for a caller that sleeps in its own way or has other work.
    pub fn start_pause(&mut self) -> Duration {
        self.last = (2 * self.last).max(self.first).min(self.longest);
        let random = f64::from(getrandom::u32().unwrap_or_default()) / f64::from(u32::MAX);
        let pause = self.last.mul_f64(1.0 - random / 2.0);
        self.ends = Some(Instant::now() + pause);
        pause
    }

    /// What is left of the pause that was last started.
    pub fn remaining(&self) -> Duration {
        self.ends.map_or(Duration::ZERO, |ends| ends.saturating_duration_since(Instant::now()))
    }

    /// Sleeps through the next pause.
    pub fn wait(&mut self, stop: &Stop) -> Result<()> {
        stop.sleep(self.start_pause())
    }

    /// Ends the pause, and makes the next one the shortest again.
    pub fn reset(&mut self) {
        *self = Self::new(self.first, self.longest);
    }

    /// Repeats `attempt` for as long as `should_retry` accepts its error and the number of attempts so far.
    pub fn retry<T>(
        mut self,
        stop: &Stop,
        mut attempt: impl FnMut() -> Result<T>,
        mut should_retry: impl FnMut(&Error, u32) -> bool,
    ) -> Result<T> {
        let mut attempts = 1;
        loop {
            match attempt() {
                Err(error) if should_retry(&error, attempts) => {
                    tracing::debug!("attempt {attempts} failed: {}", error.message());
                    self.wait(stop)?;
                }
                outcome => return outcome,
            }
            attempts += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_limit_and_start_again_after_a_reset() {
        let mut backoff = Backoff::new(Duration::from_secs(100), Duration::from_secs(500));
        for _ in 0..2 {
            assert_eq!(backoff.remaining(), Duration::ZERO);
            for most in [100, 200, 400, 500, 500].map(Duration::from_secs) {
                let pause = backoff.start_pause();
                assert!((most / 2..=most).contains(&pause), "{pause:?} for {most:?}");
                assert!((most / 4..=pause).contains(&backoff.remaining()));
            }
            backoff.reset();
        }
    }

    #[test]
    fn retrying_ends_with_the_first_error_that_is_not_accepted() {
        let mut calls = 0;
        let fail = || {
            calls += 1;
            Err::<(), _>(Error::refused(calls))
        };
        let backoff = Backoff::new(Duration::ZERO, Duration::ZERO);
        let outcome = backoff.retry(&Stop::default(), fail, |_, attempts| attempts < 3);
        assert_eq!(outcome.unwrap_err().message(), "3");
    }
}
