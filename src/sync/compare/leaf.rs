//! Compares one leaf with the source, in up to three steps of which each may end it:
//!
//! 1. The server counts the rows, and hashes only those that have been written since the last comparison.
//! 2. Both sides hash all rows, and sum the hashes by bucket.
//! 3. The rows of the buckets that differ are fetched, and matched with the lake's.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::ArrayRef;
use arrow_array::builder::BooleanBuilder;
use parking_lot::Mutex;

use super::correction::{Correction, Suspects};
use super::row_hasher::RowHasher;
use crate::lake::{LeafRows, RecentRows};
use crate::model::{Control, Lsn, Result, first_cause};
use crate::postgres::{DigestRequest, Digests, Moment, RowHash, Scan, Snapshot, TableScans};
use crate::schema::RowDigest;
use crate::source::changes::BatchSpool;
use crate::types::Rows;
use crate::verify::Side;

const ROWS_PER_BUCKET: u64 = 64;
/// The server sums this many within the default `work_mem`.
const MOST_BUCKETS: u64 = 1 << 14;
/// A row tells only the low 32 bits of its transaction, so an older horizon says nothing.
const OLDEST_HORIZON: u64 = 1 << 30;

/// What all leaves of a round are compared with.
pub struct Source<'a> {
    pub snapshot: &'a mut Snapshot,
    pub moment: &'a Moment,
    /// The snapshot's place among the lake's transactions.
    pub position: Lsn,
    pub lock_patience: Duration,
    pub control: &'a Control,
    pub spool: &'a Mutex<BatchSpool>,
}

/// One leaf, as both sides have it.
pub struct Leaf<'a> {
    pub oid: u32,
    pub hash: &'a RowHash<'a>,
    pub scans: &'a [Scan],
    /// The scans have the transaction that wrote each row.
    pub has_versions: bool,
    /// Two scans in one snapshot give the same rows, as those of a view or a foreign table need not.
    pub is_repeatable: bool,
    pub rows: &'a LeafRows,
    /// The snapshot sees all of the lake's rows up to here.
    pub seen_through: Lsn,
    pub earlier: Option<RecentRows>,
}

/// What comparing a leaf has found.
pub struct LeafFindings {
    pub recent: Option<RecentRows>,
    /// Some rows have been updated or deleted since the last comparison, even if others now have their values.
    pub has_lost_rows: bool,
    pub correction: Option<Correction>,
}

impl Source<'_> {
    pub fn compare(&mut self, leaf: &Leaf<'_>) -> Result<LeafFindings> {
        let horizon = leaf.has_versions.then_some(self.moment.horizon);
        let is_usable = |earlier: &RecentRows| {
            let age = self.moment.unseen.from.checked_sub(earlier.horizon);
            leaf.has_versions && age.is_some_and(|age| age < OLDEST_HORIZON)
        };
        let mut has_lost_rows = false;
        if let Some(earlier) = leaf.earlier.filter(is_usable) {
            let request = DigestRequest { buckets: 1, since: Some(earlier.horizon), horizon };
            let theirs = self.server_digests(leaf, request)?;
            let (rows, recent) = self.expected(leaf, &earlier)?;
            if theirs.rows == rows && theirs.buckets == [recent] {
                return Ok(self.findings(leaf, &theirs));
            }
            has_lost_rows = theirs.rows.saturating_sub(theirs.buckets[0].rows) < earlier.older_rows;
        }

        let buckets = (leaf.rows.count() / ROWS_PER_BUCKET).next_power_of_two().min(MOST_BUCKETS) as usize;
        let (theirs, ours) = self.both_digests(leaf, DigestRequest { buckets, since: None, horizon })?;
        let mut wanted: Vec<bool> =
            theirs.buckets.iter().zip(&ours).map(|(theirs, ours)| theirs != ours).collect();
        let differing = wanted.iter().filter(|&&differs| differs).count();
        // To hash most rows again costs the server more than to send them all.
        if differing > buckets / 2 || !leaf.is_repeatable {
            wanted.fill(true);
        }
        let correction = if differing > 0 { self.match_rows(leaf, &wanted)? } else { None };
        Ok(LeafFindings { has_lost_rows, correction, ..self.findings(leaf, &theirs) })
    }

    fn findings(&self, leaf: &Leaf<'_>, digests: &Digests) -> LeafFindings {
        let recent = RecentRows {
            position: self.position,
            horizon: self.moment.horizon,
            digest: digests.recent,
            older_rows: digests.rows.saturating_sub(digests.recent.rows),
        };
        LeafFindings { recent: leaf.has_versions.then_some(recent), has_lost_rows: false, correction: None }
    }

    /// How many rows the server has if it has only been given the streamed inserts, and the digest of those from the
    /// `earlier` horizon on.
    fn expected(&self, leaf: &Leaf<'_>, earlier: &RecentRows) -> Result<(u64, RowDigest)> {
        let mut rows = leaf.rows.count();
        let mut digest = earlier.digest;
        let mut hasher = RowHasher::new(leaf.hash);
        let is_new = |position, xid: Option<u64>| {
            let is_seen = leaf.is_seen(self.moment, position, xid);
            rows -= u64::from(!is_seen);
            is_seen && xid.is_some() && position > earlier.position
        };
        leaf.rows.read(earlier.position, is_new, |arrays| {
            self.control.stop.check()?;
            hasher.hash_rows(arrays, |hash| digest += RowDigest::of_row(hash))
        })?;
        Ok((rows, digest))
    }

    /// The server's digests and the lake's, which are computed at the same time.
    fn both_digests(&mut self, leaf: &Leaf<'_>, request: DigestRequest) -> Result<(Digests, Vec<RowDigest>)> {
        let moment = self.moment;
        let stop = self.control.stop.child();
        let mut ours = vec![RowDigest::default(); request.buckets];
        let sum_lake = || {
            let mut hasher = RowHasher::new(leaf.hash);
            leaf.read_seen(moment, |arrays| {
                stop.check()?;
                hasher.hash_rows(arrays, |hash| {
                    ours[hash as usize % request.buckets] += RowDigest::of_row(hash)
                })
            })
        };
        let mut theirs = Digests::new(request);
        std::thread::scope(|scope| {
            let lake = scope.spawn(sum_lake);
            let read = self.server_digests(leaf, request).map(|digests| theirs = digests);
            first_cause(read.inspect_err(|_| stop.request()), vec![lake])
        })?;
        Ok((theirs, ours))
    }

    fn server_digests(&mut self, leaf: &Leaf<'_>, request: DigestRequest) -> Result<Digests> {
        let digests = Mutex::new(Digests::new(request));
        self.read(leaf, |scan| leaf.hash.digests(scan, request), |rows| digests.lock().add(&rows))?;
        Ok(digests.into_inner())
    }

    /// Matches the rows of the `wanted` buckets.
    fn match_rows(&mut self, leaf: &Leaf<'_>, wanted: &[bool]) -> Result<Option<Correction>> {
        let suspects = Suspects::new(leaf.hash.columns, leaf.hash.seed, self.spool);
        let add_fetched = |Rows { mut columns, rescued, .. }: Rows| {
            columns.push(Arc::new(rescued));
            suspects.add(Side::Source, &columns, None)
        };
        self.read(leaf, |scan| leaf.hash.rows_in(scan, wanted), add_fetched)?;

        let stop = &self.control.stop;
        let mut hasher = wanted.contains(&false).then(|| RowHasher::new(leaf.hash));
        leaf.read_seen(self.moment, |arrays| {
            stop.check()?;
            let Some(hasher) = &mut hasher else { return suspects.add(Side::Lake, arrays, None) };
            let mut kept = BooleanBuilder::new();
            hasher.hash_rows(arrays, |hash| kept.append_value(wanted[hash as usize % wanted.len()]))?;
            suspects.add(Side::Lake, arrays, Some(&kept.finish()))
        })?;
        suspects.into_correction(leaf.oid, stop)
    }

    /// Runs what `query` makes of each of the leaf's scans.
    fn read(
        &mut self,
        leaf: &Leaf<'_>,
        query: impl Fn(&Scan) -> Scan,
        each: impl Fn(Rows) -> Result<()> + Sync,
    ) -> Result<()> {
        let scans: Vec<Scan> = leaf.scans.iter().map(query).collect();
        let table = TableScans { scans: scans.iter().collect(), stop: self.control.stop.child() };
        let is_long = scans.len() > 1;
        let begin_phase =
            || self.control.progress.begin("comparing", scans.iter().map(|scan| scan.weight).sum());
        let phase = is_long.then(begin_phase);
        let outcomes =
            self.snapshot.run(&[table], Some(self.lock_patience), self.control, |_, part, reader| {
                reader.read(&scans[part], &each)?;
                phase.iter().for_each(|phase| phase.advance(scans[part].weight, 0));
                Ok(())
            })?;
        outcomes.into_iter().try_for_each(|outcome| outcome.into_result())
    }
}

impl Leaf<'_> {
    /// Whether the snapshot sees the row that the transaction `xid` has inserted at `position`.
    fn is_seen(&self, moment: &Moment, position: Lsn, xid: Option<u64>) -> bool {
        position <= self.seen_through || xid.is_none_or(|xid| !moment.unseen.contains(xid))
    }

    fn read_seen(&self, moment: &Moment, each: impl FnMut(&[ArrayRef]) -> Result<()>) -> Result<()> {
        self.rows.read(Lsn::default(), |position, xid| self.is_seen(moment, position, xid), each)
    }
}
