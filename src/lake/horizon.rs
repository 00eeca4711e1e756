//! Where a lake's kept history starts, and the pins by which running programs keep it from expiring.
//!
//! A pin names the oldest commit whose state its holder may read. A holder takes its pin and then looks for a new
//! horizon. An expiry writes its horizon and then looks for pins. So one of the two always sees the other.

use std::sync::Arc;

use super::state::LakeState;
use super::{Commit, Lake, PRIVATE};
use crate::model::{Lsn, Result, Time};
use crate::schema::Watermark;
use crate::store::{Pin, Store};

pub(super) const READER: &str = "reader";
pub(super) const WRITER: &str = "writer";

/// The oldest commit that is kept. Every field is zero while nothing has expired.
#[derive(Clone, Copy, Debug, Default)]
pub struct Horizon {
    pub version: u64,
    pub moment: Watermark,
    pub written: Time,
}

impl Horizon {
    pub(super) fn of(version: u64, commit: &Commit) -> Self {
        let moment = Watermark { lsn: commit.reached.unwrap_or_default().lsn, time: commit.totals.time };
        Self { version, moment, written: commit.written }
    }
}

pub(super) fn pins() -> String {
    format!("{PRIVATE}/pins")
}

impl Lake {
    /// Opens a lake for a reader, whose history then does not expire. A reader that may not write to the lake gets no
    /// pin.
    pub fn open_pinned(store: &Store) -> Result<Self> {
        let lake = Self::open(store)?;
        let pin = Pin::acquire(store, &pins(), READER, lake.horizon.version).map(Arc::new);
        let has_moved = pin.is_some() && lake.newest_horizon()? != lake.horizon.version;
        Ok(Self { pin, ..if has_moved { Self::open(store)? } else { lake } })
    }

    /// Moves the pin, so that the history before a commit can expire.
    pub fn keep_from(&self, version: u64) {
        self.pin.iter().for_each(|pin| pin.move_to(version.max(self.horizon.version)));
    }

    /// Moves the pin to the first commit that reading from a position needs. Overlapping readers would otherwise keep
    /// all history for ever.
    pub fn keep_from_position(&self, position: Lsn) -> Result<()> {
        let logged = self.logged_version();
        let first =
            (position < self.state.position()).then(|| self.commit_reaching(position)).transpose()?.flatten();
        self.keep_from(first.map_or(logged, |(first, _)| logged.min(first - 1)));
        Ok(())
    }

    pub(super) fn newest_horizon(&self) -> Result<u64> {
        Ok(self.log.horizons()?.pop().unwrap_or(0))
    }

    /// Takes on the newest horizon. It is for a writer, which needs nothing older.
    pub(super) fn follow_horizon(&mut self) -> Result<()> {
        self.horizon = self.log.beside_expiry(|horizons| match horizons.last() {
            Some(&newest) if newest != self.horizon.version && newest <= self.state.version() => {
                self.read_horizon(newest)
            }
            _ => Ok(self.horizon),
        })?;
        Ok(())
    }

    pub(super) fn read_horizon(&self, version: u64) -> Result<Horizon> {
        Ok(match &self.state.last {
            _ if version == 0 => Horizon::default(),
            Some(last) if version == self.state.version() => Horizon::of(version, last),
            _ => Horizon::of(version, &self.log.entry(version)?),
        })
    }

    /// The nearest stored state from which commit `most` is reached, or else the oldest stored state.
    ///
    /// The flag says that it is a horizon's state, which lacks the files that died in its own commit.
    pub(super) fn state_before(&self, horizons: &[u64], most: u64) -> Result<(LakeState, bool)> {
        let standing = || horizons.iter().copied().filter(|&version| version >= self.horizon.version);
        let mut horizon = standing().rfind(|&version| version < most).or(standing().next()).unwrap_or(0);
        if horizon >= most && self.horizon.version == 0 && self.store.exists(&self.log.entry_key(1))? {
            horizon = 0;
        }
        Ok(match self.log.checkpoint(horizon + 1..=most)? {
            Some(checkpoint) => (checkpoint, false),
            None if horizon == 0 => (Self::initial_state(&self.log)?, false),
            None => (self.log.horizon_at(horizon)?, true),
        })
    }

    /// The state after a commit, as a horizon would store it. If that commit has just expired, the oldest state that is
    /// left.
    pub(super) fn state_at(&self, version: u64) -> Result<LakeState> {
        let replay = |horizons: &[u64]| {
            let (mut state, _) = self.state_before(horizons, version)?;
            self.log.read(state.version() + 1..=version, |entry| state.apply(entry).map(drop))?;
            Ok(state)
        };
        let mut state = if version == self.state.version() {
            self.state.clone()
        } else {
            self.log.beside_expiry(replay)?
        };
        state.drop_dead_files(|_, _, _| {});
        state.before = state.position();
        Ok(state)
    }
}
