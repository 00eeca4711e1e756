//! Which leaves can be shown to be unchanged since their last comparison without reading them.

use twox_hash::XxHash64;

use crate::lake::{ComparedLeaf, ServerMoment};
use crate::model::Time;
use crate::postgres::Statistics;
use crate::schema::{Compared, SourceTable};

/// A session has reported its counts within this many microseconds, unless it is an idle one of PostgreSQL 14.
const LONGEST_REPORT: i64 = 12_000_000;

/// What one reading of the server's statistics can show.
pub struct Evidence {
    pub server: ServerMoment,
    /// The counters have all that was committed after this time. `None` if they cannot be trusted at all.
    complete_after: Option<Time>,
}

impl Evidence {
    pub fn new(statistics: &Statistics) -> Self {
        let hash = |text: &str| XxHash64::oneshot(0, text.as_bytes());
        let server = ServerMoment {
            time: statistics.moment.now.time,
            epoch: hash(&statistics.epoch),
            transactions: hash(&statistics.moment.snapshot),
        };
        Self { server, complete_after: statistics.complete_after }
    }

    /// Until when the counters may take in what has been written by now. `None` if they have it all.
    pub fn late_counts_until(&self) -> Option<Time> {
        let has_every_session_reported = self.complete_after == Some(Time(0));
        (!has_every_session_reported).then_some(Time(self.server.time.0 + LONGEST_REPORT))
    }

    /// Whether a stored leaf is sure to have had no change but those that are streamed, since the server was as `then`.
    pub fn is_unchanged(&self, then: &ServerMoment, was: &ComparedLeaf, now: &ComparedLeaf) -> bool {
        was.file == now.file && !self.may_have_been_written(then, was, now)
    }

    /// Whether any row can have been written in a way that is not streamed.
    pub fn may_have_been_written(&self, then: &ServerMoment, was: &ComparedLeaf, now: &ComparedLeaf) -> bool {
        let has_no_transaction_ended = self.server.transactions == then.transactions;
        let are_counters_complete = self.complete_after.is_some_and(|time| time < then.time);
        self.server.epoch != then.epoch
            || !(has_no_transaction_ended || (are_counters_complete && was.writes == now.writes))
    }
}

/// Each of the table's leaves as the statistics have it, with its oid.
pub fn counted_leaves(
    source: &SourceTable,
    statistics: &Statistics,
) -> impl Iterator<Item = (u32, ComparedLeaf)> {
    let writes_of = |heap| {
        let counts = statistics.counts.get(&heap).copied().unwrap_or_default();
        counts.updated_or_deleted
            + if source.compared == Some(Compared::Keyless) { 0 } else { counts.inserted }
    };
    source.leaves.iter().map(move |(&oid, leaf)| {
        (oid, ComparedLeaf { file: leaf.file, writes: leaf.heaps_or(oid).map(writes_of).sum(), recent: None })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_count_only_if_every_session_has_reported_and_nothing_was_reset() {
        let then = ServerMoment { time: Time(100), epoch: 1, transactions: 1 };
        let was = ComparedLeaf { file: 7, writes: 5, recent: None };
        // The epoch, the transactions, the last activity of a session that may not have reported, the file, the writes.
        for (epoch, transactions, complete_after, file, writes, is_unchanged) in [
            (1, 2, Some(0), 7, 5, true),
            (1, 2, Some(99), 7, 5, true),
            (1, 2, Some(101), 7, 5, false),
            (1, 2, None, 7, 5, false),
            (1, 2, Some(0), 7, 6, false),
            (1, 2, Some(0), 8, 5, false),
            (2, 2, Some(0), 7, 5, false),
            (1, 1, None, 7, 6, true),
            (2, 1, Some(0), 7, 5, false),
        ] {
            let server = ServerMoment { time: Time(200), epoch, transactions };
            let evidence = Evidence { server, complete_after: complete_after.map(Time) };
            let now = ComparedLeaf { file, writes, recent: None };
            assert_eq!(evidence.is_unchanged(&then, &was, &now), is_unchanged, "{server:?} {now:?}");
        }
    }
}
