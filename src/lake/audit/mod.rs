//! Checks a lake against itself, and goes on past whatever is damaged.
//!
//! - `log` replays the entries, and has each entry's deletion vectors and Delta commits checked on the way.
//! - `files` then checks every file that the entries name, and that each table's dead rows follow from its changes.
//!
//! Iceberg is checked last.

mod files;
mod log;

use std::collections::BTreeMap;
use std::fmt::Display;

use parking_lot::Mutex;
use rayon::prelude::*;
use schemars::JsonSchema;
use serde::Serialize;

use super::horizon::{READER, pins};
use super::{Lake, PRIVATE, iceberg};
use crate::model::{Error, ErrorKind, Progress, Result, Stop};
use crate::store::{CommitLog, Pin, Store};

/// The result of checking a lake.
#[derive(Serialize, JsonSchema)]
pub struct Audit {
    /// The number of the last commit that was checked.
    pub version: u64,
    /// How many data, links and transactions files the log names.
    pub files: usize,
    /// At most one finding for each file, in the order of their paths.
    pub damage: Vec<Damage>,
}

/// One damaged or missing file.
#[derive(Serialize, JsonSchema)]
pub struct Damage {
    /// Below the lake's root.
    pub path: String,
    pub problem: String,
}

/// How to treat a last commit that Delta or Iceberg does not show yet, as after a writer was killed.
#[derive(Clone, Copy, PartialEq)]
pub enum Unpublished {
    /// It counts as damage.
    Report,
    /// It is accepted, since a sync follows and publishes it.
    Pass,
}

/// Collects the findings of an audit, from any thread.
pub(super) struct Auditor {
    pub store: Store,
    pub log: CommitLog,
    pub unpublished: Unpublished,
    stop: Stop,
    found: Mutex<BTreeMap<String, String>>,
}

impl Auditor {
    /// Notes that a file is damaged. `problem` continues a sentence that starts with the file.
    pub fn report_damage(&self, key: &str, problem: impl Display) {
        self.found
            .lock()
            .entry(key.to_owned())
            .or_insert_with(|| format!("{key} in {} {problem}", self.store));
    }

    /// Notes a failure to read `key` as damage, and gives `None` for it. A newer format, a signal or a bucket out of
    /// reach is no damage, and stays an error.
    pub fn try_read<T>(&self, key: &str, read: Result<T>) -> Result<Option<T>> {
        self.stop.check()?;
        match read {
            Err(error) if error.kind() == ErrorKind::Io && self.store.is_remote() => Err(error),
            Err(error) if matches!(error.kind(), ErrorKind::Malformed | ErrorKind::Io) => {
                self.found.lock().entry(key.to_owned()).or_insert_with(|| error.message().to_owned());
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    pub fn is_damaged(&self, key: &str) -> bool {
        self.found.lock().contains_key(key)
    }
}

/// Checks every file of a lake. It changes nothing, and can run beside a sync or an expiry.
pub fn audit(
    store: &Store,
    unpublished: Unpublished,
    threads: usize,
    stop: &Stop,
    progress: &Progress,
) -> Result<Audit> {
    if store.list(PRIVATE)?.is_empty() {
        // It says best what is there instead of a lake.
        Lake::open(store)?;
    }
    let _pin = Pin::acquire(store, &pins(), READER, 0);
    let log = CommitLog::new(store, PRIVATE);
    let auditor =
        Auditor { store: store.clone(), log, unpublished, stop: stop.clone(), found: Mutex::default() };
    let replay = auditor.replay()?;
    // Only the last entry says whether the Delta logs are kept.
    if replay.state.as_ref().is_some_and(|state| !state.metadata.formats.delta) {
        auditor.found.lock().retain(|key, _| !key.contains("/_delta_log/"));
    }
    let phase = progress.begin("checking files", replay.objects.iter().map(|(object, _)| object.bytes).sum());
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().map_err(Error::refused_from)?.install(
        || {
            replay.objects.par_iter().try_for_each(|(object, rows)| {
                auditor.try_read(&object.path, auditor.store.check(object))?;
                phase.advance(object.bytes, *rows);
                Ok::<_, Error>(())
            })?;
            let Some(state) = &replay.state else { return Ok(()) };
            replay.commits.par_iter().try_for_each(|commit| auditor.check_transactions(commit))?;
            state.tables.par_iter().enumerate().filter(|_| replay.whole).try_for_each(|(at, table)| {
                let mut table = table.clone();
                table.files.extend(replay.dead.get(&at).cloned().unwrap_or_default());
                // What the links of the horizon's files say is in its deletion vectors.
                let old = replay
                    .horizon
                    .as_ref()
                    .and_then(|horizon| horizon.tables.get(at))
                    .map_or(0, |old| old.past.count);
                table.files.range_mut(..=old).for_each(|(_, file)| file.links = None);
                auditor.check_table(&table, &replay.with_initially_dead_rows)
            })?;
            iceberg::audit(&auditor, state, replay.horizon.as_ref())
        },
    )?;
    let damage = auditor.found.into_inner().into_iter().map(|(path, problem)| Damage { path, problem });
    Ok(Audit { version: replay.version, files: replay.objects.len(), damage: damage.collect() })
}
