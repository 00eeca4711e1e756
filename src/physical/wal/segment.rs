//! One file of WAL, plain or compressed.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use crate::model::{Context, Error, Result};
use crate::physical::codec::Codec;
use crate::physical::extent::Extent;

/// A segment, or a timeline's history.
#[derive(Clone)]
pub struct WalFile {
    pub path: PathBuf,
    /// Its bytes, if it is a member of a tar file. The path is then only for messages.
    pub member: Option<Extent>,
}

/// A WAL file that is being read.
pub(super) struct OpenFile {
    bytes: Extent,
    codec: Option<Codec>,
    /// The decompressor, and how many bytes it has given. Reading backward restarts it.
    decoder: Option<(Box<dyn Read>, u64)>,
    is_partial: bool,
}

/// `None` if there is no such file.
pub(super) fn open_regular(path: &Path) -> Result<Option<File>> {
    // Opening a pipe would wait for ever.
    if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        return Err(Error::refused("it is not a regular file"));
    }
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => Ok(Some(other?)),
    }
}

impl WalFile {
    pub fn at(path: &Path) -> Self {
        Self { path: path.to_owned(), member: None }
    }

    /// Whether the segment is still being written, or its timeline has ended inside it.
    pub fn is_partial(&self) -> bool {
        self.path.file_name().is_some_and(|name| name.to_string_lossy().contains(".partial"))
    }

    /// Whether it lies where a server creates segments before it needs them.
    pub(super) fn is_in_pg_wal(&self) -> bool {
        let folder = self.path.parent().unwrap_or(&self.path);
        folder.ends_with("pg_wal") || folder.join("archive_status").is_dir()
    }

    pub(super) fn cannot_read(&self) -> String {
        format!("cannot read {}", self.path.display())
    }

    /// `None` if the file has gone, as when a running server has recycled it.
    pub(super) fn open(&self) -> Result<Option<OpenFile>> {
        let bytes = match &self.member {
            Some(member) => Some(member.clone()),
            None => open_regular(&self.path)?.map(Extent::whole),
        };
        let Some(bytes) = bytes else { return Ok(None) };
        Ok(Some(OpenFile { codec: Codec::of(&bytes)?, bytes, decoder: None, is_partial: self.is_partial() }))
    }

    /// Up to `most` of its first bytes, after any decompression.
    pub(super) fn head(&self, most: usize) -> Result<Option<Vec<u8>>> {
        let read = || {
            let Some(mut file) = self.open()? else { return Ok(None) };
            let mut bytes = vec![0; most];
            let length = file.read_at(&mut bytes, 0)?;
            bytes.truncate(length);
            Ok::<_, Error>(Some(bytes))
        };
        read().context(|| self.cannot_read())
    }

    /// Checks a compressed file against the checksum at its end.
    pub(super) fn check_compression(&self) -> Result<()> {
        let check = || match self.open()?.filter(|file| file.codec.is_some()) {
            Some(mut file) => file.read_at(&mut [0], u64::MAX).map(drop),
            None => Ok(()),
        };
        check().context(|| self.cannot_read())
    }
}

impl OpenFile {
    /// Fills `out`, unless the file ends first.
    pub fn read_at(&mut self, out: &mut [u8], offset: u64) -> Result<usize> {
        let Some(codec) = self.codec else { return Ok(self.bytes.read_at(out, offset)?) };
        let (mut decoder, given) = match self.decoder.take().filter(|(_, given)| *given <= offset) {
            Some(going_on) => going_on,
            None => (codec.decoder(self.bytes.clone())?, 0),
        };
        let mut filled = 0;
        let mut decode = || {
            let skipped = io::copy(&mut (&mut decoder).take(offset - given), &mut io::sink())?;
            while filled < out.len() {
                match decoder.read(&mut out[filled..])? {
                    0 => break,
                    length => filled += length,
                }
            }
            Ok::<_, io::Error>(given + skipped + filled as u64)
        };
        match decode() {
            Ok(given) => self.decoder = Some((decoder, given)),
            Err(error) if error.raw_os_error().is_some() => return Err(error.into()),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof && self.is_partial => {}
            // The read that needs the damaged part will meet it again.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof && filled > 0 => {}
            Err(error) => {
                return Err(Error::malformed(format!(
                    "its compressed data is damaged or cut short: {error}"
                )));
            }
        }
        Ok(filled)
    }
}
