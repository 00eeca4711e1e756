//! Decides which leaves of a table a round must read, and what it records of the others.

use std::collections::BTreeMap;

use super::evidence::{Evidence, counted_leaves};
use crate::lake::{Comparison, Header, RecentRows};
use crate::model::Lsn;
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
    /// A truncation may have removed the traces of an update.
    pub may_hide_changes: bool,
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
        for (oid, now) in counted_leaves(source, statistics) {
            let seen_through = gap_end.max(*header.snapshotted.get(&oid)?);
            let last = last.filter(|last| last.position >= seen_through);
            let earlier = last.and_then(|last| Some((&last.server, *last.leaves.get(&oid)?)));
            if let Some((then, was)) = earlier {
                if !is_due && evidence.is_unchanged(then, &was, &now) {
                    leaves.insert(oid, was);
                    continue;
                }
                let is_suspect = was.writes < now.writes || header.comparisons.has_changed;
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
        Some(Self {
            table,
            source: source.clone(),
            snapshotted: header.snapshotted.clone(),
            since,
            due,
            may_hide_changes,
            comparison: Comparison { position: since, time, server: evidence.server, leaves },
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
