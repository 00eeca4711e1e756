//! The check before each commit: takes in finished bases, compares the catalog with the lake, and orders copies.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::apply::heaps;
use crate::lake::{Header, StateDir};
use crate::model::{Namespace, Pattern, Result, TableName};
use crate::postgres::{
    self, Candidate, CatalogDigest, CatalogSnapshot, Connection, InvisibleTransactions, SourceTable,
    is_taken, publish, settled_catalog_snapshot,
};
use crate::source::server::drop_backup_slot;
use crate::sync::engine::Engine;
use crate::sync::recorder::Policy;
use crate::sync::snapshot::{Copied, Copier, FirstSnapshot, Job, Order, PhysicalBase, Piece};

impl Engine<'_> {
    /// Afterwards the pending commits are flushed, and can be committed unless a migration is awaited.
    pub(super) fn check_catalog(&mut self) -> Result<()> {
        self.writer.flush(0)?;
        self.splice()?;
        self.wait_until_visible()?;
        let digest = self.request.follow.then(|| CatalogDigest::read(self.connection)).transpose()?;
        let mut places: HashMap<TableName, usize> = self
            .writer
            .pending_commits
            .iter()
            .enumerate()
            .map(|(at, pending_commit)| (pending_commit.table.header.name.clone(), at))
            .collect();
        let pending_commits = &self.writer.pending_commits;
        let sources =
            pending_commits.iter().filter_map(|pending_commit| pending_commit.table.header.source.as_ref());
        let append_only = sources.filter(|source| source.append).map(|source| source.oid);
        self.writer.metadata.subscription.append_only.extend(append_only);
        let held = |name: &TableName| {
            places.get(name).is_some_and(|&at| !pending_commits[at].table.header.is_retired())
        };
        // A table that is about to be published is nobody's partition now.
        let note_alone = |connection: &mut Connection, found: &CatalogSnapshot| {
            let now = postgres::now(connection)?.0.lsn;
            let sources = found.candidates.iter().map(|candidate| &candidate.source);
            let unpublished = sources
                .filter(|source| source.leaves.get(&source.oid).is_some_and(|own| own.membership.is_empty()));
            self.alone.extend(unpublished.map(|source| (source.oid, now)));
            Ok(())
        };
        let (catalog_snapshot, failures) =
            settled_catalog_snapshot(self.connection, &self.writer.metadata.subscription, held, note_alone)?;
        let (taken, left_out): (Vec<_>, Vec<_>) =
            catalog_snapshot.candidates.iter().partition(|candidate| is_taken(candidate, held));
        self.writer.metadata.subscription.has_had_children |=
            taken.iter().any(|candidate| !candidate.source.ancestors().is_empty());
        self.left_out = left_out.iter().map(|candidate| candidate.source.name.to_string()).collect();
        failures.iter().for_each(|failure| self.warn_once(failure.to_string()));
        for finding in taken.iter().filter_map(|candidate| candidate.harm.as_ref()) {
            self.warn_once(format!("{}: {}\n  {}", finding.subject, finding.problem, finding.way_out()));
        }
        self.writer.metadata.subscription.remember(&catalog_snapshot.exclusions);
        self.applier.exclusions = catalog_snapshot.exclusions.clone();
        self.needs_text |= taken.iter().any(|candidate| candidate.source.needs_text());

        let mut readings: Vec<Option<&SourceTable>> = vec![None; places.len()];
        for source in taken.iter().map(|candidate| &candidate.source) {
            let table =
                *places.entry(source.name.clone()).or_insert_with(|| self.writer.add_table(&source.name));
            readings.resize(places.len(), None);
            readings[table] = Some(source);
        }
        let sources = self
            .writer
            .pending_commits
            .iter()
            .map(|pending_commit| pending_commit.table.header.source.as_ref());
        let is_same = sources.eq(readings.iter().copied());
        let newcomers = self.newcomers(&readings);
        for (table, reading) in readings.iter().enumerate() {
            self.follow_catalog(table, *reading, &catalog_snapshot)?;
        }
        self.writer.flush(0)?;
        self.applier.check_heaps(&mut self.writer.pending_commits, &heaps(readings.iter().copied()));
        for table in 0..readings.len() {
            if self.awaited.contains_key(&table) {
                continue;
            }
            self.writer.pending_commits[table].check_labels();
            if let Some(resnapshot_reason) = self.writer.pending_commits[table].resnapshot_reason.clone() {
                self.start_over(table, &resnapshot_reason)?;
            }
        }
        self.note_descriptions(&catalog_snapshot);
        let job = self.order_copies(&catalog_snapshot, &readings);
        for (relation, first) in newcomers {
            self.account_for_stray(&relation, first, &readings)?;
        }
        // Before the copy, whose tables' changes must be kept from its snapshot on.
        self.assign_leaves(&catalog_snapshot, &readings)?;
        if self.awaited.is_empty() {
            self.applier.store_parked(self.writer, &readings)?;
        }
        if let Some((job, first)) = job {
            drop_backup_slot(self.connection, &self.writer.metadata)?;
            self.copies.copier = Some(Copier::start(job, first)?);
        }
        self.note_faults(&catalog_snapshot);
        let is_quiet = failures.is_empty()
            && self.awaited.is_empty()
            && self.copies.copier.is_none()
            && self.copies.results.is_empty()
            && self.applier.parked.is_empty()
            && self.writer.pending_commits.iter().all(|pending_commit| {
                pending_commit.table.header.halt.as_ref().is_none_or(|halt| halt.retired)
            });
        self.weather.note(digest.filter(|_| is_quiet), is_same);
        Ok(())
    }

    /// A table that awaits a migration or a copy keeps the description that fits its columns.
    fn note_descriptions(&mut self, catalog_snapshot: &CatalogSnapshot) {
        for (table, pending_commit) in self.writer.pending_commits.iter_mut().enumerate() {
            let header = &mut pending_commit.table.header;
            let is_settled = header.source.is_some() && !self.awaited.contains_key(&table);
            if let Some(candidate) = catalog_snapshot.candidate(&header.name).filter(|_| is_settled) {
                header.description.clone_from(&candidate.description);
            }
        }
    }

    /// Gives the catalog's digest if a check would find nothing to do or to say.
    pub(super) fn is_catalog_unchanged(&mut self) -> Result<Option<CatalogDigest>> {
        let (digest, subscription) =
            (CatalogDigest::read(self.connection)?, &self.writer.metadata.subscription);
        // Some of the catalog's functions trip over what has just been dropped.
        let Ok(catalog_snapshot) = postgres::read_only(self.connection, |connection| {
            CatalogSnapshot::read(connection, subscription)
        }) else {
            return Ok(None);
        };
        let headers = self.writer.pending_commits.iter().map(|pending_commit| &pending_commit.table.header);
        let ours: HashMap<&TableName, &Header> =
            headers.filter(|header| header.source.is_some()).map(|header| (&header.name, header)).collect();
        let is_known = |candidate: &&Candidate| {
            ours.get(&candidate.source.name).is_some_and(|header| {
                header.source.as_ref() == Some(&candidate.source)
                    && header.description == candidate.description
            })
        };
        let (taken, left_out): (Vec<_>, Vec<_>) = catalog_snapshot
            .candidates
            .iter()
            .partition(|candidate| is_taken(candidate, |name| ours.contains_key(name)));
        let same = taken.len() == ours.len()
            && taken.iter().all(is_known)
            && left_out
                .iter()
                .map(|candidate| candidate.source.name.to_string())
                .eq(self.left_out.iter().cloned())
            && *catalog_snapshot.exclusions.followed() == subscription.followed
            && self.find_faults(&catalog_snapshot) == self.writer.metadata.faults
            && publish::is_settled(self.connection, &catalog_snapshot, subscription, |name| {
                ours.contains_key(name)
            });
        Ok(same.then_some(digest))
    }

    /// For `--resync`.
    pub(super) fn resync(&mut self, patterns: &[Pattern]) -> Result<()> {
        let names =
            self.writer.pending_commits.iter().map(|pending_commit| &pending_commit.table.header.name);
        let namespace = Namespace::new(names, &self.writer.metadata.subscription.search_path).lenient();
        if self.copies.first.is_none() {
            namespace.require(patterns, &self.writer.lake.store.to_string())?;
        }
        let mut tables: Vec<usize> =
            patterns.iter().flat_map(|pattern| namespace.matching(pattern)).collect();
        tables.retain(|&table| !self.writer.pending_commits[table].table.header.is_retired());
        tables.into_iter().try_for_each(|table| self.start_over(table, "--resync asks for it"))
    }

    pub(super) fn warn_once(&mut self, warning: String) {
        if !self.warned.contains(&warning) {
            tracing::warn!("{warning}");
            self.warned.insert(warning);
        }
    }

    /// A commit can be streamed a moment before other sessions see it, and what it did to the catalog.
    fn wait_until_visible(&mut self) -> Result<()> {
        let started = Instant::now();
        loop {
            self.stay_asynchronous()?;
            let unseen = InvisibleTransactions::read(self.connection)?;
            let Some(hidden) =
                self.applier.transactions.iter().find(|transaction| unseen.contains(transaction.xid))
            else {
                return Ok(());
            };
            if started.elapsed() > Duration::from_secs(2) {
                self.warn_once(format!("waiting for transaction {} to become visible: it may be waiting for a synchronous standby", hidden.xid));
            }
            (if self.request.follow { self.stop } else { &self.control.stop })
                .sleep(started.elapsed().clamp(Duration::from_millis(5), Duration::from_millis(200)))?;
        }
    }

    /// Takes in the bases whose position the stream has reached.
    fn splice(&mut self) -> Result<()> {
        let reached =
            self.copies.results.iter().take_while(|result| result.position <= self.applier.position).count();
        let results: Vec<Copied> = self.copies.results.drain(..reached).collect();
        let begun = results.iter().filter(|result| {
            matches!(result.what, Piece::Start) && self.copies.tables.contains(&result.table)
        });
        let begun: Vec<_> = begun.map(|result| (result.table, Arc::clone(&result.source))).collect();
        begun.iter().for_each(|(_, source)| self.writer.adopt_widths(source));
        // They are of one job, and so of one position.
        if let Some(result) = results.first() {
            self.begin_copies(&begun, result.position)?;
        }
        for Copied { table, position, source, what } in results {
            let Piece::Leaf { oid, files, rescued } = what else { continue };
            let wanted = self.copies.tables.contains(&table);
            let header = &mut self.writer.pending_commits[table].table.header;
            let columns =
                |table: &SourceTable| (table.oid, table.append, table.last_number, table.attributes.clone());
            let fitting = header.source.as_mut().filter(|ours| {
                wanted && columns(ours) == columns(&source) && !header.based.contains_key(&oid)
            });
            match fitting.and_then(|ours| ours.leaves.get_mut(&oid)).zip(source.leaves.get(&oid)) {
                Some((ours, copied)) => {
                    *ours = copied.clone();
                    self.begin_leaf(table, oid, position)?;
                    let pending_commit = &mut self.writer.pending_commits[table];
                    pending_commit.rescued += rescued;
                    pending_commit.add_base(oid, position, files)?;
                }
                None => files.into_iter().try_for_each(|file| file.discard(&self.writer.run))?,
            }
        }
        if self.copies.copier.is_none() && self.copies.results.is_empty() {
            self.copies.tables.clear();
        }
        Ok(())
    }

    fn order_copies(
        &mut self,
        catalog_snapshot: &CatalogSnapshot,
        readings: &[Option<&SourceTable>],
    ) -> Option<(Job, Option<FirstSnapshot>)> {
        self.copies.postponed = false;
        // A table that awaits its migration still takes the changes of partitions that have gone to another.
        if !self.awaited.is_empty() {
            return None;
        }
        let mut orders = Vec::new();
        for (table, (pending_commit, reading)) in
            self.writer.pending_commits.iter_mut().zip(readings).enumerate()
        {
            let (header, Some(reading)) = (&mut pending_commit.table.header, reading) else { continue };
            let whole = header.source.is_none();
            let leaves: BTreeSet<u32> =
                reading.leaves.keys().copied().filter(|leaf| !header.based.contains_key(leaf)).collect();
            let forbidden =
                catalog_snapshot.candidate(&header.name).and_then(|candidate| candidate.forbidden.as_ref());
            if let Some((halt, finding)) = header.halt.as_mut().zip(forbidden) {
                halt.reason = format!("{}. {}", finding.problem, finding.way_out());
            } else if whole || !leaves.is_empty() {
                orders.push(Order {
                    table,
                    name: header.name.clone(),
                    folder: header.folder.clone(),
                    schema_versions: header.schema_versions.clone(),
                    whole,
                    leaves,
                });
            }
        }
        // A follower tries them again, but only when no other table waits.
        if !self.request.follow || orders.iter().any(|order| !self.copies.shunned.contains(&order.table)) {
            orders.retain(|order| !self.copies.shunned.contains(&order.table));
        }
        // The slot's own snapshot is of use only at the very start.
        let first = self.copies.first.take();
        if orders.is_empty() || !self.may_copy() {
            self.copies.postponed = !orders.is_empty();
            return None;
        }
        self.copies.tables = orders.iter().map(|order| order.table).collect();
        let (metadata, source) = (self.writer.metadata.clone(), self.request.base.clone());
        let state_dir = StateDir::of(&self.writer.lake.store, &metadata, None).path;
        // Later copies are of single tables, for which a whole backup would be too much.
        let is_first = self.copies.jobs == 0
            && self.writer.lake.state.tables.iter().all(|table| table.header.spans.is_empty());
        let physical = source
            .filter(|_| is_first || !self.request.resync.is_empty() && self.copies.jobs == 0)
            .map(|source| PhysicalBase { source, metadata, state_dir });
        self.copies.jobs += 1;
        self.copies.not_before =
            self.request.follow.then(|| Instant::now() + self.request.interval.min(Duration::from_secs(5)));
        let job = Job {
            endpoint: self.connection.endpoint().clone(),
            subscription: self.writer.metadata.subscription.clone(),
            run: self.writer.run.clone(),
            max_file_bytes: self.writer.metadata.max_file_bytes,
            control: self.control.clone(),
            orders,
            physical,
            executors: self.request.executors.clone(),
            culprit: Default::default(),
        };
        Some((job, first))
    }

    /// Tells the applier whose each relation is, and the journal what it may keep.
    fn assign_leaves(
        &mut self,
        catalog_snapshot: &CatalogSnapshot,
        readings: &[Option<&SourceTable>],
    ) -> Result<()> {
        let owners = self.find_owners(catalog_snapshot, readings)?;
        if let Some(live) = self.message_source.live() {
            // A run that dies before its next commit must find in the journal all that the last one takes.
            let mut ignored: HashSet<u32> =
                owners.iter().filter(|(_, owner)| owner.is_none()).map(|(&oid, _)| oid).collect();
            for leaf in self.writer.lake.state.tables.iter().flat_map(|table| table.header.based.keys()) {
                ignored.remove(leaf);
            }
            let tables: Vec<_> = readings.iter().flatten().copied().collect();
            live.set_policy(Arc::new(Policy::of(
                &catalog_snapshot.exclusions,
                &tables,
                ignored,
                self.needs_text,
            )));
        } else if self.needs_text {
            self.message_source.orders.turn_to_text();
        }
        self.applier.reroute(owners);
        Ok(())
    }
}
