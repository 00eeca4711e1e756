//! What the log says of a table that is kept by comparison: how far it has been compared, and where it is not known.
//!
//! An update that a comparison finds happened at some moment since the comparison before, so the table is unknown in
//! between. Its feed is whole all the same, which is why these stretches are kept apart from the header's spans.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Fault, Header, Lake, Resolved, Span};
use crate::model::{Error, Lsn, Point, Result, Time};
use crate::schema::RowDigest;

/// A header lists this many unknown stretches. Older ones are in the headers of older commits.
const MOST_LISTED: usize = 32;

/// What comparing a table with its source has found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Comparisons {
    /// Null until the present copy of the table has been compared.
    pub last: Option<Comparison>,
    /// The latest stretches in which it was changed unseen, oldest first.
    unknown: Vec<UnknownStretch>,
    /// The stretches that end up to here are no longer listed.
    listed_from: Lsn,
    /// A comparison has found that it does not only grow.
    pub has_changed: bool,
    /// Why the last attempt to compare it has failed.
    pub failure: Option<Fault>,
    /// Since when a follower has been kept from comparing it, by the source's clock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub overdue_since: Option<Time>,
}

/// The positions between two others.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
struct UnknownStretch {
    after: Lsn,
    until: Lsn,
}

/// The last comparison of a table, with what can show later that nothing has changed since.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Comparison {
    /// The lake has every change of the table up to here.
    pub position: Lsn,
    /// When its rows were last read for that, by the source's clock.
    pub time: Time,
    /// The server as it was at `position`.
    pub server: ServerMoment,
    /// Until then the server may still count writes that the lake has had by `position`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub late_counts_until: Option<Time>,
    /// By oid.
    pub leaves: BTreeMap<u32, ComparedLeaf>,
}

/// What tells one moment of a server from another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ServerMoment {
    pub time: Time,
    /// A hash that changes when the server restarts, or its counters may have been reset.
    pub epoch: u64,
    /// A hash that changes when any transaction ends.
    pub transactions: u64,
}

/// One leaf at its table's last comparison.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ComparedLeaf {
    /// Its `relfilenode`.
    pub file: u32,
    /// The server's count of the rows that had been written in ways that are not streamed.
    pub writes: u64,
    /// Null for a leaf whose rows do not tell which transaction wrote them.
    pub recent: Option<RecentRows>,
}

/// The rows of a leaf that a snapshot saw, and that transactions from `horizon` on had written. Any other row that it
/// saw is older than all that it did not see. So the leaf has changed only if those are fewer, or the recent ones differ.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RecentRows {
    /// The position of the snapshot.
    pub position: Lsn,
    pub horizon: u64,
    pub digest: RowDigest,
    /// How many other rows the snapshot saw.
    pub older_rows: u64,
}

impl Comparisons {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Marks what lies between `after` and `until` as not known.
    pub fn forget(&mut self, after: Lsn, until: Lsn) {
        match self.unknown.last_mut() {
            _ if until <= after.next() => {}
            Some(last) if after < last.until => {
                *last = UnknownStretch { after: after.min(last.after), until: until.max(last.until) }
            }
            _ => self.unknown.push(UnknownStretch { after, until }),
        }
        if self.unknown.len() > MOST_LISTED {
            self.listed_from = self.unknown.remove(0).until;
        }
    }

    /// What is left of the spans without the unknown stretches, from where those are listed.
    pub fn known_parts(&self, mut spans: Vec<Span>) -> Vec<Span> {
        let unlisted = UnknownStretch { after: Lsn::default(), until: self.listed_from };
        for &UnknownStretch { after, until } in std::iter::once(&unlisted).chain(&self.unknown) {
            let cut = |span: &Span| match span.from < until && span.to.is_none_or(|to| after < to) {
                true => [
                    (span.from <= after).then_some(Span { from: span.from, to: Some(after) }),
                    span.to.is_none_or(|to| until <= to).then_some(Span { from: until, to: span.to }),
                ],
                false => [Some(*span), None],
            };
            spans = spans.iter().flat_map(cut).flatten().collect();
        }
        spans
    }

    /// The listed stretch that has any position from `from` to `to`.
    fn unknown_within(&self, from: Lsn, to: Lsn) -> Option<UnknownStretch> {
        self.unknown.iter().copied().find(|stretch| stretch.after < to && from < stretch.until)
    }
}

impl Header {
    /// For a table that is kept by comparison: the position up to which it has every change.
    pub fn compared_position(&self) -> Option<Lsn> {
        self.source.as_ref()?.compared?;
        let copied = || self.snapshotted.values().copied().min();
        self.comparisons.last.as_ref().map(|last| last.position).or_else(copied)
    }

    /// It is not behind, and its last comparison has not failed.
    pub fn can_be_compared(&self) -> bool {
        self.halt.is_none() && self.comparisons.failure.is_none()
    }

    /// For a table that awaits a whole copy or is retired: what has not been compared so far never will be. `later` is
    /// a comparison that the header does not have yet.
    pub fn end_comparisons(&mut self, later: Option<Comparison>) {
        let last = later.or(self.comparisons.last.take());
        self.comparisons.failure = None;
        self.comparisons.overdue_since = None;
        let is_in_doubt = self.comparisons.has_changed || !self.is_retired();
        if let Some((last, end)) =
            last.filter(|_| is_in_doubt).zip(self.spans.last().and_then(|span| span.to))
        {
            self.comparisons.forget(last.position, end.next());
        }
    }
}

impl Lake {
    /// The position up to which the lake has every change, also of the tables that are kept by comparison. Those that
    /// are behind, or cannot be compared, do not count.
    pub fn complete_position(&self) -> Lsn {
        let headers = self.state.tables.iter().map(|table| &table.header);
        let current = headers.filter(|header| header.can_be_compared());
        current.filter_map(Header::compared_position).fold(self.state.position(), Lsn::min)
    }

    /// Whether a comparison has found that the table was changed at a moment that may lie on either side of a position.
    pub fn has_changed_around(&self, header: &Header, position: Lsn) -> Result<bool> {
        Ok(self.unknown_stretch(header, position, position)?.is_some())
    }

    /// The position up to which the table has been compared, if that is too early for a point.
    ///
    /// A position at which the lake stands names its rows there, whatever they lack. So does one at which it has
    /// committed, unless the table has been found changed, so that a reader can come back to what it has read.
    pub fn compared_short_of(&self, header: &Header, point: Point, at: Resolved) -> Result<Option<Lsn>> {
        let Some(compared) = header.compared_position().filter(|&compared| compared < at.latest) else {
            return Ok(None);
        };
        let comparisons = &header.comparisons;
        let is_given = match point {
            Point::Time(time) => {
                at.lsn <= compared && comparisons.last.as_ref().is_some_and(|last| time <= last.server.time)
            }
            Point::Lsn(lsn) if lsn == self.state.position() => true,
            Point::Lsn(lsn) if !comparisons.has_changed => {
                let reached = self.commit_reaching(lsn)?.and_then(|(_, commit)| commit.reached);
                reached.is_some_and(|reached| reached.lsn == lsn)
            }
            Point::Lsn(_) | Point::Xid(_) | Point::BeforeXid(_) => false,
        };
        Ok((!is_given).then_some(compared))
    }

    /// Fails unless comparisons leave the table known at a point.
    pub fn require_compared(&self, header: &Header, point: Point, at: Resolved) -> Result<()> {
        let Resolved { lsn: from, latest: to } = at;
        let refusal = || Error::refused(format!("{} is not known at {from}", header.name));
        if let Some(UnknownStretch { after, until }) = self.unknown_stretch(header, from, to)? {
            return Err(refusal()
                .hint(format!(
                    "It is kept by comparison, and was changed between {after} and {until}, at a moment that the server does not tell."
                ))
                .hint("Choose one of those two points or one outside them, or leave the table out with -T."));
        }
        match self.compared_short_of(header, point, at)? {
            Some(compared) => Err(refusal()
                .hint(format!("It is kept by comparison, and has been compared only up to {compared}."))
                .hint("Sync again, choose a point up to there, or leave the table out with -T.")),
            None => Ok(()),
        }
    }

    fn unknown_stretch(&self, header: &Header, from: Lsn, to: Lsn) -> Result<Option<UnknownStretch>> {
        if header.comparisons.listed_from <= from {
            return Ok(header.comparisons.unknown_within(from, to));
        }
        // A binary search for the last commit whose header still lists the stretches around the position.
        let mut listed = Comparisons::default();
        let mut versions = self.horizon.version.max(1)..self.logged_version() + 1;
        while !versions.is_empty() {
            let middle = versions.start.midpoint(versions.end);
            let table =
                self.state_at(middle)?.tables.into_iter().find(|table| table.header.name == header.name);
            let comparisons = table.map(|table| table.header.comparisons).unwrap_or_default();
            if comparisons.listed_from <= from {
                listed = comparisons;
                versions.start = middle + 1;
            } else {
                versions.end = middle;
            }
        }
        Ok(listed.unknown_within(from, to))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn known(comparisons: &Comparisons, spans: &[(u64, Option<u64>)]) -> Vec<(u64, Option<u64>)> {
        let spans = spans.iter().map(|&(from, to)| Span { from: Lsn(from), to: to.map(Lsn) }).collect();
        comparisons.known_parts(spans).iter().map(|span| (span.from.0, span.to.map(|to| to.0))).collect()
    }

    #[test]
    fn a_stretch_is_unknown_between_its_ends_and_joins_one_that_it_overlaps() {
        let mut comparisons = Comparisons::default();
        for (after, until) in [(10, 20), (20, 30), (28, 40), (50, 51), (60, 80)] {
            comparisons.forget(Lsn(after), Lsn(until));
        }
        assert_eq!(
            known(&comparisons, &[(10, Some(65)), (70, None)]),
            [(10, Some(10)), (20, Some(20)), (40, Some(60)), (80, None)]
        );
        let is_unknown = |from, to| comparisons.unknown_within(Lsn(from), Lsn(to)).is_some();
        assert!(!is_unknown(20, 20) && !is_unknown(40, 60) && is_unknown(20, 21) && is_unknown(30, 30));
    }

    #[test]
    fn a_header_lists_only_the_latest_stretches() {
        let mut comparisons = Comparisons::default();
        (1..=100).for_each(|step| comparisons.forget(Lsn(step * 10), Lsn(step * 10 + 5)));
        let parts = known(&comparisons, &[(1, None)]);
        assert_eq!(parts.len(), MOST_LISTED + 1);
        assert_eq!(parts[0], (685, Some(690)));
    }
}
