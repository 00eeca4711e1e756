//! Expires old history, and removes the objects that nothing names.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::open::{READER, load};
use super::writer::epoch_of;
use super::{Action, Archive, ArchiveState, BASES, Generation, PINS, PRIVATE, Request, RequestKind, WAL};
use crate::model::{Result, Stop, Time};
use crate::store::{CommitLog, Pin, Store};

/// The stored role of an expiry's pin, which keeps the log as a writer's does.
const EXPIRY_ROLE: &str = "upkeep";

/// What an expiry has removed.
#[derive(Default)]
pub struct Removed {
    pub bases: usize,
    pub objects: usize,
    /// How many of the objects a writer had left without committing them.
    pub orphans: usize,
    pub bytes: u64,
    /// The objects that stay for now, since a running reader may need them.
    pub held: usize,
}

impl ArchiveState {
    /// The actions that expire everything that no point from `since` on needs. The newest base backup always
    /// stays.
    pub fn expiry(&self, since: Time) -> Vec<Action> {
        let newest = self.generations.iter().rposition(|generation| !generation.bases.is_empty());
        let action = |(at, generation): (usize, &Generation)| {
            let before = match generation.bases.iter().rposition(|base| base.time <= since) {
                _ if Some(at) < newest && generation.time < since => None,
                Some(first @ 1..) => Some(generation.bases[first].id.clone()),
                _ => return None,
            };
            Some(Action::Expire { generation: generation.number, before })
        };
        self.generations.iter().enumerate().filter_map(action).collect()
    }

    fn base_ids(&self) -> HashSet<String> {
        self.generations.iter().flat_map(|generation| &generation.bases).map(|base| base.id.clone()).collect()
    }
}

/// The keys that were written before an epoch, and that the state does not know.
pub(super) fn orphans<'a>(
    state: &ArchiveState,
    keys: impl Iterator<Item = &'a String>,
    epoch: u64,
) -> Vec<String> {
    let named = state.generations.iter().flat_map(Generation::objects).map(|stored| &stored.path);
    let known: HashSet<&String> = named.chain(state.retired.iter().map(|(_, key)| key)).collect();
    keys.filter(|key| !known.contains(key) && epoch_of(key).is_some_and(|own| own < epoch)).cloned().collect()
}

/// The objects that were retired by entry `most` and before every running reader began, after the last such
/// entry's number.
pub(super) fn unneeded(store: &Store, retired: &[(u64, String)], most: u64) -> Result<(u64, Vec<String>)> {
    let readers = Pin::standing(store, PINS)?.into_iter().filter(|pin| pin.role == READER);
    let most = readers.map(|pin| pin.value).fold(most, u64::min);
    let free = retired.iter().filter(|(version, _)| *version <= most);
    Ok((
        free.clone().map(|(version, _)| *version).max().unwrap_or(0),
        free.map(|(_, key)| key.clone()).collect(),
    ))
}

pub(super) fn remove(store: &Store, keys: &[String]) -> Result<()> {
    store.remove_many(keys)?;
    let folders = keys.iter().filter(|key| key.starts_with(BASES)).filter_map(|key| key.rsplit_once('/'));
    folders.for_each(|(folder, _)| store.prune(folder));
    Ok(())
}

/// Removes the log before a horizon that has been written, as far as the pins allow. Returns the bytes
/// removed.
pub(super) fn trim_log(store: &Store, log: &CommitLog, horizon: u64) -> Result<u64> {
    let pins = Pin::standing(store, PINS)?.into_iter().filter(|pin| pin.role != READER || pin.value == 0);
    let (keys, sizes): (Vec<_>, Vec<_>) =
        log.before_horizon(pins.map(|pin| pin.value).fold(horizon, u64::min))?.into_iter().unzip();
    store.remove_many(&keys).map(|()| sizes.iter().sum())
}

/// Expires history before `since`, if that is given, and removes unneeded objects. Also returns the state
/// that is left.
pub fn expire(
    store: &Store,
    since: Option<Time>,
    dry_run: bool,
    stop: &Stop,
) -> Result<(Removed, ArchiveState)> {
    let found: HashMap<String, u64> =
        [store.walk_sized(BASES, "")?, store.walk_sized(WAL, "")?].into_iter().flatten().collect();
    let mut archive = Archive::open_as(store, EXPIRY_ROLE)?;
    let had = archive.state.base_ids();
    let epoch = archive.state.epoch;
    let plan = |state: &ArchiveState| since.map(|since| state.expiry(since)).unwrap_or_default();
    let count = |epoch| orphans(&archive.state, found.keys(), epoch).len();
    // What the last writer left may be removed only once it could not commit it even if it woke.
    let void = (count(epoch + 1) > count(epoch) && !archive.has_writer()?).then_some(Action::Void);
    let actions: Vec<Action> = plan(&archive.state).into_iter().chain(void).collect();
    if dry_run {
        archive.state.apply(actions)?;
    } else if !actions.is_empty() && !archive.append(&actions, false)? {
        commit_past_writer(&mut archive, plan, stop)?;
    }
    let state = &archive.state;
    let (swept, free) = unneeded(store, &state.retired, state.version)?;
    let orphans = orphans(state, found.keys(), state.epoch);
    let sizes: Vec<u64> = free.iter().chain(&orphans).filter_map(|key| found.get(key).copied()).collect();
    let mut removed = Removed {
        bases: had.difference(&state.base_ids()).count(),
        objects: sizes.len(),
        orphans: orphans.len(),
        bytes: sizes.iter().sum(),
        held: state.retired.len() - free.len(),
    };
    if !dry_run {
        let staged = store.walk(PRIVATE, "")?.into_iter().filter(|key| store.is_stale_put(key));
        remove(store, &free.iter().cloned().chain(orphans).chain(staged).collect::<Vec<_>>())?;
        // If a writer commits first, it records the sweep itself.
        if !free.is_empty() {
            archive.append(&[Action::Swept(swept)], false)?;
        }
        // Entries have WAL in them too.
        archive.log.write_horizon(archive.state.version, &archive.state)?;
        archive.pin.iter().for_each(|pin| pin.renew());
        removed.bytes += trim_log(store, &archive.log, archive.state.version)?;
    }
    Ok((removed, archive.state))
}

/// Commits an expiry while a writer is running. A writer that commits without a pause wins every race, so it
/// is also asked to commit the expiry itself.
fn commit_past_writer(
    archive: &mut Archive,
    plan: impl Fn(&ArchiveState) -> Vec<Action>,
    stop: &Stop,
) -> Result<()> {
    let mut request = None;
    loop {
        let actions = plan(&archive.state);
        if actions.is_empty() || archive.append(&actions, false)? {
            return Ok(());
        }
        if request.is_none() {
            request = Some(Request::post(&archive.store, RequestKind::Expire, &actions)?);
        }
        stop.sleep(Duration::from_millis(200))?;
        (archive.state, archive.horizon) = load(&archive.store, &archive.log)?;
        archive.pin.iter().for_each(|pin| pin.move_to(archive.state.version));
    }
}
