//! A lake's tables as the engine works on them.

use super::schema_log::SchemaLog;
use super::server::SourceQueries;
use super::table_state::{Retirement, TableState, TableStates, Unknown};
use crate::apply::{Applier, Forwarding};
use crate::lake::{Header, PendingCommit, Writer};
use crate::model::{Lsn, Namespace, Pattern, Result, Stamp, TableName};
use crate::schema::SourceTable;
use crate::schema::pgoutput::Relation;

const RESYNC_REASON: &str = "--resync asks for it";

/// The pending commits, the applier that fills them, and the tables' states. A table is named by its place in the lake.
///
/// The transitions here wrap those of [`TableStates`], and also put the pending commit and the applier in order.
pub(super) struct LakeTables<'a> {
    pub writer: &'a mut Writer,
    pub applier: Applier,
    pub states: TableStates,
    pub schema_log: SchemaLog,
}

/// Which of a leaf's parked changes go into a table's feed.
pub(super) struct ParkedChanges<'a> {
    pub leaf: u32,
    /// The table before a migration that needed no copy.
    pub former: Option<&'a SourceTable>,
    pub is_wanted: &'a dyn Fn(&Relation, Stamp) -> bool,
}

impl<'a> LakeTables<'a> {
    pub fn new(writer: &'a mut Writer, applier: Applier) -> Self {
        Self { writer, applier, states: TableStates::default(), schema_log: SchemaLog::default() }
    }

    pub fn count(&self) -> usize {
        self.writer.pending_commits.len()
    }

    pub fn pending(&mut self, table: usize) -> &mut PendingCommit {
        &mut self.writer.pending_commits[table]
    }

    pub fn header(&self, table: usize) -> &Header {
        &self.writer.pending_commits[table].table.header
    }

    pub fn header_mut(&mut self, table: usize) -> &mut Header {
        &mut self.pending(table).table.header
    }

    pub fn headers(&self) -> impl Iterator<Item = &Header> + Clone {
        headers(self.writer)
    }

    pub fn state(&self, table: usize) -> TableState {
        self.states.state(table, self.header(table))
    }

    /// Every transaction up to here has been applied or parked.
    pub fn position(&self) -> Lsn {
        self.applier.position
    }

    /// The position of the last commit, or where the slot was created.
    pub fn committed(&self) -> Lsn {
        self.writer.lake.state.reached().or(self.writer.metadata.start).unwrap_or_default().lsn
    }

    /// Whether the lake has a position yet, which its first commit with a slot gives it.
    pub fn has_position(&self) -> bool {
        self.writer.lake.state.reached().is_some()
    }

    /// Whether a commit would store something. A new lake has nothing worth storing before its copy is under way.
    pub fn has_news(&self) -> bool {
        let has_copy =
            || self.headers().any(|header| !header.snapshotted.is_empty() || header.copy.is_some());
        !self.applier.transactions.is_empty()
            || (self.writer.is_dirty() && (self.has_position() || has_copy()))
    }

    /// Adds a table that needs its snapshot, and returns its place.
    pub fn add_table(&mut self, name: &TableName) -> usize {
        let table = self.writer.add_table(name);
        self.schema_log.note_copy(table, &self.writer.pending_commits[table].table.header, "it is new");
        table
    }

    /// To be called when the catalog shows the table changed, before its header follows.
    pub fn note_schema_change(&mut self, table: usize) {
        self.schema_log.note_change(table, &self.writer.pending_commits[table].table.header);
    }

    /// Has the table await a new copy. The changes that it has taken stay in its feed, and more are parked for it.
    pub fn require_snapshot(&mut self, table: usize, reason: &str) -> Result<()> {
        let committed = self.writer.lake.state.tables.get(table);
        let has_feed = committed.is_some_and(|committed| !committed.header.is_in_first_sync())
            || self.header(table).joined > Lsn::default();
        if has_feed {
            self.pending(table).flush(0)?;
        } else {
            self.pending(table).roll_back()?;
        }
        self.forget_stream_of(table);
        let unknown = self.since_commit();
        let header = &mut self.writer.pending_commits[table].table.header;
        if !header.spans.is_empty() {
            tracing::info!("copying {} again: {reason}", header.name);
        }
        self.schema_log.note_copy(table, header, reason);
        self.states.require_snapshot(table, header, reason, unknown);
        Ok(())
    }

    /// Has the table await a copy of the leaves that have none, if there are any.
    pub fn require_leaf_snapshots(&mut self, table: usize) {
        let unknown = self.since_commit();
        let header = &mut self.writer.pending_commits[table].table.header;
        if let Some(reason) = self.states.require_leaf_snapshots(header, unknown) {
            self.schema_log.note_copy(table, header, reason);
        }
    }

    /// Makes the table current if every leaf has its snapshot.
    pub fn resume(&mut self, table: usize) {
        self.states.resume(&mut self.writer.pending_commits[table].table.header);
    }

    /// The table's history is known up to `last_right`.
    pub fn retire(&mut self, table: usize, retirement: Retirement, last_right: Lsn) {
        self.forget_stream_of(table);
        self.note_schema_change(table);
        let unknown = Unknown { after: last_right, until: self.position() };
        self.states.retire(table, &mut self.writer.pending_commits[table].table.header, retirement, unknown);
    }

    /// For `--resync`. Each pattern must match a table, unless the lake `is_new`. A copy that an earlier `--resync`
    /// has begun goes on, so that the same command, run again, gets through a table of any size.
    pub fn resync(&mut self, patterns: &[Pattern], is_new: bool) -> Result<()> {
        let names = self.headers().map(|header| &header.name);
        let namespace = Namespace::new(names, &self.writer.metadata.subscription.search_path).lenient();
        if !is_new {
            namespace.require(patterns, &self.writer.lake.store.to_string())?;
        }
        let mut tables: Vec<usize> =
            patterns.iter().flat_map(|pattern| namespace.matching(pattern)).collect();
        let is_under_way = |header: &Header| {
            header.has_windows() && header.halt.as_ref().is_some_and(|halt| halt.reason == RESYNC_REASON)
        };
        tables.retain(|&table| self.state(table) != TableState::Retired && !is_under_way(self.header(table)));
        tables.into_iter().try_for_each(|table| self.require_snapshot(table, RESYNC_REASON))
    }

    /// Writes parked changes that no replay will apply into the table's feed. The others stay parked.
    pub fn forward(
        &mut self,
        table: usize,
        changes: ParkedChanges<'_>,
        source: &mut dyn SourceQueries,
    ) -> Result<()> {
        let ParkedChanges { leaf, former, is_wanted } = changes;
        let type_of = &mut |column: &_| source.resolve_type(column);
        self.applier.forward(self.writer, Forwarding { table, leaf, former, is_wanted, type_of })
    }

    fn since_commit(&self) -> Unknown {
        Unknown { after: self.committed(), until: self.position() }
    }

    /// For a table whose rows no longer count.
    fn forget_stream_of(&mut self, table: usize) {
        self.pending(table).clear_resnapshot_reason();
        self.applier.seen.remove(&table);
    }
}

/// Each table's header, as the next commit will store it.
pub(super) fn headers(writer: &Writer) -> impl Iterator<Item = &Header> + Clone {
    writer.pending_commits.iter().map(|pending_commit| &pending_commit.table.header)
}
