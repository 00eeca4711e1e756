//! Reads an open object, wherever it is.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use parquet::file::reader::{ChunkReader, Length};

use super::remote::Ranges;
use crate::model::{Error, Result};

/// What a cursor fetches from a bucket when it comes to bytes that are not held.
const AHEAD_BYTES: u64 = 8 << 20;

/// An open object. Any number of threads can read it at once.
#[derive(Clone)]
pub enum Object {
    /// With its length.
    File(Arc<File>, u64),
    Memory(Bytes),
    Remote(Ranges),
}

pub(super) fn missing(place: impl Display) -> Error {
    Error::malformed(format!("{place} is missing")).hint(
        "The lake's log names it. Restore it from a backup, and keep other tools' vacuum away from the lake.",
    )
}

pub(super) fn damaged(place: impl Display) -> Error {
    Error::malformed(format!("{place} is damaged: its size or checksum is not the log's"))
        .hint("Restore it from a backup, or sync into a new lake.")
}

impl Object {
    pub fn length(&self) -> u64 {
        match self {
            Self::File(_, length) => *length,
            Self::Memory(bytes) => bytes.len() as u64,
            Self::Remote(ranges) => ranges.length,
        }
    }

    pub fn is_remote(&self) -> bool {
        matches!(self, Self::Remote(_))
    }

    /// A copy that can be read in these ranges without another request.
    pub fn holding(&self, wanted: Vec<Range<u64>>) -> Result<Self> {
        match self {
            Self::Remote(ranges) => ranges.holding(wanted).map(Self::Remote),
            _ => Ok(self.clone()),
        }
    }

    fn cursor(&self, at: u64) -> ObjectCursor {
        ObjectCursor { object: self.clone(), at, ahead: Bytes::new() }
    }

    pub(super) fn crc32(&self) -> io::Result<u32> {
        let mut crc = crc32fast::Hasher::new();
        let mut buffer = vec![0; 128 << 10];
        let mut cursor = self.cursor(0);
        loop {
            match cursor.read(&mut buffer)? {
                0 => return Ok(crc.finalize()),
                read => crc.update(&buffer[..read]),
            }
        }
    }

    pub fn range(&self, start: u64, length: usize) -> io::Result<Bytes> {
        let end = start.saturating_add(length as u64);
        match self {
            _ if end > self.length() => {
                Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the file is shorter than it should be"))
            }
            Self::File(file, _) => {
                let mut bytes = vec![0; length];
                file.read_exact_at(&mut bytes, start).map(|()| bytes.into())
            }
            Self::Memory(bytes) => Ok(bytes.slice(start as usize..end as usize)),
            Self::Remote(ranges) => Ok(ranges.read(start..end, 0).map_err(io::Error::other)?.slice(..length)),
        }
    }
}

impl Length for Object {
    fn len(&self) -> u64 {
        self.length()
    }
}

impl ChunkReader for Object {
    type T = BufReader<ObjectCursor>;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        Ok(BufReader::with_capacity(1024, self.cursor(start)))
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        Ok(self.range(start, length)?)
    }
}

/// Reads an [`Object`] in sequence, fetching ahead if it is in a bucket.
pub struct ObjectCursor {
    object: Object,
    at: u64,
    /// What has been fetched from `at` on.
    ahead: Bytes,
}

impl Read for ObjectCursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = match &self.object {
            Object::File(file, _) => file.read_at(buffer, self.at)?,
            Object::Memory(bytes) => bytes.get(self.at as usize..).unwrap_or_default().read(buffer)?,
            Object::Remote(ranges) => {
                if self.ahead.is_empty() && self.at < ranges.length {
                    self.ahead = ranges.read(self.at..self.at + 1, AHEAD_BYTES).map_err(io::Error::other)?;
                }
                (&mut self.ahead).reader().read(buffer)?
            }
        };
        self.at += read as u64;
        Ok(read)
    }
}
