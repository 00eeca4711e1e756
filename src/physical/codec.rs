//! How a whole file is compressed. Its first bytes say, since tools such as Barman keep the plain name.

use std::io::{self, BufReader, Read};

use super::extent::Extent;
use crate::model::{Error, Result};

const BUFFER_BYTES: usize = 256 << 10;
const SUFFIXES: [&str; 6] = [".gz", ".lz4", ".zst", ".zstd", ".bz2", ".xz"];

/// A compression format of whole files that can be read.
#[derive(Clone, Copy)]
pub enum Codec {
    Gzip,
    Lz4,
    Zstd,
}

/// The name without a suffix that says it is compressed.
pub fn plain_name(name: &str) -> &str {
    SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix)).unwrap_or(name)
}

impl Codec {
    /// Detects the format. `None` if the file is not compressed; an error for a known format that has no
    /// decoder.
    pub fn of(file: &Extent) -> Result<Option<Self>> {
        let mut start = [0; 8];
        file.read_at(&mut start, 0)?;
        let other = match start {
            [0x1F, 0x8B, ..] => return Ok(Some(Self::Gzip)),
            [0x04, 0x22, 0x4D, 0x18, ..] | [0x02, 0x21, 0x4C, 0x18, ..] => return Ok(Some(Self::Lz4)),
            // The second is a skippable frame, with which pzstd starts.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
                return Ok(Some(Self::Zstd));
            }
            [b'B', b'Z', b'h', ..] => "bzip2",
            [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => "xz",
            [0xFF, 6, 0, 0, b's', b'N', b'a', b'P'] => "snappy",
            _ => return Ok(None),
        };
        Err(Error::refused(format!("it is compressed with {other}, for which there is no decoder"))
            .hint("Decompress it first, or use gzip, lz4 or zstd."))
    }

    pub fn decoder(self, file: Extent) -> io::Result<Box<dyn Read>> {
        let file = BufReader::with_capacity(BUFFER_BYTES, file);
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
            Self::Lz4 => Box::new(Lz4Frames(lz4_flex::frame::FrameDecoder::new(file))),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(file)?),
        })
    }
}

/// Reads on past the end of a frame, which the decoder reports as the end of the file.
struct Lz4Frames(lz4_flex::frame::FrameDecoder<BufReader<Extent>>);

impl Read for Lz4Frames {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self.0.read(out)? {
            0 => self.0.read(out),
            length => Ok(length),
        }
    }
}
