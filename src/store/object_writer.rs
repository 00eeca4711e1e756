//! Streams a new object to a file, a bucket or memory, and computes its checksum.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use super::folder::parent;
use super::overlay::Overlay;
use super::remote::Upload;
use super::{EagerFile, Stored};
use crate::model::{Context, Error, Result};

/// A new object that is being written. It is durable only after [`finish`](Self::finish).
pub struct ObjectWriter {
    key: String,
    place: Place,
    bytes: u64,
    crc: crc32fast::Hasher,
}

enum Place {
    File(EagerFile, PathBuf),
    Memory(Overlay, Vec<u8>),
    Bucket(Upload),
}

impl ObjectWriter {
    fn new(key: &str, place: Place) -> Self {
        Self { key: key.to_owned(), place, bytes: 0, crc: crc32fast::Hasher::new() }
    }

    pub(super) fn to_file(key: &str, file: File, path: PathBuf) -> Self {
        Self::new(key, Place::File(EagerFile::new(file, true), path))
    }

    pub(super) fn to_memory(key: &str, overlay: Overlay) -> Self {
        Self::new(key, Place::Memory(overlay, Vec::new()))
    }

    pub(super) fn to_bucket(key: &str, upload: Upload) -> Self {
        Self::new(key, Place::Bucket(upload))
    }

    /// After the last write, uploads what is left. The object becomes visible only on `finish`.
    pub fn send_all(&mut self) -> Result<()> {
        if let Place::Bucket(upload) = &mut self.place { upload.send_all() } else { Ok(()) }
    }

    /// Makes the object durable.
    pub fn finish(&mut self) -> Result<Stored> {
        match &mut self.place {
            Place::File(file, path) => file
                .sync()
                .and_then(|()| File::open(parent(path))?.sync_all())
                .context(|| format!("cannot write {}", path.display()))?,
            Place::Memory(overlay, bytes) => overlay.insert(&self.key, std::mem::take(bytes).into()),
            Place::Bucket(upload) => upload.finish()?,
        }
        Ok(Stored { path: self.key.clone(), bytes: self.bytes, crc32: self.crc.clone().finalize() })
    }
}

impl Write for ObjectWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = match &mut self.place {
            Place::File(file, path) => file.write(bytes).map_err(|error| {
                let kind = error.kind();
                io::Error::new(
                    kind,
                    Error::from(error).context(format_args!("cannot write {}", path.display())),
                )
            })?,
            Place::Memory(_, held) => held.write(bytes)?,
            Place::Bucket(upload) => upload.write(bytes).map_err(io::Error::other)?,
        };
        self.crc.update(&bytes[..written]);
        self.bytes += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
