//! Writes a data directory that holds the transactions up to a point.
//!
//! The parts, in the order in which they run:
//!
//! - `point`: finds where the restored WAL ends.
//! - `destination`: the folders that are filled, and emptied again on a failure.
//! - `log`: writes the WAL. It comes first, since that proves its continuity and shows every tablespace.
//! - `tablespaces`: gives each a place that is not the original's.
//! - `unpack`: writes the files of the base backup.
//! - `settings`: changes the settings files, which `conf` parses.

mod conf;
mod destination;
mod log;
pub(super) mod point;
mod settings;
mod tablespaces;
mod unpack;

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Serialize;

use self::destination::Destination;
use self::log::Segments;
pub use self::tablespaces::Mapping;
use self::tablespaces::TablespaceReport;
use super::format::{Archive, Base, BaseReader, Generation};
use crate::model::{Context, Control, Error, ErrorKind, Lsn, Point, Result, Time};
use crate::physical::{ControlFile, Version, WalFormat};
use crate::store::Store;
pub use point::{require_newest_base, resolve};

/// What is to be restored, and where.
pub struct RestoreRequest {
    pub archive: Store,
    pub folder: PathBuf,
    pub at: Option<Point>,
    pub generation: Option<u32>,
    pub mappings: Vec<Mapping>,
    /// Whether to wait until all is on disk.
    pub is_durable: bool,
}

/// What a restore has written.
#[derive(Serialize, JsonSchema)]
pub struct RestoreReport {
    pub folder: String,
    /// The major version of PostgreSQL that can start it.
    pub version: Version,
    pub generation: u32,
    /// The id of the base that it is made from.
    pub base: String,
    /// It has every transaction whose commit record ends at or before this.
    pub position: Lsn,
    /// The last commit that is replayed onto the base.
    pub last_commit: Option<LastCommit>,
    /// The new timeline, on which the server starts.
    pub timeline: u32,
    pub base_bytes: u64,
    /// What the server replays when it first starts.
    pub wal_bytes: u64,
    pub tablespaces: Vec<TablespaceReport>,
    /// The original's settings that have been turned off.
    pub settings_turned_off: Vec<String>,
}

/// The last transaction that a restore holds.
#[derive(Serialize, JsonSchema)]
pub struct LastCommit {
    /// Without its epoch.
    pub xid: u32,
    pub time: Time,
}

/// Why one base backup did not lead to a restore.
enum Failure {
    /// The base is damaged, and an earlier base may do.
    OfBase(Error),
    Other(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

fn of_base(error: Error) -> Failure {
    if error.kind() == ErrorKind::Malformed { Failure::OfBase(error) } else { Failure::Other(error) }
}

pub fn restore(request: &RestoreRequest, control: &Control) -> Result<RestoreReport> {
    let archive = Archive::open(&request.archive)?;
    for folder in request.mappings.iter().map(|mapping| &mapping.to).chain([&request.folder]) {
        destination::check_empty(folder)?;
        request.archive.local_root().map_or(Ok(()), |archive| destination::check_apart(folder, archive))?;
    }
    let (generation, end) = point::resolve(&archive, request.generation, request.at, &control.stop)?;
    let restore = Restore { request, archive: &archive, generation, end, control };
    let mut bases = generation.bases.iter().rev().filter(|base| base.end <= end).peekable();
    while let Some(base) = bases.next() {
        match restore.restore_base(base) {
            Ok(report) => return Ok(report),
            Err(Failure::OfBase(error)) if bases.peek().is_some() => {
                tracing::warn!("{}; trying the base before it", error.message())
            }
            Err(Failure::OfBase(error) | Failure::Other(error)) => return Err(error),
        }
    }
    Err(Error::malformed(format!("{} has no base before {end}", request.archive)))
}

struct Restore<'a> {
    request: &'a RestoreRequest,
    archive: &'a Archive,
    generation: &'a Generation,
    end: Lsn,
    control: &'a Control,
}

impl Restore<'_> {
    fn restore_base(&self, base: &Base) -> Result<RestoreReport, Failure> {
        let Self { request, archive, generation, end, control } = *self;
        let format = generation.format()?;
        let files = archive.base(base).map_err(of_base)?;
        let control_file =
            read_control(&files, &format).context(|| format!("base {}", base.id)).map_err(of_base)?;
        let highest = archive.generations().iter().map(|generation| generation.line.timeline).max();
        let timeline =
            highest.unwrap_or(0).checked_add(1).ok_or_else(|| Error::refused("no timeline is left"))?;
        let history = generation.history()?.fork(timeline, end);

        let mut destination = Destination::claim(&request.folder)?;
        let phase =
            control.progress.begin_bytes("restoring", base.bytes.saturating_add(end.since(base.start)));
        let mut segments = Segments::new(&destination, format, &history);
        let replayed =
            segments.copy(&mut archive.wal(generation)?, base.start..end, &phase, &control.stop)?;
        let limits =
            replayed.parameters.iter().fold(control_file.parameters, |all, later| all.raised_to(later));
        let consistent = segments.fork(&replayed, end, &limits)?;

        let mut all = tablespaces::of_base(base, files.members());
        all.extend(replayed.tablespaces);
        let inner = format!("PG_{}_{}", format.version, control_file.catalog_version);
        let tablespaces = tablespaces::place(&mut destination, all, &inner, &request.mappings)?;
        unpack::unpack(&files, &destination, &phase, control).map_err(of_base)?;
        let report = RestoreReport {
            folder: destination.root().display().to_string(),
            version: format.version,
            generation: generation.number,
            base: base.id.clone(),
            position: end,
            last_commit: replayed.last_commit.map(|(xid, time)| LastCommit { xid, time }),
            timeline,
            base_bytes: base.bytes,
            wal_bytes: end.since(base.start),
            tablespaces,
            settings_turned_off: settings::detach(&destination, &limits)?,
        };
        destination.finish(
            &control_file.recovering_to(consistent, timeline),
            request.is_durable,
            &control.stop,
        )?;
        Ok(report)
    }
}

fn read_control(files: &BaseReader, format: &WalFormat) -> Result<ControlFile> {
    let bytes = files.file(ControlFile::PATH)?.ok_or_else(|| Error::malformed("it has no control file"))?;
    let control = ControlFile::parse(&bytes).context(|| ControlFile::PATH)?;
    if (control.system, control.segment_size) != (format.system, format.segment_size) {
        return Err(Error::malformed("it is of another cluster than its WAL"));
    }
    Ok(control)
}
