//! `status` and `log` of an archive.

use std::ops::ControlFlow;

use schemars::JsonSchema;
use serde::Serialize;

use crate::admin::MaxLag;
use crate::archive::service::OTHER_NAME;
use crate::archive::{Archive, Base, Generation, Range};
use crate::model::change::widen_xid;
use crate::model::{Error, Lsn, Result, Stop, Time};
use crate::physical::{Event, scan};
use crate::postgres::{Endpoint, WalSender};

/// A point that can be restored.
#[derive(Clone, Copy, Serialize, JsonSchema)]
pub struct Moment {
    pub lsn: Lsn,
    /// On the source's clock.
    pub time: Time,
}

/// What `status` reports of an archive.
#[derive(Serialize, JsonSchema)]
pub struct ArchiveStatus {
    /// The server that was last read.
    pub source: String,
    pub slot: String,
    /// The number of the last commit.
    pub version: u64,
    /// Whether an archiver is at work. In a bucket, one that was killed counts for ten minutes more.
    pub running: bool,
    /// The newest point that can be restored. This and the next two are null until there is a base.
    pub position: Option<Lsn>,
    /// Everything that had committed by this time is within it.
    pub time: Option<Time>,
    pub lag_seconds: Option<f64>,
    /// The WAL that the server has flushed since. Null without `--source`.
    pub lag_bytes: Option<u64>,
    /// What the archiver keeps.
    pub keep: String,
    /// Oldest first.
    pub generations: Vec<GenerationStatus>,
    pub warnings: Vec<String>,
}

/// An unbroken stretch of WAL, with its base backups.
#[derive(Serialize, JsonSchema)]
pub struct GenerationStatus {
    pub number: u32,
    /// Why it does not continue the one before.
    pub reason: Option<String>,
    /// The cluster's system identifier, and PostgreSQL's major version.
    pub system: String,
    pub postgres: u32,
    pub timeline: u32,
    /// Every point between these two can be restored. They are null while it has no base.
    pub from: Option<Moment>,
    pub to: Option<Moment>,
    pub bases: Vec<BaseStatus>,
    /// Its WAL: how much, in how many ranges, and the room that those take.
    pub wal_bytes: u64,
    pub ranges: usize,
    pub stored_wal_bytes: u64,
}

/// One base backup.
#[derive(Serialize, JsonSchema)]
pub struct BaseStatus {
    /// Its folder in `bases/`.
    pub id: String,
    /// Where its replay begins, and the earliest point that it can be restored to.
    pub start: Lsn,
    pub end: Lsn,
    pub time: Time,
    pub bytes: u64,
    pub stored_bytes: u64,
}

/// A base backup, and the points that are restored from it.
#[derive(Serialize, JsonSchema)]
pub struct LogLine {
    pub generation: u32,
    pub base: BaseStatus,
    pub from: Moment,
    /// Where the next base or the generation ends.
    pub to: Moment,
    /// For a generation's first: why it does not continue the one before.
    pub gap: Option<String>,
}

/// A commit in the archived WAL.
#[derive(Serialize, JsonSchema)]
pub struct ArchivedTransaction {
    pub generation: u32,
    /// Where its commit record ends.
    pub lsn: Lsn,
    /// Its id, with the epoch.
    pub xid: u64,
    pub time: Time,
}

/// The first and the last point that can be restored.
pub(super) fn extent(generation: &Generation) -> Option<(Moment, Moment)> {
    let first = generation.bases.first()?;
    let from = Moment { lsn: first.end, time: first.time };
    let to = Moment { lsn: generation.end, time: generation.time };
    // The archive learns only after a moment that nothing else had committed by the end of a base.
    Some((Moment { time: from.time.min(to.time), ..from }, to))
}

fn base_status(base: &Base) -> BaseStatus {
    let Base { start, end, time, bytes, .. } = *base;
    BaseStatus {
        id: base.id.clone(),
        start,
        end,
        time,
        bytes,
        stored_bytes: base.objects().map(|stored| stored.bytes).sum(),
    }
}

/// Reports on an archive. With a `source`, it also compares the archive's end with the server's WAL.
pub fn status(archive: &Archive, source: Option<&Endpoint>, stop: &Stop) -> Result<ArchiveStatus> {
    let state = &archive.state;
    let settings =
        state.settings.as_ref().ok_or_else(|| Error::malformed("the archive's log names no source"))?;
    let reached = state.generations.iter().rev().find_map(extent).map(|(_, to)| to);
    let mut warnings = Vec::new();
    if state.current().is_none_or(|last| last.bases.is_empty()) {
        warnings.push(
            "a base has yet to be finished, so the server's present state cannot be restored".to_owned(),
        );
    }
    let mut lag_bytes = None;
    if let Some(endpoint) = source {
        let mut sender = WalSender::connect(endpoint, OTHER_NAME, stop)?;
        let identity = sender.identify()?;
        let slot = &settings.slot;
        if identity.system.to_string() != settings.system {
            return Err(Error::refused(format!("{endpoint} is not the cluster that was last archived"))
                .hint("Check --source."));
        }
        if !sender.has_slot(slot)? || sender.has_lost(slot)? {
            warnings.push(format!(
                "the slot {slot} is missing or lost, so the server may drop WAL that is not archived"
            ));
        }
        lag_bytes = reached.map(|reached| identity.flushed.since(reached.lsn));
    }
    let generations = state.generations.iter().map(|generation| GenerationStatus {
        number: generation.number,
        reason: generation.reason.clone(),
        system: generation.cluster.system.clone(),
        postgres: generation.cluster.version,
        timeline: generation.line.timeline,
        from: extent(generation).map(|(from, _)| from),
        to: extent(generation).map(|(_, to)| to),
        bases: generation.bases.iter().map(base_status).collect(),
        wal_bytes: generation.end.since(generation.start),
        ranges: generation.ranges.len(),
        stored_wal_bytes: generation.ranges.iter().map(Range::stored_bytes).sum(),
    });
    Ok(ArchiveStatus {
        source: settings.source.clone(),
        slot: settings.slot.to_string(),
        version: state.version,
        running: archive.has_writer()?,
        position: reached.map(|reached| reached.lsn),
        time: reached.map(|reached| reached.time),
        lag_seconds: reached.map(|reached| reached.time.seconds_ago()),
        lag_bytes,
        keep: settings.keep.map_or("forever".into(), |keep| keep.to_string()),
        generations: generations.collect(),
        warnings,
    })
}

impl ArchiveStatus {
    /// Describes the lag, if it is over `limit`.
    pub fn exceeds(&self, limit: MaxLag) -> Option<String> {
        match (limit, self.lag_seconds, self.lag_bytes) {
            (_, None, _) => Some("the first base has not been finished".into()),
            (MaxLag::Time(most), Some(lag), _) => (lag > most.as_secs_f64())
                .then(|| format!("the archive is {lag:.1} s behind, which is more than {most:?}")),
            (MaxLag::Bytes(most), _, Some(lag)) => (lag > most)
                .then(|| format!("the archive is {lag} bytes of WAL behind, which is more than {most}")),
            (MaxLag::Bytes(_), _, None) => Some("the lag in bytes is not known; give --source".into()),
        }
    }
}

pub fn log(archive: &Archive) -> Vec<LogLine> {
    let mut lines = Vec::new();
    for generation in archive.generations() {
        let Some((_, end)) = extent(generation) else { continue };
        let moment = |base: &Base| Moment { lsn: base.end, time: base.time.min(end.time) };
        lines.extend(generation.bases.iter().enumerate().map(|(at, base)| LogLine {
            generation: generation.number,
            base: base_status(base),
            from: moment(base),
            to: generation.bases.get(at + 1).map_or(end, moment),
            gap: generation.reason.clone().filter(|_| at == 0),
        }));
    }
    lines
}

/// Every commit after each generation's first base, in all databases.
pub fn transactions(
    archive: &Archive,
    stop: &Stop,
    mut each: impl FnMut(&ArchivedTransaction) -> Result<()>,
) -> Result<()> {
    for generation in archive.generations() {
        let Some(base) = generation.bases.first() else { continue };
        let mut near = base.next_xid;
        scan(&mut archive.wal(generation)?, base.start, stop, |record| {
            match record.event()? {
                Some(Event::Checkpoint(checkpoint)) => near = checkpoint.next_xid,
                Some(Event::Commit(commit)) if record.end > base.end => each(&ArchivedTransaction {
                    generation: generation.number,
                    lsn: record.end,
                    xid: widen_xid(commit.xid, near),
                    time: commit.time,
                })?,
                _ => {}
            }
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(())
}
