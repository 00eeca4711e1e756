//! Commits drafts to the log, and then shows them to Delta and Iceberg.

use std::collections::BTreeSet;
use std::sync::Arc;

use rayon::prelude::*;

use super::sweep::sweep;
use super::{Draft, Intake, Run};
use crate::lake::iceberg::Publisher;
use crate::lake::state::State;
use crate::lake::{Commit, Entry, FileKind, Header, Lake, Origin, PRIVATE, Table, transactions};
use crate::model::{Error, ErrorKind, Result, TableName, Time, Transaction, UniqueNames, url_component};
use crate::server::Moment;
use crate::store::{CommitLog, Store};

const CHECKPOINT_EVERY: u64 = 100;

pub struct Writer {
    pub lake: Lake,
    /// What the next commit will say about the source.
    pub origin: Origin,
    /// One for each of the lake's tables, in the same order.
    pub drafts: Vec<Draft>,
    pub run: Arc<Run>,
    iceberg: Publisher,
    /// The tables whose Delta logs are known to be whole.
    checked: BTreeSet<usize>,
    /// Its first commit has fenced every earlier writer.
    has_committed: bool,
    /// How many of the run's files are in the log.
    files_committed: u64,
    /// An entry that was sent to a bucket without an answer. It may arrive at any time, until its number is taken.
    in_doubt: Option<u64>,
}

impl Writer {
    /// For a lake that has no entry yet, or none that counts.
    pub fn create(store: &Store, existing: Option<Lake>, origin: Origin, intake: Intake) -> Result<Self> {
        let lake = existing.unwrap_or_else(|| {
            let store = store.clone();
            Lake {
                log: CommitLog::new(&store, PRIVATE),
                store,
                state: State::new(origin.clone()),
                last_steps: Vec::new(),
            }
        });
        Self::open(lake, origin, intake)
    }

    pub fn open(lake: Lake, mut origin: Origin, intake: Intake) -> Result<Self> {
        lake.store.check_put_if_absent(&format!("{PRIVATE}/probe"))?;
        let (before, mut iceberg) = (&lake.state.origin.formats, Publisher::new(&lake.store, &origin)?);
        origin.formats.settle(before, &lake.store, lake.state.version() + 1)?;
        let checked = match origin.formats == *before {
            true => lake.due_tables_at_start(),
            false => (0..lake.state.tables.len()).collect(),
        };
        if origin.formats.delta {
            lake.store.spread(|| lake.repair(&checked))?;
        }
        // Under other settings it is caught up by the commit that records them.
        if origin.formats == *before {
            lake.store.spread(|| iceberg.publish(&lake, &checked))?;
        }
        Ok(Self { iceberg, checked, ..Self::over(lake, origin, intake)? })
    }

    /// For a reader: what it writes stays in memory, and it can only `pretend` to commit.
    pub fn in_memory(lake: &Lake) -> Result<Self> {
        let copy = Lake { store: lake.store.overlay(), ..lake.clone() };
        Self::over(copy, lake.state.origin.clone(), Intake::default())
    }

    fn over(lake: Lake, origin: Origin, intake: Intake) -> Result<Self> {
        let run = Arc::new(Run::new(
            &lake.store,
            lake.state.commits.last().map_or(0, |commit| commit.epoch) + 1,
            intake,
        )?);
        let drafts = lake
            .state
            .tables
            .iter()
            .map(|table| Draft::new(table.clone(), true, &run, origin.max_file_bytes))
            .collect();
        Ok(Self {
            lake,
            origin,
            drafts,
            run,
            iceberg: Publisher::default(),
            has_committed: false,
            files_committed: 0,
            checked: Default::default(),
            in_doubt: None,
        })
    }

    /// Adds a table that awaits its base, and returns its place.
    pub fn add_table(&mut self, name: &TableName) -> usize {
        // Folders must differ by more than case, since the lake may be copied to any file system.
        let folders = || {
            self.drafts
                .iter()
                .map(|draft| &draft.table.header)
                .filter_map(|header| Some((header, header.folder.split_once('/')?)))
        };
        let sibling = folders()
            .find(|(header, _)| header.name.schema == name.schema)
            .map(|(_, (schema, _))| schema.to_owned());
        let schemas = || UniqueNames::besides(folders().map(|(_, (schema, _))| schema).chain([PRIVATE]));
        let schema = sibling.unwrap_or_else(|| schemas().claim(&url_component(&name.schema)));
        let mut tables = UniqueNames::besides(
            folders()
                .filter(|(_, (taken, _))| *taken == schema)
                .map(|(_, (_, table))| table)
                .chain(["_delta_log"]),
        );
        let folder = format!("{schema}/{}", tables.claim(&url_component(&name.table)));
        let table = Table {
            header: Header::new(name.clone(), folder, self.lake.state.position()),
            files: Vec::new(),
        };
        self.drafts.push(Draft::new(table, false, &self.run, self.origin.max_file_bytes));
        self.drafts.len() - 1
    }

    /// Writes the changes of every leaf that holds `least` bytes or more.
    pub fn flush(&mut self, least: usize) -> Result<()> {
        self.lake.store.spread(|| self.drafts.par_iter_mut().try_for_each(|draft| draft.flush(least)))
    }

    pub fn is_dirty(&self) -> bool {
        self.origin != self.lake.state.origin || self.drafts.iter().any(Draft::is_dirty)
    }

    /// The epoch and nonce that its commits bear.
    pub fn id(&self) -> (u32, u32) {
        (self.run.id.epoch, self.run.id.nonce)
    }

    fn seal(&mut self, reached: Option<Moment>, transactions: &[Transaction]) -> Result<Entry> {
        let version = self.lake.state.version() + 1;
        let sealed = self.drafts.par_iter_mut().enumerate().map(|(index, draft)| draft.seal(index, version));
        let tables: Vec<_> =
            self.lake.store.spread(|| sealed.collect::<Result<Vec<_>>>())?.into_iter().flatten().collect();
        let rows = |kind| {
            tables
                .iter()
                .flat_map(|table| &table.added)
                .filter(|file| file.kind == kind)
                .map(|file| u64::from(file.rows))
                .sum()
        };
        let commit = Commit {
            epoch: self.run.id.epoch,
            nonce: self.run.id.nonce,
            written: Time::now(),
            reached,
            transactions: transactions::write(&self.run, transactions)?,
            rows_copied: rows(FileKind::Base),
            changes: rows(FileKind::Changes),
        };
        let origin = (version == 1 || self.origin != self.lake.state.origin).then(|| self.origin.clone());
        let files =
            tables.iter().flat_map(|table| &table.added).map(|file| 1 + u64::from(file.links.is_some()));
        self.files_committed += files.sum::<u64>() + u64::from(commit.transactions.is_some());
        Ok(Entry { commit, origin, tables })
    }

    /// Makes `lake` show what a commit would.
    pub fn pretend(&mut self, reached: Moment, transactions: &[Transaction]) -> Result<()> {
        let entry = self.seal(Some(reached), transactions)?;
        self.lake.state.apply(entry).map(drop)
    }

    /// Everything must have been flushed. When this returns, `reached` is durable and may be confirmed.
    pub fn commit(&mut self, reached: Option<Moment>, transactions: &[Transaction]) -> Result<&Commit> {
        let (version, entry) = (self.lake.state.version() + 1, self.seal(reached, transactions)?);
        let appended = self.lake.log.append(version, &entry);
        let unanswered = |error: &Error| matches!(error.kind(), ErrorKind::Io | ErrorKind::Interrupted);
        if self.lake.store.is_remote() && appended.as_ref().is_err_and(unanswered) {
            self.in_doubt = Some(version);
        }
        if !appended? {
            return Err(self.lake.taken_over());
        }
        self.lake.last_steps = self.lake.state.apply(entry)?;
        if self.origin.formats.delta {
            self.lake.store.spread(|| self.lake.publish(&mut self.checked))?;
        }
        self.lake.store.spread(|| self.iceberg.publish(&self.lake, &self.lake.due_tables()))?;
        // After both, so that what lies before a checkpoint is never in need of repair.
        if version.is_multiple_of(CHECKPOINT_EVERY) {
            self.lake.log.write_checkpoint(version, &self.lake.state)?;
        }
        if !std::mem::replace(&mut self.has_committed, true) {
            sweep(&self.lake, |run| run != self.run.id && run.epoch <= self.run.id.epoch)?;
        }
        Ok(&self.lake.state.commits[version as usize - 1])
    }

    /// For a run none of whose commits has failed.
    pub fn close(&mut self) -> Result<()> {
        self.iceberg.finish(&self.lake)?;
        match self.run.is_announced() {
            true if self.run.keys() == self.files_committed => {
                self.lake.store.remove_folder(&self.run.id.folder())
            }
            true => sweep(&self.lake, |run| run == self.run.id),
            false => Ok(()),
        }
    }

    /// Removes what this run wrote and did not commit. The log is read again, since a commit that reported
    /// a failure may have got there all the same.
    pub fn abandon(&self) -> Result<Option<Lake>> {
        let lake = Lake::find(&self.lake.store)?;
        if self.in_doubt > Some(lake.as_ref().map_or(0, |lake| lake.state.version())) {
            // Its files must stay. The next run takes the number first, and then sweeps.
            return Err(Error::new(ErrorKind::Io, format!("a commit may yet reach {}", self.lake.store)));
        }
        lake.iter().try_for_each(|lake| sweep(lake, |run| run == self.run.id))?;
        Ok(lake)
    }
}

impl Lake {
    /// Whether it has, or has had, any row or any stretch of history.
    pub fn holds_anything(&self) -> bool {
        self.state.tables.iter().any(|table| !table.files.is_empty() || !table.header.spans.is_empty())
    }

    pub fn taken_over(&self) -> Error {
        Error::new(ErrorKind::Fenced, format!("another pg_arrow has taken over {}", self.store)).hint(
            "This one is fenced and has stopped, and nothing is lost. Run one sync at a time on a lake.",
        )
    }

    /// Whether an outage is over.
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
}
