//! Alters publications and replica identities, a few tables at a time, without holding the application up.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::ddl::{LOCK_WAIT, NO_WAIT, is_locked_out, run_ddl_within};
use crate::model::{Error, ErrorKind, Result, TableName, sql};
use crate::postgres::Connection;

/// Unpublishing a table takes two locks, and the server's lock table has room for 64 for each session by default.
pub(super) const TABLES_PER_TRANSACTION: usize = 25;
/// After waiting in vain, no lock is waited for in this time, so the application has most of it to itself.
const PAUSE_BETWEEN_WAITS: Duration = Duration::from_secs(2);
/// Autovacuum yields to a session that has waited for `deadlock_timeout`, which is outwaited up to this length.
const LONGEST_AUTOVACUUM_WAIT: Duration = Duration::from_secs(5);

/// What is done to a relation.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Action<'a> {
    Publish {
        publication: &'a str,
        stops_writers: bool,
    },
    /// Drops it from this publication.
    Unpublish(&'a str),
    SetFullIdentity,
}

/// One change to one relation.
pub(super) struct Step<'a> {
    pub action: Action<'a>,
    pub relation: &'a TableName,
    /// The selected table that the relation is or belongs to.
    pub table: &'a TableName,
}

/// A step that the server has refused, most often for want of a lock.
pub struct Refusal {
    pub table: TableName,
    pub error: Error,
}

/// What running some steps has come to.
#[derive(Default)]
pub(super) struct Outcome<'a> {
    /// A step has succeeded or has found its relation gone, so the catalog snapshot is out of date.
    pub is_outdated: bool,
    /// The tables of which a relation has been published.
    pub published: HashSet<&'a TableName>,
    pub refusals: Vec<Refusal>,
}

/// Runs steps, and remembers when and for what it last waited in vain.
#[derive(Default)]
pub(super) struct StepRunner {
    next_wait: Option<Instant>,
    last_waited_for: Option<TableName>,
}

impl Action<'_> {
    /// Whether it holds up reads or writes of the relation, and not only other DDL and `VACUUM`.
    fn is_exclusive(self) -> bool {
        matches!(self, Self::SetFullIdentity | Self::Publish { stops_writers: true, .. })
    }

    fn statements(self, steps: &[Step<'_>]) -> String {
        let tables: Vec<String> = steps.iter().map(|step| format!("ONLY {}", step.relation.sql())).collect();
        let tables = tables.join(", ");
        let alter =
            |name, verb| format!("ALTER PUBLICATION {} {verb} TABLE {tables};", sql::identifier(name));
        match self {
            Self::Publish { publication, stops_writers: false } => alter(publication, "ADD"),
            Self::Publish { publication, stops_writers: true } => {
                format!("LOCK TABLE {tables} IN SHARE ROW EXCLUSIVE MODE; {}", alter(publication, "ADD"))
            }
            Self::Unpublish(publication) => alter(publication, "DROP"),
            Self::SetFullIdentity => steps
                .iter()
                .map(|step| format!("ALTER TABLE {} REPLICA IDENTITY FULL;", step.relation.sql()))
                .collect(),
        }
    }
}

impl Step<'_> {
    fn refusal(&self, mut error: Error) -> Refusal {
        if is_locked_out(&error) {
            error = error.hint("Another session has a lock on it, and waiting would hold up your application. Try again later.");
        }
        let error = error.context(match self.action {
            Action::Publish { .. } => format!("cannot publish {}", self.table),
            Action::Unpublish(_) => format!("cannot unpublish {}", self.relation),
            Action::SetFullIdentity => format!("cannot set the replica identity of {}", self.relation),
        });
        Refusal { table: self.table.clone(), error }
    }
}

impl StepRunner {
    /// A step that is refused does not stop the others.
    pub fn run<'a>(&mut self, connection: &mut Connection, steps: &[Step<'a>]) -> Result<Outcome<'a>> {
        let mut outcome = Outcome::default();
        let passed_over = self.take_turn(steps);
        let share_transaction = |a: &Step<'_>, b: &Step<'_>| a.action == b.action && !a.action.is_exclusive();
        for batch in steps.chunk_by(share_transaction).flat_map(|alike| alike.chunks(TABLES_PER_TRANSACTION))
        {
            if batch.len() > 1 && outcome.attempt(connection, batch, NO_WAIT)?.is_none() {
                continue;
            }
            for step in batch {
                let refused = if self.is_pausing() || passed_over.contains(step.relation) {
                    outcome.attempt(connection, std::slice::from_ref(step), NO_WAIT)?
                } else {
                    self.run_waiting(connection, step, &mut outcome)?
                };
                match refused {
                    None => {}
                    Some(error) if is_gone(connection, step.relation, &error)? => outcome.is_outdated = true,
                    Some(error) => outcome.refusals.push(step.refusal(error)),
                }
            }
        }
        Ok(outcome)
    }

    fn is_pausing(&self) -> bool {
        self.next_wait.is_some_and(|next_wait| Instant::now() < next_wait)
    }

    /// The relations that are not waited for in this run, so that one which stays locked does not take every wait. They
    /// are those up to the last that was waited for, unless none follows it.
    fn take_turn<'a>(&mut self, steps: &[Step<'a>]) -> HashSet<&'a TableName> {
        let last = steps.iter().rposition(|step| Some(step.relation) == self.last_waited_for.as_ref());
        if !self.is_pausing() {
            self.last_waited_for = None;
        }
        let first_to_wait = last.map_or(0, |last| (last + 1) % steps.len());
        steps[..first_to_wait].iter().map(|step| step.relation).collect()
    }

    /// Returns the server's refusal, if any.
    fn run_waiting<'a>(
        &mut self,
        connection: &mut Connection,
        step: &Step<'a>,
        outcome: &mut Outcome<'a>,
    ) -> Result<Option<Error>> {
        let steps = std::slice::from_ref(step);
        let mut refused = outcome.attempt(connection, steps, LOCK_WAIT)?;
        if refused.as_ref().is_some_and(is_locked_out)
            && !step.action.is_exclusive()
            && let Some(wait) = wait_for_autovacuum(connection, step.relation)?
        {
            refused = outcome.attempt(connection, steps, wait)?;
        }
        if refused.as_ref().is_some_and(is_locked_out) {
            self.next_wait = Some(Instant::now() + PAUSE_BETWEEN_WAITS);
            self.last_waited_for = Some(step.relation.clone());
        }
        Ok(refused)
    }
}

impl<'a> Outcome<'a> {
    /// Runs steps that have one action as one transaction. Returns the server's refusal, if any.
    fn attempt(
        &mut self,
        connection: &mut Connection,
        steps: &[Step<'a>],
        wait: Duration,
    ) -> Result<Option<Error>> {
        let Some(&Step { action, .. }) = steps.first() else { return Ok(None) };
        let statements = action.statements(steps);
        match run_ddl_within(connection, &statements, wait) {
            Err(error) if error.kind() == ErrorKind::Server => return Ok(Some(error)),
            other => other?,
        }
        if action == Action::SetFullIdentity {
            tracing::info!("ran: {statements}");
        } else {
            tracing::debug!("ran: {statements}");
        }
        if matches!(action, Action::Publish { .. }) {
            self.published.extend(steps.iter().map(|step| step.table));
        }
        self.is_outdated = true;
        Ok(None)
    }
}

/// Whether the error comes from the relation's having been dropped or renamed, and not from an event trigger.
fn is_gone(connection: &mut Connection, relation: &TableName, error: &Error) -> Result<bool> {
    match error.sqlstate() {
        // A new table of its name is not in the publication.
        Some("42704" | "42P01" | "3F000") if error.message().contains(&format!("\"{}\"", relation.table)) => {
            Ok(true)
        }
        Some("42P01" | "3F000") => Ok(connection.query(&format!("SELECT {}", oid_of(relation)))?.is_empty()),
        _ => Ok(false),
    }
}

/// How long to wait if only autovacuum is in the way. Whatever queues behind us then would have waited as long for that.
fn wait_for_autovacuum(connection: &mut Connection, relation: &TableName) -> Result<Option<Duration>> {
    // Any role can see that a process runs as no user.
    let row = connection.query_one(&format!(
        "SELECT (SELECT setting FROM pg_settings WHERE name = 'deadlock_timeout'),
                coalesce(bool_and(a.pid IS NOT NULL AND a.usesysid IS NULL), false)
         FROM pg_locks l LEFT JOIN pg_stat_activity a USING (pid)
         WHERE relation = (SELECT {}) AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
           AND mode NOT IN ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock', 'SIReadLock')",
        oid_of(relation)
    ))?;
    let wait = Duration::from_millis(row.get(0)?) + LOCK_WAIT;
    Ok(row.flag(1)?.then_some(wait).filter(|&wait| wait <= LONGEST_AUTOVACUUM_WAIT))
}

/// What follows `SELECT` in a query for the relation's oid.
fn oid_of(relation: &TableName) -> String {
    format!(
        "c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname = {} AND relname = {}",
        sql::literal(&relation.schema),
        sql::literal(&relation.table)
    )
}
