//! The stretches in which a slot's tables changed without sending rows. They stop every run until they are accepted.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::{Error, ErrorKind, Lsn, Result, TableName};
use crate::output::OutputGap;
use crate::schema::{FileOrigin, SlotName};

/// An error lists no more than this.
const MOST_LISTED: usize = 10;

/// A stretch in which one table's rows may have changed unseen.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Gap {
    pub table: TableName,
    pub oid: u32,
    pub after: Lsn,
    pub until: Lsn,
    pub reason: String,
    /// Leaves with a new file. If there are any, this is no gap once the stream has shown the TRUNCATE that made each.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub unless_truncated: BTreeMap<u32, FileOrigin>,
    /// Partitions that have left the table, whose unread changes are still wanted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub departed: Vec<u32>,
}

impl Gap {
    pub fn new(table: &TableName, oid: u32, after: Lsn, until: Lsn, reason: String) -> Self {
        Self {
            table: table.clone(),
            oid,
            after,
            until,
            reason,
            unless_truncated: BTreeMap::new(),
            departed: Vec::new(),
        }
    }
}

/// The gaps that a slot remembers.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Gaps {
    open: Vec<Gap>,
    /// The consumer has accepted those that end up to here.
    accepted: Lsn,
}

impl Gaps {
    /// Where the last gap ends, and so where the stream stops.
    #[inline]
    pub fn end(&self) -> Option<Lsn> {
        self.open.iter().map(|gap| gap.until).max()
    }

    pub fn add(&mut self, gap: Gap) {
        self.open.push(gap);
    }

    /// For a gap that the stream shows, and shows again whenever it is read again. Says whether it is new.
    pub fn add_once(&mut self, gap: Gap) -> bool {
        let is_new = gap.until > self.accepted
            && !self.open.iter().any(|known| known.table == gap.table && known.until == gap.until);
        self.open.extend(is_new.then_some(gap));
        is_new
    }

    /// Whether the table is to be exported again after `position`, or has been.
    pub fn covers(&self, table: &TableName, position: Lsn) -> bool {
        let is_certain = |gap: &&Gap| gap.unless_truncated.is_empty();
        position <= self.accepted
            || self.open.iter().filter(is_certain).any(|gap| gap.table == *table && position <= gap.until)
    }

    pub fn has_departed(&self, leaf: u32) -> bool {
        self.open.iter().any(|gap| gap.departed.contains(&leaf))
    }

    /// Says whether a gap was waiting for this TRUNCATE.
    pub fn explain(&mut self, truncated: u32, xid: u32) -> bool {
        let mut was_awaited = false;
        self.open.retain_mut(|gap| {
            let is_awaited =
                gap.unless_truncated.get(&truncated).is_some_and(|origin| origin.is_explained_by(xid));
            was_awaited |= is_awaited;
            gap.unless_truncated.retain(|&leaf, _| !is_awaited || leaf != truncated);
            !(is_awaited && gap.unless_truncated.is_empty())
        });
        was_awaited
    }

    /// Drops the gaps of tables that the consumer has given up.
    pub fn forget(&mut self, is_given_up: impl Fn(&Gap) -> bool) {
        self.open.retain(|gap| !is_given_up(gap));
    }

    /// Only the end of a gap is taken, so that a position that is left in a script accepts no later one.
    pub fn accept(&mut self, until: Lsn, slot: &SlotName) -> Result<()> {
        if until > self.accepted && !self.open.iter().any(|gap| gap.until == until) {
            return Err(Error::usage(format!("no gap of the slot {slot} ends at {until}"))
                .hint("Leave --accept-gap out. A run that meets a gap names the position."));
        }
        self.open.retain(|gap| gap.until > until);
        self.accepted = self.accepted.max(until);
        Ok(())
    }

    /// The gaps that may have touched the changes up to `position`. `export` gives the command that copies a table.
    pub fn reached(&self, position: Lsn, export: impl Fn(&TableName) -> String) -> Vec<OutputGap> {
        let is_reached =
            |gap: &&Gap| gap.until <= position || (gap.after < position && gap.unless_truncated.is_empty());
        let reached: Vec<_> = self.open.iter().filter(is_reached).collect();
        let end = reached.iter().map(|gap| gap.until).max().unwrap_or_default();
        let describe = |gap: &Gap| OutputGap {
            after: gap.after,
            until: gap.until,
            reason: format!(
                "{}\nThe slot waits there. Export the table again:\n  {}\nThen go on with --accept-gap {end} and apply \
                 only the changes after that. Or give the table up with -T.",
                gap.reason,
                export(&gap.table)
            ),
            table: Some(gap.table.to_string()),
        };
        reached.into_iter().map(describe).collect()
    }
}

/// What ends a stream that has reached some gaps. `None` if there are none.
pub(super) fn gap_error(gaps: &[OutputGap]) -> Option<Error> {
    let describe = |gap: &OutputGap| {
        let table = gap.table.as_deref().unwrap_or_default();
        let reason = gap.reason.lines().next().unwrap_or_default();
        format!("the changes of {table} have a gap between {} and {}: {reason}", gap.after, gap.until)
    };
    let (first, more) = gaps.split_first()?;
    let mut error = Error::new(ErrorKind::Gap, describe(first));
    for gap in more.iter().take(MOST_LISTED) {
        error = error.hint(format!("Also, {}", describe(gap)));
    }
    if more.len() > MOST_LISTED {
        error = error.hint(format!("There are {} more, which `gaps` lists.", more.len() - MOST_LISTED));
    }
    Some(first.reason.lines().skip(1).fold(error, Error::hint))
}
