//! The dead rows of a file, stored as a Delta deletion vector.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;

use rayon::prelude::*;
use roaring::RoaringBitmap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DataFile, Table};
use crate::model::{Context, Error, Result};
use crate::store::Store;

/// Delta's magic number, then a 64-bit bitmap made of one 32-bit bitmap whose high bits are 0.
const PREAMBLE: [u8; 16] = [0xD1, 0xD3, 0x39, 0x64, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
/// Reading so many needless bytes costs less than another request.
const MOST_SKIPPED_BYTES: u64 = 256 << 10;

/// Where a data file's deletion vector is stored: one frame of a file in the table's folder.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DeletionVector {
    /// The writer's epoch and nonce, and the commit's version. Together they are the UUID in the file's name.
    #[schemars(with = "(u32, u32, u64)")]
    pub file: VectorFile,
    /// Where the frame's length stands.
    pub offset: u32,
    /// The size of its data.
    pub bytes: u32,
}

/// Names a file of deletion vectors: the writer's epoch and nonce, and the commit's version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VectorFile(pub u32, pub u32, pub u64);

impl VectorFile {
    /// The version of the commit that the file was written for.
    pub fn version(self) -> u64 {
        self.2
    }

    /// Delta names the file by this.
    pub fn uuid(self) -> [u8; 16] {
        let Self(epoch, nonce, version) = self;
        (u128::from(epoch) << 96 | u128::from(nonce) << 64 | u128::from(version)).to_be_bytes()
    }
}

impl DeletionVector {
    /// Where its data and their checksum lie in the file.
    pub fn byte_range(&self) -> Range<u64> {
        let start = u64::from(self.offset) + 4;
        start..start + u64::from(self.bytes) + 4
    }
}

/// A UUID in its usual form, with dashes.
pub fn uuid_text(uuid: [u8; 16]) -> String {
    let hex = format!("{:032x}", u128::from_be_bytes(uuid));
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

/// The key of a file of deletion vectors in a table's folder.
pub fn key(folder: &str, file: VectorFile) -> String {
    format!("{folder}/deletion_vector_{}.bin", uuid_text(file.uuid()))
}

/// The prefix of the names of one writer's deletion vector files.
pub fn name_start(epoch: u32, nonce: u32) -> String {
    format!("deletion_vector_{epoch:08x}-{:04x}-{:04x}-", nonce >> 16, nonce & 0xFFFF)
}

/// The writer and the commit that a deletion vector file was written for.
pub fn parse_name(name: &str) -> Option<VectorFile> {
    let hex = name.strip_prefix("deletion_vector_")?.strip_suffix(".bin")?.replace('-', "");
    let uuid = u128::from_str_radix(&hex, 16).ok()?;
    Some(VectorFile((uuid >> 96) as u32, (uuid >> 64) as u32, uuid as u64))
}

/// Encodes a bitmap as its length, its data and their checksum. That is also Iceberg's `deletion-vector-v1` blob.
pub fn frame(bitmap: &RoaringBitmap) -> Result<Vec<u8>> {
    let mut data = PREAMBLE.to_vec();
    bitmap.serialize_into(&mut data)?;
    Ok([&(data.len() as u32).to_be_bytes()[..], &data, &crc32fast::hash(&data).to_be_bytes()].concat())
}

/// Stores the bitmaps in one file, and returns where each lies.
pub fn write(
    store: &Store,
    folder: &str,
    file: VectorFile,
    bitmaps: &[&RoaringBitmap],
) -> Result<Vec<DeletionVector>> {
    let mut writer = store.create(&key(folder, file))?;
    writer.write_all(&[1])?;
    let mut deletion_vectors = Vec::new();
    let mut offset = 1;
    for bitmap in bitmaps {
        let frame = frame(bitmap)?;
        let bytes = frame.len() as u32 - 8;
        writer.write_all(&frame)?;
        deletion_vectors.push(DeletionVector { file, offset, bytes });
        offset =
            offset.checked_add(bytes + 8).filter(|&end| i32::try_from(end).is_ok()).ok_or_else(|| {
                Error::refused(format!("one commit has more than 2 GiB of deletion vectors in {folder}"))
                    .hint("Commit more often with --batch-rows.")
            })?;
    }
    writer.finish().map(|_| deletion_vectors)
}

/// The rows of a file that are dead at the lake's position.
pub fn read(store: &Store, table: &Table, file: &DataFile) -> Result<RoaringBitmap> {
    // Without a vector, either no row is dead or all are.
    let Some(deletion_vector) = &file.liveness.deletion_vector else {
        return Ok(first_rows(file.liveness.dead));
    };
    let key = key(&table.header.folder, deletion_vector.file);
    let Range { start, end } = deletion_vector.byte_range();
    let frame = store.open(&key)?.range(start, (end - start) as usize);
    let frame = frame.context(|| format!("cannot read {key} in {store}"))?;
    decode(store, &key, &frame)
}

/// The rows of a file that are live at the lake's position.
pub fn read_live(store: &Store, table: &Table, file: &DataFile) -> Result<RoaringBitmap> {
    Ok(first_rows(file.rows) - read(store, table, file)?)
}

/// The rows from 0 up to `count`.
pub fn first_rows(count: u32) -> RoaringBitmap {
    let mut rows = RoaringBitmap::new();
    rows.insert_range(0..count);
    rows
}

/// Reads deletion vectors by the numbers of their data files, with one request for those that lie close together.
pub fn read_many(
    store: &Store,
    folder: &str,
    mut vectors: Vec<(u32, &DeletionVector)>,
) -> Result<BTreeMap<u32, RoaringBitmap>> {
    let read = |neighbours: &[(u32, &DeletionVector)]| {
        let key = key(folder, neighbours[0].1.file);
        let from = neighbours[0].1.byte_range().start;
        let to = neighbours.iter().map(|(_, vector)| vector.byte_range().end).fold(from, u64::max);
        let bytes = store.open(&key)?.range(from, (to - from) as usize);
        let bytes = bytes.context(|| format!("cannot read {key} in {store}"))?;
        let decode_one = |&(number, vector): &(u32, &DeletionVector)| {
            let Range { start, end } = vector.byte_range();
            Ok((number, decode(store, &key, &bytes[(start - from) as usize..(end - from) as usize])?))
        };
        neighbours.iter().map(decode_one).collect()
    };
    vectors.sort_by_key(|(_, vector)| (vector.file, vector.offset));
    let groups = vectors.par_chunk_by(|(_, one), (_, next)| {
        one.file == next.file && next.byte_range().start < one.byte_range().end + MOST_SKIPPED_BYTES
    });
    Ok(groups.map(read).collect::<Result<Vec<Vec<_>>>>()?.into_iter().flatten().collect())
}

/// Decodes a frame's data, and checks it against the checksum that follows.
pub fn decode(store: &Store, key: &str, frame: &[u8]) -> Result<RoaringBitmap> {
    let (data, crc) = frame.split_at(frame.len().saturating_sub(4));
    let bitmap = data.strip_prefix(&PREAMBLE).filter(|_| crc == crc32fast::hash(data).to_be_bytes());
    bitmap.and_then(|bitmap| RoaringBitmap::deserialize_from(bitmap).ok()).ok_or_else(|| {
        Error::malformed(format!("{key} in {store} is damaged: its checksum does not match"))
            .hint("Restore it from a backup, or sync into a new lake.")
    })
}

/// Checks the file's version byte and the frame's length, which only other programs read.
pub fn check_framing(store: &Store, key: &str, deletion_vector: &DeletionVector) -> Result<()> {
    let object = store.open(key)?;
    let object =
        object.holding(vec![0..1, deletion_vector.offset.into()..u64::from(deletion_vector.offset) + 4])?;
    let has = |at, bytes: &[u8]| object.range(at, bytes.len()).is_ok_and(|found| found == bytes);
    match has(0, &[1]) && has(deletion_vector.offset.into(), &deletion_vector.bytes.to_be_bytes()) {
        true => Ok(()),
        false => {
            Err(Error::malformed(format!("{key} in {store} is damaged: it lacks a frame that the log names")))
        }
    }
}
