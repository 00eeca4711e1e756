//! Reads a lake's state from its log.

use std::sync::Arc;

use super::delta::Step;
use super::state::LakeState;
use super::{Entry, Horizon, PRIVATE};
use crate::model::{DurableStore, Error, Lsn, Result};
use crate::store::{CommitLog, Pin, Store};

#[derive(Clone)]
pub struct Lake {
    pub store: Store,
    pub state: LakeState,
    /// An expiry may have moved it since. A pin keeps what that has let go.
    pub horizon: Horizon,
    /// A reader's.
    pub(super) pin: Option<Arc<Pin>>,
    pub(super) log: CommitLog,
    /// The Delta commits of the last entry, which its writer may not have lived to write.
    pub(super) last_steps: Vec<Step>,
    /// The last entries, if they are only in the memory of a reader of the journal.
    pub(super) pretended: Vec<Entry>,
}

impl Lake {
    pub(super) fn new(store: &Store, log: CommitLog, state: LakeState) -> Self {
        let (horizon, pin, last_steps, pretended) = Default::default();
        Self { store: store.clone(), state, horizon, pin, log, last_steps, pretended }
    }

    /// `None` if there is no lake yet, and nothing else in the way of one.
    pub fn find(store: &Store) -> Result<Option<Self>> {
        let log = CommitLog::new(store, PRIVATE);
        log.beside_expiry(|horizons| Self::find_from(store, &log, horizons.last().copied().unwrap_or(0)))
    }

    fn find_from(store: &Store, log: &CommitLog, horizon: u64) -> Result<Option<Self>> {
        let checkpoint = match log.checkpoint::<LakeState>(horizon + 1..=u64::MAX)? {
            None if horizon > 0 => Some(log.horizon_at(horizon)?),
            other => other,
        };
        let latest = log.latest()?;
        if latest == 0 && checkpoint.is_none() {
            let harmless =
                |name: &&String| name.starts_with('.') || [PRIVATE, "lost+found"].contains(&name.as_str());
            let names = store.list("")?;
            let is_there = |name: &&String| !store.is_remote() || holds_object(store, name).unwrap_or(true);
            return match names.iter().filter(|name| !harmless(name)).find(is_there) {
                None => Ok(None),
                Some(name) if name == "_pg_arrow_archive" => {
                    Err(Error::refused(format!("{store} is an archive, not a lake"))
                        .hint("To make a lake of it, run `pg_arrow sync ARCHIVE LAKE`."))
                }
                Some(name) => Err(Error::refused(format!(
                    "{store} is not a lake: it holds {name}, and no log in {PRIVATE}"
                ))
                .hint(
                    "Give the top folder of a lake; for a new one, a folder that is empty or does not exist.",
                )),
            };
        }
        let mut lake = Self::new(store, log.clone(), checkpoint.map_or_else(|| Self::origin_state(log), Ok)?);
        lake.horizon = lake.read_horizon(horizon)?;
        lake.log.read(lake.state.version() + 1..=latest, |entry| {
            lake.state.apply(entry).map(|steps| lake.last_steps = steps)
        })?;
        Ok(Some(lake))
    }

    pub fn open(store: &Store) -> Result<Self> {
        Self::find(store)?.ok_or_else(|| {
            Error::refused(format!("there is no lake at {store}"))
                .hint("Create one with: pg_arrow sync SOURCE LAKE\nA server is written as postgres://… or as host=… dbname=…")
        })
    }

    /// Takes in the entries that have been committed since it was read, and says whether there were any.
    pub fn refresh(&mut self) -> Result<bool> {
        let before = self.state.version();
        while self.store.exists(&self.log.entry_key(self.state.version() + 1))? {
            self.last_steps = self.state.apply(self.log.entry(self.state.version() + 1)?)?;
        }
        // Only a reader that could not take a pin is left behind so.
        if self.state.version() == before
            && !self.store.exists(&self.log.entry_key(before))?
            && self.log.horizons()?.last() > Some(&before)
        {
            *self = Self::open(&self.store)?;
        }
        Ok(self.state.version() > before)
    }

    /// Whether the log has changed since it was read.
    pub fn is_outdated(&self) -> Result<bool> {
        Ok(self.log.latest()? != self.state.version())
    }

    /// The state before the first entry.
    pub(super) fn origin_state(log: &CommitLog) -> Result<LakeState> {
        let metadata = log.entry::<Entry>(1)?.metadata;
        metadata
            .map(LakeState::new)
            .ok_or_else(|| Error::malformed("the first entry of the lake's log names no source"))
    }
}

impl DurableStore for Lake {
    fn stored_position(&self) -> Lsn {
        // A reader of the journal has entries that no log has.
        if self.pretended.is_empty() { self.state.position() } else { Lsn::default() }
    }
}

/// Some stores go on listing a folder whose objects have all been deleted.
fn holds_object(store: &Store, key: &str) -> Result<bool> {
    let names = store.list(key)?;
    for name in &names {
        if holds_object(store, &format!("{key}/{name}"))? {
            return Ok(true);
        }
    }
    Ok(names.is_empty() && store.exists(key)?)
}
