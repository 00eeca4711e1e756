//! Decides what one snapshot reads of each table: which are copied whole and which in chunks, and in which ranges.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::executors::LeafScans;
use super::job::{Deliver, Job};
use super::table_copy::TableCopy;
use super::view::View;
use crate::lake::HeapPage;
use crate::model::Result;
use crate::postgres::{Extent, Scan};
use crate::types::Column;

/// A range of pages takes a quarter of `--interval` or less, so that a chunk can end soon after it is due.
const RANGES_PER_INTERVAL: u32 = 4;
const LONGEST_RANGE: Duration = Duration::from_secs(1);
/// Under `--max-rate` the pace is known, and ranges can be shorter.
const LONGEST_LIMITED_RANGE: Duration = Duration::from_millis(250);
/// What one connection is taken to read in a second, and the least that a range has at that pace.
const USUAL_RATE: u64 = 32 << 20;
const LEAST_RANGE_BYTES: u64 = 4 << 20;
/// The least that a range has where the pace turns out lower.
const LEAST_SLOW_RANGE_BYTES: u64 = 64 << 10;
/// One snapshot gets no further than this in a heap, which bounds the plan of a slow copy.
const MOST_RANGES: usize = 20_000;

/// What is to be read of one leaf.
pub struct LeafPlan {
    /// The table's place among the copies.
    pub table: usize,
    pub oid: u32,
    pub scans: LeafScans,
    /// It has a window, or could have one.
    pub has_key: bool,
    /// For a leaf with a window: the first page that each scan leaves unread.
    pub rests: Option<Vec<Option<HeapPage>>>,
    /// The size on disk of all that is left to read, also past the scans.
    pub bytes: u64,
}

/// The planner's scans of one leaf, by heap.
struct LeafHeaps {
    oid: u32,
    heaps: Vec<(u32, Vec<Scan>)>,
}

/// How much of a table on disk makes one range. A table with no more than that is copied whole.
pub fn range_bytes(job: &Job) -> u64 {
    let time = job.interval / RANGES_PER_INTERVAL;
    let read_in = |time: Duration, rate: u64| (time.as_secs_f64() * rate as f64) as u64;
    let unlimited = read_in(time.min(LONGEST_RANGE), USUAL_RATE).max(LEAST_RANGE_BYTES);
    let limited = |rate: u64| read_in(time.min(LONGEST_LIMITED_RANGE), rate) / job.control.jobs.max(1) as u64;
    job.control
        .max_rate
        .bytes_per_second()
        .map_or(unlimited, limited)
        .clamp(1, unlimited.min(job.range_limit.load(Relaxed)))
}

/// The size that ranges should have, if one of `weight` bytes is far too slow: it has given `read` of them in `time`.
pub fn slower_range_bytes(interval: Duration, weight: u64, read: u64, time: Duration) -> Option<u64> {
    let limit = (interval / 2).max(LONGEST_RANGE);
    let fitting = read.min(weight) as f64 * (limit / 2).div_duration_f64(time);
    Some((fitting as u64).max(LEAST_SLOW_RANGE_BYTES)).filter(|&bytes| time > limit && 2 * bytes < weight)
}

/// Opens the windows of the large tables with keys, and starts the others. Small tables come first, then the
/// others by their size, and last those that bind the snapshot for long.
pub fn plan_leaves(
    job: &Job,
    view: &mut View,
    tables: &mut [&mut TableCopy<'_>],
    deliver: Deliver<'_>,
) -> Result<Vec<LeafPlan>> {
    let range_bytes = range_bytes(job);
    let mut plans = Vec::new();
    let mut starts = Vec::new();
    for (at, leaves) in plan_heaps(view, tables)?.into_iter().enumerate() {
        let table = &mut *tables[at];
        let size: u64 = leaves.iter().map(LeafHeaps::bytes).sum();
        let is_large = size > range_bytes;
        let has_keys = table.has_keys();
        if view.is_exact && table.needs_exact_snapshot() {
            if !table.windows.is_empty() || (is_large && has_keys) {
                table.open_windows();
            } else if !is_large {
                // A large table starts with its first leaf, or any new column before that would void the copy.
                starts.extend(table.start());
            }
        }
        let Some(reading) = table.reading.clone() else { continue };
        let schema_version = reading.schema_version(table.order, view.position);
        for leaf in leaves {
            let oid = leaf.oid;
            let ranges = match table.windows.get(&oid).and_then(|window| window.next) {
                Some(next) => leaf.ranges_from(next, range_bytes),
                None if table.unopened.contains(&oid) => Some(leaf.whole()),
                None => continue,
            };
            let Some(Ranges { scans, rests, bytes }) = ranges else {
                table.void(oid);
                continue;
            };
            let scans = LeafScans {
                table: table.order.name.clone(),
                folder: table.order.folder.clone(),
                schema_version: schema_version.clone(),
                scans,
            };
            let rank = is_large.then_some((rests.is_none(), size));
            plans.push((
                rank,
                LeafPlan { table: at, oid, scans, has_key: has_keys || rests.is_some(), rests, bytes },
            ));
        }
    }
    // Tables that have swapped their names must start together.
    deliver(starts);
    plans.sort_by_key(|(rank, _)| *rank);
    Ok(plans.into_iter().map(|(_, plan)| plan).collect())
}

/// For each table, the leaves that this snapshot can read.
fn plan_heaps(view: &mut View, tables: &[&mut TableCopy<'_>]) -> Result<Vec<Vec<LeafHeaps>>> {
    let mut extents: Vec<Extent<'_>> = Vec::new();
    let mut all = Vec::new();
    for table in tables {
        let mut leaves = Vec::new();
        if let Some(reading) = &table.reading {
            let columns = Arc::<[Column]>::from(reading.source.columns());
            let unopened = table.unopened.iter().filter(|_| view.is_exact);
            let unread =
                table.windows.iter().filter(|(_, window)| window.next.is_some()).map(|(leaf, _)| leaf);
            for &oid in unopened.chain(unread) {
                let mut own = view.catalog.extents(&reading.source, oid, &columns);
                own.sort_by_key(|extent| extent.leaf.oid);
                leaves.push(LeafHeaps {
                    oid,
                    heaps: own.iter().map(|extent| (extent.leaf.oid, Vec::new())).collect(),
                });
                extents.extend(own);
            }
        }
        all.push(leaves);
    }
    let heaps = all.iter_mut().flatten().flat_map(|leaf| &mut leaf.heaps);
    heaps.zip(view.snapshot.plan(&extents)?).for_each(|((_, scans), planned)| *scans = planned);
    Ok(all)
}

/// The parts of a [`LeafPlan`] that say what is read.
struct Ranges {
    scans: Vec<Scan>,
    rests: Option<Vec<Option<HeapPage>>>,
    bytes: u64,
}

impl LeafHeaps {
    fn bytes(&self) -> u64 {
        self.heaps.iter().flat_map(|(_, scans)| scans).map(|scan| scan.weight).sum()
    }

    fn whole(self) -> Ranges {
        Ranges {
            bytes: self.bytes(),
            scans: self.heaps.into_iter().flat_map(|(_, scans)| scans).collect(),
            rests: None,
        }
    }

    /// `None` if the heap that `next` lies in can no longer be read by pages.
    fn ranges_from(self, next: HeapPage, range_bytes: u64) -> Option<Ranges> {
        let mut scans = Vec::new();
        let mut starts = Vec::new();
        let mut unplanned = None;
        let mut bytes = 0;
        for (heap, planned) in self.heaps.into_iter().filter(|(heap, _)| *heap >= next.heap) {
            let first = if heap == next.heap { next.page } else { 0 };
            let Some(any) = planned.into_iter().next() else { continue };
            let Some(rest) = any.rest_from(first) else {
                if first > 0 {
                    return None;
                }
                bytes += any.weight;
                if unplanned.is_none() {
                    starts.push(HeapPage { heap, page: 0 });
                    scans.push(any);
                }
                continue;
            };
            bytes += rest.weight;
            if unplanned.is_none() {
                let mut ranges = rest.ranges(range_bytes).map(|(page, scan)| (HeapPage { heap, page }, scan));
                for (start, scan) in ranges.by_ref().take(MOST_RANGES) {
                    starts.push(start);
                    scans.push(scan);
                }
                unplanned = ranges.next().map(|(start, _)| start);
            }
        }
        let rests = starts.into_iter().skip(1).map(Some).chain([unplanned]).collect();
        Some(Ranges { scans, rests: Some(rests), bytes })
    }
}
