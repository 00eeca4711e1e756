//! How a whole file is compressed. Its first bytes say, since tools such as Barman keep the plain name.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::ZlibDecoder;

use super::extent::Extent;
use crate::model::{Error, Result};

const BUFFER_BYTES: usize = 256 << 10;
pub const SUFFIXES: [&str; 6] = [".gz", ".lz4", ".zst", ".zstd", ".bz2", ".xz"];
/// How a file starts that OpenSSL's format has encrypted, as pgBackRest does.
pub const ENCRYPTED: &[u8] = b"Salted__";

/// A compression format of whole files that can be read.
#[derive(Clone, Copy)]
pub enum Codec {
    Gzip,
    Lz4,
    Zstd,
    Bzip2,
    Xz,
    /// It has no magic number, so only its place can tell it.
    Zlib,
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
        Ok(Some(match start {
            [0x1F, 0x8B, ..] => Self::Gzip,
            [0x04, 0x22, 0x4D, 0x18, ..] | [0x02, 0x21, 0x4C, 0x18, ..] => Self::Lz4,
            // The second is a skippable frame, with which pzstd starts.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Self::Zstd,
            [b'B', b'Z', b'h', ..] => Self::Bzip2,
            [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [0xFF, 6, 0, 0, b's', b'N', b'a', b'P'] => {
                return Err(Error::refused("it is compressed with snappy, for which there is no decoder")
                    .hint("Decompress it first, or use gzip, lz4, zstd, bzip2 or xz."));
            }
            _ if start == ENCRYPTED => {
                return Err(Error::refused("it is encrypted").hint("Decrypt it first."));
            }
            _ => return Ok(None),
        }))
    }

    pub fn decoder(self, file: Extent) -> io::Result<Box<dyn Read>> {
        let file = BufReader::with_capacity(BUFFER_BYTES, file);
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
            Self::Lz4 => Box::new(Lz4Frames(lz4_flex::frame::FrameDecoder::new(file))),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(file)?),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(file)),
            Self::Xz => Box::new(lzma_rust2::XzReader::new(file, true)),
            Self::Zlib => Box::new(ZlibStreams(Some(ZlibDecoder::new(file)))),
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

/// Reads one stream after another. It holds `None` after the last.
struct ZlibStreams(Option<ZlibDecoder<BufReader<Extent>>>);

impl Read for ZlibStreams {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(stream) = &mut self.0 {
            let length = stream.read(out)?;
            if length > 0 || out.is_empty() {
                return Ok(length);
            }
            let has_more = !stream.get_mut().fill_buf()?.is_empty();
            self.0 = self.0.take().filter(|_| has_more).map(|ended| ZlibDecoder::new(ended.into_inner()));
        }
        Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    /// pgBackRest compresses each run of a file's blocks by itself.
    #[test]
    fn zlib_streams_are_read_one_after_another() {
        let mut file = tempfile::tempfile().unwrap();
        for part in ["one", "", "two"] {
            let mut stream = flate2::write::ZlibEncoder::new(&mut file, flate2::Compression::fast());
            stream.write_all(part.as_bytes()).unwrap();
            stream.finish().unwrap();
        }
        let unpacked = io::read_to_string(Codec::Zlib.decoder(Extent::whole(file)).unwrap());
        assert_eq!(unpacked.unwrap(), "onetwo");
    }
}
