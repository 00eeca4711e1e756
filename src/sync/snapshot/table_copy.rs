//! What the copier knows of one table, from one snapshot to the next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::job::{Copied, Deliver, LeafCopy, Order, Piece};
use crate::lake::{ChangePlace, Chunk, CopyProgress, HeapPage, SchemaVersion, Window};
use crate::model::Lsn;
use crate::schema::{Evidence, SchemaDiff, SourceTable, diff_table};

/// A table that is altered under so many snapshots in a row, with no chunk in between, is left to the next job.
const MOST_SETBACKS: u32 = 20;

/// A table as one snapshot has it.
#[derive(Clone)]
pub struct Reading {
    pub source: Arc<SourceTable>,
    pub position: Lsn,
}

/// The state of one order.
pub struct TableCopy<'a> {
    pub order: &'a Order,
    pub deliver: Deliver<'a>,
    /// That of the last snapshot.
    pub reading: Option<Reading>,
    /// The leaves that need an exact snapshot, to be copied in or to have their window opened at.
    pub unopened: BTreeSet<u32>,
    pub windows: BTreeMap<u32, Window>,
    pub chunks: Vec<Chunk>,
    pub progress: CopyProgress,
    /// The engine has yet to be given its `Start`.
    needs_start: bool,
    setbacks: u32,
}

impl<'a> TableCopy<'a> {
    pub fn new(order: &'a Order, deliver: Deliver<'a>) -> Self {
        let earlier = order.partial_copy.as_ref();
        let windows = earlier.map(|copy| copy.windows.clone()).unwrap_or_default();
        Self {
            order,
            deliver,
            reading: earlier.map(|copy| Reading { source: Arc::clone(&copy.source), position: copy.read_at }),
            unopened: order.leaves.iter().copied().filter(|leaf| !windows.contains_key(leaf)).collect(),
            windows,
            chunks: order.chunks.clone(),
            progress: earlier.map(|copy| copy.progress).unwrap_or_default(),
            needs_start: order.is_whole,
            setbacks: 0,
        }
    }

    pub fn is_done(&self) -> bool {
        self.order.is_cancelled.load(Relaxed) || (self.windows.is_empty() && !self.needs_exact_snapshot())
    }

    pub fn needs_exact_snapshot(&self) -> bool {
        !self.unopened.is_empty() || (self.needs_start && self.windows.is_empty())
    }

    pub fn has_unread_pages(&self) -> bool {
        self.windows.values().any(|window| window.next.is_some())
    }

    /// Whether only the rows that have changed meanwhile are left to read.
    pub fn has_all_pages(&self) -> bool {
        !self.windows.is_empty() && self.unopened.is_empty() && !self.has_unread_pages()
    }

    /// Whether nothing has been read yet that would bind the widths of its decimals.
    pub fn is_blank(&self) -> bool {
        self.needs_start && self.chunks.is_empty()
    }

    /// Takes on what a new snapshot's catalog says, and voids the chunks that no longer fit. With no `source` the
    /// table has gone or changed in a way that is for the next check to sort out.
    pub fn read_anew(&mut self, source: Option<&SourceTable>, position: Lsn) {
        let Some(mut source) = source.cloned() else { return self.give_up() };
        if let Some(old) = self.reading.clone() {
            keep_widths(&old.source, &mut source);
            let spoiled = spoiled_leaves(&old.source, &source, self.windows.keys().copied());
            if !spoiled.is_empty() {
                tracing::info!(
                    "the copy of {} starts again: it has been truncated, rewritten or altered",
                    source.name
                );
            }
            spoiled.into_iter().for_each(|leaf| self.void(leaf));
        }
        self.unopened.retain(|leaf| source.leaves.get(leaf).is_some_and(|leaf| !leaf.membership.is_empty()));
        self.reading = Some(Reading { source: Arc::new(source), position });
    }

    /// Whether the unopened leaves can be copied in chunks.
    pub fn has_keys(&self) -> bool {
        let Some(Reading { source, .. }) = &self.reading else { return false };
        self.unopened.iter().all(|&leaf| key_of(source, leaf).is_some())
    }

    /// Has the leaves copied in chunks from here on. The last snapshot must be exact.
    pub fn open_windows(&mut self) {
        let Some(Reading { source, position }) = self.reading.clone() else { return };
        let window = Window { since: position, next: Some(HeapPage::default()) };
        // One without a key is for a later job, once the table has its other leaves.
        let leaves = std::mem::take(&mut self.unopened).into_iter();
        let opened: Vec<_> =
            leaves.filter(|&leaf| key_of(&source, leaf).is_some()).map(|leaf| (leaf, window)).collect();
        self.windows.extend(opened.iter().copied());
        self.report(opened, None);
    }

    /// For a table that is copied in the last snapshot, which must be exact. Returns its `Start`, if that is due.
    pub fn start(&mut self) -> Option<Copied> {
        std::mem::take(&mut self.needs_start).then(|| self.copied(Piece::Start)).flatten()
    }

    /// Delivers a leaf that has been read in the last snapshot, behind the table's `Start` if that has waited for it.
    pub fn finish_leaf(&mut self, oid: u32, copy: LeafCopy) {
        self.unopened.remove(&oid);
        let start = self.start();
        (self.deliver)(start.into_iter().chain(self.copied(Piece::Leaf { oid, copy })).collect());
    }

    /// Delivers the progress, with the windows that have moved and the chunk that has moved them.
    pub fn report(&self, windows: Vec<(u32, Window)>, chunk: Option<Chunk>) {
        self.send(Piece::Progress { progress: self.progress, windows, chunk });
    }

    /// Adds the rows of the pages before `next`. If they are the table's last, and it has been read in one exact
    /// snapshot at `exact`, delivers it whole.
    pub fn add_pages(&mut self, leaf: u32, copy: LeafCopy, next: Option<HeapPage>, exact: Option<Lsn>) {
        let Some(window) = self.windows.get_mut(&leaf) else { return };
        window.next = next;
        let window = *window;
        self.progress.rows += copy.files.iter().map(|file| file.rows()).sum::<u64>();
        let chunk = self.add_chunk(leaf, copy, ChangePlace::after(window.since));
        let is_whole = |&position: &Lsn| {
            self.has_all_pages()
                && self.windows.values().all(|window| window.since == position)
                && !self.order.is_overtaken.load(Relaxed)
        };
        let Some(position) = exact.filter(is_whole) else { return self.report(vec![(leaf, window)], chunk) };
        let mut leaves: BTreeMap<u32, LeafCopy> =
            self.windows.keys().map(|&leaf| (leaf, LeafCopy::default())).collect();
        for chunk in std::mem::take(&mut self.chunks) {
            let copy = leaves.entry(chunk.leaf).or_default();
            copy.files.extend(chunk.files);
            copy.rescued += chunk.rescued;
        }
        self.finish(position, leaves);
    }

    /// Keeps rows of the last snapshot, and returns them as the chunk that is to be reported.
    pub fn add_chunk(&mut self, leaf: u32, copy: LeafCopy, right_after: ChangePlace) -> Option<Chunk> {
        let LeafCopy { files, rescued } = copy;
        let attributes = self.reading.as_ref()?.source.attributes.clone();
        let chunk =
            Chunk { leaf, window: self.windows.get(&leaf)?.since, right_after, attributes, files, rescued };
        self.chunks.push(chunk.clone());
        self.setbacks = 0;
        Some(chunk)
    }

    /// Delivers the leaves that had windows, as they were at `position`.
    pub fn finish(&mut self, position: Lsn, leaves: BTreeMap<u32, LeafCopy>) {
        self.reading.iter_mut().for_each(|reading| reading.position = position);
        let start = self.start();
        let leaves = leaves.into_iter().filter_map(|(oid, copy)| self.copied(Piece::Leaf { oid, copy }));
        (self.deliver)(start.into_iter().chain(leaves).collect());
        self.give_up();
    }

    /// The leaf has been altered under the last snapshot. The next one shows whether its chunks still fit.
    pub fn note_setback(&mut self, leaf: u32) {
        self.setbacks += 1;
        if !self.windows.contains_key(&leaf) {
            self.void(leaf);
        } else if self.setbacks > MOST_SETBACKS {
            self.give_up();
        }
    }

    /// Drops what has been read of the leaf, which is left to the next job.
    pub fn void(&mut self, leaf: u32) {
        self.unopened.remove(&leaf);
        self.windows.remove(&leaf);
        self.chunks.retain(|chunk| chunk.leaf != leaf);
        let snapshot = self.reading.as_ref().map(|reading| reading.position).unwrap_or_default();
        self.send(Piece::Void { oid: leaf, snapshot });
        if self.windows.is_empty() && self.unopened.is_empty() {
            self.give_up();
        }
    }

    /// The job does no more for the table. What it has delivered stays.
    fn give_up(&mut self) {
        self.unopened.clear();
        self.windows.clear();
        self.chunks.clear();
        self.needs_start = false;
    }

    fn send(&self, piece: Piece) {
        (self.deliver)(self.copied(piece).into_iter().collect());
    }

    fn copied(&self, piece: Piece) -> Option<Copied> {
        let Reading { source, position } = self.reading.clone()?;
        Some(Copied { table: self.order.table, position, source, piece })
    }
}

impl Reading {
    /// The schema version that a snapshot of the table at `position` begins.
    pub fn schema_version(&self, order: &Order, position: Lsn) -> SchemaVersion {
        SchemaVersion::for_snapshot(&order.schema_versions, &self.source.columns(), position)
    }
}

/// The places of the key's columns, if each change of the leaf is sent and names its row by them.
pub fn key_of(source: &SourceTable, leaf: u32) -> Option<Vec<usize>> {
    let leaf = source.leaves.get(&leaf).filter(|leaf| !leaf.key.is_empty() && !source.has_only_inserts())?;
    let place = |number: &i16| source.position(*number).filter(|_| leaf.order.contains(number));
    leaf.key.iter().map(place).collect()
}

/// The lake learns the widths that a sample has chosen only when the copy ends.
fn keep_widths(old: &SourceTable, new: &mut SourceTable) {
    for attribute in new.attributes.iter_mut().filter(|now| now.column.pg_type.has_auto_decimal()) {
        let was = old.attribute(attribute.number).filter(|was| was.type_oid == attribute.type_oid);
        if let Some(width) =
            was.and_then(|was| was.column.pg_type.width()).max(attribute.column.pg_type.width())
        {
            attribute.column = attribute.column.with_width(width);
        }
    }
}

/// Those of the `leaves` whose rows may have moved or changed between two readings, with no change sent.
fn spoiled_leaves(old: &SourceTable, new: &SourceTable, leaves: impl Iterator<Item = u32>) -> Vec<u32> {
    let snapshotted = old.leaves.keys().map(|&leaf| (leaf, Lsn::default())).collect();
    // The changes are not applied to the chunks, so it does not matter which columns they had.
    let evidence = Evidence { snapshotted: &snapshotted, any_change: false, leaned_on_key: false };
    let emptied = match diff_table(old, new, &evidence) {
        SchemaDiff::Copy(_) => return leaves.collect(),
        SchemaDiff::Migrate(migration) => migration.emptied,
        SchemaDiff::Harmless { .. } => Vec::new(),
    };
    let file_and_key = |source: &SourceTable, leaf: u32| {
        let key = key_of(source, leaf)?.into_iter().map(|at| source.attributes[at].number);
        Some((source.leaves.get(&leaf)?.file, key.collect::<Vec<_>>()))
    };
    leaves
        .filter(|&leaf| emptied.contains(&leaf) || file_and_key(old, leaf) != file_and_key(new, leaf))
        .collect()
}
