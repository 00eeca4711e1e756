//! Decides which leaves of a table a round must read, and what it records of the others.

use std::collections::BTreeMap;

use super::evidence::{Evidence, counted_leaves};
use crate::lake::{Comparison, Header, RecentRows};
use crate::model::{Lsn, Time};
use crate::postgres::Statistics;
use crate::schema::{Compared, SourceTable};

/// One table of a round.
pub struct Order {
    /// Its place in the lake.
    pub table: usize,
    pub source: SourceTable,
    snapshotted: BTreeMap<u32, Lsn>,
    /// Before the round, the lake has had its every change up to here.
    pub since: Lsn,
    pub due: Vec<DueLeaf>,
    /// An update may have left no trace in the rows, since it was undone or truncated away.
    pub may_hide_changes: bool,
    /// Until when the server may still count the changes that the round finds.
    pub late_counts_until: Option<Time>,
    /// What is to be recorded. The round fills in its position, and the recent rows of the leaves that are due.
    pub comparison: Comparison,
}

/// A leaf that is to be read.
pub struct DueLeaf {
    pub oid: u32,
    /// Any new snapshot sees all of the lake's rows up to here.
    pub seen_through: Lsn,
    pub earlier: Option<RecentRows>,
}

/// What an order is made from.
pub struct Standing<'a> {
    pub header: &'a Header,
    pub last: Option<&'a Comparison>,
    /// The end of the lake's last gap. The transactions before it may be another server's.
    pub gap_end: Lsn,
    /// It is to be read whatever the statistics say.
    pub is_due: bool,
}

impl Order {
    /// `None` for a table that awaits a copy.
    pub fn new(table: usize, standing: &Standing<'_>, statistics: &Statistics) -> Option<Self> {
        let &Standing { header, last, gap_end, is_due } = standing;
        let source = header.source.as_ref()?;
        let since = last.map(|last| last.position).or(header.compared_position())?;
        let evidence = Evidence::new(statistics);
        let is_due = is_due || source.compared == Some(Compared::Computed);
        let mut leaves = BTreeMap::new();
        let mut due = Vec::new();
        let mut may_hide_changes = false;
        let mut is_any_new = false;
        let mut has_counts_to_take = false;
        let awaited_counts = last.and_then(|last| last.late_counts_until);
        for (oid, now) in counted_leaves(source, statistics) {
            let seen_through = gap_end.max(*header.snapshotted.get(&oid)?);
            let last = last.filter(|last| last.position >= seen_through);
            let earlier = last.and_then(|last| Some((&last.server, *last.leaves.get(&oid)?)));
            is_any_new |= earlier.is_none();
            if let Some((then, was)) = earlier {
                if !is_due && evidence.is_unchanged(then, &was, &now) {
                    has_counts_to_take |= was.writes != now.writes;
                    leaves.insert(oid, was);
                    continue;
                }
                let has_counted_writes = was.writes < now.writes;
                may_hide_changes |= has_counted_writes && awaited_counts.is_none();
                let is_suspect = has_counted_writes || header.comparisons.has_changed;
                may_hide_changes |= source.is_streamed()
                    && was.file != now.file
                    && is_suspect
                    && evidence.may_have_been_written(then, &was, &now);
            }
            let earlier = earlier.filter(|(_, was)| was.file == now.file).and_then(|(_, was)| was.recent);
            due.push(DueLeaf { oid, seen_through, earlier });
            leaves.insert(oid, now);
        }
        let time = last.filter(|_| due.len() < leaves.len()).map_or(evidence.server.time, |last| last.time);
        let late_counts_until = evidence.late_counts_until();
        let server = evidence.server;
        let is_awaited =
            |&until: &Time| has_counts_to_take || (late_counts_until.is_some() && server.time < until);
        let still_awaited = late_counts_until.filter(|_| is_any_new).or(awaited_counts.filter(is_awaited));
        Some(Self {
            table,
            source: source.clone(),
            snapshotted: header.snapshotted.clone(),
            since,
            due,
            may_hide_changes,
            late_counts_until,
            comparison: Comparison {
                position: since,
                time,
                server,
                late_counts_until: still_awaited,
                leaves,
            },
        })
    }

    pub fn reads_all_leaves(&self) -> bool {
        self.due.len() == self.source.leaves.len()
    }

    /// Whether the table is still as it was when it was ordered. A truncation shows as a new file.
    pub fn fits(&self, header: &Header) -> bool {
        header.halt.is_none()
            && header.source.as_ref() == Some(&self.source)
            && header.snapshotted == self.snapshotted
    }
}
