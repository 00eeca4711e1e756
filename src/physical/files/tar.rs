//! A backup in tar files. A plain one is read in place, and a compressed one is unpacked into a temporary file.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::manifest::Manifest;
use super::{Files, Reader};
use crate::model::{Context, Error, Result, Stop};

pub const COMPRESSIONS: [&str; 3] = [".gz", ".lz4", ".zst"];

pub struct Tars {
    place: PathBuf,
    /// The file that has each member, its offset there and its size.
    members: HashMap<String, (Arc<File>, u64, u64)>,
    manifest: Manifest,
}

/// The name without the suffix of its compression, and that.
pub fn split_compression(name: &str) -> (&str, &str) {
    COMPRESSIONS.iter().find_map(|&suffix| Some((name.strip_suffix(suffix)?, suffix))).unwrap_or((name, ""))
}

pub fn decompressed(file: File, compression: &str) -> io::Result<Box<dyn Read>> {
    let file = BufReader::with_capacity(256 << 10, file);
    Ok(match compression {
        ".gz" => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        ".lz4" => Box::new(lz4_flex::frame::FrameDecoder::new(file)),
        ".zst" => Box::new(zstd::Decoder::with_buffer(file)?),
        _ => Box::new(file),
    })
}

impl Tars {
    /// Takes the tar files among these, and puts the WAL that they have into `wal`.
    pub fn open(
        place: &Path,
        files: &[PathBuf],
        manifest: Manifest,
        wal: &Path,
        stop: &Stop,
    ) -> Result<Self> {
        let mut tars = Self { place: place.to_owned(), members: HashMap::new(), manifest };
        for path in files {
            let (name, compression) =
                split_compression(path.file_name().and_then(|name| name.to_str()).unwrap_or_default());
            let prefix = match name.strip_suffix(".tar") {
                Some("pg_wal") => "pg_wal/".into(),
                Some(oid) if oid.parse::<u32>().is_ok() => format!("pg_tblspc/{oid}/"),
                Some(other) if other == "base" || path == place => String::new(),
                _ => continue,
            };
            tars.add(path, compression, &prefix, wal, stop)
                .context(|| format!("cannot read {}", path.display()))?;
        }
        Ok(tars)
    }

    fn add(&mut self, path: &Path, compression: &str, prefix: &str, wal: &Path, stop: &Stop) -> Result<()> {
        let file = File::open(path)?;
        if compression.is_empty() {
            let (length, file) = (file.metadata()?.len(), Arc::new(file));
            return self.add_members(
                ::tar::Archive::new(&*file).entries_with_seek()?,
                prefix,
                wal,
                stop,
                |entry| {
                    let start = entry.raw_file_position();
                    match start.saturating_add(entry.size()) <= length {
                        true => Ok((Arc::clone(&file), start)),
                        false => Err(Error::malformed("it is cut short")),
                    }
                },
            );
        }
        let (spool, mut archive) =
            (Arc::new(tempfile::tempfile()?), ::tar::Archive::new(decompressed(file, compression)?));
        self.add_members(archive.entries()?, prefix, wal, stop, |entry| {
            let start = (&*spool).stream_position()?;
            copy(entry, &spool).map(|()| (Arc::clone(&spool), start))
        })?;
        // The stream's own checksum comes last.
        Ok(io::copy(&mut archive.into_inner(), &mut io::sink()).map(drop)?)
    }

    fn add_members<R: Read>(
        &mut self,
        entries: ::tar::Entries<'_, R>,
        prefix: &str,
        wal: &Path,
        stop: &Stop,
        place: impl Fn(&mut ::tar::Entry<'_, R>) -> Result<(Arc<File>, u64)>,
    ) -> Result<()> {
        for entry in entries {
            stop.check()?;
            let mut entry = entry?;
            let path =
                format!("{prefix}{}", String::from_utf8_lossy(&entry.path_bytes()).trim_start_matches("./"));
            let is_fork = ["_fsm", "_vm", "_init"].iter().any(|fork| path.ends_with(fork));
            match path.strip_prefix("pg_wal/") {
                _ if !entry.header().entry_type().is_file() || is_fork => {}
                Some(name) if name.contains('/') || name.starts_with('.') || name.is_empty() => {}
                Some(name) => copy(&mut entry, &File::create(wal.join(name))?)?,
                None => {
                    let (file, start) = place(&mut entry)?;
                    self.members.insert(path, (file, start, entry.size()));
                }
            }
        }
        Ok(())
    }
}

fn copy<R: Read>(entry: &mut ::tar::Entry<'_, R>, to: &File) -> Result<()> {
    let mut to = io::BufWriter::with_capacity(256 << 10, to);
    let copied = io::copy(entry, &mut to)?;
    io::Write::flush(&mut to)?;
    if copied == entry.size() { Ok(()) } else { Err(Error::malformed("it is cut short")) }
}

impl Files for Tars {
    fn name(&self, path: &str) -> String {
        if path.is_empty() {
            self.place.display().to_string()
        } else {
            format!("{path} in {}", self.place.display())
        }
    }

    fn size(&self, path: &str) -> Result<Option<u64>> {
        self.manifest.check(self, path, self.members.get(path).map(|&(.., size)| size))
    }

    fn open(&self, path: &str) -> Result<Reader<'_>> {
        let name = self.name(path);
        let (file, start, _) =
            self.members.get(path).ok_or_else(|| Error::malformed(format!("{name} is missing")))?;
        Ok(Box::new(move |offset, out| {
            file.read_exact_at(out, start + offset).context(|| format!("cannot read {name}"))
        }))
    }
}
