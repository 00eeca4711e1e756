//! Moves a lake's horizon on, and removes what lies before it.
//!
//! A file's name tells when it was begun. A file that was begun before the horizon's commit, and is not in the
//! horizon's state, is needed by no later commit. So an expiry reads nothing newer, and can finish the work of a killed
//! expiry.

use std::collections::{BTreeMap, HashSet};
use std::sync::OnceLock;
use std::time::Duration;

use rayon::prelude::*;

use super::horizon::{WRITER, pins};
use super::state::LakeState;
use super::write::RunFile;
use super::{DataFile, Entry, Horizon, Lake, PRIVATE, deletion_vector, delta, iceberg};
use crate::model::{Error, ErrorKind, Keep, Result, Stop};
use crate::store::Pin;

const REMOVED_AT_ONCE: usize = 1000;

/// What an expiry has done, or in a dry run would do.
#[derive(Default)]
pub struct Expiry {
    pub horizon: Horizon,
    /// The keys of the removed files, with their sizes.
    pub removed: Vec<(String, u64)>,
    /// A running program still needs some of what was to go.
    pub held: bool,
}

impl Lake {
    /// The commit with which the history would start if it were kept for `keep`.
    pub fn expirable(&self, keep: Keep) -> Result<u64> {
        let Some(since) = keep.since() else { return Ok(self.horizon.version) };
        let first_kept = self.first_commit(|commit| commit.written > since)?;
        Ok(first_kept.map_or(self.state.version(), |(version, _)| version - 1).max(self.horizon.version))
    }

    /// How long ago the oldest kept commit was written.
    pub fn age(&self) -> Duration {
        Duration::from_secs_f64(
            if self.horizon.version > 0 { self.horizon.written } else { self.state.created }.seconds_ago(),
        )
    }

    /// Whether the history is an eighth longer than `--keep`. An expiry lists the whole lake, which is not worth it for
    /// less.
    pub fn is_expiry_due(&self) -> bool {
        self.state.metadata.keep.duration().is_some_and(|keep| self.age() > keep + keep / 8)
    }

    /// Whether an expiry up to commit `target` has anything to remove.
    pub fn would_expire(&self, target: u64) -> Result<bool> {
        let before = self.log.entry_key(self.horizon.version.saturating_sub(1));
        Ok(target > self.horizon.version || self.store.exists(&before)?)
    }

    /// Whether the last commit has added a file without live rows. Its entry has that file's statistics, which show
    /// deleted values, and the newest entry never expires.
    pub fn has_added_dead_file(&self) -> Result<bool> {
        if self.state.tables.iter().flat_map(|table| table.files.values()).all(DataFile::is_live) {
            return Ok(false);
        }
        let entry: Entry = self.log.entry(self.state.version())?;
        Ok(entry.tables.iter().flat_map(|update| &update.added).any(|file| !file.is_live()))
    }

    /// How many programs are writing to the lake.
    pub fn writers(&self) -> Result<usize> {
        Ok(Pin::standing(&self.store, &pins())?.iter().filter(|pin| pin.role == WRITER).count())
    }

    /// Makes the history start with commit `target`, or as near to it as the pins allow.
    pub fn expire(&self, target: u64, dry_run: bool, stop: &Stop) -> Result<Expiry> {
        let least_pin = || {
            Pin::standing(&self.store, &pins())
                .map(|pins| pins.iter().map(|pin| pin.value).min().unwrap_or(u64::MAX))
        };
        let allowed = target.min(least_pin()?).min(self.commit_published_to_iceberg()?);
        // Another expiry may have gone further.
        let horizon =
            self.log.beside_expiry(|horizons| self.read_horizon(horizons.last().copied().unwrap_or(0)))?;
        let next = (allowed > horizon.version).then(|| self.state_at(allowed)).transpose()?;
        let next = next.filter(|state| state.reached().is_some());
        let mut expiry = Expiry { horizon, removed: Vec::new(), held: allowed.max(horizon.version) < target };
        if let Some((state, last)) = next.as_ref().and_then(|state| Some((state, state.last.as_ref()?))) {
            expiry.horizon = Horizon::of(state.version(), last);
            if !dry_run {
                self.log.write_horizon(state.version(), state)?;
            }
        }
        let least = least_pin()?;
        let mut horizons = self.log.horizons()?;
        horizons.push(expiry.horizon.version);
        let most = least.min(expiry.horizon.version);
        let floor = horizons.into_iter().filter(|&version| version <= most).max().unwrap_or(0);
        expiry.held |= floor < expiry.horizon.version;
        let state = match next.filter(|state| state.version() == floor) {
            Some(state) => state,
            // Another expiry has come first, or a pin keeps all.
            None if !self.store.exists(&self.log.horizon_key(floor))? => return Ok(expiry),
            None => self.log.horizon_at(floor)?,
        };
        let unfinished = OnceLock::new();
        expiry.removed = self.store.spread(|| self.removable(&state, dry_run, stop, &unfinished))?;
        for some in expiry.removed.chunks(REMOVED_AT_ONCE).filter(|_| !dry_run) {
            stop.check()?;
            self.store.remove_many(&some.iter().map(|(key, _)| key.clone()).collect::<Vec<_>>())?;
        }
        unfinished.into_inner().map_or(Ok(expiry), Err)
    }

    /// Lists a table's folder. A walk skips symbolic links, so each of our own subfolders is listed by name.
    fn files_of(&self, table: &str) -> Result<Vec<(String, u64)>> {
        if self.store.is_remote() {
            return self.store.walk_sized(table, "");
        }
        let places = ["", "/base", "/changes", "/_delta_log", "/_iceberg/metadata"];
        let walked = places.iter().map(|place| self.store.walk_sized(&format!("{table}{place}"), ""));
        let files: BTreeMap<_, _> = walked.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
        Ok(files.into_iter().collect())
    }

    /// The files that can go, in a safe order: metadata before the files that it names, and the log last.
    ///
    /// Unless it is a dry run, Delta and Iceberg are first made to do without them. A table with damaged Iceberg
    /// metadata holds up no other, and its error is left in `unfinished`.
    fn removable(
        &self,
        horizon: &LakeState,
        dry_run: bool,
        stop: &Stop,
        unfinished: &OnceLock<Error>,
    ) -> Result<Vec<(String, u64)>> {
        let needed = needed(horizon);
        let formats = &self.state.metadata.formats;
        let is_removable = |key: &str| !needed.contains(key) && is_settled(horizon, key);
        let of_table = |index: usize| {
            stop.check()?;
            let folder = &horizon.tables[index].header.folder;
            let listed = self.files_of(folder)?;
            let mut removable = Vec::new();
            if formats.delta {
                removable.extend(delta::expire(&self.store, horizon, index, &listed, dry_run)?);
            }
            if formats.iceberg {
                match iceberg::expire(self, horizon, index, &listed, dry_run) {
                    Err(error) if error.kind() == ErrorKind::Incomplete => _ = unfinished.set(error),
                    other => removable.extend(other?),
                }
            }
            let is_own = |key: &str| RunFile::parse(key).is_some_and(|file| file.owner == folder);
            removable.extend(listed.into_iter().filter(|(key, _)| is_own(key) && is_removable(key)));
            Ok(removable)
        };
        let mut removable =
            (0..horizon.tables.len()).into_par_iter().map(of_table).collect::<Result<Vec<_>>>()?.concat();
        for kind in ["links", "transactions", "parked"] {
            let is_own = |key: &str| RunFile::parse(key).is_some_and(|file| file.owner == PRIVATE);
            let listed = self.store.walk_sized(&format!("{PRIVATE}/{kind}"), "")?;
            removable.extend(listed.into_iter().filter(|(key, _)| is_own(key) && is_removable(key)));
        }
        removable.extend(self.log.before_horizon(horizon.version())?);
        Ok(removable)
    }
}

/// The keys that a state names.
fn needed(state: &LakeState) -> HashSet<String> {
    let transactions = state.last.iter().flat_map(|last| &last.transactions);
    let mut needed: HashSet<_> = transactions.map(|file| file.object.path.clone()).collect();
    for (table, published) in state.tables.iter().zip(&state.published) {
        let objects = table.files.values().flat_map(DataFile::objects);
        needed.extend(objects.map(|object| object.path.clone()));
        needed.extend(table.waiting_objects().map(|object| object.path.clone()));
        let liveness_changes =
            table.files.values().map(|file| &file.liveness).chain(published.files.values());
        needed.extend(liveness_changes.filter_map(|liveness| {
            Some(deletion_vector::key(&table.header.folder, liveness.deletion_vector.as_ref()?.file))
        }));
    }
    needed
}

/// Whether a file of ours has been committed by the state's last commit, or can never be committed.
fn is_settled(state: &LakeState, key: &str) -> bool {
    RunFile::parse(key).zip(state.last.as_ref()).is_some_and(|(file, last)| {
        match (file.run.epoch, file.run.nonce) == (last.epoch, last.nonce) {
            true => file.is_within(state.version(), &last.begun),
            false => file.run.epoch <= last.epoch,
        }
    })
}
