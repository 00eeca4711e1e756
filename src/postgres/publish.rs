//! Makes our publications list exactly the tables that can be streamed without harm.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::catalog_snapshot::{Candidate, CatalogSnapshot};
use super::connection::Connection;
use super::publication::{alter_statement, run_briefly};
use super::{setup, system};
use crate::model::{Error, ErrorKind, Result, Stop, TableName};
use crate::schema::Subscription;

/// How long a new slot keeps trying for the locks that publishing takes.
const PATIENCE: Duration = Duration::from_secs(10);

/// How often the catalog is read while tables are dropped under the reading.
const MOST_ATTEMPTS: u32 = 10;

#[derive(Default)]
struct Reconciled {
    /// The catalog snapshot is out of date.
    changed: bool,
    /// What the server refused, most often for want of a lock.
    failures: Vec<Error>,
}

/// Whether the lake takes the table. Rights to copy it matter only for one that is not `held` yet.
pub fn is_taken(candidate: &Candidate, held: impl Fn(&TableName) -> bool) -> bool {
    candidate.unfit.is_none() && (candidate.forbidden.is_none() || held(&candidate.source.name))
}

/// The statements that would put the publications right, each with what to say if it fails.
fn steps(
    connection: &Connection,
    catalog_snapshot: &CatalogSnapshot,
    subscription: &Subscription,
    held: impl Fn(&TableName) -> bool,
) -> Vec<(String, String)> {
    let taken: Vec<_> =
        catalog_snapshot.candidates.iter().filter(|candidate| is_taken(candidate, &held)).collect();
    let ours: Vec<_> = catalog_snapshot
        .publications
        .iter()
        .flatten()
        .filter(|_| subscription.publication.is_none())
        .collect();
    let wanted: HashMap<u32, usize> = taken
        .iter()
        .flat_map(|candidate| {
            candidate.members.iter().map(|&oid| (oid, usize::from(candidate.source.append)))
        })
        .collect();
    let name = |oid: u32| catalog_snapshot.catalog.get(oid).map(|relation| &relation.name);

    // On such a server, no transaction may be writing to a table while it joins a publication that is in use.
    let must_lock = !system::has_decoding_fixes(connection)
        && ours.iter().any(|publication| publication.listed().next().is_some());
    let mut steps = Vec::new();
    for (which, publication) in ours.iter().enumerate() {
        for table in publication.listed().filter(|oid| wanted.get(oid) != Some(&which)).filter_map(name) {
            steps.push((
                format!("cannot unpublish {table}"),
                alter_statement(&publication.name, "DROP", [table]),
            ));
        }
    }
    for candidate in taken {
        for leaf in &candidate.make_full {
            steps.push((
                format!("cannot set the replica identity of {leaf}"),
                format!("ALTER TABLE {} REPLICA IDENTITY FULL;", leaf.sql()),
            ));
        }
        // Not before the next catalog snapshot has seen that every leaf has its identity.
        if let Some(publication) =
            ours.get(usize::from(candidate.source.append)).filter(|_| candidate.make_full.is_empty())
        {
            let missing =
                candidate.members.iter().copied().filter(|&oid| !publication.lists(oid)).filter_map(name);
            let missing: Vec<_> = missing.collect();
            let locks = missing
                .iter()
                .filter(|_| must_lock)
                .map(|table| format!("LOCK TABLE ONLY {} IN SHARE ROW EXCLUSIVE MODE;", table.sql()));
            let statements = locks.collect::<String>() + &alter_statement(&publication.name, "ADD", missing);
            steps.push((format!("cannot publish {}", candidate.source.name), statements));
        }
    }
    steps.retain(|(_, statement)| !statement.is_empty());
    steps
}

pub fn is_settled(
    connection: &Connection,
    catalog_snapshot: &CatalogSnapshot,
    subscription: &Subscription,
    held: impl Fn(&TableName) -> bool,
) -> bool {
    intact(catalog_snapshot, subscription).is_ok()
        && steps(connection, catalog_snapshot, subscription, held).is_empty()
}

fn reconcile(connection: &mut Connection, steps: Vec<(String, String)>) -> Result<Reconciled> {
    let mut outcome = Reconciled::default();
    for (doing, statement) in steps {
        match run_briefly(connection, &statement) {
            Ok(()) => {
                if statement.starts_with("ALTER TABLE") {
                    tracing::info!("ran: {statement}");
                }
                outcome.changed = true;
            }
            Err(error) if error.sqlstate() == Some("55P03") => outcome.failures.push(
                error.context(doing).hint("Another session has a lock on it, and waiting would hold up your application. Try again later."),
            ),
            Err(error) if error.kind() == ErrorKind::Server => outcome.failures.push(error.context(doing)),
            Err(error) => return Err(error),
        }
    }
    Ok(outcome)
}

/// Some of the catalog's functions see past the snapshot, and trip over what has just been dropped.
fn read_catalog_snapshot(
    connection: &mut Connection,
    subscription: &Subscription,
) -> Result<CatalogSnapshot> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        match setup::read_only(connection, |connection| CatalogSnapshot::read(connection, subscription)) {
            Err(error) if error.sqlstate() == Some("XX000") && attempts < MOST_ATTEMPTS => {}
            Err(error) if error.kind() != ErrorKind::Connection && attempts == 1 => {}
            other => return other,
        }
    }
}

/// Surveys and reconciles until they agree, or the server refuses. The catalog snapshot that is returned is the latest.
/// `before_change` is shown each catalog snapshot that is about to be acted on.
pub fn settled_catalog_snapshot(
    connection: &mut Connection,
    subscription: &Subscription,
    held: impl Fn(&TableName) -> bool,
    mut before_change: impl FnMut(&mut Connection, &CatalogSnapshot) -> Result<()>,
) -> Result<(CatalogSnapshot, Vec<Error>)> {
    let catalog_snapshot = |connection: &mut Connection| read_catalog_snapshot(connection, subscription);
    // One round sets identities, the next publishes, and the third finds nothing to do.
    for _ in 0..3 {
        let found = catalog_snapshot(connection)?;
        intact(&found, subscription)?;
        let steps = steps(connection, &found, subscription, &held);
        if !steps.is_empty() {
            before_change(connection, &found)?;
        }
        let Reconciled { changed, failures } = reconcile(connection, steps)?;
        if !changed {
            return Ok((found, failures));
        }
    }
    Ok((catalog_snapshot(connection)?, Vec::new()))
}

/// Publishes every table, as must be done before a slot is made.
pub fn patiently(connection: &mut Connection, subscription: &Subscription, stop: &Stop) -> Result<()> {
    let started = Instant::now();
    loop {
        match settled_catalog_snapshot(connection, subscription, |_| false, |_, _| Ok(()))?.1.pop() {
            None => return Ok(()),
            Some(error) if error.sqlstate() != Some("55P03") || started.elapsed() > PATIENCE => {
                return Err(error);
            }
            Some(_) => stop.sleep(Duration::from_secs(1))?,
        }
    }
}

/// Without its publications a slot gives an error or, worse, nothing.
fn intact(catalog_snapshot: &CatalogSnapshot, subscription: &Subscription) -> Result<()> {
    for (which, (name, publication)) in
        subscription.publications().iter().zip(&catalog_snapshot.publications).enumerate()
    {
        let Some(publication) = publication else {
            return Err(Error::new(
                ErrorKind::Gap,
                format!("its publication {name} has been dropped or renamed"),
            ));
        };
        if let Some(finding) = publication.omission(subscription).filter(|_| which == 0) {
            return Err(finding.error("sync through"));
        }
    }
    Ok(())
}
