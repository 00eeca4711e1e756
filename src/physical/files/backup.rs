//! Opens a backup or a data directory, and finds from where on it can be read.

use std::ops::ControlFlow::{Break, Continue};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Files;
use super::folder::Folder;
use super::live::Live;
use super::manifest::Manifest;
use super::segments::Segments;
use super::tar::Tars;
use super::verified::Verified;
use crate::model::{Context, Error, Lsn, Result, Stop};
use crate::physical::codec::plain_name;
use crate::physical::{BaseBackup, ControlFile, Event, SegmentName, Version, WalLevel, WalSource, scan};

pub struct Backup {
    pub base_backup: Arc<BaseBackup>,
    /// The earliest position at which it can be read; none for a running server, which has only its latest.
    pub consistent: Option<Lsn>,
    segments: Segments,
}

/// What `backup_label` says.
struct Label {
    start: Lsn,
    timeline: u32,
    of_standby: bool,
}

fn is_tar(path: &Path) -> bool {
    path.is_file() && plain_name(&path.to_string_lossy()).ends_with(".tar")
}

fn is_base_tar(path: &Path) -> bool {
    path.file_name().is_some_and(|name| plain_name(&name.to_string_lossy()) == "base.tar")
}

impl BaseBackup {
    /// Replay begins at `start`, or else at the last checkpoint.
    pub fn new(files: Arc<dyn Files>, control: ControlFile, start: Option<Lsn>) -> Result<Self> {
        let text = files.whole("PG_VERSION")?.map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned());
        let unknown = || {
            Error::refused(format!(
                "{} is missing, or names no version from 14 to 18",
                files.name("PG_VERSION")
            ))
        };
        let version = Version::new(text.and_then(|text| text.parse().ok()).ok_or_else(unknown)?)
            .context(|| files.name("PG_VERSION"))?;
        if control.block_size != 8192 || control.file_blocks == 0 {
            return Err(Error::refused(format!(
                "{} has pages of {} bytes, and only those of 8192 can be read",
                files.name(""),
                control.block_size
            )));
        }
        let is_settled = start.is_none() && control.checkpoint.shutdown;
        Ok(Self {
            start: start.unwrap_or(control.checkpoint.redo),
            files,
            version,
            control,
            is_settled,
            is_live: false,
        })
    }

    pub(in crate::physical) fn unmendable(&self) -> Error {
        Error::refused(format!("a server is running on {} with full_page_writes off, so a page that is read torn could not be mended", self.files.name("")))
            .hint("Export from the server itself, or from a backup.")
    }

    pub fn read_control(files: &dyn Files) -> Result<ControlFile> {
        let read = || {
            ControlFile::parse(
                &files.whole(ControlFile::PATH)?.ok_or_else(|| Error::refused("it is missing"))?,
            )
        };
        // A running server writes it in place, so one reading can be torn.
        read().or_else(|_| read()).context(|| format!("cannot read {}", files.name(ControlFile::PATH)))
    }
}

impl Backup {
    /// For one that is taken for a running server's.
    pub const IF_CRASHED: &str =
        "If the server has crashed instead, give --wal, or take its postmaster.pid away.";

    pub fn is_at(path: &Path) -> bool {
        let has_tar = || {
            std::fs::read_dir(path)
                .into_iter()
                .flatten()
                .flatten()
                .any(|entry| is_base_tar(&entry.path()) && is_tar(&entry.path()))
        };
        is_tar(path)
            || has_tar()
            || ["PG_VERSION", ControlFile::PATH].iter().any(|name| path.join(name).exists())
    }

    /// `archived` is a folder with more of its WAL.
    pub fn open(path: &Path, archived: Option<&Path>, stop: &Stop) -> Result<Self> {
        let (mut files, own) = open_files(path, stop)?;
        let (control, label) = (BaseBackup::read_control(&*files)?, read_label(&*files)?);
        let mut base_backup =
            BaseBackup::new(Arc::clone(&files), control, label.as_ref().map(|label| label.start))?;
        let is_live =
            label.is_none() && !base_backup.is_settled && is_running(&base_backup, archived.is_some())?;
        if is_live {
            files = Arc::new(Live::new(Folder { root: path.to_owned() }, stop)?);
            (base_backup.files, base_backup.is_live) = (files, true);
        }
        if !base_backup.is_settled && base_backup.control.parameters.wal_level == WalLevel::Minimal {
            return Err(Error::refused(format!(
                "{} has wal_level minimal, so its WAL lacks rows",
                path.display()
            ))
            .hint("Start the server, and stop it cleanly; its files can then be read."));
        }
        // What a crash has left is whole only with all of its own WAL.
        let crashed = match &label {
            None if !base_backup.is_settled && !is_live => {
                let mut wal = own.open()?;
                let end = scan(&mut wal, base_backup.start, stop, |_| Ok(Continue(())))?.end;
                Some((end, wal.history().timeline_at(before(end))))
            }
            _ => None,
        };
        let first = SegmentName::least_with(base_backup.start, base_backup.control.segment_size);
        let segments = match archived {
            Some(archived) => own.with_archived(archived, first)?,
            None => own,
        };
        let mut backup = Self { base_backup: Arc::new(base_backup), consistent: None, segments };
        let consistent = backup.find_consistency(label.as_ref(), crashed, stop)?;
        backup.consistent = (!is_live).then_some(consistent);
        Ok(backup)
    }

    pub fn wal(&self) -> Result<Box<dyn WalSource + '_>> {
        Ok(Box::new(self.segments.open()?))
    }

    /// `crashed` is the end of a crashed server's own WAL, with its timeline.
    fn find_consistency(
        &self,
        label: Option<&Label>,
        crashed: Option<(Lsn, u32)>,
        stop: &Stop,
    ) -> Result<Lsn> {
        let (BaseBackup { control, start, files, version, .. }, way_out) =
            (&*self.base_backup, "Give the folder of its archived WAL with --wal.");
        let mut wal = self.segments.open().map_err(|error| error.without_hints().hint(way_out))?;
        if (wal.format().system, wal.format().version) != (control.system, *version) {
            return Err(Error::refused(format!("the WAL is of another cluster than {}", files.name("")))
                .hint("Check --wal."));
        }
        let way_to_history = "Put the timeline's history file into the --wal folder.";
        if wal.history().timeline_at(*start)
            != label.map_or(control.checkpoint.timeline, |label| label.timeline)
        {
            wal.require_history().map_err(|error| error.hint(way_to_history))?;
        }
        let is_primarys = label.is_some_and(|label| !label.of_standby);
        let recovered = (control.min_recovery_point, control.min_recovery_timeline);
        let reached = crashed.into_iter().chain([recovered]).filter(|&(lsn, _)| !is_primarys && lsn > Lsn(0));
        let least = reached.clone().map(|(lsn, _)| lsn).fold(*start, Lsn::max);
        let (history, timeline) =
            (wal.history().clone(), label.map_or(control.checkpoint.timeline, |label| label.timeline));
        // Pages that one timeline has written cannot be taken onto another.
        let check_line = |lsn: Lsn, timeline: u32| {
            match history.timeline_at(lsn) == timeline {
            true => Ok(()),
            false => Err(Error::refused(format!(
                "the newest timeline of the WAL does not continue {}, which is on timeline {timeline} at {lsn}",
                files.name("")
            ))
            .hint("Give a --wal folder without the other timelines, or another backup.")),
        }
        };
        check_line(*start, timeline)?;
        reached.into_iter().try_for_each(|(end, timeline)| check_line(before(end), timeline))?;
        let (mut has_checkpoint, mut has_ended, mut found) = (false, !is_primarys, None);
        let scanned = scan(&mut wal, *start, stop, |record| {
            match record.event()? {
                Some(Event::Checkpoint(checkpoint)) => has_checkpoint |= checkpoint.redo >= *start,
                Some(Event::BackupEnd { start: began }) => has_ended |= began == *start,
                _ => {}
            }
            found = (has_checkpoint && has_ended && record.end >= least).then_some(record.end);
            Ok(if found.is_some() { Break(()) } else { Continue(()) })
        })?;
        let consistent = found.ok_or_else(|| {
            let segment = wal.format().segment_name(wal.history().timeline_at(scanned.end), scanned.end);
            Error::malformed(format!(
                "the WAL of {} ends at {}, by {segment}, before its files are consistent",
                files.name(""),
                scanned.end
            ))
            .hint(way_out)
        })?;
        if is_primarys {
            check_line(before(consistent), timeline)?;
        }
        Ok(consistent)
    }
}

/// The last byte of what ends there.
fn before(end: Lsn) -> Lsn {
    Lsn(end.0.saturating_sub(1))
}

fn open_files(path: &Path, stop: &Stop) -> Result<(Arc<dyn Files>, Segments)> {
    if path.is_dir() && ["PG_VERSION", ControlFile::PATH].iter().any(|name| path.join(name).exists()) {
        let files = verified(Folder { root: path.to_owned() }, None, stop)?;
        return Ok((files, Segments::InPlace(path.to_owned())));
    }
    let folder = if is_base_tar(path) {
        path.parent().map(|up| up.join("."))
    } else {
        path.is_dir().then(|| path.to_owned())
    };
    let list = |folder: PathBuf| {
        std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()
    };
    let files = folder
        .map_or_else(|| Ok(vec![path.to_owned()]), list)
        .context(|| format!("cannot list {}", path.display()))?;
    let tars = Tars::open(path, &files, stop)?;
    let segments = Segments::in_tars(tars.wal(), path);
    let manifest = files.iter().find(|file| file.ends_with(Manifest::NAME));
    Ok((verified(tars, manifest, stop)?, segments))
}

/// Holds the files to the manifest `beside` them, or else to one among them, as a plain backup and a piped tar have.
fn verified(files: impl Files + 'static, beside: Option<&PathBuf>, stop: &Stop) -> Result<Arc<dyn Files>> {
    let (name, text) = match (beside, files.size(Manifest::NAME)?) {
        (Some(path), _) => {
            let name = path.display().to_string();
            let text = std::fs::read(path).context(|| format!("cannot read {name}"))?;
            (name, text)
        }
        // A server that has run on a backup has made its manifest wrong, and has taken its label away.
        (None, Some(_)) if files.size("backup_label")?.is_some() => (
            files.name(Manifest::NAME),
            files.whole_within(Manifest::NAME, Manifest::MOST_BYTES)?.unwrap_or_default(),
        ),
        _ => return Ok(Arc::new(files)),
    };
    Ok(Arc::new(Verified::new(files, &name, &text, stop)?))
}

fn read_label(files: &dyn Files) -> Result<Option<Label>> {
    let Some(bytes) = files.whole("backup_label")? else { return Ok(None) };
    let (text, name) = (String::from_utf8_lossy(&bytes), files.name("backup_label"));
    let field = |key: &str| text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next());
    if field("INCREMENTAL FROM LSN:").is_some() {
        return Err(Error::refused(format!("{name} is that of an incremental backup"))
            .hint("Make a whole one of it with pg_combinebackup."));
    }
    let read = || {
        Some(Label {
            start: field("START WAL LOCATION:")?.parse().ok()?,
            timeline: field("START TIMELINE:")?.parse().ok()?,
            of_standby: field("BACKUP FROM:") == Some("standby"),
        })
    };
    read().map(Some).ok_or_else(|| Error::malformed(format!("{name} is damaged")))
}

/// Whether the files must be copied before they are used. The server may be on another host, so a lock file is believed
/// unless its process is not here and the user has later WAL.
fn is_running(base_backup: &BaseBackup, has_later_wal: bool) -> Result<bool> {
    let Some(lock) = base_backup.files.whole("postmaster.pid")? else { return Ok(false) };
    let pid = String::from_utf8_lossy(&lock).lines().next().and_then(|pid| pid.parse::<u32>().ok());
    let is_alive = pid.is_some_and(|pid| Path::new(&format!("/proc/{pid}")).exists());
    match base_backup.control.checkpoint.full_page_writes {
        _ if is_alive && has_later_wal => Err(Error::usage(format!(
            "a server is running on {}, so it is read with its own WAL alone",
            base_backup.files.name("")
        ))
        .hint(
            "Leave --wal out. If this is a copy, or the server has crashed, take its postmaster.pid away.",
        )),
        false if is_alive => Err(base_backup.unmendable()),
        is_mended => Ok(is_mended && !has_later_wal),
    }
}
