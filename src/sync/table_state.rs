//! The states of a table, and every transition between them.
//!
//! ```text
//!   joins ──► NeedsSnapshot ───── begin_copy ─────► Snapshotting
//!             ▲    ▲    ▲                             │      │
//!             │    │    └───────── end_copy ──────────┘      │ resume
//!             │    │ require_snapshot                        ▼
//!             │  AwaitingMigration ◄── await_migration ── Streaming
//!             │    │      └────────────── end_wait ─────────►│
//!             │    │ retire                                  │ retire
//!             │    ▼                                         │
//!             └─ Retired ◄───────────────────────────────────┘
//! ```
//!
//! `require_snapshot`, `await_migration` and `retire` can happen in every state but `Retired`, which only
//! `require_snapshot` leaves.
//!
//! What must outlive the run is in the table's [`Header`], which each commit stores: whether it is current, which
//! leaves have a snapshot, and the stretches of its history that are known. Waits and running copies are in
//! [`TableStates`]. A restart forgets those, and the first catalog check finds them again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::lake::{Halt, Header, PostponedMigration};
use crate::model::Lsn;
use crate::schema::{SourceTable, StreamEvidence};

/// A table that changes again this often while its migration waits, and for this long, is copied instead.
const MOST_READINGS: u32 = 5;
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// Once the stream has passed one wait, further ones hold commits back only until this long after it began.
const LONGEST_HOLD: Duration = Duration::from_secs(1);

/// What the engine is doing with a table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum TableState {
    /// The table or some of its leaves must be copied, for the reason in its header. Their changes are parked.
    NeedsSnapshot,
    /// The copier has the table, or has given a copy that the stream has yet to reach.
    Snapshotting,
    /// Its changes are applied as they come.
    Streaming,
    /// The catalog has shown a change that the stream has yet to pass. Nothing is committed meanwhile, unless the
    /// migration is postponed.
    AwaitingMigration { until: Lsn },
    /// It has left the source or the selection, and keeps its last state.
    Retired,
}

impl TableState {
    /// Whether the table waits for a copy or for the stream.
    pub fn is_waiting(self) -> bool {
        !matches!(self, Self::Streaming | Self::Retired)
    }
}

/// The stretch of a table's history that a transition makes unknown.
#[derive(Clone, Copy)]
pub(super) struct Unknown {
    /// The last position at which the table was right.
    pub after: Lsn,
    pub until: Lsn,
}

/// Why a table is retired.
pub(super) struct Retirement {
    pub reason: String,
    /// It is still selected and may still be changing, but cannot be streamed.
    pub is_unfit: bool,
}

/// Whether a migration that a reading of the catalog calls for can be carried out.
#[derive(Debug, PartialEq)]
pub(super) enum WaitStatus {
    /// The reading is new, so the stream must first pass the present.
    Needed,
    Pending,
    /// The stream has passed a position at which the catalog said the same.
    Over,
    /// The table has been different at every reading for too long.
    Exhausted,
}

struct MigrationWait {
    /// What the catalog said; `None` if the table was gone.
    reading: Option<SourceTable>,
    until: Lsn,
    /// How many different readings there have been since the wait began.
    readings: u32,
    since: Instant,
    /// Commits go on, with the table behind.
    is_postponed: bool,
}

/// The first of an unbroken run of waits that hold commits back.
#[derive(Clone, Copy)]
struct Hold {
    since: Instant,
    until: Lsn,
}

/// The part of the tables' states that lasts only for a session. A table is named by its place in the lake.
#[derive(Default)]
pub(super) struct TableStates {
    waits: BTreeMap<usize, MigrationWait>,
    hold: Option<Hold>,
    /// The tables whose results are still wanted from the copier.
    in_copy: BTreeSet<usize>,
    /// The tables of which a copy has failed. The others are copied without them.
    failed_copies: BTreeSet<usize>,
}

/// Queries.
impl TableStates {
    pub fn state(&self, table: usize, header: &Header) -> TableState {
        match (&header.halt, self.waits_until(table)) {
            (_, Some(until)) => TableState::AwaitingMigration { until },
            (None, None) => TableState::Streaming,
            (Some(halt), None) if halt.retired => TableState::Retired,
            (Some(_), None) if self.is_in_copy(table) => TableState::Snapshotting,
            (Some(_), None) => TableState::NeedsSnapshot,
        }
    }

    /// The position that the table's migration waits for.
    pub fn waits_until(&self, table: usize) -> Option<Lsn> {
        self.waits.get(&table).map(|wait| wait.until)
    }

    /// The first position that a migration waits for while it holds commits back.
    pub fn earliest_wait(&self) -> Option<Lsn> {
        self.waits.values().filter(|wait| !wait.is_postponed).map(|wait| wait.until).min()
    }

    /// Whether a migration holds commits back. A postponed one does not.
    pub fn is_any_awaiting_migration(&self) -> bool {
        self.earliest_wait().is_some()
    }

    /// `reading` is what the catalog now says of the table, and `position` is where the stream stands.
    pub fn wait_status(
        &self,
        table: usize,
        reading: Option<&SourceTable>,
        position: Lsn,
        now: Instant,
    ) -> WaitStatus {
        match self.waits.get(&table) {
            Some(wait) if wait.reading.as_ref() == reading && wait.until <= position => WaitStatus::Over,
            Some(wait) if wait.reading.as_ref() == reading => WaitStatus::Pending,
            Some(wait) if wait.readings >= MOST_READINGS && now - wait.since > LONGEST_WAIT => {
                WaitStatus::Exhausted
            }
            _ => WaitStatus::Needed,
        }
    }

    /// Whether the copier's results for the table are wanted. That goes on while a migration is awaited.
    pub fn is_in_copy(&self, table: usize) -> bool {
        self.in_copy.contains(&table)
    }

    pub fn tables_in_copy(&self) -> impl Iterator<Item = usize> {
        self.in_copy.iter().copied()
    }

    pub fn has_failed_copy(&self, table: usize) -> bool {
        self.failed_copies.contains(&table)
    }

    /// Before the lake's first copy of a table, its changes matter only from that copy's snapshot on.
    pub fn wants_changes(&self, table: usize, header: &Header) -> bool {
        self.is_in_copy(table)
            || self.waits.contains_key(&table)
            || !header.is_in_first_sync()
            || header.has_windows()
    }
}

/// Transitions.
impl TableStates {
    /// To `NeedsSnapshot`, for the whole table. A copy that is under way no longer counts.
    pub fn require_snapshot(&mut self, table: usize, header: &mut Header, reason: &str, unknown: Unknown) {
        self.halt(table, header, Halt { reason: reason.into(), retired: false, unfit: false }, unknown);
    }

    /// From `Streaming` to `NeedsSnapshot`, if some leaves lack one. The others keep their rows. Returns the reason.
    pub fn require_leaf_snapshots(&self, header: &mut Header, unknown: Unknown) -> Option<&'static str> {
        if header.halt.is_some() || header.leaves_awaiting_snapshot().next().is_none() {
            return None;
        }
        let reason = "a partition is being copied";
        header.forget(unknown.after, unknown.until);
        header.halt = Some(Halt { reason: reason.into(), retired: false, unfit: false });
        Some(reason)
    }

    /// From `NeedsSnapshot` to `Snapshotting`, for the tables of a new copy.
    pub fn begin_copy(&mut self, tables: impl IntoIterator<Item = usize>) {
        self.in_copy = tables.into_iter().collect();
    }

    /// Blames the `culprit` for the failure of the running copy, or without one all of its tables.
    pub fn fail_copy(&mut self, culprit: Option<usize>) {
        match culprit {
            Some(table) => self.failed_copies.extend([table]),
            None => self.failed_copies.extend(&self.in_copy),
        }
    }

    /// Back to `NeedsSnapshot`, for a table whose copy is of no more use.
    pub fn cancel_copy(&mut self, table: usize, header: &mut Header) {
        header.copy = None;
        self.in_copy.remove(&table);
    }

    /// Back to `NeedsSnapshot`, for the tables that the copy has not completed.
    pub fn end_copy(&mut self) {
        self.in_copy.clear();
    }

    /// To `Streaming`, if every leaf has its snapshot.
    pub fn resume(&self, header: &mut Header) {
        header.resume();
    }

    /// To `AwaitingMigration`, or on in that state with another reading.
    pub fn await_migration(&mut self, table: usize, reading: Option<&SourceTable>, until: Lsn, now: Instant) {
        let earlier = self.waits.get(&table);
        let wait = MigrationWait {
            reading: reading.cloned(),
            until,
            readings: earlier.map_or(1, |wait| wait.readings + 1),
            since: earlier.map_or(now, |wait| wait.since),
            is_postponed: false,
        };
        self.waits.insert(table, wait);
    }

    /// The same, but a table that waits already only waits longer, and keeps its reading.
    pub fn prolong_wait(&mut self, table: usize, reading: Option<&SourceTable>, until: Lsn, now: Instant) {
        match self.waits.get_mut(&table) {
            Some(wait) => wait.until = until,
            None => self.await_migration(table, reading, until, now),
        }
    }

    /// For the end of a check, with the stream at `position`. Postpones the migrations if they have held commits back for
    /// too long, and returns every table whose migration is postponed, with the position that it waits for.
    pub fn postpone_overdue_waits(&mut self, position: Lsn, now: Instant) -> Vec<(usize, Lsn)> {
        self.hold = self.earliest_wait().map(|until| self.hold.unwrap_or(Hold { since: now, until }));
        if self.hold.take_if(|hold| hold.until <= position && now - hold.since >= LONGEST_HOLD).is_some() {
            self.waits.values_mut().for_each(|wait| wait.is_postponed = true);
        }
        let postponed = self.waits.iter().filter(|(_, wait)| wait.is_postponed);
        postponed.map(|(&table, wait)| (table, wait.until)).collect()
    }

    /// Makes a table whose migration is postponed fit to be committed: it is behind, and keeps its rows.
    pub fn fall_behind(
        &self,
        header: &mut Header,
        copy_reason: Option<String>,
        evidence: StreamEvidence,
        unknown: Unknown,
    ) {
        let since = header.postponed.as_ref().map_or(unknown.after, |earlier| earlier.since);
        header.postponed = Some(PostponedMigration { since, copy_reason, evidence });
        header.forget(since, unknown.until);
        header.halt = Some(Halt { reason: "it is being altered".into(), retired: false, unfit: false });
    }

    /// Undoes `fall_behind` for a migration that is being carried out. `require_leaf_snapshots` and `resume` must follow.
    pub fn end_postponement(&self, header: &mut Header) -> Option<PostponedMigration> {
        header.postponed.take().inspect(|_| header.halt = None)
    }

    /// Out of `AwaitingMigration`, unless the stream at `position` has yet to pass the wait. Says whether it has.
    pub fn end_wait(&mut self, table: usize, position: Lsn) -> bool {
        if self.waits_until(table).is_some_and(|until| until > position) {
            return false;
        }
        self.waits.remove(&table);
        true
    }

    /// To `Retired`.
    pub fn retire(&mut self, table: usize, header: &mut Header, retirement: Retirement, unknown: Unknown) {
        let Retirement { reason, is_unfit } = retirement;
        tracing::warn!("{} is no longer synced, and keeps its last state in the lake: {reason}", header.name);
        self.halt(table, header, Halt { reason, retired: true, unfit: is_unfit }, unknown);
    }

    fn halt(&mut self, table: usize, header: &mut Header, halt: Halt, unknown: Unknown) {
        header.forget(unknown.after, unknown.until);
        header.halt(halt);
        self.waits.remove(&table);
        self.in_copy.remove(&table);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sync::model_tests::source_table;

    const TABLE: usize = 0;

    fn unknown(after: u64, until: u64) -> Unknown {
        Unknown { after: Lsn(after), until: Lsn(until) }
    }

    /// What splicing a whole copy does to a header.
    fn take_copy(header: &mut Header, source: SourceTable, position: u64) {
        header.snapshotted = source.leaves.keys().map(|&leaf| (leaf, Lsn(position))).collect();
        header.unknown_until = Lsn(position);
        header.source = Some(source);
    }

    fn streaming_since(position: u64) -> (TableStates, Header) {
        let source = source_table("t", 1, 2);
        let mut header = Header::new(source.name.clone(), "public/t".into(), Lsn::default());
        let states = TableStates::default();
        take_copy(&mut header, source, position);
        states.resume(&mut header);
        (states, header)
    }

    #[test]
    fn a_new_table_streams_only_after_its_copy() {
        let source = source_table("t", 1, 2);
        let mut header = Header::new(source.name.clone(), "public/t".into(), Lsn::default());
        let mut states = TableStates::default();
        states.resume(&mut header);
        assert_eq!(states.state(TABLE, &header), TableState::NeedsSnapshot);
        assert!(!states.wants_changes(TABLE, &header));
        states.begin_copy([TABLE]);
        assert_eq!(states.state(TABLE, &header), TableState::Snapshotting);
        assert!(states.wants_changes(TABLE, &header));
        take_copy(&mut header, source, 100);
        states.resume(&mut header);
        assert_eq!(states.state(TABLE, &header), TableState::Streaming);
        assert!(header.is_known(Lsn(100), Lsn(200)) && !header.is_known(Lsn(99), Lsn(99)));
    }

    #[test]
    fn a_failed_copy_is_blamed_on_its_culprit_or_on_all_its_tables() {
        for (culprit, blamed) in [(Some(1), [false, true, false]), (None, [true, true, false])] {
            let mut states = TableStates::default();
            states.begin_copy([0, 1]);
            states.fail_copy(culprit);
            states.end_copy();
            assert_eq!([0, 1, 2].map(|table| states.has_failed_copy(table)), blamed);
            assert_eq!(states.tables_in_copy().count(), 0);
        }
    }

    #[test]
    fn a_migration_waits_until_the_stream_has_passed_the_same_reading() {
        let (mut states, header) = streaming_since(100);
        let now = Instant::now();
        let first = source_table("t", 1, 3);
        let second = source_table("t", 1, 4);
        assert_eq!(states.wait_status(TABLE, Some(&first), Lsn(500), now), WaitStatus::Needed);
        states.await_migration(TABLE, Some(&first), Lsn(200), now);
        assert_eq!(states.state(TABLE, &header), TableState::AwaitingMigration { until: Lsn(200) });
        assert_eq!(states.wait_status(TABLE, Some(&first), Lsn(199), now), WaitStatus::Pending);
        assert_eq!(states.wait_status(TABLE, Some(&first), Lsn(200), now), WaitStatus::Over);
        assert_eq!(states.wait_status(TABLE, Some(&second), Lsn(200), now), WaitStatus::Needed);
        assert_eq!(states.wait_status(TABLE, None, Lsn(200), now), WaitStatus::Needed);
        assert!(!states.end_wait(TABLE, Lsn(199)));
        assert!(states.end_wait(TABLE, Lsn(200)));
        assert_eq!(states.state(TABLE, &header), TableState::Streaming);
    }

    #[test]
    fn a_wait_is_given_up_only_after_many_readings_and_a_long_time() {
        let mut states = TableStates::default();
        let start = Instant::now();
        let late = start + 2 * LONGEST_WAIT;
        for columns in 1..=MOST_READINGS as i16 {
            assert_eq!(states.wait_status(TABLE, None, Lsn(0), late), WaitStatus::Needed);
            states.await_migration(TABLE, Some(&source_table("t", 1, columns)), Lsn(200), start);
        }
        assert_eq!(states.wait_status(TABLE, None, Lsn(0), start), WaitStatus::Needed);
        assert_eq!(states.wait_status(TABLE, None, Lsn(0), late), WaitStatus::Exhausted);
    }

    #[test]
    fn waits_that_follow_each_other_are_postponed_but_one_for_a_backlog_is_not() {
        let (mut states, mut header) = streaming_since(100);
        let start = Instant::now();
        states.await_migration(TABLE, None, Lsn(200), start);
        assert_eq!(states.postpone_overdue_waits(Lsn(150), start), []);
        assert_eq!(states.postpone_overdue_waits(Lsn(199), start + 9 * LONGEST_HOLD), []);
        states.await_migration(TABLE, None, Lsn(300), start);
        assert_eq!(states.postpone_overdue_waits(Lsn(200), start + LONGEST_HOLD / 2), []);
        assert!(states.is_any_awaiting_migration());
        assert_eq!(states.postpone_overdue_waits(Lsn(200), start + LONGEST_HOLD), [(TABLE, Lsn(300))]);
        assert!(!states.is_any_awaiting_migration());

        states.fall_behind(&mut header, None, StreamEvidence::default(), unknown(120, 300));
        states.fall_behind(&mut header, None, StreamEvidence::default(), unknown(200, 400));
        states.resume(&mut header);
        assert_eq!(header.last_known(Lsn(500)), Some(Lsn(120)));
        assert_eq!(states.end_postponement(&mut header).map(|postponed| postponed.since), Some(Lsn(120)));
        states.resume(&mut header);
        assert!(header.is_known(Lsn(400), Lsn(500)) && !header.is_known(Lsn(399), Lsn(399)));
    }

    #[test]
    fn a_longer_wait_keeps_its_reading() {
        let mut states = TableStates::default();
        let now = Instant::now();
        let reading = source_table("t", 1, 3);
        states.await_migration(TABLE, Some(&reading), Lsn(200), now);
        states.prolong_wait(TABLE, None, Lsn(300), now);
        assert_eq!(states.wait_status(TABLE, Some(&reading), Lsn(200), now), WaitStatus::Pending);
        assert_eq!(states.wait_status(TABLE, Some(&reading), Lsn(300), now), WaitStatus::Over);
    }

    #[test]
    fn needing_a_snapshot_ends_a_wait_and_a_running_copy_and_closes_the_history() {
        let (mut states, mut header) = streaming_since(100);
        states.begin_copy([TABLE]);
        states.await_migration(TABLE, None, Lsn(300), Instant::now());
        states.require_snapshot(TABLE, &mut header, "it was rewritten", unknown(200, 300));
        assert_eq!(states.state(TABLE, &header), TableState::NeedsSnapshot);
        assert!(header.is_known(Lsn(100), Lsn(200)) && !header.is_known(Lsn(201), Lsn(201)));
        assert!(states.wants_changes(TABLE, &header));
    }

    #[test]
    fn a_new_partition_needs_a_snapshot_of_its_own() {
        let (states, mut header) = streaming_since(100);
        assert_eq!(states.require_leaf_snapshots(&mut header, unknown(200, 300)), None);
        header.source.as_mut().unwrap().leaves.insert(2, Default::default());
        assert!(states.require_leaf_snapshots(&mut header, unknown(200, 300)).is_some());
        assert_eq!(states.state(TABLE, &header), TableState::NeedsSnapshot);
        assert_eq!(header.leaves_awaiting_snapshot().collect::<Vec<_>>(), [2]);
    }

    #[test]
    fn a_retired_table_comes_back_only_through_a_snapshot() {
        let (mut states, mut header) = streaming_since(100);
        let retirement = Retirement { reason: "it has been dropped".into(), is_unfit: false };
        states.retire(TABLE, &mut header, retirement, unknown(200, 300));
        states.resume(&mut header);
        assert_eq!(states.state(TABLE, &header), TableState::Retired);
        states.require_snapshot(TABLE, &mut header, "it is back", unknown(400, 400));
        assert_eq!(states.state(TABLE, &header), TableState::NeedsSnapshot);
        assert_eq!(header.last_known(Lsn(400)), Some(Lsn(200)));
    }
}
