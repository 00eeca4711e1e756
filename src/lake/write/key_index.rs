//! A local cache that finds rows by their keys, so that a few changes need not read a large table's key columns.
//!
//! Each row group has a file: a random hash key, where each bucket ends, and the buckets, with 96 bits of each key's
//! hash and its row. A damaged or outdated file can only fail to find a key, and the caller then reads the columns.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use siphasher::sip128::SipHasher13;

use crate::lake::keys::Keys;
use crate::lake::{DataFile, StateDir};
use crate::store::private;

/// A smaller row group is read as quickly as it is looked up.
pub(super) const LEAST_ROWS: u32 = 16 << 10;
/// A run builds the index of a row group once it has read the group so often, which costs as much as building.
const READS_BEFORE_INDEXING: u32 = 4;
const BUCKET_ROWS: usize = 64;
const KEY_BYTES: usize = 16;
const ENTRY_BYTES: usize = 16;

/// The folder with the indexes of a lake's row groups.
pub(super) struct KeyIndex {
    folder: PathBuf,
    /// Whether this run may add and remove indexes. A reader of the journal only uses them.
    pub writes: bool,
    /// By the path of an index that is missing, how often this run has read the key columns in its place.
    reads: Mutex<HashMap<PathBuf, u32>>,
}

/// The index of one row group, by one key.
pub(super) struct GroupIndex {
    path: PathBuf,
    rows: usize,
}

/// The index of one row group, in the making.
pub(super) struct Builder {
    hasher: SipHasher13,
    entries: Vec<Entry>,
}

/// One key's hash and row. The row is mixed into the check, so that a damaged row number is not believed.
#[derive(Clone, Copy, PartialEq)]
struct Entry {
    hash: u64,
    row: u32,
    check: u32,
}

impl Entry {
    fn new((hash, more): (u64, u64), row: u32) -> Self {
        Self { hash, row, check: more as u32 ^ row.wrapping_mul(0x9E37_79B9) }
    }

    fn from_bytes(bytes: [u8; ENTRY_BYTES]) -> Self {
        let all = u128::from_le_bytes(bytes);
        Self { hash: all as u64, row: (all >> 64) as u32, check: (all >> 96) as u32 }
    }

    fn to_bytes(self) -> [u8; ENTRY_BYTES] {
        (u128::from(self.check) << 96 | u128::from(self.row) << 64 | u128::from(self.hash)).to_le_bytes()
    }
}

fn name(file: &DataFile) -> String {
    let name = file.object.path.rsplit('/').next().unwrap_or_default().replace('.', "-");
    format!("{name}-{:08x}", file.object.crc32)
}

impl KeyIndex {
    pub fn new(state_dir: &Path, writes: bool) -> Self {
        Self { folder: state_dir.join(StateDir::KEY_INDEX), writes, reads: Mutex::default() }
    }

    /// Counts a read of a row group that its index would have saved, and says whether the index should now be built.
    pub fn is_due_after_read(&self, index: &GroupIndex) -> bool {
        let mut reads = self.reads.lock();
        let count = reads.entry(index.path.clone()).or_default();
        *count += 1;
        *count > READS_BEFORE_INDEXING && reads.remove(&index.path).is_some()
    }

    /// The index of a row group by the key whose columns have these `ids`.
    pub fn group(&self, file: &DataFile, ids: &[u32], group: usize, rows: usize) -> GroupIndex {
        let key = crc32fast::hash(&ids.iter().flat_map(|id| id.to_le_bytes()).collect::<Vec<_>>());
        GroupIndex { path: self.folder.join(name(file)).join(format!("{key:08x}-{group}")), rows }
    }

    /// Removes the indexes of a file.
    pub fn remove_file(&self, file: &DataFile) {
        if self.writes && file.rows >= LEAST_ROWS {
            let folder = self.folder.join(name(file));
            self.reads.lock().retain(|path, _| !path.starts_with(&folder));
            let _ = fs::remove_dir_all(folder);
        }
    }

    /// Removes the indexes of all files but the `live` files.
    pub fn retain<'a>(&self, live: impl Iterator<Item = &'a DataFile>) {
        let Ok(folders) = fs::read_dir(&self.folder) else { return };
        let live: HashSet<_> = live.map(name).collect();
        let is_dead = |name: &str| name.contains("-parquet-") && !live.contains(name);
        for folder in folders.flatten().filter(|folder| folder.file_name().to_str().is_some_and(is_dead)) {
            let _ = fs::remove_dir_all(folder.path());
        }
    }
}

impl GroupIndex {
    fn buckets(&self) -> usize {
        self.rows / BUCKET_ROWS + 1
    }

    fn bucket(&self, hash: u64) -> usize {
        ((u128::from(hash) * self.buckets() as u128) >> 64) as usize
    }

    /// Pairs each row of the group that has the key of a `sought` row with that sought row. `None` if there is no
    /// index.
    pub fn find(&self, keys: &Keys, sought: &[u32]) -> Option<Vec<(u32, u32)>> {
        let file = File::open(&self.path).ok()?;
        let mut head = vec![0; KEY_BYTES + 4 * self.buckets()];
        file.read_exact_at(&mut head, 0).ok()?;
        let (key, ends) = head.split_first_chunk()?;
        let hasher = SipHasher13::new_with_key(key);
        let ends = ends.as_chunks().0;
        let end = |bucket: usize| (u32::from_le_bytes(ends[bucket]) as usize).min(self.rows);
        let mut found = Vec::new();
        let mut bytes = Vec::new();
        for &like in sought {
            let hash = hasher.hash(keys.get(like as usize)).as_u64();
            let bucket = self.bucket(hash.0);
            let start = bucket.checked_sub(1).map_or(0, end);
            bytes.resize(end(bucket).checked_sub(start)? * ENTRY_BYTES, 0);
            file.read_exact_at(&mut bytes, (head.len() + start * ENTRY_BYTES) as u64).ok()?;
            let entries = bytes.as_chunks().0.iter().copied().map(Entry::from_bytes);
            let is_match =
                |entry: &Entry| *entry == Entry::new(hash, entry.row) && (entry.row as usize) < self.rows;
            found.extend(entries.filter(is_match).map(|entry| (entry.row, like)));
        }
        Some(found)
    }

    /// Starts to build the index. `None` if there is nowhere to keep it.
    pub fn begin(&self) -> Option<Builder> {
        let folder = self.path.parent()?;
        let mut key = [0; KEY_BYTES];
        // The state folder that a lake remembers may be on another host.
        let all = folder.parent().filter(|all| all.parent().is_some_and(Path::is_dir))?;
        private::make_folder(all).and_then(|()| private::make_folder(folder)).ok()?;
        getrandom::fill(&mut key).ok()?;
        Some(Builder { hasher: SipHasher13::new_with_key(&key), entries: Vec::with_capacity(self.rows) })
    }

    /// Writes the index. It is only a cache, so it is not synced and a failure may be ignored.
    pub fn store(&self, Builder { hasher, entries }: Builder) -> io::Result<()> {
        let mut ends = vec![0; self.buckets()];
        entries.iter().for_each(|entry| ends[self.bucket(entry.hash)] += 1);
        let mut start = 0u32;
        for end in &mut ends {
            start += std::mem::replace(end, start);
        }
        let mut sorted = vec![[0; ENTRY_BYTES]; entries.len()];
        for entry in entries {
            let end = &mut ends[self.bucket(entry.hash)];
            sorted[*end as usize] = entry.to_bytes();
            *end += 1;
        }
        let staged = tempfile::NamedTempFile::new_in(self.path.parent().unwrap_or(&self.path))?;
        let mut out = BufWriter::new(staged.as_file());
        out.write_all(&hasher.key())?;
        ends.iter().try_for_each(|end| out.write_all(&end.to_le_bytes()))?;
        out.write_all(sorted.as_flattened())?;
        out.flush()?;
        drop(out);
        staged.persist(&self.path).map(drop).map_err(|failed| failed.error)
    }
}

impl Builder {
    /// Adds the keys of the group's next rows.
    pub fn push(&mut self, keys: &Keys) {
        for row in 0..keys.len() {
            let hash = self.hasher.hash(keys.get(row)).as_u64();
            self.entries.push(Entry::new(hash, self.entries.len() as u32));
        }
    }
}
