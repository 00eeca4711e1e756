//! Takes the transactions of an archive into a lake's pending commits, and commits them.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::Request;
use super::resume_point::ResumePoint;
use crate::apply::PENDING_BYTES;
use crate::lake::{Gap, Halt, SchemaVersion, Writer};
use crate::model::{
    Context, Control, Description, Error, Lsn, Namespace, Result, Stamp, TableName, Transaction,
};
use crate::physical::{Alteration, Consumer, DiskLeaf, DiskTable, History, Row, TableOptions, Tables, View};
use crate::postgres::{Attribute, Leaf, SourceTable, Subscription, Watermark};
use crate::sync::SyncReport;
use crate::sync::committer::MOST_TRANSACTIONS;
use crate::sync::compaction::Compactor;
use crate::sync::engine::CATCH_UP_INTERVAL;
use crate::sync::expiry::Expirer;
use crate::sync::faults::note_faults_of_files;
use crate::sync::snapshot::{SnapshotUnit, write_snapshots};

pub(super) struct Feeder<'a> {
    writer: &'a mut Writer,
    request: &'a Request,
    control: &'a Control,
    resume_point: &'a ResumePoint,
    report: &'a mut SyncReport,
    pub history: History,
    places: HashMap<TableName, usize>,
    /// As of the last transaction that changed the catalog.
    descriptions: HashMap<TableName, Description>,
    /// The table of the last row, and its place.
    last: Option<(Arc<DiskTable>, usize)>,
    /// The next commit is at this position at least.
    position: Lsn,
    transactions: Vec<Transaction>,
    changes: u64,
    pending_bytes: usize,
    last_commit: Instant,
    compaction: Compactor,
    expirer: Expirer,
}

/// A lake's record of a table. All that serves to compare two readings of a server's catalog is left empty.
fn describe(table: &DiskTable, subscription: &Subscription) -> Result<SourceTable> {
    let is_key = |column: usize| table.leaves.iter().any(|leaf| leaf.decoder.key().contains(&column));
    let cast = |(at, attribute): (usize, &Attribute)| {
        Ok(Attribute {
            column: subscription.stored_column(table.oid, &table.name, attribute, is_key(at))?,
            ..attribute.clone()
        })
    };
    let attributes = table.attributes.iter().enumerate().map(cast).collect::<Result<Vec<_>>>();
    let leaf = |leaf: &DiskLeaf| {
        let key = leaf.decoder.key().iter().map(|&column| table.attributes[column].number).collect();
        (
            leaf.oid,
            Leaf {
                name: leaf.name.clone(),
                file: leaf.file.file,
                key,
                ancestors: leaf.ancestors.clone(),
                ..Leaf::default()
            },
        )
    };
    Ok(SourceTable {
        oid: table.oid,
        name: table.name.clone(),
        append: false,
        unique: table.is_unique,
        whole: true,
        attributes: attributes.context(|| format!("cannot apply --cast to {}", table.name))?,
        excluded: Vec::new(),
        last_number: 0,
        leaves: table.leaves.iter().map(leaf).collect(),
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

impl<'a> Feeder<'a> {
    pub fn new(
        writer: &'a mut Writer,
        request: &'a Request,
        control: &'a Control,
        resume_point: &'a ResumePoint,
        scratch: PathBuf,
        report: &'a mut SyncReport,
    ) -> Self {
        let places = writer
            .pending_commits
            .iter()
            .enumerate()
            .map(|(at, pending_commit)| (pending_commit.table.header.name.clone(), at))
            .collect();
        let (last, transactions, changes, pending_bytes) = Default::default();
        let (compaction, expirer) = (Compactor::new(scratch, &control.stop), Expirer::new(&control.stop));
        let (history, position, last_commit) =
            (History::unknown(writer.metadata.timeline), resume_point.from.lsn, Instant::now());
        Self {
            writer,
            request,
            control,
            resume_point,
            report,
            history,
            places,
            descriptions: HashMap::new(),
            last,
            position,
            transactions,
            changes,
            pending_bytes,
            last_commit,
            compaction,
            expirer,
        }
    }

    pub fn has_news(&self) -> bool {
        !self.transactions.is_empty() || self.writer.is_dirty()
    }

    fn note_descriptions(&mut self) {
        for header in
            self.writer.pending_commits.iter_mut().map(|pending_commit| &mut pending_commit.table.header)
        {
            if let Some(description) = self.descriptions.get(&header.name) {
                header.description.clone_from(description);
            }
        }
    }

    pub fn has_outgrown_decimals(&self) -> bool {
        self.writer.has_outgrown_decimals()
    }

    /// With `is_last` it waits for the merges.
    pub fn commit_lake(&mut self, mut reached: Watermark, is_last: bool) -> Result<()> {
        // A table may have joined the lake since the catalog was read.
        self.note_descriptions();
        let (before, writer) = (self.writer.lake.state.reached().unwrap_or_default(), &mut *self.writer);
        (reached.lsn, reached.time) = (reached.lsn.max(self.position), reached.time.max(before.time));
        writer.flush(0)?;
        if let Some((name, resnapshot_reason)) = writer.pending_commits.iter().find_map(|pending_commit| {
            Some((&pending_commit.table.header.name, pending_commit.resnapshot_reason.as_ref()?))
        }) {
            return Err(Error::refused(format!("cannot go on with {name}: {resnapshot_reason}"))
                .hint(format!("Sync once with -T '{name}'. When it is selected again, it is copied.")));
        }
        let mut sources = writer
            .pending_commits
            .iter()
            .filter_map(|pending_commit| pending_commit.table.header.source.as_ref());
        writer.metadata.subscription.has_had_children |= sources.any(|source| !source.ancestors().is_empty());
        writer.metadata.timeline = self.history.timeline_at(Lsn((reached.lsn.0 & !7) - 1));
        self.compaction.deliver(writer, reached.lsn, is_last)?;
        let commit = writer.commit(Some(reached), &self.transactions)?;
        let report = &mut *self.report;
        report.note_lake(writer);
        (report.position, report.commits, report.transactions) =
            (reached.lsn, report.commits + 1, report.transactions + self.transactions.len() as u64);
        (report.changes, report.rows_copied) =
            (report.changes + commit.changes, report.rows_copied + commit.rows_copied);
        report.rescued_values += writer
            .pending_commits
            .iter_mut()
            .map(|pending_commit| std::mem::take(&mut pending_commit.rescued))
            .sum::<u64>();
        report.tables = writer
            .pending_commits
            .iter()
            .filter(|pending_commit| pending_commit.table.header.halt.is_none())
            .count();
        (self.transactions, self.changes, self.pending_bytes, self.last_commit) =
            (Vec::new(), 0, 0, Instant::now());
        if self.request.follow && commit.changes + commit.rows_copied > 0 {
            let (position, changes, rows_copied) = (reached.lsn, commit.changes, commit.rows_copied);
            tracing::info!(%position, changes, rows_copied, "committed {position} (changes: {changes}, rows copied: {rows_copied})");
        }
        if self.compaction.has_started && !is_last {
            self.compaction.start(writer)?;
        }
        self.tend_history().map(drop)
    }

    /// Has a follower purge dead rows and expire old history in time, and says whether that needs a commit.
    pub fn tend_history(&mut self) -> Result<bool> {
        if self.request.follow {
            self.expirer.tend(self.writer, &mut self.compaction)?;
        }
        Ok(self.compaction.wants_commit)
    }

    #[inline]
    fn place(&mut self, table: &Arc<DiskTable>) -> usize {
        match &self.last {
            Some((last, place)) if Arc::ptr_eq(last, table) => *place,
            _ => {
                let place = self
                    .places
                    .get(&table.name)
                    .copied()
                    .unwrap_or_else(|| self.writer.add_table(&table.name));
                self.places.entry(table.name.clone()).or_insert(place);
                self.last.insert((Arc::clone(table), place)).1
            }
        }
    }

    /// Starts the tables afresh at a position, with the view's rows or with none.
    fn restart(&mut self, tables: &[&Arc<DiskTable>], position: Lsn, view: Option<&View<'_>>) -> Result<()> {
        let mut leaves = Vec::new();
        for table in tables {
            let (place, source) = (self.place(table), describe(table, &self.writer.metadata.subscription)?);
            let (columns, pending_commit) = (source.columns(), &mut self.writer.pending_commits[place]);
            let schema_version =
                SchemaVersion::of_base(&pending_commit.table.header.schema_versions, &columns, position);
            // What is pending has the old columns.
            pending_commit.flush(0).and_then(|()| pending_commit.restart(source, position))?;
            leaves.extend(table.leaves.iter().map(|leaf| (place, leaf, schema_version.clone())));
        }
        let (written, writer) = (Mutex::new(HashMap::new()), &mut *self.writer);
        if let Some(view) = view {
            let units: Vec<_> = leaves
                .iter()
                .map(|(place, leaf, schema_version)| SnapshotUnit {
                    leaf,
                    folder: &writer.pending_commits[*place].table.header.folder,
                    schema_version: schema_version.clone(),
                })
                .collect();
            let done = |at: usize, files, rescued| drop(written.lock().insert(at, (files, rescued)));
            write_snapshots(view, &units, (&writer.run, writer.metadata.max_file_bytes), self.control, done)?;
        }
        for (at, (place, leaf, _)) in leaves.into_iter().enumerate() {
            let (files, rescued) = written.lock().remove(&at).unwrap_or_default();
            writer.pending_commits[place].rescued += rescued;
            writer.pending_commits[place].add_base(leaf.oid, position, files)?;
        }
        tables
            .iter()
            .for_each(|table| writer.pending_commits[self.places[&table.name]].table.header.resume());
        self.position = self.position.max(position);
        Ok(())
    }

    /// The table keeps the state that it had at `last`.
    fn retire(&mut self, name: &TableName, last: Lsn, tables: &Tables) -> Result<()> {
        let Some(pending_commit) =
            self.places.get(name).map(|&place| &mut self.writer.pending_commits[place])
        else {
            return Ok(());
        };
        let unfit = tables.unfit.iter().find(|(other, _)| other == name);
        let reason = match unfit {
            Some((_, error)) => error.message().to_owned(),
            None if tables.catalog.relations.relations().iter().any(|relation| relation.name == *name) => {
                "it is no longer selected".into()
            }
            None => "it has been dropped or renamed".into(),
        };
        tracing::warn!("{name} is no longer synced, and keeps its last state in the lake: {reason}");
        pending_commit.flush(0)?;
        pending_commit.clear_resnapshot_reason();
        pending_commit.table.header.forget(last, last);
        pending_commit.table.header.halt(Halt { reason, retired: true, unfit: unfit.is_some() });
        Ok(())
    }
}

impl Consumer for Feeder<'_> {
    fn catalog_snapshot(&mut self, tables: &Tables) -> Result<()> {
        self.writer.metadata.subscription.remember(&tables.exclusions);
        self.report.left_out = tables.unfit.iter().map(|(name, _)| name.to_string()).collect();
        note_faults_of_files(self.writer, tables, self.request.follow);
        let describe = |table: &Arc<DiskTable>| (table.name.clone(), tables.catalog.describe(table));
        self.descriptions = tables.tables.iter().map(describe).collect();
        self.note_descriptions();
        Ok(())
    }

    fn begin(&mut self, tables: &Tables, view: &View<'_>) -> Result<()> {
        let (ResumePoint { from, gap, .. }, reached) = (self.resume_point, self.writer.lake.state.reached());
        if reached.is_none() {
            tables.require_fit()?;
        }
        self.catalog_snapshot(tables)?;
        self.writer.metadata.start.get_or_insert(*from);
        let held = self
            .writer
            .pending_commits
            .iter()
            .map(|pending_commit| &pending_commit.table.header)
            .filter(|header| !header.is_retired());
        let gone: Vec<_> = held
            .map(|header| header.name.clone())
            .filter(|name| tables.tables.iter().all(|table| table.name != *name))
            .collect();
        gone.iter().try_for_each(|name| self.retire(name, reached.unwrap_or_default().lsn, tables))?;
        if let Some((reason, after)) = gap.clone().zip(reached) {
            tracing::warn!(
                "there is a gap from {} to {}: {reason}; the tables are copied again",
                after.lsn,
                from.lsn
            );
            self.writer
                .pending_commits
                .iter_mut()
                .for_each(|pending_commit| pending_commit.table.header.forget(after.lsn, from.lsn));
            self.writer.metadata.gaps.push(Gap { after, until: *from, reason });
        }
        let namespace =
            Namespace::new(tables.tables.iter().map(|table| &table.name), &TableOptions::search_path())
                .lenient();
        // Only a run's first commit has to do that.
        let resync = if self.report.commits == 0 { &self.request.resync[..] } else { &[] };
        namespace.require(resync, &self.writer.lake.store.to_string())?;
        let (asked, mut stale): (Vec<_>, _) =
            (resync.iter().flat_map(|pattern| namespace.matching(pattern)).collect(), Vec::new());
        for (at, table) in tables.tables.iter().enumerate() {
            let now = describe(table, &self.writer.metadata.subscription)?;
            let pending_commit =
                self.places.get(&table.name).map(|&place| &mut self.writer.pending_commits[place]);
            match pending_commit.and_then(|pending_commit| pending_commit.table.header.source.as_mut()) {
                Some(ours) if has_same_rows(ours, &now) && gap.is_none() && !asked.contains(&at) => {
                    *ours = now
                }
                _ => stale.push(table),
            }
        }
        // Consumers may have had all that there is at the lake's own position.
        let position = Lsn(from.lsn.0 + u64::from(reached.is_some_and(|reached| reached.lsn == from.lsn)));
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
                self.retire(name, if is_changed { position } else { Lsn(position.0 - 1) }, tables)
            }
            Alteration::Created(table) => self.restart(&[table], position, None),
            Alteration::Reloaded(table) => self.restart(&[table], position, Some(view)),
            Alteration::Adjusted(table) => {
                let (place, new) = (self.place(table), describe(table, &self.writer.metadata.subscription)?);
                let pending_commit = &mut self.writer.pending_commits[place];
                let shape = |source: &SourceTable| {
                    source
                        .attributes
                        .iter()
                        .map(|one| (one.number, one.column.pg_type.data_type()))
                        .collect::<Vec<_>>()
                };
                let (old, now) =
                    (pending_commit.table.header.source.as_ref().map(shape).unwrap_or_default(), shape(&new));
                // A cast can begin or cease to apply, and a numeric can become text.
                if old.iter().any(|was| now.iter().any(|is| is.0 == was.0 && is.1 != was.1)) {
                    return self.restart(&[table], position, Some(view));
                }
                pending_commit.flush(0)?;
                if old == now {
                    pending_commit.adopt(&new)
                } else {
                    pending_commit.evolve(&new, position, &[], false)?
                }
                pending_commit.table.header.based = new
                    .leaves
                    .keys()
                    .map(|&leaf| {
                        (leaf, pending_commit.table.header.based.get(&leaf).copied().unwrap_or(position))
                    })
                    .collect();
                Ok(())
            }
        }
    }

    fn truncate(&mut self, table: &Arc<DiskTable>, stamp: Stamp) -> Result<()> {
        let place = self.place(table);
        self.writer.pending_commits[place].truncate(stamp)
    }

    fn row(&mut self, mut row: Row<'_>) -> Result<()> {
        let (place, leaf, stamp) = (self.place(row.table), row.leaf, (row.op, row.stamp));
        self.pending_bytes +=
            self.writer.pending_commits[place]
                .push_row(leaf.oid, leaf.decoder.key(), stamp, |rows| row.push(rows))?;
        let most =
            PENDING_BYTES.min(usize::try_from(self.writer.metadata.max_file_bytes).unwrap_or(usize::MAX));
        if self.pending_bytes > most {
            self.pending_bytes = self.writer.make_room(most)?;
        }
        Ok(())
    }

    fn note_net_result(&mut self, position: Lsn, reason: String) {
        tracing::warn!("{reason}");
        // All of a transaction's changes are at the position of its commit.
        let moment = |lsn| Watermark { lsn, time: self.resume_point.from.time };
        self.writer.metadata.gaps.push(Gap {
            after: moment(Lsn(position.0 - 1)),
            until: moment(position),
            reason,
        });
    }

    fn commit(&mut self, stamp: Stamp, changes: u64) -> Result<()> {
        let Some((xid, time)) = stamp.commit.filter(|_| changes > 0) else { return Ok(()) };
        self.transactions.push(Transaction { lsn: stamp.lsn, xid, time, changes });
        self.changes += changes;
        if !self.compaction.has_started {
            self.compaction.start(self.writer)?;
        }
        let is_full = self.request.batch_rows.is_some_and(|most| self.changes >= most)
            || self.transactions.len() >= MOST_TRANSACTIONS;
        match is_full || self.last_commit.elapsed() >= CATCH_UP_INTERVAL.max(self.request.interval) {
            true => self.commit_lake(Watermark { lsn: stamp.lsn, time: self.resume_point.from.time }, false),
            false => Ok(()),
        }
    }
}
