//! Takes a base backup whenever one is due, beside the stream of WAL.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use indicatif::DecimalBytes;
use parking_lot::Mutex;

use super::OTHER_NAME;
use super::session::{Goal, Session};
use crate::archive::format::{Action, BaseWriter, Generation, Request, RequestKind};
use crate::model::{Context, Error, ErrorKind, Lsn, Result};
use crate::postgres::{BackupPart, BaseBackupStream, WalSender};
use crate::supervisor::Backoff;

/// Without `--base-wal`, a base is due after as much WAL as the last one has data, but not after less than this.
const LEAST_WAL_BYTES: u64 = 1 << 30;
const AFTER_FAILURE: Backoff = Backoff::new(Duration::from_secs(20), Duration::from_secs(3600));

/// Takes the base backups of a session. Only the failure of a generation's `first` stops the WAL.
///
/// For a run that does not follow, this also sets the goal, and leaves in `failed` the error that the run ends with.
pub(super) fn run(
    session: &Session<'_>,
    first: Option<BaseBackupStream>,
    failed: &Mutex<Result<()>>,
) -> Result<()> {
    let mut checks = session.request.follow || first.is_none();
    first.map_or(Ok(()), |backup| store_base(session, backup))?;
    let mut backoff = AFTER_FAILURE;
    while checks {
        let requests = Request::waiting(&session.writer.store, RequestKind::Base)?;
        let is_due = session.wants_base.load(Relaxed) || session.current(|last| is_due(session, last))?;
        if !requests.is_empty() || (is_due && backoff.remaining().is_zero()) {
            let sender = WalSender::connect(&session.endpoint, OTHER_NAME, &session.stop);
            let backup = sender.and_then(|sender| sender.base_backup(session.request.checkpoint));
            match backup.context(|| "cannot take a base").and_then(|backup| store_base(session, backup)) {
                Ok(()) => backoff.reset(),
                Err(error) if matches!(error.kind(), ErrorKind::Fenced | ErrorKind::Interrupted) => {
                    return Err(error);
                }
                Err(error) if !session.request.follow => *failed.lock() = Err(error),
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
        checks = session.request.follow;
        if checks {
            session.stop.sleep(Request::period(&session.writer.store))?;
        }
    }
    let asked = Instant::now();
    // A role that may only replicate gets what has been flushed.
    let _ = session.endpoint.await_asynchronous_commits(&session.stop);
    let flushed = WalSender::connect(&session.endpoint, OTHER_NAME, &session.stop)?.identify()?.flushed;
    *session.goal.lock() = Some(Goal { asked, flushed });
    Ok(())
}

fn is_due(session: &Session<'_>, generation: &Generation) -> bool {
    let Some(base) = generation.bases.last() else { return true };
    // A base ends by skipping the rest of a segment, which must not call for the next.
    let after = Lsn(base.end.0.next_multiple_of(generation.cluster.segment_size.into()));
    let wal = generation.end.max(session.identity.flushed).since(after);
    let age = session.settings.base_age.unwrap_or_default().duration();
    // A standby's bases are dated by its last commit, so an idle one would never get a younger.
    let is_old = age.is_some_and(|age| base.time.seconds_ago() >= age.as_secs_f64())
        && (!session.identity.standby || generation.time > base.time);
    is_old || wal >= session.settings.base_wal.unwrap_or(base.bytes.max(LEAST_WAL_BYTES))
}

fn store_base(session: &Session<'_>, backup: BaseBackupStream) -> Result<()> {
    let started = Instant::now();
    let start = backup.start;
    let timeline = backup.timeline;
    let phase = session.progress.begin_bytes("taking a base", backup.bytes);
    let mut base_writer = BaseWriter::new(&session.writer);
    let mut asked = Instant::now();
    let received = backup.receive(|part| {
        if let BackupPart::Data(bytes) = part {
            phase.advance(bytes.len() as u64, 0);
            let pause = session.request.max_rate.charge(bytes.len() as u64, asked);
            asked = Instant::now();
            session.stop.sleep(pause)?;
        }
        base_writer.add_part(part)
    });
    let ended = Instant::now();
    let finished = received.and_then(|(end, _)| {
        let (format, first) = session.current(|last| (last.format(), last.start))?;
        if session.history.timeline_at(start) != timeline || format?.segment_start(start) < first {
            return Err(Error::refused(format!(
                "it starts at {start} on timeline {timeline}, outside the archived WAL"
            )));
        }
        base_writer.finish(&session.settings.system, start, timeline, end)
    });
    let mut base = finished.context(|| "cannot take a base")?;
    drop(phase);
    session.base_waits.store(true, Relaxed);
    while session.current(|last| last.end)? < base.end {
        session.stop.sleep(Duration::from_millis(2))?;
    }
    session.base_waits.store(false, Relaxed);
    let checkpoint = base.time;
    let archived = session.current(|last| last.time)?;
    let clock = (*session.clock.lock()).filter(|_| !session.identity.standby);
    base.time = clock.map_or(archived, |clock| clock.when(ended)).max(checkpoint);
    let bytes = DecimalBytes(base.bytes);
    let end = base.end;
    session.writer.commit(&[Action::Time(checkpoint), Action::Base(base.into())])?;
    session.wants_base.store(false, Relaxed);
    session.bases.fetch_add(1, Relaxed);
    tracing::info!(
        "took a base of {bytes} in {:.2} s; it can be restored from {end} on",
        started.elapsed().as_secs_f64()
    );
    Ok(())
}
