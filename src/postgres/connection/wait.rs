//! Waits that end on time, and soon after a stop is requested.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use crate::model::{Error, ErrorKind, Result, Stop};

/// The longest that any call blocks before it looks at its `Stop` again.
pub const TICK: Duration = Duration::from_millis(100);

/// When a wait ends, if ever.
#[derive(Clone, Copy, Debug)]
pub struct Deadline(Option<Instant>);

impl Deadline {
    pub const NEVER: Self = Self(None);

    pub fn after(limit: Duration) -> Self {
        Self(Instant::now().checked_add(limit))
    }

    pub fn extend(&mut self, by: Duration) {
        self.0 = self.0.and_then(|end| end.checked_add(by));
    }

    pub fn passed(self) -> bool {
        self.tick().is_zero()
    }

    /// How long the next blocking call may take.
    pub fn tick(self) -> Duration {
        self.0.map_or(TICK, |end| end.saturating_duration_since(Instant::now()).min(TICK))
    }

    /// Runs a call that cannot be interrupted on a thread of its own, which is left to end by itself if
    /// the wait ends first.
    pub fn run<T: Send + 'static>(
        self,
        stop: &Stop,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Option<T>> {
        let (sender, receiver) = mpsc::channel();
        std::thread::Builder::new().spawn(move || sender.send(call()).is_ok())?;
        loop {
            stop.check()?;
            match receiver.recv_timeout(self.tick()) {
                Ok(value) => return Ok(Some(value)),
                Err(RecvTimeoutError::Timeout) if !self.passed() => {}
                Err(_) => return Ok(None),
            }
        }
    }
}

pub fn no_answer() -> Error {
    Error::new(ErrorKind::Connection, "it did not answer in time")
        .hint("Check the host, the port and any firewall between, or raise connect_timeout.")
}
