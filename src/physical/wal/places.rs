//! Finds the files of a log, in folders and among the members of a tar.

use std::fs;
use std::path::{Path, PathBuf};

use super::format::SegmentName;
use super::segment::WalFile;
use crate::model::{Context, Result};
use crate::physical::codec::plain_name;

/// The suffixes of files that lie beside a segment and start with its name.
const OTHER_SUFFIXES: [&str; 5] = [".backup", ".tmp", ".temp", ".ready", ".done"];

/// Where to look for segments and history files.
#[derive(Clone, Default)]
pub struct WalPlaces {
    /// Of two files of one segment, the one in the earlier folder is used.
    pub folders: Vec<PathBuf>,
    /// Members of tar files, which are used only if no folder has the segment.
    pub members: Vec<WalFile>,
    /// What messages call them all.
    pub shown: PathBuf,
    /// Earlier segments do not matter.
    pub first: SegmentName,
}

/// The files that have been found.
#[derive(Default)]
pub(super) struct Listing {
    /// The segments in order. Of one segment's files, the best comes first.
    pub segments: Vec<(SegmentName, WalFile)>,
    pub histories: Vec<WalFile>,
}

impl WalPlaces {
    /// A folder of segments, a server's folder of Barman, or a stanza's in the archive of pgBackRest.
    pub fn folder(path: &Path) -> Self {
        let folders = if path.join("wals").is_dir() {
            // The newest segments wait in the last two until Barman's next round.
            ["", "wals", "incoming", "streaming"]
                .iter()
                .map(|name| path.join(name))
                .filter(|own| own.is_dir())
                .collect()
        } else {
            vec![newest_cluster(path).unwrap_or_else(|| path.to_owned())]
        };
        Self { folders, shown: path.to_owned(), ..Self::default() }
    }

    pub fn has_segments(&self) -> Result<bool> {
        self.list().map(|listing| !listing.segments.is_empty())
    }

    pub(super) fn list(&self) -> Result<Listing> {
        let mut listing = Listing::default();
        for folder in &self.folders {
            listing.add(files_in(folder, true)?, self.first);
        }
        listing.add(self.members.clone(), self.first);
        listing.segments.sort_by_key(|(name, _)| *name);
        Ok(listing)
    }
}

impl Listing {
    fn add(&mut self, files: Vec<WalFile>, first: SegmentName) {
        let mut ranked = Vec::new();
        for file in files {
            let whole = file_name(&file.path);
            match SegmentName::parse(&whole) {
                Some((name, suffix))
                    if name >= first && !OTHER_SUFFIXES.iter().any(|other| suffix.contains(other)) =>
                {
                    // Any other suffix may be that of a file about the segment, such as its checksum.
                    let is_odd = !suffix.is_empty() && plain_name(suffix) == suffix && !file.is_partial();
                    ranked.push(((is_odd, file.is_partial(), whole.clone()), name, file));
                }
                None if plain_name(&whole).ends_with(".history") => self.histories.push(file),
                _ => {}
            }
        }
        ranked.sort_by(|one, other| one.0.cmp(&other.0));
        self.segments.extend(ranked.into_iter().map(|(_, name, file)| (name, file)));
    }

    pub fn history(&self, name: &str) -> Option<&WalFile> {
        self.histories.iter().find(|file| plain_name(&file_name(&file.path)) == name)
    }
}

/// A stanza of pgBackRest has a folder for each of its clusters, named for the version and a count: `17-2`.
fn newest_cluster(stanza: &Path) -> Option<PathBuf> {
    let entries = fs::read_dir(stanza).ok().filter(|_| stanza.join("archive.info").is_file())?;
    let counted = |path: PathBuf| Some((file_name(&path).split_once('-')?.1.parse::<u32>().ok()?, path));
    entries.flatten().filter_map(|entry| counted(entry.path())).max().map(|(_, path)| path)
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// Barman and pgBackRest keep segments in subfolders, each named for the first 16 digits of theirs.
fn files_in(folder: &Path, with_subfolders: bool) -> Result<Vec<WalFile>> {
    let doing = || format!("cannot list {}", folder.display());
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).context(doing)? {
        let path = entry.context(doing)?.path();
        let name = file_name(&path);
        if with_subfolders
            && name.len() == 16
            && name.bytes().all(|digit| digit.is_ascii_hexdigit())
            && path.is_dir()
        {
            files.extend(files_in(&path, false)?);
        } else {
            files.push(WalFile::at(&path));
        }
    }
    Ok(files)
}
