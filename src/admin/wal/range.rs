//! Reads the stretch of a log that was asked for.

use std::ops::ControlFlow::{Break, Continue};
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Serialize;

use crate::archive::Archive;
use crate::model::{Error, Lsn, Result, Stop};
use crate::physical::{Record, Version, WalFolder, WalSource, entry_before, scan};
use crate::store::Store;

/// Which WAL to read, and which of its records.
pub struct WalRequest {
    pub path: PathBuf,
    /// `path` as a store, unless it is a file.
    pub store: Option<Store>,
    pub timeline: Option<u32>,
    /// Which generation of an archive.
    pub generation: Option<u32>,
    /// Records that start at or after this.
    pub from: Option<Lsn>,
    /// Records that end at or before this.
    pub to: Option<Lsn>,
    /// As the WAL has it, without its epoch.
    pub xid: Option<u32>,
    pub limit: Option<u64>,
}

/// What has been read.
#[derive(Serialize, JsonSchema)]
pub struct WalExtent {
    /// PostgreSQL's major version.
    pub version: Version,
    /// The cluster's system identifier.
    pub system: String,
    pub segment_size: u32,
    /// The timeline whose history was followed.
    pub timeline: u32,
    pub records: u64,
    /// Where the first record starts.
    pub start: Option<Lsn>,
    /// Where the last record ends.
    pub end: Option<Lsn>,
    /// Where the log ends, if it was read that far.
    pub end_of_log: Option<Lsn>,
    /// A record that is not whole follows the end of the log.
    pub torn: bool,
}

impl WalRequest {
    pub(super) fn read(&self, stop: &Stop, each: impl FnMut(&Record<'_>) -> Result<()>) -> Result<WalExtent> {
        if let Some((from, to)) = self.from.zip(self.to).filter(|(from, to)| from > to) {
            return Err(Error::usage(format!("--from {from} is after --to {to}")));
        }
        if let Some(store) = &self.store
            && (store.is_remote() || Archive::is_at(store)?)
        {
            return self.read_archive(store, stop, each);
        }
        if self.generation.is_some() {
            return Err(Error::usage(format!(
                "--generation needs an archive, which {} is not",
                self.path.display()
            )));
        }
        let mut folder = WalFolder::open(&self.path, self.timeline)?;
        if self.timeline.is_none() && self.from.is_none_or(|from| from < folder.start()) {
            let way_out = "Add that file, or read one timeline at a time with --timeline.";
            folder.require_history().map_err(|error| error.hint(way_out))?;
        }
        let start = folder.start();
        let timeline = folder.history().timeline();
        self.read_source(&mut folder, start, timeline, stop, each)
    }

    fn read_archive(
        &self,
        store: &Store,
        stop: &Stop,
        each: impl FnMut(&Record<'_>) -> Result<()>,
    ) -> Result<WalExtent> {
        let archive = Archive::open(store)?;
        let all = archive.generations().iter();
        let chosen = all.clone().rfind(|generation| {
            self.generation.is_none_or(|number| number == generation.number)
                && self.timeline.is_none_or(|timeline| timeline == generation.line.timeline)
        });
        let Some(generation) = chosen else {
            let number = self.generation.map(|number| format!(" {number}")).unwrap_or_default();
            let timeline = self.timeline.map(|timeline| format!(" that ends on timeline {timeline}"));
            let error =
                Error::refused(format!("{store} has no generation{number}{}", timeline.unwrap_or_default()));
            return Err(all.fold(error, |error, it| {
                error.hint(format!("Generation {} ends on timeline {}.", it.number, it.line.timeline))
            }));
        };
        let reach = generation.format()?.next_record(generation.end);
        if let Some(from) = self.from.filter(|&from| from > reach) {
            return Err(Error::refused(format!("{store} has no WAL at {from}"))
                .hint(format!("Its WAL reaches from {} to {}.", generation.start, generation.end)));
        }
        self.read_source(
            &mut archive.wal(generation)?,
            generation.start,
            generation.line.timeline,
            stop,
            each,
        )
    }

    fn read_source(
        &self,
        source: &mut dyn WalSource,
        oldest: Lsn,
        timeline: u32,
        stop: &Stop,
        mut each: impl FnMut(&Record<'_>) -> Result<()>,
    ) -> Result<WalExtent> {
        let outside = |lsn: Lsn| Error::refused(format!("{} has no WAL at {lsn}", self.path.display()));
        let from = self.from.unwrap_or(oldest);
        let to = self.to.unwrap_or(Lsn(u64::MAX));
        if from.min(to) < oldest {
            return Err(outside(from.min(to)).hint(format!("Its WAL starts at {oldest}.")));
        }
        let format = source.format();
        let limit = self.limit.unwrap_or(u64::MAX);
        let mut records = 0;
        let mut start = None;
        let mut end = None;
        let mut is_done = false;
        let entry = entry_before(source, from)?.max(oldest);
        let scanned = scan(source, entry, stop, |record| {
            if record.lsn >= from && record.end <= to && self.xid.is_none_or(|xid| record.concerns(xid)) {
                each(record)?;
                start.get_or_insert(record.lsn);
                records += 1;
                end = Some(record.end);
            }
            is_done = record.end >= to || records == limit;
            Ok(if is_done { Break(()) } else { Continue(()) })
        })?;
        let furthest = self.to.or(self.from).filter(|_| !is_done);
        match furthest {
            Some(_) if scanned.end == entry && entry > oldest => Err(outside(from)
                .hint(format!("Its WAL starts at {oldest}; without --from you see where it ends."))),
            Some(lsn) if lsn > format.next_record(scanned.end) => {
                Err(outside(lsn).hint(format!("Its WAL reaches from {oldest} to {}.", scanned.end)))
            }
            _ => Ok(WalExtent {
                version: format.version,
                system: format.system.to_string(),
                segment_size: format.segment_size,
                timeline,
                records,
                start,
                end,
                end_of_log: (!is_done).then_some(scanned.end),
                torn: !is_done && scanned.is_torn,
            }),
        }
    }
}
