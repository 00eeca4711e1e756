//! Reads the files of a base backup, in any order and from any number of threads.
//!
//! Each tar stream is cut into frames of one size, which are compressed one by one. The index says where they
//! lie.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::wal::fetch;
use super::{Base, with_advice};
use crate::model::{Context, Error, Result};
use crate::store::{Object, Store};

pub(super) const FRAME_BYTES: usize = 2 << 20;
/// How many frames a cursor that reads them in order asks a bucket for at once.
const AHEAD_FRAMES: usize = 16;

/// Where the frames and the files of a base backup lie.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Index {
    /// For each tar stream, where each frame ends in its object, and the frame's CRC-32.
    pub frames: Vec<Vec<(u64, u32)>>,
    pub members: Vec<Member>,
}

/// A file or a folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    /// Relative to the data directory, and never leading out of it. A tablespace's files are below
    /// `pg_tblspc/OID`, and that link itself is no member.
    #[serde(serialize_with = "write_path", deserialize_with = "read_path")]
    pub path: PathBuf,
    pub is_folder: bool,
    pub size: u64,
    pub(super) tar: usize,
    pub(super) offset: u64,
}

pub(super) fn is_inside(path: &Path) -> bool {
    path.components().next().is_some() && path.components().all(|part| matches!(part, Component::Normal(_)))
}

fn write_path<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    serializer.collect_str(&percent_encode(path.as_os_str().as_bytes(), ESCAPED))
}

fn read_path<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
    let text = String::deserialize(deserializer)?;
    let path = PathBuf::from(OsString::from_vec(percent_decode_str(&text).collect()));
    let outside = || serde::de::Error::custom(format!("the path {text:?} leads out of the data directory"));
    if is_inside(&path) { Ok(path) } else { Err(outside()) }
}

/// An open base backup.
pub struct BaseReader {
    index: Index,
    /// The tar streams, each with its name for messages.
    tars: Vec<(Object, String)>,
}

/// Reads members for one thread. It keeps the last frame, so members are best read in their order.
pub struct BaseCursor<'a> {
    reader: &'a BaseReader,
    /// The tar stream and the frame that `bytes` has.
    at: Option<(usize, usize)>,
    bytes: Vec<u8>,
    /// The frames of that stream that have been fetched.
    fetched: Option<(Object, std::ops::Range<usize>)>,
    decompressor: zstd::bulk::Decompressor<'static>,
}

impl BaseReader {
    /// Checks that the objects exist, at their sizes. Each frame's checksum is checked when it is read.
    pub(super) fn open(store: &Store, base: &Base) -> Result<Self> {
        let damaged = |why: &dyn std::fmt::Display| {
            Error::malformed(format!("{store}/{} is damaged: {why}", base.index.path))
        };
        let packed = fetch(store, &base.index)?;
        let text = std::io::BufReader::new(zstd::Decoder::with_buffer(&packed[..])?);
        let index: Index = serde_json::from_reader(text).map_err(|error| damaged(&error))?;
        if index.frames.len() != base.tars.len() {
            return Err(damaged(&"it is another base's"));
        }
        let tars =
            base.tars.iter().map(|tar| Ok((store.open_stored(tar, false)?, format!("{store}/{}", tar.path))));
        Ok(Self { index, tars: tars.collect::<Result<_>>()? })
    }

    /// The members in their stored order: the tablespaces first, and a folder before what is in it.
    pub fn members(&self) -> &[Member] {
        &self.index.members
    }

    pub fn cursor(&self) -> BaseCursor<'_> {
        BaseCursor {
            reader: self,
            at: None,
            bytes: Vec::new(),
            fetched: None,
            decompressor: Default::default(),
        }
    }

    /// All of a small file, such as `global/pg_control`, if the base has it.
    pub fn file(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let Some(member) = self.members().iter().rfind(|member| member.path == Path::new(path)) else {
            return Ok(None);
        };
        let mut cursor = self.cursor();
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < member.size {
            bytes.extend_from_slice(cursor.read(member, bytes.len() as u64)?);
        }
        Ok(Some(bytes))
    }
}

impl BaseCursor<'_> {
    /// Some bytes of the file from `offset` on. They are empty only at its end.
    pub fn read(&mut self, member: &Member, offset: u64) -> Result<&[u8]> {
        if offset >= member.size {
            return Ok(&[]);
        }
        let place = member.offset.saturating_add(offset);
        let frame = (place / FRAME_BYTES as u64) as usize;
        let within = (place % FRAME_BYTES as u64) as usize;
        let doing = || format!("cannot read {} from its base", member.path.display());
        if self.at != Some((member.tar, frame)) {
            self.load(member.tar, frame).context(doing).map_err(with_advice)?;
        }
        let rest = self.bytes.get(within..).filter(|rest| !rest.is_empty());
        let rest = rest.ok_or_else(|| Error::malformed("it is cut short")).context(doing)?;
        Ok(&rest[..(rest.len() as u64).min(member.size - offset) as usize])
    }

    fn load(&mut self, tar: usize, frame: usize) -> Result<()> {
        let before = self.at.take().filter(|&(last, _)| last == tar).map(|(_, frame)| frame);
        let found = self.reader.index.frames.get(tar).filter(|frames| frame < frames.len());
        let frames = found.ok_or_else(|| Error::malformed("the index has no place for it"))?;
        let (whole, place) = &self.reader.tars[tar];
        let start = frame.checked_sub(1).map_or(0, |last| frames[last].0);
        let (end, crc) = frames[frame];
        let (object, held) =
            match self.fetched.take().filter(|(_, held)| before.is_some() && held.contains(&frame)) {
                Some(fetched) => fetched,
                None => {
                    let count =
                        if before.is_some_and(|before| before + 1 == frame) { AHEAD_FRAMES } else { 1 };
                    let held = frame..frames.len().min(frame + count);
                    (whole.holding(std::iter::once(start..frames[held.end - 1].0).collect())?, held)
                }
            };
        let packed = object.range(start, end.saturating_sub(start) as usize).context(|| place)?;
        self.bytes.clear();
        self.bytes.reserve(FRAME_BYTES);
        if crc32fast::hash(&packed) != crc
            || self.decompressor.decompress_to_buffer(&packed, &mut self.bytes).is_err()
        {
            return Err(Error::malformed(format!(
                "{place} is damaged: a checksum is wrong after byte {start}"
            )));
        }
        self.at = Some((tar, frame));
        self.fetched = Some((object, held));
        Ok(())
    }
}
