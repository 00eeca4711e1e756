//! Writes the WAL that a restored server replays, and ends it as a promotion would.
//!
//! The server then needs no recovery settings. It replays what it finds, as after a crash, and is on a timeline of
//! its own before it takes a connection.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::destination::Destination;
use crate::model::{Context, Error, Lsn, Phase, Result, Stop, Time};
use crate::physical::{
    Event, History, Parameters, Promotion, WalFormat, WalLevel, WalSource, blank, end_of_recovery, scan,
};

/// What the WAL of a restore holds.
#[derive(Default)]
pub struct Replayed {
    last_record: Lsn,
    pub last_commit: Option<(u32, Time)>,
    pub parameters: Vec<Parameters>,
    /// Those that it makes, each with the place that it had.
    pub tablespaces: BTreeMap<u32, String>,
}

/// The WAL segments that a restore writes.
pub struct Segments<'a> {
    destination: &'a Destination,
    format: WalFormat,
    /// Of the new timeline.
    history: &'a History,
    open: Option<(PathBuf, File)>,
}

/// A source that ends at `end`, and leaves what is read from it in segments.
struct Copying<'a, 'b> {
    source: &'a mut dyn WalSource,
    segments: &'a mut Segments<'b>,
    end: Lsn,
    phase: &'a Phase,
}

impl<'a> Segments<'a> {
    pub fn new(destination: &'a Destination, format: WalFormat, history: &'a History) -> Self {
        Self { destination, format, history, open: None }
    }

    /// Checks each record on the way. The range ends where a record does.
    pub fn copy(
        &mut self,
        source: &mut dyn WalSource,
        range: Range<Lsn>,
        phase: &Phase,
        stop: &Stop,
    ) -> Result<Replayed> {
        let format = self.format;
        let mut replayed = Replayed::default();
        let mut patches = Vec::new();
        let mut copying = Copying { source, segments: self, end: range.end, phase };
        let scanned = scan(&mut copying, format.segment_start(range.start), stop, |record| {
            match record.event()?.filter(|_| record.lsn >= range.start) {
                Some(Event::Commit(commit)) => replayed.last_commit = Some((commit.xid, commit.time)),
                Some(Event::Parameters(Parameters { wal_level: WalLevel::Minimal, .. })) => {
                    return Err(Error::refused(format!(
                        "wal_level is minimal from {}, so the WAL lacks rows",
                        record.lsn
                    ))
                    .hint(format!("Restore with --at {}, or to a point after a later base.", record.lsn)));
                }
                Some(Event::Parameters(parameters)) => replayed.parameters.push(parameters),
                // Replaying this would write to the original's folder.
                Some(Event::CreateTablespace { oid, path }) => {
                    patches.extend(blank(&format, record));
                    if replayed.tablespaces.insert(oid, String::from_utf8_lossy(&path).into_owned()).is_some()
                    {
                        return Err(Error::refused(format!("two tablespaces have the OID {oid}")).hint(
                            format!("Restore to a point before {}, or after a later base.", record.lsn),
                        ));
                    }
                }
                _ => {}
            }
            Ok(ControlFlow::Continue(()))
        })?;
        replayed.last_record = scanned.last_record.filter(|_| scanned.end == range.end).ok_or_else(|| {
            Error::malformed(format!("the archive's WAL stops at {}, short of {}", scanned.end, range.end))
        })?;
        patches.iter().try_for_each(|(at, bytes)| self.write(*at, bytes))?;
        Ok(replayed)
    }

    /// Opens the new timeline at `end`, and gives the end of its first record.
    pub fn fork(mut self, replayed: &Replayed, end: Lsn, parameters: &Parameters) -> Result<Lsn> {
        let promotion = Promotion {
            last_record: replayed.last_record,
            end,
            old_timeline: self.history.timeline_at(end.previous()),
            new_timeline: self.history.timeline(),
        };
        let mut reached = end;
        for (at, bytes) in end_of_recovery(&self.format, &promotion, parameters.wal_level) {
            self.write(at, &bytes)?;
            reached = at.advance(bytes.len() as u64);
        }
        for timeline in self.history.timelines().skip(1) {
            let text = self.history.of_ancestor(timeline).text();
            self.destination.write(format!("pg_wal/{}", History::file_name(timeline)), text.as_bytes())?;
        }
        Ok(reached)
    }

    /// The bytes lie within one segment, which bears the name of the last timeline to have a part in it.
    fn write(&mut self, at: Lsn, bytes: &[u8]) -> Result<()> {
        let timeline = self.history.timeline_at(self.format.segment_end(at).previous());
        let path = PathBuf::from(format!("pg_wal/{}", self.format.segment_name(timeline, at)));
        let doing = || self.destination.cannot_write(&path);
        let file = match &mut self.open {
            Some((open, file)) if *open == path => file,
            other => {
                let file = match File::options().write(true).open(self.destination.root().join(&path)) {
                    Ok(file) => file,
                    Err(_) => self.destination.create(&path)?,
                };
                // PostgreSQL takes a short segment for the end of the log.
                file.set_len(self.format.segment_size.into()).context(doing)?;
                &mut other.insert((path.clone(), file)).1
            }
        };
        file.write_all_at(bytes, at.since(self.format.segment_start(at))).context(doing)
    }
}

impl WalSource for Copying<'_, '_> {
    fn format(&self) -> WalFormat {
        self.segments.format
    }

    fn read(&mut self, at: Lsn) -> Result<&[u8]> {
        let most = self.end.min(self.format().segment_end(at)).since(at) as usize;
        if most == 0 {
            return Ok(&[]);
        }
        let bytes = self.source.read(at)?;
        let bytes = &bytes[..bytes.len().min(most)];
        self.segments.write(at, bytes)?;
        self.phase.advance(bytes.len() as u64, 0);
        Ok(bytes)
    }
}
