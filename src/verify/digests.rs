//! Finds the rows that only one side has, from a digest of each row, in bounded memory.

use std::collections::BTreeMap;
use std::io::{BufReader, BufWriter, Read, Seek, Write};

use tempfile::SpooledTempFile;

use crate::model::{Context, Cursor, Error, Result, Stop, using_temporary_file};

const DIGEST_BYTES: usize = 25;
/// More digests than this are split before they are matched.
const MATCHED_AT_ONCE: u64 = 1 << 17;
const SPLIT_BITS: u32 = 5;
/// Digests are summed in this many slices, and a slice that sums to nothing is dropped.
const SLICE_BITS: u32 = 16;

/// Which of the two a row is read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    Source,
    Lake,
}

/// Where a row can be read again: a part of one side, and how many rows came before it there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub side: Side,
    pub part: u32,
    pub row: u32,
}

/// What is kept of one row.
#[derive(Clone, Copy)]
pub struct Digest {
    /// The hashes of the key and of the whole row.
    pub key: u64,
    pub row: u64,
    pub place: Place,
}

/// Some equal rows of one side, or of each side under one key, that the other does not have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mismatch {
    pub source: Option<(Place, u64)>,
    pub lake: Option<(Place, u64)>,
    pub rows: u64,
}

/// Digests: in memory while they are few, and then in a temporary file.
pub struct DigestSpool {
    file: BufWriter<SpooledTempFile>,
    count: u64,
}

impl Digest {
    /// What it adds to a sum that is 0 when both sides have the same rows.
    pub fn weight(&self) -> u64 {
        if self.place.side == Side::Source { self.row } else { self.row.wrapping_neg() }
    }

    fn encode(&self) -> [u8; DIGEST_BYTES] {
        let mut bytes = [self.place.side as u8; DIGEST_BYTES];
        bytes[..8].copy_from_slice(&self.key.to_be_bytes());
        bytes[8..16].copy_from_slice(&self.row.to_be_bytes());
        bytes[16..20].copy_from_slice(&self.place.part.to_be_bytes());
        bytes[20..24].copy_from_slice(&self.place.row.to_be_bytes());
        bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let mut bytes = Cursor::new(bytes);
        let key_hash = u64::from_be_bytes(bytes.array()?);
        let row_hash = u64::from_be_bytes(bytes.array()?);
        let part = bytes.u32()?;
        let row = bytes.u32()?;
        let side = if bytes.u8()? == Side::Source as u8 { Side::Source } else { Side::Lake };
        Ok(Self { key: key_hash, row: row_hash, place: Place { side, part, row } })
    }
}

fn temporary<T>(result: std::io::Result<T>) -> Result<T> {
    result
        .context(using_temporary_file)
        .map_err(|error: Error| error.hint("Set TMPDIR to a folder with room for 100 bytes for each row."))
}

impl DigestSpool {
    pub fn new(memory_bytes: usize) -> Self {
        Self { file: BufWriter::with_capacity(32 << 10, SpooledTempFile::new(memory_bytes)), count: 0 }
    }

    pub fn bytes(&self) -> u64 {
        self.count * DIGEST_BYTES as u64
    }

    pub fn add(&mut self, digests: &[Digest]) -> Result<()> {
        self.count += digests.len() as u64;
        temporary(digests.iter().try_for_each(|digest| self.file.write_all(&digest.encode())))
    }

    fn read(&mut self, stop: &Stop, mut each: impl FnMut(Digest) -> Result<()>) -> Result<()> {
        temporary(self.file.rewind())?;
        let mut file = BufReader::with_capacity(256 << 10, self.file.get_mut());
        let mut bytes = [0; DIGEST_BYTES];
        (0..self.count).try_for_each(|_| {
            stop.check()?;
            temporary(file.read_exact(&mut bytes))?;
            each(Digest::decode(&bytes)?)
        })
    }

    pub fn mismatches(self, stop: &Stop, mut each: impl FnMut(Mismatch)) -> Result<()> {
        self.partition(0, stop, &mut |digests| digests.pair_up(stop, &mut each))
    }

    /// Gives the place of every row that the other side lacks. Of equal rows, it gives as many as are too many.
    pub fn unmatched(self, stop: &Stop, mut each: impl FnMut(Place)) -> Result<()> {
        self.partition(0, stop, &mut |mut digests| {
            let mut surplus = digests.surplus(stop)?;
            digests.read(stop, |Digest { key, row, place }| {
                let is_left = |(first, rows): &&mut (Place, u64)| first.side == place.side && *rows > 0;
                if let Some((_, rows)) = surplus.get_mut(&(key, row)).filter(is_left) {
                    *rows -= 1;
                    each(place);
                }
                Ok(())
            })
        })
    }

    /// Hands over the digests in parts that can be matched in memory, leaving out some that cancel each other. The first
    /// `known` bits of all the keys are the same.
    fn partition(mut self, known: u32, stop: &Stop, each: &mut dyn FnMut(Self) -> Result<()>) -> Result<()> {
        // Many digests with one key are copies of a row, which take one entry there.
        if self.count <= MATCHED_AT_ONCE || known >= u64::BITS {
            return each(self);
        }
        let next = |digest: &Digest, bits: u32| (digest.key << known >> (u64::BITS - bits)) as usize;
        let mut sums = vec![0u64; 1 << SLICE_BITS];
        self.read(stop, |digest| {
            let sum = &mut sums[next(&digest, SLICE_BITS)];
            *sum = sum.wrapping_add(digest.weight());
            Ok(())
        })?;
        let mut smaller: Vec<_> = (0..1 << SPLIT_BITS).map(|_| Self::new(64 << 10)).collect();
        self.read(stop, |digest| match sums[next(&digest, SLICE_BITS)] {
            0 => Ok(()),
            _ => smaller[next(&digest, SPLIT_BITS)].add(&[digest]),
        })?;
        drop((self, sums));
        smaller.into_iter().try_for_each(|digests| digests.partition(known + SPLIT_BITS, stop, each))
    }

    /// For each distinct row, a place on the side that has more of it, and how many more.
    fn surplus(&mut self, stop: &Stop) -> Result<BTreeMap<(u64, u64), (Place, u64)>> {
        let mut surplus: BTreeMap<(u64, u64), (Place, u64)> = BTreeMap::new();
        self.read(stop, |digest| {
            let (place, rows) = surplus.entry((digest.key, digest.row)).or_insert((digest.place, 0));
            *rows = if place.side == digest.place.side { *rows + 1 } else { *rows - 1 };
            if *rows == 0 {
                surplus.remove(&(digest.key, digest.row));
            }
            Ok(())
        })?;
        Ok(surplus)
    }

    fn pair_up(mut self, stop: &Stop, each: &mut dyn FnMut(Mismatch)) -> Result<()> {
        let surplus: Vec<_> = self.surplus(stop)?.into_iter().collect();
        for one_key in surplus.chunk_by(|((a, _), _), ((b, _), _)| a == b) {
            let of = |side| {
                let rows = one_key.iter().filter(|(_, (place, _))| place.side == side);
                rows.map(|&((_, hash), (place, rows))| ((place, hash), rows)).collect::<Vec<_>>()
            };
            let mut sides = [of(Side::Source), of(Side::Lake)];
            while let Some(rows) = sides.iter().filter_map(|side| Some(side.last()?.1)).min() {
                let [source, lake] = sides.each_mut().map(|side| {
                    let (row, left) = side.pop()?;
                    side.extend((left > rows).then(|| (row, left - rows)));
                    Some(row)
                });
                each(Mismatch { source, lake, rows });
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unmatched_row_is_counted_however_many_there_are() {
        let mut digests = DigestSpool::new(1 << 10);
        let mut random = fastrand::Rng::with_seed(7);
        let mut add = |side, key, row| {
            digests.add(&[Digest { key, row, place: Place { side, part: 0, row: 0 } }]).unwrap()
        };
        let mut expected = [0; 3];
        for _ in 0..MATCHED_AT_ONCE {
            let key = random.u64(..);
            let row = random.u64(..);
            let fate = random.usize(..8);
            if fate != 2 {
                add(Side::Source, key, row);
            }
            if fate != 1 {
                add(Side::Lake, key, if fate == 0 { random.u64(..) } else { row });
            }
            expected.get_mut(fate).into_iter().for_each(|count| *count += 1);
        }
        // Copies of one row, which no split can part.
        (0..=MATCHED_AT_ONCE).for_each(|_| add(Side::Lake, 5, 5));
        add(Side::Source, 5, 5);
        expected[2] += MATCHED_AT_ONCE;

        let mut found = [0; 3];
        let count = |one: Mismatch| found[one.source.map_or(2, |_| one.lake.map_or(1, |_| 0))] += one.rows;
        digests.mismatches(&Stop::default(), count).unwrap();
        assert_eq!(found, expected);
    }
}
