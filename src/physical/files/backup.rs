//! Opens a backup or a data directory, and finds from where on it can be read.

use std::ops::ControlFlow::{Break, Continue};
use std::path::Path;
use std::sync::Arc;

use super::Files;
use super::folder::Folder;
use super::layout::{Contents, Layout};
use super::live::LiveFiles;
use super::segments::Segments;
use crate::model::{Error, Lsn, Result, Stop};
use crate::physical::{BaseBackup, Event, SegmentName, WalLevel, WalSource, scan};

/// A backup or a data directory that the user has named, with its WAL.
pub struct Backup {
    pub base_backup: Arc<BaseBackup>,
    /// The earliest position at which it can be read. `None` for a running server, which has only its latest.
    pub consistent: Option<Lsn>,
    segments: Segments,
}

/// What `backup_label` says.
struct Label {
    start: Lsn,
    timeline: u32,
    of_standby: bool,
}

impl Backup {
    /// The hint for a data directory that is assumed to be a running server's.
    pub const IF_CRASHED: &str =
        "If the server has crashed instead, give --wal, or take its postmaster.pid away.";

    pub fn is_at(path: &Path) -> bool {
        Layout::at(path).is_some()
    }

    /// Opens the backup at `path`. `archived` is a folder with more of its WAL, in place of any that its layout has.
    pub fn open(path: &Path, archived: Option<&Path>, stop: &Stop) -> Result<Self> {
        let layout =
            Layout::at(path).ok_or_else(|| Error::refused(format!("{} is no backup", path.display())))?;
        let Contents { mut files, own_wal: own, archived_wal } = layout.open(path, stop)?;
        let control = BaseBackup::read_control(&*files)?;
        let label = read_label(&*files)?;
        let mut base_backup =
            BaseBackup::new(Arc::clone(&files), control, label.as_ref().map(|label| label.start))?;
        let is_live =
            label.is_none() && !base_backup.is_settled && is_running(&base_backup, archived.is_some())?;
        if is_live {
            files = Arc::new(LiveFiles::new(Folder::new(path), stop)?);
            base_backup.files = files;
            base_backup.is_live = true;
        }
        if !base_backup.is_settled && base_backup.control.parameters.wal_level == WalLevel::Minimal {
            return Err(Error::refused(format!(
                "{} has wal_level minimal, so its WAL lacks rows",
                path.display()
            ))
            .hint("Start the server, and stop it cleanly; its files can then be read."));
        }
        // The files of a crashed server are consistent only with all of its own WAL.
        let crashed = match &label {
            None if !base_backup.is_settled && !is_live => {
                let mut wal = own.open()?;
                let end = scan(&mut wal, base_backup.start, stop, |_| Ok(Continue(())))?.end;
                Some((end, wal.history().timeline_at(end.previous())))
            }
            _ => None,
        };
        let first = SegmentName::least_with(base_backup.start, base_backup.control.segment_size);
        let folder = archived.or(archived_wal.as_deref());
        let places = folder.map_or(Ok(None), |folder| Segments::archived(folder, first))?;
        let segments = match (places, archived) {
            (Some(places), _) => own.with_archived(places),
            (None, None) => own,
            (None, Some(given)) => {
                return Err(Error::refused(format!(
                    "{} has no segment of WAL from the backup's start on",
                    given.display()
                ))
                .hint("Check --wal, or leave it out to read the backup as of its own end."));
            }
        };
        let mut backup = Self { base_backup: Arc::new(base_backup), consistent: None, segments };
        let consistent = backup.find_consistency(label.as_ref(), crashed, stop)?;
        backup.consistent = (!is_live).then_some(consistent);
        Ok(backup)
    }

    pub fn wal(&self) -> Result<Box<dyn WalSource + '_>> {
        Ok(Box::new(self.segments.open()?))
    }

    /// The position from which the files are consistent. `crashed` is the end of a crashed server's own WAL,
    /// with its timeline.
    fn find_consistency(
        &self,
        label: Option<&Label>,
        crashed: Option<(Lsn, u32)>,
        stop: &Stop,
    ) -> Result<Lsn> {
        let BaseBackup { control, start, files, version, .. } = &*self.base_backup;
        let way_out = "Give the folder of its archived WAL with --wal.";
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
        let history = wal.history().clone();
        let timeline = label.map_or(control.checkpoint.timeline, |label| label.timeline);
        // Pages that one timeline has written cannot be taken onto another.
        let require_timeline = |lsn: Lsn, timeline: u32| {
            match history.timeline_at(lsn) == timeline {
            true => Ok(()),
            false => Err(Error::refused(format!(
                "the newest timeline of the WAL does not continue {}, which is on timeline {timeline} at {lsn}",
                files.name("")
            ))
            .hint("Give a --wal folder without the other timelines, or another backup.")),
        }
        };
        require_timeline(*start, timeline)?;
        reached.into_iter().try_for_each(|(end, timeline)| require_timeline(end.previous(), timeline))?;
        let mut has_checkpoint = false;
        let mut has_ended = !is_primarys;
        let mut found = None;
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
            require_timeline(consistent.previous(), timeline)?;
        }
        Ok(consistent)
    }
}

fn read_label(files: &dyn Files) -> Result<Option<Label>> {
    let Some(bytes) = files.whole("backup_label")? else { return Ok(None) };
    let text = String::from_utf8_lossy(&bytes);
    let name = files.name("backup_label");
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

/// Whether a server is running on the files, which must then be copied before they are used. The server may
/// be on another host, so its lock file is believed, unless its process is not here and the user has given
/// later WAL.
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
        false if is_alive => Err(base_backup.torn_page_refusal()),
        has_page_images => Ok(has_page_images && !has_later_wal),
    }
}
