//! Reads the catalog and alters our publications, until they agree or the server refuses.

use std::time::{Duration, Instant};

use super::ddl::is_locked_out;
use super::plan::plan_steps;
use super::steps::{Refusal, StepRunner};
use crate::model::{Error, ErrorKind, Result, Stop, TableName};
use crate::postgres::{Candidate, CatalogSnapshot, Connection, setup, system};
use crate::schema::Subscription;
use crate::supervisor::Backoff;

/// How long a command keeps trying for locks that it cannot do without.
pub(super) const LOCK_PATIENCE: Duration = Duration::from_secs(10);
/// The same for a new lake, which can take a table in later.
const NEW_LAKE_PATIENCE: Duration = Duration::from_secs(3);
/// Between those tries, so that the application's own statements get their turn.
const LOCK_BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(2));
/// One round sets identities, the next publishes, and on some servers a third publishes the roots of partitions.
const MOST_ROUNDS: u32 = 3;
/// How often the catalog is read while tables are dropped under the reading.
const MOST_CATALOG_ATTEMPTS: u32 = 10;

/// Keeps one session's publications in step with the catalog.
#[derive(Default)]
pub struct Publisher(StepRunner);

/// The catalog once our publications have been put right, as far as the server has let us.
pub struct Settled {
    /// It has been read around locks.
    pub snapshot: CatalogSnapshot,
    pub refusals: Vec<Refusal>,
}

impl Publisher {
    /// The selected tables that `is_postponed` are neither published nor in the result. `before_change` is shown each
    /// catalog snapshot that is about to be acted on.
    pub fn settle(
        &mut self,
        connection: &mut Connection,
        subscription: &Subscription,
        is_held: impl Fn(&TableName) -> bool,
        is_postponed: impl Fn(&Candidate) -> bool,
        mut before_change: impl FnMut(&mut Connection, &CatalogSnapshot) -> Result<()>,
    ) -> Result<Settled> {
        let stops_writers = must_stop_writers(connection, subscription)?;
        let mut refusals = Vec::new();
        let mut rounds = 0;
        loop {
            let mut snapshot = read_catalog_snapshot(connection, subscription)?;
            require_publications(&snapshot, subscription)?;
            snapshot.candidates.retain(|candidate| !is_postponed(candidate));
            let steps = plan_steps(&snapshot, subscription, &is_held, stops_writers);
            if steps.is_empty() {
                return Ok(Settled { snapshot, refusals: Vec::new() });
            } else if rounds == MOST_ROUNDS {
                return Ok(Settled { snapshot, refusals });
            }
            rounds += 1;
            before_change(connection, &snapshot)?;
            let outcome = self.0.run(connection, &steps)?;
            // A plain table could still have been made a TimescaleDB hypertable.
            let mut published = outcome.published.iter().filter_map(|table| snapshot.candidate(table));
            if published.any(|table| table.source.is_plain())
                && let Some(notice) = snapshot.hypertable_notice(subscription)
            {
                tracing::warn!("{notice}");
            }
            refusals = outcome.refusals;
            if !outcome.is_outdated {
                return Ok(Settled { snapshot, refusals });
            }
        }
    }
}

/// A server without the fixes can lose the changes of a transaction that is writing to a table while that joins the
/// publication of a slot. Creating a slot waits for such transactions.
fn must_stop_writers(connection: &mut Connection, subscription: &Subscription) -> Result<bool> {
    if system::has_decoding_fixes(connection) || !subscription.has_own_publications() {
        return Ok(false);
    }
    Ok(subscription.slot()?.inspect(connection)?.is_some())
}

/// Whether the publications of a slot that is being read exist, and list what they should.
pub fn is_settled(
    connection: &Connection,
    snapshot: &CatalogSnapshot,
    subscription: &Subscription,
    held: impl Fn(&TableName) -> bool,
) -> bool {
    require_publications(snapshot, subscription).is_ok()
        && plan_steps(snapshot, subscription, held, !system::has_decoding_fixes(connection)).is_empty()
}

/// Publishes every table, as must be done before a slot is made. Keeps trying for a while if a table is locked.
pub fn publish_all_tables(
    connection: &mut Connection,
    subscription: &Subscription,
    stop: &Stop,
) -> Result<()> {
    retry_while_locked(LOCK_PATIENCE, stop, || publish_once(connection, subscription))
}

/// The same for a new lake. It leaves a table that stays locked to the catalog checks.
pub fn publish_unlocked_tables(
    connection: &mut Connection,
    subscription: &Subscription,
    stop: &Stop,
) -> Result<()> {
    match retry_while_locked(NEW_LAKE_PATIENCE, stop, || publish_once(connection, subscription)) {
        Err(error) if is_locked_out(&error) => Ok(()),
        other => other,
    }
}

/// Fails for want of a lock only if nothing else has been refused.
fn publish_once(connection: &mut Connection, subscription: &Subscription) -> Result<()> {
    let settled =
        Publisher::default().settle(connection, subscription, |_| false, |_| false, |_, _| Ok(()))?;
    let errors = settled.refusals.into_iter().map(|refusal| refusal.error);
    errors.min_by_key(is_locked_out).map_or(Ok(()), Err)
}

pub(super) fn retry_while_locked(
    patience: Duration,
    stop: &Stop,
    attempt: impl FnMut() -> Result<()>,
) -> Result<()> {
    let started = Instant::now();
    LOCK_BACKOFF.retry(stop, attempt, |error, _| is_locked_out(error) && started.elapsed() <= patience)
}

/// Tries again at once after a failure, since some of the catalog's functions see past the snapshot, and trip
/// over what has just been dropped.
fn read_catalog_snapshot(
    connection: &mut Connection,
    subscription: &Subscription,
) -> Result<CatalogSnapshot> {
    let read = || {
        setup::read_only(connection, |connection| {
            CatalogSnapshot::read_around_locks(connection, subscription)
        })
    };
    Backoff::new(Duration::ZERO, Duration::ZERO).retry(&Stop::default(), read, |error, attempts| {
        let is_failed_lookup = error.sqlstate() == Some("XX000");
        (is_failed_lookup && attempts < MOST_CATALOG_ATTEMPTS)
            || (error.kind() != ErrorKind::Connection && attempts == 1)
    })
}

/// Without its publications a slot gives an error or, worse, nothing.
fn require_publications(snapshot: &CatalogSnapshot, subscription: &Subscription) -> Result<()> {
    for (place, (name, publication)) in
        subscription.publications().iter().zip(&snapshot.publications).enumerate()
    {
        let Some(publication) = publication else {
            return Err(Error::new(
                ErrorKind::Gap,
                format!("its publication {name} has been dropped or renamed"),
            ));
        };
        // Our second publication leaves updates and deletes out on purpose.
        if let Some(finding) = publication.omission(subscription).filter(|_| place == 0) {
            return Err(finding.error("sync through"));
        }
    }
    Ok(())
}
