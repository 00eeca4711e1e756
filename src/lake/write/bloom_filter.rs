//! Rules out nearly all rows of a file cheaply, before their keys are encoded and compared.

use std::hash::BuildHasher;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, UInt32Array};
use arrow_schema::DataType;
use hashbrown::DefaultHashBuilder;

/// Each key sets two bits of one word, so the filter lets about one other key in seventy through.
const KEYS_PER_WORD: usize = 4;
/// 2^64 divided by the golden ratio.
const SPREAD: u64 = 0x9E37_79B9_7F4A_7C15;

/// A Bloom filter over the sought keys, small enough to stay in the processor's cache.
pub(super) struct BloomFilter {
    words: Vec<u64>,
    hasher: DefaultHashBuilder,
}

impl BloomFilter {
    /// A filter over the `sought` rows of a batch's `key` columns.
    pub fn new(key: &[ArrayRef], rows: usize, sought: &[u32]) -> Self {
        let mut bloom_filter = Self {
            words: vec![0; sought.len().div_ceil(KEYS_PER_WORD).next_power_of_two()],
            hasher: DefaultHashBuilder::default(),
        };
        let digests = bloom_filter.digests(key, rows);
        for &row in sought {
            let (word, bits) = bloom_filter.place(digests[row as usize]);
            bloom_filter.words[word] |= bits;
        }
        bloom_filter
    }

    /// The rows whose key may be among the sought keys.
    pub fn candidate_rows(&self, key: &[ArrayRef], rows: usize) -> UInt32Array {
        let passes = |(_, digest): &(u32, u64)| {
            let (word, bits) = self.place(*digest);
            self.words[word] & bits == bits
        };
        UInt32Array::from_iter_values(
            (0..).zip(self.digests(key, rows)).filter(passes).map(|(row, _)| row).collect::<Vec<_>>(),
        )
    }

    #[inline]
    fn place(&self, digest: u64) -> (usize, u64) {
        ((digest >> 12) as usize & (self.words.len() - 1), 1 << (digest & 63) | 1 << (digest >> 6 & 63))
    }

    /// Equal keys have equal digests. Nested and boolean columns play no part.
    fn digests(&self, key: &[ArrayRef], rows: usize) -> Vec<u64> {
        let mut digests = vec![0; rows];
        for column in key {
            let data = column.to_data();
            let fixed = |width: usize| &data.buffers()[0][data.offset() * width..];
            match (column.data_type(), column.data_type().primitive_width()) {
                (DataType::Utf8, _) => {
                    let texts = column.as_string::<i32>();
                    mix(&mut digests, column, (0..rows).map(|row| self.hasher.hash_one(texts.value(row))));
                }
                (DataType::Binary, _) => {
                    let values = column.as_binary::<i32>();
                    mix(&mut digests, column, (0..rows).map(|row| self.hasher.hash_one(values.value(row))));
                }
                (_, Some(4)) => mix(
                    &mut digests,
                    column,
                    fixed(4).as_chunks().0.iter().map(|&value| u32::from_ne_bytes(value).into()),
                ),
                (_, Some(8)) => mix(
                    &mut digests,
                    column,
                    fixed(8).as_chunks().0.iter().map(|&value| u64::from_ne_bytes(value)),
                ),
                (_, Some(width)) => mix(
                    &mut digests,
                    column,
                    fixed(width).chunks(width).map(|value| self.hasher.hash_one(value)),
                ),
                _ => {}
            }
        }
        digests
    }
}

#[inline]
fn mix(digests: &mut [u64], column: &ArrayRef, values: impl Iterator<Item = u64>) {
    let nulls = column.nulls();
    for (row, (digest, value)) in digests.iter_mut().zip(values).enumerate() {
        // What lies under a NULL is arbitrary.
        let value = if nulls.is_some_and(|nulls| nulls.is_null(row)) { 0 } else { value };
        let product = u128::from(*digest ^ value ^ SPREAD.rotate_left(32)) * u128::from(SPREAD);
        *digest = product as u64 ^ (product >> 64) as u64;
    }
}
