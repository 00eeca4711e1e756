//! Makes our publications list exactly the tables that can be streamed without harm.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::publication::{alter_statement, run_with_lock_timeout};
use super::{Candidate, CatalogSnapshot, Connection, Publication, setup, system};
use crate::model::{Error, ErrorKind, Result, Stop, TableName, Transient};
use crate::schema::Subscription;
use crate::supervisor::Backoff;

/// How long a new slot keeps trying for the locks that publishing takes.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);
/// Between those tries, so that the application's own statements get their turn.
const LOCK_BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(2));
/// How often the catalog is read while tables are dropped under the reading.
const MOST_CATALOG_ATTEMPTS: u32 = 10;

/// DDL that brings the server closer to what the subscription needs.
struct Step {
    statements: String,
    /// What its failure is reported as.
    failure: String,
    /// It publishes a table that could still be made a TimescaleDB hypertable.
    blocks_hypertable: bool,
}

impl Step {
    fn new(statements: String, failure: String) -> Self {
        Self { statements, failure, blocks_hypertable: false }
    }
}

/// What running some steps has come to.
#[derive(Default)]
struct Outcome {
    /// A step has succeeded, so the catalog snapshot is out of date.
    changed: bool,
    blocks_hypertable: bool,
    /// What the server refused, most often for want of a lock.
    failures: Vec<Error>,
}

/// Whether the table is to be streamed. The right to copy it matters only if it is not `held` yet.
pub fn is_streamed(candidate: &Candidate, held: impl Fn(&TableName) -> bool) -> bool {
    candidate.unfit.is_none() && (candidate.forbidden.is_none() || held(&candidate.source.name))
}

/// Whether the publications exist, and list what they should.
pub fn is_settled(
    connection: &Connection,
    snapshot: &CatalogSnapshot,
    subscription: &Subscription,
    held: impl Fn(&TableName) -> bool,
) -> bool {
    require_publications(snapshot, subscription).is_ok()
        && plan_steps(connection, snapshot, subscription, held).is_empty()
}

/// Reads the catalog and alters the publications, until they agree or the server refuses. Returns the latest
/// catalog snapshot, and the refusals. `before_change` is shown each catalog snapshot that is about to be
/// acted on.
pub fn settled_catalog_snapshot(
    connection: &mut Connection,
    subscription: &Subscription,
    held: impl Fn(&TableName) -> bool,
    mut before_change: impl FnMut(&mut Connection, &CatalogSnapshot) -> Result<()>,
) -> Result<(CatalogSnapshot, Vec<Error>)> {
    // One round sets identities, the next publishes, and the third finds nothing to do.
    for _ in 0..3 {
        let snapshot = read_catalog_snapshot(connection, subscription)?;
        require_publications(&snapshot, subscription)?;
        let steps = plan_steps(connection, &snapshot, subscription, &held);
        if !steps.is_empty() {
            before_change(connection, &snapshot)?;
        }
        let outcome = run_steps(connection, steps)?;
        if outcome.blocks_hypertable
            && let Some(notice) = snapshot.hypertable_notice(subscription)
        {
            tracing::warn!("{notice}");
        }
        if !outcome.changed {
            return Ok((snapshot, outcome.failures));
        }
    }
    Ok((read_catalog_snapshot(connection, subscription)?, Vec::new()))
}

/// Publishes every table, as must be done before a slot is made. Keeps trying for a while if a table is
/// locked.
pub fn publish_all_tables(
    connection: &mut Connection,
    subscription: &Subscription,
    stop: &Stop,
) -> Result<()> {
    let started = Instant::now();
    let publish = || {
        let (_, mut failures) = settled_catalog_snapshot(connection, subscription, |_| false, |_, _| Ok(()))?;
        failures.pop().map_or(Ok(()), Err)
    };
    LOCK_BACKOFF.retry(stop, publish, |error, _| is_locked_out(error) && started.elapsed() <= LOCK_PATIENCE)
}

fn is_locked_out(error: &Error) -> bool {
    error.transient() == Some(Transient::Blocked)
}

fn plan_steps(
    connection: &Connection,
    snapshot: &CatalogSnapshot,
    subscription: &Subscription,
    held: impl Fn(&TableName) -> bool,
) -> Vec<Step> {
    let streamed: Vec<_> =
        snapshot.candidates.iter().filter(|candidate| is_streamed(candidate, &held)).collect();
    let ours: Vec<&Publication> =
        snapshot.publications.iter().flatten().filter(|_| subscription.publication.is_none()).collect();
    // The place in `ours` of the publication that each table belongs in.
    let place_of = |candidate: &Candidate| usize::from(candidate.source.append);
    let places: HashMap<u32, usize> = streamed
        .iter()
        .flat_map(|candidate| candidate.members.iter().map(|&oid| (oid, place_of(candidate))))
        .collect();
    let name = |oid: u32| snapshot.catalog.get(oid).map(|relation| &relation.name);
    // On such a server, no transaction may be writing to a table while it joins a publication that is in use.
    let must_lock = !system::has_decoding_fixes(connection)
        && ours.iter().any(|publication| publication.listed().next().is_some());

    let mut steps = Vec::new();
    for (place, publication) in ours.iter().enumerate() {
        for table in publication.listed().filter(|oid| places.get(oid) != Some(&place)).filter_map(name) {
            let statement = alter_statement(&publication.name, "DROP", [table]);
            steps.push(Step::new(statement, format!("cannot unpublish {table}")));
        }
    }
    for candidate in streamed {
        for leaf in &candidate.make_full {
            let statement = format!("ALTER TABLE {} REPLICA IDENTITY FULL;", leaf.sql());
            steps.push(Step::new(statement, format!("cannot set the replica identity of {leaf}")));
        }
        // A table is published only once a catalog snapshot has seen that every leaf has its identity.
        let Some(publication) = ours.get(place_of(candidate)).filter(|_| candidate.make_full.is_empty())
        else {
            continue;
        };
        let missing: Vec<_> = candidate
            .members
            .iter()
            .copied()
            .filter(|&oid| !publication.lists(oid))
            .filter_map(name)
            .collect();
        if missing.is_empty() {
            continue;
        }
        let locks = missing
            .iter()
            .filter(|_| must_lock)
            .map(|table| format!("LOCK TABLE ONLY {} IN SHARE ROW EXCLUSIVE MODE;", table.sql()));
        steps.push(Step {
            statements: locks.collect::<String>() + &alter_statement(&publication.name, "ADD", missing),
            failure: format!("cannot publish {}", candidate.source.name),
            blocks_hypertable: candidate.source.is_plain(),
        });
    }
    steps
}

fn run_steps(connection: &mut Connection, steps: Vec<Step>) -> Result<Outcome> {
    let mut outcome = Outcome::default();
    for Step { statements, failure, blocks_hypertable } in steps {
        match run_with_lock_timeout(connection, &statements) {
            Ok(()) => {
                if statements.starts_with("ALTER TABLE") {
                    tracing::info!("ran: {statements}");
                } else {
                    tracing::debug!("ran: {statements}");
                }
                outcome.changed = true;
                outcome.blocks_hypertable |= blocks_hypertable;
            }
            Err(error) if is_locked_out(&error) => outcome.failures.push(
                error.context(failure).hint("Another session has a lock on it, and waiting would hold up your application. Try again later."),
            ),
            Err(error) if error.kind() == ErrorKind::Server => outcome.failures.push(error.context(failure)),
            Err(error) => return Err(error),
        }
    }
    Ok(outcome)
}

/// Tries again at once after a failure, since some of the catalog's functions see past the snapshot, and trip
/// over what has just been dropped.
fn read_catalog_snapshot(
    connection: &mut Connection,
    subscription: &Subscription,
) -> Result<CatalogSnapshot> {
    let read = || setup::read_only(connection, |connection| CatalogSnapshot::read(connection, subscription));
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
        // Our second publication has only inserts on purpose.
        if let Some(finding) = publication.omission(subscription).filter(|_| place == 0) {
            return Err(finding.error("sync through"));
        }
    }
    Ok(())
}
