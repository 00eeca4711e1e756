//! The steps of a catalog check.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::migration::migrate_tables;
use super::owners::find_owners;
use super::reading::CatalogReading;
use super::strays::{Strays, new_tables_with_early_changes};
use super::wait::{postpone_migrations, sources_to_copy};
use crate::lake::{Fault, FaultKind, Header};
use crate::model::{Result, TableName};
use crate::postgres::{
    self, Candidate, CatalogDigest, CatalogSnapshot, Connection, InvisibleTransactions, Publisher, Refusal,
    Settled, is_streamed, publish,
};
use crate::schema::SourceTable;
use crate::sync::faults::{self, Outlook};
use crate::sync::lake_tables::LakeTables;
use crate::sync::message_source::MessageSource;
use crate::sync::recorder::ColumnFilter;
use crate::sync::server::Server;
use crate::sync::snapshot::SnapshotQueue;

/// A transaction that stays invisible for this long gets a warning.
const INVISIBLE_WARNING: Duration = Duration::from_secs(2);
const SHORTEST_VISIBILITY_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_VISIBILITY_PAUSE: Duration = Duration::from_millis(200);
/// A run that is to end waits this long for tables that keep being altered, and then leaves them behind.
const LONGEST_POSTPONEMENT: Duration = Duration::from_secs(30);

/// What one check of a session leaves for the next.
#[derive(Default)]
pub struct CatalogMemory {
    /// The selected tables that cannot be synced.
    pub left_out: Vec<String>,
    /// For a follower: the digest from before the last check, if that has left nothing to do.
    pub quiet_digest: Option<CatalogDigest>,
    /// Some table has had a type that must come as text.
    needs_text: bool,
    /// Since when each commit has had to postpone some migration.
    postponing_since: Option<Instant>,
    /// For a run that is to end: the relations that its first check found.
    first_relations: Option<HashSet<u32>>,
    publisher: Publisher,
    strays: Strays,
    warned: HashSet<String>,
}

impl CatalogMemory {
    /// Whether a run that has reached its goal should go on, so that a table can catch up.
    pub fn awaits_postponed_migration(&self) -> bool {
        self.postponing_since.is_some_and(|since| since.elapsed() < LONGEST_POSTPONEMENT)
    }

    fn warn_once(&mut self, warning: String) {
        if !self.warned.contains(&warning) {
            tracing::warn!("{warning}");
            self.warned.insert(warning);
        }
    }
}

/// The parts of the engine that a check works on.
pub struct CatalogCheck<'a, 'session> {
    pub tables: &'a mut LakeTables<'session>,
    pub server: &'a mut Server<'session>,
    pub snapshots: &'a mut SnapshotQueue<'session>,
    pub messages: &'a MessageSource,
    pub memory: &'a mut CatalogMemory,
    pub follow: bool,
}

impl CatalogCheck<'_, '_> {
    /// Afterwards the pending commits are flushed, and can be committed unless a migration is awaited. Returns whether
    /// the catalog was as the lake knew it, and nothing is left to do.
    pub fn run(&mut self) -> Result<bool> {
        self.tables.writer.flush(0)?;
        self.snapshots.splice_reached(self.tables, self.server)?;
        self.wait_until_visible()?;
        let digest = self.follow.then(|| CatalogDigest::read(self.server.connection)).transpose()?;
        let Settled { snapshot, refusals } = self.read_and_publish()?;
        let taken = self.select_tables(&snapshot);
        let reading =
            CatalogReading::new(&snapshot, taken.iter().map(|candidate| &candidate.source), self.tables);
        let was_unchanged = reading.matches(self.tables);

        let possible_partitions = new_tables_with_early_changes(self.tables, &reading);
        migrate_tables(self.tables, self.server, &reading)?;
        self.update_descriptions(&snapshot);
        let copy = self.snapshots.plan_copy(self.tables, &snapshot, &sources_to_copy(self.tables, &reading));
        for stray in &possible_partitions {
            self.memory.strays.account_for(stray, self.tables, self.server, &reading)?;
        }
        // Before the copy, whose tables' changes must be kept from its snapshot on.
        self.route_relations(&reading)?;
        let now = Instant::now();
        let has_postponed = postpone_migrations(self.tables, now);
        if !self.tables.states.is_any_awaiting_migration() {
            self.memory.postponing_since = has_postponed.then(|| self.memory.postponing_since.unwrap_or(now));
            self.tables.applier.store_parked(self.tables.writer, &reading.sources)?;
        }
        if let Some(copy) = copy {
            self.snapshots.start_copy(copy, self.tables.writer, self.server.connection)?;
        }
        self.record_refusals(&refusals);
        self.record_faults(&snapshot);

        self.memory.quiet_digest = digest.filter(|_| refusals.is_empty() && self.has_nothing_left_to_do());
        Ok(was_unchanged && self.memory.quiet_digest.is_some())
    }

    /// A commit can be streamed a moment before other sessions see it, and what it did to the catalog.
    fn wait_until_visible(&mut self) -> Result<()> {
        let started = Instant::now();
        loop {
            // The application's commits must never come to wait for the lake.
            self.messages.feed().allow_reports(!postgres::would_wait_for_us(self.server.connection)?);
            let invisible = InvisibleTransactions::read(self.server.connection)?;
            let mut xids = self.tables.applier.transactions.iter().map(|transaction| transaction.xid);
            let Some(xid) = xids.find(|&xid| invisible.contains(xid)) else { return Ok(()) };
            if started.elapsed() > INVISIBLE_WARNING {
                self.memory.warn_once(format!(
                    "waiting for transaction {xid} to become visible: it may be waiting for a synchronous standby"
                ));
            }
            self.server
                .stop
                .sleep(started.elapsed().clamp(SHORTEST_VISIBILITY_PAUSE, LONGEST_VISIBILITY_PAUSE))?;
        }
    }

    /// Reads the catalog, and makes our publications list the tables that can be streamed.
    fn read_and_publish(&mut self) -> Result<Settled> {
        let sources = known_sources(self.tables);
        let append_only: Vec<u32> = sources.filter(|source| source.append).map(|source| source.oid).collect();
        self.tables.writer.metadata.subscription.append_only.extend(append_only);

        let held = held_names(self.tables);
        let before_publishing = |connection: &mut Connection, found: &CatalogSnapshot| {
            self.memory.strays.note_standalone(found, postgres::now(connection)?.0.lsn);
            Ok(())
        };
        // A run that is to end would otherwise chase the tables that come and go. No change of these has been sent.
        let is_for_next_run = |Candidate { source, .. }: &Candidate| {
            self.memory.first_relations.as_ref().is_some_and(|first| {
                !first.contains(&source.oid)
                    && !held.contains(&source.name)
                    && source
                        .leaves
                        .iter()
                        .all(|(oid, leaf)| !first.contains(oid) && leaf.membership.is_empty())
            })
        };
        let mut settled = self.memory.publisher.settle(
            self.server.connection,
            &self.tables.writer.metadata.subscription,
            |name| held.contains(name),
            is_for_next_run,
            before_publishing,
        )?;
        settled.snapshot.recall_expressions(known_sources(self.tables));
        if !self.follow {
            let relations = settled.snapshot.catalog.relations().iter().map(|relation| relation.oid);
            self.memory.first_relations.get_or_insert_with(|| relations.collect());
        }
        Ok(settled)
    }

    /// A table that awaits its copy gets the refusal as the reason why it is behind.
    fn record_refusals(&mut self, refusals: &[Refusal]) {
        let mut reasons = HashMap::new();
        for Refusal { table, error } in refusals {
            self.memory.warn_once(error.to_string());
            reasons.insert(table, error.message());
        }
        for table in 0..self.tables.count() {
            let Header { name, halt, .. } = self.tables.header_mut(table);
            if let Some((halt, reason)) = halt.as_mut().filter(|halt| !halt.retired).zip(reasons.get(name)) {
                halt.reason = reason.to_string();
            }
        }
    }

    /// Returns the tables that the lake takes, and records what is left out or excluded.
    fn select_tables<'c>(&mut self, snapshot: &'c CatalogSnapshot) -> Vec<&'c Candidate> {
        let held = held_names(self.tables);
        let (taken, left_out) = split_taken(snapshot, |name| held.contains(name));
        self.memory.left_out = left_out;
        self.memory.needs_text |=
            taken.iter().any(|Candidate { source, .. }| source.is_streamed() && source.needs_text());
        for harm in taken.iter().filter_map(|candidate| candidate.harm.as_ref()) {
            self.memory.warn_once(format!("{}: {}\n  {}", harm.subject, harm.problem, harm.way_out()));
        }
        let subscription = &mut self.tables.writer.metadata.subscription;
        subscription.has_had_children |=
            taken.iter().any(|candidate| !candidate.source.ancestors().is_empty());
        subscription.remember(&snapshot.exclusions);
        self.tables.applier.exclusions = snapshot.exclusions.clone();
        taken
    }

    /// A table that awaits a migration or a whole copy keeps the description that fits its columns.
    fn update_descriptions(&mut self, snapshot: &CatalogSnapshot) {
        for table in 0..self.tables.count() {
            let is_awaiting_migration = self.tables.states.waits_until(table).is_some();
            let header = self.tables.header_mut(table);
            if header.source.is_some()
                && !is_awaiting_migration
                && let Some(candidate) = snapshot.candidate(&header.name)
            {
                header.description.clone_from(&candidate.description);
            }
        }
    }

    /// Tells the applier whose each relation is, and the recorder what may reach the journal.
    fn route_relations(&mut self, reading: &CatalogReading<'_>) -> Result<()> {
        let owners = find_owners(self.tables, self.server, reading, &mut self.memory.strays)?;
        let needs_text = self.memory.needs_text;
        if let Some(recorder) = self.messages.recorder() {
            let mut ignored: HashSet<u32> =
                owners.iter().filter(|(_, owner)| owner.is_none()).map(|(&oid, _)| oid).collect();
            // A run that dies before its next commit must find in the journal all that the last commit takes.
            for leaf in
                self.tables.writer.lake.state.tables.iter().flat_map(|table| table.header.kept_leaves())
            {
                ignored.remove(&leaf);
            }
            let filter =
                ColumnFilter::new(&reading.snapshot.exclusions, reading.taken(), ignored, needs_text);
            recorder.set_filter(Arc::new(filter));
        } else if needs_text {
            self.messages.feed().turn_to_text();
        }
        self.tables.applier.reroute(owners);
        Ok(())
    }

    /// A follower warns of each fault at once. A run that is to end names its faults last.
    fn record_faults(&mut self, snapshot: &CatalogSnapshot) {
        let faults = self.find_faults(snapshot);
        for notice in snapshot.candidates.iter().filter_map(Candidate::omission_notice) {
            self.memory.warn_once(notice);
        }
        // Those two kinds are logged where they arise.
        let is_unlogged = |fault: &&Fault| !matches!(fault.kind, FaultKind::Behind | FaultKind::Erasure);
        for fault in faults.iter().filter(|fault| self.follow && is_unlogged(fault)) {
            self.memory.warn_once(fault.to_string());
        }
        self.tables.writer.metadata.faults = faults;
    }

    fn find_faults(&self, snapshot: &CatalogSnapshot) -> Vec<Fault> {
        let outlook = Outlook { follow: self.follow, will_copy: self.snapshots.will_copy() };
        faults::find_on_server(self.tables.writer, snapshot, outlook)
    }

    fn has_nothing_left_to_do(&self) -> bool {
        !self.snapshots.is_busy()
            && self.tables.applier.parked.is_empty()
            && !(0..self.tables.count()).any(|table| self.tables.state(table).is_waiting())
    }

    /// Reads the catalog and changes nothing. Returns its digest if a check would find nothing to do or to say.
    pub fn digest_if_unchanged(&mut self) -> Result<Option<CatalogDigest>> {
        let connection = &mut *self.server.connection;
        let metadata = &self.tables.writer.metadata;
        let digest = CatalogDigest::read(connection)?;
        let read = |connection: &mut Connection| {
            CatalogSnapshot::read_around_locks(connection, &metadata.subscription)
        };
        // Some of the catalog's functions trip over what has just been dropped.
        let Ok(mut snapshot) = postgres::read_only(connection, read) else { return Ok(None) };
        snapshot.recall_expressions(known_sources(self.tables));

        let streamed = self.tables.headers().filter(|header| header.source.is_some());
        let streamed: HashMap<&TableName, &Header> = streamed.map(|header| (&header.name, header)).collect();
        let is_streamed = |name: &TableName| streamed.contains_key(name);
        let is_known = |candidate: &&Candidate| {
            streamed.get(&candidate.source.name).is_some_and(|header| {
                header.source.as_ref() == Some(&candidate.source)
                    && header.description == candidate.description
            })
        };
        let (taken, left_out) = split_taken(&snapshot, is_streamed);
        let is_unchanged = taken.len() == streamed.len()
            && taken.iter().all(is_known)
            && left_out == self.memory.left_out
            && *snapshot.exclusions.followed() == metadata.subscription.followed
            && self.find_faults(&snapshot) == metadata.faults
            && publish::is_settled(self.server.connection, &snapshot, &metadata.subscription, is_streamed);
        Ok(is_unchanged.then_some(digest))
    }
}

/// What the catalog last said of the lake's tables.
fn known_sources<'a>(tables: &'a LakeTables<'_>) -> impl Iterator<Item = &'a SourceTable> {
    tables.headers().filter_map(|header| header.source.as_ref())
}

/// The lake's tables that are not retired.
fn held_names<'a>(tables: &'a LakeTables<'_>) -> HashSet<&'a TableName> {
    tables.headers().filter(|header| !header.is_retired()).map(|header| &header.name).collect()
}

/// The selected tables that the lake takes, and the names of those that it cannot.
fn split_taken(
    snapshot: &CatalogSnapshot,
    is_held: impl Fn(&TableName) -> bool,
) -> (Vec<&Candidate>, Vec<String>) {
    let (taken, left_out): (Vec<_>, Vec<_>) =
        snapshot.candidates.iter().partition(|candidate| is_streamed(candidate, &is_held));
    (taken, left_out.iter().map(|candidate| candidate.source.name.to_string()).collect())
}
