//! Follows an archive as it grows.
//!
//! One capture goes on from poll to poll. Its temporary files grow with the WAL, and it keeps its base from expiring,
//! so another takes over whenever the archive has a newer base or timeline, or a generation that continues this one.

use std::time::{Duration, Instant};

use super::KnownRange;
use super::batches::{Batches, TableSet};
use super::replay::Replay;
use crate::archive::{Archive, Generation};
use crate::model::{Control, Error, ErrorKind, Lsn, Point, Result, Stop};
use crate::physical::Capture;
use crate::source::changes::{ChangeOptions, StreamReport};
use crate::source::physical::files::PhysicalSource;

/// The pause between two polls is this, or ten times as long as the last poll took.
const LEAST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(50);

/// How far a follower can read for now.
pub(super) struct Reach {
    pub position: Lsn,
    /// That is the position of `--to`.
    is_final: bool,
}

/// What ends one capture.
enum Ending {
    Finished,
    /// Another is to go on in these files.
    Renew(PhysicalSource),
}

/// `None` for a backup.
fn generation_of(files: &PhysicalSource) -> Option<(&Archive, &Generation)> {
    let PhysicalSource::Archive { archive, generation } = files else { return None };
    Some((archive, archive.generations().iter().find(|found| Some(found.number) == *generation)?))
}

/// Whether the generation's WAL up to `position` is that of `timeline`, or of an ancestor of it.
fn shares_history(generation: &Generation, timeline: u32, position: Lsn) -> Result<bool> {
    let history = generation.history()?;
    Ok(history.timeline() == timeline || history.end_of(timeline) >= Some(position))
}

fn gap(archive: &Archive, position: Lsn, why: &str) -> Error {
    Error::new(ErrorKind::Gap, format!("{} cannot give the changes after {position}: {why}", archive.store))
        .hint("Everything up to there has been written. Start afresh, with no --from and no folder from before.")
}

/// Fails if the changes up to `position` came from a timeline that the archive has left before there.
pub(super) fn require_timeline(files: &PhysicalSource, timeline: u32, position: Lsn) -> Result<()> {
    match generation_of(files) {
        Some((archive, generation)) if !shares_history(generation, timeline, position)? => {
            Err(gap(archive, position, &format!("its server has left timeline {timeline} before that")))
        }
        _ => Ok(()),
    }
}

pub(super) fn note_timeline(files: &PhysicalSource, report: &StreamReport) -> Result<()> {
    if let Some((_, generation)) = generation_of(files) {
        report.note_timeline(generation.history()?.timeline());
    }
    Ok(())
}

pub(super) fn reach(files: &mut PhysicalSource, options: &ChangeOptions, stop: &Stop) -> Result<Reach> {
    let end = files.resolve(None, stop)?.unwrap_or_default();
    let so_far = Reach { position: end, is_final: false };
    let time = generation_of(files).map(|(_, generation)| generation.time).unwrap_or_default();
    match options.end() {
        None => Ok(so_far),
        Some(Point::Lsn(to)) if to > end => Ok(so_far),
        Some(Point::Time(to)) if to > time => Ok(so_far),
        Some(to) => match files.resolve(Some(to), stop) {
            Err(error)
                if error.kind() == ErrorKind::Refused
                    && matches!(to, Point::Xid(_) | Point::BeforeXid(_)) =>
            {
                Ok(so_far)
            }
            resolved => Ok(Reach { position: resolved?.unwrap_or(end), is_final: true }),
        },
    }
}

/// Gives the `backlog` and then all that follows. Returns at `--to`, or when the stream has fallen short.
pub(super) fn follow(
    mut replay: Replay,
    backlog: &KnownRange,
    options: &ChangeOptions,
    batches: &mut Batches<'_, '_>,
    control: &Control,
) -> Result<Lsn> {
    let mut last = backlog.last.clone();
    let mut position = backlog.end;
    loop {
        let mut capture = replay.capture(last.as_deref().unwrap_or(&replay.first));
        replay.advance(&mut capture, position, batches, control)?;
        batches.table_set = TableSet::Changing;
        let ending = poll(&replay, &mut capture, &mut position, options, batches, control)?;
        last = capture.tables().cloned();
        drop(capture);
        let files = match ending {
            Ending::Finished => return Ok(position),
            Ending::Renew(files) => files,
        };
        let mut table_options = replay.options;
        if let Some(last) = &last {
            table_options.followed = last.exclusions.followed().clone();
        }
        note_timeline(&files, &batches.report)?;
        replay = Replay::new(files, table_options, position, control)?;
    }
}

/// Moves `position` on with the archive.
fn poll(
    replay: &Replay,
    capture: &mut Capture<'_>,
    position: &mut Lsn,
    options: &ChangeOptions,
    batches: &mut Batches<'_, '_>,
    control: &Control,
) -> Result<Ending> {
    let Some((archive, own)) = generation_of(&replay.files) else { return Ok(Ending::Finished) };
    archive.store.wait_out_outages();
    let phase = control.progress.begin("following", 0);
    let stop = batches.replay_stop.clone();
    loop {
        batches.pause(*position)?;
        if batches.report.shortfall().is_some() {
            return Ok(Ending::Finished);
        }
        let polled = Instant::now();
        let latest = Archive::open(&archive.store)?;
        let generation = continuation(&latest, own, *position)?;
        let newest_base = generation.bases.iter().rfind(|base| base.end <= *position);
        let is_outdated = generation.number != own.number
            || generation.history()?.timeline() != own.history()?.timeline()
            || newest_base.is_some_and(|base| base.start > replay.base_backup.start);
        let generation = Some(generation.number);
        let mut files = PhysicalSource::Archive { archive: latest.into(), generation };
        let reach = reach(&mut files, options, &control.stop)?;
        let pause = (10 * polled.elapsed()).clamp(LEAST_PAUSE, LONGEST_PAUSE);
        if reach.is_final && reach.position <= *position {
            return Ok(Ending::Finished);
        } else if capture.tables().is_some_and(|tables| tables.tables.is_empty()) {
            return Err(Error::refused(format!("{} has no selected table any more", archive.store))
                .hint(format!("All their changes have been written, up to {position}.")));
        } else if is_outdated {
            return Ok(Ending::Renew(files));
        } else if reach.position > *position {
            capture.advance(&mut *files.wal()?, reach.position, (&stop, &phase), batches)?;
            *position = reach.position;
            batches.pause(*position)?;
        }
        drop(files);
        while !reach.is_final && polled.elapsed() < pause {
            control.stop.sleep(TICK)?;
            batches.tick()?;
        }
    }
}

/// The newest generation that has the same past as `own` up to `position`, and goes on from there.
fn continuation<'a>(archive: &'a Archive, own: &Generation, position: Lsn) -> Result<&'a Generation> {
    let timeline = own.history()?.timeline();
    let with_base = archive.generations().iter().rev().filter(|generation| !generation.bases.is_empty());
    for (age, generation) in with_base.clone().enumerate() {
        let has_position = generation.bases[0].end <= position && position <= generation.end;
        let goes_on = age == 0 || position < generation.end;
        let is_same_cluster = generation.cluster.system == own.cluster.system;
        if is_same_cluster && has_position && goes_on && shares_history(generation, timeline, position)? {
            return Ok(generation);
        }
    }
    let why = match with_base.clone().next().filter(|newest| newest.number != own.number) {
        Some(Generation { number, reason: Some(reason), .. }) => {
            format!("it has begun generation {number}: {reason}")
        }
        _ => "it no longer has a base before that".into(),
    };
    Err(gap(archive, position, &why))
}
