//! Expires the history that is past `--keep`: beside the stream, or at the end of a run.

use std::sync::Once;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::lake::{Horizon, Lake, Writer};
use crate::model::{ErrorKind, Result, Stop};

/// A follower looks eight times in each `--keep`, within these bounds.
const PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(3600));

/// When it is dropped its thread is told to end, and is not waited for.
pub(super) struct Expirer {
    thread: Option<JoinHandle<Option<Horizon>>>,
    started: Option<Instant>,
    stop: Stop,
}

impl Expirer {
    pub fn new(stop: &Stop) -> Self {
        Self { thread: None, started: None, stop: stop.child() }
    }

    /// For a follower, after each commit.
    pub fn tend(&mut self, writer: &mut Writer) -> Result<()> {
        if let Some(thread) = self.thread.take_if(|thread| thread.is_finished()) {
            let horizon = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            horizon.into_iter().try_for_each(|horizon| writer.expired(horizon))?;
        }
        let pause = (writer.origin.keep.duration().unwrap_or_default() / 8).clamp(PAUSES.0, PAUSES.1);
        let is_rested =
            self.thread.is_none() && self.started.is_none_or(|started| started.elapsed() >= pause);
        if is_rested && writer.lake.is_expiry_due() {
            writer.renew_pin();
            let (lake, stop) = (writer.lake.clone(), self.stop.clone());
            self.thread =
                Some(std::thread::Builder::new().name("expiry".into()).spawn(move || expire(&lake, &stop))?);
            self.started = Some(Instant::now());
        }
        Ok(())
    }
}

impl Drop for Expirer {
    fn drop(&mut self) {
        self.stop.request();
    }
}

/// For a run that has committed all that it will.
pub(super) fn expire_if_due(writer: &mut Writer, stop: &Stop) -> Result<()> {
    if !writer.lake.is_expiry_due() {
        return Ok(());
    }
    writer.renew_pin();
    expire(&writer.lake, stop).into_iter().try_for_each(|horizon| writer.expired(horizon))
}

/// Changes come first, so a failure is only a warning.
fn expire(lake: &Lake, stop: &Stop) -> Option<Horizon> {
    let attempt = || {
        let target = lake.expirable(lake.state.origin.keep)?;
        lake.would_expire(target)?.then(|| lake.expire(target, false, stop)).transpose()
    };
    match attempt() {
        Ok(expiry) => {
            static TOLD: Once = Once::new();
            let keep = lake.state.origin.keep.duration().unwrap_or_default();
            if expiry.as_ref().is_some_and(|expiry| expiry.held) && lake.age() > 2 * keep + PAUSES.1 {
                TOLD.call_once(|| tracing::warn!("a running program keeps history that is long past --keep, such as a `changes --follow` that nobody reads"));
            }
            expiry.map(|expiry| expiry.horizon)
        }
        Err(error) => {
            if error.kind() != ErrorKind::Interrupted {
                tracing::warn!("old history cannot be removed for now: {error}");
            }
            None
        }
    }
}
