//! A stretch of an open file that stands for a file of its own, such as a member of a tar or a copy in a
//! spool.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

const COPY_BYTES: usize = 256 << 10;

/// A range of bytes in an open file.
#[derive(Clone)]
pub struct Extent {
    pub file: Arc<File>,
    pub start: u64,
    pub size: u64,
}

impl Extent {
    /// All of a file, however it grows.
    pub fn whole(file: File) -> Self {
        Self { file: Arc::new(file), start: 0, size: u64::MAX }
    }

    /// Copies all of `source` to the end of `spool`.
    pub fn append(spool: &Arc<File>, source: &mut impl Read) -> io::Result<Self> {
        let start = (&**spool).stream_position()?;
        let mut out = BufWriter::with_capacity(COPY_BYTES, &**spool);
        let size = io::copy(source, &mut out)?;
        out.flush()?;
        Ok(Self { file: Arc::clone(spool), start, size })
    }

    pub fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<usize> {
        let length = self.size.saturating_sub(offset).min(out.len() as u64) as usize;
        self.file.read_at(&mut out[..length], self.start.saturating_add(offset))
    }

    pub fn read_exact_at(&self, out: &mut [u8], offset: u64) -> io::Result<()> {
        if self.size.saturating_sub(offset) < out.len() as u64 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.file.read_exact_at(out, self.start.saturating_add(offset))
    }
}

/// Reading consumes the extent from its front.
impl Read for Extent {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let length = self.read_at(out, 0)?;
        self.start += length as u64;
        self.size -= length as u64;
        Ok(length)
    }
}
