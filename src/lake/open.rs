//! Reads a lake's state from its log.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::delta::Step;
use super::state::LakeState;
use super::{Entry, Horizon, PRIVATE, Table};
use crate::model::{DurableStore, Error, ErrorKind, Lsn, Result};
use crate::store::{CommitLog, Pin, Store};

/// A lake as of one commit: its store, its log, and the state that the log adds up to.
#[derive(Clone)]
pub struct Lake {
    pub store: Store,
    pub state: LakeState,
    /// As of when the lake was read. An expiry may have moved it since, but a pin keeps the history.
    pub horizon: Horizon,
    /// Keeps the history from expiring under a reader.
    pub(super) pin: Option<Arc<Pin>>,
    pub(super) log: CommitLog,
    /// The table versions that follow from the last entry. Its writer may not have lived to publish them.
    pub(super) last_steps: Vec<Step>,
    /// The last entries, where they exist only in the memory of a reader of the journal.
    pub(super) in_memory_entries: Vec<Entry>,
}

impl Lake {
    pub(super) fn new(store: &Store, log: CommitLog, state: LakeState) -> Self {
        Self {
            store: store.clone(),
            state,
            horizon: Horizon::default(),
            pin: None,
            log,
            last_steps: Vec::new(),
            in_memory_entries: Vec::new(),
        }
    }

    /// Whether the store has a lake's log, without reading it.
    pub fn is_at(store: &Store) -> Result<bool> {
        Ok(!store.list(&format!("{PRIVATE}/log"))?.is_empty())
    }

    /// Opens the lake in a store. `None` if the store is empty, and an error if it holds something else.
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
        let mut lake =
            Self::new(store, log.clone(), checkpoint.map_or_else(|| Self::initial_state(log), Ok)?);
        lake.horizon = lake.read_horizon(horizon)?;
        lake.log.read(lake.state.version() + 1..=latest, |entry| {
            lake.state.apply(entry).map(|steps| lake.last_steps = steps)
        })?;
        Ok(Some(lake))
    }

    /// Opens a lake that must exist.
    pub fn open(store: &Store) -> Result<Self> {
        Self::find(store)?.ok_or_else(|| {
            Error::refused(format!("there is no lake at {store}"))
                .hint("Create one with: pg_arrow sync SOURCE LAKE\nA server is written as postgres://… or as host=… dbname=…")
        })
    }

    /// Applies the entries that have been committed since the lake was read, and says whether there were any.
    pub fn refresh(&mut self) -> Result<bool> {
        let before = self.state.version();
        while self.has_later_commit()? {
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

    /// The version of the last entry that is in the log, and not only in memory.
    pub(super) fn logged_version(&self) -> u64 {
        self.state.version() - self.in_memory_entries.len() as u64
    }

    /// The places of the tables that the last commit has given a new Delta and Iceberg version.
    pub(super) fn tables_of_last_commit(&self) -> BTreeSet<usize> {
        self.last_steps.iter().map(|step| step.table).collect()
    }

    /// Whether another writer has committed since it was read. It takes one request.
    pub(super) fn has_later_commit(&self) -> Result<bool> {
        self.store.exists(&self.log.entry_key(self.state.version() + 1))
    }

    /// Whether the log has changed since it was read.
    pub fn is_outdated(&self) -> Result<bool> {
        Ok(self.log.latest()? != self.state.version())
    }

    /// Whether the lake has, or has had, any row or any stretch of history.
    pub fn holds_anything(&self) -> bool {
        let has_any = |table: &Table| {
            table.past.count > 0 || !table.header.spans.is_empty() || !table.chunks.is_empty()
        };
        self.state.tables.iter().any(has_any)
    }

    /// The keys of files that hold no value of any row, the newest first. They may have expired.
    pub fn keys_without_values(&self) -> impl Iterator<Item = String> {
        let transactions = self.state.last.iter().filter_map(|commit| commit.transactions.as_ref());
        transactions.map(|file| file.object.path.clone()).chain([self.log.entry_key(1)])
    }

    /// Whether the store takes writes, as it does again after an outage.
    pub fn is_writable(&self) -> bool {
        let key = format!("{PRIVATE}/probe");
        let probe = || {
            self.log.latest().and_then(|_| self.store.put(&key, b"")).and_then(|()| self.store.remove(&key))
        };
        probe().err().is_none_or(|error| error.kind() != ErrorKind::Io)
    }

    /// Removes a lake that holds nothing.
    pub fn erase(self) -> Result<()> {
        self.store.remove_folder(PRIVATE)
    }

    /// The state before the first entry.
    pub(super) fn initial_state(log: &CommitLog) -> Result<LakeState> {
        let metadata = log.entry::<Entry>(1)?.metadata;
        metadata
            .map(LakeState::new)
            .ok_or_else(|| Error::malformed("the first entry of the lake's log names no source"))
    }
}

impl DurableStore for Lake {
    fn stored_position(&self) -> Lsn {
        // A reader of the journal has entries that no log has.
        if self.in_memory_entries.is_empty() { self.state.position() } else { Lsn::default() }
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
