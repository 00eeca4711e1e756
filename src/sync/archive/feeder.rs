//! Takes the transactions of an archive into a lake's pending commits, and has them committed.
//!
//! The replay gives each change of the catalog at its exact position, with the rows at hand. So no table ever waits,
//! for a copy or for a migration.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::resume_point::ResumePoint;
use crate::apply::most_pending_bytes;
use crate::lake::{Gap, SchemaVersion, Writer};
use crate::model::{
    Context, Control, Description, Error, Lsn, Namespace, Pattern, Result, Stamp, TableName, Transaction,
};
use crate::output::LeftOutTable;
use crate::physical::{Alteration, Consumer, DiskLeaf, DiskTable, History, Row, TableOptions, Tables, View};
use crate::schema::{Attribute, Leaf, SourceTable, Subscription, Watermark};
use crate::sync::commit_policy::{ArchiveEnd, BatchSize, CommitPolicy, Demands};
use crate::sync::committer::{Batch, Committer};
use crate::sync::faults;
use crate::sync::lake_tables::headers;
use crate::sync::request::{ArchiveSource, SyncRequest};
use crate::sync::schema_log::SchemaLog;
use crate::sync::snapshot::{LeafCopy, LeafPages, write_leaves};
use crate::sync::table_state::{Retirement, TableStates, Unknown};

/// The consumer of one session's replay.
pub struct Feeder<'a> {
    writer: &'a mut Writer,
    committer: Committer,
    policy: CommitPolicy,
    /// The tables that are to be copied again.
    resync: &'a [Pattern],
    control: &'a Control,
    resume_point: &'a ResumePoint,
    /// The timelines of the archive's generation.
    pub history: History,
    tables: FedTables,
    uncommitted: Uncommitted,
    last_commit: Instant,
    last_commit_at_end: Option<Instant>,
}

/// What the feeder knows of the lake's tables besides their headers.
#[derive(Default)]
struct FedTables {
    places: HashMap<TableName, usize>,
    /// The table of the last row, and its place.
    last_used: Option<(Arc<DiskTable>, usize)>,
    states: TableStates,
    schema_log: SchemaLog,
    /// As of the last transaction that changed the catalog.
    descriptions: HashMap<TableName, Description>,
    /// The selected tables that cannot be read.
    left_out: Vec<String>,
}

/// What has come since the last commit.
#[derive(Default)]
struct Uncommitted {
    /// The commit must be at this position at least, since a copy has been taken there.
    least_position: Lsn,
    transactions: Vec<Transaction>,
    changes: u64,
    /// Of the changes that are still in memory.
    bytes: usize,
}

/// A table that starts afresh, and why.
struct Restart<'a> {
    table: &'a Arc<DiskTable>,
    reason: &'static str,
}

impl<'a> Feeder<'a> {
    pub fn new(
        writer: &'a mut Writer,
        committer: Committer,
        request: &SyncRequest<ArchiveSource>,
        resync: &'a [Pattern],
        control: &'a Control,
        resume_point: &'a ResumePoint,
    ) -> Self {
        let places = headers(writer).map(|header| header.name.clone()).zip(0..).collect();
        Self {
            history: History::unknown(writer.metadata.timeline),
            writer,
            committer,
            policy: CommitPolicy::of(request),
            resync,
            control,
            resume_point,
            tables: FedTables { places, ..FedTables::default() },
            uncommitted: Uncommitted { least_position: resume_point.from.lsn, ..Uncommitted::default() },
            last_commit: Instant::now(),
            last_commit_at_end: None,
        }
    }

    pub fn into_left_out(self) -> Vec<String> {
        self.tables.left_out
    }

    /// The writer, and the selected tables that cannot be read.
    pub fn outcome(&mut self) -> (&mut Writer, &[String]) {
        (self.writer, &self.tables.left_out)
    }

    pub fn has_outgrown_decimals(&self) -> bool {
        self.writer.has_outgrown_decimals()
    }

    /// To be called when the archive has been read to its `end`. Commits if the policy says so.
    pub fn commit_at_end(&mut self, end: Watermark) -> Result<()> {
        self.committer.maintain(self.writer)?;
        let state = ArchiveEnd {
            position: end.lsn,
            committed: self.writer.lake.state.position(),
            has_news: !self.uncommitted.transactions.is_empty() || self.writer.is_dirty(),
            last_commit: self.last_commit_at_end,
            demands: Demands {
                wanted: self.committer.wanted_position(&self.writer.lake),
                maintenance: self.committer.wants_commit(),
                ..Demands::default()
            },
        };
        if self.policy.reason_at_archive_end(&state, Instant::now()).is_some() {
            self.commit_lake(end, !self.policy.follow)?;
            self.last_commit_at_end = Some(self.last_commit);
        }
        Ok(())
    }

    fn commit_lake(&mut self, reached: Watermark, is_last: bool) -> Result<()> {
        // A table may have joined the lake since the catalog was read.
        self.update_descriptions();
        self.writer.flush(0)?;
        self.refuse_contradicted_tables()?;
        let writer = &mut *self.writer;
        let reached = Watermark {
            lsn: reached.lsn.max(self.uncommitted.least_position),
            time: reached.time.max(writer.lake.state.reached().unwrap_or_default().time),
        };
        let has_children = headers(writer)
            .filter_map(|header| header.source.as_ref())
            .any(|source| !source.ancestors().is_empty());
        writer.metadata.subscription.has_had_children |= has_children;
        writer.metadata.timeline = self.history.timeline_at(reached.lsn.record_boundary().previous());

        let batch = Batch { reached, transactions: &self.uncommitted.transactions, is_last };
        self.committer.commit(writer, batch, &mut self.tables.schema_log)?;
        self.uncommitted =
            Uncommitted { least_position: self.uncommitted.least_position, ..Uncommitted::default() };
        self.last_commit = Instant::now();
        self.committer.maintain(writer)
    }

    /// The rows of a table can be copied only where the replay offers them, not at a commit.
    fn refuse_contradicted_tables(&self) -> Result<()> {
        for pending in &self.writer.pending_commits {
            if let Some(reason) = &pending.resnapshot_reason {
                let name = &pending.table.header.name;
                return Err(Error::refused(format!("cannot go on with {name}: {reason}"))
                    .hint(format!("Sync once with -T '{name}'. When it is selected again, it is copied.")));
            }
        }
        Ok(())
    }

    fn update_descriptions(&mut self) {
        for header in self.writer.pending_commits.iter_mut().map(|pending| &mut pending.table.header) {
            if let Some(description) = self.tables.descriptions.get(&header.name) {
                header.description.clone_from(description);
            }
        }
    }

    /// The table's place in the lake, which it joins if need be.
    #[inline]
    fn place_of(&mut self, table: &Arc<DiskTable>) -> usize {
        if let Some((last, place)) = &self.tables.last_used
            && Arc::ptr_eq(last, table)
        {
            return *place;
        }
        let place = *self
            .tables
            .places
            .entry(table.name.clone())
            .or_insert_with(|| self.writer.add_table(&table.name));
        self.tables.last_used = Some((Arc::clone(table), place));
        place
    }

    /// Starts the tables afresh at `position`, with the view's rows or with none.
    fn restart(&mut self, restarts: &[Restart<'_>], position: Lsn, view: Option<&View<'_>>) -> Result<()> {
        let mut places = Vec::new();
        let mut leaves = Vec::new();
        for &Restart { table, reason } in restarts {
            let place = self.place_of(table);
            let source = source_table(table, &self.writer.metadata.subscription)?;
            let pending = &mut self.writer.pending_commits[place];
            let header = &pending.table.header;
            self.tables.schema_log.note_copy(place, header, reason);
            let schema_version =
                SchemaVersion::for_snapshot(&header.schema_versions, &source.columns(), position);
            pending.restart(source, position)?;
            places.push(place);
            leaves.extend(table.leaves.iter().map(|leaf| (place, leaf, schema_version.clone())));
        }
        let mut copies = match view {
            Some(view) => self.copy_leaves(&leaves, view)?,
            None => HashMap::new(),
        };
        for (at, (place, leaf, _)) in leaves.into_iter().enumerate() {
            let LeafCopy { files, rescued } = copies.remove(&at).unwrap_or_default();
            let pending = &mut self.writer.pending_commits[place];
            pending.rescued += rescued;
            pending.add_snapshot(leaf.oid, position, files)?;
        }
        for place in places {
            self.tables.states.resume(&mut self.writer.pending_commits[place].table.header);
        }
        self.uncommitted.least_position = self.uncommitted.least_position.max(position);
        Ok(())
    }

    /// Each of the `leaves` comes with its table's place. The copies are returned by their own place among them.
    fn copy_leaves(
        &self,
        leaves: &[(usize, &DiskLeaf, SchemaVersion)],
        view: &View<'_>,
    ) -> Result<HashMap<usize, LeafCopy>> {
        let writer = &*self.writer;
        let pages = leaves.iter().map(|(place, leaf, schema_version)| LeafPages {
            leaf,
            folder: &writer.pending_commits[*place].table.header.folder,
            schema_version: schema_version.clone(),
        });
        let copies = Mutex::new(HashMap::new());
        let keep_copy = |at, copy| drop(copies.lock().insert(at, copy));
        write_leaves(
            view,
            &Vec::from_iter(pages),
            &writer.run,
            writer.metadata.max_file_bytes,
            self.control,
            keep_copy,
        )?;
        Ok(copies.into_inner())
    }

    /// Follows a change of the table's columns or leaves that has left its rows alone.
    fn adjust(&mut self, table: &Arc<DiskTable>, position: Lsn, view: &View<'_>) -> Result<()> {
        let place = self.place_of(table);
        let new = source_table(table, &self.writer.metadata.subscription)?;
        let pending = &mut self.writer.pending_commits[place];
        let types = |source: &SourceTable| -> Vec<_> {
            source.attributes.iter().map(|one| (one.number, one.column.pg_type.data_type())).collect()
        };
        let old_types = pending.table.header.source.as_ref().map(types).unwrap_or_default();
        let new_types = types(&new);
        // A cast can begin or cease to apply, and a numeric can become text.
        let has_other_type =
            |(number, was): &(i16, _)| new_types.iter().any(|(other, now)| other == number && now != was);
        if old_types.iter().any(has_other_type) {
            return self.restart(
                &[Restart { table, reason: "the type of a column has changed" }],
                position,
                Some(view),
            );
        }
        self.tables.schema_log.note_change(place, &pending.table.header);
        pending.flush(0)?;
        if old_types == new_types {
            pending.adopt(&new);
        } else {
            pending.evolve(&new, position, &[], false)?;
        }
        let snapshotted = &mut pending.table.header.snapshotted;
        *snapshotted = new
            .leaves
            .keys()
            .map(|&leaf| (leaf, snapshotted.get(&leaf).copied().unwrap_or(position)))
            .collect();
        Ok(())
    }

    /// The table keeps the state that it had at `last`.
    fn retire(&mut self, name: &TableName, last: Lsn, tables: &Tables) -> Result<()> {
        let Some(&place) = self.tables.places.get(name) else { return Ok(()) };
        let unfit = tables.unfit.iter().find(|(other, _)| other == name);
        let is_still_there =
            || tables.catalog.relations.relations().iter().any(|relation| relation.name == *name);
        let reason = match unfit {
            Some((_, error)) => error.message().to_owned(),
            None if is_still_there() => "it is no longer selected".into(),
            None => "it has been dropped or renamed".into(),
        };
        let pending = &mut self.writer.pending_commits[place];
        pending.flush(0)?;
        pending.clear_resnapshot_reason();
        let header = &mut pending.table.header;
        let retirement = Retirement { reason, is_unfit: unfit.is_some() };
        self.tables.schema_log.note_change(place, header);
        self.tables.states.retire(place, header, retirement, Unknown { after: last, until: last });
        Ok(())
    }

    fn retire_missing_tables(&mut self, tables: &Tables) -> Result<()> {
        let held = headers(self.writer).filter(|header| !header.is_retired()).map(|header| &header.name);
        let missing: Vec<TableName> =
            held.filter(|&name| tables.tables.iter().all(|table| table.name != *name)).cloned().collect();
        missing.iter().try_for_each(|name| self.retire(name, self.writer.lake.state.position(), tables))
    }

    fn record_gap(&mut self, gap: Gap) {
        let Gap { after, until, reason } = &gap;
        tracing::warn!(
            "there is a gap from {} to {}: {reason}; the tables are copied again",
            after.lsn,
            until.lsn
        );
        for pending in &mut self.writer.pending_commits {
            pending.table.header.forget(after.lsn, until.lsn);
        }
        self.writer.metadata.gaps.push(gap);
    }

    /// The tables that the session must begin by copying. The others take on their present reading.
    fn stale_tables<'t>(&mut self, tables: &'t Tables) -> Result<Vec<Restart<'t>>> {
        let names = tables.tables.iter().map(|table| &table.name);
        let namespace = Namespace::new(names, &TableOptions::search_path()).lenient();
        namespace.require(self.resync, &self.writer.lake.store.to_string())?;
        let asked_for: Vec<usize> =
            self.resync.iter().flat_map(|pattern| namespace.matching(pattern)).collect();
        let mut stale = Vec::new();
        for (at, table) in tables.tables.iter().enumerate() {
            let now = source_table(table, &self.writer.metadata.subscription)?;
            let place = self.tables.places.get(&table.name);
            let reason = match place
                .and_then(|&place| self.writer.pending_commits[place].table.header.source.as_mut())
            {
                None => "it is new",
                Some(_) if self.resume_point.gap.is_some() => "there was a gap",
                Some(_) if asked_for.contains(&at) => "--resync asks for it",
                Some(ours) if !has_same_rows(ours, &now) => "the lake is to hold other columns or types",
                Some(ours) => {
                    *ours = now;
                    continue;
                }
            };
            stale.push(Restart { table, reason });
        }
        Ok(stale)
    }
}

impl Consumer for Feeder<'_> {
    fn note_catalog(&mut self, tables: &Tables) -> Result<()> {
        self.writer.metadata.subscription.remember(&tables.exclusions);
        let is_new = |skipped: &&LeftOutTable| !self.tables.left_out.contains(&skipped.table);
        tables.skipped.iter().filter(is_new).for_each(LeftOutTable::announce);
        let unfit = tables.unfit.iter().map(|(name, _)| name.to_string());
        self.tables.left_out =
            unfit.chain(tables.skipped.iter().map(|skipped| skipped.table.clone())).collect();
        faults::record_from_files(self.writer, tables, self.policy.follow);
        let describe = |table: &Arc<DiskTable>| (table.name.clone(), tables.catalog.describe(table));
        self.tables.descriptions = tables.tables.iter().map(describe).collect();
        self.update_descriptions();
        Ok(())
    }

    fn begin(&mut self, tables: &Tables, view: &View<'_>) -> Result<()> {
        let from = self.resume_point.from;
        let reached = self.writer.lake.state.reached();
        if reached.is_none() {
            tables.require_fit()?;
        }
        self.note_catalog(tables)?;
        self.writer.metadata.start.get_or_insert(from);
        self.retire_missing_tables(tables)?;
        if let Some((reason, after)) = self.resume_point.gap.clone().zip(reached) {
            self.record_gap(Gap { after, until: from, reason });
        }
        let stale = self.stale_tables(tables)?;
        // Consumers may have had all that there is at the lake's own position.
        let position =
            if reached.is_some_and(|reached| reached.lsn == from.lsn) { from.lsn.next() } else { from.lsn };
        if stale.is_empty() { Ok(()) } else { self.restart(&stale, position, Some(view)) }
    }

    fn alter(
        &mut self,
        alteration: Alteration<'_>,
        position: Lsn,
        tables: &Tables,
        view: &View<'_>,
    ) -> Result<()> {
        match alteration {
            Alteration::Gone { name, is_changed } => {
                self.retire(name, if is_changed { position } else { position.previous() }, tables)
            }
            Alteration::Created(table) => {
                self.restart(&[Restart { table, reason: "it is new" }], position, None)
            }
            Alteration::Reloaded(table) => {
                let restart = Restart { table, reason: "the WAL does not give that change row by row" };
                self.restart(&[restart], position, Some(view))
            }
            Alteration::Adjusted(table) => self.adjust(table, position, view),
        }
    }

    fn truncate(&mut self, table: &Arc<DiskTable>, stamp: Stamp) -> Result<()> {
        let place = self.place_of(table);
        self.writer.pending_commits[place].truncate(stamp)
    }

    fn row(&mut self, mut row: Row<'_>) -> Result<()> {
        let place = self.place_of(row.table);
        let Row { leaf, op, stamp, .. } = row;
        let pending = &mut self.writer.pending_commits[place];
        self.uncommitted.bytes +=
            pending.push_row(leaf.oid, leaf.decoder.key(), (op, stamp), |rows| row.push(rows))?;
        let most = most_pending_bytes(self.writer.metadata.max_file_bytes);
        if self.uncommitted.bytes > most {
            self.uncommitted.bytes = self.writer.make_room(most)?;
        }
        Ok(())
    }

    fn note_net_result(&mut self, position: Lsn, reason: String) {
        tracing::warn!("{reason}");
        // All of a transaction's changes are at the position of its commit.
        let watermark = |lsn| Watermark { lsn, time: self.resume_point.from.time };
        self.writer.metadata.gaps.push(Gap {
            after: watermark(position.previous()),
            until: watermark(position),
            reason,
        });
    }

    fn commit(&mut self, stamp: Stamp, changes: u64) -> Result<()> {
        let Some((xid, time)) = stamp.commit.filter(|_| changes > 0) else { return Ok(()) };
        let uncommitted = &mut self.uncommitted;
        uncommitted.transactions.push(Transaction { lsn: stamp.lsn, xid, time, changes });
        uncommitted.changes += changes;
        let size = BatchSize { changes: uncommitted.changes, transactions: uncommitted.transactions.len() };
        self.committer.start_compacting(self.writer)?;
        if self.policy.reason_within_archive(size, self.last_commit, Instant::now()).is_some() {
            self.commit_lake(Watermark { lsn: stamp.lsn, time: self.resume_point.from.time }, false)?;
        }
        Ok(())
    }
}

/// A lake's record of a table. All that serves to compare two readings of a server's catalog is left empty.
fn source_table(table: &DiskTable, subscription: &Subscription) -> Result<SourceTable> {
    let is_key = |column: usize| table.leaves.iter().any(|leaf| leaf.decoder.key().contains(&column));
    let stored_attribute = |(at, attribute): (usize, &Attribute)| {
        let column = subscription.stored_column(table.oid, &table.name, attribute, is_key(at))?;
        Ok(Attribute { column, ..attribute.clone() })
    };
    let attributes = table.attributes.iter().enumerate().map(stored_attribute).collect::<Result<Vec<_>>>();
    let stored_leaf = |leaf: &DiskLeaf| Leaf {
        name: leaf.name.clone(),
        file: leaf.file.file,
        key: leaf.decoder.key().iter().map(|&column| table.attributes[column].number).collect(),
        ancestors: leaf.ancestors.clone(),
        ..Leaf::default()
    };
    Ok(SourceTable {
        oid: table.oid,
        name: table.name.clone(),
        append: false,
        compared: None,
        unique: table.is_unique,
        whole: true,
        attributes: attributes.context(|| format!("cannot apply --cast to {}", table.name))?,
        excluded: Vec::new(),
        last_number: 0,
        leaves: table.leaves.iter().map(|leaf| (leaf.oid, stored_leaf(leaf))).collect(),
    })
}

/// Whether the lake's rows are still the table's. The names of the tables above a leaf do not bear on that.
fn has_same_rows(ours: &SourceTable, now: &SourceTable) -> bool {
    let mut ours = ours.clone();
    for (oid, leaf) in &mut ours.leaves {
        leaf.ancestors = now.leaves.get(oid).map(|leaf| leaf.ancestors.clone()).unwrap_or_default();
    }
    ours == *now
}
