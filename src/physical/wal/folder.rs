//! WAL in segment files: one alone, a folder of them, or those of a data directory.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::format::SegmentName;
use super::page::{self, PageHeader};
use super::{Scanned, WalFormat, WalSource, tail};
use crate::model::{Context, Error, Lsn, Result};
use crate::physical::{ControlFile, History};

/// Small enough to stay in the processor's cache between the read and the decoding.
const BUFFER: usize = 128 << 10;
const LONGEST_HISTORY: u64 = 16 << 20;
const COMPRESSED: [&str; 6] = [".gz", ".lz4", ".zst", ".zstd", ".bz2", ".xz"];

pub struct WalFolder {
    /// `None` for a segment alone.
    folder: Option<PathBuf>,
    format: WalFormat,
    history: History,
    /// By where they start, and their timeline.
    files: BTreeMap<(Lsn, u32), PathBuf>,
    /// A position that the control file says the log passes.
    passes: Option<Lsn>,
    open: Option<((Lsn, u32), File)>,
    buffer: Vec<u8>,
}

impl WalFolder {
    /// Reads the line of history that leads to `timeline`, or to the newest.
    pub fn open(path: &Path, timeline: Option<u32>) -> Result<Self> {
        let doing = || format!("cannot read {}", path.display());
        if !fs::metadata(path).context(doing)?.is_dir() {
            return Self::of_segment(path, timeline).context(doing);
        }
        let inner = path.join("pg_wal");
        if !inner.is_dir() {
            return Self::of_folder(path, timeline);
        }
        // Read before the segments are listed, so that a running server cannot get ahead of the list.
        let control = read_control(&path.join(ControlFile::PATH))?;
        let mut folder = Self::of_folder(&inner, timeline)?;
        // A base backup's control file is younger than its WAL needs to be.
        let control = control.filter(|_| timeline.is_none() && !path.join("backup_label").exists());
        folder.passes = control
            .map(|control| control.checkpoint_lsn.max(Lsn(control.min_recovery_point.0.saturating_sub(1))));
        Ok(folder)
    }

    fn new(folder: Option<PathBuf>, format: WalFormat, history: History) -> Self {
        Self {
            folder,
            format,
            history,
            files: BTreeMap::new(),
            passes: None,
            open: None,
            buffer: vec![0; BUFFER],
        }
    }

    fn of_segment(path: &Path, wanted: Option<u32>) -> Result<Self> {
        let name = path.file_name().and_then(|name| SegmentName::parse(name.to_str()?)).map(|(name, _)| name);
        let (format, header) = identify(path, name)?;
        let timeline = name.map_or(header.timeline, |name| name.timeline);
        if wanted.is_some_and(|wanted| wanted != timeline) {
            return Err(Error::refused(format!("it is of timeline {timeline}")));
        }
        let mut alone = Self::new(None, format, History::unknown(timeline));
        alone.files.insert((header.address, timeline), path.to_owned());
        Ok(alone)
    }

    fn of_folder(folder: &Path, timeline: Option<u32>) -> Result<Self> {
        let segments = list(folder)?;
        let timelines = || segments.iter().map(|(name, _)| name.timeline);
        let timeline = timeline.or(timelines().max()).unwrap_or(1);
        let history_path = folder.join(History::file_name(timeline));
        let history = match read_small(&history_path, LONGEST_HISTORY)? {
            Some(text) => History::parse(timeline, &text)?,
            None => {
                if timelines().any(|other| other < timeline) && timelines().any(|other| other == timeline) {
                    tracing::warn!(
                        "{} is missing, so earlier timelines are left out",
                        History::file_name(timeline)
                    );
                }
                History::unknown(timeline)
            }
        };
        let ours = segments.iter().filter(|(name, _)| history.timelines().any(|own| own == name.timeline));
        let mut formats = ours.map(|(name, path)| {
            identify(path, Some(*name)).context(|| format!("cannot read {}", path.display()))
        });
        let format = match formats.next() {
            Some(Ok((format, _))) => format,
            // The scan will say what is wrong with the first, if it is needed.
            Some(Err(error)) => formats.find_map(Result::ok).ok_or(error)?.0,
            None if segments.is_empty() => {
                return Err(Error::refused(format!("{} has no WAL", folder.display()))
                    .hint("Give a segment, a folder of segments, a data directory or an archive."));
            }
            None => {
                return Err(Error::refused(format!(
                    "{} has no WAL of timeline {timeline}",
                    folder.display()
                )));
            }
        };
        let mut this = Self::new(Some(folder.to_owned()), format, history);
        this.keep(segments);
        Ok(this)
    }

    /// Keeps the segments that have a part in this line of history.
    fn keep(&mut self, segments: Vec<(SegmentName, PathBuf)>) {
        self.files.clear();
        self.open = None;
        for (name, path) in segments {
            let Some(start) = name.start(&self.format) else { continue };
            let last = Lsn(self.format.segment_end(start).0 - 1);
            let span = self.history.timeline_at(start)..=self.history.timeline_at(last);
            if span.contains(&name.timeline) && self.history.timelines().any(|own| own == name.timeline) {
                self.files.entry((start, name.timeline)).or_insert(path);
            }
        }
    }

    /// Forgets what was open, and sees the files as they are now.
    pub(super) fn refresh(&mut self) -> Result<()> {
        if let Some(folder) = &self.folder {
            self.keep(list(folder)?);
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

    pub(super) fn passes(&self) -> Option<Lsn> {
        self.passes
    }

    /// The starts of the segments after that of `lsn`.
    pub(super) fn segments_after(&self, lsn: Lsn) -> Vec<Lsn> {
        self.files.range((self.format.segment_end(lsn), 0)..).map(|(&(start, _), _)| start).collect()
    }

    /// A new timeline's first segment starts as a copy of its parent's, so the newest file has the most.
    fn find(&self, lsn: Lsn) -> Option<((Lsn, u32), &PathBuf)> {
        let start = self.format.segment_start(lsn);
        let found = self.files.range((start, self.history.timeline_at(lsn))..=(start, u32::MAX)).next_back();
        found.map(|(&key, path)| (key, path))
    }

    /// The file that has `lsn`, or else the one that should.
    pub(super) fn path(&self, lsn: Lsn) -> Result<&Path, PathBuf> {
        self.find(lsn).map(|(_, path)| path.as_path()).ok_or_else(|| {
            let timeline = self.history.timeline_at(Lsn(self.format.segment_end(lsn).0 - 1));
            self.folder.clone().unwrap_or_default().join(self.format.segment_name(timeline, lsn))
        })
    }

    pub(super) fn read_at_most(&mut self, at: Lsn, most: usize) -> Result<&[u8]> {
        let Some((key @ (start, timeline), path)) = self.find(at) else { return Ok(&[]) };
        let path = path.clone();
        let doing = || format!("cannot read {}", path.display());
        let file = match &mut self.open {
            Some((open, file)) if *open == key => file,
            other => match open_segment(&path).context(doing)? {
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

/// In order, and a whole segment before its `.partial`.
fn list(folder: &Path) -> Result<Vec<(SegmentName, PathBuf)>> {
    let doing = || format!("cannot list {}", folder.display());
    let mut segments = Vec::new();
    for entry in fs::read_dir(folder).context(doing)? {
        let entry = entry.context(doing)?;
        if let Some((name, suffix)) = entry.file_name().to_str().and_then(SegmentName::parse) {
            let suffix = suffix.strip_suffix(".partial").unwrap_or(suffix);
            if suffix.is_empty() || COMPRESSED.contains(&suffix) {
                segments.push((name, entry.path()));
            }
        }
    }
    segments.sort();
    Ok(segments)
}

/// `None` if it has gone, as when a running server has recycled it.
fn open_segment(path: &Path) -> Result<Option<File>> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    if COMPRESSED.iter().any(|suffix| name.trim_end_matches(".partial").ends_with(suffix)) {
        return Err(Error::refused("it is compressed").hint("Decompress the segments first."));
    }
    open_file(path)
}

fn open_file(path: &Path) -> Result<Option<File>> {
    // Opening a pipe would wait for ever.
    if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        return Err(Error::refused("it is not a regular file"));
    }
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => Ok(Some(other?)),
    }
}

fn identify(path: &Path, name: Option<SegmentName>) -> Result<(WalFormat, PageHeader)> {
    let mut bytes = Vec::new();
    let file = open_segment(path)?.ok_or_else(|| Error::refused("it has been removed"))?;
    file.take(page::LONG as u64).read_to_end(&mut bytes)?;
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
}

fn read_small(path: &Path, longest: u64) -> Result<Option<Vec<u8>>> {
    let read = || {
        let Some(file) = open_file(path)? else { return Ok(None) };
        let mut bytes = Vec::new();
        if file.take(longest + 1).read_to_end(&mut bytes)? as u64 > longest {
            return Err(Error::malformed(format!("it is longer than {longest} bytes")));
        }
        Ok(Some(bytes))
    };
    read().context(|| format!("cannot read {}", path.display()))
}

fn read_control(path: &Path) -> Result<Option<ControlFile>> {
    let read = || {
        let parsed = read_small(path, ControlFile::LENGTH)?.map(|bytes| ControlFile::parse(&bytes));
        parsed.transpose().context(|| format!("cannot read {}", path.display()))
    };
    // A running server writes it in place, so one reading can be torn.
    read()
        .or_else(|_: Error| read())
        .map_err(|error| error.hint("To read the WAL alone, give the folder pg_wal."))
}
