//! Takes a base whenever one is due, beside the stream of WAL.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use indicatif::DecimalBytes;
use parking_lot::Mutex;

use super::OTHER_NAME;
use super::session::{Goal, Shared};
use crate::archive::format::{Action, BaseWriter, Generation, Request, RequestKind};
use crate::model::{Context, Error, ErrorKind, Lsn, Result};
use crate::postgres::{BackupPart, BaseBackupStream, Sender};
use crate::supervisor::Backoff;

/// Without `--base-wal`, a base is due after as much WAL as the last one has data, but not after less than this.
const LEAST_WAL_BYTES: u64 = 1 << 30;
const AFTER_FAILURE: Backoff = Backoff::new(Duration::from_secs(20), Duration::from_secs(3600));

/// Only a generation's first base stops the WAL by failing. A run that does not follow gets its goal from here, and
/// in `failed` the error that it is to end with.
pub(super) fn keep(
    shared: &Shared<'_>,
    first: Option<BaseBackupStream>,
    failed: &Mutex<Result<()>>,
) -> Result<()> {
    let mut looks = shared.request.follow || first.is_none();
    first.map_or(Ok(()), |backup| take(shared, backup))?;
    let mut backoff = AFTER_FAILURE;
    while looks {
        let requests = Request::waiting(&shared.writer.store, RequestKind::Base)?;
        let is_due = shared.needs_snapshot.load(Relaxed) || shared.current(|last| is_due(shared, last))?;
        if !requests.is_empty() || (is_due && backoff.remaining().is_zero()) {
            let sender = Sender::connect(&shared.endpoint, OTHER_NAME, &shared.stop);
            let backup = sender.and_then(|sender| sender.base_backup(shared.request.checkpoint));
            match backup.context(|| "cannot take a base").and_then(|backup| take(shared, backup)) {
                Ok(()) => backoff.reset(),
                Err(error) if matches!(error.kind(), ErrorKind::Fenced | ErrorKind::Interrupted) => {
                    return Err(error);
                }
                Err(error) if !shared.request.follow => *failed.lock() = Err(error),
                Err(error) => {
                    let pause = backoff.start_pause();
                    tracing::warn!(
                        "{}; the WAL is still archived, and a base is tried again in {pause:.0?}",
                        error.message()
                    );
                }
            }
        }
        drop(requests);
        looks = shared.request.follow;
        if looks {
            shared.stop.sleep(Request::period(&shared.writer.store))?;
        }
    }
    let asked = Instant::now();
    // A role that may only replicate gets what has been flushed.
    let _ = shared.endpoint.await_asynchronous_commits(&shared.stop);
    let flushed = Sender::connect(&shared.endpoint, OTHER_NAME, &shared.stop)?.identify()?.flushed;
    *shared.goal.lock() = Some(Goal { asked, flushed });
    Ok(())
}

fn is_due(shared: &Shared<'_>, generation: &Generation) -> bool {
    let Some(base) = generation.bases.last() else { return true };
    // A base ends by skipping the rest of a segment, which must not call for the next.
    let after = Lsn(base.end.0.next_multiple_of(generation.cluster.segment_size.into()));
    let wal = generation.end.max(shared.identity.flushed).since(after);
    let age = shared.settings.base_age.unwrap_or_default().duration();
    // A standby's bases are dated by its last commit, so an idle one would never get a younger.
    let is_old = age.is_some_and(|age| base.time.seconds_ago() >= age.as_secs_f64())
        && (!shared.identity.standby || generation.time > base.time);
    is_old || wal >= shared.settings.base_wal.unwrap_or(base.bytes.max(LEAST_WAL_BYTES))
}

fn take(shared: &Shared<'_>, backup: BaseBackupStream) -> Result<()> {
    let (started, start) = (Instant::now(), (backup.start, backup.timeline));
    let (phase, mut base_writer) =
        (shared.progress.begin_bytes("taking a base", backup.bytes), BaseWriter::new(&shared.writer));
    let received = backup.receive(|part| {
        if let BackupPart::Data(bytes) = part {
            phase.advance(bytes.len() as u64, 0);
        }
        base_writer.take(part)
    });
    let ended = Instant::now();
    let finished = received.and_then(|(end, _)| {
        let (format, first) = shared.current(|last| (last.format(), last.start))?;
        if shared.history.timeline_at(start.0) != start.1 || format?.segment_start(start.0) < first {
            return Err(Error::refused(format!(
                "it starts at {} on timeline {}, outside the archived WAL",
                start.0, start.1
            )));
        }
        base_writer.finish(&shared.settings.system, start, end)
    });
    let mut base = finished.context(|| "cannot take a base")?;
    drop(phase);
    shared.base_waits.store(true, Relaxed);
    while shared.current(|last| last.end)? < base.end {
        shared.stop.sleep(Duration::from_millis(2))?;
    }
    shared.base_waits.store(false, Relaxed);
    let (checkpoint, archived) = (base.time, shared.current(|last| last.time)?);
    let clock = (*shared.clock.lock()).filter(|_| !shared.identity.standby);
    base.time = clock.map_or(archived, |clock| clock.when(ended)).max(checkpoint);
    let (bytes, end) = (DecimalBytes(base.bytes), base.end);
    shared.writer.commit(&[Action::Time(checkpoint), Action::Base(base.into())])?;
    shared.needs_snapshot.store(false, Relaxed);
    shared.bases.fetch_add(1, Relaxed);
    tracing::info!(
        "took a base of {bytes} in {:.2} s; it can be restored from {end} on",
        started.elapsed().as_secs_f64()
    );
    Ok(())
}
