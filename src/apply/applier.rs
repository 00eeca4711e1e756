//! Applies whole transactions to the lake's pending commits, and parks the changes that a table cannot take yet.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::park::Parked;
use super::route;
use crate::journal::{Frame, Scratch, records};
use crate::lake::{CellMapping, PendingCommit, Writer};
use crate::model::{Error, Lsn, Result, Stamp, Stop, Transaction};
use crate::schema::pgoutput::{self, Assembler, Cell, Change, Event, Message, Relation};
use crate::schema::{Attribute, Exclusions, SentColumn, SourceTable, StreamEvidence};

/// What the changes of all tables together may take in memory before the largest are written.
const PENDING_BYTES: usize = 64 << 20;
/// The `_seq` values set aside for emptying a partition whose rows cannot be counted yet.
const ROOM_FOR_DELETES: i64 = 1 << 40;

/// By oid, the table that a relation's changes go to; `None` for one whose changes are passed over. Whatever is not
/// listed is parked, to see whether it has been a partition of ours.
pub type Owners = HashMap<u32, Option<usize>>;

/// A leaf that is the root of partitions, whose changes are all sent under its name.
pub struct RootLeaf {
    table: usize,
    /// The partitions that it is known to have.
    partitions: Vec<u32>,
}

enum Route {
    /// `is_fragile` says that some column's values may turn out unreadable.
    Apply {
        table: usize,
        shape: CellMapping,
        is_fragile: bool,
    },
    Park,
    Ignore,
}

/// A relation that the stream has announced.
pub(super) struct Sender {
    pub relation: Relation,
    /// Its Relation message.
    pub message: Vec<u8>,
    /// Worked out when the next change comes.
    route: Option<Arc<Route>>,
}

/// What the stream has shown of one table since the last commit, or since the last before its migration was postponed.
#[derive(Default)]
pub struct Seen {
    /// A postponed migration is judged by all that the stream has shown, so commits do not forget it.
    pub is_postponed: bool,
    /// A Relation message did not match the table, so all its later changes are parked.
    pub mismatch: bool,
    pub last_applied: Option<Lsn>,
    /// A row that came whole was looked up by its primary key.
    pub leaned_on_key: bool,
    /// The server has described a leaf once more, as it does after any change to its catalog rows.
    is_redescribed: bool,
    /// For each column, the first update that left its TOAST value out.
    pub untouched_toast: BTreeMap<SentColumn, Lsn>,
}

/// Turns a stream of pgoutput messages into changes of a lake's tables.
pub struct Applier {
    /// Every transaction up to here has been applied or parked.
    pub position: Lsn,
    /// Those since the last commit that touched the lake's tables.
    pub transactions: Vec<Transaction>,
    pub changes: u64,
    pub parked: HashMap<u32, Parked>,
    pub seen: HashMap<usize, Seen>,
    /// The transactions that have truncated each leaf.
    pub truncated: HashMap<u32, Vec<u32>>,
    /// What must stay out of the lake, of all that is parked.
    pub exclusions: Exclusions,
    /// Relations that were announced one after the other, and when last. By way of a root, its announcement is
    /// followed by that of the partition which has changed.
    successions: HashMap<(u32, u32), Lsn>,
    pub(super) owners: Owners,
    pub(super) senders: HashMap<u32, Sender>,
    pub(super) assembler: Assembler,
    /// The relations that the open transaction has announced.
    announced: Vec<Relation>,
    /// Shared by all that is parked.
    pub(super) parking: Scratch,
    pending_bytes: usize,
    most_pending: usize,
    pub(super) stop: Stop,
}

impl Applier {
    pub fn new(position: Lsn, recent_xid: u64, max_file_bytes: u64, scratch: &Path, stop: &Stop) -> Self {
        Self {
            position,
            transactions: Vec::new(),
            changes: 0,
            parked: HashMap::new(),
            seen: HashMap::new(),
            truncated: HashMap::new(),
            exclusions: Exclusions::default(),
            successions: HashMap::new(),
            owners: Owners::new(),
            senders: HashMap::new(),
            assembler: Assembler::new(recent_xid, scratch),
            announced: Vec::new(),
            parking: Scratch::new(scratch),
            pending_bytes: 0,
            most_pending: most_pending_bytes(max_file_bytes),
            stop: stop.clone(),
        }
    }

    /// To be called whenever a table's leaves, columns or snapshots have changed.
    pub fn reroute(&mut self, owners: Owners) {
        self.owners = owners;
        self.senders.values_mut().for_each(|sender| sender.route = None);
    }

    /// To be called after each commit of the lake.
    pub fn begin_next_commit(&mut self) {
        self.transactions = Vec::new();
        self.changes = 0;
        self.seen.retain(|_, seen| seen.is_postponed);
        self.truncated.clear();
    }

    /// To be called once the frame's messages have been applied.
    pub fn end_frame(&mut self, frame: &Frame) -> Result<()> {
        match frame {
            Frame::Relations(messages) => {
                for message in records(messages) {
                    let message = message?;
                    if let Message::Relation(relation) = pgoutput::parse(message, false, &mut Vec::new())? {
                        self.announce(relation, message)?;
                    }
                }
            }
            Frame::Commit(_, position) if !self.assembler.is_inside_transaction() => {
                self.position = self.position.max(*position)
            }
            Frame::Void => self.assembler.void(),
            _ => {}
        }
        Ok(())
    }

    /// By way of a root, a partition that came and went between two checks would leave its rows behind.
    /// Its table gets a reason to be copied again.
    pub fn check_partitions_of_roots(
        &mut self,
        pending_commits: &mut [PendingCommit],
        roots: &HashMap<u32, RootLeaf>,
    ) {
        self.successions.retain(|(root, partition), lsn| {
            let Some(RootLeaf { table, partitions }) = roots.get(root) else { return false };
            let pending_commit = &mut pending_commits[*table];
            let Some(snapshot) = pending_commit.table.header.snapshotted.get(root) else { return true };
            if *lsn > *snapshot && !partitions.contains(partition) {
                pending_commit.resnapshot_reason = Some("a partition has come and gone".into());
            }
            false
        });
    }

    /// Flushes the pending commits, and says whether the stream bears out that the catalog is still the lake's.
    pub fn fits_known_catalog(&mut self, writer: &mut Writer) -> Result<bool> {
        writer.flush(0)?;
        if !self.successions.is_empty() {
            let roots = root_leaves(
                writer
                    .pending_commits
                    .iter()
                    .map(|pending_commit| pending_commit.table.header.source.as_ref()),
            );
            self.check_partitions_of_roots(&mut writer.pending_commits, &roots);
        }
        writer.pending_commits.iter_mut().for_each(PendingCommit::check_labels);
        Ok(self.parked.is_empty()
            && self.seen.values().all(|seen| !seen.mismatch)
            && writer.pending_commits.iter().all(|pending_commit| pending_commit.resnapshot_reason.is_none()))
    }

    /// Takes one message, and says whether it has completed a transaction.
    #[inline]
    pub fn apply_message(&mut self, writer: &mut Writer, message: &[u8]) -> Result<bool> {
        match self.assembler.accept(message)? {
            Event::Begin(_) => self.announced.clear(),
            Event::Relation(relation) => self.announced.push(relation),
            Event::Commit(commit) => {
                let stamp = self.assembler.stamp(commit);
                return self.apply_transaction(writer, stamp).map(|()| true);
            }
            Event::Change { .. } | Event::Truncate { .. } | Event::Aside => {}
        }
        Ok(false)
    }

    fn apply_transaction(&mut self, writer: &mut Writer, mut stamp: Stamp) -> Result<()> {
        let announced = std::mem::take(&mut self.announced);
        // The slot can be behind the lake, and a transport that fails starts again from further back.
        let is_new = stamp.lsn > self.position;
        // A migration takes effect between transactions, so the whole of this one must wait for it.
        for relation in announced.iter().filter(|_| is_new) {
            self.route(writer, relation);
            if let Some(table) = self.owner(relation.oid).filter(|_| self.senders.contains_key(&relation.oid))
            {
                self.seen.entry(table).or_default().is_redescribed = true;
            }
        }
        self.successions.extend(announced.windows(2).map(|pair| ((pair[0].oid, pair[1].oid), stamp.lsn)));
        let mut transaction = self.assembler.take();
        let stop = self.stop.clone();
        let mut changes = 0;
        transaction.drain(&stop, |parsed, message| {
            let before = stamp.seq;
            match parsed {
                Message::Relation(relation) => self.announce(relation, message)?,
                _ if !is_new => {}
                Message::Change(change) => stamp.seq += self.apply_change(writer, &change, message, stamp)?,
                Message::Truncate(leaves) => stamp.seq += self.apply_truncation(writer, &leaves, stamp)?,
                _ => {}
            }
            changes += u64::from(stamp.seq > before);
            Ok(())
        })?;
        self.assembler.reuse(transaction);
        self.position = self.position.max(stamp.lsn);
        if let Some((xid, time)) = stamp.commit.filter(|_| changes > 0) {
            self.transactions.push(Transaction { lsn: stamp.lsn, xid, time, changes });
            self.changes += changes;
        }
        Ok(())
    }

    /// Parks all further changes of the table, until a check has found out what its columns are.
    pub fn park_table(&mut self, table: usize) {
        self.seen.entry(table).or_default().mismatch = true;
        self.senders.values_mut().for_each(|sender| sender.route = None);
    }

    fn announce(&mut self, relation: Relation, message: &[u8]) -> Result<()> {
        self.park_relation(relation.oid, message)?;
        self.senders.insert(relation.oid, Sender { relation, message: message.to_vec(), route: None });
        Ok(())
    }

    fn route(&mut self, writer: &Writer, relation: &Relation) -> Route {
        let table = match self.owners.get(&relation.oid) {
            Some(None) => return Route::Ignore,
            Some(&Some(table)) => table,
            None => return Route::Park,
        };
        let header = &writer.pending_commits[table].table.header;
        let seen = self.seen.entry(table).or_default();
        let ready = !seen.mismatch
            && header.snapshotted.contains_key(&relation.oid)
            && !self.parked.contains_key(&relation.oid);
        let Some(source) = header.source.as_ref().filter(|_| ready) else { return Route::Park };
        let fits = route::is_exact(relation, source)
            && !source.predates(&writer.metadata.subscription.columns, relation.oid);
        match route::shape(relation, source, source).filter(|_| fits) {
            Some(shape) => {
                seen.leaned_on_key |= shape.full && !shape.keyless;
                let has_composite = |attribute: &Attribute| attribute.column.pg_type.has_composite();
                let is_fragile = source.needs_text() || source.attributes.iter().any(has_composite);
                Route::Apply { table, shape, is_fragile }
            }
            None => {
                self.park_table(table);
                Route::Park
            }
        }
    }

    #[inline]
    fn route_of(&mut self, writer: &Writer, leaf: u32) -> Result<Arc<Route>> {
        let sender = self.senders.get(&leaf).ok_or_else(|| {
            Error::malformed(format!("the server sent a change of relation {leaf} without describing it"))
        })?;
        if let Some(route) = &sender.route {
            return Ok(Arc::clone(route));
        }
        let relation = sender.relation.clone();
        let route = Arc::new(self.route(writer, &relation));
        self.senders.entry(leaf).and_modify(|sender| sender.route = Some(Arc::clone(&route)));
        Ok(route)
    }

    /// Returns how many `_seq` values the change takes.
    #[inline]
    fn apply_change(
        &mut self,
        writer: &mut Writer,
        change: &Change<'_>,
        message: &[u8],
        stamp: Stamp,
    ) -> Result<i64> {
        match &*self.route_of(writer, change.relation)? {
            Route::Apply { table, shape, is_fragile: true }
                if !writer.pending_commits[*table].can_read(shape, change) =>
            {
                writer.pending_commits[*table].resnapshot_reason =
                    Some("a value does not fit the type that its column had".into());
                self.park_table(*table);
                self.apply_change(writer, change, message, stamp)
            }
            Route::Apply { table, shape, .. } => {
                if !change.insert && change.new.is_some_and(|new| new.contains(&Cell::Unchanged)) {
                    let seen = self.seen.entry(*table).or_default();
                    seen.note_untouched_toast(
                        &writer.pending_commits[*table],
                        shape,
                        change,
                        None,
                        stamp.lsn,
                    );
                }
                self.push(writer, *table, shape, change, stamp)
            }
            Route::Park => self
                .park(change.relation, message, stamp)
                .map(|()| 1 + i64::from(change.old.is_some() && change.new.is_some())),
            Route::Ignore => Ok(0),
        }
    }

    #[inline]
    pub(super) fn push(
        &mut self,
        writer: &mut Writer,
        table: usize,
        shape: &CellMapping,
        change: &Change<'_>,
        stamp: Stamp,
    ) -> Result<i64> {
        let pending_commit = &mut writer.pending_commits[table];
        if pending_commit
            .table
            .header
            .source
            .as_ref()
            .is_some_and(|source| !source.takes_change(change.insert))
        {
            return Ok(0);
        }
        let (rows, bytes) = pending_commit.push(change.relation, shape, change, stamp)?;
        self.seen.entry(table).or_default().last_applied = Some(stamp.lsn);
        self.pending_bytes += bytes;
        if self.pending_bytes > self.most_pending {
            self.pending_bytes = writer.make_room(self.most_pending)?;
        }
        Ok(rows.into())
    }

    /// One `T` stands for a whole table. Of some partitions only, each row gets a `D`.
    fn apply_truncation(&mut self, writer: &mut Writer, leaves: &[u32], stamp: Stamp) -> Result<i64> {
        for &leaf in leaves {
            self.truncated.entry(leaf).or_default().extend(stamp.commit.map(|(xid, _)| xid as u32));
        }
        let routes = leaves
            .iter()
            .map(|&leaf| Ok((leaf, self.route_of(writer, leaf)?)))
            .collect::<Result<Vec<_>>>()?;
        let applied: HashSet<u32> = routes
            .iter()
            .filter(|(_, route)| matches!(**route, Route::Apply { .. }))
            .map(|(leaf, _)| *leaf)
            .collect();
        // A relation that we do not know yet may be one more partition.
        let none_spared = self.parked.keys().all(|parked| leaves.contains(parked));
        let mut next = stamp;
        let mut done = HashSet::new();
        for (leaf, route) in &routes {
            match &**route {
                Route::Apply { table, shape, .. }
                    if !done.contains(table)
                        && !writer.pending_commits[*table].table.header.is_append_only() =>
                {
                    let pending_commit = &mut writer.pending_commits[*table];
                    let whole = |source: &SourceTable| {
                        source.is_plain()
                            || (none_spared && source.leaves.keys().all(|leaf| applied.contains(leaf)))
                    };
                    if pending_commit.table.header.source.as_ref().is_some_and(whole) {
                        pending_commit.truncate(next)?;
                        done.insert(*table);
                        next.seq += 1;
                    } else {
                        next.seq += pending_commit.empty_leaf(*leaf, shape.named_by(), next)?;
                    }
                    self.seen.entry(*table).or_default().last_applied = Some(stamp.lsn);
                }
                Route::Park => {
                    self.park(*leaf, &[b'T', 0, 0, 0, 0, 0], next)?;
                    next.seq += if self.is_plain(writer, *leaf) { 1 } else { ROOM_FOR_DELETES };
                }
                _ => {}
            }
        }
        Ok(next.seq - stamp.seq)
    }

    fn is_plain(&self, writer: &Writer, leaf: u32) -> bool {
        let source = self
            .owners
            .get(&leaf)
            .and_then(|&table| writer.pending_commits[table?].table.header.source.as_ref());
        source.is_some_and(SourceTable::is_plain)
    }
}

impl Seen {
    /// Keeps it past the next commits, and returns what those must store. A postponed migration always counts as a
    /// mismatch.
    pub fn postpone(&mut self) -> StreamEvidence {
        self.is_postponed = true;
        StreamEvidence {
            last_applied: self.last_applied,
            leaned_on_key: self.leaned_on_key,
            is_redescribed: self.is_redescribed,
            untouched_toast: self.untouched_toast.clone().into_iter().collect(),
        }
    }

    /// What an earlier session had seen when it postponed a migration.
    pub(super) fn recall(evidence: &StreamEvidence) -> Self {
        let &StreamEvidence { last_applied, leaned_on_key, is_redescribed, ref untouched_toast } = evidence;
        let untouched_toast = untouched_toast.iter().copied().collect();
        Self {
            is_postponed: true,
            mismatch: false,
            last_applied,
            leaned_on_key,
            is_redescribed,
            untouched_toast,
        }
    }

    /// A large key is no such value, since it comes in the old row. Without the Relation message that it was `sent`
    /// under, the change has the table's present types.
    pub(super) fn note_untouched_toast(
        &mut self,
        pending_commit: &PendingCommit,
        shape: &CellMapping,
        change: &Change<'_>,
        sent: Option<&Relation>,
        lsn: Lsn,
    ) {
        let (Some(source), Some(new), false) = (&pending_commit.table.header.source, change.new, shape.full)
        else {
            return;
        };
        for at in (0..new.len()).filter(|at| new[*at] == Cell::Unchanged && !shape.key_cells.contains(at)) {
            let target = shape.targets.get(at).copied().flatten();
            let Some(attribute) = target.and_then(|target| source.attributes.get(target)) else { continue };
            let announced = sent.and_then(|relation| relation.columns.get(at));
            let column = SentColumn {
                number: attribute.number,
                type_oid: announced.map_or(attribute.type_oid, |column| column.type_oid),
                typmod: announced.map_or(attribute.typmod, |column| column.typmod),
                is_redescribed: self.is_redescribed,
            };
            self.untouched_toast.entry(column).and_modify(|first| *first = lsn.min(*first)).or_insert(lsn);
        }
    }
}

/// How much memory the changes of all tables may take, in a lake whose files are closed at `max_file_bytes`.
pub fn most_pending_bytes(max_file_bytes: u64) -> usize {
    PENDING_BYTES.min(usize::try_from(max_file_bytes).unwrap_or(usize::MAX))
}

/// The roots among the leaves, by oid. `sources` has a reading of each of the lake's tables.
pub fn root_leaves<'a>(sources: impl Iterator<Item = Option<&'a SourceTable>>) -> HashMap<u32, RootLeaf> {
    let sources = sources.enumerate().filter_map(|(table, source)| Some((table, source?)));
    let leaves = sources.flat_map(|(table, source)| source.leaves.iter().map(move |leaf| (table, leaf)));
    let roots = leaves.filter(|(_, (_, leaf))| leaf.file == 0);
    roots.map(|(table, (&oid, leaf))| (oid, RootLeaf { table, partitions: leaf.heaps.clone() })).collect()
}
