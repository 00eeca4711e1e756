//! Decides which scan a connection reads next, and keeps how each table has fared.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::setback::Setback;
use super::statement::Scan;
use crate::model::{Error, Result, Stop};
use crate::postgres::snapshot::LockWait;

/// The scans of one table, which are started in order.
pub struct TableScans<'a> {
    pub scans: Vec<&'a Scan>,
    /// Raised when the table fails, so that whatever waits for its other scans can end.
    pub stop: Stop,
}

/// How a table's scans have ended.
pub enum TableOutcome {
    Done,
    /// See [`Setback::Locked`].
    Locked(Error),
    /// See [`Setback::Changed`].
    Changed(Error),
    Failed(Error),
}

/// One scan of a run.
#[derive(Clone, Copy)]
pub(super) struct Task {
    pub table: usize,
    /// Its place among the table's scans.
    pub part: usize,
}

/// What a connection is to do.
pub(super) enum Next {
    Read(Task),
    /// What is left is locked, or comes after a scan that is not for this connection.
    Wait,
    End,
}

/// The scans of a run that have yet to be started.
pub(super) struct Queue<'a> {
    tables: &'a [TableScans<'a>],
    lock_patience: Option<Duration>,
    progress: Vec<TableProgress>,
    /// The tables that have a scan to start.
    open: BTreeSet<usize>,
}

#[derive(Default)]
struct TableProgress {
    /// The first part that has never been started.
    next: usize,
    /// The parts that found the table locked, each with its error.
    put_off: BTreeMap<usize, Error>,
    lock_wait: LockWait,
    failure: Option<Error>,
}

impl TableOutcome {
    pub fn into_result(self) -> Result<()> {
        match self {
            Self::Done => Ok(()),
            Self::Locked(error) | Self::Changed(error) | Self::Failed(error) => Err(error),
        }
    }
}

impl TableProgress {
    /// A part that was put off comes first, since an ordered sink makes later ones wait for it.
    fn next_part(&self) -> usize {
        self.put_off.keys().next().copied().unwrap_or(self.next)
    }
}

impl<'a> Queue<'a> {
    pub fn new(tables: &'a [TableScans<'a>], lock_patience: Option<Duration>) -> Self {
        Self {
            tables,
            lock_patience,
            progress: tables.iter().map(|_| TableProgress::default()).collect(),
            open: (0..tables.len()).filter(|&table| !tables[table].scans.is_empty()).collect(),
        }
    }

    /// `rank` numbers the connections. The first is the snapshot's own, which can read every scan.
    pub fn next(&mut self, rank: usize) -> Next {
        let is_for_us = |scan: &&Scan| rank == 0 || (scan.is_shared() && rank < scan.most_readers());
        let left = |table: usize| &self.tables[table].scans[self.progress[table].next_part()..];
        let is_ready = |&table: &usize| {
            left(table).first().is_some_and(is_for_us) && !self.progress[table].lock_wait.is_pausing()
        };
        let Some(table) = self.open.iter().copied().find(is_ready) else {
            let is_needed = self.open.iter().any(|&table| left(table).iter().any(is_for_us));
            return if is_needed { Next::Wait } else { Next::End };
        };
        let progress = &mut self.progress[table];
        let part = progress.next_part();
        if progress.put_off.remove(&part).is_none() {
            progress.next += 1;
        }
        if progress.next_part() == self.tables[table].scans.len() {
            self.open.remove(&table);
        }
        Next::Read(Task { table, part })
    }

    pub fn succeed(&mut self, Task { table, .. }: Task) {
        self.progress[table].lock_wait = LockWait::default();
    }

    /// Has the task tried again after a pause, unless its table has been locked for too long.
    pub fn put_off(&mut self, Task { table, part }: Task, locked: Error) {
        let progress = &mut self.progress[table];
        if progress.failure.is_some() || progress.lock_wait.has_lasted(self.lock_patience) {
            return self.fail(table, locked);
        }
        progress.lock_wait.next_pause(&self.tables[table].scans[part].label);
        progress.put_off.insert(part, locked);
        self.open.insert(table);
    }

    /// Ends the table. Its first error is kept, since that has interrupted its other scans.
    pub fn fail(&mut self, table: usize, error: Error) {
        self.progress[table].failure.get_or_insert(error);
        self.open.remove(&table);
        self.tables[table].stop.request();
    }

    pub fn into_outcomes(self) -> Vec<TableOutcome> {
        let outcome = |progress: TableProgress| match progress.failure {
            None => TableOutcome::Done,
            Some(error) => match Setback::of(&error) {
                Some(Setback::Locked) => TableOutcome::Locked(error),
                Some(Setback::Changed) => TableOutcome::Changed(error),
                None => TableOutcome::Failed(error),
            },
        };
        self.progress.into_iter().map(outcome).collect()
    }
}
