//! Opens an archive, and keeps its objects from being removed meanwhile.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::state::{Action, ArchiveState};
use super::{Base, BaseReader, Generation, PINS, PRIVATE, WalReader, with_advice};
use crate::lake::Lake;
use crate::model::{Error, ErrorKind, Result};
use crate::store::{CommitLog, Pin, Store};

/// A reader's pin keeps the objects of the state whose number it has. At 0 it also keeps the log.
pub(super) const READER: &str = "reader";
/// A writer's pin keeps the log from that entry on, so that a number that it is about to take cannot become
/// free again.
pub(super) const WRITER: &str = "writer";
/// How often loading is tried by a reader that may not write a pin, and so can have the log trimmed under it.
const ATTEMPTS: usize = 10;
/// How often at most a bucket is asked whether the log is still there, since commits may be waiting.
const LOOK_EVERY: Duration = Duration::from_secs(10);

/// An archive as of one entry of its log.
pub struct Archive {
    pub store: Store,
    pub state: ArchiveState,
    pub(super) log: CommitLog,
    pub(super) pin: Option<Arc<Pin>>,
    /// The entry before which the log is not needed.
    pub(super) horizon: u64,
    /// When the log was last seen to be there.
    seen: Instant,
}

impl Archive {
    pub fn is_at(store: &Store) -> Result<bool> {
        let own = |name: &String| ["log", "horizons"].contains(&name.as_str());
        // A lake has a folder for each schema, whatever that is called.
        Ok(store.list(PRIVATE)?.iter().any(own) && !Lake::is_at(store)?)
    }

    /// Opens an archive for reading. Until it is dropped, neither compaction nor `expire` removes an object
    /// that it names.
    pub fn open(store: &Store) -> Result<Self> {
        let absent = || {
            Error::refused(format!("there is no archive at {store}"))
                .hint("Create one with: pg_arrow archive SOURCE ARCHIVE")
        };
        if !Self::is_at(store)? {
            return Err(absent());
        }
        let archive = Self::open_as(store, READER)?;
        archive.pin.iter().for_each(|pin| pin.renew());
        if archive.state.version == 0 { Err(absent()) } else { Ok(archive) }
    }

    pub(super) fn open_as(store: &Store, role: &str) -> Result<Self> {
        let log = CommitLog::new(store, PRIVATE);
        let pin = Pin::acquire(store, PINS, role, 0).map(Arc::new);
        let (state, horizon) = load(store, &log)?;
        pin.iter().for_each(|pin| pin.move_to(state.version));
        Ok(Self { store: store.clone(), state, log, pin, horizon, seen: Instant::now() })
    }

    /// The generations, oldest first. Only the last can lack a base backup.
    pub fn generations(&self) -> &[Generation] {
        &self.state.generations
    }

    pub fn wal<'a>(&'a self, generation: &'a Generation) -> Result<WalReader<'a>> {
        WalReader::new(&self.store, generation)
    }

    pub fn base(&self, base: &Base) -> Result<BaseReader> {
        BaseReader::open(&self.store, base).map_err(with_advice)
    }

    /// Whether an archiver is at work. In a bucket, one that was killed counts until its lease has run out.
    pub fn has_writer(&self) -> Result<bool> {
        self.writers().map(|count| count > 0)
    }

    /// How many archivers are at work, including this one if it has been opened for writing.
    pub fn writers(&self) -> Result<usize> {
        Ok(Pin::standing(&self.store, PINS)?.iter().filter(|pin| pin.role == WRITER).count())
    }

    /// Commits the next entry. If its number is taken, returns false after loading the newer entries.
    pub(super) fn append(&mut self, actions: &[Action], holds_log: bool) -> Result<bool> {
        self.state.check(actions)?;
        let version = self.state.version + 1;
        if !self.log.append_unchecked(version, &actions)? {
            (self.state, self.horizon) = self.newer()?;
            self.pin.iter().for_each(|pin| pin.move_to(self.state.version));
            return Ok(false);
        }
        // A number is also free once it has been trimmed away. Only a check after the write is safe against a
        // pause.
        let is_sure =
            holds_log && self.store.is_remote() && self.pin.as_ref().is_some_and(|pin| pin.has_stood());
        if version > 1 && !(is_sure && self.seen.elapsed() < LOOK_EVERY) {
            if !self.store.exists(&self.log.entry_key(version - 1))? {
                let message = format!("the log of {} has gone, or is not the one that was read", self.store);
                return Err(Error::new(ErrorKind::Io, message));
            }
            self.seen = Instant::now();
        }
        self.state.apply(actions.to_vec())?;
        self.pin.iter().for_each(|pin| pin.move_to(version));
        Ok(true)
    }

    fn newer(&self) -> Result<(ArchiveState, u64)> {
        let mut state = self.state.clone();
        match self.log.read(state.version + 1..=self.log.latest()?, |actions| state.apply(actions)) {
            Ok(()) if state.version > self.state.version => Ok((state, self.horizon)),
            _ => load(&self.store, &self.log),
        }
    }
}

/// The newest state, and the horizon that it was built on.
pub(super) fn load(store: &Store, log: &CommitLog) -> Result<(ArchiveState, u64)> {
    let newest = || Ok::<_, Error>(log.horizons()?.pop().unwrap_or(0));
    let mut horizon = newest()?;
    let mut attempts = 1;
    loop {
        let loaded = load_from(log, horizon);
        // Entries go in order, so none after this one has been missed.
        if loaded.is_ok() && store.exists(&log.entry_key(horizon.max(1)))? {
            return loaded.map(|state| (state, horizon));
        }
        let now = newest()?;
        if now == horizon || attempts == ATTEMPTS {
            return loaded.map(|state| (state, horizon)).map_err(with_log_advice);
        }
        horizon = now;
        attempts += 1;
    }
}

fn load_from(log: &CommitLog, horizon: u64) -> Result<ArchiveState> {
    let mut state = if horizon == 0 { ArchiveState::default() } else { log.horizon_at(horizon)? };
    log.read(horizon + 1..=log.latest()?, |actions| state.apply(actions))?;
    Ok(state)
}

fn with_log_advice(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Malformed => error.without_hints().hint(
            "Put it back from a copy. Failing that, move it and the later entries away: the archive then ends before it.",
        ),
        _ => error,
    }
}
