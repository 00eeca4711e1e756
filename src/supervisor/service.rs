//! The reconnect loop.

use std::time::{Duration, Instant};

use super::Backoff;
use crate::model::{Error, Result, Stop};

/// After a session that lasted this long, the pauses start again from the shortest.
const HEALTHY_SESSION: Duration = Duration::from_secs(1);
/// How often the warning about one lasting outage is repeated.
const WARN_EVERY: Duration = Duration::from_secs(60);

/// Work that is done in sessions, each with its own connections, and that can go on after one has failed.
pub trait Service {
    /// What the last session returns.
    type Output;

    /// The pauses between sessions.
    fn backoff(&self) -> Backoff {
        Backoff::default()
    }

    /// Connects, and works until the work is done or something fails.
    fn run_session(&mut self, supervisor: &mut Supervisor) -> Result<Self::Output>;

    /// Decides what follows a failed session. An error ends the service, and `Ok` starts the next session at once,
    /// so an outage is answered with [`Supervisor::wait_out`].
    fn recover(&mut self, error: Error, supervisor: &mut Supervisor) -> Result<()>;
}

/// Runs one session after another, until one succeeds or the service cannot recover.
pub fn supervise<S: Service>(service: &mut S, stop: &Stop) -> Result<S::Output> {
    let mut supervisor = Supervisor { stop: stop.clone(), backoff: service.backoff(), warning: None };
    loop {
        let started = Instant::now();
        let error = match service.run_session(&mut supervisor) {
            Ok(output) => return Ok(output),
            Err(error) => error,
        };
        let lasted = started.elapsed();
        tracing::debug!(transient = ?error.transient(), "a session ended after {lasted:.1?}: {}", error.message());
        supervisor.note_session(lasted);
        service.recover(error, &mut supervisor)?;
    }
}

/// What the loop remembers of an outage: how long to pause, and what has been logged.
pub struct Supervisor {
    stop: Stop,
    backoff: Backoff,
    /// The last warning of the outage, and when it was logged.
    warning: Option<(String, Instant)>,
}

impl Supervisor {
    /// A session that never connected has not ended the outage, however long it took to fail.
    fn note_session(&mut self, lasted: Duration) {
        if lasted > HEALTHY_SESSION && self.warning.is_none() {
            self.backoff.reset();
        }
    }

    /// Logs "`error`; `next_step`" unless it has just done so, and pauses, a little longer each time.
    pub fn wait_out(&mut self, error: &Error, next_step: &str) -> Result<()> {
        let warning = format!("{}; {next_step}", error.message());
        let is_repeat = |(last, at): &(String, Instant)| *last == warning && at.elapsed() < WARN_EVERY;
        if !self.warning.as_ref().is_some_and(is_repeat) {
            tracing::warn!("{warning}");
            self.warning = Some((warning, Instant::now()));
        }
        self.backoff.wait(&self.stop)
    }

    /// Notes that the session is connected, so that the next outage is logged. Returns whether there was an outage.
    pub fn end_outage(&mut self) -> bool {
        self.warning.take().is_some()
    }

    /// Notes that the session has got work done, so that the next outage also starts with the shortest pause.
    pub fn note_progress(&mut self) {
        self.end_outage();
        self.backoff.reset();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::ErrorKind;

    /// Fails with each of its errors, and then returns whether it has been through an outage.
    struct Script(std::vec::IntoIter<Error>);

    impl Service for Script {
        type Output = bool;

        fn backoff(&self) -> Backoff {
            Backoff::new(Duration::ZERO, Duration::ZERO)
        }

        fn run_session(&mut self, supervisor: &mut Supervisor) -> Result<bool> {
            self.0.next().map_or_else(|| Ok(supervisor.end_outage()), Err)
        }

        fn recover(&mut self, error: Error, supervisor: &mut Supervisor) -> Result<()> {
            if error.is_outage(true) { supervisor.wait_out(&error, "reconnecting") } else { Err(error) }
        }
    }

    fn run(errors: &[ErrorKind], stop: &Stop) -> Result<bool, ErrorKind> {
        let errors: Vec<_> = errors.iter().map(|&kind| Error::new(kind, "failed")).collect();
        supervise(&mut Script(errors.into_iter()), stop).map_err(|error| error.kind())
    }

    #[test]
    fn pauses_start_again_only_after_a_session_that_has_connected() {
        let first = Duration::from_secs(100);
        let warning = Some(("down".into(), Instant::now()));
        let mut supervisor =
            Supervisor { stop: Stop::default(), backoff: Backoff::new(first, 8 * first), warning };
        for _ in 0..3 {
            supervisor.backoff.start_pause();
            supervisor.note_session(10 * HEALTHY_SESSION);
        }
        assert!(supervisor.backoff.start_pause() >= 4 * first);
        supervisor.end_outage();
        supervisor.note_session(10 * HEALTHY_SESSION);
        assert!(supervisor.backoff.start_pause() <= first);
    }

    #[test]
    fn outages_are_waited_out_until_another_error_or_a_stop() {
        use ErrorKind::{Connection, Fenced, Interrupted, Io};
        let stop = Stop::default();
        assert_eq!(run(&[], &stop), Ok(false));
        assert_eq!(run(&[Connection, Io, Connection], &stop), Ok(true));
        assert_eq!(run(&[Connection, Fenced, Connection], &stop), Err(Fenced));
        stop.request();
        assert_eq!(run(&[Connection], &stop), Err(Interrupted));
    }
}
