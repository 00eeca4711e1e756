//! Turns a point that a user names into a position of the lake.

use super::{Header, Lake};
use crate::model::{Error, Lsn, Point, Result, Time};
use crate::schema::Watermark;

/// The point lies at `lsn`, or after it and at or before `latest`, with no transaction of the lake in between.
/// A migration can still lie there, since the stream does not say when those happen.
#[derive(Clone, Copy, Debug)]
pub struct Resolved {
    pub lsn: Lsn,
    pub latest: Lsn,
}

impl From<Lsn> for Resolved {
    fn from(lsn: Lsn) -> Self {
        Self { lsn, latest: lsn }
    }
}

impl Lake {
    /// Where history starts and ends.
    pub fn range(&self) -> Result<(Watermark, Watermark)> {
        let (start, mut end) = self.state.metadata.start.zip(self.state.reached()).ok_or_else(|| {
            Error::refused(format!("{} has no rows yet: its first sync has not finished", self.store))
                .hint("Wait for it, or run it again.")
        })?;
        end.time = self.state.totals().time;
        Ok((if self.horizon.version > 0 { self.horizon.moment } else { start }, end))
    }

    pub fn resolve(&self, point: Point) -> Result<Resolved> {
        let (start, end) = self.range()?;
        let found = match point {
            Point::Lsn(lsn) => (start.lsn..=end.lsn).contains(&lsn).then(|| lsn.into()),
            Point::Time(time) if time < start.time => None,
            Point::Time(time) => self.resolve_time(time, start.lsn)?,
            Point::Xid(xid) => self.find_transaction(xid, start.lsn)?.map(|(_, lsn)| lsn.into()),
            Point::BeforeXid(xid) => self.find_transaction(xid, start.lsn)?.map(|(previous, lsn)| {
                // A table that was copied again in between is known only from then on.
                let spans = self.state.tables.iter().flat_map(|table| &table.header.spans);
                let starts = spans.map(|span| span.from).filter(|&from| from < lsn);
                Resolved { lsn: starts.fold(previous, Lsn::max), latest: lsn.previous() }
            }),
        };
        found.ok_or_else(|| self.outside(point))
    }

    /// For the start of changes, where a position that has expired will do for a table that has had none since.
    pub fn resolve_start(&self, point: Point) -> Result<Lsn> {
        let first = self.state.metadata.start.unwrap_or_default().lsn;
        match point {
            Point::Lsn(lsn) if (first..self.horizon.moment.lsn).contains(&lsn) => Ok(lsn),
            _ => self.resolve(point).map(|resolved| resolved.lsn),
        }
    }

    pub(super) fn outside(&self, point: Point) -> Error {
        let (start, end) = self.range().unwrap_or_default();
        let mut error = point
            .outside_history(&self.store)
            .hint(format!("It reaches from {} ({}) to {} ({}).", start.lsn, start.time, end.lsn, end.time));
        if self.horizon.version > 0 {
            error = error.hint("What came before has expired; `sync --keep` sets the retention.");
        }
        error.hint(match point {
            Point::Xid(_) | Point::BeforeXid(_) => "Only transactions that changed its tables are known; `pg_arrow log --transactions` lists them.",
            _ => "Choose a point within that, or leave the option out. A sync extends it to the present; an idle follower, every five minutes.",
        })
    }

    /// The position before a commit.
    fn position_before(&self, version: u64, start: Lsn) -> Result<Lsn> {
        let previous = (version > 1).then(|| self.commit(version - 1)).transpose()?;
        Ok(previous.and_then(|previous| previous.reached).map_or(start, |reached| reached.lsn))
    }

    /// A lake commit's own time counts like a later commit's, so that no transaction which arrives afterwards,
    /// however it is stamped, can change an answer that has been given.
    fn resolve_time(&self, time: Time, start: Lsn) -> Result<Option<Resolved>> {
        let covering = self.first_commit(|commit| commit.reached.is_some() && commit.totals.time >= time)?;
        let Some((version, commit)) = covering else { return Ok(None) };
        if version == self.horizon.version {
            return Ok(Some(start.into()));
        }
        let before = self.position_before(version, start)?;
        let reached = commit.reached.unwrap_or_default();
        let transactions = commit.read_transactions(&self.store)?;
        let count = transactions.iter().take_while(|transaction| transaction.time <= time).count();
        Ok(Some(match (transactions[..count].last(), transactions.get(count)) {
            (Some(last), _) if last.time == time => last.lsn.into(),
            (_, None) if reached.time == time => reached.lsn.into(),
            (last, next) => Resolved {
                lsn: last.map_or(before, |last| last.lsn),
                latest: next.map_or(reached.lsn, |next| next.lsn.previous()),
            },
        }))
    }

    /// The position before the transaction, and its own.
    fn find_transaction(&self, xid: u64, start: Lsn) -> Result<Option<(Lsn, Lsn)>> {
        let mut candidates = Point::whole_xids(xid, 0..=self.state.totals().xid);
        candidates.find_map(|xid| self.find_whole_xid(xid, start).transpose()).transpose()
    }

    /// The position at which the lake has exactly the transactions that a snapshot of its server `sees`.
    ///
    /// The snapshot sees every transaction below `xmin`, and none that commits after `end`. `None` if it sees a
    /// transaction but not an earlier one: the server makes them visible in about the order of their commits only.
    pub fn position_of_snapshot(
        &self,
        xmin: u64,
        end: Lsn,
        sees: impl Fn(u64) -> bool,
    ) -> Result<Option<Lsn>> {
        let Some((first, _)) = self.first_commit(|commit| commit.totals.xid >= xmin)? else {
            return Ok(Some(end));
        };
        // Before a gap, the same ids can have been those of other transactions.
        let since = self.state.metadata.gaps.last().map(|gap| gap.until.lsn).unwrap_or_default();
        let mut first_unseen = None;
        let mut is_in_order = true;
        self.commits(first.max(self.horizon.version + 1)..=self.state.version(), |_, commit| {
            for transaction in commit.read_transactions(&self.store)? {
                if !(since..=end).contains(&transaction.lsn) {
                    continue;
                }
                if sees(transaction.xid) {
                    is_in_order &= first_unseen.is_none();
                } else {
                    first_unseen.get_or_insert(transaction.lsn);
                }
            }
            Ok(())
        })?;
        Ok(is_in_order.then(|| first_unseen.map_or(end, Lsn::previous)))
    }

    /// The tables' headers at a position: those of its commit, or between two commits, those of each.
    pub fn headers_around(&self, position: Lsn) -> Result<Vec<Vec<Header>>> {
        let logged = self.logged_version();
        let versions = match self.commit_reaching(position)? {
            Some((version, commit)) if commit.reached.is_some_and(|reached| reached.lsn == position) => {
                vec![version]
            }
            Some((version, _)) => vec![version - 1, version],
            None => vec![logged],
        };
        let headers = |version: u64| {
            let state = self.state_at(version.min(logged).max(self.horizon.version).max(1))?;
            Ok(state.tables.into_iter().map(|table| table.header).collect())
        };
        versions.into_iter().map(headers).collect()
    }

    fn find_whole_xid(&self, xid: u64, start: Lsn) -> Result<Option<(Lsn, Lsn)>> {
        let Some((first, _)) = self.first_commit(|commit| commit.totals.xid >= xid)? else { return Ok(None) };
        // A transaction commits soon after later ones have, unless it is long. After a gap an id can come again.
        let is_unique = self.state.metadata.gaps.is_empty();
        let last = self.state.version();
        let mut found = None;
        for next in (first.max(self.horizon.version + 1)..=last).step_by(64) {
            self.commits(next..=last.min(next + 63), |version, commit| {
                if commit.transactions.as_ref().is_some_and(|file| (file.xids.0..=file.xids.1).contains(&xid))
                {
                    let transactions = commit.read_transactions(&self.store)?;
                    if let Some(at) = transactions.iter().position(|transaction| transaction.xid == xid) {
                        let before = transactions[..at]
                            .last()
                            .map_or_else(|| self.position_before(version, start), |last| Ok(last.lsn))?;
                        found = Some((before, transactions[at].lsn));
                    }
                }
                Ok(())
            })?;
            if found.is_some() && is_unique {
                break;
            }
        }
        Ok(found)
    }
}
