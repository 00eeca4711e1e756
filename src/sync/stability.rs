//! Whether a follower's catalog is stable, so that it can commit without checking it.
//!
//! While it is stable the heartbeat marks the journal, readers go up to the marks, and so does the engine. When the
//! catalog changes, the engine first commits at the last mark. So nothing that a migration does to the lake lies
//! before what a reader has been given.

use std::time::{Duration, Instant};

use crate::model::Lsn;

/// The digest leaves out what no row depends on, such as rights, so a stable catalog is read this often anyway.
const REREAD_INTERVAL: Duration = Duration::from_secs(60);
/// After reading a stable catalog the follower pauses this many times as long, and at least `SHORTEST_PAUSE`.
const PAUSE_FACTOR: u32 = 10;
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum CatalogState {
    /// Every commit needs a check.
    #[default]
    Changing,
    /// A check has left nothing to do. `until` lies past every change that the lake has seen in the catalog, and
    /// another such check after there makes the catalog stable.
    Quiet { until: Lsn },
    /// The catalog is what the lake has said since this version of its log.
    Stable { version: u64 },
}

/// The catalog's state, and the pace at which it may be read.
#[derive(Default)]
pub(super) struct Stability {
    state: CatalogState,
    /// When the catalog last became quiet.
    quiet_since: Option<Instant>,
    /// When it was last read while stable.
    last_read: Option<Instant>,
    /// It is not read for the sake of stability before then.
    next_read: Option<Instant>,
}

impl Stability {
    pub fn state(&self) -> CatalogState {
        self.state
    }

    pub fn is_stable(&self) -> bool {
        matches!(self.state, CatalogState::Stable { .. })
    }

    /// To be called when a check has found work to do, or a table that differs from the lake's.
    pub fn note_change(&mut self) {
        self.state = CatalogState::Changing;
    }

    /// A catalog that keeps changing becomes quiet again and again. `pause` keeps each time from costing a commit.
    pub fn become_quiet(&mut self, until: Lsn, pause: Duration, now: Instant) {
        self.state = CatalogState::Quiet { until };
        self.next_read = self.quiet_since.replace(now).map(|last_time| last_time + pause);
    }

    /// Whether a check now may find the catalog stable.
    pub fn may_become_stable(&self, position: Lsn, now: Instant) -> bool {
        matches!(self.state, CatalogState::Quiet { until } if until <= position) && self.may_read(now)
    }

    pub fn become_stable(&mut self, version: u64, now: Instant) {
        self.state = CatalogState::Stable { version };
        self.last_read = Some(now);
        self.next_read = None;
    }

    /// Whether to read a stable catalog: because its digest has changed, or because that has not been done for long.
    pub fn is_reread_due(&self, has_digest_changed: bool, now: Instant) -> bool {
        let is_old = self.last_read.is_some_and(|last_read| now - last_read >= REREAD_INTERVAL);
        (has_digest_changed || is_old) && self.may_read(now)
    }

    pub fn note_reread(&mut self, took: Duration, now: Instant) {
        self.last_read = Some(now);
        self.next_read = Some(now + SHORTEST_PAUSE.max(PAUSE_FACTOR * took));
    }

    fn may_read(&self, now: Instant) -> bool {
        self.next_read.is_none_or(|next_read| next_read <= now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn the_stream_must_pass_a_quiet_catalog_and_a_restless_one_is_not_checked_at_once() {
        let start = Instant::now();
        let mut stability = Stability::default();
        assert!(!stability.may_become_stable(Lsn(900), start));
        stability.become_quiet(Lsn(100), SECOND, start);
        assert!(!stability.may_become_stable(Lsn(99), start));
        assert!(stability.may_become_stable(Lsn(100), start));

        stability.note_change();
        stability.become_quiet(Lsn(200), SECOND, start + SECOND / 10);
        assert!(!stability.may_become_stable(Lsn(200), start + SECOND / 2));
        assert!(stability.may_become_stable(Lsn(200), start + SECOND));
    }

    #[test]
    fn a_stable_catalog_is_read_when_its_digest_changes_or_by_the_clock_but_never_much_of_the_time() {
        let start = Instant::now();
        let mut stability = Stability::default();
        stability.become_stable(7, start);
        assert!(stability.is_reread_due(true, start));
        assert!(!stability.is_reread_due(false, start + 59 * SECOND));
        assert!(stability.is_reread_due(false, start + 60 * SECOND));
        stability.note_reread(SECOND, start);
        assert!(!stability.is_reread_due(true, start + 9 * SECOND));
        assert!(stability.is_reread_due(true, start + 10 * SECOND));
    }
}
