//! Finds the chunks of a TOAST value, without the TOAST table's index.
//!
//! When a value is first needed, a scan learns which blocks have chunks of which value, and keeps that in
//! sorted runs in a temporary file. A value's id is not used again while a chunk of it is left, so no chunk's
//! visibility matters.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::File;
use std::os::unix::fs::FileExt;

use parking_lot::{Mutex, RwLock};

use super::Cluster;
use super::page::{self, word};
use crate::model::{Context, Error, Result, using_temporary_file};
use crate::physical::RelFileLocator;

/// `TOAST_MAX_CHUNK_SIZE`
const CHUNK_BYTES: usize = 1996;
const RUN_ENTRIES: usize = if cfg!(test) { 1000 } else { 1 << 20 };
/// A run is read in pieces of so many entries.
const PIECE_ENTRIES: usize = 256;
const ENTRY_BYTES: usize = 12;

/// A file's number in `Index::files`, a value's id, and a block.
type Entry = [u32; 3];

/// The places of TOAST chunks, in all files.
#[derive(Default)]
pub struct Chunks {
    index: RwLock<Index>,
    scanned: Mutex<HashSet<RelFileLocator>>,
}

/// A sorted set of [`Entry`], most of which is in a temporary file.
#[derive(Default)]
pub(super) struct Index {
    files: HashMap<RelFileLocator, u32>,
    recent: BTreeSet<Entry>,
    /// The first entry of each piece of each run, and the run's last.
    runs: Vec<(Vec<Entry>, Entry)>,
    spill: Option<File>,
}

/// A chunk's value id, its sequence number and its bytes.
fn parse(tuple: &[u8]) -> Option<(u32, usize, &[u8])> {
    let (ids, data) = tuple.get(usize::from(*tuple.get(22)?)..)?.split_first_chunk::<8>()?;
    let bytes = match *data.first()? {
        short if short & 1 == 1 => data.get(1..usize::from(short >> 1))?,
        _ => data.get(4..(u32::from_le_bytes(*data.first_chunk()?) >> 2) as usize)?,
    };
    Some((word(ids, 0), word(ids, 4) as usize, bytes))
}

impl Index {
    pub fn insert(&mut self, file: RelFileLocator, value: u32, block: u32) -> std::io::Result<()> {
        let next = self.files.len() as u32;
        self.recent.insert([*self.files.entry(file).or_insert(next), value, block]);
        if self.recent.len() < RUN_ENTRIES {
            return Ok(());
        }
        let run = std::mem::take(&mut self.recent);
        let spill = self.spill.take().map_or_else(tempfile::tempfile, Ok)?;
        let bytes: Vec<u8> = run.iter().flatten().flat_map(|part| part.to_le_bytes()).collect();
        self.spill.insert(spill).write_all_at(&bytes, (self.runs.len() * bytes.len()) as u64)?;
        self.runs.push((
            run.iter().step_by(PIECE_ENTRIES).copied().collect(),
            run.last().copied().unwrap_or_default(),
        ));
        Ok(())
    }

    pub fn blocks(&self, file: RelFileLocator, value: u32) -> std::io::Result<BTreeSet<u32>> {
        let Some(&file) = self.files.get(&file) else { return Ok(BTreeSet::new()) };
        let from = [file, value, 0];
        let to = [file, value, u32::MAX];
        let mut blocks: BTreeSet<u32> = self.recent.range(from..=to).map(|entry| entry[2]).collect();
        for (run, (firsts, _)) in
            self.runs.iter().enumerate().filter(|(_, (firsts, last))| firsts[0] <= to && from <= *last)
        {
            let start = firsts.partition_point(|first| *first < from).saturating_sub(1) * PIECE_ENTRIES;
            let end = RUN_ENTRIES.min(firsts.partition_point(|first| *first <= to) * PIECE_ENTRIES);
            let mut bytes = vec![0; (end - start) * ENTRY_BYTES];
            self.spill.iter().try_for_each(|spill| {
                spill.read_exact_at(&mut bytes, ((run * RUN_ENTRIES + start) * ENTRY_BYTES) as u64)
            })?;
            let entries =
                bytes.chunks(ENTRY_BYTES).filter(|entry| (word(entry, 0), word(entry, 4)) == (file, value));
            blocks.extend(entries.map(|entry| word(entry, 8)));
        }
        Ok(blocks)
    }
}

impl Chunks {
    pub fn index_chunk(&self, file: RelFileLocator, block: u32, tuple: &[u8]) -> Result<()> {
        parse(tuple).map_or(Ok(()), |(value, ..)| {
            self.index.write().insert(file, value, block).context(using_temporary_file)
        })
    }

    /// Has each file scanned again on its next use, unless its new chunks are being indexed.
    pub fn rescan_unless(&self, is_noted: impl Fn(&RelFileLocator) -> bool) {
        self.scanned.lock().retain(is_noted);
    }

    /// Appends the value's stored bytes.
    pub fn fetch(
        &self,
        cluster: &Cluster,
        file: RelFileLocator,
        value: u32,
        length: usize,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let start = out.len();
        let gather = |out: &mut Vec<u8>| {
            out.truncate(start);
            let blocks = self.index.read().blocks(file, value).context(using_temporary_file)?;
            let mut found = 0;
            // An entry can outlast its block.
            let known = if blocks.is_empty() { 0 } else { cluster.pages.length(file)? };
            for &block in blocks.range(..known) {
                cluster.pages.read(file, block, cluster.position, |page| {
                    for item in 1..=page::items(page) {
                        let Some((_, place, bytes)) =
                            page::tuple(page, item)?.and_then(parse).filter(|chunk| chunk.0 == value)
                        else {
                            continue;
                        };
                        let at = place.saturating_mul(CHUNK_BYTES);
                        if at >= length || bytes.len() != CHUNK_BYTES.min(length - at) {
                            return Err(Error::malformed(format!(
                                "its item {item} is no chunk of a value of {length} bytes"
                            )));
                        }
                        out.resize(out.len().max(start + at + bytes.len()), 0);
                        out[start + at..][..bytes.len()].copy_from_slice(bytes);
                        found += bytes.len();
                    }
                    Ok(())
                })?;
            }
            Ok::<_, Error>(found == length && out.len() == start + length)
        };
        match gather(out)? || self.scan(cluster, file).and_then(|()| gather(out))? {
            true => Ok(()),
            false => Err(Error::malformed(format!(
                "chunks of the TOAST value {value} are missing from the TOAST file {file}"
            ))),
        }
    }

    fn scan(&self, cluster: &Cluster, file: RelFileLocator) -> Result<()> {
        let mut scanned = self.scanned.lock();
        if !scanned.contains(&file) {
            cluster.pages.scan(file, 0..cluster.pages.length(file)?, cluster.position, |block, page| {
                (1..=page::items(page)).try_for_each(|item| {
                    page::tuple(page, item)?.map_or(Ok(()), |tuple| self.index_chunk(file, block, tuple))
                })
            })?;
            scanned.insert(file);
        }
        Ok(())
    }
}
