//! An archive's base backup as the files of a data directory.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;

use crate::archive::{BaseReader, Member};
use crate::model::{Context, Error, Result, using_temporary_file};
use crate::physical::{Files, Reader};

const PIECE_BYTES: u64 = 4 << 20;

/// Reads the members of a base backup by their paths.
pub(super) struct BaseFiles {
    reader: BaseReader,
    place: String,
    members: HashMap<String, usize>,
    /// A single page costs a whole frame, so each piece that a page is read from is unpacked once, into a temporary file.
    unpacked: Mutex<Unpacked>,
}

#[derive(Default)]
struct Unpacked {
    file: Option<File>,
    /// By member and piece.
    places: HashMap<(usize, u64), u64>,
}

impl BaseFiles {
    pub fn new(reader: BaseReader, place: String) -> Self {
        let files = reader.members().iter().enumerate().filter(|(_, member)| !member.is_folder);
        let members = files.map(|(at, member)| (member.path.to_string_lossy().into_owned(), at)).collect();
        Self { reader, place, members, unpacked: Mutex::default() }
    }

    fn member(&self, path: &str) -> Result<(usize, &Member)> {
        let found = self.members.get(path).map(|&at| (at, &self.reader.members()[at]));
        found.ok_or_else(|| Error::malformed(format!("{} is missing", self.name(path))))
    }
}

impl Files for BaseFiles {
    fn name(&self, path: &str) -> String {
        if path.is_empty() { self.place.clone() } else { format!("{path} in {}", self.place) }
    }

    fn size(&self, path: &str) -> Result<Option<u64>> {
        Ok(self.member(path).ok().map(|(_, member)| member.size))
    }

    fn open(&self, path: &str) -> Result<Reader<'_>> {
        let (_, member) = self.member(path)?;
        let mut cursor = self.reader.cursor();
        Ok(Box::new(move |offset, out| {
            let mut filled = 0;
            while filled < out.len() {
                let bytes = cursor.read(member, offset + filled as u64)?;
                let length = bytes.len().min(out.len() - filled);
                if length == 0 {
                    return Err(Error::malformed(format!("{} ends too early", member.path.display())));
                }
                out[filled..][..length].copy_from_slice(&bytes[..length]);
                filled += length;
            }
            Ok(())
        }))
    }

    /// The bytes must lie within one piece, as a page does.
    fn read_at(&self, path: &str, offset: u64, out: &mut [u8]) -> Result<()> {
        let (at, member) = self.member(path)?;
        let piece = offset / PIECE_BYTES;
        let Unpacked { file, places } = &mut *self.unpacked.lock();
        let opened = file.take().map_or_else(tempfile::tempfile, Ok).context(using_temporary_file)?;
        let file = file.insert(opened);
        let next = places.len() as u64 * PIECE_BYTES;
        if !places.contains_key(&(at, piece)) {
            let mut bytes =
                vec![0; member.size.saturating_sub(piece * PIECE_BYTES).min(PIECE_BYTES) as usize];
            self.open(path)?(piece * PIECE_BYTES, &mut bytes)?;
            file.write_all_at(&bytes, next).context(using_temporary_file)?;
        }
        file.read_exact_at(out, *places.entry((at, piece)).or_insert(next) + offset % PIECE_BYTES)
            .context(using_temporary_file)
    }
}
