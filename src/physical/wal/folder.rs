//! WAL in segment files: one alone, a folder of them, or those of a data directory.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::format::SegmentName;
use super::page::{self, PageHeader};
use super::segment::{OpenFile, open_regular};
use super::{Scanned, WalFile, WalFormat, WalPlaces, WalSource, tail};
use crate::model::{Context, Error, Lsn, Result};
use crate::physical::{ControlFile, History};

/// Small enough to stay in the processor's cache between the read and the decoding.
const BUFFER: usize = 128 << 10;
const LONGEST_HISTORY: usize = 16 << 20;

/// The segment files of one timeline and its ancestors.
pub struct WalFolder {
    /// `None` for a single segment.
    places: Option<WalPlaces>,
    format: WalFormat,
    history: History,
    /// There are segments of earlier timelines, but no history file that says where those ended.
    lacks_history: bool,
    /// The segments, by where they start and their timeline.
    files: BTreeMap<(Lsn, u32), WalFile>,
    /// A position that the WAL passes, according to the control file.
    known_to_pass: Option<Lsn>,
    open: Option<((Lsn, u32), OpenFile)>,
    buffer: Vec<u8>,
}

impl WalFolder {
    /// Opens a segment, a folder or a data directory, for `timeline` or else the newest timeline.
    pub fn open(path: &Path, timeline: Option<u32>) -> Result<Self> {
        let doing = || format!("cannot read {}", path.display());
        if !fs::metadata(path).context(doing)?.is_dir() {
            return Self::of_segment(path, timeline);
        }
        let inner = path.join("pg_wal");
        if !inner.is_dir() {
            return Self::of_places(WalPlaces::folder(path), timeline);
        }
        // Read before the segments are listed, so that a running server cannot get ahead of the list.
        let control = read_control(&path.join(ControlFile::PATH))?;
        let mut folder = Self::of_places(WalPlaces::folder(&inner), timeline)?;
        // A base backup's control file is younger than its WAL needs to be.
        let control = control.filter(|_| timeline.is_none() && !path.join("backup_label").exists());
        folder.known_to_pass =
            control.map(|control| control.checkpoint_lsn.max(control.min_recovery_point.previous()));
        Ok(folder)
    }

    fn new(places: Option<WalPlaces>, format: WalFormat, history: History) -> Self {
        Self {
            places,
            format,
            history,
            lacks_history: false,
            files: BTreeMap::new(),
            known_to_pass: None,
            open: None,
            buffer: vec![0; BUFFER],
        }
    }

    fn of_segment(path: &Path, wanted: Option<u32>) -> Result<Self> {
        let name = path.file_name().and_then(|name| SegmentName::parse(name.to_str()?)).map(|(name, _)| name);
        let file = WalFile::at(path);
        let (format, header) = identify(&file, name)?;
        let timeline = name.map_or(header.timeline, |name| name.timeline);
        if wanted.is_some_and(|wanted| wanted != timeline) {
            return Err(Error::refused(format!("it is of timeline {timeline}")).context(file.cannot_read()));
        }
        let mut alone = Self::new(None, format, History::unknown(timeline));
        alone.files.insert((header.address, timeline), file);
        Ok(alone)
    }

    pub fn of_places(places: WalPlaces, timeline: Option<u32>) -> Result<Self> {
        let listing = places.list()?;
        let timelines = || listing.segments.iter().map(|(name, _)| name.timeline);
        let timeline = timeline.or(timelines().max()).unwrap_or(1);
        let text = listing.history(&History::file_name(timeline)).map(read_history).transpose()?.flatten();
        let lacks_history = text.is_none() && timelines().any(|other| other < timeline);
        let history = text.map_or(Ok(History::unknown(timeline)), |text| History::parse(timeline, &text))?;
        let ours =
            listing.segments.iter().filter(|(name, _)| history.timelines().any(|own| own == name.timeline));
        let mut formats = ours.map(|(name, file)| identify(file, Some(*name)));
        let shown = places.shown.display();
        let format = match formats.next() {
            Some(Ok((format, _))) => format,
            // The scan will say what is wrong with the first, if it is needed.
            Some(Err(error)) => formats.find_map(Result::ok).ok_or(error)?.0,
            None if listing.segments.is_empty() => {
                return Err(Error::refused(format!("{shown} has no WAL"))
                    .hint("Give a segment, a folder of segments, a data directory or an archive."));
            }
            None => return Err(Error::refused(format!("{shown} has no WAL of timeline {timeline}"))),
        };
        let mut folder = Self { lacks_history, ..Self::new(Some(places), format, history) };
        folder.index_segments(listing.segments);
        Ok(folder)
    }

    /// Fails if segments of earlier timelines are left out, for want of a history file.
    pub fn require_history(&self) -> Result<()> {
        let timeline = self.history.timeline();
        match self.places.as_ref().filter(|_| self.lacks_history) {
            Some(places) => Err(Error::refused(format!(
                "{} is missing, which joins timeline {timeline} to the earlier ones there",
                places.shown.join(History::file_name(timeline)).display()
            ))),
            None => Ok(()),
        }
    }

    /// Keeps the segments that are part of this timeline's history.
    fn index_segments(&mut self, segments: Vec<(SegmentName, WalFile)>) {
        self.files.clear();
        self.open = None;
        for (name, file) in segments {
            let Some(start) = name.start(&self.format) else { continue };
            let last = self.format.segment_end(start).previous();
            let span = self.history.timeline_at(start)..=self.history.timeline_at(last);
            if span.contains(&name.timeline) && self.history.timelines().any(|own| own == name.timeline) {
                self.files.entry((start, name.timeline)).or_insert(file);
            }
        }
    }

    /// Forgets what was open, and sees the files as they are now.
    pub(super) fn refresh(&mut self) -> Result<()> {
        if let Some(places) = &self.places {
            self.index_segments(places.list()?.segments);
        }
        Ok(())
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    /// Where the oldest segment starts.
    pub fn start(&self) -> Lsn {
        self.files.keys().next().map_or(Lsn(0), |&(start, _)| start)
    }

    pub(super) fn known_to_pass(&self) -> Option<Lsn> {
        self.known_to_pass
    }

    /// The starts of the segments after that of `lsn`.
    pub(super) fn segments_after(&self, lsn: Lsn) -> Vec<Lsn> {
        self.files.range((self.format.segment_end(lsn), 0)..).map(|(&(start, _), _)| start).collect()
    }

    /// The segment that has `lsn`. A new timeline's first segment starts as a copy of its parent's, so the
    /// newest is best.
    fn find(&self, lsn: Lsn) -> Option<((Lsn, u32), &WalFile)> {
        let start = self.format.segment_start(lsn);
        let found = self.files.range((start, self.history.timeline_at(lsn))..=(start, u32::MAX)).next_back();
        found.map(|(&key, file)| (key, file))
    }

    /// The file that has `lsn`, or else the path of the one that should.
    pub(super) fn file(&self, lsn: Lsn) -> Result<&WalFile, PathBuf> {
        self.find(lsn).map(|(_, file)| file).ok_or_else(|| {
            let timeline = self.history.timeline_at(self.format.segment_end(lsn).previous());
            let folder = self.places.as_ref().map(|places| places.shown.clone()).unwrap_or_default();
            folder.join(self.format.segment_name(timeline, lsn))
        })
    }

    pub(super) fn read_at_most(&mut self, at: Lsn, most: usize) -> Result<&[u8]> {
        let Some((key @ (start, timeline), found)) = self.find(at) else { return Ok(&[]) };
        let found = found.clone();
        let doing = || found.cannot_read();
        let file = match &mut self.open {
            Some((open, file)) if *open == key => file,
            other => match found.open().context(doing)? {
                Some(file) => &mut other.insert((key, file)).1,
                None => return Ok(&[]),
            },
        };
        let end = self.format.segment_end(at).min(self.history.end_of(timeline).unwrap_or(Lsn(u64::MAX)));
        let buffer = &mut self.buffer[..most.min(BUFFER).min(end.since(at) as usize)];
        let length = file.read_at(buffer, at.since(start)).context(doing)?;
        Ok(&buffer[..length])
    }
}

impl WalSource for WalFolder {
    fn format(&self) -> WalFormat {
        self.format
    }

    fn read(&mut self, at: Lsn) -> Result<&[u8]> {
        self.read_at_most(at, BUFFER)
    }

    fn confirm_end(&mut self, scanned: &Scanned) -> Result<()> {
        tail::confirm_end(self, scanned)
    }
}

fn identify(file: &WalFile, name: Option<SegmentName>) -> Result<(WalFormat, PageHeader)> {
    let head = file.head(page::LONG)?;
    let parse = || {
        let bytes = head.ok_or_else(|| Error::refused("it has been removed"))?;
        if bytes.iter().all(|&byte| byte == 0) {
            return Err(Error::refused("no WAL has been written to it"));
        }
        let header = PageHeader::parse(&bytes).context(|| "it is not a segment of WAL")?;
        let format = header.format()?;
        if format.segment_start(header.address) != header.address {
            return Err(Error::malformed(format!("its first page has the address {}", header.address)));
        }
        if name.is_some_and(|name| name.start(&format) != Some(header.address)) {
            return Err(Error::refused(format!(
                "it holds the WAL from {}, which its name does not say",
                header.address
            ))
            .hint("A server renames old segments to use them again, and has not yet written to this one."));
        }
        Ok((format, header))
    };
    parse().context(|| file.cannot_read())
}

fn read_history(file: &WalFile) -> Result<Option<Vec<u8>>> {
    match file.head(LONGEST_HISTORY + 1)? {
        Some(bytes) if bytes.len() > LONGEST_HISTORY => {
            Err(Error::malformed(format!("it is longer than {LONGEST_HISTORY} bytes"))
                .context(file.cannot_read()))
        }
        other => Ok(other),
    }
}

/// Reads the control file as it is. It starts with the system identifier, which could pass for a codec's
/// magic number.
fn read_control_bytes(path: &Path) -> Result<Option<Vec<u8>>> {
    let Some(file) = open_regular(path)? else { return Ok(None) };
    let mut bytes = Vec::new();
    file.take(ControlFile::LENGTH).read_to_end(&mut bytes)?;
    Ok(Some(bytes))
}

fn read_control(path: &Path) -> Result<Option<ControlFile>> {
    let read = || {
        let parsed = read_control_bytes(path)?.map(|bytes| ControlFile::parse(&bytes));
        parsed.transpose()
    };
    // A running server writes it in place, so one reading can be torn.
    read()
        .or_else(|_: Error| read())
        .context(|| format!("cannot read {}", path.display()))
        .map_err(|error| error.hint("To read the WAL alone, give the folder pg_wal."))
}
