//! Expires the history that is past `--keep`: beside the stream, or at the end of a run, after a purge.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::compaction::Compactor;
use crate::lake::{Expiry, Fault, FaultKind, Horizon, Lake, StateDir, Writer};
use crate::model::{Error, ErrorKind, Result, Stop, Time};

/// A follower looks eight times in each `--keep`, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// A run takes the next run to be as far off as the last was, but no nearer than cron can put it.
const LEAST_RUN_PAUSE: Duration = Duration::from_secs(60);
/// How long a reader may keep deleted rows past their time before that counts as a failure.
const READER_GRACE: Duration = Duration::from_secs(3600);
/// After a failure a follower waits within these bounds.
const SHORTEST_RETRY_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(60);

const CANNOT_ERASE: &str = "old history and deleted rows cannot be removed";
const CANNOT_REWRITE: &str = "some files could not be written again without them";

/// A follower's expiry, on a thread of its own. Dropping it tells the thread to end, and does not wait.
pub(super) struct Expirer {
    thread: Option<JoinHandle<Result<Option<Horizon>>>>,
    not_before: Instant,
    /// Why the last expiry has failed.
    failure: Option<Error>,
    stop: Stop,
}

impl Expirer {
    pub fn new(stop: &Stop) -> Self {
        Self { thread: None, not_before: Instant::now(), failure: None, stop: stop.child() }
    }

    /// A follower that cannot erase goes on with the changes, but must not look well. Returns whether the fault has come
    /// or gone, which needs a commit.
    pub fn update_fault(&self, writer: &mut Writer, compactor: &Compactor) -> bool {
        let is_purge_late = || {
            let keep = writer.metadata.keep.duration().unwrap_or(Duration::MAX);
            !writer.purges(Time::ago(keep / 2), |_, _| false).is_empty()
        };
        let of_purge = (compactor.has_failed() && is_purge_late()).then(|| Error::refused(CANNOT_REWRITE));
        let fault = self.failure.clone().or(of_purge).map(|error| {
            let error =
                error.context(CANNOT_ERASE).hint("The changes are committed, and the follower tries again.");
            Fault::from_error(FaultKind::Erasure, None, &error)
        });
        let faults = &mut writer.metadata.faults;
        if fault.is_some() == faults.iter().any(|known| known.kind == FaultKind::Erasure) {
            return false;
        }
        faults.retain(|known| known.kind != FaultKind::Erasure);
        faults.extend(fault.inspect(|fault| tracing::warn!("{fault}")));
        true
    }

    /// Takes the result of the last expiry, and starts another if one is due.
    pub fn expire_beside_stream(&mut self, writer: &mut Writer) -> Result<()> {
        let pause =
            (writer.metadata.keep.duration().unwrap_or_default() / 8).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        if let Some(thread) = self.thread.take_if(|thread| thread.is_finished()) {
            match thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
                Ok(horizon) => {
                    self.failure = None;
                    horizon.into_iter().try_for_each(|horizon| writer.expired(horizon))?;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    self.failure = Some(error);
                    self.not_before = Instant::now() + pause.clamp(SHORTEST_RETRY_PAUSE, LONGEST_RETRY_PAUSE);
                }
            }
        }
        let is_due = || self.failure.is_some() || writer.lake.is_expiry_due();
        if self.thread.is_none() && Instant::now() >= self.not_before && is_due() {
            writer.renew_pin();
            let lake = writer.lake.clone();
            let stop = self.stop.clone();
            self.thread =
                Some(std::thread::Builder::new().name("expiry".into()).spawn(move || expire(&lake, &stop))?);
            self.not_before = Instant::now() + pause;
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
    let failure = |error: Error| match error.kind() {
        ErrorKind::Interrupted => error,
        _ => error
            .with_kind(ErrorKind::Incomplete)
            .context(CANNOT_ERASE)
            .hint("The changes are committed. The next run tries again."),
    };
    match purge_if_due(writer, stop) {
        // Another program has committed, and looks after the lake now.
        Err(error) if error.kind() == ErrorKind::Fenced => return writer.undo_refused_commit(),
        other => other.map_err(failure)?,
    }
    if !writer.lake.is_expiry_due() {
        return Ok(());
    }
    writer.end_iceberg_wait()?;
    writer.renew_pin();
    expire(&writer.lake, stop).map_err(failure)?.into_iter().try_for_each(|horizon| writer.expired(horizon))
}

/// Whatever is left now waits one pause between runs for its purge, and up to another for its expiry.
fn purge_if_due(writer: &mut Writer, stop: &Stop) -> Result<()> {
    let Some(reached) = writer.lake.state.reached() else { return Ok(()) };
    let keep = writer.metadata.keep.duration().unwrap_or(Duration::MAX);
    let age = (keep / 2).saturating_sub(2 * writer.idle.max(LEAST_RUN_PAUSE));
    let scratch = StateDir::of(&writer.lake.store, &writer.metadata, None).scratch();
    let mut compactor = Compactor::new(scratch, stop);
    if !(compactor.start_purge(writer, age)? || (age.is_zero() && writer.lake.has_added_dead_file()?)) {
        return Ok(());
    }
    compactor.deliver(writer, reached.lsn, true)?;
    writer.compaction = true;
    writer.commit(Some(reached), &[])?;
    stop.check()?;
    if compactor.has_failed() { Err(Error::refused(CANNOT_REWRITE)) } else { Ok(()) }
}

/// Gives the new horizon, if there was anything to do.
fn expire(lake: &Lake, stop: &Stop) -> Result<Option<Horizon>> {
    let keep = lake.state.metadata.keep;
    let target = lake.expirable(keep)?;
    if !lake.would_expire(target)? {
        return Ok(None);
    }
    let Expiry { horizon, held, .. } = lake.expire(target, false, stop)?;
    let overdue = Time::ago(2 * keep.duration().unwrap_or_default() + READER_GRACE);
    if held && horizon.version < target && lake.commit(horizon.version + 1)?.written < overdue {
        return Err(Error::refused("a running program still reads history that is long past --keep")
            .hint("End it. It may be a `changes --follow` whose output nobody reads."));
    }
    Ok(Some(horizon))
}
