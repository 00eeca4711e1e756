//! An object of a bucket, and those of its ranges that have been fetched.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Bucket;
use crate::model::Result;
use crate::store::object::{damaged, missing};

/// A gap of this size costs less than another request.
const GAP: u64 = 64 << 10;

/// An open object of a bucket, with the ranges that have been fetched.
#[derive(Clone)]
pub struct Ranges {
    bucket: Arc<Bucket>,
    key: Arc<str>,
    pub length: u64,
    /// Each with its start.
    held: Vec<(u64, Bytes)>,
}

impl Ranges {
    /// Fetches as much of `range` as the object has, and so learns its length.
    pub fn open(bucket: &Arc<Bucket>, key: &str, range: Range<u64>) -> Result<Self> {
        let found = bucket.get_ranges(key, std::slice::from_ref(&range))?.pop().flatten();
        let (bytes, length) = found.ok_or_else(|| missing(format!("{}/{key}", bucket.url())))?;
        Ok(Self { bucket: Arc::clone(bucket), key: key.into(), length, held: vec![(range.start, bytes)] })
    }

    /// What is held from the start of the range on, if that covers it.
    pub fn held(&self, range: &Range<u64>) -> Option<Bytes> {
        let covers =
            |(start, bytes): &&(u64, Bytes)| *start <= range.start && range.end <= start + bytes.len() as u64;
        self.held.iter().find(covers).map(|(start, bytes)| bytes.slice((range.start - start) as usize..))
    }

    /// The same object with these ranges held too. Those that lie close together share a request.
    pub fn holding(&self, mut ranges: Vec<Range<u64>>) -> Result<Self> {
        ranges.iter_mut().for_each(|range| range.end = range.end.min(self.length));
        ranges.retain(|range| !range.is_empty() && self.held(range).is_none());
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            let close = next.start <= last.end + GAP;
            if close {
                last.end = last.end.max(next.end);
            }
            close
        });
        let mut more = self.clone();
        let place = || format!("{}/{}", self.bucket.url(), self.key);
        for (range, found) in ranges.iter().zip(self.bucket.get_ranges(&self.key, &ranges)?) {
            let (bytes, length) = found.ok_or_else(|| missing(place()))?;
            if length != self.length || bytes.len() as u64 != range.end - range.start {
                return Err(damaged(place()));
            }
            more.held.push((range.start, bytes));
        }
        Ok(more)
    }

    /// The range, which must lie in the object, and whatever follows it that is at hand.
    pub fn read(&self, range: Range<u64>, at_least: u64) -> Result<Bytes> {
        if let Some(bytes) = self.held(&range) {
            return Ok(bytes);
        }
        let wider = range.start..range.end.max(range.start.saturating_add(at_least));
        Ok(self.holding(vec![wider])?.held(&range).unwrap_or_default())
    }
}
