//! Which troubles a follower waits out, and for how long.

use std::time::Duration;

use crate::model::{Error, ErrorKind, Result, Stop};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Some errors are a mistake in the command, unless that `has_worked` before.
pub fn is_passing(error: &Error, has_worked: bool) -> bool {
    match (error.kind(), error.sqlstate().unwrap_or_default()) {
        (ErrorKind::Connection, _) => true,
        (ErrorKind::Io, _) => has_worked,
        // Too many connections, a server on its way up or down, a cancelled statement, a conflict.
        (_, "53300" | "57P01" | "57P02" | "57P03" | "57014" | "40001" | "40P01" | "25006") => true,
        // A password that is being rotated, a session of our own that has yet to go, a slot to look at again.
        (_, "28000" | "28P01" | "55006" | "55P03" | "55000") => has_worked,
        _ => false,
    }
}

/// A little longer each time.
#[derive(Default)]
pub struct Backoff(Duration);

impl Backoff {
    pub fn take(&mut self, stop: &Stop) -> Result<()> {
        self.0 = (2 * self.0).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        // Followers that lost one server together should not all come back together.
        let jitter = 0.75 + f64::from(getrandom::u32().unwrap_or_default()) / f64::from(u32::MAX) / 4.0;
        stop.sleep(self.0.mul_f64(jitter))
    }
}
