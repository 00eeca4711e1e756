//! The files of a pgBackRest backup. Each is checked when it is first opened, and a compressed one is then
//! unpacked into a temporary file that has no name.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use ring::digest::{self, SHA1_FOR_LEGACY_USE_ONLY};

use super::manifest::StoredFile;
use crate::model::{Context, Error, ErrorKind, Result, Stop, using_temporary_file};
use crate::physical::codec::{Codec, SUFFIXES};
use crate::physical::extent::Extent;
use crate::physical::files::tar::member_reader;
use crate::physical::files::{Files, Reader, name_within};

const BUFFER_BYTES: usize = 256 << 10;

/// The cluster's files, as a full backup has them.
pub struct RepositoryFiles {
    root: PathBuf,
    /// Without a manifest, each file is looked for under its own name and a suffix.
    has_manifest: bool,
    entries: Mutex<HashMap<String, Arc<Entry>>>,
    spool: Arc<File>,
    spool_end: AtomicU64,
    stop: Stop,
}

struct Entry {
    stored: StoredFile,
    /// Other readers wait for the thread that checks it.
    state: Mutex<State>,
}

enum State {
    Unchecked,
    /// It is not compressed, and is read where it lies.
    Checked,
    Unpacked(Extent),
}

impl Entry {
    fn new(stored: StoredFile) -> Arc<Self> {
        Arc::new(Self { stored, state: Mutex::new(State::Unchecked) })
    }
}

impl RepositoryFiles {
    /// `listed` are the files of the manifest in `folder`.
    pub fn new(folder: &Path, listed: HashMap<String, StoredFile>, stop: &Stop) -> Result<Self> {
        Ok(Self {
            root: folder.to_owned(),
            has_manifest: true,
            entries: Mutex::new(
                listed.into_iter().map(|(path, stored)| (path, Entry::new(stored))).collect(),
            ),
            spool: Arc::new(tempfile::tempfile().context(using_temporary_file)?),
            spool_end: AtomicU64::new(0),
            stop: stop.clone(),
        })
    }

    /// For a `pg_data` by itself, whose files have only the checksums of their compression.
    pub fn without_manifest(data: &Path, stop: &Stop) -> Result<Self> {
        Ok(Self { has_manifest: false, ..Self::new(data, HashMap::new(), stop)? })
    }

    fn entry(&self, path: &str) -> Result<Option<Arc<Entry>>> {
        let known = self.entries.lock().get(path).cloned();
        if known.is_some() || self.has_manifest {
            return Ok(known);
        }
        let mut names = SUFFIXES.iter().chain(&[""]).map(|suffix| format!("{path}{suffix}"));
        let Some(name) = names.find(|name| self.root.join(name).is_file()) else { return Ok(None) };
        let is_compressed = name != path;
        let mut stored = StoredFile {
            path: name.into(),
            offset: 0,
            stored_size: u64::MAX,
            is_compressed,
            size: 0,
            sha1: None,
        };
        stored.size = self.read_through(&stored, |_, _| Ok(()))?;
        Ok(Some(Arc::clone(self.entries.lock().entry(path.into()).or_insert_with(|| Entry::new(stored)))))
    }

    fn stored_bytes(&self, stored: &StoredFile) -> io::Result<Extent> {
        let file = Arc::new(File::open(self.root.join(&stored.path))?);
        Ok(Extent { file, start: stored.offset, size: stored.stored_size })
    }

    /// Passes each piece of the unpacked file to `each`, with its offset. Returns the file's size.
    fn read_through(
        &self,
        stored: &StoredFile,
        mut each: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<u64> {
        let mut read = || {
            let bytes = self.stored_bytes(stored)?;
            let mut source: Box<dyn Read> = match stored.is_compressed {
                // In bundles and blocks, `gz` can be zlib's format, which has no magic number.
                true => Codec::of(&bytes)?.unwrap_or(Codec::Zlib).decoder(bytes)?,
                false => Box::new(bytes),
            };
            let mut buffer = vec![0; BUFFER_BYTES];
            let mut size = 0;
            loop {
                self.stop.check()?;
                match source.read(&mut buffer) {
                    Ok(0) => return Ok(size),
                    Ok(length) => {
                        each(size, &buffer[..length])?;
                        size += length as u64;
                    }
                    Err(error) if error.raw_os_error().is_some() => return Err(error.into()),
                    Err(error) => {
                        return Err(Error::malformed(format!("its compressed data is damaged: {error}")));
                    }
                }
            }
        };
        read().context(|| format!("cannot read {}", self.root.join(&stored.path).display()))
    }

    /// Holds a file to its size and its checksum.
    fn check(&self, path: &str, stored: &StoredFile) -> Result<State> {
        let differs = || {
            Error::malformed(format!(
                "{} does not have the size and checksum that backup.manifest gives it",
                self.name(path)
            ))
        };
        let start = stored.is_compressed.then(|| self.spool_end.fetch_add(stored.size, Ordering::Relaxed));
        let mut sum = digest::Context::new(&SHA1_FOR_LEGACY_USE_ONLY);
        let size = self.read_through(stored, |offset, piece| {
            // The room after it is another file's.
            if offset + piece.len() as u64 > stored.size {
                return Err(differs());
            }
            sum.update(piece);
            start.map_or(Ok(()), |start| {
                self.spool.write_all_at(piece, start + offset).context(using_temporary_file)
            })
        })?;
        let sum = sum.finish();
        if size != stored.size || stored.sha1.as_ref().is_some_and(|sha1| sha1 != sum.as_ref()) {
            return Err(differs());
        }
        Ok(start.map_or(State::Checked, |start| {
            State::Unpacked(Extent { file: Arc::clone(&self.spool), start, size })
        }))
    }

    fn contents(&self, path: &str, entry: &Entry) -> Result<Extent> {
        // A bundle leaves out the files that are empty.
        if entry.stored.size == 0 {
            return Ok(Extent { file: Arc::clone(&self.spool), start: 0, size: 0 });
        }
        let mut state = entry.state.lock();
        if let State::Unchecked = *state {
            *state = self.check(path, &entry.stored).map_err(|error| match error.kind() {
                ErrorKind::Malformed => error.hint("Use another backup, or leave its table out with -T."),
                _ => error,
            })?;
        }
        match &*state {
            State::Unpacked(extent) => Ok(extent.clone()),
            _ => self.stored_bytes(&entry.stored).context(|| format!("cannot read {}", self.name(path))),
        }
    }
}

impl Files for RepositoryFiles {
    fn name(&self, path: &str) -> String {
        name_within(&self.root, path)
    }

    fn size(&self, path: &str) -> Result<Option<u64>> {
        Ok(self.entry(path)?.map(|entry| entry.stored.size))
    }

    fn open(&self, path: &str) -> Result<Reader<'_>> {
        let contents = self.entry(path)?.map(|entry| self.contents(path, &entry)).transpose()?;
        member_reader(contents, self.name(path))
    }
}
